"""The intersection of half-spaces.

On the face A u = b of the active inequalities, v projects to v − A⁺ (A v − b), with the Jacobian
I − A⁺ A. The face comes from the dual of the least-distance problem, which is a nonnegative
least-squares problem.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array, Indices, largest
from ocp_ext.errors import ModelError
from ocp_ext.modeling.sets.base import ConvexSet, Projector, check_entries, identities
from ocp_ext.modeling.sets.data import Places, SetDatum, SetValue, columns

_FACE_TOL = 1e-13  # the relative rounding error of an inequality at a projected point


class Polytope(ConvexSet):
    """The controls with `matrix @ u <= bounds`. The set may be unbounded, or flat.

    Args:
        matrix: A row for each inequality, and a column for each entry of the control.
        bounds: A number for every inequality, or a vector. It may vary, as `ConvexSet` describes.

    Raises:
        ModelError: If the shapes do not fit, or no point satisfies the inequalities.

    Examples:
        >>> ox.Polytope([[1, 1], [-1, 0], [0, -1]], [1, 0, 0])  # a triangle
    """

    def __init__(self, matrix: ArrayLike, bounds: SetValue) -> None:
        self._matrix = _table(matrix, "The polytope's matrix", "inequality")
        self._data = (SetDatum("The polytope's right-hand side", bounds),)
        self._check_constant(self._matrix.shape[1])

    @classmethod
    def from_vertices(cls, vertices: ArrayLike) -> Polytope:
        """The convex hull of some points.

        Args:
            vertices: One point in each row. Points inside the hull do no harm.

        Returns:
            The hull, with an inequality for each face.

        Raises:
            ModelError: If `vertices` is not a table of finite numbers.
        """
        from scipy.linalg import null_space
        from scipy.spatial import ConvexHull

        points = _table(vertices, "The polytope's vertices", "vertex")
        # Each entry gets a scale factor of its own, unless it varies only by rounding.
        spread = np.ptp(points, axis=0)
        size = largest(points) or 1.0
        factors = np.where(spread > 1e-12 * size, spread, size)
        points = points / factors
        # A sliver is taken as flat, since its nearly parallel faces could not be told apart.
        across = null_space(points - points[0], rcond=1e-9).T
        along = null_space(across).T if len(across) else np.eye(points.shape[1])
        if len(along) > 1:
            facets = ConvexHull(points @ along.T).equations[:, :-1]
            distinct = np.unique(facets.round(12), axis=0, return_index=True)[1]
            normals = facets[distinct] @ along
        else:
            normals = np.vstack([along, -along])
        matrix = np.vstack([normals, across, -across])
        lengths = np.linalg.norm(matrix / factors, axis=1)
        return cls(matrix / factors / lengths[:, None], (matrix @ points.T).max(axis=1) / lengths)

    def __repr__(self) -> str:
        return f"Polytope({len(self._matrix)} inequalities in {self._matrix.shape[1]} entries)"

    def _check_size(self, size: int, *lengths: int) -> None:
        check_entries(self._data[0], lengths[0], len(self._matrix), "row of the matrix")
        if size != self._matrix.shape[1]:
            raise ModelError(
                f"The polytope's matrix has {self._matrix.shape[1]} columns, but the control has "
                f"{size} entries. Expected one column for each."
            )

    def _projector(self, size: int, places: Places, *data: Array) -> Projector:
        return PolytopeProjector.checked(self._matrix, data[0], places)

    def _inequalities(self, u: ca.MX, *data: ca.MX) -> list[tuple[ca.MX, ca.MX]]:
        return [(ca.sparsify(ca.DM(self._matrix)) @ u, data[0])]


def _table(given: ArrayLike, label: str, row: str) -> Array:
    try:
        table = np.array(given, dtype=float)
    except (TypeError, ValueError, NotImplementedError):
        table = np.empty(0)
    if table.ndim != 2 or table.size == 0 or not np.isfinite(table).all():
        raise ModelError(
            f"{label} must be a table of finite numbers with one row per {row}, but got {given!r}."
        )
    return table


class _EmptyError(ModelError):
    """At one place, these rows of the matrix contradict each other."""

    def __init__(self, place: int, rows: Indices, where: str = "") -> None:
        listed = ", ".join(map(str, rows))
        super().__init__(f"The polytope is empty{where}: no point satisfies its rows {listed}.")
        self.place = place
        self.rows = rows


@dataclass(frozen=True, eq=False)
class PolytopeProjector(Projector):
    """Finds the face for one point, then projects every point that shares that face at once."""

    normals: Array  # rows of unit length
    bounds: Array

    @classmethod
    def checked(cls, matrix: Array, bounds: Array, places: Places) -> PolytopeProjector:
        """The projector for `matrix @ u <= bounds`. Raises `ModelError` if that is ever empty."""
        lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
        lengths[lengths == 0] = 1.0
        projector = cls(matrix / lengths, bounds / lengths)
        count = bounds.shape[1]
        try:
            projector.project(np.zeros((matrix.shape[1], count)))
        except _EmptyError as empty:
            where = places.first(np.arange(count) == empty.place)
            raise ModelError(str(_EmptyError(empty.place, empty.rows, where))) from None
        return projector

    def linearize(self, points: Array) -> tuple[Array, Array]:
        size, count = points.shape
        nearest = points.copy()
        jacobians = identities(size, count)
        excess = self.normals @ points - self.bounds
        magnitude = np.abs(self.normals) @ np.abs(points) + np.abs(self.bounds)
        pending = np.flatnonzero((excess > 1e-2 * _FACE_TOL * magnitude).any(axis=0))
        while pending.size:
            # Project all pending points onto the face of the first.
            face = self._face(excess[:, pending[0]])
            inverse = np.linalg.pinv(self.normals[face])
            move = inverse @ excess[np.ix_(face, pending)]
            moved = points[:, pending] - move
            # A second pass removes the rounding error of a long move.
            moved -= inverse @ (self.normals[face] @ moved - columns(self.bounds[face], pending))
            tolerance = _FACE_TOL * (magnitude[:, pending] + np.abs(move).sum(axis=0))
            left = self.normals @ moved - columns(self.bounds, pending)
            if (left[:, 0] > 1e4 * tolerance[:, 0]).any():
                raise _EmptyError(int(pending[0]), face)
            # That is the answer for each that lands inside, with no negative multiplier.
            fits = (left <= tolerance).all(axis=0) & (np.abs(left[face]) <= tolerance[face]).all(
                axis=0
            )
            fits &= (inverse.T @ move >= -tolerance[face]).all(axis=0)
            fits[0] = True
            nearest[:, pending[fits]] = moved[:, fits]
            tangent = np.eye(size) - inverse @ self.normals[face]
            jacobians[:, :, pending[fits]] = tangent[:, :, None]
            pending = pending[~fits]
        return nearest, jacobians

    def _face(self, excess: Array) -> Indices:
        """The rows active at one projection, from the dual of the least-distance problem."""
        from scipy.optimize import nnls

        system = np.vstack([-self.normals.T, excess / excess.max()])
        multipliers = nnls(system, np.eye(len(system))[-1], maxiter=30 * len(excess))[0]
        return np.flatnonzero(multipliers > 0)

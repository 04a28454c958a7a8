"""A set known only by the user's projection."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.sets.base import ConvexSet, Projector, identities
from ocp_ext.modeling.sets.data import Places, required_arguments, show


class ProjectionSet(ConvexSet):
    """A convex set that is known only by its projection, the nearest point in Euclid's norm.

    Only "convex-active-set" can solve with such a set.

    Args:
        project: A function of `(v)`, `(v, t)` or `(v, t, x)`, where `v` is a NumPy vector. It
            returns the nearest point of the set.
        derivative: A function of the same arguments that returns the Jacobian, `(size, size)` or
            `(size, size, points)`. By default finite differences stand in for it.
        vectorized: If true, `v` and `x` have one column per point and `t` one entry per point,
            which is much faster. By default, columns go only to a function that fails on a vector.

    Raises:
        ModelError: If an argument is no such function. A function that is not a projection is
            refused later, when the set is first used.

    Examples:
        >>> ox.ProjectionSet(lambda v: np.maximum(v, 0), vectorized=True)
    """

    def __init__(
        self,
        project: Callable[..., ArrayLike],
        *,
        derivative: Callable[..., ArrayLike] | None = None,
        vectorized: bool | None = None,
    ) -> None:
        for function in (project,) if derivative is None else (project, derivative):
            if not callable(function) or required_arguments(function) > 3:
                raise ModelError(
                    f"ProjectionSet got {function!r}. Expected a function of (v), (v, t) or "
                    "(v, t, x)."
                )
        self._project = project
        self._derivative = derivative
        self._vectorized = vectorized

    @property
    def _calls_time(self) -> bool:
        return required_arguments(self._project) > 1

    def __repr__(self) -> str:
        return f"ProjectionSet({getattr(self._project, '__name__', self._project)})"

    def _check_size(self, size: int, *lengths: int) -> None:
        """Any size may fit; the shape of each answer is checked instead."""

    def _check_constant(self, size: int | None = None) -> None:
        """Nothing is called until the times are known."""

    def _inequalities(self, u: ca.MX, *data: ca.MX) -> None:
        return None

    def _projector(self, size: int, places: Places, *data: Array) -> Projector:
        arguments = [np.repeat(places.times, places.per_time)]
        if any(f and required_arguments(f) == 3 for f in (self._project, self._derivative)):
            arguments.append(np.tile(places.coordinates(repr(self)), places.times.size))
        sample = np.linspace(0, places.count - 1, 12).astype(np.intp)
        trial = [argument[..., sample] for argument in arguments]
        columns = self._takes_columns(size, trial)
        _UserProjector(self, trial, columns).verify(size, sample.size)
        return _UserProjector(self, arguments, columns)

    def _takes_columns(self, size: int, arguments: list[Array]) -> bool:
        """Whether the user's function wants all points at once."""
        if self._vectorized is not None:
            return self._vectorized
        point = np.linspace(1, 2, size)[:, None]
        first = [a[..., :1] for a in arguments]
        try:
            _UserProjector(self, first, False).project(point)
        except (IndexError, ValueError) as on_vector:
            try:
                _UserProjector(self, first, True).project(point)
            except (IndexError, ValueError):
                raise on_vector from None
            return True
        return False


@dataclass(frozen=True, eq=False)
class _UserProjector(Projector):
    set: ProjectionSet
    arguments: list[Array]  # t, and perhaps x, with the places along the last axis
    vectorized: bool

    def project(self, points: Array) -> Array:
        return self._call(self.set._project, "projection", points, points.shape[:1])

    def linearize(self, points: Array) -> tuple[Array, Array]:
        size, count = points.shape
        nearest = self.project(points)
        if self.set._derivative is not None:
            return nearest, self._call(self.set._derivative, "derivative", points, (size, size))
        jacobians = identities(size, count)
        outside = (nearest != points).any(axis=0)
        if outside.any():
            part = _UserProjector(
                self.set, [a[..., outside] for a in self.arguments], self.vectorized
            )
            jacobians[:, :, outside] = part._differences(points[:, outside], nearest[:, outside])
        return nearest, jacobians

    def _differences(self, points: Array, nearest: Array) -> Array:
        """The Jacobians at points outside the set, by forward differences."""
        step = 1e-7 * np.maximum(np.abs(points).max(axis=0), np.abs(nearest).max(axis=0))
        axes = np.eye(len(points))[:, :, None]
        differences = np.array([(self.project(points + step * e) - nearest) / step for e in axes]).T
        # A projection's Jacobian is symmetric with eigenvalues in [0, 1]; across a kink the
        # differences are not, and conjugate gradients rely on it.
        values, vectors = np.linalg.eigh((differences + differences.transpose(0, 2, 1)) / 2)
        values = np.where(values < 1e-7, 0.0, np.minimum(values, 1.0))
        return np.asarray(np.einsum("kia,ka,kja->ijk", vectors, values, vectors))

    def _call(
        self, function: Callable[..., ArrayLike], role: str, points: Array, shape: tuple[int, ...]
    ) -> Array:
        """Call the user's function at all points. `shape` is that of its result for one point."""
        count = points.shape[1]
        given = [points.copy(), *self.arguments[: max(required_arguments(function) - 1, 0)]]
        if self.vectorized:
            result = self._shaped(function(*given), role, (*shape, count))
        else:
            each = zip(*(array.T for array in given), strict=True)
            result = np.stack([self._shaped(function(*one), role, shape) for one in each], axis=-1)
        finite = np.isfinite(result).reshape(-1, count).all(axis=0)
        wrong = ~finite & np.isfinite(points).all(axis=0)
        if wrong.any():
            raise ModelError(
                f"The {role} of {self.set!r} is not finite at {show(points[:, wrong.argmax()])}."
            )
        return result

    def _shaped(self, value: ArrayLike, role: str, shape: tuple[int, ...]) -> Array:
        array = np.array(value, dtype=float)
        if array.shape == shape or array.squeeze().shape == tuple(n for n in shape if n != 1):
            return array.reshape(shape)
        raise ModelError(
            f"The {role} of {self.set!r} returned shape {array.shape}. Expected {shape}."
        )

    def verify(self, size: int, count: int) -> None:
        """Test, at random points of several sizes, that this projects onto a convex set.

        Such a projection P has (v − P v) · (m − P v) ≤ 0 for every member m of the set.
        """
        random = np.random.default_rng(0)
        for spread in (1e-3, 0.1, 1.0, 10.0, 1e3, 1e6):
            first, second = spread * random.standard_normal((2, size, count))
            a = self.project(first)
            b = self.project(second)
            for point, nearest, member in ((first, a, b), (second, b, a), (a, self.project(a), a)):
                gap = point - nearest
                chord = member - nearest
                noise = 1e-6 * np.linalg.norm([*point, *nearest, *member], axis=0)
                allowed = noise * np.linalg.norm([*gap, *chord], axis=0) + 1e-14
                if (wrong := (gap * chord).sum(axis=0) > allowed).any():
                    k = wrong.argmax()
                    raise ModelError(
                        f"{self.set!r} is not the projection onto a convex set: it maps "
                        f"{show(point[:, k])} to {show(nearest[:, k])}, but a point on the way "
                        f"from there to {show(member[:, k])}, which it also returns, is nearer. "
                        "It must return the nearest point of a convex set."
                    )

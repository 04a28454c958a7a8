"""A set in the plane, bounded by a periodic spline in polar coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.sets.base import ConvexSet, Projector, check_rows, identities
from ocp_ext.modeling.sets.data import Datum, Places, columns

_TURN = 2 * np.pi
_CHUNK = 8192  # points projected together, so that Newton's temporaries stay in the cache


class PolarSet(ConvexSet):
    """`|u - center| <= scale * ψ(angle of u - center)`, for a control with two entries.

    ψ is the periodic cubic spline through `radii` at `angles`, which are in radians and by
    default evenly spaced from zero. `scale` and `center` may vary; the shape is fixed.
    """

    def __init__(
        self, radii: ArrayLike, *, angles: ArrayLike | None = None, scale: Any = 1, center: Any = 0
    ) -> None:
        self._outline = _Outline(*_knots(radii, angles))
        self._data = (
            Datum("The polar set's scale", scale),
            Datum("The polar set's center", center),
        )
        self._check_constant(2)

    def __repr__(self) -> str:
        return f"PolarSet({self._outline.spline.x.size - 1} radii)"

    def _check_size(self, size: int, *rows: int) -> None:
        if size != 2:
            raise ModelError(f"A polar set needs a control with 2 entries, but this has {size}.")
        check_rows(self._data[0], rows[0], 1)
        check_rows(self._data[1], rows[1], 2)

    def _projector(self, size: int, places: Places, *data: Array) -> Projector:
        scale, center = data
        if (wrong := scale[0] <= 0).any():
            raise ModelError(
                f"The polar set is empty or a single point{places.first(wrong)}: its scale is "
                f"{scale[0, wrong][0]:g}. Expected a positive number."
            )
        return _PolarProjector(self._outline, scale, center)

    def _inequalities(self, u: ca.MX, *data: ca.MX) -> list[tuple[ca.MX, ca.MX]]:
        scale, center = data
        offset = u - center
        square = ca.sumsqr(offset)
        # The squared gauge is convex and, once the angle is guarded, differentiable at the center.
        angle = ca.atan2(offset[1], offset[0] + (square < 1e-100))
        return [(square / self._outline.expression(angle) ** 2, scale * ca.fabs(scale))]


def _knots(radii: ArrayLike, angles: ArrayLike | None) -> tuple[Array, Array]:
    """The angles and radii of one closed turn."""
    values = Datum("The polar set's radii", radii).constant
    given = None if angles is None else Datum("The polar set's angles", angles).constant
    if values is None or values.size < 3 or (given is None and angles is not None):
        raise ModelError(
            f"A polar set needs at least 3 fixed radii at fixed angles, but got {radii!r}. "
            "To vary the set, use `scale` and `center`."
        )
    values = values.ravel()
    knots = np.arange(values.size) * _TURN / values.size if given is None else given.ravel()
    if knots.size != values.size:
        raise ModelError(f"The polar set has {values.size} radii but {knots.size} angles.")
    if np.isclose(knots[-1] - knots[0], _TURN) and np.isclose(values[-1], values[0], atol=0):
        knots, values = knots[:-1], values[:-1]
    knots = np.append(knots, knots[0] + _TURN)
    if (np.diff(knots) <= 0).any():
        raise ModelError(
            f"The polar set's angles run from {knots[0]:g} to {knots[-2]:g}. Expected radians, "
            "increasing, within one turn."
        )
    return knots, np.append(values, values[0])


class _Outline:
    """The boundary r = ψ(φ), checked to be convex."""

    def __init__(self, knots: Array, radii: Array) -> None:
        from scipy.interpolate import CubicSpline

        self.spline = CubicSpline(knots, radii, bc_type="periodic")
        pieces = np.linspace(knots[:-1], knots[1:], 256, endpoint=False).T
        grid = np.append(pieces, knots[-1])
        psi, slope, bend = self.derivatives(grid)
        if psi.min() <= 0:
            raise ModelError(
                f"The polar set's radius is {psi.min():g} at the angle {grid[psi.argmin()]:.3g}. "
                "Expected a positive radius all round; use a Polytope for a sector."
            )
        curvature = 1 + 2 * (slope / psi) ** 2 - bend / psi
        if curvature.min() < -1e-9:
            raise ModelError(
                "The polar set is not convex: its boundary curves inwards at the angle "
                f"{grid[curvature.argmin()]:.3g} rad. Raise the radii there, or lower their "
                "neighbours."
            )
        # By how much the normal lags the radius, tabulated against the normal's direction.
        lag = np.arctan2(slope, psi)
        directions = np.linspace(-np.pi, np.pi, 4097)
        self._lag = np.interp(directions, (grid - lag)[:-1], lag[:-1], period=_TURN)

    def derivatives(self, angles: Array) -> tuple[Array, Array, Array]:
        knots = self.spline.x
        turned = angles - _TURN * np.floor((angles - knots[0]) / _TURN)
        piece = np.searchsorted(knots[1:-1], turned, side="right")
        a, b, c, d = (row.take(piece) for row in self.spline.c)
        s = turned - knots.take(piece)
        a *= s
        return ((a + b) * s + c) * s + d, (3 * a + 2 * b) * s + c, 6 * a + 2 * b

    def expression(self, angle: ca.MX) -> ca.MX:
        """ψ for a symbolic angle between -π and π."""
        knots = self.spline.x
        turned = knots[0] + ca.fmod(angle - knots[0] % _TURN + 2 * _TURN, _TURN)
        s = turned - ca.DM(knots[:-1])
        a, b, c, d = (ca.DM(row) for row in self.spline.c)
        edges = ca.DM(np.r_[-np.inf, knots[1:-1], np.inf])
        chosen = (turned >= edges[:-1]) * (turned < edges[1:])
        return ca.dot(chosen, ((a * s + b) * s + c) * s + d)

    def nearest(self, length: Array, direction: Array, radius: Array) -> tuple[Array, Array]:
        """Project outside points, given in polar form; `radius` is ψ in their direction.

        Returns the projections and vectors w whose products w wᵀ are the Jacobians.
        """
        # The answer lies between the point's own direction and the boundary point whose normal
        # has that direction, and is the only stationary point of the distance there.
        cell = ((direction + np.pi) * ((self._lag.size - 1) / _TURN)).astype(np.intp)
        cell = np.minimum(cell, self._lag.size - 2)
        before, after = self._lag.take(cell), self._lag.take(cell + 1)
        margin = 0.02
        low = direction + np.minimum(np.minimum(before, after), 0) - margin
        high = direction + np.maximum(np.maximum(before, after), 0) + margin
        angle = direction + before * (1 - radius / length)
        found = np.empty_like(angle)
        left, r, toward = np.arange(angle.size), length, direction
        for iteration in range(100):
            _, _, first, second = self._distance(angle, r, toward)
            low, high = np.where(first < 0, angle, low), np.where(first > 0, angle, high)
            newton = angle - first / np.maximum(second, 1e-300)
            # Late iterations alternate with bisection, which ends any cycle.
            trusted = (low <= newton) & (newton <= high) & (iteration < 10 or iteration % 2 == 0)
            going = ~(trusted & (np.abs(newton - angle) < 1e-8)) & (high - low > 1e-15)
            angle = np.where(trusted, newton, (low + high) / 2)
            found[left] = angle
            if not going.any():
                break
            if not going.all():
                left, r, toward = left[going], r[going], toward[going]
                angle, low, high = angle[going], low[going], high[going]
        psi, slope, _, second = self._distance(found, length, direction)
        cos, sin = np.cos(found), np.sin(found)
        tangent = np.array([slope * cos - psi * sin, slope * sin + psi * cos])
        return psi * np.array([cos, sin]), tangent / np.sqrt(np.maximum(second, psi**2 + slope**2))

    def _distance(self, angle: Array, r: Array, toward: Array) -> tuple[Array, Array, Array, Array]:
        """ψ, ψ', and two derivatives in the angle of half the squared distance to a point."""
        psi, slope, bend = self.derivatives(angle)
        along, across = r * np.cos(toward - angle), r * np.sin(toward - angle)
        gap = psi - along
        first = slope * gap - psi * across
        return psi, slope, first, slope * (slope - 2 * across) + bend * gap + psi * along


@dataclass(frozen=True, eq=False)
class _PolarProjector(Projector):
    outline: _Outline
    scale: Array
    center: Array

    def project(self, points: Array) -> Array:
        return self._project(points, None)

    def linearize(self, points: Array) -> tuple[Array, Array]:
        jacobians = identities(*points.shape)
        return self._project(points, jacobians), jacobians

    def _project(self, points: Array, jacobians: Array | None) -> Array:
        nearest = points.copy()
        for start in range(0, points.shape[1], _CHUNK):
            chunk = slice(start, start + _CHUNK)
            x, y = (points[:, chunk] - columns(self.center, chunk)) / columns(self.scale, chunk)
            length, direction = np.sqrt(x * x + y * y), np.arctan2(y, x)
            radius = self.outline.derivatives(direction)[0]
            out = np.flatnonzero((length > radius) & np.isfinite(length))
            edge, w = self.outline.nearest(length[out], direction[out], radius[out])
            out += start
            nearest[:, out] = columns(self.center, out) + columns(self.scale, out) * edge
            if jacobians is not None:
                jacobians[:, :, out] = w[:, None] * w[None]
        return nearest

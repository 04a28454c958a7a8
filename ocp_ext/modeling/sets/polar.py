"""A set in the plane, bounded by a periodic spline in polar coordinates.

The boundary r = ψ(φ) is convex where ψ² + 2 ψ'² − ψ ψ'' ≥ 0. A point outside is projected by
minimising its distance over φ, with Newton's method inside a bracket.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.sets.base import ConvexSet, Projector, check_entries, identities
from ocp_ext.modeling.sets.data import Places, SetDatum, SetValue, columns

_TURN = 2 * np.pi
_CHUNK = 8192  # points projected together, so that Newton's temporaries stay in the cache


@dataclass(frozen=True)
class _AngleSearch:
    """The search for the nearest boundary point's angle."""

    margin: float = 0.02  # widens the bracket, as it comes from a table
    newton_steps: int = 10  # later ones alternate with bisection, which ends any cycle
    most_steps: int = 100
    last_step: float = 1e-8  # a Newton step this short leaves an error at rounding level


_SEARCH = _AngleSearch()


class PolarSet(ConvexSet):
    """The controls with two entries and `|u - center| <= scale * ψ(angle of u - center)`.

    ψ is the periodic cubic spline through `radii` at `angles`. The shape is fixed, but its size
    and place may vary, as `ConvexSet` describes.

    Args:
        radii: At least three positive radii.
        angles: Their angles in radians, increasing within one turn. By default they are evenly
            spaced from zero.
        scale: A positive factor on all radii.
        center: A number for both entries, or a vector.

    Raises:
        ModelError: If the spline does not enclose a convex set around its center.

    Examples:
        >>> egg = ox.PolarSet([1.0, 1.0, 0.64, 0.44, 0.4, 0.44, 0.64, 1.0])
    """

    def __init__(
        self,
        radii: ArrayLike,
        *,
        angles: ArrayLike | None = None,
        scale: SetValue = 1,
        center: SetValue = 0,
    ) -> None:
        self._outline = _Outline(*_knots(radii, angles))
        self._data = (
            SetDatum("The polar set's scale", scale),
            SetDatum("The polar set's center", center),
        )
        self._check_constant(2)

    def __repr__(self) -> str:
        return f"PolarSet({self._outline.spline.x.size - 1} radii)"

    def _check_size(self, size: int, *lengths: int) -> None:
        if size != 2:
            raise ModelError(f"A polar set needs a control with 2 entries, but this has {size}.")
        check_entries(self._data[0], lengths[0], 1)
        check_entries(self._data[1], lengths[1], 2)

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
    values = SetDatum("The polar set's radii", radii).constant
    given = None if angles is None else SetDatum("The polar set's angles", angles).constant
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
        knots = knots[:-1]
        values = values[:-1]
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
        psi, dpsi, ddpsi = self.derivatives(grid)
        if psi.min() <= 0:
            raise ModelError(
                f"The polar set's radius is {psi.min():g} at the angle {grid[psi.argmin()]:.3g}. "
                "Expected a positive radius all round; use a Polytope for a sector."
            )
        curvature = 1 + 2 * (dpsi / psi) ** 2 - ddpsi / psi
        if curvature.min() < -1e-9:
            raise ModelError(
                "The polar set is not convex: its boundary curves inwards at the angle "
                f"{grid[curvature.argmin()]:.3g} rad. Raise the radii there, or lower their "
                "neighbours."
            )
        # By how much the normal lags the radius, tabulated against the normal's direction.
        lag = np.arctan2(dpsi, psi)
        directions = np.linspace(-np.pi, np.pi, 4097)
        self._lag = np.interp(directions, (grid - lag)[:-1], lag[:-1], period=_TURN)

    def derivatives(self, angles: Array) -> tuple[Array, Array, Array]:
        """ψ, ψ' and ψ'' at these angles."""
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
        before = self._lag.take(cell)
        after = self._lag.take(cell + 1)
        low = direction + np.minimum(np.minimum(before, after), 0) - _SEARCH.margin
        high = direction + np.maximum(np.maximum(before, after), 0) + _SEARCH.margin
        angle = direction + before * (1 - radius / length)
        # Search for all points at once, and drop each as it converges.
        found = np.empty_like(angle)
        left = np.arange(angle.size)
        r = length
        toward = direction
        for iteration in range(_SEARCH.most_steps):
            _, _, first, second = self._distance(angle, r, toward)
            low = np.where(first < 0, angle, low)
            high = np.where(first > 0, angle, high)
            newton = angle - first / np.maximum(second, 1e-300)
            may_use_newton = iteration < _SEARCH.newton_steps or iteration % 2 == 0
            trusted = (low <= newton) & (newton <= high) & may_use_newton
            converged = trusted & (np.abs(newton - angle) < _SEARCH.last_step)
            going = ~converged & (high - low > 1e-15)
            angle = np.where(trusted, newton, (low + high) / 2)
            found[left] = angle
            if not going.any():
                break
            if not going.all():
                left = left[going]
                r = r[going]
                toward = toward[going]
                angle = angle[going]
                low = low[going]
                high = high[going]
        psi, dpsi, _, second = self._distance(found, length, direction)
        cos = np.cos(found)
        sin = np.sin(found)
        tangent = np.array([dpsi * cos - psi * sin, dpsi * sin + psi * cos])
        return psi * np.array([cos, sin]), tangent / np.sqrt(np.maximum(second, psi**2 + dpsi**2))

    def _distance(self, angle: Array, r: Array, toward: Array) -> tuple[Array, Array, Array, Array]:
        """ψ, ψ', and two derivatives in the angle of half the squared distance to a point."""
        psi, dpsi, ddpsi = self.derivatives(angle)
        along = r * np.cos(toward - angle)
        across = r * np.sin(toward - angle)
        gap = psi - along
        first = dpsi * gap - psi * across
        return psi, dpsi, first, dpsi * (dpsi - 2 * across) + ddpsi * gap + psi * along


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
        """The nearest points. Where they are on the boundary, any `jacobians` are filled in."""
        nearest = points.copy()
        for start in range(0, points.shape[1], _CHUNK):
            chunk = slice(start, start + _CHUNK)
            x, y = (points[:, chunk] - columns(self.center, chunk)) / columns(self.scale, chunk)
            length = np.sqrt(x * x + y * y)
            direction = np.arctan2(y, x)
            radius = self.outline.derivatives(direction)[0]
            out = np.flatnonzero((length > radius) & np.isfinite(length))
            edge, w = self.outline.nearest(length[out], direction[out], radius[out])
            out += start
            nearest[:, out] = columns(self.center, out) + columns(self.scale, out) * edge
            if jacobians is not None:
                jacobians[:, :, out] = w[:, None] * w[None]
        return nearest

"""The set-points that may be applied, in the coordinates in which steps are measured."""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array, Mask, largest
from ocp_ext.errors import ModelError
from ocp_ext.modeling.setpoint.data import SetpointData
from ocp_ext.plugins.isope.subproblem import VectorFunction, minimize, squared_distance, stack

# All of these are shares of the range.
# Set-point constraints are aimed at from this far inside, so that rounding cannot break them.
_MARGIN = 1e-8
# A set-point that the user reports may break them by this much, since it may have been rounded.
_REPORTED_TOL = 1e-6
# A distance below this is round-off.
_ROUND_OFF = 1e-12
# Linear equalities that cannot be met to within this contradict each other.
_EQUALITY_TOL = 1e-9


class Region:
    """The set-points c = origin + basis @ u that meet the bounds and the set-point constraints.

    The coordinates u are scaled, and span only the free directions. Equal bounds and linear
    equalities are eliminated, because the plant cannot be probed across them.

    Attributes:
        size: The number of coordinates, which is the method's n.
        span: The length in u of a whole range. Radii and tolerances are shares of it.
        reach: How far one move can go in any direction.
        moving: Which set-points can change.
        first: The set-point of the first run.
    """

    def __init__(self, problem: SetpointData, scaled: bool, start: Array) -> None:
        self.problem = problem
        self._scale_factors = problem.scale if scaled else np.ones(start.size)
        self.span = float(np.mean(problem.scale / self._scale_factors))
        # Set-point constraints do not depend on the outputs, so any will do to evaluate them.
        self._any_outputs = problem.model(problem.guess, problem.parameter_guess).outputs
        self._inequalities = 1 + np.flatnonzero(~problem.needs_outputs & ~problem.is_equality)
        self.moving = problem.lower < problem.upper
        self.origin, self.basis = self._eliminate_equalities(start)
        self.size = int(self.basis.shape[1])
        self._inverse = (self.basis / self._scale_factors[:, None] ** 2).T
        if not self.size:
            raise ModelError("The bounds and equalities fix every set-point. Free at least one.")
        self._lengths = np.linalg.norm(self.basis, axis=1)
        self.moving &= self._lengths > _ROUND_OFF * self._scale_factors
        moves = problem.move_limit[self.moving] / self._lengths[self.moving]
        widths = (problem.upper - problem.lower)[self.moving] / self._lengths[self.moving]
        self.reach = float(min(moves.min(), widths.min() / 2))
        self.first = self._first_point(start)

    def _eliminate_equalities(self, start: Array) -> tuple[Array, Array]:
        """Return a point on the linear equalities, and a basis of their null space."""
        problem = self.problem
        equalities = np.flatnonzero(~problem.needs_outputs & problem.is_equality)
        basis = np.diag(self._scale_factors)[:, self.moving]
        if not equalities.size or not basis.size:
            return start, basis
        at_start = problem.performance(start, self._any_outputs)
        jacobian = at_start.by_setpoints[1 + equalities] @ basis
        norms = np.maximum(np.linalg.norm(jacobian, axis=1), 1e-300)
        jacobian = jacobian / norms[:, None]
        residuals = at_start.values[1 + equalities] / norms
        shift, _, rank, _ = np.linalg.lstsq(jacobian, -residuals, rcond=1e-10)
        if largest(jacobian @ shift + residuals) > _EQUALITY_TOL:
            names = ", ".join(problem.constraint_names[i] for i in equalities)
            raise ModelError(f"No set-point within the bounds meets {names}. Check them.")
        return start + basis @ shift, basis @ np.linalg.svd(jacobian)[2][rank:].T

    def _first_point(self, start: Array) -> Array:
        """Return `start`, or the nearest set-point to it that meets the set-point constraints."""
        u = np.zeros(self.size)
        slacks = self.slacks()
        least_slack = -2 * _MARGIN * self.span
        if slacks(u)[0].min(initial=0.0) < least_slack:
            # A gradient may vanish at the guess, as at the centre of an excluded disc.
            for nudge in (0.0, 0.1, -0.1):
                u = minimize(squared_distance(0 * u), slacks, 0 * u + nudge * self.span, self.span)
                if self.admits(u):
                    break
        first = self.setpoints(u)
        if not slacks(u)[0].min(initial=0.0) >= least_slack:
            names = np.array(self.problem.constraint_names)[~self.problem.needs_outputs]
            raise ModelError(
                f"No set-point within the bounds was found that meets {', '.join(names)}. "
                "Check the constraints, or give a guess that meets them."
            )
        if np.any(np.abs(first - start) > self.problem.move_limit):
            raise ModelError(
                f"The guess {start.tolist()} breaks the set-point constraints by more than the "
                f"move limit. Start from a set-point that meets them, such as {first.tolist()}."
            )
        return first

    def coordinates(self, setpoints: Array) -> Array:
        """Return the coordinates of one set-point, or of several given as rows."""
        return (setpoints - self.origin) @ self._inverse.T

    def setpoints(self, u: Array, last: Array | None = None) -> Array:
        """Return the set-point at `u`, exactly within the bounds and the move limit from `last`."""
        lower, upper = self._bounds_after(last)
        return np.clip(self.origin + self.basis @ u, lower, upper)

    def clipped(self, u: Array, margin: float = 0.0) -> Array:
        """Return the set-point at `u`, put `margin` ranges inside any bound that it reaches."""
        problem = self.problem
        setpoints = self.origin + self.basis @ u
        near = _ROUND_OFF * problem.scale
        inward = margin * problem.scale * self.moving
        setpoints = np.where(setpoints < problem.lower + near, problem.lower + inward, setpoints)
        return np.where(setpoints > problem.upper - near, problem.upper - inward, setpoints)

    def contains(self, setpoints: Array) -> bool:
        """Whether a set-point that the user reports meets the bounds and set-point constraints."""
        u = self.coordinates(setpoints)
        off_equalities = largest((self.origin + self.basis @ u - setpoints) / self.problem.scale)
        return (
            off_equalities <= _REPORTED_TOL
            and self.slacks()(u)[0].min(initial=0.0) >= -_REPORTED_TOL * self.span
        )

    def admits(self, u: Array, last: Array | None = None) -> bool:
        """Whether `u` meets the bounds, the move limit and the set-point constraints."""
        return bool(self.slacks(last)(u)[0].min(initial=0.0) >= -_MARGIN * self.span)

    def within_move(self, applied: Array) -> Mask:
        """Mark the set-points that are exactly within the bounds, and one move from the last."""
        lower, upper = self._bounds_after(applied[-1])
        return np.asarray(((lower <= applied) & (applied <= upper)).all(axis=1))

    def _bounds_after(self, last: Array | None) -> tuple[Array, Array]:
        """Return the bounds, narrowed by the move limit from `last`."""
        lower, upper = self.problem.lower, self.problem.upper
        if last is None:
            return lower, upper
        move = self.problem.move_limit * (1 - _ROUND_OFF) - 2 * np.spacing(np.abs(last))
        return np.clip(last - move, lower, upper), np.clip(last + move, lower, upper)

    def slacks(self, last: Array | None = None) -> VectorFunction:
        """Return the distances inside the bounds, the move limit and the set-point constraints."""
        lower, upper = self._bounds_after(last)
        lengths = np.tile(self._lengths[self.moving], 2)
        gaps = np.r_[(self.origin - lower)[self.moving], (upper - self.origin)[self.moving]]
        jacobian = np.vstack([self.basis[self.moving], -self.basis[self.moving]]) / lengths[:, None]
        finite = np.isfinite(gaps)
        gaps = (gaps / lengths)[finite]
        jacobian = jacobian[finite]

        def bounds(u: Array) -> tuple[Array, Array]:
            return gaps + jacobian @ u, jacobian

        return stack(bounds, self._inequality_slacks) if self._inequalities.size else bounds

    def _inequality_slacks(self, u: Array) -> tuple[Array, Array]:
        here = self.problem.performance(self.origin + self.basis @ u, self._any_outputs)
        values = here.values[self._inequalities]
        jacobian = here.by_setpoints[self._inequalities] @ self.basis
        jacobian = np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)
        # Dividing by this turns each constraint into a distance near its boundary.
        norms = np.linalg.norm(jacobian, axis=1) + 1e-3 * np.abs(values) / self.span + 1e-300
        distances = np.nan_to_num(-values / norms, nan=-self.span)
        return distances - _MARGIN * self.span, -jacobian / norms[:, None]

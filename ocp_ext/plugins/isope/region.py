"""The set-points that may be applied, in the coordinates in which steps are measured."""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array, Mask, largest
from ocp_ext.errors import ModelError
from ocp_ext.modeling.setpoint.data import SetpointData
from ocp_ext.plugins.isope.subproblem import Rows, minimize, squared_distance, stack

# Set-point constraints are aimed at from this far inside, so that rounding cannot break them.
_MARGIN = 1e-8


class Region:
    """Set-points c = origin + basis @ u. Coordinates u are scaled, and span only free directions.

    Equal bounds and linear equalities are eliminated: the plant cannot be probed across them.
    """

    def __init__(self, problem: SetpointData, scaled: bool, start: Array) -> None:
        self.problem = problem
        self._units = problem.scale if scaled else np.ones(start.size)
        # The length in u of a whole range, against which radii and tolerances are set.
        self.span = float(np.mean(problem.scale / self._units))
        self._any_outputs = problem.model(problem.guess, problem.parameter_guess).outputs
        self._limits = 1 + np.flatnonzero(~problem.needs_outputs & ~problem.is_equality)
        self.moving = problem.lower < problem.upper
        self.origin, self.basis = self._eliminate(start)
        self.size = int(self.basis.shape[1])
        self._inverse = (self.basis / self._units[:, None] ** 2).T
        if not self.size:
            raise ModelError("The bounds and equalities fix every set-point. Free at least one.")
        self._lengths = np.linalg.norm(self.basis, axis=1)
        self.moving &= self._lengths > 1e-12 * self._units
        moves = problem.move_limit[self.moving] / self._lengths[self.moving]
        widths = (problem.upper - problem.lower)[self.moving] / self._lengths[self.moving]
        # How far one move can go in any direction.
        self.reach = float(min(moves.min(), widths.min() / 2))
        self.first = self._first_point(start)

    def _eliminate(self, start: Array) -> tuple[Array, Array]:
        problem = self.problem
        equalities = np.flatnonzero(~problem.needs_outputs & problem.is_equality)
        basis = np.diag(self._units)[:, self.moving]
        if not equalities.size or not basis.size:
            return start, basis
        at_start = problem.performance(start, self._any_outputs)
        slopes = at_start.by_setpoints[1 + equalities] @ basis
        norms = np.maximum(np.linalg.norm(slopes, axis=1), 1e-300)
        slopes, gaps = slopes / norms[:, None], at_start.values[1 + equalities] / norms
        shift, _, rank, _ = np.linalg.lstsq(slopes, -gaps, rcond=1e-10)
        if largest(slopes @ shift + gaps) > 1e-9:
            names = ", ".join(problem.constraint_names[i] for i in equalities)
            raise ModelError(f"No set-point within the bounds meets {names}. Check them.")
        return start + basis @ shift, basis @ np.linalg.svd(slopes)[2][rank:].T

    def _first_point(self, start: Array) -> Array:
        """`start`, or the nearest set-point to it that meets the set-point constraints."""
        u = np.zeros(self.size)
        rows = self.rows()
        if rows(u)[0].min(initial=0.0) < -2 * _MARGIN * self.span:
            # A constraint's slope may vanish at the guess, as at the centre of an excluded disc.
            for nudge in (0.0, 0.1, -0.1):
                u = minimize(squared_distance(0 * u), rows, 0 * u + nudge * self.span, self.span)
                if self.admits(u):
                    break
        first = self.setpoints(u)
        if not rows(u)[0].min(initial=0.0) >= -2 * _MARGIN * self.span:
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
        """The coordinates of one set-point, or of several given as rows."""
        return (setpoints - self.origin) @ self._inverse.T

    def setpoints(self, u: Array, last: Array | None = None) -> Array:
        """The set-point at `u`, exactly within the bounds and the move limit from `last`."""
        lower, upper = self._box(last)
        return np.clip(self.origin + self.basis @ u, lower, upper)

    def clipped(self, u: Array, margin: float = 0.0) -> Array:
        """The set-point at `u`, on any bound that it nearly touches or `margin` ranges off it."""
        problem, setpoints = self.problem, self.origin + self.basis @ u
        near, off = 1e-12 * problem.scale, margin * problem.scale * self.moving
        setpoints = np.where(setpoints < problem.lower + near, problem.lower + off, setpoints)
        return np.where(setpoints > problem.upper - near, problem.upper - off, setpoints)

    def holds(self, setpoints: Array) -> bool:
        """Whether a set-point from elsewhere meets the set-point constraints, to rounding."""
        u, slack = self.coordinates(setpoints), 1e-6
        on_equalities = largest((self.origin + self.basis @ u - setpoints) / self.problem.scale)
        return on_equalities <= slack and self.rows()(u)[0].min(initial=0.0) >= -slack * self.span

    def within_move(self, applied: Array) -> Mask:
        """Which of these set-points are exactly within the bounds and one move from the last."""
        lower, upper = self._box(applied[-1])
        return np.asarray(((lower <= applied) & (applied <= upper)).all(axis=1))

    def _box(self, last: Array | None) -> tuple[Array, Array]:
        lower, upper = self.problem.lower, self.problem.upper
        if last is None:
            return lower, upper
        move = self.problem.move_limit * (1 - 1e-12) - 2 * np.spacing(np.abs(last))
        return np.clip(last - move, lower, upper), np.clip(last + move, lower, upper)

    def rows(self, last: Array | None = None) -> Rows:
        """Distances inside the bounds, the move limit from `last` and the set-point constraints."""
        lower, upper = self._box(last)
        lengths = np.tile(self._lengths[self.moving], 2)
        gaps = np.r_[(self.origin - lower)[self.moving], (upper - self.origin)[self.moving]]
        slopes = np.vstack([self.basis[self.moving], -self.basis[self.moving]]) / lengths[:, None]
        finite = np.isfinite(gaps)
        gaps, slopes = (gaps / lengths)[finite], slopes[finite]

        def box(u: Array) -> tuple[Array, Array]:
            return gaps + slopes @ u, slopes

        return stack(box, self._limit_rows) if self._limits.size else box

    def _limit_rows(self, u: Array) -> tuple[Array, Array]:
        here = self.problem.performance(self.origin + self.basis @ u, self._any_outputs)
        values = here.values[self._limits]
        slopes = np.nan_to_num(here.by_setpoints[self._limits] @ self.basis, posinf=0.0, neginf=0.0)
        # Dividing by this turns each row into a distance near its boundary, whatever its units.
        norms = np.linalg.norm(slopes, axis=1) + 1e-3 * np.abs(values) / self.span + 1e-300
        distances = np.nan_to_num(-values / norms, nan=-self.span)
        return distances - _MARGIN * self.span, -slopes / norms[:, None]

    def admits(self, u: Array, last: Array | None = None) -> bool:
        """Whether `u` meets the bounds, the move limit and the set-point constraints."""
        return bool(self.rows(last)(u)[0].min(initial=0.0) >= -_MARGIN * self.span)

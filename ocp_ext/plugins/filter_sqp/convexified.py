"""The subproblem made convex and given to PIQP, which finds the active set from any guess."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.engines.qp import EASY_MULTIPLIER, Qp, QpResult
from ocp_ext.plugins.filter_sqp.model import BROKEN, FREE, HELD, Limits, Quadratic, Step, overshoot
from ocp_ext.plugins.filter_sqp.systems import convexifying_shift, is_convex

_STIFFNESS = 1e2  # of a spring, relative to the largest curvature
_GIVE = 1e-9  # of equalities in the test of convexity, about as much as in PIQP
_AT_LIMIT = 1e-5
_MOST_COST_UNIT = 100.0  # relative to the slope and the curvature


@dataclass(frozen=True, eq=False)
class Convexified:
    """The model plus a `shift` that pulls the step to `centre`, and `springs` to the `anchors`.

    A spring ties a variable or a row to the limit that held it before. It removes negative
    curvature across that limit, yet changes no step that stays on it.
    """

    model: Quadratic
    limits: Limits
    centre: Array
    shift: float
    springs: Array
    anchors: Array
    guess: Step

    @property
    def length(self) -> float:
        """PIQP's tolerances are absolute, so it gets the step in this unit."""
        return min(self.limits.radius, 1.0)

    def solve(self, *, compatible: bool) -> Step | None:
        """None if the limits conflict, or PIQP fails. If `compatible`, they are known not to."""
        model, limits, n, length = self.model, self.limits, self.model.layout.n, self.length
        needed = np.abs(np.clip(0.0, limits.lower[n:], limits.upper[n:]))
        violation = largest(needed)
        # The unit of the cost.
        reach = float(np.clip(needed.sum(), 1e-4 * length, length))
        size = max(largest(model.gradient), reach * model.largest_curvature, 1e-30)
        if limits.penalty:
            size = max(size, violation if limits.penalty == "squared" else 1.0)
        else:
            expected = largest(self.guess.multipliers[n:][limits.equal[n:]])
            # On redundant rows PIQP's multipliers grow with the unit, so it must not follow far.
            size = float(np.clip(expected / EASY_MULTIPLIER, size, _MOST_COST_UNIT * size))
        found = self._call_piqp(size, compatible)
        d = np.clip(found.x[:n] * length, limits.lower[:n], limits.upper[:n])
        values = np.append(d, model.products(d)[1])
        on_bounds = found.lam_x[:n] * size + self.springs[:n] * (d - self.anchors[:n])
        multipliers = np.append(on_bounds, found.lam_rows * size)
        if not (np.isfinite(values).all() and np.isfinite(multipliers).all()):
            return None
        broken = np.abs(overshoot(values, limits.lower, limits.upper))
        # On a large problem PIQP may stall a little short of its tolerance.
        allowed = limits.tol + 1e-3 * violation + 1e-7 * min(largest(d), length)
        if not (found.solved or limits.penalty) and broken.max() > allowed:
            return None
        # Of a multiplier and the distance to its limit, an interior point leaves one small.
        sides = np.where(multipliers > 0, HELD, -HELD)
        distance = sides * (limits.on_side(sides) - values)
        sprung = self.springs > 0
        active = (np.abs(multipliers) / size > distance / length) | limits.equal
        active |= sprung & (sides * self.guess.states > 0)
        states = np.where(active, sides, FREE)
        if limits.penalty == "l1":
            states[n:][(broken / length > (1 - np.abs(multipliers)) / size + 1e-9)[n:]] *= BROKEN
        spurious = (sprung & ~active) | np.isinf(distance)
        return Step(d, np.where(spurious, 0.0, multipliers), states, self.shift)

    def _call_piqp(self, size: float, compatible: bool) -> QpResult:
        """Inequalities get a slack, and elastic rows a further variable for each direction."""
        model, limits, springs, length = self.model, self.limits, self.springs, self.length
        n, lower, upper = model.layout.n, limits.lower, limits.upper
        ranged = np.flatnonzero(~limits.equal[n:])
        over, under = (
            np.flatnonzero(np.isfinite(side[n:]) & bool(limits.penalty)) for side in (upper, lower)
        )
        extra, elastic = np.concatenate([ranged, over, under]), len(over) + len(under)
        signs = np.append(-np.ones(len(ranged) + len(over)), np.ones(len(under)))
        own = np.append(np.arange(n), n + ranged)
        diagonal = np.append(model.diagonal[:n] + self.shift + springs[:n], springs[n + extra])
        cost = np.concatenate(
            [model.gradient - self.shift * self.centre, np.zeros(len(ranged)), np.ones(elastic)]
        )
        cost[: len(own)] -= (springs * self.anchors)[own]
        if limits.penalty == "squared":
            diagonal[len(own) :], cost[len(own) :] = 1.0, 0.0
        above = model.off_diagonal[: len(model.layout.above)]
        qp = Qp(
            np.concatenate([above, above, diagonal]) * (length / size),
            cost / size,
            np.append(model.slopes, signs),
            np.where(limits.equal[n:], lower[n:], 0.0) / length,
            np.append(lower[own] / length, np.zeros(elastic)),
            np.append(upper[own] / length, np.full(elastic, np.inf)),
        )
        return model.layout.qp_solver(extra).solve(qp, model.checkpoint, feasible=compatible)


def convexify(
    model: Quadratic, limits: Limits, guess: Step, centre: Array, damping: float
) -> Convexified:
    """Add no more than is needed for convexity along the equalities, and at least `damping`."""
    n, is_row, squared = model.layout.n, model.layout.is_row, limits.penalty == "squared"
    exact = limits.equal & is_row & (limits.penalty != "l1")
    kept = np.where(is_row, exact, ~limits.equal)
    give = np.where(exact, -1.0 if squared else _GIVE * model.pivot_sizes(kept), 0.0)
    if is_convex(model, kept, give + damping * ~is_row):
        none = np.zeros(len(kept))
        return Convexified(model, limits, centre, damping, none, none, guess)
    anchors = limits.on_side(guess.states)
    values = np.clip(np.append(centre, model.products(centre)[1]), limits.lower, limits.upper)
    at_limit = np.abs(anchors - values) <= _AT_LIMIT * min(limits.radius, 1.0)
    tied = (np.abs(guess.states) == HELD) & at_limit & ~(is_row & (exact | squared))
    stiffness = _STIFFNESS * (model.largest_curvature or model.typical_curvature)
    springs = stiffness * tied
    # An elastic row gives through up to three variables.
    give[tied & is_row] = -(3.0 if limits.penalty else 1.0) / stiffness
    give[:n] = springs[:n]
    shift = convexifying_shift(model, kept | (tied & is_row), give, damping, guess.shift)
    shift = damping + n * model.largest_curvature if shift is None else shift
    anchors = np.where(tied, anchors, 0.0)
    return Convexified(model, limits, centre, shift, springs, anchors, guess)


def is_out_of_reach(model: Quadratic, limits: Limits) -> bool:
    """Whether some row cannot be met within the step's bounds, even on its own."""
    n, m, pattern = model.layout.n, model.layout.m, model.layout.jacobian
    ends = [model.slopes * bound[pattern.columns] for bound in (limits.lower, limits.upper)]
    least = np.bincount(pattern.rows, np.minimum(*ends), m) - limits.tol
    most = np.bincount(pattern.rows, np.maximum(*ends), m) + limits.tol
    return bool(((least > limits.upper[n:]) | (most < limits.lower[n:])).any())


def attainable_share(model: Quadratic, limits: Limits) -> float:
    """The largest share, up to two, of every row's violation that one step can remove."""
    n, m, length = model.layout.n, model.layout.m, min(limits.radius, 1.0)
    needed, equal = np.clip(0.0, limits.lower[n:], limits.upper[n:]), limits.equal[n:]
    met = limits.shifted(needed)
    lower, upper = met.lower / length, met.upper / length
    lower[n:][equal], upper[n:][equal] = -np.inf, np.inf  # these slacks are cut off from their rows
    lp = Qp(
        np.concatenate([np.zeros(n), equal, [0.0]]),
        np.append(np.zeros(n + m), -1.0),
        np.concatenate([model.slopes, -1.0 * ~equal, -needed / length]),
        np.zeros(m),
        np.append(lower, 0.0),
        np.append(upper, 2.0),
    )
    return float(np.nan_to_num(model.layout.lp_solver.solve(lp, model.checkpoint).x[-1]))

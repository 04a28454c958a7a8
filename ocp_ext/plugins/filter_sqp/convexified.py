"""The subproblem made convex and given to PIQP, which finds the active set from any guess."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.engines.qp import EASY_MULTIPLIER, Qp, QpResult
from ocp_ext.plugins.filter_sqp.model import (
    FREE,
    HELD,
    VIOLATED,
    QuadraticModel,
    SqpStep,
    StepBounds,
    signed_violation,
)
from ocp_ext.plugins.filter_sqp.systems import convexifying_shift, is_convex


@dataclass(frozen=True)
class _Convexification:
    """How the model is made convex."""

    # A spring's stiffness, relative to the largest curvature, which it must overcome.
    stiffness: float = 1e2
    # Only what is this near its bound, relative to the radius, gets a spring.
    at_bound: float = 1e-5
    # How far equalities yield in the test of convexity: a little more than they do inside PIQP.
    give: float = 1e-9


_CONVEXIFICATION = _Convexification()
# The cost's scale factor is at most this many times the gradient and the curvature call for.
_MOST_COST_FACTOR = 1e3
# The gradient of a variable that rests on a bound counts with this weight in that factor.
_RESTING_WEIGHT = 1e-4


@dataclass(frozen=True, eq=False)
class Convexified:
    """The model plus a `shift` that pulls the step to `centre`, and `springs` to the `anchors`.

    A spring ties a variable or constraint to the bound that held it before. It removes negative
    curvature across that bound, yet changes no step that stays on it.
    """

    model: QuadraticModel
    bounds: StepBounds
    centre: Array
    shift: float
    springs: Array
    anchors: Array
    guess: SqpStep

    @property
    def length(self) -> float:
        """The step's scale factor in the QP, since PIQP's tolerances are absolute."""
        return min(self.bounds.radius, 1.0)

    def solve(self, *, compatible: bool) -> SqpStep | None:
        """None if the bounds conflict, or PIQP fails. If `compatible`, they are known not to."""
        model = self.model
        bounds = self.bounds
        n = self.model.structure.n
        length = self.length
        needed = np.abs(np.clip(0.0, bounds.lower[n:], bounds.upper[n:]))
        violation = largest(needed)
        # Scale the cost, so that its gradient and the multipliers are of a moderate size.
        reach = float(np.clip(needed.sum(), 1e-4 * length, length))
        cost_factor = max(self._acting_gradient(), reach * model.largest_curvature, 1e-30)
        if bounds.penalty:
            cost_factor = max(cost_factor, violation if bounds.penalty == "squared" else 1.0)
        else:
            expected = largest(self.guess.multipliers[n:][bounds.equal[n:]])
            # On redundant constraints PIQP's multipliers grow with the factor, so it is capped.
            cost_factor = float(
                np.clip(expected / EASY_MULTIPLIER, cost_factor, _MOST_COST_FACTOR * cost_factor)
            )
        # Solve, and undo the scaling.
        found = self._call_piqp(cost_factor, compatible)
        d = np.clip(found.x[:n] * length, bounds.lower[:n], bounds.upper[:n])
        values = np.append(d, model.products(d)[1])
        on_bounds = found.lam_x[:n] * cost_factor + self.springs[:n] * (d - self.anchors[:n])
        multipliers = np.append(on_bounds, found.lam_g * cost_factor)
        if not (np.isfinite(values).all() and np.isfinite(multipliers).all()):
            return None
        violations = np.abs(signed_violation(values, bounds.lower, bounds.upper))
        # On a large problem PIQP may stall a little short of its tolerance.
        allowed = bounds.tol + 1e-3 * violation + 1e-7 * min(largest(d), length)
        if not (found.solved or bounds.penalty) and violations.max() > allowed:
            return None
        # Of a multiplier and the distance to its bound, an interior point leaves one small.
        sides = np.where(multipliers > 0, HELD, -HELD)
        distance = sides * (bounds.on_side(sides) - values)
        sprung = self.springs > 0
        active = (np.abs(multipliers) / cost_factor > distance / length) | bounds.equal
        active |= sprung & (sides * self.guess.activity > 0)
        activity = np.where(active, sides, FREE)
        if bounds.penalty == "l1":
            activity[n:][
                (violations / length > (1 - np.abs(multipliers)) / cost_factor + 1e-9)[n:]
            ] *= VIOLATED
        spurious = (sprung & ~active) | np.isinf(distance)
        return SqpStep(d, np.where(spurious, 0.0, multipliers), activity, self.shift)

    def _acting_gradient(self) -> float:
        """The size of the gradient, with little weight on what only pushes against a bound.

        The steep penalty on an unused slack would otherwise hide the rest of the cost from PIQP.
        """
        n = self.model.structure.n
        gradient = self.model.gradient
        room = np.where(gradient > 0, -self.bounds.lower[:n], self.bounds.upper[:n])
        resting = room <= _CONVEXIFICATION.at_bound * self.length
        return largest(np.where(resting, _RESTING_WEIGHT, 1.0) * gradient)

    def _call_piqp(self, cost_factor: float, compatible: bool) -> QpResult:
        """Write the QP in PIQP's form, with equalities and bounds alone, and solve it.

        An inequality gets a slack, and an elastic constraint a further variable for each direction.
        """
        model = self.model
        bounds = self.bounds
        springs = self.springs
        length = self.length
        n = model.structure.n
        lower = bounds.lower
        upper = bounds.upper
        ranged = np.flatnonzero(~bounds.equal[n:])
        over, under = (
            np.flatnonzero(np.isfinite(side[n:]) & bool(bounds.penalty)) for side in (upper, lower)
        )
        extra = np.concatenate([ranged, over, under])
        elastic = len(over) + len(under)
        signs = np.append(-np.ones(len(ranged) + len(over)), np.ones(len(under)))
        own = np.append(np.arange(n), n + ranged)
        diagonal = np.append(model.diagonal[:n] + self.shift + springs[:n], springs[n + extra])
        cost = np.concatenate(
            [model.gradient - self.shift * self.centre, np.zeros(len(ranged)), np.ones(elastic)]
        )
        cost[: len(own)] -= (springs * self.anchors)[own]
        if bounds.penalty == "squared":
            diagonal[len(own) :] = 1.0
            cost[len(own) :] = 0.0
        above = model.off_diagonal[: len(model.structure.above)]
        qp = Qp(
            np.concatenate([above, above, diagonal]) * (length / cost_factor),
            cost / cost_factor,
            np.append(model.jacobian, signs),
            np.where(bounds.equal[n:], lower[n:], 0.0) / length,
            np.append(lower[own] / length, np.zeros(elastic)),
            np.append(upper[own] / length, np.full(elastic, np.inf)),
        )
        return model.structure.qp_solver(extra).solve(qp, model.checkpoint, feasible=compatible)


def convexify(
    model: QuadraticModel, bounds: StepBounds, guess: SqpStep, centre: Array, damping: float
) -> Convexified:
    """Add no more than is needed for convexity along the equalities, and at least `damping`."""
    n = model.structure.n
    is_constraint = model.structure.is_constraint
    squared = bounds.penalty == "squared"
    exact = bounds.equal & is_constraint & (bounds.penalty != "l1")
    kept = np.where(is_constraint, exact, ~bounds.equal)
    give = np.where(
        exact, -1.0 if squared else _CONVEXIFICATION.give * model.pivot_sizes(kept), 0.0
    )
    if is_convex(model, kept, give + damping * ~is_constraint):
        none = np.zeros(len(kept))
        return Convexified(model, bounds, centre, damping, none, none, guess)
    # Tie down what was on a bound and still is, and shift the Hessian for what is left.
    anchors = bounds.on_side(guess.activity)
    values = np.clip(np.append(centre, model.products(centre)[1]), bounds.lower, bounds.upper)
    at_bound = np.abs(anchors - values) <= _CONVEXIFICATION.at_bound * min(bounds.radius, 1.0)
    tied = (np.abs(guess.activity) == HELD) & at_bound & ~(is_constraint & (exact | squared))
    stiffness = _CONVEXIFICATION.stiffness * (model.largest_curvature or model.typical_curvature)
    springs = stiffness * tied
    # An elastic constraint gives through up to three variables.
    give[tied & is_constraint] = -(3.0 if bounds.penalty else 1.0) / stiffness
    give[:n] = springs[:n]
    shift = convexifying_shift(model, kept | (tied & is_constraint), give, damping, guess.shift)
    shift = damping + n * model.largest_curvature if shift is None else shift
    anchors = np.where(tied, anchors, 0.0)
    return Convexified(model, bounds, centre, shift, springs, anchors, guess)


def is_out_of_reach(model: QuadraticModel, bounds: StepBounds) -> bool:
    """Whether some constraint cannot be met within the step's bounds, even on its own."""
    n = model.structure.n
    m = model.structure.m
    pattern = model.structure.jacobian
    ends = [model.jacobian * bound[pattern.columns] for bound in (bounds.lower, bounds.upper)]
    least = np.bincount(pattern.rows, np.minimum(*ends), m) - bounds.tol
    most = np.bincount(pattern.rows, np.maximum(*ends), m) + bounds.tol
    return bool(((least > bounds.upper[n:]) | (most < bounds.lower[n:])).any())


def attainable_share(model: QuadraticModel, bounds: StepBounds) -> float:
    """The largest share, up to two, of every constraint's violation that one step can remove."""
    n = model.structure.n
    m = model.structure.m
    length = min(bounds.radius, 1.0)
    needed = np.clip(0.0, bounds.lower[n:], bounds.upper[n:])
    equal = bounds.equal[n:]
    met = bounds.shifted(needed)
    lower = met.lower / length
    upper = met.upper / length
    # The slacks of equalities are cut off from their constraints, and left free.
    lower[n:][equal] = -np.inf
    upper[n:][equal] = np.inf
    lp = Qp(
        np.concatenate([np.zeros(n), equal, [0.0]]),
        np.append(np.zeros(n + m), -1.0),
        np.concatenate([model.jacobian, -1.0 * ~equal, -needed / length]),
        np.zeros(m),
        np.append(lower, 0.0),
        np.append(upper, 2.0),
    )
    return float(np.nan_to_num(model.structure.lp_solver.solve(lp, model.checkpoint).x[-1]))

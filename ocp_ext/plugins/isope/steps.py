"""Chooses the next run, by the rule of each variant of ISOPE.

"Dual" minimises the corrected cost (ISOPED, equation 9) and "linearized" its linearisation
(ISOPEDL, equation 22), both within the conditioning set. "Classic" has no such set, and instead
follows each step with n probes, which give the gradient by differences.

The flat of some points is the affine subspace through them. A new run must leave the flat of the
last n, or it would say nothing about the gradient across it. Its clearance is by how much it does.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.plugins.isope import conditioning
from ocp_ext.plugins.isope.corrected import CorrectedModel
from ocp_ext.plugins.isope.options import Method
from ocp_ext.plugins.isope.placement import Placement
from ocp_ext.plugins.isope.stopping import StoppingTest, patience
from ocp_ext.plugins.isope.subproblem import VectorFunction, minimize


@dataclass(frozen=True)
class _Room:
    """Shares of what is possible, which leave the subproblems room to find a point."""

    # Of the longest move: for a first step, for a clearance, and for a probe there and back.
    first_step: float = 0.9
    clearance: float = 0.7
    probe: float = 0.45
    # Of a probe's length, for its clearance.
    probe_clearance: float = 0.7
    # Of the height of the conditioning set, for a clearance.
    conditioning: float = 0.8


@dataclass(frozen=True)
class _UnderNoise:
    """How runs are spaced while noise hides all gain."""

    # A fit that sees noise for one run only is not worth a repeat.
    runs_before_repeat: int = 2
    # The steps stay wide for n runs and this many more. Then each shrinks by the factor.
    wide_runs: int = 6
    shrink_factor: float = 0.4
    # A wide step is this many visible steps, or the share of the range that tests any curvature.
    wide_factor: float = 4.0
    wide_enough: float = 0.03
    # Steps are widened only if this share of their square lies along the active constraints.
    least_free_share: float = 0.25


_ROOM = _Room()
_UNDER_NOISE = _UnderNoise()


class StepRule:
    """The choice of the run that follows a stopping test."""

    def __init__(self, method: Method, test: StoppingTest) -> None:
        self._method = method
        self._test = test
        self._history = test.history
        self._region = test.history.region
        self._trust_region = test.trust_region
        self._least_clearance = test.tol / 100

    def run_to_repeat(self) -> int | None:
        """Return a run to make again, if noise is about to end the search and may be a misfit."""
        history = self._history
        n = self._region.size
        waited = self._test.runs_without_gain
        if history.noise_is_checked or waited < _UNDER_NOISE.runs_before_repeat:
            return None
        allowed = history.eligible & self._region.within_move(history.setpoints)
        if self._method.variant != "classic":
            # Prefer the run nearest to the best that lies in the conditioning set.
            recent = history.points[history.path[-n:]]
            placement = self._placement(recent, recent[-1], self._least_clearance)
            distances = np.linalg.norm(history.points - self._test.model.centre, axis=1)
            near = allowed & (distances <= self._trust_region.radius)
            for run in np.flatnonzero(near)[np.argsort(distances[near], kind="stable")].tolist():
                if placement.admits(history.points[run]):
                    return int(run)
            if waited < patience(n):
                return None
        # Staying put needs no conditioning, as the gradient is measured as before.
        return len(history) - 1 if allowed[-1] else None

    def next_point(self) -> Array:
        """Return the coordinates of the next run."""
        n = self._region.size
        path = self._history.points[self._history.path]
        recent = path[-n:]
        if self._method.variant == "classic":
            if probes := len(path) % (n + 1):
                return self._probe(path[-probes:])
            # The gradient comes from the probes, so this step need only differ from the last one.
            recent = recent[-1:]
        if self._method.rho is None:
            return self._trust_region_step(recent)
        return self._published_step(recent, self._method.rho)

    @property
    def _first_step(self) -> float:
        wanted = self._method.first_step * self._region.span
        return min(wanted, _ROOM.first_step * self._region.reach)

    def _clearance(self, recent: Array, wanted: float = 0.0) -> float:
        """Return how far to leave the flat of `recent`: far enough to see through the noise."""
        if self._method.variant == "classic":
            return self._least_clearance
        direction = conditioning.unexplored(recent)[0]
        visible = self._trust_region.visible_step(direction)
        if self._method.rho is None:
            visible = self._step_under_noise(visible, direction)
        wanted = min(max(wanted, visible), self._most_clearance(recent))
        return min(max(wanted, self._least_clearance), _ROOM.clearance * self._region.reach)

    def _most_clearance(self, recent: Array) -> float:
        """Return about how far the conditioning set reaches from the flat of `recent`."""
        if len(recent) == 1:
            return np.inf
        thinnest = conditioning.extreme_spreads(recent[-1], recent[:-1])[0][1]
        limit = self._method.condition_limit
        return float(_ROOM.conditioning * limit * thinnest / len(recent) ** 0.5)

    def _step_under_noise(self, visible: float, direction: Array) -> float:
        """Return the step while noise hides all gain: first wide, then closing in."""
        region = self._region
        waited = self._test.runs_without_gain
        if waited >= patience(region.size):
            return visible / 2  # enough to keep the gradient known
        closing = waited - _UNDER_NOISE.wide_runs - region.size
        if closing > 0:
            # The fit remembers the long steps, and short ones cost less.
            return visible * _UNDER_NOISE.shrink_factor**closing
        free_share = direction @ self._test.kkt.projector @ direction
        if waited and free_share > _UNDER_NOISE.least_free_share:
            # The fit may overrate the curvature, which only a longer step can show.
            wide = min(_UNDER_NOISE.wide_factor * visible, _UNDER_NOISE.wide_enough * region.span)
            return max(visible, wide)
        return visible

    def _placement(self, recent: Array, target: Array, clearance: float) -> Placement:
        last = self._history.setpoints[-1]
        limit = self._method.condition_limit
        return Placement(self._region, last, recent, limit, target, clearance)

    def _probe(self, recent: Array) -> Array:
        """Return one of classic ISOPE's n extra runs around recent[0]."""
        direction = conditioning.unexplored(recent)[0]
        length = max(self._test.tol, self._trust_region.visible_step(direction))
        length = min(length, _ROOM.probe * self._region.reach)
        target = recent[0] + length * direction
        return self._placement(recent, target, _ROOM.probe_clearance * length).nearest()

    def _trust_region_step(self, recent: Array) -> Array:
        """Return the next point, with a trust region and the fitted curvature in the place of ρ."""
        trust_region = self._trust_region
        model = trust_region.model
        last = self._history.setpoints[-1]

        # Find where the step would go without conditioning.
        cost = None
        if self._method.variant == "linearized":
            curvatures, axes = np.linalg.eigh(model.hessians[0])
            cost = _quadratic(model, (axes * np.abs(curvatures)) @ axes.T)
        target = trust_region.target
        if cost is not None or not self._region.admits(target, last):
            target = trust_region.optimum(cost, last)

        if self._history.in_initial_phase:
            clearance = self._clearance(recent, self._first_step / 2)
            subproblem = model.subproblem(trust_region.radius, cost)
            placement = self._placement(recent, target, clearance)
            return placement.cheapest(lambda _: subproblem, model.centre, trust_region.radius)
        # The cheapest conditioned point would hug any active constraint, and its steps would shrink
        # faster than they approach the optimum. The nearest one keeps pace with the target.
        clearance = self._clearance(recent, self._clearance_to_travel(recent, target))
        return self._placement(recent, target, clearance).nearest(model.output_inequalities)

    def _clearance_to_travel(self, recent: Array, target: Array) -> float:
        """Return the clearance that lets the next runs reach the target.

        n steps in a row stretch the points n steps long, and the condition limit allows that
        only if they are wide enough as well.
        """
        distance = float(np.linalg.norm(target - recent[-1]))
        step = min(distance, self._region.reach)
        return self._region.size * step / self._method.condition_limit

    def _published_step(self, recent: Array, rho: float) -> Array:
        """Return the next point by equation 9 or 22, or by 25 and 26 in the initial phase."""
        history = self._history
        region = self._region
        initial = history.in_initial_phase

        # Correct the model by the plane through the last n + 1 runs.
        runs = history.path[-1 if initial else -1 - region.size :]
        if self._method.variant == "classic":
            runs = runs[::-1]  # the centre is the run before the probes
        if not history.eligible[runs[-1]]:
            return self._trust_region_step(recent)
        model = history.secant_model(runs, self._test.model.parameters)

        # Add the penalty on the step, which is doubled in the initial phase.
        weight = 2 * rho if initial else rho
        if self._method.variant == "linearized":
            cost = _quadratic(model, 2 * weight * np.eye(region.size))
        else:
            cost = _modified_cost(model, weight)

        def subproblem(length: float) -> VectorFunction:
            return model.subproblem(length, cost, extra_gradient=2 * weight * length)

        # Minimise without the conditioning set, and then within it.
        gamma = self._first_step
        slacks = region.slacks(history.setpoints[-1])
        target = minimize(subproblem(gamma), slacks, history.points[-1], gamma)
        placement = self._placement(recent, target, self._clearance(recent))
        if initial:
            placement = replace(placement, least_step=gamma)
        return placement.cheapest(subproblem, model.centre, np.inf)


def _quadratic(model: CorrectedModel, hessian: Array) -> VectorFunction:
    """Return the cost linearised at the centre, plus a quadratic term."""
    values, jacobian = model.at_centre

    def cost(u: Array) -> tuple[Array, Array]:
        step = u - model.centre
        value = values[:1] + (jacobian[0] + hessian @ step / 2) @ step
        return value, jacobian[:1] + hessian @ step

    return cost


def _modified_cost(model: CorrectedModel, rho: float) -> VectorFunction:
    """Return Q(c, F(c, α)) − λᵀ(c − cᵢ) + ρ‖c − cᵢ‖², with the modifier λ of equation 6."""
    bias_only = replace(model.mismatch, gradient=0 * model.mismatch.gradient)
    matched = replace(model, mismatch=bias_only)
    modifier = matched.cost_gradient - model.cost_gradient

    def cost(u: Array) -> tuple[Array, Array]:
        values, jacobian = matched(u)
        step = u - model.centre
        value = values[:1] + (rho * step - modifier) @ step
        return value, jacobian[:1] - modifier + 2 * rho * step

    return cost

"""Decides whether a trial point is good enough to become the iterate.

With the violation h and the model's predicted decrease Δq, a trial must pass the filter and beat
the iterate itself. If Δq > δ h² (the switching condition), the step is for the objective, and must
also achieve a share of Δq (Armijo's condition). Otherwise the iterate enters the filter.

The model is of the Lagrangian f + λᵀg, and where constraints are curved a good step can raise both
f and h. So a step that changes the Lagrangian as predicted lets the trust region grow. Near
feasibility it is also accepted, if its Lagrangian is below the highest of the last few that were.
That highest value can only fall, which rules out a cycle.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.plugins.filter_sqp.filter import Trial
from ocp_ext.plugins.filter_sqp.model import QuadraticModel
from ocp_ext.plugins.filter_sqp.proposal import Proposal
from ocp_ext.plugins.filter_sqp.search import Search

ARMIJO = 1e-4  # the share of its predicted decrease that a step must achieve


@dataclass(frozen=True)
class _Acceptance:
    """The thresholds of the tests on a trial point."""

    # δ of the switching condition.
    switching: float = 0.999
    # Above this violation, cutting it by a tenth is progress enough, whatever was predicted.
    far_from_feasible: float = 1e-4
    # f may rise by this many times what the multipliers say that removing the violation costs.
    most_rise: float = 100.0
    # New violation, priced by the multipliers, may be this many times what the step is worth.
    most_new_violation: float = 20.0
    # A step that achieves this share of its prediction lets the trust region grow.
    good_ratio: float = 0.25
    # So does one that changes the Lagrangian as predicted, to within this factor either way.
    lagrangian_agreement: float = 2.0
    # Below this violation h, the Lagrangian tells well what f will be once feasibility is restored.
    lagrangian_below: float = 1e-2
    # Relative changes below this may be lost in the noise of an integrator or a black box.
    noise: float = 1e-6


_ACCEPTANCE = _Acceptance()


def rounding(point: Trial) -> float:
    """The change in the objective that may be no more than rounding."""
    return 1e-11 * abs(point.f) + 1e-15


class PredictedReduction:
    """What the model predicts for a step from the iterate, against which trials are judged.

    Attributes:
        search: Holds the iterate and the filter.
        decrease: Δq, the predicted decrease in the objective.
        share: The share of the violation that the step should remove.
        multiplier_sizes: The magnitudes of the constraints' multipliers, which price violation.
    """

    def __init__(self, search: Search, model: QuadraticModel, proposal: Proposal) -> None:
        step = proposal.step
        self.search = search
        self.decrease = -model.cost(proposal.bounds, step.d)
        self.share = proposal.share * proposal.length
        self._is_relaxed = proposal.is_relaxed
        self._lam_g = step.multipliers[search.structure.n :]
        self.multiplier_sizes = np.abs(self._lam_g)
        self._linear_change = model.products(step.d)[1]
        self._lagrangian_decrease = self.decrease - float(self._lam_g @ self._linear_change)
        self._derivative = float(model.gradient @ step.d)

    @property
    def for_objective(self) -> bool:
        """Whether the switching condition holds."""
        h = self.search.here.h
        return h == 0 or self.decrease > _ACCEPTANCE.switching * h * h

    def _decrease(self, trial: Trial) -> float:
        return self.search.here.f - trial.f + rounding(self.search.here)

    def _net_decrease(self, trial: Trial) -> float:
        """The fall in the objective, less the price of any added violation."""
        search = self.search
        growth = np.abs(search.violations(trial.g)) - np.abs(search.violations(search.here.g))
        return self._decrease(trial) - float(self.multiplier_sizes @ growth)

    def _lagrangian(self, trial: Trial) -> float:
        """The objective at the trial, plus the price of the linearised constraints' errors."""
        errors = trial.g - self.search.here.g - self._linear_change
        return trial.f + float(self._lam_g @ errors)

    def _lagrangian_ratio(self, trial: Trial) -> float:
        """The Lagrangian's decrease as a share of the predicted one; zero if that means nothing."""
        if self._is_relaxed or not self._lagrangian_decrease > 0:
            return 0.0
        actual = self._decrease(trial) - float(self._lam_g @ (trial.g - self.search.here.g))
        return actual / self._lagrangian_decrease

    def _lowers_lagrangian(self, trial: Trial) -> bool:
        """Whether it is nearly feasible, and lowers the Lagrangian as predicted."""
        search = self.search
        if not max(search.here.h, trial.h) < _ACCEPTANCE.lagrangian_below:
            return False
        ratio = self._lagrangian_ratio(trial)
        as_predicted = _ACCEPTANCE.good_ratio < ratio < _ACCEPTANCE.lagrangian_agreement
        return as_predicted and self._lagrangian(trial) < max(search.lagrangians)

    def _is_out_of_proportion(self, trial: Trial) -> bool:
        """Whether f or h grew far more than the other's fall is worth, which a filter allows."""
        search = self.search
        price = largest(self.multiplier_sizes)
        predicted = abs(self.decrease)
        allowed_rise = 2 * predicted + _ACCEPTANCE.most_rise * max(price, 1.0) * search.here.h
        if -self._decrease(trial) > allowed_rise:
            return True
        worth = predicted + price * search.residuals.violation
        cost_of_violation = price * largest(search.violations(trial.g))
        return cost_of_violation > _ACCEPTANCE.most_new_violation * worth + rounding(trial)

    def _lowers_objective(self, trial: Trial) -> bool:
        """Whether the step was for the objective and did its job, so the filter need not grow."""
        return self.for_objective and self._decrease(trial) >= ARMIJO * self.decrease

    def is_acceptable(self, trial: Trial) -> bool:
        """Whether the trial may become the iterate."""
        if not np.isfinite(trial.h):
            return False
        return self._passes_filter(trial) or self._lowers_lagrangian(trial)

    def _passes_filter(self, trial: Trial) -> bool:
        """The filter's test, with the switching condition and Armijo's."""
        search = self.search
        here = search.here
        if search.is_feasible(trial) and search.is_feasible(here):
            # Violations this small are rounding, and must not bar the way.
            worth = largest(self.multiplier_sizes) * here.h
            return self._decrease(trial) + 2 * worth >= ARMIJO * self.decrease
        if not (search.filter.accepts(trial) and search.filter.improves(trial, here)):
            return False
        # A relaxed step is there to lower the violation, and must not trade it for the objective.
        if self._is_relaxed and trial.h > here.h:
            return False
        if self._is_out_of_proportion(trial):
            return False
        nearer = here.h > _ACCEPTANCE.far_from_feasible and trial.h < 0.9 * here.h
        return nearer or not self.for_objective or self._lowers_objective(trial)

    def record(self, trial: Trial) -> None:
        """Note that the trial is accepted, so that later ones cannot lead back to the iterate."""
        search = self.search
        if self._lowers_lagrangian(trial) and not self._passes_filter(trial):
            search.lagrangians.append(self._lagrangian(trial))
        elif search.here.h and not self._lowers_objective(trial):
            search.filter.add(search.here)

    def is_exceeded(self, trial: Trial) -> bool:
        """Whether it is acceptable, and better than a Newton step of a slow series would be."""
        lower = self.for_objective and self._decrease(trial) >= self.decrease
        return (lower or trial.h < self.search.here.h / 4) and self.is_acceptable(trial)

    def lowers_kkt_error(self, trial: Trial, multipliers: Array) -> bool:
        """Whether it halves the least KKT error, where values are too close to compare."""
        search = self.search
        noise = _ACCEPTANCE.noise * (0.01 + abs(self.search.here.f))
        close = max(abs(self.decrease), abs(self._decrease(trial))) < noise
        needed = min(search.monitor.errors) / 2
        if not (close and largest(search.violations(trial.g)) < min(needed, _ACCEPTANCE.noise)):
            return False
        nearly_feasible = search.residuals.violation < _ACCEPTANCE.noise
        return nearly_feasible and search.error(trial, multipliers) < needed

    def allows_larger_region(self, trial: Trial) -> bool:
        """Whether the model was good enough for the trust region to grow."""
        search = self.search
        here = search.here
        enough_removed = here.h - trial.h >= _ACCEPTANCE.good_ratio * self.share * here.h
        if enough_removed and not search.is_feasible(here):
            return True
        if self._net_decrease(trial) >= _ACCEPTANCE.good_ratio * self.decrease > 0:
            return True
        ratio = self._lagrangian_ratio(trial)
        return 1 / _ACCEPTANCE.lagrangian_agreement < ratio < _ACCEPTANCE.lagrangian_agreement

    def is_poor(self, trial: Trial) -> bool:
        """Whether it added more violation than its decrease in the objective is worth."""
        return trial.h > self.search.here.h and self._net_decrease(trial) < 0

    def shrinkage(self, trial: Trial) -> float:
        """The share of a rejected step to try next."""
        if not np.isfinite(trial.h):
            return 0.25
        derivative = self._derivative
        rise = trial.f - self.search.here.f
        ceiling = self.search.filter.ceiling
        factor = 0.5
        if self.for_objective and derivative < 0 < rise:
            # The minimum of the parabola through both values.
            factor = min(factor, -derivative / (2 * (rise - derivative)))
        if trial.h > ceiling:
            factor = min(factor, np.sqrt(ceiling / trial.h) / 2)
        return max(factor, 0.2)

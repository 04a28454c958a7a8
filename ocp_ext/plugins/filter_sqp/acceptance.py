"""Whether a trial point is good enough to become the iterate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.plugins.filter_sqp.filter import Trial
from ocp_ext.plugins.filter_sqp.search import Search

ARMIJO = 1e-4
_SWITCHING = 0.999  # a step is for the objective if it promises this times h²
# Above this violation, cutting it by a tenth is progress enough, whatever was promised.
_FAR_FROM_FEASIBLE = 1e-4
# How much dearer than the multipliers foretell a change in the violation may prove.
_MOST_PRICE, _MOST_SURPRISE = 100.0, 20.0
_GOOD_RATIO = 0.25
# Relative changes below this may be lost in the noise of an integrator or a black box.
_FAINT = 1e-6


def rounding(point: Trial) -> float:
    """Changes in the objective that may be no more than rounding."""
    return 1e-11 * abs(point.f) + 1e-15


@dataclass(frozen=True, eq=False)
class Promise:
    """A step from the iterate should lower the objective, and remove a share of the violation."""

    search: Search
    decrease: float
    share: float
    prices: Array  # of violation: the magnitudes of the rows' multipliers

    @property
    def for_objective(self) -> bool:
        h = self.search.here.h
        return h == 0 or self.decrease > _SWITCHING * h * h

    def _gain(self, trial: Trial) -> float:
        return self.search.here.f - trial.f + rounding(self.search.here)

    def _net_gain(self, trial: Trial) -> float:
        """The fall in the objective, less the price of any added violation."""
        search = self.search
        growth = np.abs(search.broken(trial.g)) - np.abs(search.broken(search.here.g))
        return self._gain(trial) - float(self.prices @ growth)

    def _is_out_of_proportion(self, trial: Trial) -> bool:
        """A filter lets either measure grow without limit if the other falls at all."""
        search, price, promised = self.search, largest(self.prices), abs(self.decrease)
        if -self._gain(trial) > 2 * promised + _MOST_PRICE * max(price, 1.0) * search.here.h:
            return True
        worth = promised + price * search.residuals.violation
        return price * largest(search.broken(trial.g)) > _MOST_SURPRISE * worth + rounding(trial)

    def lowers_objective(self, trial: Trial) -> bool:
        """Whether the step was for the objective and did its job, so the filter need not grow."""
        return self.for_objective and self._gain(trial) >= ARMIJO * self.decrease

    def is_kept(self, trial: Trial) -> bool:
        search, here = self.search, self.search.here
        if search.is_feasible(trial) and search.is_feasible(here):
            # Violations this small are rounding, and must not bar the way.
            worth = largest(self.prices) * here.h
            return self._gain(trial) + 2 * worth >= ARMIJO * self.decrease
        if not (search.filter.accepts(trial) and search.filter.improves(trial, here)):
            return False
        if self._is_out_of_proportion(trial):
            return False
        nearer = here.h > _FAR_FROM_FEASIBLE and trial.h < 0.9 * here.h
        return nearer or not self.for_objective or self.lowers_objective(trial)

    def is_exceeded(self, trial: Trial) -> bool:
        """Whether it is acceptable, and better than a Newton step of a slow series would be."""
        lower = self.for_objective and self._gain(trial) >= self.decrease
        return (lower or trial.h < self.search.here.h / 4) and self.is_kept(trial)

    def is_kept_in_the_residuals(self, trial: Trial, multipliers: Array) -> bool:
        """Where values are too close to compare, the optimality error can still tell."""
        search, faint = self.search, _FAINT * (0.01 + abs(self.search.here.f))
        close = max(abs(self.decrease), abs(self._gain(trial))) < faint
        needed = min(search.monitor.errors) / 2
        if not (close and largest(search.broken(trial.g)) < min(needed, _FAINT)):
            return False
        return search.residuals.violation < _FAINT and search.error(trial, multipliers) < needed

    def is_well_kept(self, trial: Trial) -> bool:
        """Whether the model was good enough for the trust region to grow."""
        search, here = self.search, self.search.here
        if not search.is_feasible(here) and here.h - trial.h >= _GOOD_RATIO * self.share * here.h:
            return True
        return self._net_gain(trial) >= _GOOD_RATIO * self.decrease > 0

    def shrinkage(self, trial: Trial, slope: float) -> float:
        """The share of a rejected step to try next. `slope` is the objective's along it."""
        if not np.isfinite(trial.h):
            return 0.25
        rise, ceiling, factor = trial.f - self.search.here.f, self.search.filter.ceiling, 0.5
        if self.for_objective and slope < 0 < rise:
            factor = min(factor, -slope / (2 * (rise - slope)))
        if trial.h > ceiling:
            factor = min(factor, np.sqrt(ceiling / trial.h) / 2)
        return max(factor, 0.2)

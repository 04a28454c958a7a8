"""Watches the iterates of one run, and decides what they call for."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

from ocp_ext.arrays import Array, largest
from ocp_ext.driver.state import Growth, Plan
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.optimality import NEARLY_FEASIBLE, KktResiduals, kkt_residuals
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.scaling import RESCALE_RATIO
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome
from ocp_ext.plugins.monitor import Monitor, Observer
from ocp_ext.scaling.rescaling import MISFIT, larger_factors


@dataclass(frozen=True)
class _Settings:
    # Black boxes change to central differences when the KKT error is within this factor of the
    # error of forward ones.
    central_within: float = 1e3
    # A run is stopped for larger scale factors once its iterates stay beyond this size. It is more
    # than a misfit at the end, because a stop costs the multipliers.
    most_growth: float = 4 * MISFIT
    # They must stay there for this many iterates, and keep this share of their size. One wild step,
    # and the way back from it, is no growth.
    lasting_iterates: int = 4
    lasting_share: float = 0.9
    # A run crawls when this many iterations have not halved its least KKT error.
    patience: int = 100
    # The start that the user chose is given longer.
    direct_patience: int = 200
    # So does a chain of runs that outgrows its scale factors this often, and is still infeasible.
    patient_rescalings: int = 3
    # An iterate is early while its complementarity is above this many times the tolerance.
    early_barrier: float = 10.0


_SETTINGS = _Settings()
MOST_GROWTH = _SETTINGS.most_growth


class Supervisor(Observer):
    """Sharpens black boxes' differences, and stops a run that outgrows its factors or crawls.

    Attributes:
        growth: Set when the run should be resumed with larger scale factors.
        gave_up: Set when the run crawls, and its start allows giving up.
        early_point: See `Run`.
    """

    def __init__(self, plan: Plan, monitor: Monitor) -> None:
        self.growth: Growth | None = None
        self.gave_up = False
        self.early_point: Array | None = None
        self._monitor = monitor
        self._tol = plan.tol
        self._may_give_up = plan.start.may_give_up
        self._is_direct = plan.start.is_direct
        self._patience = _SETTINGS.direct_patience if plan.start.is_direct else _SETTINGS.patience
        self._rescalings = plan.rescalings
        # Where no variable is scaled their sizes are unknown, and a large iterate means nothing.
        self._follows_growth = plan.follows_growth and (
            plan.evaluator.scaling.scales_variables or plan.before_growth is not None
        )
        self._largest_size = _SETTINGS.most_growth if self._follows_growth else math.inf
        self._sizes: deque[float] = deque(maxlen=_SETTINGS.lasting_iterates)
        self._least_error = math.inf
        self._waited = 0

    def on_iterate(self, evaluator: Evaluator, point: Point, residuals: KktResiduals) -> None:
        noise = [view.jacobian_error for view in evaluator.elements if view.part.boxes]
        if noise and residuals.error < _SETTINGS.central_within * max(noise):
            evaluator.use_central_differences()
        if residuals.complementarity > _SETTINGS.early_barrier * self._tol:
            self.early_point = point.x * evaluator.scaling.variables
        self._sizes.append(largest(point.x))
        lasting = self._sizes[-1] > _SETTINGS.lasting_share * self._sizes[0]
        if min(self._sizes) > self._largest_size and lasting and residuals.error < math.inf:
            self._look_for_larger_factors(evaluator, point)
        # The user's own start is not given up for slow convergence close to an optimum.
        close = self._is_direct and residuals.error < NEARLY_FEASIBLE
        if close or residuals.error < self._least_error / 2:
            self._least_error = min(self._least_error, residuals.error)
            self._waited = 0
        else:
            self.on_hidden_iteration()

    def on_hidden_iteration(self) -> None:
        self._waited += 1
        if self._may_give_up and self._waited >= self._patience:
            self.gave_up = self.wants_stop = True

    def on_end(self, evaluator: Evaluator, outcome: Outcome) -> None:
        """A run that is stuck, or has ended far out, may have outgrown its factors too."""
        self.wants_stop = False
        stuck = self._follows_growth and outcome.stop in (Status.STALLED, Status.INFEASIBLE)
        if self.growth is None and (stuck or largest(outcome.point.x) > self._largest_size):
            self._look_for_larger_factors(evaluator, outcome.point)

    def _look_for_larger_factors(self, evaluator: Evaluator, point: Point) -> None:
        if self._monitor.limit:
            return
        factors = larger_factors(evaluator, point.x)
        if factors is None:
            self._largest_size = RESCALE_RATIO * largest(
                point.x
            )  # so as not to ask at each iterate
            return
        self.growth = Growth(evaluator.to_user(point), factors)
        self.wants_stop = True
        if self._may_give_up and self._rescalings >= _SETTINGS.patient_rescalings:
            self.gave_up |= kkt_residuals(evaluator, point).violation > NEARLY_FEASIBLE

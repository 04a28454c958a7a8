"""Changes of scale factors during a run, for quantities that grow far beyond their guess."""

from __future__ import annotations

from ocp_ext.arrays import largest
from ocp_ext.nlp.scaling import RESCALE_RATIO, Scaling
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.filter_sqp.iteration import MainPhase
from ocp_ext.plugins.filter_sqp.search import Search
from ocp_ext.scaling.rescaling import larger_factors

# Each change empties the filter and forgets a learned Hessian, so they are few and far apart.
_INTERVAL = 8  # iterates between two looks at the scale factors
_MOST_CHANGES = 4


def run_main_phase(search: Search) -> Status:
    """Iterate with scale factors that suit the iterate, but pass the last test with the task's.

    With outgrown factors, the constraints of one quantity swamp the violation, and the trust region
    stays small. That begins long before the driver rescales, which also costs the multipliers.
    """
    task_scaling = search.evaluator.scaling
    phase = MainPhase(search)
    steps = 0
    changes_left = _MOST_CHANGES
    while True:
        stop = phase.advance()
        steps += 1
        if stop is Status.SUCCESS and search.evaluator.scaling is not task_scaling:
            search.change_scaling(task_scaling)
            if search.residuals.within(search.task.tol):
                return stop
            phase = MainPhase(search)
            changes_left = 0
        elif stop:
            return stop
        elif changes_left and steps % _INTERVAL == 0 and (scaling := _larger_factors(search)):
            search.change_scaling(scaling)
            phase = MainPhase(search)
            changes_left -= 1


def _larger_factors(search: Search) -> Scaling | None:
    """New scale factors, if the iterate has outgrown both the present ones and its start."""
    x = search.here.x
    if largest(x) <= RESCALE_RATIO * largest(search.task.start.x):
        return None
    return larger_factors(search.evaluator, x, RESCALE_RATIO)

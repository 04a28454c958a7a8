"""Changes of units during a run, for quantities that grow far beyond their guess."""

from __future__ import annotations

from ocp_ext.arrays import largest
from ocp_ext.nlp.scaling import RESCALE_RATIO, Scaling
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.filter_sqp.iteration import MainPhase
from ocp_ext.plugins.filter_sqp.search import Search

_INTERVAL = 8  # iterates between two looks at the units
_MOST_CHANGES = 4


def run_main_phase(search: Search) -> Status:
    """Iterate in whatever units suit the iterate, but pass the last test in the task's own.

    In outgrown units, the rows of one quantity swamp the violation, and the region stays small.
    That begins long before the monitor calls for new units, which also costs the multipliers.
    """
    home, phase = search.evaluator.scaling, MainPhase(search)
    steps, changes_left = 0, _MOST_CHANGES
    while True:
        stop, steps = phase.advance(), steps + 1
        if stop is Status.SUCCESS and search.evaluator.scaling is not home:
            search.change_scaling(home)
            if search.residuals.within(search.task.tol):
                return stop
            phase, changes_left = MainPhase(search), 0
        elif stop:
            return stop
        elif changes_left and steps % _INTERVAL == 0 and (units := _better_units(search)):
            search.change_scaling(units)
            phase, changes_left = MainPhase(search), changes_left - 1


def _better_units(search: Search) -> Scaling | None:
    evaluator, x = search.evaluator, search.here.x
    if largest(x) <= RESCALE_RATIO * max(largest(search.task.start.x), 1.0):
        return None
    old = evaluator.scaling.variables
    new = evaluator.nlp.scaling(evaluator.with_scaling(None), x * old)
    return new if largest(new.variables / old) >= RESCALE_RATIO / 2 else None

"""A first attempt at a program, and after a failure a second that avoids its known traps."""

from __future__ import annotations

import threading
from dataclasses import replace

import numpy as np

from ocp_ext.driver.loop import solve_in_rounds
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Nlp
from ocp_ext.nlp.status import Status
from ocp_ext.nlp.validation import checked_instance, evaluation_fault
from ocp_ext.plugins.base import Plugin, SolveOptions
from ocp_ext.solution.checked_result import CheckedResult

_MOST_FLOORS = 8
_CLEAR = 1e-3  # of the way from a floor to the guess


def solve_program(nlp: Nlp, plugin: Plugin, request: SolveOptions) -> CheckedResult:
    """Threads that share a program take turns, since they share its work arrays too."""
    with nlp.cache.setdefault(solve_program, threading.RLock()):
        instance = plugin.narrow_bounds(
            nlp, checked_instance(nlp, nlp.instance(request.parameters))
        )
        unscaled = Evaluator(nlp, instance)
        counters = unscaled.counters
        try:
            finding = solve_in_rounds(unscaled, plugin, request)
            if not finding.passes and finding.stop is not Status.UNBOUNDED:
                finding = _solve_above_floors(unscaled, plugin, request) or finding
            return replace(finding, evaluations=counters.counts(), model_seconds=counters.seconds)
        finally:
            counters.boxes.clear_cache()


def _solve_above_floors(
    unscaled: Evaluator, plugin: Plugin, request: SolveOptions
) -> CheckedResult | None:
    """Solve with the program's floors as bounds, lowered until none is reached, then without."""
    nlp, instance, monitor = unscaled.nlp, unscaled.instance, request.monitor

    def attempt(changed: Instance) -> CheckedResult | None:
        if monitor.limit:
            return None
        evaluator = Evaluator(nlp, changed, None, unscaled.counters)
        if request.start is not None and evaluation_fault(evaluator, changed.guess):
            return None  # only the given start could be evaluated
        monitor.best = None
        finding = solve_in_rounds(evaluator, plugin, replace(request, start=None))
        return finding if finding.passes else None

    x = instance.guess
    if not (nlp.final_time_lower_bounds(x) > instance.lbx).any():
        return None
    for _ in range(_MOST_FLOORS):
        floors = np.maximum(nlp.final_time_lower_bounds(x), instance.lbx)
        if (found := attempt(replace(instance, guess=x, lbx=floors))) is None:
            return None
        raised, before, point = floors > instance.lbx, x, found.point
        x = point.x
        if np.all((x - floors)[raised] > _CLEAR * (before - floors)[raised]):
            break
    return attempt(replace(instance, guess=x, multipliers=(point.lam_x, point.lam_g)))

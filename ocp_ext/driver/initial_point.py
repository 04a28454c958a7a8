"""Where a solve begins, in which units, and to what tolerance."""

from __future__ import annotations

from typing import Any

import numpy as np

from ocp_ext.errors import ModelError
from ocp_ext.nlp.blackbox.cache import BoxSession
from ocp_ext.nlp.blackbox.finite_differences import derivative_error
from ocp_ext.nlp.blackbox.function import ROUNDING
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Nlp, Point
from ocp_ext.nlp.validation import evaluable_start, evaluation_fault
from ocp_ext.solution.solution import Internals, Solution, SolveContext

DEFAULT_TOL = 1e-8
_LOOSEST_UNASKED = 1e-4  # noise that the user did not declare excuses no more than this


def default_tolerance(nlp: Nlp, session: BoxSession | None = None) -> float:
    """No tighter than the accuracy of the model's derivatives."""
    floors, session = [DEFAULT_TOL], session or BoxSession()
    for part in nlp.compiled:
        for box in part.boxes:
            noise = session.noise(box)
            floor = 10 * (
                noise if box.jacobian else max(derivative_error(noise, True), DEFAULT_TOL)
            )
            floors.append(floor if box.noise_declared else min(floor, _LOOSEST_UNASKED))
        if part.foreign_differences:
            floors.append(10 * derivative_error(ROUNDING, central=False))
    return max(floors)


def initial_point(unscaled: Evaluator, earlier: Solution | None) -> tuple[Evaluator, Point, Any]:
    """The scaled evaluator, the scaled start, and what the plugin learned before."""
    nlp, instance = unscaled.nlp, unscaled.instance
    source = None if earlier is None else Internals(earlier).context
    own = source if isinstance(source, SolveContext) and source.nlp is nlp else None
    point = _given_start(nlp, instance, earlier, own is not None)
    x = np.clip(point.x, instance.lbx, instance.ubx)
    if not np.isfinite(x).all():
        raise ModelError("The start holds NaN. Give another, or none.")
    if own is not None:
        evaluator = unscaled.with_scaling(own.scaling)
        x = evaluable_start(evaluator, x / own.scaling.variables) * own.scaling.variables
    else:
        # Units come from the model's own guess where possible, so that a start does not move them.
        usable = earlier is not None and evaluation_fault(unscaled, instance.guess) is None
        scaling = nlp.scaling(unscaled, instance.guess) if usable else None
        x = evaluable_start(unscaled, x)
        evaluator = unscaled.with_scaling(scaling or nlp.scaling(unscaled, x))
    multipliers = np.nan_to_num(point.lam_x), np.nan_to_num(point.lam_g)
    return evaluator, evaluator.to_solver(Point(x, *multipliers)), own and own.memory


def _given_start(nlp: Nlp, instance: Instance, earlier: Solution | None, own: bool) -> Point:
    if earlier is None:
        return Point(instance.guess, *(instance.multipliers or (np.zeros(nlp.n), np.zeros(nlp.m))))
    if own:
        return nlp.presolve(Internals(earlier).point, instance)
    return nlp.start_from(Internals(earlier).point, Internals(earlier).results, instance)

"""Builds a `Start`: a point that can be evaluated, its scale factors, and its tolerance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.driver.state import SolveState, Start
from ocp_ext.errors import ModelError
from ocp_ext.nlp.blackbox.cache import BlackBoxSession
from ocp_ext.nlp.blackbox.finite_differences import derivative_error
from ocp_ext.nlp.blackbox.function import ROUNDING
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.optimality import TOL_FACTOR
from ocp_ext.nlp.problem import Nlp, Point
from ocp_ext.nlp.scaling import RESCALE_RATIO, Scaling, gradient_scaling
from ocp_ext.nlp.validation import evaluable_start, evaluation_fault
from ocp_ext.plugins.base import Plugin
from ocp_ext.solution.solution import Internals, Solution

DEFAULT_TOL = 1e-8
# Noise that was only measured, and that the user did not declare, loosens the tolerance this far.
_LOOSEST_UNASKED_TOL = 1e-4
# By default IPOPT relaxes each bound by this share of its size, but by no more than the second.
_STOCK_RELAXATION = 1e-8
_MOST_STOCK_RELAXATION = 1e-4


def default_tolerance(nlp: Nlp, session: BlackBoxSession | None = None) -> float:
    """The default tolerance, loosened to what the accuracy of the model's derivatives allows."""
    session = session or BlackBoxSession()
    tol = DEFAULT_TOL
    for part in nlp.compiled:
        for box in part.boxes:
            noise = session.noise(box)
            error = noise if box.jacobian else max(derivative_error(noise, True), DEFAULT_TOL)
            allowed = TOL_FACTOR * error
            tol = max(tol, allowed if box.noise_declared else min(allowed, _LOOSEST_UNASKED_TOL))
        if part.foreign_differences:
            tol = max(tol, TOL_FACTOR * derivative_error(ROUNDING, central=False))
    return tol


def from_point(
    state: SolveState,
    reason: str,
    problem: Evaluator,
    point: Point | None = None,
    scaling: Scaling | None = None,
    memory: Any = None,
) -> Start:
    """A start of the solve's own plugin. Raises `ModelError` if the point cannot be evaluated.

    Args:
        state: The solve so far.
        reason: Why this start is made.
        problem: An unscaled evaluator.
        point: In the user's units. The default is the problem's guess.
        scaling: The default is estimated at the point.
        memory: What the plugin learned before, with those scale factors.
    """
    point = point or _guess(problem)
    x = np.clip(point.x, problem.lbx, problem.ubx)
    if not np.isfinite(x).all():
        raise ModelError("The start holds NaN. Give another, or none.")
    x = evaluable_start(problem, x)
    objective = problem.values(x)[0]
    evaluator = problem.with_scaling(scaling or problem.nlp.scaling(problem, x))
    scaled = evaluator.to_solver(Point(x, np.nan_to_num(point.lam_x), np.nan_to_num(point.lam_g)))
    tol = state.options.tol or default_tolerance(problem.nlp, problem.counters.boxes)
    return Start(reason, state.plugin, evaluator, scaled, objective, tol, memory)


def direct(state: SolveState) -> Start:
    """The start from the user's guess, or from `start=`, which may be of another mesh or plugin."""
    problem = state.problem
    earlier = state.options.start
    if earlier is None:
        return from_point(state, "from the guess", problem)
    reason = "from the given start"
    point = given_point(state)
    context = Internals(earlier).context
    if context is not None and context.nlp is problem.nlp:
        return from_point(state, reason, problem, point, context.scaling, context.memory)
    return from_point(state, reason, problem, point, _factors_for_start(state, earlier, point))


def as_stock_ipopt(state: SolveState, reason: str, plugin: Plugin) -> Start:
    """A start with IPOPT's own defaults, from the user's own point.

    Its result is checked as IPOPT would have it: with its scaling, and with its relaxed bounds.
    """
    problem = state.problem
    instance = problem.instance
    point = given_point(state)
    lbx, ubx = _relaxed(instance.lbx, instance.ubx)
    lbg, ubg = _relaxed(instance.lbg, instance.ubg)
    x = evaluable_start(problem, np.clip(point.x, problem.lbx, problem.ubx))
    relaxed = replace(instance, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
    checker = Evaluator(problem.nlp, relaxed, None, problem.counters)
    start = from_point(state, reason, checker, replace(point, x=x), gradient_scaling(problem, x))
    as_given = replace(instance, guess=point.x, multipliers=(point.lam_x, point.lam_g))
    return replace(start, plugin=plugin, stock=as_given)


def given_point(state: SolveState) -> Point:
    """The user's start, or else the guess, in the user's units. It may lie outside the bounds."""
    earlier = state.options.start
    nlp = state.problem.nlp
    instance = state.problem.instance
    if earlier is None:
        return replace(_guess(state.problem), x=state.given_guess)
    parts = Internals(earlier)
    if parts.context is not None and parts.context.nlp is nlp:
        return nlp.presolve(parts.point, instance)
    return nlp.start_from(parts.point, parts.results, instance)


def _factors_for_start(state: SolveState, earlier: Solution, point: Point) -> Scaling | None:
    """Those of the model's guess, but larger where the earlier solve had to enlarge them.

    They are not estimated at the start itself, which may be of a different size altogether.
    """
    problem = state.problem
    guess = problem.instance.guess
    if evaluation_fault(problem, guess) is not None:
        return None
    scaling = problem.nlp.scaling(problem, guess)
    if state.ocp is None or not earlier.success or earlier.scale_factors is None:
        return scaling
    quantities = state.ocp.quantities(problem.instance)
    needed = np.zeros(quantities.max() + 1)
    for name, entries in state.ocp.named_variables().items():
        factors = earlier.scale_factors.by_name.get(name, ())
        if len(factors) == len(entries):
            needed[quantities[entries]] = factors
    outgrown = needed[quantities] > RESCALE_RATIO * scaling.variables
    outgrown &= np.isnan(state.ocp.given_scale_factors()[0])
    if not outgrown.any():
        return scaling
    variables = np.where(outgrown, needed[quantities], scaling.variables)
    return state.ocp.scaling_with(problem, np.clip(point.x, problem.lbx, problem.ubx), variables)


def _guess(problem: Evaluator) -> Point:
    instance = problem.instance
    multipliers = instance.multipliers or (np.zeros(problem.n), np.zeros(problem.m))
    return Point(instance.guess, *multipliers)


def _relaxed(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds as IPOPT relaxes them. It leaves equalities alone."""

    def margin(bound: Array) -> Array:
        relative = _STOCK_RELAXATION * np.maximum(np.abs(bound), 1.0)
        return np.where(lower < upper, np.minimum(relative, _MOST_STOCK_RELAXATION), 0.0)

    return lower - margin(lower), upper + margin(upper)

"""One solve of a `PdeProblem`, which is never written out as a nonlinear program."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, cast

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.modeling.pde import PdeProblem
from ocp_ext.modeling.pde_nlp import carried_control, read_fields
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Request
from ocp_ext.plugins.convex_active_set.newton import Newton, Step
from ocp_ext.plugins.convex_active_set.pde_sweeps import PdeExpansion, PdeSimulation, PdeSweeps
from ocp_ext.plugins.convex_active_set.reduced import Admissible
from ocp_ext.solution.monitor import Monitor
from ocp_ext.solution.verdict import Finding

_DEFAULT_TOL = 1e-8


def solve_pde(
    problem: PdeProblem, request: Request, make: Callable[[Admissible, Monitor], Newton]
) -> Finding:
    for name in request.parameters:
        raise ModelError(unknown_name("parameter", name, ()))
    if PdeSweeps not in request.cache:
        request.cache[PdeSweeps] = PdeSweeps(problem)
    sweeps, monitor, tol = request.cache[PdeSweeps], request.monitor, request.tol or _DEFAULT_TOL
    newton, start = make(sweeps.sets, monitor), np.zeros(sweeps.weights.size)
    if (earlier := request.start) is not None:
        points = earlier.details.get("control_points")
        points = None if points is None else np.asarray(points)
        start = sweeps.flatten(carried_control(problem, earlier._reading, points))
    steps: list[dict[str, Any]] = []

    def observe(step: Step) -> None:
        steps.append(asdict(step))
        monitor.record(step.cost, 0.0, step.error)

    stop = newton.run(sweeps.simulate, start, tol, monitor.max_iter, observe)
    if stop is Status.EVALUATION_FAILED:
        raise ModelError(_blow_up(problem, cast(PdeSimulation, newton.simulation).states))

    # The last sweeps were of the full nonlinear problem, at the very control that is returned.
    end = cast(PdeExpansion, newton.expansion)
    control, states = end.at.control, end.at.states
    nearest = sweeps.sets.project(end.target)
    controls = sweeps.by_step(control).reshape(problem.steps, -1)
    defects, relative = _defects(problem, controls, states)
    outside = largest(sweeps.sets.project(control) - control)
    normal = sweeps.by_step(end.weights * (end.target - nearest))
    return Finding(
        Point(
            np.append(controls, states[1:]),
            np.append(normal, np.zeros(defects.size)),
            end.adjoints.ravel(),
        ),
        end.at.cost,
        defects.ravel(),
        max(largest(defects), outside),
        max(relative, outside / max(problem.control_scale, largest(control))),
        end.error(control - nearest),
        tol,
        stop,
        evaluations=newton.counts(),
        details={"steps": steps, "control_points": problem.control_points},
        source=read_fields(problem, controls, states, end.adjoints),
    )


def _defects(problem: PdeProblem, controls: Array, states: Array) -> tuple[Array, float]:
    """What is left of each step's equation, and the largest relative to the terms in it."""
    defects, tau = np.empty_like(states[1:]), problem.step
    for k, u in enumerate(controls):
        force = problem.load(k, states[k], u) - problem.stiffness @ states[k + 1]
        defects[k] = tau * force - problem.mass @ (states[k + 1] - states[k])
    sizes = np.abs(states).max(axis=0)
    terms = largest((abs(problem.mass) + tau * abs(problem.stiffness)) @ sizes)
    return defects, largest(defects) / (terms or 1.0)


def _blow_up(problem: PdeProblem, states: Array) -> str:
    broken = np.isnan(states).any(axis=1)
    if not broken.any():
        return "The derivative of `nonlinear` is not finite along the starting trajectory."
    return (
        f"With the starting control, the state becomes NaN or infinite at t = "
        f"{problem.times[broken.argmax()]:g}. The nonlinear term is explicit in time, so more than "
        f"{problem.steps} `steps` may be needed; otherwise check that term and its sign."
    )

"""One solve of a `PdeProblem`, which is never written out as a nonlinear program."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.modeling.pde.data import PdeModel
from ocp_ext.modeling.pde.nlp import carried_control, read_fields
from ocp_ext.nlp.optimality import UNBOUNDED_SIZE
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import SolveOptions
from ocp_ext.plugins.convex_active_set.newton import Newton, StepRecord
from ocp_ext.plugins.convex_active_set.pde_sweeps import PdeExpansion, PdeSweeps
from ocp_ext.plugins.convex_active_set.reduced import AdmissibleSet
from ocp_ext.plugins.monitor import Monitor
from ocp_ext.solution.checked_result import CheckedResult
from ocp_ext.solution.records import Iterate
from ocp_ext.solution.solution import Internals
from ocp_ext.trajectory import linear_trajectory

_DEFAULT_TOL = 1e-8
_UNSTABLE_GROWTH = 1e3  # growth of a disturbance, from which it may be why a solve fails


def solve_pde(
    model: PdeModel, options: SolveOptions, make_newton: Callable[[AdmissibleSet, Monitor], Newton]
) -> CheckedResult:
    """Minimise over the controls, and measure the last iterate on the full nonlinear problem."""
    if options.parameters:
        raise ModelError(unknown_name("parameter", next(iter(options.parameters)), ()))
    if PdeSweeps not in options.cache:
        options.cache[PdeSweeps] = PdeSweeps(model)
    sweeps = options.cache[PdeSweeps]
    monitor = options.monitor
    tol = options.tol or _DEFAULT_TOL
    newton = make_newton(sweeps.sets, monitor)
    start = np.zeros(sweeps.weights.size)
    if (earlier := options.start) is not None:
        points = earlier.details.get("control_points")
        points = None if points is None else np.asarray(points)
        start = sweeps.flatten(carried_control(model, Internals(earlier).results, points))
    sweeps.counts.clear()
    steps: list[dict[str, Any]] = []

    def report(iterate: PdeExpansion, step: StepRecord) -> None:
        steps.append(step.record(iterate.cost, iterate.error, sweeps.counts["sweep"]))
        monitor.record(iterate.cost, 0.0, iterate.error)

    end = _first_iterate(sweeps, sweeps.sets.project(start))
    report(end, StepRecord())
    unbounded_cost = -UNBOUNDED_SIZE * max(abs(end.cost), 1.0)
    for iterate, step in newton.iterate(end, tol):
        end = iterate
        report(end, step)
        if end.cost < unbounded_cost:
            newton.stop = Status.UNBOUNDED
            break
    remark = _instability_remark(end, newton.stop)

    # The last sweeps were of the full nonlinear problem, at the very control that is returned.
    control = end.control
    states = end.states
    target = end.target(1.0)
    controls = sweeps.by_step(control).reshape(model.steps, -1)
    defects, relative = _defects(model, controls, states)
    outside = largest(sweeps.sets.project(control) - control)
    normal = sweeps.by_step(end.weights * (target - sweeps.sets.project(target)))
    fields = {"largest |y|": states, "largest |u|": controls}
    peaks = {name: np.abs(field).max(axis=1) for name, field in fields.items()}
    figure = partial(peaks_figure, model.times, peaks, tuple(monitor.history))
    details = {"steps": steps, "sweeps": sweeps.counts["sweep"], "figure": figure}
    return CheckedResult(
        Point(
            np.append(controls, states[1:]),
            np.append(normal, np.zeros(defects.size)),
            end.adjoints.ravel(),
        ),
        end.cost,
        defects.ravel(),
        max(largest(defects), outside),
        max(relative, outside / max(model.control_scale, largest(control))),
        end.error,
        tol,
        newton.stop,
        remark,
        evaluations=dict(sweeps.counts),
        details={**details, "control_points": model.places.positions},
        source=read_fields(model, controls, states, end.adjoints),
    )


def _instability_remark(end: PdeExpansion, stop: Status) -> str:
    """A sentence on unstable dynamics, if they may be why the solve did not converge."""
    if stop not in (Status.STALLED, Status.MAX_ITERATIONS):
        return ""
    growth = end.growth()
    if not growth > _UNSTABLE_GROWTH:
        return ""
    return (
        f"A disturbance of the state grows about {growth:.0e}-fold here, which is more than "
        "this method copes with. Shorten `tf`, or use 'ipopt' on a coarse mesh."
    )


def peaks_figure(times: Array, peaks: dict[str, Array], history: tuple[Iterate, ...]) -> Any:
    """The fields' largest magnitudes over time. The usual figure would have a line per node."""
    from ocp_ext.report import plots

    paths = {
        name: linear_trajectory(
            name, "expression", times, np.append(values, values[-1])[: times.size]
        )
        for name, values in peaks.items()
    }
    return plots.overview({"convex-active-set": (paths, history)})


def _defects(model: PdeModel, controls: Array, states: Array) -> tuple[Array, float]:
    """What is left of each step's equation, and the largest relative to the terms in it."""
    defects = np.empty_like(states[1:])
    tau = model.step
    for k, u in enumerate(controls):
        force = model.load(k, states[k], u) - model.stiffness @ states[k + 1]
        defects[k] = tau * force - model.mass @ (states[k + 1] - states[k])
    sizes = np.abs(states).max(axis=0)
    terms = largest((abs(model.mass) + tau * abs(model.stiffness)) @ sizes)
    return defects, largest(defects) / (terms or 1.0)


def _first_iterate(sweeps: PdeSweeps, control: Array) -> PdeExpansion:
    """The iterate of the starting control. Raises `ModelError` if it cannot be evaluated."""
    model = sweeps.model
    states, cost = sweeps.simulate(control)
    if not np.isfinite(cost):
        raise ModelError(
            "With the starting control, the state becomes NaN or infinite at t = "
            f"{model.times[np.isnan(states[:, 0]).argmax()]:g}. The nonlinear term is explicit "
            f"in time, so more than {model.steps} `steps` may be needed; otherwise check that "
            "term and its sign."
        )
    first = PdeExpansion(sweeps, control, states, cost)
    if not np.isfinite(first.error):
        raise ModelError(
            "With the starting control, the derivative of `nonlinear` is NaN or infinite, though "
            "its value is finite. Write the term so that it is smooth at these states."
        )
    return first

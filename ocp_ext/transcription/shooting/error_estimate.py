"""How far a shooting solution is from solving the continuous problem, interval by interval.

Each interval is integrated again from its first state, with every step halved. For a method of
order p, the local error is the difference between the two results times 2ᵖ / (2ᵖ − 1), which is
Richardson's estimate. The objective's error is each local error times the costate at the
interval's end, plus the integrals' errors times their multipliers.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.transcription.basis import within
from ocp_ext.transcription.error_estimate import (
    ErrorEstimate,
    RowFunction,
    integral_scales,
    objective_range,
    state_scales,
    violations_between_points,
    whole_if_unknown,
)
from ocp_ext.transcription.results import Result, Samples
from ocp_ext.transcription.shooting.base import ShootingTranscription

# CVODES adapts its steps. Halving them shows only how well it samples the signals.
_ORDERS = {"euler": 1, "rk4": 4, "radau": 5, "cvodes": 4}
# Below this sum of local errors the costates are not worth finding. In single shooting they need
# a derivative that the solve has not built.
_NEGLIGIBLE = 1e-6


def estimate(
    phase: ShootingTranscription, result: Result, scaling: Scaling, evaluator: Evaluator
) -> ErrorEstimate:
    """The errors of each interval. `evaluator` is unscaled."""
    form = phase.form
    count = phase.mesh.count
    states = form.x.numel()
    if form.discrete:
        return ErrorEstimate(np.zeros((count, 0)), np.zeros(count), np.zeros(count))
    boxes = evaluator.counters.boxes
    step, path = _functions(phase, evaluator)
    with boxes.serving_callbacks():
        nodes = phase.node_states(result.point.x, result.instance)

    edges = phase.mesh.breakpoints
    widths = np.diff(edges)

    # Each row holds an interval's states, and then its integrals so far.
    coarse = np.hstack([nodes[:-1], np.zeros((count, form.integrands.numel()))])
    fine = coarse
    midway = []

    def advanced(rows: Array, first: float, share: float) -> Array:
        """The rows after a step that starts at `first` of every interval, and spans `share`."""
        arguments = phase.step_arguments(result, edges[:-1] + first * widths, share * widths)
        after = step([rows[:, :states], *arguments], boxes)
        after[:, states:] += rows[:, states:]
        return after

    share = 1 / phase.stepper.steps
    for first in share * np.arange(phase.stepper.steps):
        coarse = advanced(coarse, first, share)
        # A state with a step of the user's is held meanwhile, and has no error of its own.
        half = advanced(fine, first, share / 2)
        half[:, form.stepped] = fine[:, form.stepped]
        fine = advanced(half, first + share / 2, share / 2)
        fine[:, form.stepped] = coarse[:, form.stepped]
        midway.append(half[:, :states])

    errors = (fine - coarse) / (1 - 0.5 ** _ORDERS[phase.mesh.integrator])
    sizes = np.abs(coarse[:, states:]).sum(axis=0)
    scales = np.append(state_scales(phase, nodes, scaling), integral_scales(phase, sizes, scaling))
    dynamics = whole_if_unknown(np.abs(errors) / scales)

    fractions = within(edges, share * (np.arange(len(midway)) + 0.5))
    samples = Samples(
        fractions.ravel(),
        np.stack(midway, axis=1).reshape(fractions.size, states),
        phase.control_grid.matrix(fractions) @ result.point.x[phase.controls],
    )
    values = path(result.arguments(samples), boxes)
    violations = violations_between_points(
        phase, result, scaling, samples, values, np.repeat(widths, len(midway)), scales[:states]
    )

    costates = np.zeros((count, states))
    if dynamics.sum() > _NEGLIGIBLE:
        with boxes.serving_callbacks():
            costates = phase.arriving_costates(result)
    objective = (costates * errors[:, :states]).sum(axis=1)
    objective += errors[:, states:] @ phase.integrand_weights(result.point)
    return ErrorEstimate(
        dynamics,
        violations.reshape(count, -1).max(axis=1),
        objective,
        objective_range(phase, result, nodes, costates, sizes),
    )


def _functions(
    phase: ShootingTranscription, evaluator: Evaluator
) -> tuple[RowFunction, RowFunction]:
    """One step, and the path constraints. They are built once for a program."""
    known = evaluator.nlp.cache.setdefault(__name__, {})
    if phase not in known:
        constraints = ca.densify(stack(c.expression for c in phase.form.path))
        path = phase.form.function("path", [constraints])
        known[phase] = RowFunction(phase.step), RowFunction(path)
    functions: tuple[RowFunction, RowFunction] = known[phase]
    return functions

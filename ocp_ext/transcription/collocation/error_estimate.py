"""How far a collocation solution is from solving the continuous problem, interval by interval.

Let F be the rates, the integrands and the path constraints, and IF the polynomial through their
values at an interval's collocation points. Collocation works with IF in the place of F: its states
are x = x₀ + ∫ IF dt. Along those, the residual r = F − IF is sampled at a finer Gauss rule.

- The local error of a state or an integral is the largest |∫ r dt| from the interval's start.
- The objective's error is ∫ mᵀ r dt, where m holds the costates and the other multipliers.

Under Radau and Gauss, x is the polynomial through the nodes that the user sees. Under Lobatto it is
one degree higher, and the difference adds to the local error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.mesh import Gauss
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.transcription.collocation.transcription import CollocationTranscription
from ocp_ext.transcription.error_estimate import (
    ErrorEstimate,
    RowFunction,
    integral_scales,
    objective_range,
    state_scales,
    violations_between_points,
    whole_if_unknown,
)
from ocp_ext.transcription.quadrature import Group, Rule, lagrange, rule
from ocp_ext.transcription.results import Result, Samples

_EXTRA_POINTS = 3  # that the finer rule has beyond the interval's own


@dataclass(frozen=True, eq=False)
class _FinerRule:
    """A Gauss rule on [0, 1], and the matrices that take a coarser rule's values to it."""

    points: Array
    weights: Array
    from_nodes: Array  # interpolates states
    from_points: Array  # interpolates controls, outputs and multipliers
    from_later_nodes: Array  # interpolates Gauss's costates
    running_integrals: Array  # from 0 to each point, and to 1
    beyond_nodes: Array  # from rates, what x₀ + ∫ IF dt adds to the states' interpolant


@cache
def _finer(coarse: Rule) -> _FinerRule:
    gauss = rule(Gauss, len(coarse.collocated) + _EXTRA_POINTS)
    points = gauss.nodes[1:-1]
    collocated = coarse.nodes[coarse.collocated]
    from_nodes = lagrange(coarse.nodes, points)
    integrals_at_nodes = lagrange(collocated, coarse.nodes, -1)
    return _FinerRule(
        points=points,
        weights=gauss.weights,
        from_nodes=from_nodes,
        from_points=lagrange(collocated, points),
        beyond_nodes=lagrange(collocated, points, -1) - from_nodes @ integrals_at_nodes,
        from_later_nodes=lagrange(coarse.nodes[1:], points),
        running_integrals=lagrange(points, gauss.nodes[1:], -1),
    )


def estimate(
    phase: CollocationTranscription, result: Result, scaling: Scaling, evaluator: Evaluator
) -> ErrorEstimate:
    """The errors of each interval. `evaluator` is unscaled."""
    grid = phase.grid
    x = result.point.x
    states = phase.form.x.numel()
    integrated = states + phase.form.integrands.numel()
    view = evaluator.elements[phase.point_element]
    boxes = evaluator.counters.boxes
    # Rates and integrands are per share of the horizon, as the element gives them.
    at_points = view.part.values(x[view.element.variables], view.data, boxes)
    sizes = grid.weights @ np.abs(at_points[:, states:integrated])
    scales = np.append(
        state_scales(phase, x[phase.states], scaling), integral_scales(phase, sizes, scaling)
    )
    decay = _decay_rates(phase, evaluator, x)
    multipliers = view.multipliers(1.0, result.point.lam_g) / grid.weights[:, None]
    multipliers[:, integrated:][:, _jumping_state_bounds(phase)] = 0
    model = _model(phase, evaluator)
    lower = result.settings.joined(phase.form.states, "lower")
    upper = result.settings.joined(phase.form.states, "upper")

    dynamics = np.zeros((phase.mesh.count, integrated))
    constraints = np.zeros(phase.mesh.count)
    objective = np.zeros(phase.mesh.count)
    for group in grid.groups:
        finer = _finer(group.rule)
        count = len(finer.points)
        widths = np.diff(grid.breakpoints)[group.intervals]

        # The residuals. The model sees no state beyond its bounds, as it may not be defined there.
        samples = _samples(phase, result, group)
        lobatto = widths[:, None, None] * (finer.beyond_nodes @ at_points[group.points, :states])
        seen = np.clip(samples.states + lobatto.reshape(samples.states.shape), lower, upper)
        outputs = model(result.arguments(replace(samples, states=seen)), boxes)
        outputs[:, :integrated] *= result.span[1] - result.span[0]
        residuals = outputs.reshape(len(widths), count, outputs.shape[1])
        residuals = residuals - finer.from_points @ at_points[group.points]
        residuals *= widths[:, None, None]

        # The local errors. A state that relaxes quickly forgets most of what its rate is off by.
        errors = finer.running_integrals @ residuals[..., :integrated]
        errors[:, :count, :states] += lobatto
        errors = np.abs(errors).max(axis=1)
        errors[:, :states] /= 1 + widths[:, None] * decay[group.points].min(axis=1) / count
        dynamics[group.intervals] = whole_if_unknown(errors / scales)

        violations = violations_between_points(
            phase,
            result,
            scaling,
            samples,
            outputs[:, integrated:],
            np.repeat(widths, count),
            scales[:states],
        )
        constraints[group.intervals] = violations.reshape(-1, count).max(axis=1)

        # The objective's error.
        weights = finer.from_points @ multipliers[group.points]
        weights[..., :states] = _costates(phase, result, group)
        weighted = (weights * residuals).sum(axis=2)
        objective[group.intervals] = weighted @ finer.weights
    costates = multipliers[:, :states]
    extent = objective_range(phase, result, x[phase.states], costates, sizes)
    return ErrorEstimate(dynamics, constraints, objective, extent)


def cost_of_holding(
    phase: CollocationTranscription, result: Result, scaling: Scaling, evaluator: Evaluator
) -> Array:
    """What the objective would gain in each interval if its controls were not held there.

    A held control makes only the mean of ∂H/∂u vanish. Set free, it would move against ∂H/∂u at
    each point, by about half its step to the next interval's, and gain half the product of the two.
    """
    if not phase.mesh.controls:
        return np.zeros(phase.mesh.count)
    x = result.point.x
    form = phase.form
    intervals = phase.grid.point_intervals
    view = evaluator.elements[phase.point_element]
    terms = view.multipliers(1.0, result.point.lam_g)[:, view.part.jacobian_outputs]
    terms = terms * evaluator.element_jacobians(x)[phase.point_element]
    gradients = np.zeros((view.element.inputs, len(terms)))
    np.add.at(gradients, view.part.jacobian_inputs, np.nan_to_num(terms.T, posinf=0, neginf=0))
    gradients = gradients[form.x.numel() :][: form.u.numel()].T

    controls = x[phase.controls]
    held = controls[np.searchsorted(intervals, np.arange(phase.mesh.count))]
    steps = np.abs(np.diff(held, axis=0, prepend=held[:1], append=held[-1:]))
    # Neighbours may be equal by chance, so allow for a control that crosses its scale factor once.
    typical = np.diff(phase.mesh.breakpoints)[:, None] * scaling.variables[phase.controls[0]]
    reach = np.max([steps[:-1], steps[1:], typical], axis=0)[intervals] / 2
    freed = np.clip(
        controls - np.sign(gradients) * reach,
        result.settings.joined(form.controls, "lower"),
        result.settings.joined(form.controls, "upper"),
    )
    gains = (gradients * (controls - freed)).sum(axis=1) / 2
    return np.asarray(np.bincount(intervals, gains), dtype=float)


def _model(phase: CollocationTranscription, evaluator: Evaluator) -> RowFunction:
    """The rates, integrands and path constraints at any time. It is built once for a program."""
    known = evaluator.nlp.cache.setdefault(__name__, {})
    if phase not in known:
        form = phase.form
        outputs = stack([form.rates, form.integrands, *(c.expression for c in form.path)])
        known[phase] = RowFunction(form.function("model", [ca.densify(outputs)]))
    model: RowFunction = known[phase]
    return model


def _jumping_state_bounds(phase: CollocationTranscription) -> list[bool]:
    """Marks the entries of the path constraints that hold states alone, and that jump in time.

    At a breakpoint such a constraint has the value of one side only, so no polynomial follows it.
    It counts through the costates, and through its violation between the points.
    """
    form = phase.form
    marks = []
    for constraint in form.path:
        on_states = form.has_sides and form.only_holds(constraint.expression, states=True)
        marks += [on_states and bool(form.jumps_of(constraint.expression))] * constraint.size
    return marks


def _samples(phase: CollocationTranscription, result: Result, group: Group) -> Samples:
    """At the finer points: the states, and the controls as a user would apply them."""
    finer = _finer(group.rule)
    edges = phase.grid.breakpoints
    fractions = edges[group.intervals, None] + np.diff(edges)[group.intervals, None] * finer.points
    states = finer.from_nodes @ result.point.x[phase.states[group.nodes]]
    controls = np.clip(
        finer.from_points @ result.point.x[phase.controls[group.points]],
        result.settings.joined(phase.form.controls, "lower"),
        result.settings.joined(phase.form.controls, "upper"),
    )
    return Samples(
        fractions.ravel(),
        states.reshape(fractions.size, states.shape[2]),
        controls.reshape(fractions.size, controls.shape[2]),
    )


def _costates(phase: CollocationTranscription, result: Result, group: Group) -> Array:
    """At the finer points. Intervals may share a point, so each uses its own defects."""
    coarse = group.rule
    finer = _finer(coarse)
    defects = result.point.lam_g[phase.defects[group.nodes[:, :-1]]]
    at_points = -(coarse.rates.T @ defects) / coarse.weights[:, None]
    if not isinstance(phase.mesh, Gauss):
        return np.asarray(finer.from_points @ at_points)
    # Gauss's residual is orthogonal to the polynomial through its points, so the end is needed too.
    return np.asarray(
        finer.from_later_nodes @ np.concatenate([at_points, -defects[:, -1:]], axis=1)
    )


def _decay_rates(phase: CollocationTranscription, evaluator: Evaluator, x: Array) -> Array:
    """At each point, how fast each state relaxes by itself, per share of the horizon."""
    part = evaluator.elements[phase.point_element].part
    states = phase.form.x.numel()
    diagonal = (part.jacobian_outputs == part.jacobian_inputs) & (part.jacobian_inputs < states)
    jacobians = evaluator.element_jacobians(x)[phase.point_element]
    decay = np.zeros((len(jacobians), states))
    decay[:, part.jacobian_inputs[diagonal]] = -jacobians[:, diagonal]
    return np.fmax(decay, 0)

"""Costates and the Hamiltonian from the multipliers of a collocation NLP.

The defects' multipliers give the cost's sensitivity to each interval's first state, which is the
costate λ there. From it, λ' = −∂H/∂x is integrated across the interval with the scheme's own rule.
Unlike the multipliers themselves, this has the scheme's full order at every breakpoint, the two
ends included.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.nlp.evaluator import ElementView, Evaluator
from ocp_ext.trajectory import Piece, Trajectory, interpolation_coefficients
from ocp_ext.transcription.basis import times_at
from ocp_ext.transcription.phase import PhaseTranscription
from ocp_ext.transcription.quadrature import Grid, lagrange
from ocp_ext.transcription.results import Result
from ocp_ext.transcription.standard_form import slices


def costates_and_hamiltonian(
    phase: PhaseTranscription, grid: Grid, point_element: int, result: Result, evaluator: Evaluator
) -> tuple[dict[str, Trajectory], Trajectory]:
    """The costate of each state, and the Hamiltonian. `evaluator` is unscaled."""
    view = evaluator.elements[point_element]
    # The multiplier of each of the model's outputs, per share of the horizon.
    densities = view.multipliers(1.0, result.point.lam_g) / grid.weights[:, None]

    pieces = _costate_pieces(phase, grid, view, result, densities)
    at_nodes = np.zeros(phase.states.shape)
    for group, (_, _, values) in zip(grid.groups, pieces, strict=True):
        at_nodes[group.nodes] = values
    coefficients = interpolation_coefficients(phase.mesh.count, pieces)
    times = times_at(grid.fractions, result.span)
    edges = times_at(grid.breakpoints, result.span)
    costates = {
        name: Trajectory(name, "costate", times, at_nodes[:, at], edges, coefficients[..., at])
        for name, at in slices(phase.form.states).items()
    }

    # H is the rates and the integrands, each times its multiplier.
    z = result.point.x[view.element.variables]
    length = (result.span[1] - result.span[0]) or np.nan
    per_time = view.part.values(z, view.data, evaluator.counters.boxes) / length
    count = phase.states.shape[1] + len(phase.form.integral_rows)
    hamiltonian = (densities[:, :count] * per_time[:, :count]).sum(axis=1, keepdims=True)
    return costates, phase.control_grid.curve("H", "hamiltonian", hamiltonian, result.span)


def _costate_pieces(
    phase: PhaseTranscription, grid: Grid, view: ElementView, result: Result, densities: Array
) -> list[Piece]:
    """For each group of intervals, the costates at its nodes."""
    point = result.point
    size = phase.states.shape[1]
    # The derivatives of the model's outputs by the states, and a matrix that adds them by state.
    by_state = view.part.jacobian_inputs < size
    derivatives = view.raw_jacobian(point.x[view.element.variables], view.data)[:, by_state]
    derivatives = np.where(np.isfinite(derivatives), derivatives, 0.0)
    outputs = view.part.jacobian_outputs[by_state]
    inputs = view.part.jacobian_inputs[by_state]
    into_states = sparse.csr_array(
        (np.ones(len(inputs)), (np.arange(len(inputs)), inputs)), (len(inputs), size)
    )
    on_bounds = _bound_densities(phase, grid, result)

    pieces = []
    for group in grid.groups:
        rule = group.rule
        points = group.points
        on_defects = point.lam_g[phase.defects[group.nodes[:, :-1]]]
        # Two intervals may share a point, and then each takes its own defects' part.
        own = densities[points]
        own[..., :size] = -(rule.rates.T @ on_defects) / rule.weights[:, None]
        # ∂H/∂x at each point, times the interval's length.
        terms = (own[..., outputs] * derivatives[points]).reshape(points.size, len(inputs))
        gradients = (terms @ into_states).reshape(*points.shape, size) + on_bounds[points]
        gradients *= np.diff(grid.breakpoints)[group.intervals, None, None]
        # The costate at the interval's start, and its change from there to each node.
        first = rule.differences[:, 0] @ on_defects
        if rule.collocated[0] == 0:
            first = first + rule.weights[0] * gradients[:, 0]
        change = lagrange(rule.nodes[rule.collocated], rule.nodes, -1) @ gradients
        pieces.append((group.intervals, rule.nodes, first[:, None] - change))
    return pieces


def _bound_densities(phase: PhaseTranscription, grid: Grid, result: Result) -> Array:
    """At each point, the multipliers of the states' bounds per share of the horizon."""
    multipliers = result.point.lam_x[phase.states]
    # An initial or final value is no bound.
    fixed = (result.instance.lbx == result.instance.ubx)[phase.states[[0, -1]]]
    multipliers[[0, -1]] *= ~fixed
    weights = np.bincount(grid.point_nodes, grid.weights)
    return np.asarray(multipliers[grid.point_nodes] / weights[grid.point_nodes, None])

"""Costates and the Hamiltonian from the multipliers of a collocation program."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.trajectory import Trajectory, interpolation_coefficients
from ocp_ext.transcription.basis import times_at
from ocp_ext.transcription.phase import Result
from ocp_ext.transcription.quadrature import lagrange
from ocp_ext.transcription.standard_form import slices

if TYPE_CHECKING:
    from ocp_ext.transcription.collocation.transcription import CollocationTranscription


def of_collocation(
    horizon: CollocationTranscription, result: Result, evaluator: Evaluator
) -> tuple[dict[str, Trajectory], Trajectory]:
    """Solve λ' = −∂H/∂x on each interval, from the cost's sensitivity to its first state.

    Unlike the defects' multipliers themselves, this has the scheme's full order at every
    breakpoint, the two ends included. `evaluator` is unscaled.
    """
    grid, point, (t0, tf) = horizon.grid, result.point, result.span
    view, size = evaluator.elements[horizon.point_element], horizon.states.shape[1]
    z = point.x[view.element.variables]
    by_state = view.part.jacobian_inputs < size
    slopes = view.raw_jacobian(z, view.data)[:, by_state]
    slopes = np.where(np.isfinite(slopes), slopes, 0.0)
    outputs, inputs = view.part.jacobian_outputs[by_state], view.part.jacobian_inputs[by_state]
    into_states = sparse.csr_array(
        (np.ones(len(inputs)), (np.arange(len(inputs)), inputs)), (len(inputs), size)
    )
    # Each output's multiplier, per share of the horizon.
    densities = view.multipliers(1.0, point.lam_g) / grid.weights[:, None]
    on_bounds = point.lam_x[horizon.states]
    fixed = (result.instance.lbx == result.instance.ubx)[horizon.states[[0, -1]]]
    on_bounds[[0, -1]] *= ~fixed
    weights = np.bincount(grid.point_nodes, grid.weights)
    on_bounds = on_bounds[grid.point_nodes] / weights[grid.point_nodes, None]

    at_nodes, pieces = np.zeros(horizon.states.shape), []
    for group in grid.groups:
        rule, points = group.rule, group.points
        defects = point.lam_g[horizon.defects[group.nodes[:, :-1]]]
        own = densities[points]
        # Two intervals may share a point, and then each takes its own defects' part.
        own[..., :size] = -(rule.rates.T @ defects) / rule.weights[:, None]
        terms = (own[..., outputs] * slopes[points]).reshape(points.size, len(inputs))
        pull = (terms @ into_states).reshape(*points.shape, size) + on_bounds[points]
        pull *= np.diff(grid.breakpoints)[group.intervals, None, None]
        first = rule.differences[:, 0] @ defects
        if rule.collocated[0] == 0:
            first = first + rule.weights[0] * pull[:, 0]
        passed = lagrange(rule.nodes[rule.collocated], rule.nodes, -1) @ pull
        pieces.append((group.intervals, rule.nodes, first[:, None] - passed))
        at_nodes[group.nodes] = pieces[-1][2]

    coefficients = interpolation_coefficients(horizon.mesh.count, pieces)
    times, edges = (times_at(f, result.span) for f in (grid.fractions, grid.breakpoints))
    costates = {
        name: Trajectory(name, "costate", times, at_nodes[:, at], edges, coefficients[..., at])
        for name, at in slices(horizon.form.states).items()
    }
    per_time = view.part.values(z, view.data, evaluator.counters.boxes) / ((tf - t0) or np.nan)
    count = size + len(horizon.form.integral_rows)
    hamiltonian = (densities[:, :count] * per_time[:, :count]).sum(axis=1, keepdims=True)
    return costates, horizon.control_sites.curve("H", "hamiltonian", hamiltonian, result.span)

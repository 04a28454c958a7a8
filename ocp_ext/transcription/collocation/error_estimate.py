"""How far a collocation solution is from solving the continuous problem, interval by interval."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, excess
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.mesh import Gauss
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.trajectory import Trajectory, unbounded
from ocp_ext.transcription.basis import times_at, within
from ocp_ext.transcription.collocation.transcription import CollocationTranscription
from ocp_ext.transcription.phase import PhaseTranscription, Result, Samples
from ocp_ext.transcription.quadrature import Group, lagrange, rule

# Below these shares of their units, a state's or an integral's own size would be only noise.
_LEAST_STATE, _LEAST_INTEGRAL = 1e-2, 1e-4


@dataclass(frozen=True, eq=False)
class Estimate:
    """Relative errors, one for each interval."""

    dynamics: Array  # of the states and the integrals
    constraints: Array  # by which they are missed between the points
    corners: Array  # the fractions of the horizon at which signals bend, if those are fixed


def state_scales(horizon: PhaseTranscription, states: Array, scaling: Scaling) -> Array:
    """What errors in each entry of the states are relative to: its largest magnitude."""
    units = scaling.variables[horizon.states].max(axis=0, initial=0)
    sizes = np.maximum(np.abs(states).max(axis=0), _LEAST_STATE * units)
    return np.where(sizes > 0, sizes, 1.0)


def sampled(
    horizon: PhaseTranscription, result: Result, paths: dict[str, Trajectory], at: Array
) -> Samples:
    """The controls as a user would apply them, and the states with no regard to their bounds."""
    times, form = times_at(at, result.span), horizon.form
    none = np.zeros((len(times), 0))
    states = [unbounded(paths[s.name]).sample(times) for s in form.states]
    controls = [paths[control.name].sample(times) for control in form.controls]
    return Samples(at, np.hstack([none, *states]), np.hstack([none, *controls]))


def estimate(
    horizon: CollocationTranscription, result: Result, scaling: Scaling, evaluator: Evaluator
) -> Estimate:
    """Integrate the model along the solution by a finer rule. `evaluator` is unscaled."""
    form, grid, x = horizon.form, horizon.grid, result.point.x
    paths, size = horizon.trajectories(result), form.x.numel()
    view = evaluator.elements[horizon.point_element]
    z, part = x[view.element.variables], view.part
    per_time = stack([form.rates, form.integrands])
    at_points = part.values(z, view.data, evaluator.counters.boxes)[:, : per_time.numel()]
    diagonal = (part.jacobian_outputs == part.jacobian_inputs) & (part.jacobian_inputs < size)
    decay = np.zeros(at_points.shape)
    decay[:, part.jacobian_inputs[diagonal]] = -view.raw_jacobian(z, view.data)[:, diagonal]
    least = (
        _LEAST_INTEGRAL * scaling.functions[horizon.objective_and_boundary[form.integral_rows] + 1]
    )
    integrals = np.maximum(grid.weights @ np.abs(at_points[:, size:]), least)
    scales = np.append(state_scales(horizon, x[horizon.states], scaling), integrals)
    lower, upper = (result.settings.joined(form.states, key) for key in ("lower", "upper"))
    dynamics, constraints = np.zeros((2, horizon.mesh.count))
    for group in grid.groups:
        own, finer = group.rule, rule(Gauss, len(group.rule.collocated) + 3)
        along, widths = finer.nodes[1:-1], np.diff(grid.breakpoints)[group.intervals, None, None]
        fractions = within(grid.breakpoints, along)[group.intervals]
        samples = sampled(horizon, result, paths, fractions.ravel())
        rates = horizon.evaluate(result, per_time, samples).reshape(*fractions.shape, len(scales))
        change = lagrange(along, finer.nodes, -1) @ rates * (result.span[1] - result.span[0])
        states = x[horizon.states[group.nodes]]
        integrated = lagrange(own.nodes[own.collocated], finer.nodes, -1) @ at_points[group.points]
        claimed = widths * integrated
        claimed[..., :size] = lagrange(own.nodes, finer.nodes) @ states - states[:, :1]
        # A state that relaxes within the interval forgets most of what its rate is off by.
        damping = widths * np.fmax(decay[group.points].min(axis=1, keepdims=True), 0) / len(along)
        errors = np.abs(widths * change - claimed) / (scales * (1 + damping))
        dynamics[group.intervals] = _worst(errors, group)
        missed = [excess(samples.states, lower, upper) / scales[:size]]
        for track in horizon.row_tracks:
            assert isinstance(track.item, Constraint)
            values = horizon.evaluate(result, track.item.expression, samples)
            beyond = excess(values, *result.settings.limits[track.item.name])
            # A control may jump, so only a shorter time can bring its overshoot down.
            if not form.only_holds(track.item.expression, states=True):
                beyond *= np.repeat(widths[:, 0], len(along), axis=0)
            missed.append(beyond / scaling.functions[track.indices + 1].max(axis=0))
        constraints[group.intervals] = _worst(np.hstack(missed), group)
    return Estimate(dynamics, constraints, np.zeros(0) if form.free_horizon else _corners(result))


def _corners(result: Result) -> Array:
    times = [np.zeros(0)]
    for signal in result.settings.signals:
        slopes = np.diff(signal.values, axis=0) / np.diff(signal.times)[:, None]
        times.append(signal.times[1:-1][~np.isclose(slopes[1:], slopes[:-1], 1e-9, 0).all(axis=1)])
    t0, tf = result.span
    return np.unique(np.round((np.concatenate(times) - t0) / (tf - t0), 12))


def _worst(errors: Array, group: Group) -> Array:
    """For each interval. Where the model cannot be evaluated, the error counts as whole."""
    count = len(group.intervals)
    by_interval = np.nan_to_num(errors, nan=1.0, posinf=1.0).reshape(count, errors.size // count)
    return np.asarray(by_interval.max(axis=1, initial=0.0))

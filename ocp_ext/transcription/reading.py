"""Between a collocation program's vectors and trajectories."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.declarations import symbols_in
from ocp_ext.nlp.problem import Instance, Point, Reading
from ocp_ext.trajectory import Trajectory
from ocp_ext.transcription.collocation import CollocatedHorizon
from ocp_ext.transcription.formulation import slices
from ocp_ext.transcription.settings import Settings


def read(horizon: CollocatedHorizon, point: Point, instance: Instance) -> Reading:
    form, grid, x = horizon.form, horizon.grid, point.x
    t0, tf = form.times(x[horizon.constants])
    times, edges = t0 + grid.fractions * (tf - t0), t0 + grid.breakpoints * (tf - t0)
    at_points = times[grid.point_nodes]
    trajectories, costates = {}, {}
    for quantities, block, t, fit in (
        (form.states, horizon.states, times, grid.through_nodes),
        (form.controls, horizon.controls, at_points, grid.through_points),
    ):
        for quantity, entries in zip(quantities, slices(quantities).values(), strict=True):
            own = block[:, entries]
            lower, upper = instance.lbx[own].min(axis=0), instance.ubx[own].max(axis=0)
            bounded = len(own) > 2  # otherwise the bounds seen here may be the end values
            trajectories[quantity.name] = Trajectory(
                quantity.name,
                quantity.kind,
                t,
                x[own],
                edges,
                fit(x[own]),
                *((lower, upper) if bounded else (None, None)),
            )
    declared = form.constants[: len(form.constants) - len(form.lifted)]
    for name, entries in slices(declared).items():
        trajectories[name] = Trajectory.constant(name, x[horizon.constants[entries]], t0, tf)
    lam = -(grid.rates.T @ point.lam_g[horizon.defects]) / grid.weights[:, None]
    for name, entries in slices(form.states).items():
        values = lam[:, entries]
        costates[name] = Trajectory(
            name, "costate", at_points, values, edges, grid.through_points(values)
        )
    return Reading(trajectories, costates)


def transfer(
    horizon: CollocatedHorizon, point: Point, earlier: Reading, instance: Instance
) -> Point:
    """An earlier solution on this mesh, stretched to the horizon. What it lacks is guessed."""
    form, grid = horizon.form, horizon.grid
    x = instance.guess.copy()
    same_mesh = len(point.x) == len(x) and len(point.lam_g) == len(instance.lbg)
    matched = False
    for quantities, block, fractions in (
        (form.states, horizon.states, grid.fractions),
        (form.controls, horizon.controls, grid.fractions[grid.point_nodes]),
        (form.constants, horizon.constants[None], np.zeros(1)),
    ):
        for quantity, entries in zip(quantities, slices(quantities).values(), strict=True):
            if (old := earlier.trajectories.get(quantity.name)) is None:
                continue
            if old.size != quantity.size:
                raise ModelError(
                    f"In the start, {quantity.name!r} has size {old.size}, but here it has size "
                    f"{quantity.size}. Give a solution of the same model."
                )
            first, last = old.breakpoints[[0, -1]]
            times = first + fractions * (last - first)
            x[block[:, entries]] = old.sample(times)
            matched = True
            same_mesh &= len(old.t) == len(times) and np.allclose(old.t, times, rtol=1e-9)
    if same_mesh:
        return point
    if not matched:
        raise ModelError("The start shares no names with this model. Give a solution of it.")
    return Point(x, np.zeros(len(x)), np.zeros(len(instance.lbg)))


def evaluate(horizon: CollocatedHorizon, expression: Any, point: Point, settings: Settings) -> Any:
    """A trajectory for an expression that varies in time, and otherwise its numbers."""
    form, grid, x = horizon.form, horizon.grid, point.x
    model = form.model
    t0, tf = form.times(x[horizon.constants])
    times = t0 + grid.fractions * (tf - t0)
    signals = np.hstack([np.zeros((len(times), 0)), *(s.at(times) for s in settings.signals)])

    def at(what: ca.MX, nodes: Any, controls: Array) -> Array:
        """Values shaped (nodes, entries), with each functional replaced by its number."""
        for functional in model.functionals:
            if hash(functional.symbol) in symbols_in(what):
                number = functional_value(functional.kind, functional.expression)
                shaped = ca.reshape(ca.MX(number), *functional.symbol.shape)
                what = ca.substitute(what, functional.symbol, shaped)
        arguments = [x[horizon.states[nodes]].T, controls.T, x[horizon.constants]]
        arguments += [times[nodes][None], signals[nodes].T, settings.parameters]
        function = form.function("value", [ca.vec(what)]).map(len(nodes))
        return np.asarray(function(*arguments).full().T)

    def functional_value(kind: str, inner: ca.MX) -> Array:
        if kind == "integral":
            return (tf - t0) * grid.weights @ at(inner, grid.point_nodes, x[horizon.controls])
        end = int(kind == "at_end")
        points, weights = grid.extrapolation(end)
        return np.asarray(at(inner, [-end], (weights @ x[horizon.controls[points]])[None])[0])

    given = model.expression(expression, "The expression")
    values = at(given, grid.point_nodes, x[horizon.controls])
    if not model.varies(given):
        return values[0].reshape(given.shape, order="F").squeeze()[()]
    edges = t0 + grid.breakpoints * (tf - t0)
    coefficients = grid.through_points(values)
    return Trajectory("value", "expression", times[grid.point_nodes], values, edges, coefficients)

"""Starts a fit from a relaxed model, where the data do not reveal every state.

The relaxed model lets each measured state leave its equation, at a price:

    dx/dt = f + w,    minimising the mean of (residual / spread)² + (w / usual rate)².

The measured states then stay near the data whatever the constants are, and drive the hidden ones.
So the problem has few local minima, and its solution lies near the fit's.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp_ext.modeling.base import declarations_of, with_declarations
from ocp_ext.modeling.declarations import Declarations
from ocp_ext.trajectory import Trajectory
from ocp_ext.workflows.fitting.guesses import Interpolated, Series, spread_of
from ocp_ext.workflows.fitting.problem import Horizon, independent_copy, prefix_of

# The relaxed states follow the data over about this many samples.
_SMOOTHED_SAMPLES = 5


def revealed_share(horizons: Sequence[Horizon]) -> float:
    """Find the share of the states' entries, over all experiments, that the data reveal."""
    models = [declarations_of(horizon.ocp) for horizon in horizons]
    size = sum(state.size for model in models for state in model.of_kind("state"))
    return sum(len(_measured_entries(model)) for model in models) / max(size, 1)


def relaxed(horizon: Horizon) -> Horizon:
    """Make the experiment's relaxed problem."""
    model = independent_copy(declarations_of(horizon.ocp))
    ocp = with_declarations(horizon.ocp, model)
    duration = float(ocp.tf) - float(ocp.t0)
    misfit = ca.MX(0)
    for term in horizon.terms:
        data = term.measurement
        spreads = [spread_of(column[~np.isnan(column)]) for column in data.values.T]
        factors = data.present / np.array(spreads) / np.sqrt(len(data.times))
        misfit += ca.sumsqr((term.samples - np.nan_to_num(data.values).T) * factors.T)
    measured = _measured_entries(model)
    model.objective = misfit
    if not measured:
        return replace(horizon, ocp=ocp)
    errors = ocp.control("the error of the model", len(measured))
    for index, (key, (times, values)) in enumerate(measured.items()):
        usual_rate = spread_of(values) * max(len(times) / _SMOOTHED_SAMPLES, 1) / duration
        if key in model.rates:
            model.rates[key] = model.rates[key] + usual_rate * errors[index]
        elif key in model.updates:
            model.updates[key] = model.updates[key] + model.dt * usual_rate * errors[index]
    model.objective = misfit + ocp.integral(ca.sumsqr(errors)) / duration
    return replace(horizon, ocp=ocp)


def with_guesses(horizons: Sequence[Horizon], paths: Mapping[str, Trajectory]) -> list[Horizon]:
    """Copy the experiments, with the trajectories of their joint program as guesses."""
    copies = []
    for index, horizon in enumerate(horizons):
        model = independent_copy(declarations_of(horizon.ocp))
        prefix = prefix_of(index) if len(horizons) > 1 else ""
        for position, quantity in enumerate(model.quantities):
            if quantity.kind == "variable":
                guess = paths[quantity.name].sample(np.zeros(1))[0]
                model.quantities[position] = replace(quantity, guess=guess)
            else:
                path = paths[prefix + quantity.name]
                entries = [(path.t, values) for values in path.values.reshape(len(path.t), -1).T]
                model.quantities[position] = replace(quantity, guess=Interpolated(entries))
        copies.append(replace(horizon, ocp=with_declarations(horizon.ocp, model)))
    return copies


def _measured_entries(model: Declarations) -> dict[tuple[str, int], Series]:
    """Find, by state and entry, the times and values that the data reveal."""
    return {
        (state.name, entry): series
        for state in model.of_kind("state")
        if isinstance(state.guess, Interpolated)
        for entry in state.guess.measured
        if (series := state.guess.entries[entry]) is not None
    }

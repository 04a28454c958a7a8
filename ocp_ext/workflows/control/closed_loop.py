"""Runs a controller against a plant."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ConvergenceWarning, ModelError, unknown_name
from ocp_ext.modeling.declarations import Declarations
from ocp_ext.modeling.mesh import Shooting
from ocp_ext.modeling.ocp import Ocp, declarations_of
from ocp_ext.modeling.quantities import as_numbers
from ocp_ext.solution.solution import name_of
from ocp_ext.workflows.control.inputs import checked_names, new_forecast
from ocp_ext.workflows.control.log import ClosedLoop, closed_loop_log
from ocp_ext.workflows.control.move import LAST_PLAN, Move
from ocp_ext.workflows.control.plant import JUST_AFTER, ModelPlant
from ocp_ext.workflows.control.receding import Receding

# (the time, the states by name, the move) -> the states one sample later, by name.
Plant = Callable[[float, dict[str, Any], Move], Mapping[str, ArrayLike]]
Schedule = Mapping[str, Any] | Callable[[float], Mapping[str, Any]]


def run_closed_loop(
    step: Callable[[Mapping[str, Any]], Move],
    problem: Receding,
    steps: int,
    plant: Ocp | Plant | None,
    parameters: Schedule | None,
    initial: Mapping[str, ArrayLike] | None,
    noise: Mapping[str, ArrayLike] | None,
    seed: int | None,
) -> ClosedLoop:
    """`Controller.simulate`, which explains the arguments. `step` is a fresh controller's."""
    declared = problem.declared
    times = problem.span[0] + problem.sample * np.arange(steps + 1)
    plant_model = declarations_of(plant) if isinstance(plant, Ocp) else declared
    advance = _plant(plant, plant_model, problem)
    sizes = {state.name: state.size for state in plant_model.of_kind("state")}
    measured = [state.name for state in declared.of_kind("state") if state.name in sizes]
    deviations = _by_state(noise or {}, sizes, "noise")
    random = np.random.default_rng(seed)
    forecasts = {signal.name: signal for signal in declared.signals}

    given = _scheduled(parameters, times[0], first=True)
    first = {name: value for name, value in given.items() if name in sizes}
    first = _by_state({**first, **_named(initial or {})}, sizes, "initial value")
    states = _initial_states(plant_model, first, given if plant_model is declared else {})
    rows: dict[str, list[Any]] = {name: [value] for name, value in states.items()}
    moves: list[tuple[bool, str, int, float]] = []
    failures: list[str] = []
    for time in times[:-1].tolist():
        if moves:
            given = _scheduled(parameters, time, first=False)
        readings = {
            name: states[name] + deviations.get(name, 0.0) * random.normal(size=sizes[name])
            for name in measured
        }
        started = perf_counter()
        move = step({**given, **readings})
        moves.append((move.success, move.source, move.iterations, perf_counter() - started))
        if move.source == LAST_PLAN:
            failures.append(f"t = {time:g}: {move.message}")
        for name, value in move.items():
            rows.setdefault(name, []).append(value)
        for signal in declared.signals:
            if signal.name in given:
                forecasts[signal.name] = new_forecast(signal, given[signal.name])
            now = np.array([time + JUST_AFTER * problem.sample])
            rows.setdefault(signal.name, []).append(forecasts[signal.name].at(now)[0])
        shown = {name: v.item() if v.size == 1 else v.copy() for name, v in states.items()}
        if isinstance(advance, ModelPlant):
            advance.change(given if plant is None else {})
            for name, value in advance.outputs(time, shown, move).items():
                rows.setdefault(name, []).append(value)
        states = _next_states(advance(time, shown, move), sizes, time)
        for name, value in states.items():
            rows[name].append(value)
    if failures:
        message = f"{len(failures)} of {steps} moves came from an earlier plan. At {failures[0]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    kinds = dict.fromkeys(rows, "output") | dict.fromkeys(move, "control")
    kinds |= dict.fromkeys(forecasts, "signal") | dict.fromkeys(sizes, "state")
    return closed_loop_log(times, rows, kinds, moves)


def _plant(plant: Ocp | Plant | None, model: Declarations, problem: Receding) -> Plant:
    if plant is not None and not isinstance(plant, Ocp):
        if not callable(plant):
            raise ModelError(
                f"plant={plant!r:.60} must be an ox.Ocp, or a function plant(time, states, move)."
            )
        return plant
    for kind in ("state", "control"):
        own = {quantity.name: quantity.size for quantity in problem.declared.of_kind(kind)}
        for quantity in model.of_kind(kind):
            # A plant may have states of its own, which the controller does not measure.
            if own.get(quantity.name, quantity.size if kind == "state" else 0) != quantity.size:
                raise ModelError(
                    f"The plant has the {kind} {quantity.name!r} of size {quantity.size}, but the "
                    "controller's model does not. Give both the same names and sizes."
                )
    steps = problem.mesh.steps if isinstance(problem.mesh, Shooting) else None
    return ModelPlant(model, problem.span[0], problem.sample, steps or 1)


def _named(values: Mapping[Any, Any]) -> dict[str, Any]:
    return {name_of(key): value for key, value in checked_names(values).items()}


def _scheduled(parameters: Schedule | None, time: float, *, first: bool) -> dict[str, Any]:
    """What to tell the step at this time. Values last, so fixed ones are given only once."""
    if callable(parameters):
        return _named(parameters(time) or {})
    return _named(parameters) if first and parameters is not None else {}


def _by_state(values: Mapping[Any, Any], sizes: Mapping[str, int], what: str) -> dict[str, Array]:
    """Finite numbers, one for each entry of the named states."""
    found = {}
    for name, value in _named(values).items():
        if name not in sizes:
            raise ModelError(f"In the {what}: {unknown_name('state', name, sizes)}")
        numbers = as_numbers(value, f"{what} of {name!r}").ravel()
        if numbers.size not in (1, sizes[name]):
            raise ModelError(
                f"The {what} of {name!r} has {numbers.size} entries, but its size is {sizes[name]}."
            )
        found[name] = np.full(sizes[name], numbers)
    return found


def _initial_states(
    model: Declarations, given: Mapping[str, Array], changes: Mapping[str, Any]
) -> dict[str, Array]:
    changed = model.snapshot()
    changed.parameters = [
        replace(p, value=p.checked(changes[p.name])) if p.name in changes else p
        for p in model.parameters
    ]
    states = {}
    for state in model.of_kind("state"):
        states[state.name] = given.get(state.name, changed.at_defaults(state.initial))
        if np.isnan(states[state.name]).any():
            raise ModelError(
                f"The state {state.name!r} has no initial value to simulate from. Give "
                f"initial={{{state.name!r}: ...}}."
            )
    return states


def _next_states(returned: Any, sizes: Mapping[str, int], time: float) -> dict[str, Array]:
    """What the plant returned. With only one state, its value will do."""
    if not isinstance(returned, Mapping) and len(sizes) == 1:
        returned = dict.fromkeys(sizes, returned)
    states = _by_state(returned, sizes, f"plant's result after t = {time:g}")
    if missing := [name for name in sizes if name not in states]:
        raise ModelError(f"The plant returned no value for the state {missing[0]!r}. Return all.")
    return states

"""The saved state of a campaign: JSON text with a format version."""

from __future__ import annotations

import json
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from ocp_ext.arrays import Array, excess
from ocp_ext.errors import ModelError
from ocp_ext.modeling.setpoint.data import Measurement, SetpointData
from ocp_ext.plugins.isope.options import Method, require_above
from ocp_ext.plugins.isope.planner import Memory

FORMAT = "ocp_ext ISOPE session"
FORMAT_VERSION = 1
# Some hundred thousand runs, where a campaign has a few hundred.
_MOST_BYTES = 100_000_000
# A saved cost may differ from this problem's by this share of its terms, through round-off.
_COST_TOL = 1e-9


@dataclass(frozen=True)
class State:
    """Everything that the next step depends on, beside the problem.

    Attributes:
        method: The options.
        tol: The accuracy wanted, as a share of the range.
        first: The set-point of the first run.
        memory: What the last iteration handed on.
        runs: Every measurement so far.
        repeats: For each run that was asked for as a repeat, the earlier run that it repeats.
        pending: The set-point that has been asked for and not yet measured.
        next_memory: The memory for when it has been.
    """

    method: Method
    tol: float
    first: Array
    memory: Memory
    runs: tuple[Measurement, ...] = ()
    repeats: dict[int, int] = field(default_factory=dict)
    pending: Array | None = None
    next_memory: Memory | None = None


def dumps(state: State, problem: SetpointData) -> str:
    """Write a state as text. Floats are written in full, so that reading gives the same bits."""
    head = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "problem": _description(problem),
        "method": {option.name: getattr(state.method, option.name) for option in fields(Method)},
        "tol": state.tol,
        "first": state.first.tolist(),
        "pending": None if state.pending is None else state.pending.tolist(),
        "repeats": list(state.repeats.items()),
        "memory": _memory_entries(state.memory),
        "next_memory": None if state.next_memory is None else _memory_entries(state.next_memory),
    }
    runs = (
        {
            "setpoints": run.setpoints.tolist(),
            "outputs": run.outputs.tolist(),
            "cost": problem.performance(*run).values[0],
        }
        for run in state.runs
    )
    # One run to a line, so that people can read the file and compare versions of it.
    lines = [f' "{key}": {_json(value)},' for key, value in head.items()]
    listed = ",\n".join(f"  {_json(run)}" for run in runs)
    return "\n".join(["{", *lines, ' "runs": [', listed, " ]", "}", ""])


def _json(value: Any) -> str:
    return json.dumps(value, allow_nan=False, default=float)


def read(file: Path | None) -> bytes | None:
    """Return the file's content, or None if it is absent or empty, and so holds nothing to lose."""
    if file is None or not file.exists():
        return None
    if not file.is_file() or file.stat().st_size > _MOST_BYTES:
        raise ModelError(f"{file} is not a saved ISOPE session. Give another file name.")
    return file.read_bytes() or None


def loads(text: str | bytes, problem: SetpointData, source: str) -> State:
    """Read a state, and check that it belongs to `problem`. `source` names it in errors."""
    try:
        saved = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{source} is not a saved ISOPE session: {error}.") from None
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise ModelError(f"{source} is not a saved ISOPE session. Give another file name.")
    if saved.get("format_version") != FORMAT_VERSION:
        raise ModelError(
            f"{source} has format version {saved.get('format_version')!r}, and this release reads "
            f"version {FORMAT_VERSION}. Upgrade ocp_ext."
        )
    try:
        if (difference := _difference(saved, problem)) is None:
            return _state(saved, problem)
    except KeyError as error:
        raise ModelError(f"{source} is damaged: it lacks the entry {error}.") from None
    except (TypeError, ValueError, IndexError, OverflowError) as error:
        raise ModelError(f"{source} is damaged: {error}") from None
    raise ModelError(
        f"{source} belongs to another problem: {difference}. Open it with the problem that it was "
        "made with. To reuse its runs, give each to a new session with tell(outputs, at=setpoints)."
    )


def _description(problem: SetpointData) -> dict[str, Any]:
    """Return what the file says of its problem. JSON has no infinity, so that becomes null."""

    def finite_or_none(values: Array) -> list[float | None]:
        return [value if np.isfinite(value) else None for value in values.tolist()]

    return {
        "setpoints": list(problem.setpoint_names),
        "outputs": list(problem.output_names),
        "parameters": list(problem.parameter_names),
        "constraints": list(problem.constraint_names),
        "lower": finite_or_none(problem.lower),
        "upper": finite_or_none(problem.upper),
        "move_limit": finite_or_none(problem.move_limit),
    }


def _difference(saved: dict[str, Any], problem: SetpointData) -> str | None:
    """Say how the saved problem differs from this one, if it does."""
    for key, expected in _description(problem).items():
        if saved["problem"][key] != expected:
            return f"it has {key} = {saved['problem'][key]}, and this problem has {expected}"
    for number, run in enumerate(saved["runs"], 1):
        measured = problem.checked(run["setpoints"], run["outputs"])
        here = problem.performance(*measured)
        # The terms of a cost may cancel, so rounding is judged against their sizes.
        sensitivities = np.nan_to_num(np.abs(here.by_outputs[0]))
        size = abs(here.values[0]) + sensitivities @ np.abs(measured.outputs)
        if not abs(here.values[0] - run["cost"]) <= _COST_TOL * size:
            return f"its run {number} has the cost {run['cost']}, and here that is {here.values[0]}"
    return None


def _state(saved: dict[str, Any], problem: SetpointData) -> State:
    runs = tuple(problem.checked(run["setpoints"], run["outputs"]) for run in saved["runs"])
    require_above("tol", saved["tol"], 0)
    first = _numbers(saved, "first", problem.guess.size)
    pending = None if saved["pending"] is None else _numbers(saved, "pending", first.size)
    for name, setpoints in (("first", first), ("pending", pending)):
        if setpoints is not None and excess(setpoints, problem.lower, problem.upper).any():
            raise ValueError(f"its {name} set-point, {setpoints.tolist()}, is out of bounds.")
    memory = _memory(saved["memory"], problem, len(runs))
    after = None if pending is None else _memory(saved["next_memory"], problem, len(runs))
    repeats = {int(run): int(earlier) for run, earlier in saved.get("repeats", ())}
    if not all(0 <= old < new < len(runs) + (pending is not None) for new, old in repeats.items()):
        raise ValueError(f"its repeats, {saved['repeats']}, are not among its {len(runs)} runs.")
    method = Method(**saved["method"])
    return State(method, saved["tol"], first, memory, runs, repeats, pending, after)


def _memory_entries(memory: Memory) -> dict[str, Any]:
    """Return the memory under the file's keys. They are part of the format, and never change."""
    return {
        "best": memory.best,
        "seen": memory.runs_seen,
        "radius": memory.radius,
        "parameters": memory.parameters,
        "prices": memory.penalties,
        "margins": memory.back_off,
        "expected": memory.predicted_change,
        "doubt": memory.noise_allowance,
        "quiet": memory.runs_without_gain,
    }


def _memory(entries: dict[str, Any], problem: SetpointData, runs: int) -> Memory:
    """Read what `_memory_entries` wrote, for a file that lists this many runs."""
    constraints = len(problem.constraint_names)
    memory = Memory(
        best=int(entries["best"]),
        runs_seen=int(entries["seen"]),
        radius=float(entries["radius"]),
        parameters=tuple(_numbers(entries, "parameters", len(problem.parameter_names)).tolist()),
        penalties=tuple(_numbers(entries, "prices", constraints).tolist()),
        back_off=tuple(_numbers(entries, "margins", constraints).tolist()),
        predicted_change=None if entries["expected"] is None else float(entries["expected"]),
        noise_allowance=float(entries["doubt"]),
        runs_without_gain=int(entries["quiet"]),
    )
    require_above("radius", memory.radius, 0)
    if not (0 <= memory.best < max(runs, 1) and 0 <= memory.runs_seen <= runs):
        raise ValueError(f"it remembers {memory.runs_seen} runs, and lists {runs}.")
    return memory


def _numbers(saved: dict[str, Any], key: str, size: int) -> Array:
    values = np.array(saved[key], dtype=float)
    if values.shape != (size,) or not np.isfinite(values).all():
        raise ValueError(f"{key} is {saved[key]}, but must be {size} finite numbers.")
    return values

"""Starts the states of a fit from the measurements."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.declarations import Declarations, symbols_in
from ocp_ext.modeling.quantities import Quantity, as_setting, stack
from ocp_ext.workflows.fitting.data import Measurement

_GUESS_SAMPLES = 201  # of a guess that the user gave as a function, for the unmeasured entries

Series = tuple[Array, Array]  # rising times, and a value for each


@dataclass(frozen=True, eq=False)
class Interpolated:
    """A guess that joins each entry's samples by straight lines.

    Attributes:
        entries: The samples. None leaves an entry to the default guess.
        measured: The entries whose samples come from the data.
    """

    entries: Sequence[Series | None]
    measured: Sequence[int] = ()

    def __call__(self, time: float) -> list[float | None]:
        return [None if each is None else float(np.interp(time, *each)) for each in self.entries]


def spread_of(values: Array) -> float:
    """Find a positive size for how much some measured values vary."""
    return float(values.std() or np.abs(values).max() or 1) if len(values) else 1.0


def guess_from_data(
    model: Declarations, measurements: Sequence[Measurement], span: tuple[float, float]
) -> None:
    """Replace the guess of each entry of a state or algebraic variable that the data reveal."""
    for index, quantity in enumerate(model.quantities):
        if quantity.kind == "variable":
            continue
        found = dict(
            revealed
            for each in reversed(measurements)
            for revealed in _revealed(model, quantity, each)
        )
        if found:
            own = _own_guess(model, quantity, span) if len(found) < quantity.size else {}
            entries = [found.get(entry, own.get(entry)) for entry in range(quantity.size)]
            model.quantities[index] = replace(quantity, guess=Interpolated(entries, list(found)))


def _revealed(
    model: Declarations, quantity: Quantity, measurement: Measurement
) -> Iterator[tuple[int, Series]]:
    """Invert the measured entries that are gain · (one entry of the quantity) + offset."""
    symbol = quantity.symbol
    allowed = {hash(symbol), *(hash(parameter.symbol) for parameter in model.parameters)}
    for column, part in enumerate(ca.vertsplit(measurement.expression)):
        held = symbols_in(part)
        present = measurement.present[:, column]
        if hash(symbol) not in held or not held <= allowed or not present.any():
            continue
        if not _is_affine(part, symbol):
            continue
        affine = stack([part, ca.densify(ca.jacobian(part, symbol))])
        numbers = model.at_defaults(ca.substitute(affine, symbol, ca.MX.zeros(quantity.size)))
        offset, gains = numbers[0], numbers[1:]
        if np.count_nonzero(gains) == 1 and np.isfinite(numbers).all():
            entry = int(np.flatnonzero(gains)[0])
            values = (measurement.values[present, column] - offset) / gains[entry]
            yield entry, (measurement.times[present], values)


def _is_affine(expression: ca.MX, symbol: ca.MX) -> bool:
    try:
        return not ca.depends_on(ca.jacobian(expression, symbol), symbol)
    except RuntimeError:  # it has no derivative
        return False


def _own_guess(
    model: Declarations, quantity: Quantity, span: tuple[float, float]
) -> dict[int, Series]:
    """Tabulate the user's guess, for the entries that have one."""
    times = np.linspace(*span, _GUESS_SAMPLES)
    if isinstance(quantity.guess, ca.MX):
        parameters = np.concatenate([[], *(parameter.value for parameter in model.parameters)])
        table = model.sampler(quantity)(parameters, model.signals, times)
    elif callable(quantity.guess):
        what = f"guess for the {quantity.kind} {quantity.name!r}"
        table = np.array([as_setting(quantity.guess(t), quantity.size, what) for t in times])
    else:
        table = np.tile(quantity.guess, (len(times), 1))
    return {i: (times, values) for i, values in enumerate(table.T) if not np.isnan(values).any()}

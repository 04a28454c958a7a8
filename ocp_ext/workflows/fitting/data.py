"""Sorts the data of `fit` into measurements and inputs, and checks them."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Mask
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.io.signals import Signals, read_signals
from ocp_ext.io.table import name_key
from ocp_ext.modeling.declarations import Declarations

_MEASURED_KINDS = ("state", "algebraic", "output")
_INPUT_KINDS = ("signal", "control")


@dataclass(frozen=True, eq=False)
class Measurement:
    """The samples of one name in one experiment.

    Attributes:
        name: As the data has it, such as "T" or "x[1]".
        expression: The column of the model that was measured.
        times: Rising, perhaps with repeats. At each, at least one entry was measured.
        values: Shaped (times, entries). A gap is NaN.
        sigma: The standard deviation of each value, in the same shape. None if it is not known.
        unit: The physical unit that the model declares.
    """

    name: str
    expression: ca.MX
    times: Array
    values: Array
    sigma: Array | None
    unit: str

    @property
    def present(self) -> Mask:
        """Which values are no gaps."""
        return ~np.isnan(self.values)

    def entry_name(self, entry: int) -> str:
        """One entry's name for messages and plots."""
        return self.name if self.values.shape[1] == 1 else f"{self.name}[{entry}]"


@dataclass(frozen=True, eq=False)
class Experiment:
    """The data of one run of the plant.

    Attributes:
        measurements: What the model is fitted to.
        inputs: By the name of a signal or a control, its `(times, values)`.
        settings: By name, this run's parameters and initial states.
    """

    measurements: list[Measurement] = field(default_factory=list)
    inputs: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)


def read_experiments(
    model: Declarations, data: Any, sigma: Any, parameters: Any
) -> list[Experiment]:
    """Check the arguments of `fit`, and make an `Experiment` of each set of data."""
    tables = list(data) if isinstance(data, list | tuple) else [data]
    if not tables:
        raise ModelError("fit was given no experiment. Give data as {name: (times, values)}.")
    sigmas = _for_each("sigma", sigma, len(tables))
    settings = _for_each("parameters", parameters, len(tables))
    experiments = []
    for number, arguments in enumerate(zip(tables, sigmas, settings, strict=True), 1):
        try:
            experiments.append(_experiment(model, *arguments))
        except ModelError as error:
            if len(tables) == 1:
                raise
            raise ModelError(f"In experiment {number}: {error}") from None
    measured = [each.name for experiment in experiments for each in experiment.measurements]
    for name in (name for own in sigmas if isinstance(own, Mapping) for name in own):
        if not any(_name_of(name) in (known, known.rpartition("[")[0]) for known in measured):
            raise ModelError(f"In sigma: {unknown_name('measurement', name, set(measured))}")
    return experiments


def _for_each(keyword: str, given: Any, count: int) -> list[Any]:
    """Give each experiment its own entry of a list, or else all of them the same."""
    if not isinstance(given, list | tuple):
        return [given] * count
    if len(given) != count:
        raise ModelError(
            f"{keyword} is a list of {len(given)}, but there are {count} experiments. "
            "Give a dictionary by name for all of them, or a list with one for each."
        )
    return list(given)


def _experiment(model: Declarations, table: Any, sigma: Any, parameters: Any) -> Experiment:
    """Sort one experiment's data and `parameters=` by what each name is in the model."""
    names = _names(model)
    experiment = Experiment()
    if parameters is not None and not isinstance(parameters, Mapping):
        raise ModelError(f"parameters={parameters!r:.60} must be a dictionary of names and values.")
    settable = [
        n for n, (k, _) in model.named().items() if k in ("parameter", "state", *_INPUT_KINDS)
    ]
    for key, value in (parameters or {}).items():
        name = _name_of(key)
        if name not in settable:
            raise ModelError(unknown_name("parameter, input or state", name, settable))
        (experiment.inputs if names[name][0] in _INPUT_KINDS else experiment.settings)[name] = value

    for name, given in _columns(table, names).items():
        kind, expression = names[name]
        if kind in _INPUT_KINDS:
            experiment.inputs[name] = _pair(name, given)
        elif kind == "parameter":
            experiment.settings[name] = given
        else:
            measurement = _measurement(
                name, ca.vec(expression), given, _sigma_of(name, sigma, names)
            )
            if len(measurement.times):
                experiment.measurements.append(replace(measurement, unit=_unit(model, name)))
    if not experiment.measurements:
        measurable = [n for n, (kind, _) in model.named().items() if kind in _MEASURED_KINDS]
        raise ModelError(
            "The data holds no measured value. Name a column after a state or an output: "
            f"{', '.join(measurable):.200}. read_signals(file, {{name: heading}}) renames columns."
        )
    return experiment


def _names(model: Declarations) -> dict[str, tuple[str, ca.MX]]:
    """List the names that data may have, with each one's kind and expression."""
    names = {name: item for name, item in model.named().items() if item[0] != "variable"}
    for name, (kind, expression) in list(names.items()):
        if kind in _MEASURED_KINDS and expression.numel() > 1:
            for entry, part in enumerate(ca.vertsplit(ca.vec(expression))):
                names.setdefault(f"{name}[{entry}]", (kind, part))
    return names


def _columns(table: Any, names: Mapping[str, tuple[str, ca.MX]]) -> dict[str, Any]:
    """Find the model's names in the data. A log may have other columns too; a dictionary not."""
    in_time = [name for name, (kind, _) in names.items() if kind != "parameter"]
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(table, pandas.DataFrame):
        table = read_signals(table)
    if isinstance(table, Signals):
        found = {name: table[name] for name in in_time if name in list(table)}
        # Case and spacing are forgiven where that leaves no doubt.
        spare = [heading for heading in table if heading not in found]
        for heading in spare:
            alike = [name for name in in_time if name_key(name) == name_key(heading)]
            if len(alike) == 1 and alike[0] not in found:
                found[alike[0]] = table[heading]
        return found
    if not isinstance(table, Mapping):
        raise ModelError(
            f"The data is {table!r:.60}. Give {{name: (times, values)}}, what read_signals "
            "returns, a DataFrame, or a list of these."
        )
    columns = {_name_of(key): value for key, value in table.items()}
    if unknown := [name for name in columns if name not in names]:
        raise ModelError(
            f"In the data: {unknown_name('state, output or input', unknown[0], in_time)}"
        )
    return columns


def _name_of(key: Any) -> Any:
    return key.name() if isinstance(key, ca.MX) and key.is_symbolic() else key


def _unit(model: Declarations, name: str) -> str:
    units = {quantity.name: quantity.unit for quantity in model.quantities} | model.output_units
    return units.get(name, units.get(name.rpartition("[")[0], ""))


def _pair(name: str, given: Any) -> tuple[Any, Any]:
    """Check that the data of a name is `(times, values)`."""
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise ModelError(f"The data of {name!r} is {given!r:.60}. Give (times, values).")
    return given[0], given[1]


def _floats(given: Any, what: str) -> Array:
    """Convert to floats, with NaN for None and for masked entries."""
    try:
        if isinstance(given, ca.MX | ca.SX) or np.asarray(given).dtype.kind in "cmM":
            raise TypeError
        return np.asarray(np.ma.asarray(given, dtype=float).filled(np.nan))
    except (TypeError, ValueError):
        raise ModelError(f"The {what} are {given!r:.60}. Expected numbers.") from None


def _measurement(name: str, expression: ca.MX, given: Any, sigma: Any) -> Measurement:
    """Check the samples of one name, drop the times that have only gaps, and sort the rest."""
    raw_times, raw_values = _pair(name, given)
    times = np.atleast_1d(_floats(raw_times, f"times of {name!r}").squeeze())
    if times.ndim != 1 or not np.isfinite(times).all():
        raise ModelError(f"The times of {name!r} must be a list of finite numbers.")
    shape = len(times), expression.numel()
    values = _floats(raw_values, f"values of {name!r}")
    table = _as_table(values, shape)
    if table is None:
        raise ModelError(
            f"{name!r} has {shape[0]} times and size {shape[1]}, but values of shape "
            f"{values.shape}. Give a row for each time."
            + (f" One entry alone is named as in '{name}[0]'." if shape[1] > 1 else "")
        )
    if np.isinf(table).any():
        time = times[np.isinf(table).any(axis=1)][0]
        raise ModelError(f"{name!r} is infinite at t = {time:g}. Mark a missing value with NaN.")
    deviations = None if sigma is None else _checked_sigma(name, sigma, table)
    kept = np.flatnonzero(~np.isnan(table).all(axis=1))
    kept = kept[np.argsort(times[kept], kind="stable")]
    deviations = None if deviations is None else deviations[kept]
    return Measurement(name, expression, times[kept], table[kept], deviations, "")


def _as_table(values: Array, shape: tuple[int, int]) -> Array | None:
    """Arrange values as (times, entries), also if they come transposed. None if they do not fit."""
    if values.shape == shape:
        return values
    if values.shape == shape[::-1]:
        return values.T
    return values.reshape(shape) if values.size == shape[0] * shape[1] and 1 in shape else None


def _sigma_of(name: str, sigma: Any, names: Mapping[str, tuple[str, ca.MX]]) -> Any:
    """Find what `sigma=` says of one measurement. An entry takes that of its whole quantity."""
    if not isinstance(sigma, Mapping):
        return sigma
    by_name = {_name_of(key): value for key, value in sigma.items()}
    whole, _, entry = name.removesuffix("]").rpartition("[")
    if name in by_name or whole not in by_name or whole not in names:
        return by_name.get(name)
    values = np.ravel(by_name[whole])
    is_by_entry = entry.isdigit() and len(values) == names[whole][1].numel()
    return values[int(entry)] if is_by_entry else by_name[whole]


def _checked_sigma(name: str, sigma: Any, table: Array) -> Array:
    """Spread a standard deviation, given for all, by entry or by sample, over the values."""
    given = _floats(sigma, f"standard deviations of {name!r}")
    times, size = table.shape
    deviations = _as_table(given, (times, size))
    if deviations is None and given.size in (1, size):
        deviations = np.broadcast_to(given.ravel(), table.shape)
    elif deviations is None and given.size == times:
        deviations = np.broadcast_to(given.reshape(-1, 1), table.shape)
    is_gap = np.isnan(table)
    if deviations is None or not np.all(is_gap | (np.isfinite(deviations) & (deviations > 0))):
        raise ModelError(
            f"The sigma of {name!r} is {sigma!r:.60}. Give a positive standard deviation: "
            "one for all samples, one for each entry, or one for each value."
        )
    return np.where(is_gap, 1.0, deviations)

"""An optimal-control problem from a Functional Mock-up Unit (FMU)."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.io.fmu_model import Fmu
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.modeling.quantities import Free

# The derivatives are checked off the start, where symmetry often makes them zero: by this share of
# each variable's size, and this share of the way through the horizon.
_PROBE_MOVE = 0.013
_PROBE_TIME = 0.37


def from_fmu(
    file: str | PathLike[str],
    tf: float | Free | None = None,
    *,
    t0: float | None = None,
    mesh: Mesh | None = None,
    start_values: Mapping[str, float | None] | None = None,
    signals: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    variables: Iterable[str] = (),
    parameters: Iterable[str] | None = None,
) -> Ocp:
    """Declare the states, inputs, parameters, outputs and dynamics of a Model Exchange FMU.

    Names, bounds, units, nominal values and start values come from the file. Add an objective and
    constraints with the symbols that `ocp[name]` gives. An FMU holds compiled code, which this
    function runs: load only a file that you trust.

    Args:
        file: An FMU of FMI 2 or 3, for Model Exchange, without events.
        tf: The final time, or `Free`. By default, the stop time of the FMU's default experiment.
        t0: The initial time. By default, that experiment's start time, or 0.
        mesh: The problem's own mesh.
        start_values: By name, what replaces the start value of a state, an input or a parameter.
            None leaves a state's initial value free.
        signals: `(times, values)` for each input that is given data. The other inputs are controls.
        variables: The tunable parameters that are to be optimised or fitted.
        parameters: The tunable parameters that a solve's `parameters=` may change. By default all
            the others; with fewer, derivatives cost less.

    Returns:
        A problem that has its dynamics, but no objective yet.

    Raises:
        ModelError: The file is no FMU, is for co-simulation only, has events or has no binary for
            this platform; or a name is not the FMU's.

    Examples:
        >>> ocp = ox.from_fmu("tank.fmu", tf=60)
        >>> ocp.minimize(ocp.integral((ocp["level"] - 2) ** 2 + ocp["inflow"] ** 2))
    """
    if not Path(file).is_file():
        raise ModelError(f"There is no file {file}.")
    fmu = Fmu(str(file), Path(file).read_bytes())
    dae = fmu.dae
    start_values = start_values or {}
    signals = signals or {}
    _set_start_values(fmu, start_values)
    _checked_names(fmu, "input", signals, dae.u())
    variables = _checked_names(fmu, "tunable parameter", variables, dae.p())
    listed = dae.p() if parameters is None else parameters
    changeable = [*variables, *_checked_names(fmu, "tunable parameter", listed, dae.p())]
    changeable = list(dict.fromkeys(changeable))

    ocp = Ocp(_final_time(fmu, tf), t0=_initial_time(fmu, t0), mesh=mesh)
    symbols = {}
    for name in dae.x():
        is_free = name in start_values and start_values[name] is None
        initial = None if is_free else fmu.start(name)
        symbols[name] = ocp.state(name, initial=initial, **_attributes(fmu, name))
    for name in dae.u():
        if name in signals:
            symbols[name] = ocp.signal(name, *signals[name])
        else:
            symbols[name] = ocp.control(name, **_attributes(fmu, name))
    for name in changeable:
        if name in variables:
            symbols[name] = ocp.variable(name, **_attributes(fmu, name))
        else:
            symbols[name] = ocp.parameter(name, fmu.start(name))

    column = ca.vertcat(*symbols.values(), ocp.t)
    probe = _probe(fmu, list(symbols), ocp)
    rates = fmu.equations(dae.der(dae.x()), changeable, probe)(column)
    for name, rate in zip(dae.x(), ca.vertsplit(rates), strict=True):
        ocp.dynamics(symbols[name], rate)
    outputs = [n for n in dae.y() if n not in symbols and dae.type(n).startswith("Float")]
    if outputs:
        values = fmu.equations(outputs, changeable, probe)(column)
        for name, value in zip(outputs, ca.vertsplit(values), strict=True):
            ocp.output(name, value, unit=dae.unit(name))
    return ocp


def _checked_names(fmu: Fmu, kind: str, names: Iterable[str], known: Sequence[str]) -> list[str]:
    listed = [names] if isinstance(names, str) else list(names)
    unknown = [name for name in listed if name not in known]
    if unknown and unknown[0] in fmu.dae.c():
        raise ModelError(
            f"{fmu.source}: {unknown[0]!r} is fixed once the FMU is initialised. Set it with "
            "start_values=, or export it as a tunable parameter."
        )
    if unknown:
        raise ModelError(f"{fmu.source}: {unknown_name(kind, unknown[0], known)}")
    return listed


def _set_start_values(fmu: Fmu, start_values: Mapping[str, float | None]) -> None:
    dae = fmu.dae
    fixed = [name for name in dae.c() if dae.causality(name) == "parameter"]
    known = [*dae.x(), *dae.u(), *dae.p(), *fixed]
    for name, value in start_values.items():
        if name not in known:
            raise ModelError(
                f"{fmu.source}: {unknown_name('state, input or parameter', name, known)}"
            )
        if name in fixed and fmu.tool == "CasADi":
            raise ModelError(
                f"{fmu.source}: CasADi compiles a fixed parameter such as {name!r} into the "
                "equations. Export it as tunable."
            )
        if value is None and name in dae.x():
            continue
        if not (isinstance(value, numbers.Real) and np.isfinite(value)):
            raise ModelError(f"The start value of {name!r} is {value!r:.60}. Give a finite number.")
        fmu.set_start(name, float(value))


def _initial_time(fmu: Fmu, t0: float | None) -> float:
    return float(np.nan_to_num(fmu.dae.start_time())) if t0 is None else t0


def _final_time(fmu: Fmu, tf: float | Free | None) -> float | Free:
    if tf is not None:
        return tf
    if not np.isfinite(fmu.dae.stop_time()):
        raise ModelError(f"{fmu.source} has no default stop time. Give the final time as tf=.")
    return float(fmu.dae.stop_time())


def _attributes(fmu: Fmu, name: str) -> dict[str, Any]:
    """Return the keywords that declare a variable as the file describes it."""
    dae = fmu.dae
    nominal = abs(dae.nominal(name))
    return {
        "lower": dae.min(name),
        "upper": dae.max(name),
        "guess": np.clip(fmu.start(name), dae.min(name), dae.max(name)),
        "scale": None if nominal in (0, 1) else nominal,  # 1 is also what stands for none
        "unit": dae.unit(name),
    }


def _probe(fmu: Fmu, names: Sequence[str], ocp: Ocp) -> Array:
    """Return a column (x, u, p, t) near the start and within the bounds."""
    dae = fmu.dae
    entries = []
    for name in names:
        start = fmu.start(name)
        moved = start + _PROBE_MOVE * max(abs(start), abs(dae.nominal(name)))
        stays = dae.category(name) == "p"
        entries.append(start if stays else np.clip(moved, dae.min(name), dae.max(name)))
    duration = float(ocp.tf) - float(ocp.t0) if ocp.tf.is_constant() else 1.0
    return np.array([*entries, float(ocp.t0) + _PROBE_TIME * duration])

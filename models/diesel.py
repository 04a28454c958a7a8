"""Least fuel for a diesel engine on a drive cycle, within limits on NOx and soot.

The form of the problem and the sizes of its two cases are from Asprion, Chinellato and Guzzella,
Journal of Applied Mathematics, 2014, article 341716. Their engine model and driving patterns are
not public. The engine here is that of `diesel_engine`, with EGR in the place of rail pressure; the
driving patterns and all limits are OURS, so the optima are not the paper's.

Radau collocation has no control at t = 0, so there are 113 and 1,949 variables where the paper
has 117 and 1,953. The objective is in grams.
"""

from collections.abc import Mapping
from math import ceil, pi
from os import PathLike
from typing import Any

import casadi as ca
import numpy as np

import ocp_ext as ox

from .diesel_engine import OXYGEN_IN_AIR, STEADY_INPUTS, STEADY_STATE, Outputs, engine

# Duration [s], mesh, and the swing of the torque demand [Nm].
CASES = {"a": (6.0, ox.Radau(12, 1), 150.0), "b": (57.6, ox.Radau(72, 3), 350.0)}
NOX_LIMIT = 4.0  # g/kWh
SOOT_LIMIT = 0.055  # g/kWh
SMOKE_LIMIT = 1.2  # the least ratio of oxygen to what the fuel burns
CYCLE_UNITS = {"time": "s", "speed": "rpm", "torque": "Nm"}


def driving_pattern(duration: float, swing: float) -> tuple[Any, Any, Any]:
    """Times [s], engine speeds [rpm] and torque demands [Nm]."""
    t = np.linspace(0, duration, round(20 * duration) + 1)
    return t, 1500 + 200 * np.sin(0.25 * t), 800 + swing * np.sin(0.6 * t) * np.cos(0.11 * t)


def own_cycle(cycle: Any) -> tuple[Any, Any, Any]:
    """The same, from a CSV file or from what `ox.read_signals` returned."""
    if isinstance(cycle, str | PathLike):
        cycle = ox.read_signals(cycle, ["speed", "torque"], units=CYCLE_UNITS)
    if not isinstance(cycle, Mapping) or "speed" not in cycle or "torque" not in cycle:
        raise ox.ModelError(f"cycle={cycle!r:.80} is not a file, or signals 'speed' and 'torque'.")
    times, speeds = map(np.asarray, cycle["speed"])
    if speeds.min() <= 0:
        raise ox.ModelError(
            f"The speed is {speeds.min():g} at t = {times[speeds.argmin()]:g}, but the engine must "
            "be running. Give the engine's speed in rpm, not the vehicle's."
        )
    if not np.array_equal(times, cycle["torque"][0]):
        raise ox.ModelError("A drive cycle's speed and torque must be given at the same times.")
    return times, speeds, cycle["torque"][1]


def build(case: str = "b", box: Any = None, cycle: Any = None) -> ox.Ocp:
    """`box`, if given, maps states, controls and speed to the stacked `Outputs`.

    A `cycle` sets the horizon, on intervals no longer than the case's. The engine starts steady
    at 1500 rpm and 800 Nm, so a cycle should start near there.
    """
    if case not in CASES:
        raise ox.ModelError(f"The diesel engine has the cases 'a' and 'b', not {case!r}.")
    duration, mesh, swing = CASES[case]
    times, speeds, demands = driving_pattern(duration, swing) if cycle is None else own_cycle(cycle)
    intervals = ceil(round(mesh.count * (times[-1] - times[0]) / duration, 6))

    ocp = ox.Ocp(t0=times[0], tf=times[-1], mesh=ox.Radau(intervals, mesh.degree))
    speed = ocp.signal("speed", times, speeds)
    demand = ocp.signal("torque", times, demands)
    nox_limit = ocp.parameter("nox_limit", NOX_LIMIT)
    soot_limit = ocp.parameter("soot_limit", SOOT_LIMIT)
    # The lower bounds keep clear of the infinite slopes in the turbocharger's maps.
    x = [
        ocp.state("intake pressure", initial=STEADY_STATE[0], lower=1.05e5),
        ocp.state("exhaust pressure", initial=STEADY_STATE[1], lower=1.05e5),
        ocp.state("intake oxygen", initial=STEADY_STATE[2], lower=0, upper=OXYGEN_IN_AIR),
        ocp.state("exhaust oxygen", initial=STEADY_STATE[3], lower=0, upper=OXYGEN_IN_AIR),
        ocp.state("turbo speed", initial=STEADY_STATE[4], lower=3000),
    ]
    u = [
        ocp.control("fuel", lower=1, upper=250, guess=STEADY_INPUTS[0]),
        ocp.control("egr", lower=0, upper=80, guess=STEADY_INPUTS[1]),
        ocp.control("vgt", lower=20, upper=100, guess=STEADY_INPUTS[2]),
        ocp.control("advance", lower=-10, upper=10),
    ]

    if box is None:
        out = engine(x, u, speed, ca)
    else:
        stacked = ca.vertsplit(box(ca.vertcat(*x, *u, speed)))
        out = Outputs(stacked[:5], *stacked[5:])
    ocp.dynamics(x, out.rates)
    ocp.subject_to(out.torque == demand, name="torque demand")
    ocp.subject_to(out.oxygen_ratio >= SMOKE_LIMIT, name="smoke")
    ocp.subject_to((0.65 <= x[0] / x[1]) <= 0.999, name="EGR flow direction")  # noqa: SIM300

    energy = ocp.integral(demand * speed * pi / 30) / 3.6e6  # kWh
    ocp.subject_to(1000 * ocp.integral(out.nox) <= nox_limit * energy, name="NOx")
    ocp.subject_to(1000 * ocp.integral(out.soot) <= soot_limit * energy, name="soot")
    ocp.minimize(1000 * ocp.integral(out.fuel))
    return ocp

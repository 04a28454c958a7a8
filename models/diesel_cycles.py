"""Drive cycles for the diesel engine: the engine's speed and the torque demand over time.

The built-in cycles, and the speeds and the full-load curve that per cents refer to, are OURS.
"""

from collections.abc import Mapping
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

import ocp_ext as ox

from .diesel_engine import friction_torque

CYCLE_UNITS: dict[str, Any] = {"time": "s", "speed": ("rpm", "%"), "torque": ("Nm", "%")}
# Test cycles write "m" for motoring, with no fuel. Any demand below the engine's drag means that.
CYCLE_MARKERS = {"m": -1000.0}
PUMPING_TORQUE = 40.0  # Nm: added to friction, it is more than the drag of a motored engine

IDLE_SPEED = 600.0  # rpm, which is 0 %
RATED_SPEED = 2000.0  # rpm, which is 100 %
FULL_LOAD = ([600, 1000, 1400, 2000], [1000, 1900, 1900, 1500])  # rpm and Nm, which is 100 %

# A start from idle, a gear change, a hard pull and a stop. A row a second, in per cents.
_M = CYCLE_MARKERS["m"]
STOP_AND_GO = {
    "speed": [0, 0, 0, 8, 22, 36, 44, 30, 36, 43, 50, 54, 55, 52, 44, 32, 18, 5, 0, 0, 0],
    "torque": [0, 0, 10, 30, 35, 25, 0, 10, 95, 90, 70, 30, 15, _M, _M, _M, _M, _M, 0, 0, 0],
}


class Cycle(NamedTuple):
    times: Any  # s
    speeds: Any  # rpm
    demands: Any  # Nm


def driving_pattern(duration: float, swing: float) -> Cycle:
    """A cycle under boost, with the torque swinging by this much about 800 Nm."""
    t = np.linspace(0, duration, round(20 * duration) + 1)
    speeds = 1500 + 200 * np.sin(0.25 * t)
    return Cycle(t, speeds, 800 + swing * np.sin(0.6 * t) * np.cos(0.11 * t))


def own_cycle(cycle: Any) -> Cycle:
    """From "stop-and-go", a file, or (times, values) by name as `ox.read_signals` returns them.

    Speed and torque are in rpm and Nm, unless the file says that they are in per cents.
    """
    if isinstance(cycle, str) and cycle == "stop-and-go":
        speeds, demands = (np.array(column, dtype=float) for column in STOP_AND_GO.values())
        return _in_engine_units(np.arange(len(speeds), dtype=float), speeds, demands, "%", "%")
    if isinstance(cycle, str | PathLike):
        names = ["speed", "torque"]
        cycle = ox.read_signals(cycle, names, units=CYCLE_UNITS, markers=CYCLE_MARKERS)
    if not isinstance(cycle, Mapping) or "speed" not in cycle or "torque" not in cycle:
        raise ox.ModelError(f"cycle={cycle!r:.80} is not a file, or signals 'speed' and 'torque'.")
    if not np.array_equal(cycle["speed"][0], cycle["torque"][0]):
        raise ox.ModelError("A drive cycle's speed and torque must be given at the same times.")
    times, speeds = (np.asarray(column, dtype=float) for column in cycle["speed"])
    demands = np.asarray(cycle["torque"][1], dtype=float)
    stated = cycle.units if isinstance(cycle, ox.Signals) else {}
    units = {name.strip().lower(): unit for name, unit in stated.items()}
    return _in_engine_units(times, speeds, demands, units.get("speed", ""), units.get("torque", ""))


def _in_engine_units(
    times: Any, speeds: Any, demands: Any, speed_unit: str, torque_unit: str
) -> Cycle:
    if speed_unit == "%":
        speeds = IDLE_SPEED + (RATED_SPEED - IDLE_SPEED) * speeds / 100
    if speeds.min() <= 0:
        raise ox.ModelError(
            f"The speed is {speeds.min():g} at t = {times[speeds.argmin()]:g}, but the engine must "
            "be running. Give the engine's speed in rpm, not the vehicle's, or give its unit as %."
        )
    if torque_unit == "%":
        demands = np.interp(speeds, *FULL_LOAD) * demands / 100
    # The brakes take the rest, and the fuel returns soon after the demand starts to rise.
    return Cycle(times, speeds, np.maximum(demands, -friction_torque(speeds) - PUMPING_TORQUE))

"""Identify a heat shield's conductivity k(T) from two noisy thermocouples.

Example 4 of Zhang, Du, Hu and Huang, "An unconstrained-like control-based dynamic method for
optimization problems with simple bounds". k is the polynomial through five nodes, and θ ≥ 0 holds
its rise from each node to the next.

The paper omits the nodes, the sensors' places and weights, the sampling, the grid and the true k.
Those here are ours; as the truth we take the values that the paper identified. The measurements
come from the same discrete model as the fit.
"""

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

HEAT_CAPACITY = 1000.0 * 1000.0  # ρ Cp, J/(m³ K)
THICKNESS = 0.01  # m
COLD, HOT = 600.0, 1000.0  # K
HEATING_RATE = 16.0  # K/s
DURATION = 100.0  # s
NOISE = 6.0  # K
GUESS = 2.0

# Ours.
NODES = np.linspace(COLD, HOT, 5)  # K
TRUTH = np.diff([0, 0.8614, 1.0743, 1.2919, 1.6482, 2.0947])  # θ, W/(m K)
CELLS = 10
SENSORS = [3, 7]  # in cells from the hot face, with equal weights
STEP = 1.0  # s, between time levels and between measurements


def conductivity(theta: Any, temperature: Any) -> Any:
    """k(T), for symbols or numbers."""
    reduced = (temperature - COLD) / (HOT - COLD)
    to_powers = np.linalg.inv(np.vander((NODES - COLD) / (HOT - COLD))) @ np.tri(len(NODES))
    coefficients, value = to_powers @ theta, 0.0
    for index in range(len(NODES)):
        value = value * reduced + coefficients[index]
    return value


def _time_step() -> ca.Function:
    """Implicit Euler on the grid's nodes, with k taken at the old temperatures."""
    old, theta, face = ca.SX.sym("T", CELLS + 1), ca.SX.sym("theta", 5), ca.SX.sym("face")
    k = conductivity(theta, (old[1:] + old[:-1]) / 2)
    fourier = k * STEP / (HEAT_CAPACITY * (THICKNESS / CELLS) ** 2)
    # Eliminate from the hot face: T[i] = carried[i] + share[i] T[i + 1].
    carried, share = [face], [0.0]
    for i in range(1, CELLS):
        pivot = 1 + fourier[i] + fourier[i - 1] * (1 - share[-1])
        carried.append((old[i] + fourier[i - 1] * carried[-1]) / pivot)
        share.append(fourier[i] / pivot)
    new = [COLD]
    for i in reversed(range(CELLS)):
        new.insert(0, carried[i] + share[i] * new[0])
    return ca.Function("step", [old, theta, face], [ca.vertcat(*new)])


def readings(theta: Any) -> Any:
    """The sensors' temperatures, with a column for each time."""
    times = np.arange(STEP, DURATION + STEP / 2, STEP)
    face = np.minimum(COLD + HEATING_RATE * times, HOT)
    return _time_step().mapaccum(len(times))(COLD, theta, face[None])[SENSORS, :]


def largest_error(theta: NDArray[np.float64]) -> float:
    """In k, between the cold and hot temperatures."""
    return float(np.abs(conductivity(theta - TRUTH, np.linspace(COLD, HOT, 401))).max())


def build(seed: int = 0, noise: float = NOISE, start: ArrayLike = GUESS) -> dict[str, Any]:
    true = readings(TRUTH).full()
    measured = true + np.random.default_rng(seed).normal(0, noise, true.shape)
    theta = ca.MX.sym("theta", 5)
    misfit = STEP * ca.sumsqr(readings(theta) - measured) / len(SENSORS)
    return {"x": theta, "f": misfit, "x0": start, "lbx": 0}

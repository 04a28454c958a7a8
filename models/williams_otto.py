"""The Williams-Otto reactor: the plant has three reactions, and the model knows of two.

A stirred tank at steady state. The set-points are the feed of B and the temperature, the outputs
are mass fractions, and the cost is minus the profit. The constants are those in common use in
public implementations of this benchmark. The optima were computed here with IPOPT. The noise
model and the bounds on the estimated rate factors are ours.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

import ocp_ext as ox

FEED_A = 1.8275  # kg/s
HOLD_UP = 2105.2  # kg
KELVIN = 273.15
TYPICAL = {"A": 0.09, "B": 0.39, "C": 0.015, "P": 0.11, "E": 0.29, "G": 0.11}  # mass fractions
MEASURED = "ABPEG"  # the model has no C

# By whether the case is the constrained one. Set-points are (kg/s, °C).
MODEL_OPTIMUM = {False: (4.76941, 78.22269), True: (4.63311, 76.23207)}
PLANT_OPTIMUM = {False: (4.78747, 89.70282), True: (4.38936, 80.49482)}
BEST_PROFIT = {False: 190.99060, True: 75.81995}


def plant_balances(feed_b: Any, temperature: Any, fractions: Any) -> Any:
    """A + B → C, B + C → P + E and C + P → G."""
    a, b, c, p, e, g = ca.vertsplit(fractions)
    flow, kelvin = FEED_A + feed_b, temperature + KELVIN
    r1 = HOLD_UP * 1.6599e6 * ca.exp(-6666.7 / kelvin) * a * b
    r2 = HOLD_UP * 7.2117e8 * ca.exp(-8333.3 / kelvin) * b * c
    r3 = HOLD_UP * 2.6745e12 * ca.exp(-11111 / kelvin) * c * p
    return ca.vertcat(
        FEED_A - flow * a - r1,
        feed_b - flow * b - r1 - r2,
        -flow * c + 2 * r1 - 2 * r2 - r3,
        -flow * p + r2 - r3 / 2,
        -flow * e + 2 * r2,
        -flow * g + 1.5 * r3,
    )


def model_balances(feed_b: Any, temperature: Any, fractions: Any, factors: Any) -> Any:
    """A + 2B → P + E and A + B + P → G, each rate multiplied by its factor."""
    a, b, p, e, g = ca.vertsplit(fractions)
    flow, kelvin = FEED_A + feed_b, temperature + KELVIN
    r1 = factors[0] * HOLD_UP * 2.189e8 * ca.exp(-8077.6 / kelvin) * a * b**2
    r2 = factors[1] * HOLD_UP * 4.310e13 * ca.exp(-12438.5 / kelvin) * a * b * p
    return ca.vertcat(
        FEED_A - flow * a - r1 - r2,
        feed_b - flow * b - 2 * r1 - r2,
        -flow * p + r1 - r2,
        -flow * e + 2 * r1,
        -flow * g + 3 * r2,
    )


class Plant:
    """The measured fractions at given set-points, each with relative Gaussian `noise`."""

    def __init__(self, noise: float = 0.0, seed: int = 0) -> None:
        setpoints, fractions = ca.SX.sym("setpoints", 2), ca.SX.sym("fractions", len(TYPICAL))
        balances = plant_balances(setpoints[0], setpoints[1], fractions)
        system = {"x": fractions, "p": setpoints, "g": balances}
        self._steady_state = ca.rootfinder("plant", "newton", system)
        self._noise, self._random = noise, np.random.default_rng(seed)

    def __call__(self, setpoints: Any) -> Any:
        fractions = self._steady_state(list(TYPICAL.values()), setpoints).full().ravel()
        measured = fractions[[list(TYPICAL).index(species) for species in MEASURED]]
        return measured * (1 + self._noise * self._random.standard_normal(measured.size))


def profit(setpoints: Any, fractions: Any, constrained: bool = False) -> Any:
    """Sales of P and E less the cost of the feeds. The two cases have different prices."""
    p, e, a, b = (1043.38, 20.92, 79.23, 118.34) if constrained else (1143.38, 25.92, 76.23, 114.34)
    feed_b = setpoints[0]
    return (FEED_A + feed_b) * (p * fractions[2] + e * fractions[3]) - a * FEED_A - b * feed_b


def build(
    constrained: bool = False,
    *,
    noise: float = 0.0,
    seed: int = 0,
    estimate_rates: bool = False,
    move_limit: Any = None,
) -> ox.SetpointProblem:
    """The classic case, or the one with limits on A and G. Both start at the model's optimum."""
    setpoints = ca.vertcat(ca.SX.sym("F_B"), ca.SX.sym("T"))
    fractions = ca.vertcat(*(ca.SX.sym(f"X_{species}") for species in MEASURED))
    factors = ca.SX.sym("rate_factor", 2) if estimate_rates else None
    limits = {"X_A limit": fractions[0] <= 0.12, "X_G limit": fractions[4] <= 0.08}
    return ox.SetpointProblem(
        setpoints=setpoints,
        outputs=fractions,
        cost=-profit(setpoints, fractions, constrained),
        equations=model_balances(
            setpoints[0], setpoints[1], fractions, (1, 1) if factors is None else factors
        ),
        state_guess=[TYPICAL[species] for species in MEASURED],
        state_lower=0,
        state_upper=1,
        parameters=factors,
        parameter_guess=1,
        parameter_lower=0.1,
        parameter_upper=10,
        plant=Plant(noise, seed),
        lower=[4, 70] if constrained else [3, 70],
        upper=[7, 100] if constrained else [6, 100],
        guess=MODEL_OPTIMUM[constrained],
        constraints=limits if constrained else None,
        move_limit=move_limit,
    )

"""Closed-loop predictive control of a cooled stirred tank with an exothermic reaction A → B.

The controller takes the tank from its cool steady state to the unstable middle one, and holds it
there when the feed warms up. The equations are the textbook balances of mass and heat. The values,
the weights and the limits are OURS.

Minutes, litres, moles and kelvins. `controller` is the controller as it would go to a plant, and
`simulate` runs it. `build` is one plain horizon, and `closed_loop` repeats that with an ordinary
`Solver`, to compare plugins and warm starts.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import ocp_ext as ox

DILUTION = 1.0  # 1/min
FEED_CONCENTRATION = 1.0  # mol/l
FEED_TEMPERATURE = 350.0  # K
RATE_FACTOR, ACTIVATION = 7.2e10, 8750.0  # 1/min, K
HEATING = 209.2  # K l/mol
COOLING = 2.092  # 1/min
COOL_STATE = (0.877, 324.5)  # mol/l, K
TARGET, MAX_TEMPERATURE = 350.0, 355.0  # K
COOLANT_RANGE = (280.0, 320.0)  # K
SAMPLE, SAMPLES_AHEAD = 0.05, 20  # min
MAX_COOLANT_RATE = 200.0  # K/min
WARMING = [0.0, 1.5, 2.0], [FEED_TEMPERATURE, FEED_TEMPERATURE, FEED_TEMPERATURE + 10]  # min, K
SET_POINTS = [0.0, 3.0], [TARGET, TARGET - 5]  # min, K


def rates(state: Any, coolant: Any, feed: Any, lib: Any = np) -> list[Any]:
    concentration, temperature = state[0], state[1]
    reaction = RATE_FACTOR * lib.exp(-ACTIVATION / temperature) * concentration
    return [
        DILUTION * (FEED_CONCENTRATION - concentration) - reaction,
        DILUTION * (feed - temperature) + HEATING * reaction + COOLING * (coolant - temperature),
    ]


def control_problem() -> ox.Ocp:
    """The controller's model. Its signals are in the plant's own time."""
    ocp = ox.Ocp(tf=SAMPLE * SAMPLES_AHEAD, mesh=ox.Radau(SAMPLES_AHEAD, 2, controls="constant"))
    feed = ocp.signal("feed", *WARMING)
    target = ocp.signal("target", *SET_POINTS, hold=True)
    x = ocp.state("x", 2, initial=COOL_STATE)
    coolant = ocp.control("coolant", lower=COOLANT_RANGE[0], upper=COOLANT_RANGE[1], guess=300)
    change = ocp.rate(coolant)

    ocp.dynamics(x, rates(x, coolant, feed, ca))
    ocp.subject_to((change >= -MAX_COOLANT_RATE) <= MAX_COOLANT_RATE, "coolant rate")
    # Soft, so that a tank which is too hot already still gets the best move there is.
    ocp.subject_to(x[1] <= MAX_TEMPERATURE, "temperature limit", penalty=1e3)
    ocp.minimize(ocp.integral((x[1] - target) ** 2 + 1e-4 * change**2))
    return ocp


def controller(**options: Any) -> Any:
    """The `ox.Controller`, with any of its keywords. `export_c(folder)` writes it as C."""
    return ox.Controller(control_problem(), SAMPLE, **options)


def simulate(steps: int = 80, **options: Any) -> Any:
    """The log of a closed loop with noisy measurements, which has `plot()` and `to_csv(file)`."""
    return controller(**options).simulate(steps, noise={"x": [0.001, 0.05]})


def build() -> ox.Ocp:
    # Time runs from now, and each move is held for a sample, as the plant will get it.
    ocp = ox.Ocp(tf=SAMPLE * SAMPLES_AHEAD, mesh=ox.Radau(SAMPLES_AHEAD, 2, controls="constant"))
    feed = ocp.signal("feed", [0, SAMPLE * SAMPLES_AHEAD], [FEED_TEMPERATURE] * 2)
    target = ocp.parameter("target", TARGET)
    x = ocp.state("x", 2, initial=COOL_STATE)
    coolant = ocp.control("coolant", lower=COOLANT_RANGE[0], upper=COOLANT_RANGE[1], guess=300)

    ocp.dynamics(x, rates(x, coolant, feed, ca))
    ocp.subject_to(x[1] <= MAX_TEMPERATURE, name="temperature limit")
    ocp.minimize(ocp.integral((x[1] - target) ** 2 + 1e-3 * (coolant - 300) ** 2))
    return ocp


def warming_feed(t: Any) -> Any:
    return np.interp(t, *WARMING)


class Record(NamedTuple):
    times: Any  # of each move
    states: Any  # as measured at those times
    moves: Any
    iterations: list[int]


def closed_loop(
    plugin: Any = "auto",
    steps: int = 60,
    feed: Callable[[Any], Any] = warming_feed,
    warm: bool = True,
) -> Record:
    """The plant is integrated accurately, so it differs from the controller's coarse model."""
    from scipy.integrate import solve_ivp

    solver = ox.Solver(build(), plugin)
    ahead, times = SAMPLE * np.arange(SAMPLES_AHEAD + 1), SAMPLE * np.arange(steps)
    state, plan = np.array(COOL_STATE), None
    states, moves, iterations = [], [], []
    for now in times:
        known = {"x": state, "feed": (ahead, feed(now + ahead))}
        with warnings.catch_warnings(action="ignore", category=ox.AccuracyWarning):
            plan = solver.solve(start=plan if warm else None, parameters=known)
        states.append(state)
        moves.append(plan["coolant"](0))
        iterations.append(plan.iterations)
        plant = solve_ivp(
            lambda t, x: rates(x, moves[-1], feed(t)), (now, now + SAMPLE), state, rtol=1e-8
        )
        state = plant.y[:, -1]
    return Record(times, np.array(states), np.array(moves), iterations)

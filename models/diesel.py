"""Least fuel for a diesel engine on a drive cycle, within limits on NOx and soot.

The form of the problem and the sizes of its two cases are from Asprion, Chinellato and Guzzella,
Journal of Applied Mathematics, 2014, article 341716. Their engine model and driving patterns are
not public. The engine here is that of `diesel_engine`, with EGR in the place of rail pressure; the
driving patterns and all limits are OURS, so the optima are not the paper's.

Radau collocation has no control at t = 0, so there are 113 and 1,949 variables where the paper
has 117 and 1,953. The objective is in grams.

A real cycle also idles, coasts, and asks for torque faster than the turbocharger can follow. What
`build(cycle=...)` adds for that is OURS too: see `_on_a_cycle`.
"""

from functools import partial
from itertools import pairwise
from math import ceil, pi
from typing import Any

import casadi as ca
import numpy as np

import ocp_ext as ox

from .diesel_cycles import CYCLE_MARKERS, CYCLE_UNITS, Cycle, driving_pattern, own_cycle
from .diesel_engine import OXYGEN_IN_AIR, P_AMBIENT, STEADY_INPUTS, STEADY_STATE, Outputs, engine

__all__ = ["CYCLE_MARKERS", "CYCLE_UNITS", "build", "driving_pattern"]

# Duration [s], mesh, and the swing of the torque demand [Nm].
CASES = {"a": (6.0, ox.Radau(12, 1), 150.0), "b": (57.6, ox.Radau(72, 3), 350.0)}
NOX_LIMIT = 4.0  # g/kWh
SOOT_LIMIT = 0.055  # g/kWh
SMOKE_LIMIT = 1.2  # the least ratio of oxygen to what the fuel burns
MOST_FUEL = 250.0  # mg per cycle and cylinder
UNITS = {
    "intake pressure": "Pa",
    "exhaust pressure": "Pa",
    "intake oxygen": "kg/kg",
    "exhaust oxygen": "kg/kg",
    "turbo speed": "rad/s",
}

# On a cycle.
SHORTFALL_PRICE = 2000.0  # g/kWh of work not delivered: ten times the fuel that it would take
VALVE_PRICE = 2e-3  # g/s for each (%/s)² that a valve moves at
SETTLING_TIME = 200.0  # s at the first row, after which the engine is steady
LEAST_POWER = 20e3  # W: the emission limits count no less, so that idling has an allowance


def build(case: str = "b", box: Any = None, cycle: Any = None) -> ox.Ocp:
    """The problem.

    Args:
        case: "a" or "b". With a cycle, it gives only the mesh's degree and its longest interval.
        box: If given, it maps the states, the controls and the speed to the stacked `Outputs`.
        cycle: A file with speed and torque over time, what `ox.read_signals` read from one, or
            "stop-and-go". It sets the horizon.
    """
    if case not in CASES:
        raise ox.ModelError(f"The diesel engine has the cases 'a' and 'b', not {case!r}.")
    duration, mesh, swing = CASES[case]
    if cycle is None:
        return _under_boost(driving_pattern(duration, swing), mesh, box)
    own = own_cycle(cycle)
    return _on_a_cycle(own, _mesh_for(own.times, duration / mesh.count, mesh), box)


def _under_boost(cycle: Cycle, mesh: ox.Radau, box: Any) -> ox.Ocp:
    """The paper's problem: the torque is met exactly, from a steady 1500 rpm and 800 Nm."""
    ocp, speed, demand = _driven(cycle, mesh)
    # The lower bounds keep clear of the infinite derivatives in the turbocharger's maps.
    lower = (1.05e5, 1.05e5, 0, 0, 3000)
    upper = (None, None, OXYGEN_IN_AIR, OXYGEN_IN_AIR, None)
    x = [
        ocp.state(name, initial=STEADY_STATE[i], lower=lower[i], upper=upper[i], unit=unit)
        for i, (name, unit) in enumerate(UNITS.items())
    ]
    u = _controls(ocp, least_fuel=1, fuel_guess=STEADY_INPUTS[0])
    out = _engine(x, u, speed, box, clipped=False)

    ocp.dynamics(x, out.rates)
    ocp.subject_to(out.torque == demand, name="torque demand")
    ocp.subject_to(out.oxygen_ratio >= SMOKE_LIMIT, name="smoke")
    ocp.subject_to((0.65 <= x[0] / x[1]) <= 0.999, name="EGR flow direction")  # noqa: SIM300
    _limit_emissions(ocp, out, power=demand * speed * pi / 30)
    ocp.minimize(1000 * ocp.integral(out.fuel))
    return ocp


def _on_a_cycle(cycle: Cycle, mesh: ox.Radau, box: Any) -> ox.Ocp:
    """The same for any cycle, with the engine's clipped maps, from a steady start.

    Torque that the engine cannot give is a shortfall, at a price. Where the demand is below its
    drag, the fuel is cut and the brakes take the rest.
    """
    ocp, speed, demand = _driven(cycle, mesh)
    times, plain = plainly_driven(cycle)
    guesses = [partial(np.interp, xp=times, fp=column.copy()) for column in plain.T]
    # These bounds are never reached. They keep iterates out of the maps' flat, clipped parts.
    lower = (5e4, P_AMBIENT, 0, 0, 500)
    upper = (None, None, None, None, 15e3)
    x = [
        ocp.state(
            name, initial=plain[0, i], lower=lower[i], upper=upper[i], guess=guesses[i], unit=unit
        )
        for i, (name, unit) in enumerate(UNITS.items())
    ]
    u = _controls(ocp, least_fuel=0, fuel_guess=guesses[5])
    shortfall = ocp.control("shortfall", lower=0, scale=100, unit="Nm")
    out = _engine(x, u, speed, box, clipped=True)

    ocp.dynamics(x, out.rates)
    ocp.output("engine torque", out.torque, unit="Nm")
    ocp.output("fuel flow", 1000 * out.fuel, unit="g/s")
    ocp.subject_to(out.torque + shortfall >= demand, name="torque demand")
    ocp.subject_to(1 / out.oxygen_ratio <= 1 / SMOKE_LIMIT, name="smoke")  # near linear in the fuel
    _limit_emissions(ocp, out, power=ca.fmax(demand * speed * pi / 30, LEAST_POWER))
    cost = 1000 * out.fuel + SHORTFALL_PRICE * shortfall * speed * pi / 30 / 3.6e6
    # Valves that move for free would jump from point to point inside an interval.
    if mesh.degree != 1:
        valves = ca.vertcat(*u[1:3])
        ocp.subject_to(ocp.at_start(valves) == ca.DM(STEADY_INPUTS[1:]), name="steady valves")
        cost += VALVE_PRICE * ca.sumsqr(ocp.rate(valves))
    ocp.minimize(ocp.integral(cost))
    return ocp


def _driven(cycle: Cycle, mesh: ox.Radau) -> tuple[ox.Ocp, ca.MX, ca.MX]:
    """An empty problem over the cycle, with the speed and the torque demand."""
    ocp = ox.Ocp(t0=cycle.times[0], tf=cycle.times[-1], mesh=mesh)
    speed = ocp.signal("speed", cycle.times, cycle.speeds)
    return ocp, speed, ocp.signal("torque", cycle.times, cycle.demands)


def _controls(ocp: ox.Ocp, least_fuel: float, fuel_guess: Any) -> list[ca.MX]:
    return [
        ocp.control("fuel", lower=least_fuel, upper=MOST_FUEL, guess=fuel_guess, unit="mg"),
        ocp.control("egr", lower=0, upper=80, guess=STEADY_INPUTS[1], unit="%"),
        ocp.control("vgt", lower=20, upper=100, guess=STEADY_INPUTS[2], unit="%"),
        ocp.control("advance", lower=-10, upper=10, unit="deg"),
    ]


def _engine(x: list[ca.MX], u: list[ca.MX], speed: ca.MX, box: Any, *, clipped: bool) -> Outputs:
    if box is None:
        return engine(x, u, speed, ca, clipped=clipped)
    stacked = ca.vertsplit(box(ca.vertcat(*x, *u, speed)))
    return Outputs(stacked[:5], *stacked[5:])


def _limit_emissions(ocp: ox.Ocp, out: Outputs, power: ca.MX) -> None:
    """Limit the total NOx and soot, in grams for each kWh of this power [W]."""
    nox_limit = ocp.parameter("nox_limit", NOX_LIMIT)
    soot_limit = ocp.parameter("soot_limit", SOOT_LIMIT)
    energy = ocp.integral(power) / 3.6e6
    ocp.subject_to(1000 * ocp.integral(out.nox) <= nox_limit * energy, name="NOx")
    ocp.subject_to(1000 * ocp.integral(out.soot) <= soot_limit * energy, name="soot")


def _mesh_for(times: Any, longest: float, like: ox.Radau) -> ox.Radau:
    """Intervals no longer than `longest`. Unless the samples are dense, each is a breakpoint."""
    dense = np.median(np.diff(times)) < longest / 2
    corners = times[[0, -1]] if dense else times
    counts = np.ceil(np.round(np.diff(corners) / longest, 6)).astype(int)
    if np.allclose(np.diff(corners) / counts, np.ptp(times) / counts.sum(), rtol=1e-9):
        return ox.Radau(int(counts.sum()), like.degree)
    pieces = zip(pairwise(corners), counts, strict=True)
    edges = np.concatenate([np.linspace(*ends, count, endpoint=False) for ends, count in pieces])
    return ox.Radau(np.append((edges - times[0]) / np.ptp(times), 1), like.degree)


def plainly_driven(cycle: Cycle) -> tuple[Any, Any]:
    """A simulation from a steady start, with the valves at their usual positions and no advance.

    The fuel gives the demand, as far as its bounds and the smoke limit allow. Returns times, and a
    row with the states and the fuel at each.
    """
    t, x = ca.SX.sym("t"), ca.SX.sym("x", 5)
    given = ca.interpolant("cycle", "linear", [cycle.times], np.column_stack(cycle[1:]).ravel())
    speed, demand = ca.vertsplit(given(ca.fmax(t, cycle.times[0])))

    def outputs(fuel: Any) -> Outputs:
        inputs = [fuel, *STEADY_INPUTS[1:], 0]
        return engine(ca.vertsplit(x), inputs, speed, ca, passes=10, clipped=True)

    # The torque is linear in the fuel, and the oxygen ratio inversely proportional to it.
    none, most = outputs(0), outputs(MOST_FUEL)
    share = ca.fmax((demand - none.torque) / (most.torque - none.torque), 0)
    fuel = MOST_FUEL * ca.fmin(share, ca.fmin(most.oxygen_ratio / SMOKE_LIMIT, 1))
    system = {"t": t, "x": x, "ode": ca.vertcat(*outputs(fuel).rates)}

    first, last = cycle.times[[0, -1]]
    options = {"reltol": 1e-9, "abstol": 1e-10, "max_num_steps": 100_000}
    settle = ca.integrator("settle", "cvodes", system, first - SETTLING_TIME, first, options)
    steady = settle(x0=STEADY_STATE)["xf"]
    times = np.linspace(first, last, 1 + ceil(4 * (last - first)))
    options.update(reltol=1e-4, max_step_size=0.5)  # it is only a guess, but must see every row
    later = ca.integrator("drive", "cvodes", system, first, times[1:], options)(x0=steady)["xf"]
    states = ca.horzcat(steady, later)
    fuels = ca.Function("fuel", [t, x], [fuel])(times[None], states)
    return times, ca.vertcat(states, fuels).full().T

"""The diesel engine on a drive cycle, written in pyomo.dae.

The problem, and which of its values are ours, are those of `diesel`. Fuel and emissions are added
up by states, in grams. The limits are mutable parameters.
"""

from math import pi
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo import dae

import ocp_ext as ox

from .diesel import CASES, NOX_LIMIT, SMOKE_LIMIT, SOOT_LIMIT, driving_pattern
from .diesel_engine import OXYGEN_IN_AIR, STEADY_INPUTS, STEADY_STATE, engine

# Bounds. The lower ones keep clear of the infinite slopes in the turbocharger's maps.
STATES = {
    "intake pressure": (1.05e5, None),
    "exhaust pressure": (1.05e5, None),
    "intake oxygen": (0, OXYGEN_IN_AIR),
    "exhaust oxygen": (0, OXYGEN_IN_AIR),
    "turbo speed": (3000, None),
}
CONTROLS = {"fuel": (1, 250), "egr": (0, 80), "vgt": (20, 100), "advance": (-10, 10)}
TOTALS = ("fuel", "nox", "soot", "energy")


def build(case: str = "b") -> Any:
    if case not in CASES:
        raise ox.ModelError(f"The diesel engine has the cases 'a' and 'b', not {case!r}.")
    duration, mesh, swing = CASES[case]
    times, speeds, demands = driving_pattern(duration, swing)
    steady = dict(zip([*STATES, *CONTROLS], [*STEADY_STATE, *STEADY_INPUTS, 0.0], strict=True))

    m = pyo.ConcreteModel("diesel engine")
    m.t = dae.ContinuousSet(bounds=(0, duration))
    m.speed = pyo.Param(m.t, default=lambda _, t: float(np.interp(t, times, speeds)))
    m.demand = pyo.Param(m.t, default=lambda _, t: float(np.interp(t, times, demands)))
    m.nox_limit = pyo.Param(initialize=NOX_LIMIT, mutable=True)
    m.soot_limit = pyo.Param(initialize=SOOT_LIMIT, mutable=True)

    def guess(_: Any, t: float, name: str) -> float:
        return steady[name]

    m.x = pyo.Var(m.t, list(STATES), bounds=lambda _, t, name: STATES[name], initialize=guess)
    m.u = pyo.Var(m.t, list(CONTROLS), bounds=lambda _, t, name: CONTROLS[name], initialize=guess)
    m.total = pyo.Var(m.t, TOTALS, initialize=0)
    m.dx, m.dtotal = dae.DerivativeVar(m.x, wrt=m.t), dae.DerivativeVar(m.total, wrt=m.t)
    for name in STATES:
        m.x[0, name].fix()
    for name in TOTALS:
        m.total[0, name].fix()
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=mesh.count, ncp=mesh.degree)

    def operate(at: Any, t: float) -> None:
        x = [m.x[t, name] for name in STATES]
        out = engine(x, [m.u[t, name] for name in CONTROLS], m.speed[t], pyo)
        power = m.demand[t] * m.speed[t] * pi / 30 / 3.6e6  # kWh/s
        rates = dict(zip(STATES, out.rates, strict=True))
        flows = {
            "fuel": 1e3 * out.fuel,
            "nox": 1e3 * out.nox,
            "soot": 1e3 * out.soot,
            "energy": power,
        }
        at.air_path = pyo.Constraint(list(STATES), rule=lambda _, i: m.dx[t, i] == rates[i])
        at.totals = pyo.Constraint(TOTALS, rule=lambda _, i: m.dtotal[t, i] == flows[i])
        at.torque = pyo.Constraint(expr=out.torque == m.demand[t])
        at.smoke = pyo.Constraint(expr=out.oxygen_ratio >= SMOKE_LIMIT)
        at.egr_direction = pyo.Constraint(expr=(0.65, x[0] / x[1], 0.999))

    m.at = pyo.Block(list(m.t)[1:], rule=operate)
    total = {name: m.total[duration, name] for name in TOTALS}
    m.nox = pyo.Constraint(expr=total["nox"] <= m.nox_limit * total["energy"])
    m.soot = pyo.Constraint(expr=total["soot"] <= m.soot_limit * total["energy"])
    m.objective = pyo.Objective(expr=total["fuel"])
    return m

"""Goddard's rocket, written in pyomo.dae, with a free final time.

The problem is that of `goddard`. Time runs from 0 to 1, and the rates are multiplied by `tf`.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo import dae

from .goddard import AIR_DECAY, DRAG, DRY_MASS, EXHAUST_SPEED, MAX_THRUST, OPTIMUM

__all__ = ["OPTIMUM", "build"]


def build(intervals: int | None = 50) -> Any:
    """With `intervals=None` the model is left for `mesh=` to discretise."""
    m = pyo.ConcreteModel("Goddard's rocket")
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.tf = pyo.Var(bounds=(0, None), initialize=1)
    m.height = pyo.Var(m.t, bounds=(1, None), initialize=1)
    m.speed = pyo.Var(m.t, bounds=(0, None), initialize=lambda _, t: t * (1 - t))
    m.mass = pyo.Var(m.t, bounds=(DRY_MASS, 1), initialize=lambda _, t: 1 - (1 - DRY_MASS) * t)
    m.thrust = pyo.Var(m.t, bounds=(0, MAX_THRUST), initialize=MAX_THRUST / 2)
    m.dheight = dae.DerivativeVar(m.height)
    m.dspeed = dae.DerivativeVar(m.speed)
    m.dmass = dae.DerivativeVar(m.mass)

    def accelerate(m: Any, t: float) -> Any:
        drag = DRAG * m.speed[t] ** 2 * pyo.exp(-AIR_DECAY * (m.height[t] - 1))
        return m.dspeed[t] == m.tf * ((m.thrust[t] - drag) / m.mass[t] - 1 / m.height[t] ** 2)

    m.rise = pyo.Constraint(m.t, rule=lambda m, t: m.dheight[t] == m.tf * m.speed[t])
    m.accelerate = pyo.Constraint(m.t, rule=accelerate)
    m.burn = pyo.Constraint(
        m.t, rule=lambda m, t: m.dmass[t] == -m.tf * m.thrust[t] / EXHAUST_SPEED
    )
    m.height[0].fix(1)
    m.speed[0].fix(0)
    m.mass[0].fix(1)
    m.mass[1].fix(DRY_MASS)
    m.objective = pyo.Objective(expr=m.height[1], sense=pyo.maximize)

    if intervals is not None:
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=intervals, ncp=3)
    return m

"""The Van der Pol oscillator, written in pyomo.dae.

The problem is that of `van_der_pol`. The cost is a state, since Pyomo's own discretisation would
take an `Integral` by the trapezoidal rule.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo import dae

from .van_der_pol import OPTIMUM

__all__ = ["OPTIMUM", "build"]


def build(intervals: int | None = 50) -> Any:
    """With `intervals=None` the model is left for `mesh=` to discretise."""
    m = pyo.ConcreteModel("Van der Pol")
    m.t = dae.ContinuousSet(bounds=(0, 5))
    m.x = pyo.Var(m.t, [0, 1], initialize=lambda _, t, i: float(i))
    m.u = pyo.Var(m.t, bounds=(-0.3, 1), initialize=-0.01)
    m.cost = pyo.Var(m.t, initialize=0)
    m.dx, m.dcost = dae.DerivativeVar(m.x, wrt=m.t), dae.DerivativeVar(m.cost)

    def oscillator(m: Any, t: float, i: int) -> Any:
        x, y = m.x[t, 0], m.x[t, 1]
        return m.dx[t, i] == ((1 - y**2) * x - y + m.u[t], x)[i]

    m.oscillator = pyo.Constraint(m.t, [0, 1], rule=oscillator)
    m.running_cost = pyo.Constraint(
        m.t, rule=lambda m, t: m.dcost[t] == m.x[t, 0] ** 2 + m.x[t, 1] ** 2 + m.u[t] ** 2
    )
    m.x[0, 0].fix(0)
    m.x[0, 1].fix(1)
    m.cost[0].fix(0)
    m.objective = pyo.Objective(expr=m.cost[5])

    if intervals is not None:
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=intervals, ncp=3)
    return m

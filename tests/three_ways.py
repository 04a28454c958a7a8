"""Optimal-control problems, each written as an Ocp, in pyomo.dae and as an Opti loop."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo import dae

import ocp_ext as ox
from ocp_ext.models import cart_pole


@dataclass(frozen=True)
class Problem:
    """`rates` and `cost` take (x, u, library). With `free`, the time is minimised as well."""

    rates: Callable
    cost: Callable
    initial: tuple
    tf: float
    control: tuple  # lower, upper, guess
    final: tuple | None = None
    free: bool = False
    lowest: float | None = None  # a lower bound on every state

    def guess(self, fraction):
        final = self.initial if self.final is None else self.final
        return [a if b is None else a + fraction * (b - a) for a, b in zip(self.initial, final)]  # noqa: B905


def _oscillator(x, u, lib):
    return [(1 - x[1] ** 2) * x[0] - x[1] + u, x[0]]


def _slide(x, u, lib):
    return [x[2] * lib.sin(u), x[2] * lib.cos(u), 9.81 * lib.cos(u)]


def _pendulum(x, u, lib):
    return [x[1], u - lib.sin(x[0]) - 0.1 * x[1]]


def _room(x, u, lib):
    """Pressure in pascals and temperature in kelvins, heated in watts."""
    return [2e2 * (x[1] - 290) - 1e-7 * x[0] * (x[0] - 1e5), (u - 4e3 * (x[1] - 290)) / 2e6]


def _effort(x, u, lib):
    return u**2


PROBLEMS = {
    "Van der Pol": Problem(
        _oscillator, lambda x, u, _: x[0] ** 2 + x[1] ** 2 + u**2, (0, 1), 5, (-0.3, 1, 0)
    ),
    "cart-pole": Problem(
        lambda x, u, lib: cart_pole.rates([*x, u], lib),
        *(_effort, (0, 0, 0, 0), 2, (-20, 20, 0), (1, np.pi, 0, 0)),
    ),
    "pendulum": Problem(_pendulum, _effort, (0, 0), 4, (-2, 2, 0), (np.pi, 0)),
    "heater in SI units": Problem(
        _room,
        lambda x, u, _: (x[0] - 4e5) ** 2 + 0.05 * u**2,
        *((1e5, 290), 600, (0, 5e5, 0)),
    ),
    "pendulum, free time": Problem(_pendulum, _effort, (0, 0), 4, (-2, 2, 0), (1, 0), free=True),
    "Van der Pol, free time": Problem(
        _oscillator, _effort, (0, 1), 3, (-1, 1, 0), (0, 0), free=True
    ),
    "car, least time": Problem(
        lambda x, u, _: [x[1], u - 0.3 * x[1] ** 2],
        lambda *_: 0,
        (0, 0),
        1,
        (-1, 1, 0),
        (1, 0),
        True,
    ),
    "reactor": Problem(
        lambda x, u, _: [-(u + u**2 / 2) * x[0], u * x[0]],
        lambda x, u, _: -u * x[0],
        *((1, 0), 1, (0, 5, 1)),
        lowest=0,
    ),
    "brachistochrone": Problem(
        _slide, lambda *_: 0, (0, 0, 1), 1, (0, 1.5, 0.7), (2, 2, None), free=True
    ),
}


def as_ocp(problem, intervals):
    tf = ox.Free(guess=problem.tf, lower=0.1, upper=10) if problem.free else problem.tf
    ocp = ox.Ocp(tf=tf, mesh=ox.Radau(intervals, 3))
    ends = {} if problem.final is None else {"final": list(problem.final)}
    x = ocp.state(
        "x", len(problem.initial), initial=list(problem.initial), lower=problem.lowest, **ends
    )
    lower, upper, guess = problem.control
    u = ocp.control("u", lower=lower, upper=upper, guess=guess)
    ocp.dynamics(x, ca.vertcat(*problem.rates(ca.vertsplit(x), u, ca)))
    cost = ocp.integral(ca.MX(problem.cost(ca.vertsplit(x), u, ca)))
    ocp.minimize(cost + ocp.tf if problem.free else cost)
    return ocp


def as_pyomo(problem):
    """Undiscretised, in time that runs from 0 to 1."""
    m, states = pyo.ConcreteModel(), range(len(problem.initial))
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.tf = pyo.Var(bounds=(0.1, 10), initialize=problem.tf) if problem.free else problem.tf
    m.x = pyo.Var(
        m.t, states, bounds=(problem.lowest, None), initialize=lambda _, t, i: problem.guess(t)[i]
    )
    m.u = pyo.Var(m.t, bounds=problem.control[:2], initialize=problem.control[2])
    m.dx = dae.DerivativeVar(m.x, wrt=m.t)

    def at(function, m, t):
        return function([m.x[t, i] for i in states], m.u[t], pyo)

    m.ode = pyo.Constraint(
        m.t, states, rule=lambda m, t, i: m.dx[t, i] == m.tf * at(problem.rates, m, t)[i]
    )
    for t, values in ((0, problem.initial), (1, problem.final or ())):
        for i, value in enumerate(values):
            if value is not None:
                m.x[t, i].fix(value)
    m.cost = dae.Integral(m.t, rule=lambda m, t: at(problem.cost, m, t))
    m.objective = pyo.Objective(expr=m.tf * m.cost + (m.tf if problem.free else 0))
    return m


def as_opti(problem, intervals):
    nodes = ca.collocation_points(3, "radau")
    slopes, _, weights = (np.array(table) for table in ca.collocation_coeff(nodes))
    opti, size = ca.Opti(), len(problem.initial)
    tf = problem.tf
    if problem.free:
        tf = opti.variable()
        opti.subject_to(opti.bounded(0.1, tf, 10))
        opti.set_initial(tf, problem.tf)
    h, cost = tf / intervals, 0
    start = opti.variable(size)
    opti.subject_to(start == problem.initial)
    opti.set_initial(start, problem.initial)
    for k in range(intervals):
        x = opti.variable(size, 3)
        u = opti.variable(1, 3)
        opti.set_initial(x, np.array([problem.guess((k + c) / intervals) for c in nodes]).T)
        opti.set_initial(u, problem.control[2])
        opti.subject_to(opti.bounded(problem.control[0], u, problem.control[1]))
        if problem.lowest is not None:
            opti.subject_to(ca.vec(x) >= problem.lowest)
        changes = ca.horzcat(start, x) @ slopes
        for j in range(3):
            point = ca.vertsplit(x[:, j]), u[j], ca
            opti.subject_to(changes[:, j] == h * ca.vertcat(*problem.rates(*point)))
            cost += h * weights[j, 0] * problem.cost(*point)
        start = x[:, -1]
    for i, value in enumerate(problem.final or ()):
        if value is not None:
            opti.subject_to(start[i] == value)
    opti.minimize(cost + tf if problem.free else cost)
    return opti


def solve_three_ways(problem, plugin, intervals):
    return {
        "Ocp": ox.solve(as_ocp(problem, intervals), plugin, strategy="direct"),
        "pyomo.dae": ox.solve(
            as_pyomo(problem), plugin, strategy="direct", mesh=ox.Radau(intervals, 3)
        ),
        "Opti": ox.solve(as_opti(problem, intervals), plugin, strategy="direct"),
    }

"""Plants for closed-loop benchmarks, in raw physical units. All weights and limits are ours.

Each is stated once, in a form that every tool can be given: a model of ours, hand-written CasADi
and do-mpc.
"""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

import ocp_ext as ox
from ocp_ext.models import cart_pole, quadrotor, reactor_mpc


@dataclass(frozen=True)
class Plant:
    name: str
    rates: Callable  # (x, u) -> dx/dt
    cost: Callable  # (x, u) -> the running cost
    start: tuple
    lower: tuple  # of the controls
    upper: tuple
    guess: tuple
    sample: float
    noise: tuple  # the standard deviation of each state's disturbance over a sample
    intervals: int = 20
    state_upper: tuple | None = None

    def mesh(self, scheme):
        if scheme == "shooting":
            return ox.MultipleShooting(self.intervals, integrator="rk4", steps=1)
        return ox.Radau(self.intervals, 2, controls="constant")

    def ocp(self):
        ocp = ox.Ocp(tf=self.intervals * self.sample)
        x = ocp.state("x", len(self.start), initial=self.start, upper=self.state_upper)
        u = ocp.control("u", len(self.lower), lower=self.lower, upper=self.upper, guess=self.guess)
        ocp.dynamics(x, self.rates(x, u))
        ocp.minimize(ocp.integral(self.cost(x, u)))
        return ocp

    def function(self):
        """(x, u) -> the rates, and the running cost."""
        x, u = ca.SX.sym("x", len(self.start)), ca.SX.sym("u", len(self.lower))
        return ca.Function("model", [x, u], [self.rates(x, u), self.cost(x, u)])


def four_tanks(h, pumps):
    out = ca.DM([0.071, 0.057, 0.071, 0.057]) * ca.sqrt(2 * 981 * h)
    inflow = ca.vertcat(
        out[2] + 2.33 * pumps[0], out[3] + 2.01 * pumps[1], 1.34 * pumps[1], pumps[0]
    )
    return (inflow - out) / ca.DM([28, 32, 28, 32])


def masses(x, u):
    """Four masses in a row, joined by stiffening springs, and pushed at both ends."""
    stretch = ca.diff(ca.vertcat(0, x[:4], 0))
    force = ca.diff(400 * stretch + 2e5 * stretch**3) - 2 * x[4:] + ca.vertcat(u[0], 0, 0, u[1])
    return ca.vertcat(x[4:], force / 5)


PLANTS = (
    Plant(
        "reactor",
        lambda x, u: ca.vertcat(*reactor_mpc.rates(x, u[0], 350, ca)),
        lambda x, u: (x[1] - 350) ** 2 + 0.1 * (u[0] - 300) ** 2,
        start=reactor_mpc.COOL_STATE,
        lower=(280,),
        upper=(320,),
        guess=(300,),
        sample=0.05,
        noise=(0.002, 0.2),
    ),
    Plant(
        "servo (linear)",
        lambda x, u: ca.vertcat(x[1], 40 * u[0] - 2 * x[1]),
        lambda x, u: 100 * x[0] ** 2 + 0.1 * x[1] ** 2 + 0.01 * u[0] ** 2,
        start=(3, 0),
        lower=(-12,),
        upper=(12,),
        guess=(0,),
        sample=0.01,
        noise=(0.002, 0.1),
    ),
    Plant(
        "Van der Pol",
        lambda x, u: ca.vertcat((1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]),
        lambda x, u: ca.sumsqr(x) + u[0] ** 2,
        start=(0, -1),
        lower=(-1,),
        upper=(0.75,),
        guess=(0,),
        sample=0.2,
        noise=(0.01, 0.01),
        state_upper=(0.35, np.inf),
    ),
    Plant(
        "cart-pole",
        lambda x, u: ca.vertcat(*cart_pole.rates([*ca.vertsplit(x), u[0]], ca)),
        lambda x, u: (
            10 * x[0] ** 2 + 10 * (x[1] - np.pi) ** 2 + 0.1 * ca.sumsqr(x[2:]) + 0.01 * u[0] ** 2
        ),
        start=(0.5, np.pi - 0.5, 0, 0),
        lower=(-20,),
        upper=(20,),
        guess=(0,),
        sample=0.05,
        noise=(0.003, 0.003, 0.02, 0.02),
    ),
    Plant(
        "four tanks",
        four_tanks,
        lambda h, u: (h[0] - 15) ** 2 + (h[1] - 11) ** 2 + 0.1 * ca.sumsqr(u - 3),
        start=(12.4, 12.7, 1.8, 1.4),
        lower=(0.5, 0.5),
        upper=(6, 6),
        guess=(3, 3),
        sample=3.0,
        noise=(0.03, 0.03, 0.01, 0.01),
        state_upper=(14, np.inf, np.inf, np.inf),  # below the set-point, so it is always active
    ),
    Plant(
        "masses",
        masses,
        lambda x, u: 1e4 * ca.sumsqr(x[:4]) + 10 * ca.sumsqr(x[4:]) + 1e-3 * ca.sumsqr(u),
        start=(0.04, -0.02, 0.03, 0.05, 0, 0, 0, 0),
        lower=(-15, -15),
        upper=(15, 15),
        guess=(0, 0),
        sample=0.03,
        noise=(2e-4,) * 4 + (2e-3,) * 4,
    ),
    Plant(
        "quadrotor",
        lambda x, u: ca.vertcat(*quadrotor.rates([*ca.vertsplit(x[3:]), *ca.vertsplit(u)], ca)),
        lambda x, u: (
            10 * ca.sumsqr(x[:3])
            + ca.sumsqr(x[3:9])
            + 0.1 * ca.sumsqr(x[9:])
            + ca.sumsqr(u - quadrotor.HOVER)
        ),
        start=(1, -0.5, 0.5, 0, 0, 0.3) + (0,) * 6,
        lower=(0.5,) * 4,
        upper=(2.5,) * 4,
        guess=(quadrotor.HOVER,) * 4,
        sample=0.05,
        noise=(0.003,) * 6 + (0.02,) * 6,
    ),
)

"""A robot arm moved in the least time, with bang-bang controls.

From the COPS collection, whose optimum is quoted.
"""

from math import pi

import casadi as ca

import ocp_ext as ox

OPTIMUM = 9.14138
LENGTH = 5.0
TURN = 2 * pi / 3


def build() -> ox.Ocp:
    ocp = ox.Ocp(tf=ox.Free(guess=1), mesh=ox.Radau(50))
    rho = ocp.state("rho", initial=4.5, final=4.5, lower=0, upper=LENGTH)
    theta = ocp.state(
        "theta", initial=0, final=TURN, lower=-pi, upper=pi, guess=lambda t: TURN * t**2
    )
    phi = ocp.state("phi", initial=pi / 4, final=pi / 4, lower=0, upper=pi)
    rates = ocp.state("rates", 3, initial=0, final=0, guess=lambda t: [0, 2 * TURN * t, 0])
    u = ocp.control("u", 3, lower=-1, upper=1)

    inertia = ((LENGTH - rho) ** 3 + rho**3) / 3
    ocp.dynamics([rho, theta, phi], rates)
    ocp.dynamics(rates, u / ca.vertcat(LENGTH, inertia * ca.sin(phi) ** 2, inertia))
    ocp.minimize(ocp.tf)
    return ocp

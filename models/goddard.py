"""Goddard's rocket: the greatest height, with a singular arc.

Dimensionless, as in the COPS collection, whose optimum is quoted.
"""

import casadi as ca

import ocp_ext as ox

OPTIMUM = 1.01283
MAX_THRUST = 3.5
EXHAUST_SPEED = 0.5
DRAG = 310.0
AIR_DECAY = 500.0
DRY_MASS = 0.6


def build() -> ox.Ocp:
    ocp = ox.Ocp(tf=ox.Free(guess=1.0), mesh=ox.Radau(50))
    h = ocp.state("height", initial=1, lower=1)
    v = ocp.state("speed", initial=0, lower=0, guess=lambda t: t * (1 - t))
    m = ocp.state("mass", initial=1, final=DRY_MASS, lower=DRY_MASS, upper=1)
    thrust = ocp.control("thrust", lower=0, upper=MAX_THRUST, guess=MAX_THRUST / 2)

    drag = DRAG * v**2 * ca.exp(-AIR_DECAY * (h - 1))
    ocp.dynamics(h, v)
    ocp.dynamics(v, (thrust - drag) / m - 1 / h**2)
    ocp.dynamics(m, -thrust / EXHAUST_SPEED)
    ocp.maximize(ocp.at_end(h))
    return ocp

"""The brachistochrone: the quickest slide from (0, 0) to (2, 2) m, with y downwards.

The optimum is the cycloid's time, in seconds.
"""

import casadi as ca

import ocp_ext as ox

OPTIMUM = 0.8243386694
GRAVITY = 9.81  # m/s²


def build() -> ox.Ocp:
    ocp = ox.Ocp(tf=ox.Free(guess=1, upper=10), mesh=ox.Radau(20))
    x = ocp.state("x", initial=0, final=2, lower=0, upper=10)
    y = ocp.state("y", initial=0, final=2, lower=0, upper=10)
    v = ocp.state("speed", initial=0, lower=-50, upper=50, guess=lambda t: 6 * t)
    slope = ocp.control("angle", lower=-ca.pi / 2, upper=ca.pi / 2, guess=lambda t: t)

    ocp.dynamics(x, v * ca.sin(slope))
    ocp.dynamics(y, v * ca.cos(slope))
    ocp.dynamics(v, GRAVITY * ca.cos(slope))
    ocp.minimize(ocp.tf)
    return ocp

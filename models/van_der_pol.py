"""The Van der Pol oscillator, brought to rest with a bounded control.

The optimum is the one that PROPT quotes.
"""

import casadi as ca

import ocp_ext as ox

OPTIMUM = 2.8672595


def build() -> ox.Ocp:
    ocp = ox.Ocp(tf=5.0, mesh=ox.Radau(50))
    x = ocp.state("x", 2, initial=[0, 1])
    u = ocp.control("u", lower=-0.3, upper=1, guess=-0.01)

    ocp.dynamics(x, ca.vertcat((1 - x[1] ** 2) * x[0] - x[1] + u, x[0]))
    ocp.minimize(ocp.integral(ca.sumsqr(x) + u**2))
    return ocp

"""Bryson and Denham's double integrator, with a state constraint.

For a limit l ≤ 1/6 the optimum is 4/(9 l), and the limit binds from t = 3 l to 1 − 3 l.
"""

import ocp_ext as ox

LIMIT = 1 / 9
OPTIMUM = 4 / (9 * LIMIT)


def build() -> ox.Ocp:
    ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(30))
    x = ocp.state("x", initial=0, final=0, upper=LIMIT)
    v = ocp.state("v", initial=1, final=-1)
    u = ocp.control("u")

    ocp.dynamics(x, v)
    ocp.dynamics(v, u)
    ocp.minimize(ocp.integral(u**2) / 2)
    return ocp

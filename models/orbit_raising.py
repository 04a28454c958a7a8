"""Low-thrust transfer to the largest circular orbit in a given time.

Dimensionless, with the optimum that YAPSS quotes. The thrust direction is kept within the unit
circle rather than on it, which has the same optimum.
"""

import casadi as ca

import ocp_ext as ox

OPTIMUM = 1.5252777
DURATION = 3.32
THRUST = 0.1405
MASS_FLOW = 0.0749


def build() -> ox.Ocp:
    ocp = ox.Ocp(tf=DURATION, mesh=ox.Radau(50))
    r = ocp.state("radius", initial=1, lower=0.5, upper=10, guess=lambda t: 1 + t / DURATION / 2)
    theta = ocp.state("angle", initial=0, guess=lambda t: ca.pi * t / DURATION)
    vr = ocp.state("radial speed", initial=0, final=0)
    vt = ocp.state("tangential speed", initial=1, guess=lambda t: 1 - t / DURATION / 2)
    u = ocp.control("direction", 2, guess=lambda t: [t / DURATION, 1 - t / DURATION])

    acceleration = THRUST / (1 - MASS_FLOW * ocp.t)
    ocp.dynamics(r, vr)
    ocp.dynamics(theta, vt / r)
    ocp.dynamics(vr, vt**2 / r - 1 / r**2 + acceleration * u[0])
    ocp.dynamics(vt, -vr * vt / r + acceleration * u[1])
    ocp.subject_to(ca.sumsqr(u) <= 1, name="thrust")
    ocp.subject_to(ocp.at_end(vt - 1 / ca.sqrt(r)) == 0, name="circular orbit")
    ocp.maximize(ocp.at_end(r))
    return ocp

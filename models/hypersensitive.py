"""The hypersensitive problem: two short transients, far apart.

The optimum is the one that Pycollo quotes.
"""

import numpy as np

import ocp_ext as ox

OPTIMUM = 3.36206
HORIZON = 10000.0


def graded_mesh(intervals: int = 80) -> ox.Radau:
    """Intervals that grow geometrically from each end to the middle."""
    rising = np.append(0, np.geomspace(0.02, HORIZON / 2, intervals // 2)) / HORIZON
    return ox.Radau(np.append(rising, 1 - rising[-2::-1]))


def build() -> ox.Ocp:
    ocp = ox.Ocp(tf=HORIZON, mesh=graded_mesh())
    x = ocp.state("x", initial=1, final=1.5)
    u = ocp.control("u")

    ocp.dynamics(x, -(x**3) + u)
    ocp.minimize(ocp.integral(x**2 + u**2) / 2)
    return ocp

"""GENWOOD: the generalised Wood function over a box, in any multiple of four variables.

Example 3 of Zhang, Du, Hu and Huang, "An unconstrained-like control-based dynamic method for
optimization problems with simple bounds".
"""

from typing import Any

import casadi as ca
import numpy as np

import ocp_ext as ox

LOWER, UPPER = 1.1, 2.1
MINIMISER = (1.1, 1.175317, 1.1, 1.171472)  # repeated
OPTIMUM = 37.912881  # for n = 100. IPOPT relaxes the bounds a little, and so reports 37.912875.


def build(n: int = 100, seed: int | None = None) -> dict[str, Any]:
    """The start is on the lower bounds, or, with a seed, anywhere in the box."""
    if n < 4 or n % 4:
        raise ox.ModelError(f"GENWOOD was given n={n}. Give a multiple of 4.")
    theta = ca.MX.sym("theta", n)
    a, b, c, d = (theta[first::4] for first in range(4))
    f = 1 + ca.sum1(
        100 * (b - a**2) ** 2
        + (1 - a) ** 2
        + 90 * (d - c**2) ** 2
        + (1 - c) ** 2
        + 10 * (b + d - 2) ** 2
        + 0.1 * (b - d) ** 2
    )
    start = LOWER if seed is None else np.random.default_rng(seed).uniform(LOWER, UPPER, n)
    return {"x": theta, "f": f, "x0": start, "lbx": LOWER, "ubx": UPPER}

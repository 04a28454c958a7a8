"""A cubic over a box, whose minimum has an active bound with a zero multiplier.

Example 2 of Zhang, Du, Hu and Huang, "An unconstrained-like control-based dynamic method for
optimization problems with simple bounds". The minimiser is (lower, lower), for the paper's lower
bounds of 0, where it is degenerate, and 0.1, where it is not.
"""

from typing import Any

import casadi as ca

GAIN = (0.5, 1.0)


def build(lower: float = 0.0) -> dict[str, Any]:
    theta = ca.SX.sym("theta", 2)
    f = -(theta[0] ** 2 - theta[1] ** 2) / 2 - theta[0] ** 2 * theta[1] + theta[0]
    return {"x": theta, "f": f, "x0": 0.5, "lbx": lower, "ubx": 1}

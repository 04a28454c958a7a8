"""A quadratic over a box, whose minimum lies on one bound.

Example 1 of Zhang, Du, Hu and Huang, "An unconstrained-like control-based dynamic method for
optimization problems with simple bounds".
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca

MINIMISER = (0.0, 2.0)
GAIN = (0.5, 1.0)
# With this gain the plain limiter would rest at (0, 1.8).
COUPLED_GAIN = ((0.5, 0.2), (0.2, 1.0))


def build(start: Sequence[float] = (5.0, 5.0)) -> dict[str, Any]:
    theta = ca.SX.sym("theta", 2)
    f = (theta[0] + 1) ** 2 + (theta[1] - 2) ** 2
    return {"x": theta, "f": f, "x0": start, "lbx": 0, "ubx": 10}

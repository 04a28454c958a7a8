"""A membrane stretched over a hemisphere: a large problem with bounds only, all of it coupled.

Minimise ½ ∫ |∇u|² on [−2, 2]² with u above the unit hemisphere. The rim is held at the heights of
the radial solution, which touches the hemisphere on a disc and is logarithmic outside it, so that
the exact answer is known. The problem and its data are ours.
"""

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

HALF_WIDTH = 2.0
# The height vanishes at radius 2, so r² (1 + log(2 / r)) = 1 where it leaves the hemisphere.
CONTACT_RADIUS = 0.6979651482233735


def radii(cells: int) -> NDArray[np.float64]:
    """Each node's distance from the centre, the rim's too."""
    line = np.linspace(-HALF_WIDTH, HALF_WIDTH, cells + 1)
    return np.asarray(np.hypot(line[:, None], line))


def exact_height(radius: NDArray[np.float64]) -> NDArray[np.float64]:
    inner, outer = np.minimum(radius, CONTACT_RADIUS), np.maximum(radius, CONTACT_RADIUS)
    strength = CONTACT_RADIUS**2 / np.sqrt(1 - CONTACT_RADIUS**2)
    return np.asarray(np.sqrt(1 - inner**2) - strength * np.log(outer / CONTACT_RADIUS))


def build(cells: int = 50) -> dict[str, Any]:
    """A grid of `cells` by `cells`, with a variable at each node."""
    radius = radii(cells)
    lower = np.where(radius <= 1, np.sqrt(np.abs(1 - radius**2)), -np.inf)
    upper = np.full(radius.shape, np.inf)
    rim = np.pad(np.zeros((cells - 1, cells - 1), dtype=bool), 1, constant_values=True)
    lower[rim] = upper[rim] = exact_height(radius[rim])

    heights = ca.MX.sym("u", radius.size)
    u = ca.reshape(heights, cells + 1, cells + 1)
    energy = (ca.sumsqr(u[1:, :] - u[:-1, :]) + ca.sumsqr(u[:, 1:] - u[:, :-1])) / 2
    return {"x": heights, "f": energy, "x0": 0, "lbx": lower.ravel(), "ubx": upper.ravel()}

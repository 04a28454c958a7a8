"""Heat a plate to a moving target, with limited power: a template for your own PDE.

    minimise  ∫∫ ½ (y - y_d)² + γ/2 u² dx dt
    with      y_t - κ Δy + y³ = u on the unit square, y = 0 on its edge and at t = 0,
              0 ≤ u ≤ 2 + 4 x₁.

The problem and all its values are ours, and have no units. Space is discretised by five-point
differences; matrices from any finite-element code go in the same way.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

import ocp_ext as ox

T = 1.0
KAPPA = 0.05  # diffusivity
GAMMA = 1e-3


def build(cells: int = 16, steps: int = 40) -> ox.PdeProblem:
    h = 1 / cells
    line = np.arange(1, cells) * h  # the inner nodes; those on the edge are zero and left out
    x = np.reshape(np.meshgrid(line, line), (2, -1))
    second = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(line.size,) * 2)
    mass = h**2 * sparse.eye_array(x.shape[1])

    def target(t: float) -> Any:
        """A warm spot that crosses the plate."""
        return np.exp(-20 * ((x[0] - 0.25 - 0.5 * t / T) ** 2 + (x[1] - 0.5) ** 2))

    return ox.PdeProblem(
        mass=mass,
        stiffness=KAPPA * sparse.kronsum(second, second),
        nonlinear=lambda y: h**2 * y**3,  # y is a CasADi column
        actuation=mass,
        initial=0,
        tf=T,
        steps=steps,
        running=ox.Tracking(mass, target),
        gamma=GAMMA,
        control_set=ox.Box(0, lambda t, x: 2 + 4 * x[0]),
        control_weights=h**2,
        control_points=x,
    )

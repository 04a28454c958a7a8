"""Two set-points, a curved plant and a linear model.

Source: W. Tadej and P. Tatjewski, "Analysis of an ISOPE-type dual algorithm for optimizing control
and nonlinear optimization" (2001), section 5. The paper gives no starting point: ours is the
model's own optimum.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca

import ocp_ext as ox

MODEL_OPTIMUM = (0.8, 0.7)
# The paper gives (1.067, 0.830) and −2.7408; the further digits are ours.
PLANT_OPTIMUM = (1.067064, 0.830313)
LEAST_COST = -2.740825


def plant(c: Any) -> float:
    """The true output, which the optimiser may only measure."""
    return float(2 * c[0] ** 0.5 + c[1] ** 0.4 + 0.2 * c[0] * c[1])


def build(guess: Sequence[float] = MODEL_OPTIMUM) -> ox.SetpointProblem:
    c = ca.SX.sym("c", 2)
    y = ca.SX.sym("y")
    alpha = ca.SX.sym("alpha")
    return ox.SetpointProblem(
        setpoints=c,
        outputs=y,
        cost=-y + (c[0] - 0.5) ** 2 + (c[1] - 0.5) ** 2,
        model=0.6 * c[0] + 0.4 * c[1] + alpha,
        parameters=alpha,
        plant=plant,
        lower=0,
        upper=2,
        guess=guess,
    )

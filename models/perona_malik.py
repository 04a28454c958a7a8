"""Steering Perona-Malik diffusion with three heating zones, under a limit on the final slope.

Section 4 of Rafajłowicz, Styczeń and Rafajłowicz, "A modified filter SQP method as a tool for
optimal control of nonlinear systems with spatio-temporal dynamics", 2012:

    minimise ∫ (q(χ, T) − 3)² dχ,  where  q_t = (a q_χ)_χ + u  and  a = 1 / (1 + (q_χ / ς)²),
    with q = 0 at both ends, and q_χ(χ, T)² ≤ ω.

The paper gives no horizon, slope limit, amplitude limit or starting points; those here are ours.
So is the time step, which is implicit in q with a(q) lagged: the paper's explicit one is stable
on this grid only for a horizon under 6.5e-4. The optimum is ours too.
"""

from typing import Any

import casadi as ca
import numpy as np
from scipy.interpolate import BSpline

import ocp_ext as ox

OPTIMUM = 1.07945  # with the looser slope limit
# The paper's.
POINTS = 201
STEPS = 52
ZONES = 3
COEFFICIENTS = 10  # of each zone's B-spline, of third order and so quadratic
CONTRAST = 30.0  # ς
TARGET = 3.0
# Ours.
HORIZON = 0.25
MAX_AMPLITUDE = 100.0  # Υ
SLOPE_LIMITS = (400.0, 225.0)  # ω
# The value of every coefficient. The first objectives are near the paper's 50, 7e3 and 7e5.
STARTS = {"easy": -42.0, "far": -325.0, "wild": -3280.0}

SPACING = 1 / (POINTS - 1)
GRID = np.linspace(0, 1, POINTS)
INTERIOR = GRID[1:-1]


def splines(times: Any) -> Any:
    """The B-splines at these times, shaped (times, coefficients)."""
    knots = np.pad(np.linspace(0, HORIZON, COEFFICIENTS - 1), 2, mode="edge")
    return BSpline(knots, np.eye(COEFFICIENTS), 2)(times)


def build(start: str = "easy", slope_limit: float = SLOPE_LIMITS[0]) -> ox.Ocp:
    """`start` is "easy", "far" or "wild"."""
    if start not in STARTS:
        raise ox.ModelError(f"start={start!r} is unknown. Choose from: {', '.join(STARTS)}.")
    ocp = ox.Ocp(tf=HORIZON, mesh=ox.SingleShooting(STEPS))
    q = ocp.state("q", len(INTERIOR), initial=0.5 * np.exp(-(INTERIOR**2) / 12.5))
    # As in the paper, the amplitude limits are constraints, which a start may break. With bounds,
    # a control and `controls=ox.BSpline(10, degree=2)` would say the same.
    kappa = ocp.variable("kappa", ZONES * COEFFICIENTS, guess=STARTS[start], scale=MAX_AMPLITUDE)
    ocp.subject_to((kappa <= MAX_AMPLITUDE) >= -MAX_AMPLITUDE, name="amplitude")
    times = np.linspace(0, HORIZON, 2 * STEPS + 1)
    u = ca.reshape(kappa, ZONES, COEFFICIENTS) @ ocp.signal("splines", times, splines(times))

    zones = _sparse(np.floor(ZONES * INTERIOR)[:, None] == np.arange(ZONES))
    ocp.step(q, _diffusion_step()(q, zones @ u))

    # The same set as slope² ≤ ω, but nearly linear in the controls.
    steepest, final_slope = np.sqrt(slope_limit), ocp.at_end(_slopes(q))
    ocp.subject_to(-steepest <= (final_slope <= steepest), name="slope")
    # A sum over the whole grid, at both ends of which q is 0.
    ocp.minimize(SPACING * (ocp.at_end(ca.sumsqr(q - TARGET)) + 2 * TARGET**2))
    return ocp


def _sparse(matrix: Any) -> ca.DM:
    return ca.sparsify(ca.DM(np.asarray(matrix, dtype=float)))


def _slopes(q: Any) -> Any:
    return ca.diff(ca.vertcat(0, q, 0)) / SPACING


def _diffusion_step() -> ca.Function:
    """(q, u) to the next q. In scalar operations, whose derivatives are the quickest."""
    q, u, dt = ca.SX.sym("q", len(INTERIOR)), ca.SX.sym("u", len(INTERIOR)), HORIZON / STEPS
    difference = ca.evalf(ca.jacobian(_slopes(q), q))
    a = 1 / (1 + (_slopes(q) / CONTRAST) ** 2)
    system = ca.DM.eye(len(INTERIOR)) + dt * difference.T @ ca.diag(a) @ difference
    return ca.Function(
        "diffuse", [q, u], [ca.ldl_solve(q + dt * u, *ca.ldl(system))], {"cse": True}
    )

"""Follows the flow accurately, with one of SciPy's integrators.

Along the true flow f never rises, so a step that raises it is taken again, shorter.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.optimality import TOL_FACTOR
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.limited_integrator.descent import Descent
from ocp_ext.plugins.limited_integrator.field import LimiterField
from ocp_ext.plugins.limited_integrator.hessians import LimitedMemoryHessian

Integrator = Literal["auto", "BDF", "Radau", "LSODA", "RK45", "DOP853"]

# The steps of these integrators are too long to interpolate between, so points are added.
_STRIDING = ("Radau", "RK45", "DOP853")
_NO_HORIZON = 1e100  # stands for infinity, which SciPy's integrators do not take


@dataclass(frozen=True)
class _HandOver:
    """When the integrator has done what it can, and implicit steps take over."""

    # After this many rejected steps in a row, each a quarter as long as the one before.
    most_retries: int = 12
    # After this many steps whose rise in f is only rounding, the next one counts as rejected.
    most_unrecorded: int = 4
    # Below this KKT error, a step within the integrator's tolerance means that the flow is at rest.
    nearly_at_rest: float = 1e-3


_HAND_OVER = _HandOver()


def trace(
    descent: Descent,
    field: LimiterField,
    integrator: Integrator,
    horizon: float | None,
    rtol: float,
    atol: float,
) -> Status | None:
    """Integrate the flow, with each step as an iterate of `descent`.

    Returns:
        Why the run is over, or None if implicit steps are to take over.
    """
    import scipy.integrate

    problem = descent.problem
    end = horizon or _NO_HORIZON
    if integrator == "auto":
        integrator = "RK45" if isinstance(field.hessians, LimitedMemoryHessian) else "BDF"
    options: dict[str, Any] = {"rtol": rtol, "atol": atol}
    explicit = integrator in ("RK45", "DOP853")
    if integrator == "LSODA":
        options["jac"] = lambda tau, x: field.jacobian(tau, x).toarray()
    elif not explicit:
        options["jac"] = field.jacobian
    tau = descent.recorder.tau
    state = descent.x
    solver = None
    retries = 0
    still = False  # whether the last step moved by less than the integrator's tolerance
    while not descent.stationary:
        if descent.stop:
            return descent.stop
        if tau >= end:
            if still and descent.error < _HAND_OVER.nearly_at_rest:
                return None
            if descent.error > TOL_FACTOR * descent.tol:
                descent.remarks.append(
                    f"The flow had not come to rest by the horizon, τ = {end:g}."
                )
            return Status.NOT_VERIFIED
        # Take one step, with a new integrator if the last step was rejected.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="scipy")  # failures are dealt with below
            if solver is None:
                method = getattr(scipy.integrate, integrator)
                solver = method(field.rate, tau, state.copy(), end, **options)
            solver.step()
        if solver.status == "failed" or retries > _HAND_OVER.most_retries:
            descent.remarks.append(
                f"{integrator} could not pass τ = {tau:.6g}, so steady-state steps took over."
            )
            return None
        # Accept it if f has not risen.
        x = field.snapped(solver.y)
        length = solver.t - tau
        still = bool((np.abs(x - descent.x) <= atol + rtol * np.abs(x)).all())
        f = problem.value(x) if np.isfinite(x).all() else np.nan
        if -np.inf < f <= descent.f and np.isfinite(problem.gradient(x)).all():
            if integrator in _STRIDING:
                length -= _fill_in(descent, solver.dense_output(), tau, length, f)
            descent.move(x, length)
            tau = solver.t
            state = solver.y.copy()
            retries = 0
            continue
        if (
            descent.f < f <= descent.f + descent.noise
            and retries < _HAND_OVER.most_unrecorded
            and solver.t < end
        ):
            retries += 1  # a step too short to tell from rounding is left off the record
            continue
        if still and (descent.error < _HAND_OVER.nearly_at_rest or length > tau / 100):
            return None
        # The true flow never raises f, so that step was too long.
        options["first_step"] = length / 4
        solver = None
        retries = retries + 1
        if explicit and descent.f + descent.noise < f < np.inf:
            options["max_step"] = 0.7 * length  # it has passed its limit of stability
    return None


def _fill_in(
    descent: Descent, state_at: Callable[[float], Array], tau: float, length: float, last_f: float
) -> float:
    """Add points within a step to the path. Returns the virtual time up to the last of them."""
    covered = 0.0
    ceiling = descent.f
    for offset in length * np.array([0.2, 0.4, 0.6, 0.8]):
        x = descent.problem.clip(state_at(tau + offset))
        if np.isfinite(x).all() and last_f <= (f := descent.problem.value(x)) <= ceiling:
            descent.recorder.add(offset - covered, x, f)
            covered = offset
            ceiling = f
    return covered

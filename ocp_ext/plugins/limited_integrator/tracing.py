"""Follows the flow accurately, with one of SciPy's integrators."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.optimality import TOL_FACTOR
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.limited_integrator.descent import Descent
from ocp_ext.plugins.limited_integrator.field import LimiterField
from ocp_ext.plugins.limited_integrator.hessians import LimitedMemory

Integrator = Literal["auto", "BDF", "Radau", "LSODA", "RK45", "DOP853"]

# Their steps are too long to interpolate between.
_STRIDING = ("Radau", "RK45", "DOP853")
_NO_HORIZON = 1e100
_MOST_RETRIES = 12  # in a row
_NEARLY_AT_REST = 1e-3


def trace(
    descent: Descent,
    field: LimiterField,
    integrator: Integrator,
    horizon: float | None,
    tolerances: dict[str, Any],
) -> Status | None:
    """Each step is an iterate. None means that the integrator can get no nearer to the end."""
    import scipy.integrate

    box, end = descent.box, horizon or _NO_HORIZON
    if integrator == "auto":
        integrator = "RK45" if isinstance(field.hessians, LimitedMemory) else "BDF"
    options = dict(tolerances)
    explicit = integrator in ("RK45", "DOP853")
    if integrator == "LSODA":
        options["jac"] = lambda tau, x: field.jacobian(tau, x).toarray()
    elif not explicit:
        options["jac"] = field.jacobian
    tau, state, solver, retries = descent.recorder.tau, descent.x, None, 0
    still = False  # whether the last step moved by less than the integrator's tolerance
    while not descent.stationary:
        if descent.stop:
            return descent.stop
        if tau >= end:
            if still and descent.error < _NEARLY_AT_REST:
                return None
            if descent.error > TOL_FACTOR * descent.tol:
                descent.remarks.append(
                    f"The flow had not come to rest by the horizon, τ = {end:g}."
                )
            return Status.NOT_VERIFIED
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="scipy")  # failures are dealt with below
            if solver is None:
                method = getattr(scipy.integrate, integrator)
                solver = method(field.rate, tau, state.copy(), end, **options)
            solver.step()
        if solver.status == "failed" or retries > _MOST_RETRIES:
            descent.remarks.append(
                f"{integrator} could not pass τ = {tau:.6g}, so steady-state steps took over."
            )
            return None
        x, length = field.settled(solver.y), solver.t - tau
        still = (np.abs(x - descent.x) <= options["atol"] + options["rtol"] * np.abs(x)).all()
        f = box.value(x) if np.isfinite(x).all() else np.nan
        if -np.inf < f <= descent.f and np.isfinite(box.gradient(x)).all():
            if integrator in _STRIDING:
                length -= _fill_in(descent, solver.dense_output(), tau, length, f)
            descent.move(x, length)
            tau, state, retries = solver.t, solver.y.copy(), 0
            continue
        if descent.f < f <= descent.f + descent.noise and retries < 4 and solver.t < end:
            retries += 1  # a step too short to tell from rounding is left off the record
            continue
        if still and (descent.error < _NEARLY_AT_REST or length > tau / 100):
            return None
        # The true flow never raises f, so that step was too long.
        options["first_step"], solver, retries = length / 4, None, retries + 1
        if explicit and descent.f + descent.noise < f < np.inf:
            options["max_step"] = 0.7 * length  # it has passed its limit of stability
    return None


def _fill_in(
    descent: Descent, state_at: Callable[[float], Array], tau: float, length: float, last_f: float
) -> float:
    """Add points within a step to the path. Gives the virtual time up to the last of them."""
    covered, ceiling = 0.0, descent.f
    for offset in length * np.array([0.2, 0.4, 0.6, 0.8]):
        x = descent.box.clip(state_at(tau + offset))
        if np.isfinite(x).all() and last_f <= (f := descent.box.value(x)) <= ceiling:
            descent.recorder.add(offset - covered, x, f)
            covered, ceiling = offset, f
    return covered

"""Builds the `Solution` from a checked result."""

from __future__ import annotations

import numpy as np

from ocp_ext.nlp.status import Status
from ocp_ext.plugins.monitor import Monitor
from ocp_ext.solution.checked_result import CheckedResult
from ocp_ext.solution.solution import Solution


def conclude(
    result: CheckedResult, plugin: str, monitor: Monitor, build: float, solve: float
) -> Solution:
    """Decide the status, end the monitor's last attempt, and build the `Solution`.

    Args:
        result: The final point and its KKT residuals.
        plugin: The name of the plugin that found the point.
        monitor: The record of the iterations and attempts.
        build: The seconds spent on building the problem.
        solve: The seconds spent on solving it.
    """
    # The check decides success, whatever the method claimed.
    if result.passes:
        status = Status.SUCCESS
        measured = ""
    else:
        status = Status.NOT_VERIFIED if result.stop is Status.SUCCESS else result.stop
        measured = (
            f"The violation is {result.violation:.3g} and the optimality error "
            f"{result.optimality:.3g}, with tol = {result.tol:.3g}."
        )
    monitor.end_attempt(status)
    # The solution gets read-only copies, so that it cannot change after the check.
    point = result.point
    arrays = [np.array(values) for values in (point.x, result.g, point.lam_x, point.lam_g)]
    for values in arrays:
        values.setflags(write=False)
    x, g, lam_x, lam_g = arrays
    details = dict(result.details)
    figure = details.pop("figure", None)
    return Solution(
        plugin=plugin,
        status=status,
        message=" ".join(filter(None, [status.value, measured, result.remark])),
        objective=float(result.objective),
        x=x,
        g=g,
        lam_x=lam_x,
        lam_g=lam_g,
        violation=float(result.violation),
        optimality=float(result.optimality),
        iterations=monitor.iterations,
        evaluations=dict(result.evaluations),
        times={
            "build": build,
            "solve": solve,
            "model": result.model_seconds,
            "total": build + solve,
        },
        history=tuple(monitor.history),
        details=details,
        attempts=tuple(monitor.attempts),
        scale_factors=result.scale_factors,
        _accuracy=result.accuracy,
        _source=result.source,
        _figure=figure,
    )

"""Builds the `Solution` from a checked result."""

from __future__ import annotations

import numpy as np

from ocp_ext.nlp.status import Status
from ocp_ext.plugins.monitor import Monitor
from ocp_ext.solution.checked_result import CheckedResult
from ocp_ext.solution.solution import Solution


def conclude(
    finding: CheckedResult, plugin: str, monitor: Monitor, build: float, solve: float
) -> Solution:
    if finding.passes:
        status, measured = Status.SUCCESS, ""
    else:
        status = Status.NOT_VERIFIED if finding.stop is Status.SUCCESS else finding.stop
        measured = (
            f"The violation is {finding.violation:.3g} and the optimality error "
            f"{finding.optimality:.3g}, with tol = {finding.tol:.3g}."
        )
    monitor.end_attempt(status)
    point = finding.point
    arrays = [np.array(values) for values in (point.x, finding.g, point.lam_x, point.lam_g)]
    for values in arrays:
        values.setflags(write=False)
    x, g, lam_x, lam_g = arrays
    details = dict(finding.details)
    figure = details.pop("figure", None)
    return Solution(
        plugin=plugin,
        status=status,
        message=" ".join(filter(None, [status.value, measured, finding.remark])),
        objective=float(finding.objective),
        x=x,
        g=g,
        lam_x=lam_x,
        lam_g=lam_g,
        violation=float(finding.violation),
        optimality=float(finding.optimality),
        iterations=monitor.iterations,
        evaluations=dict(finding.evaluations),
        times={
            "build": build,
            "solve": solve,
            "model": finding.model_seconds,
            "total": build + solve,
        },
        history=tuple(monitor.history),
        details=details,
        attempts=tuple(monitor.attempts),
        scale_factors=finding.scale_factors,
        _accuracy=finding.accuracy,
        _source=finding.source,
        _figure=figure,
    )

"""The one place where success is decided."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.problem import Point, Reading
from ocp_ext.nlp.status import Status
from ocp_ext.solution.check import passes
from ocp_ext.solution.monitor import Monitor
from ocp_ext.solution.solution import Origin, Solution


@dataclass(frozen=True, eq=False)
class Finding:
    """A point in the user's units, with residuals from a fresh evaluation there."""

    point: Point
    objective: float
    g: Array
    violation: float
    scaled_violation: float
    optimality: float
    tol: float
    stop: Status  # why the method stopped; SUCCESS is only its claim
    remark: str = ""  # added to the message
    evaluations: Mapping[str, int] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    source: Origin | Reading = field(default_factory=Reading)
    model_seconds: float = 0.0
    reliable: bool = True  # false where the residuals rest on slopes that are wrong or unsure

    @property
    def passes(self) -> bool:
        # Far out on an unbounded problem, slopes can fade to nothing.
        sound = self.reliable and np.isfinite(self.objective) and self.stop is not Status.UNBOUNDED
        return bool(sound) and passes(self.scaled_violation, self.optimality, self.tol)


def conclude(
    finding: Finding, plugin: str, monitor: Monitor, build: float, solve: float
) -> Solution:
    if finding.passes:
        status, measured = Status.SUCCESS, ""
    else:
        status = Status.NOT_VERIFIED if finding.stop is Status.SUCCESS else finding.stop
        measured = (
            f"The violation is {finding.violation:.3g} and the optimality error "
            f"{finding.optimality:.3g}, with tol = {finding.tol:.3g}."
        )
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
        _source=finding.source,
        _figure=figure,
    )

"""The one place where success is decided."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.optimality import passes
from ocp_ext.nlp.problem import NamedResults, Point
from ocp_ext.nlp.status import Status
from ocp_ext.solution.context import SolveContext
from ocp_ext.solution.records import ScaleFactors

if TYPE_CHECKING:
    from ocp_ext.solution.accuracy import Accuracy


@dataclass(frozen=True, eq=False)
class CheckedResult:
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
    source: SolveContext | NamedResults = field(default_factory=NamedResults)
    model_seconds: float = 0.0
    plugin: str | None = None  # that of the chosen attempt, where there were several
    scale_factors: ScaleFactors | None = None
    accuracy: Accuracy | None = None
    reliable: bool = True  # false where the residuals rest on slopes that are wrong or unsure

    @property
    def passes(self) -> bool:
        # Far out on an unbounded problem, slopes can fade to nothing.
        sound = self.reliable and np.isfinite(self.objective) and self.stop is not Status.UNBOUNDED
        return bool(sound) and passes(self.scaled_violation, self.optimality, self.tol)

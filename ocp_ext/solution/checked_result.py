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
    """An unscaled point, with its KKT residuals from a fresh evaluation.

    Attributes:
        point: The variables and multipliers.
        objective: The objective as the user stated it.
        g: The values of the constraints.
        violation: The largest violation of a bound or a constraint, without scale factors.
        scaled_violation: The same with scale factors, which is what the check tests.
        optimality: The scaled optimality error.
        tol: The tolerance of the check.
        stop: Why the method stopped. `SUCCESS` here is only the method's claim.
        remark: Text to add to the solution's message.
        evaluations: The counts of model evaluations, by kind.
        details: What becomes `Solution.details`.
        source: What the solution reads its named results from.
        model_seconds: The time spent on evaluating the model.
        plugin: The plugin of the chosen attempt, where there were several.
        scale_factors: The scale factors under which the point was checked.
        accuracy: What is known of the discretisation error.
        reliable: False if the residuals rest on derivatives that are wrong or uncertain.
    """

    point: Point
    objective: float
    g: Array
    violation: float
    scaled_violation: float
    optimality: float
    tol: float
    stop: Status
    remark: str = ""
    evaluations: Mapping[str, int] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    source: SolveContext | NamedResults = field(default_factory=NamedResults)
    model_seconds: float = 0.0
    plugin: str | None = None
    scale_factors: ScaleFactors | None = None
    accuracy: Accuracy | None = None
    reliable: bool = True

    @property
    def passes(self) -> bool:
        """Whether the KKT residuals can be trusted, and pass the optimality check."""
        # Far out on an unbounded problem the derivatives can vanish, so that alone is no success.
        sound = self.reliable and np.isfinite(self.objective) and self.stop is not Status.UNBOUNDED
        return bool(sound) and passes(self.scaled_violation, self.optimality, self.tol)

"""Units for variables, rows and the objective, in which a solver sees numbers of order one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ocp_ext.arrays import Array

if TYPE_CHECKING:
    from ocp_ext.nlp.evaluator import Evaluator

# IPOPT scales rows whose derivatives are larger; below this, it sees what our check sees.
LARGEST_DERIVATIVE = 100.0
# How far off a unit must prove before it is changed.
RESCALE_RATIO = 16.0


@dataclass(frozen=True, eq=False)
class Scaling:
    """A solver sees x / variables, and (f, g) / functions. Powers of two, so nothing is rounded."""

    variables: Array
    functions: Array  # of the objective, and then of each constraint

    def __post_init__(self) -> None:
        for name in ("variables", "functions"):
            units = getattr(self, name)
            units = np.where(np.isfinite(units) & (units > 0), units, 1.0)
            object.__setattr__(self, name, np.exp2(np.round(np.log2(units))))

    @property
    def objective(self) -> float:
        """The objective's scale factor."""
        return float(self.functions[0])

    @property
    def constraints(self) -> Array:
        """The constraints' scale factors."""
        return self.functions[1:]

    @property
    def scales_variables(self) -> bool:
        """Whether any variable is scaled. If none is, their sizes are unknown."""
        return bool((self.variables != 1).any())

    def with_objective(self, unit: float) -> Scaling:
        return Scaling(self.variables, np.append(unit, self.constraints))


def row_norms(evaluator: Evaluator, x: Array, variables: Array) -> tuple[Array, Array]:
    """The sum and the largest of each row's |derivatives|, the objective first.

    They are in the user's units, per step of `variables`. `x` is in the evaluator's units.
    """
    gradient, nonzeros = evaluator.derivatives(x)
    pattern, units = evaluator.nlp.jacobian_pattern.rows, evaluator.scaling
    ratio = variables / units.variables
    rows = np.concatenate([np.zeros(len(gradient), dtype=np.intp), pattern.rows + 1])
    slopes = np.abs(np.concatenate([gradient * ratio, nonzeros * ratio[pattern.columns]]))
    slopes = np.where(np.isfinite(slopes), slopes, 0.0) * units.functions[rows]
    peaks = np.zeros(len(units.functions))
    np.maximum.at(peaks, rows, slopes)
    return np.bincount(rows, slopes, len(peaks)).astype(float), peaks


def gradient_scaling(evaluator: Evaluator, x: Array, variables: Array) -> Scaling:
    """Scale down the rows with steep derivatives, as IPOPT does."""
    _, peaks = row_norms(evaluator, x, variables)
    return Scaling(variables, np.maximum(1.0, peaks * np.sqrt(2) / LARGEST_DERIVATIVE))


def tightened(evaluator: Evaluator, x: Array, variables: Array) -> Scaling | None:
    """Smaller row units, where a steep start left ones that the result does not justify.

    Without this, a poor guess would loosen the tolerance. None if nothing needs to change.
    """
    units = evaluator.scaling
    sums, _ = row_norms(evaluator, x, variables)
    justified = np.maximum(sums, 1.0)
    too_large = units.functions > RESCALE_RATIO * justified
    if not too_large.any() and np.array_equal(variables, units.variables):
        return None
    return Scaling(variables, np.where(too_large, justified, units.functions))

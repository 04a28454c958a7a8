"""The scale factors of a program, and IPOPT's own rule for them, which is the default."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ocp_ext.arrays import Array

if TYPE_CHECKING:
    from ocp_ext.nlp.evaluator import Evaluator

# IPOPT scales down a function with a larger derivative. Below this, it sees what our check sees.
_LARGEST_DERIVATIVE = 100.0
# A factor must be off by this ratio before it is changed.
RESCALE_RATIO = 16.0


@dataclass(frozen=True, eq=False)
class Scaling:
    """A solver sees x / variables and (f, g) / functions.

    Factors are rounded to powers of two, so that scaling itself rounds nothing.
    """

    variables: Array
    functions: Array  # of the objective, and then of each constraint

    def __post_init__(self) -> None:
        for name in ("variables", "functions"):
            factors = getattr(self, name)
            factors = np.where(np.isfinite(factors) & (factors > 0), factors, 1.0)
            object.__setattr__(self, name, np.exp2(np.round(np.log2(factors))))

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

    def with_objective(self, factor: float) -> Scaling:
        """The same, with another factor for the objective."""
        return Scaling(self.variables, np.append(factor, self.constraints))


def derivative_norms(evaluator: Evaluator, x: Array, variables: Array) -> tuple[Array, Array]:
    """The sum and the largest of each function's |derivatives|, the objective first.

    They are in the user's units, per step of `variables`. `x` is scaled as the evaluator is.
    """
    gradient, jacobian = evaluator.derivatives(x)
    pattern = evaluator.pattern
    factors = evaluator.scaling
    steps = variables / factors.variables
    functions = np.concatenate([np.zeros(len(gradient), dtype=np.intp), pattern.rows + 1])
    sizes = np.abs(np.concatenate([gradient * steps, jacobian * steps[pattern.columns]]))
    sizes = np.where(np.isfinite(sizes), sizes, 0.0) * factors.functions[functions]
    peaks = np.zeros(len(factors.functions))
    np.maximum.at(peaks, functions, sizes)
    return np.bincount(functions, sizes, len(peaks)).astype(float), peaks


def least_factors(peaks: Array) -> Array:
    """The smallest factors at which IPOPT leaves functions with these largest derivatives alone."""
    return np.asarray(peaks * np.sqrt(2) / _LARGEST_DERIVATIVE)  # √2 allows for the rounding


def gradient_scaling(evaluator: Evaluator, x: Array) -> Scaling:
    """IPOPT's rule: leave the variables alone, and scale down functions that are steep at `x`."""
    ones = np.ones(evaluator.n)
    _, peaks = derivative_norms(evaluator, x, ones)
    return Scaling(ones, np.maximum(1.0, least_factors(peaks)))

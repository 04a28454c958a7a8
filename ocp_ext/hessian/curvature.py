"""What a solver asks of a Hessian, and the exact one."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.sparsity import Pattern, upper_triangle


class HessianModel(ABC):
    """The Hessian of σ f + lam_gᵀ g, scaled. One that learns takes each new x as an iterate."""

    pattern: Pattern  # of the upper triangle

    @abstractmethod
    def values(self, x: Array, sigma: float, lam_g: Array) -> Array:
        """The upper triangle's nonzeros."""

    def matrix(self, x: Array, sigma: float, lam_g: Array) -> sparse.csc_array:
        """The whole symmetric matrix."""
        upper = self.pattern.matrix(self.values(x, sigma, lam_g))
        return sparse.csc_array(upper + sparse.triu(upper, 1).T)

    def memory(self) -> Any:
        """What has been learned, for a later solve of the same program in the same units."""
        return None

    def details(self) -> dict[str, Any]:
        """What the result should say of this Hessian."""
        return {}


class ExactHessian(HessianModel):
    """Needs `nlp.missing_hessian()` to be None."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, nlp = evaluator, evaluator.nlp
        if ExactHessian not in nlp.cache:
            blocks = [(part.element.variables, *part.hessian[1:]) for part in nlp.compiled]
            nlp.cache[ExactHessian] = upper_triangle(nlp.n, blocks)
        self.pattern = nlp.cache[ExactHessian]
        units = evaluator.scaling.variables
        self._units = units[self.pattern.rows] * units[self.pattern.columns]

    def values(self, x: Array, sigma: float, lam_g: Array) -> Array:
        evaluator, started = self._evaluator, time.perf_counter()
        raw = x * evaluator.scaling.variables
        blocks = [
            view.part.hessian[0](
                raw[view.element.variables], view.data, view.multipliers(sigma, lam_g)
            )
            for view in evaluator.elements
            if len(view.part.hessian[1])
        ]
        values = self.pattern.nonzeros(np.concatenate([[], *map(np.ravel, blocks)])) * self._units
        evaluator.counters.hessians += 1
        evaluator.counters.seconds += time.perf_counter() - started
        # Infinite curvature, as x^1.5 has at its bound, would spoil the whole step.
        return np.where(np.isfinite(values), values, 0.0)

    def details(self) -> dict[str, Any]:
        return {"hessian": "exact"}

"""The interface between a solver and a Hessian of the Lagrangian, and the exact Hessian.

The Lagrangian is L = σ f + lam_gᵀ g. Its linear terms have no curvature, so ∇²L is the sum of
∇²(mᵀF(z)) over every element F and each of its points z. Here m holds the weights that σ and lam_g
give to the element's outputs.
"""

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
    """The Hessian of σ f + lam_gᵀ g in scaled variables, or an approximation of it.

    A quasi-Newton model takes each new x as an iterate, and learns from the step to it.
    """

    pattern: Pattern  # of the upper triangle

    @abstractmethod
    def values(self, x: Array, sigma: float, lam_g: Array) -> Array:
        """The nonzeros of the upper triangle, in the order of `pattern`."""

    def matrix(self, x: Array, sigma: float, lam_g: Array) -> sparse.csc_array:
        """The whole symmetric matrix."""
        upper = self.pattern.matrix(self.values(x, sigma, lam_g))
        return sparse.csc_array(upper + sparse.triu(upper, 1).T)

    def memory(self) -> Any:
        """What has been learned, for a later solve of the same program and scale factors."""
        return None

    def details(self) -> dict[str, Any]:
        """Entries for `Solution.details` that describe this Hessian."""
        return {}


class ExactHessian(HessianModel):
    """The Hessian by automatic differentiation. It needs `nlp.missing_hessian()` to be None."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        nlp = evaluator.nlp
        if ExactHessian not in nlp.cache:
            blocks = [(part.element.variables, *part.hessian[1:]) for part in nlp.compiled]
            nlp.cache[ExactHessian] = upper_triangle(nlp.n, blocks)
        self.pattern = nlp.cache[ExactHessian]
        # Entry (i, j) is multiplied by the scale factors of the variables i and j.
        factors = evaluator.scaling.variables
        self._factors = factors[self.pattern.rows] * factors[self.pattern.columns]

    def values(self, x: Array, sigma: float, lam_g: Array) -> Array:
        evaluator = self._evaluator
        started = time.perf_counter()
        # Evaluate each nonlinear element at all its points, in unscaled variables.
        raw = x * evaluator.scaling.variables
        blocks = [
            view.part.hessian[0](
                raw[view.element.variables], view.data, view.multipliers(sigma, lam_g)
            )
            for view in evaluator.elements
            if len(view.part.hessian[1])
        ]
        # Sum the blocks into the sparse matrix, and scale it.
        entries = np.concatenate([[], *map(np.ravel, blocks)])
        values = self.pattern.nonzeros(entries) * self._factors
        evaluator.counters.hessians += 1
        evaluator.counters.seconds += time.perf_counter() - started
        # Infinite curvature, as x^1.5 has at its bound, would spoil the whole step.
        return np.where(np.isfinite(values), values, 0.0)

    def details(self) -> dict[str, Any]:
        return {"hessian": "exact"}

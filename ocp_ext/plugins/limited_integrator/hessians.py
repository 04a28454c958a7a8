"""Where the objective's second derivatives come from."""

from __future__ import annotations

from collections import deque
from typing import Any, Literal

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.hessian.curvature import ExactHessian, HessianModel
from ocp_ext.hessian.partitioned import bfgs_blocks, secant_blocks, why_not_partitioned
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.plugins.limited_integrator.matrices import (
    HessianStructure,
    LowRankMatrix,
    SymmetricMatrix,
)

HessianKind = Literal["auto", "exact", "secant", "bfgs", "limited-memory"]

# The steps that limited-memory BFGS remembers. Each costs two vectors.
_PAIRS = 10
# A step is learned from only if its cosine with the gradient's change is above this.
_LEAST_COSINE = 1e-10


class AssembledHessian:
    """The exact Hessian, or blocks that are learned from each new point."""

    def __init__(self, evaluator: Evaluator, curvature: HessianModel) -> None:
        self._curvature = curvature
        self._no_multipliers = np.zeros(evaluator.m)
        self.exact = isinstance(curvature, ExactHessian)
        self.memory = curvature.memory
        self.details = curvature.details
        cache = evaluator.nlp.cache
        key = (HessianStructure, curvature.pattern)
        if key not in cache:
            cache[key] = HessianStructure(curvature.pattern)
        self.structure: HessianStructure = cache[key]
        self._last: SymmetricMatrix | None = None

    def at(self, x: Array) -> SymmetricMatrix:
        """The Hessian at `x`. Learned blocks take `x` as the next iterate."""
        self._last = self.structure.matrix(
            self._curvature.values(x, 1.0, self._no_multipliers), self._last
        )
        return self._last


class LimitedMemoryHessian:
    """BFGS over the last few steps, for a Hessian too large and dense to hold.

    From B = σ I, each step s with the gradient's change y adds y yᵀ / (sᵀy) − B s sᵀB / (sᵀB s).
    """

    exact = False

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_PAIRS)
        self._last: tuple[Array, Array] | None = None
        self._identity_factor = 1.0

    def at(self, x: Array) -> SymmetricMatrix:
        """Learn from the step to `x`, and return the approximation there."""
        gradient = self._evaluator.derivatives(x)[0]
        if self._last is None:
            self._identity_factor = (
                float(np.linalg.norm(gradient) / np.maximum(np.linalg.norm(x), 1)) or 1.0
            )
        elif (step := x - self._last[0]).any():
            change = np.where(step != 0, gradient - self._last[1], 0.0)
            if step @ change > _LEAST_COSINE * np.linalg.norm(step) * np.linalg.norm(change):
                self._pairs.append((step, gradient - self._last[1]))
                self._identity_factor = float(change @ change / (step @ change))
            else:  # no positive curvature was seen, so longer steps are safe
                self._identity_factor /= 4
                self._pairs.clear()
        self._last = x, gradient
        # Apply the updates in turn. Each gives one column that is added, and one that is
        # subtracted.
        columns = np.empty((len(x), 2 * len(self._pairs)), order="F")
        signs = np.tile([1.0, -1.0], len(self._pairs))
        for index, (step, change) in enumerate(self._pairs):
            earlier = columns[:, : 2 * index]
            image = self._identity_factor * step + earlier @ (signs[: 2 * index] * (step @ earlier))
            columns[:, 2 * index] = change / np.sqrt(step @ change)
            columns[:, 2 * index + 1] = image / np.sqrt(max(step @ image, 1e-300))
        return LowRankMatrix(self._identity_factor, columns, signs)

    def memory(self) -> None:
        """Nothing is kept for a later solve."""

    def details(self) -> dict[str, Any]:
        """What the result should say of this Hessian."""
        return {"hessian": "limited memory"}


HessianSource = AssembledHessian | LimitedMemoryHessian


def hessian_source(
    evaluator: Evaluator, kind: HessianKind, memory: Any = None, *, measured: bool = False
) -> HessianSource:
    """The Hessian of this kind, or limited memory where learned blocks would be too large.

    `memory` is what an earlier solve learned. `measured` takes secant blocks by differences at
    each point, which suits points that are far apart.
    """
    nlp = evaluator.nlp
    if kind == "auto":
        kind = "exact" if nlp.has_true_hessian() else "secant"
    if kind == "exact":
        return AssembledHessian(evaluator, ExactHessian(evaluator))
    if kind == "limited-memory" or why_not_partitioned(nlp):
        return LimitedMemoryHessian(evaluator)
    if kind == "bfgs":
        return AssembledHessian(evaluator, bfgs_blocks(evaluator, memory=memory))
    if measured:
        return AssembledHessian(evaluator, secant_blocks(evaluator, update="differences"))
    return AssembledHessian(evaluator, secant_blocks(evaluator, memory=memory))

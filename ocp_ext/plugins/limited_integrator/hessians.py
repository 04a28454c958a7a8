"""Where the objective's second derivatives come from."""

from __future__ import annotations

from collections import deque
from typing import Any, Literal

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.hessian.curvature import ExactHessian, HessianModel
from ocp_ext.hessian.partitioned import bfgs_blocks, secant_blocks, why_not_partitioned
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.plugins.limited_integrator.matrices import Layout, LowRank, Symmetric

HessianKind = Literal["auto", "exact", "secant", "bfgs", "limited-memory"]

_PAIRS = 10


class Assembled:
    """The exact Hessian, or blocks that are learned from each new point."""

    def __init__(self, evaluator: Evaluator, curvature: HessianModel) -> None:
        self._curvature, self._no_rows = curvature, np.zeros(evaluator.m)
        self.exact = isinstance(curvature, ExactHessian)
        self.memory, self.details = curvature.memory, curvature.details
        cache, key = evaluator.nlp.cache, (Layout, curvature.pattern)
        if key not in cache:
            cache[key] = Layout(curvature.pattern)
        self.layout: Layout = cache[key]
        self._last: Symmetric | None = None

    def at(self, x: Array) -> Symmetric:
        self._last = self.layout.matrix(self._curvature.values(x, 1.0, self._no_rows), self._last)
        return self._last


class LimitedMemory:
    """BFGS over the last few steps, for a Hessian too large and dense to hold."""

    exact = False

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_PAIRS)
        self._last: tuple[Array, Array] | None = None
        self._size = 1.0

    def at(self, x: Array) -> Symmetric:
        gradient = self._evaluator.derivatives(x)[0]
        if self._last is None:
            self._size = float(np.linalg.norm(gradient) / np.maximum(np.linalg.norm(x), 1)) or 1.0
        elif (step := x - self._last[0]).any():
            change = np.where(step != 0, gradient - self._last[1], 0.0)
            if step @ change > 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
                self._pairs.append((step, gradient - self._last[1]))
                self._size = float(change @ change / (step @ change))
            else:  # no upward curve was seen, so longer steps are safe
                self._size /= 4
                self._pairs.clear()
        self._last = x, gradient
        columns = np.empty((len(x), 2 * len(self._pairs)), order="F")
        signs = np.tile([1.0, -1.0], len(self._pairs))
        for index, (step, change) in enumerate(self._pairs):
            earlier = columns[:, : 2 * index]
            image = self._size * step + earlier @ (signs[: 2 * index] * (step @ earlier))
            columns[:, 2 * index] = change / np.sqrt(step @ change)
            columns[:, 2 * index + 1] = image / np.sqrt(max(step @ image, 1e-300))
        return LowRank(self._size, columns, signs)

    def memory(self) -> Any:
        return None

    def details(self) -> dict[str, Any]:
        return {"hessian": "limited memory"}


Hessians = Assembled | LimitedMemory


def hessians(
    evaluator: Evaluator, kind: HessianKind, memory: Any = None, *, measured: bool = False
) -> Hessians:
    """`measured` takes secant blocks by differences at each point, as for points far apart."""
    nlp = evaluator.nlp
    if kind == "auto":
        kind = "exact" if nlp.has_true_hessian() else "secant"
    if kind == "exact":
        return Assembled(evaluator, ExactHessian(evaluator))
    if kind == "limited-memory" or why_not_partitioned(nlp):
        return LimitedMemory(evaluator)
    if kind == "bfgs":
        return Assembled(evaluator, bfgs_blocks(evaluator, memory=memory))
    if measured:
        return Assembled(evaluator, secant_blocks(evaluator, update="differences"))
    return Assembled(evaluator, secant_blocks(evaluator, memory=memory))

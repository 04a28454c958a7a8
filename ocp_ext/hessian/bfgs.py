"""Powell's damped BFGS update, on many small blocks at once or on one dense matrix."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.hessian.curvature import HessianModel
from ocp_ext.hessian.structure import Structure
from ocp_ext.nlp.evaluator import ElementView, Evaluator
from ocp_ext.nlp.sparsity import summing, upper_triangle
from ocp_ext.size_limits import MAX_DENSE_HESSIAN

_SMALLEST_SIZE = 1e-8


def _dots(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("ik,ik->k", left, right))


def damped_update(blocks: Array, steps: Array, changes: Array) -> None:
    """Update (n, n, k) blocks in place from (n, k) pairs. A zero step changes nothing."""
    image = np.einsum("ijk,jk->ik", blocks, steps)
    predicted, seen = _dots(steps, image), _dots(steps, changes)
    usable = (predicted > 1e-100) & np.isfinite(seen)
    if not usable.all():
        image, changes = (np.where(usable, part, 0.0) for part in (image, changes))
        predicted, seen = (np.where(usable, part, 1.0) for part in (predicted, seen))
    kept = 0.8 * predicted
    theta = kept / np.maximum(predicted - seen, kept)  # one, unless damping is needed
    blend = theta * changes + (1 - theta) * image
    blend /= np.sqrt(np.maximum(seen, 0.2 * predicted))
    image /= np.sqrt(predicted)
    blocks += blend[:, None] * blend
    blocks -= image[:, None] * image


def _curvature_size(steps: Array, changes: Array, fallback: Array) -> Array:
    length = _dots(steps, steps)
    size = np.abs(_dots(steps, changes)) / np.where(length > 0, length, np.nan)
    return np.where(np.isfinite(size), np.maximum(size, _SMALLEST_SIZE), fallback)


class BfgsBlocks:
    """A positive definite block for each point of an element and each column of `inputs`.

    With `pairs`, blocks are rebuilt at every iterate from that many recent steps, under the current
    multipliers. Otherwise each step updates them once. They start as `initial` times the identity,
    or, if that is None, are sized by the curvature seen.
    """

    def __init__(
        self,
        view: ElementView,
        structure: Structure,
        inputs: Indices,
        pairs: int | None,
        initial: float | None,
    ) -> None:
        self._structure, self._inputs, self._initial = structure, inputs, initial
        self._triangle = np.triu_indices(len(inputs))
        self.rows, self.columns = (inputs[side].ravel() for side in self._triangle)
        self.partition = (len(inputs), inputs.shape[1] * view.element.points)
        self._slopes = np.flatnonzero(np.isin(structure.slope_inputs, inputs))
        places = np.zeros(structure.inputs, dtype=np.intp)
        places[inputs.ravel()] = np.arange(inputs.size)
        self._to_gradient = summing(places[structure.slope_inputs[self._slopes]], inputs.size)
        # A few pairs cannot describe a large block, so that one keeps all it has seen.
        self._rebuild = pairs is not None and len(inputs) <= 3 * pairs
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=pairs if self._rebuild else 1)
        self._last: tuple[Array, Array] | None = None
        self._blocks: Array | None = None
        self._sizes: Array | None = None

    def observe(self, z: Array, jacobian: Array, multipliers: Array) -> None:
        """Take in a new iterate. Arrays have a column for each point."""
        weights = multipliers[self._structure.slope_outputs[self._slopes]]
        z, jacobian = z[self._inputs].reshape(self.partition), jacobian[self._slopes]

        def weighted(slopes: Array) -> Array:
            return np.reshape(self._to_gradient @ (weights * slopes), self.partition)

        if self._sizes is None:
            # In scaled variables, curvature is about as large as the gradient.
            gradient = np.abs(weighted(jacobian)).max(axis=0)
            sized = np.maximum(np.nan_to_num(gradient, posinf=1.0), 1e-4)
            self._sizes = sized if self._initial is None else np.full(z.shape[1], self._initial)
        last, self._last = self._last, (z, jacobian)
        if last is None:
            return
        self._pairs.append((z - last[0], jacobian - last[1]))
        pairs = [(step, weighted(change)) for step, change in self._pairs]
        if self._rebuild or self._blocks is None:
            if self._initial is None:
                self._sizes = _curvature_size(*pairs[-1], self._sizes)
            self._blocks = np.eye(len(z))[:, :, None] * self._sizes
        for step, change in pairs:
            damped_update(self._blocks, step, change)

    def values(self, multipliers: Array) -> Array:
        """The entries at (`rows`, `columns`), with a column for each point."""
        assert self._sizes is not None
        rows, columns = self._triangle
        blocks = self._blocks
        entries = (
            np.outer(rows == columns, self._sizes) if blocks is None else blocks[rows, columns]
        )
        return np.reshape(entries, (len(self.rows), -1))

    def memory(self) -> Any:
        return None if self._blocks is None else (self._blocks.copy(), self._sizes, [*self._pairs])

    def recall(self, memory: Any) -> None:
        self._blocks, self._sizes = memory[0].copy(), memory[1]
        self._pairs.extend(memory[2])


class DenseBfgs(HessianModel):
    """One matrix for the whole program. It starts as `initial` times the identity, or sized."""

    def __init__(self, evaluator: Evaluator, initial: float | None = None) -> None:
        n = evaluator.n
        if n > MAX_DENSE_HESSIAN:
            raise ModelError(
                f"A dense Hessian is limited to {MAX_DENSE_HESSIAN:,} variables, and this problem "
                f"has {n:,}. Use partitioned blocks, as 'partitioned-bfgs' does by default."
            )
        if DenseBfgs not in evaluator.nlp.cache:
            block = (np.arange(n)[None], *np.triu_indices(n))
            evaluator.nlp.cache[DenseBfgs] = upper_triangle(n, [block])
        self.pattern = evaluator.nlp.cache[DenseBfgs]
        self._evaluator, self._unsized = evaluator, initial is None
        self._matrix = (initial or 1.0) * np.eye(n)[:, :, None]
        self._last: tuple[Array, Array, Array] | None = None

    def values(self, x: Array, sigma: float, lam_g: Array) -> Array:
        now = (x.copy(), *self._evaluator.derivatives(x))
        if self._last is not None and not np.array_equal(x, self._last[0]):
            step, gradient, slopes = (new - old for new, old in zip(now, self._last, strict=True))
            change = sigma * gradient + self._evaluator.pattern.transposed_times(slopes, lam_g)
            if self._unsized:
                self._matrix *= _curvature_size(step[:, None], change[:, None], np.ones(1))
                self._unsized = False
            damped_update(self._matrix, step[:, None], change[:, None])
        self._last = now
        return np.asarray(self._matrix[self.pattern.rows, self.pattern.columns, 0])

    def details(self) -> dict[str, Any]:
        return {"hessian": "dense BFGS"}

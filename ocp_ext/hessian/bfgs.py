"""Powell's damped BFGS update, on many small blocks at once or on one dense matrix.

Let s be the step, and y = (J₊ − J)ᵀ m₊ the change in the Lagrangian's gradient, with the new
multipliers m₊ on both sides. A matrix B is updated by

    θ = 1 if sᵀy ≥ 0.2 sᵀBs, and otherwise 0.8 sᵀBs / (sᵀBs − sᵀy)
    r = θ y + (1 − θ) Bs
    B₊ = B − Bs (Bs)ᵀ / sᵀBs + r rᵀ / sᵀr

The damping keeps sᵀr ≥ 0.2 sᵀBs, so B stays positive definite whatever the true curvature is.

Reference: J. Asprion, O. Chinellato and L. Guzzella, Journal of Applied Mathematics, 2014, article
341716. Sizing the blocks and rebuilding them from recent steps are departures from that paper.
"""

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

# Powell's damping: one update keeps at least this share of the curvature along the step.
_DAMPING = 0.2
# A step with sᵀBs below this counts as zero, since the update divides by that product.
_ZERO_STEP_CURVATURE = 1e-100

# A block starts as a multiple of the identity. These floors keep it positive definite where the
# gradient (before the first step) or the curvature (after it) vanishes.
_MIN_SIZE_FROM_GRADIENT = 1e-4
_MIN_SIZE_FROM_CURVATURE = 1e-8
# A few steps cannot describe a wide block. One with more variables than this for each stored step
# is not rebuilt, but updated in place, with full memory.
_MAX_VARIABLES_PER_PAIR = 3


def _dots(left: Array, right: Array) -> Array:
    """The inner product of each column of `left` with the same column of `right`."""
    return np.asarray(np.einsum("ik,ik->k", left, right))


def damped_update(blocks: Array, steps: Array, changes: Array) -> None:
    """Apply the damped BFGS update to k blocks in place.

    Args:
        blocks: The matrices B, with the shape (n, n, k).
        steps: The steps s, with the shape (n, k). A zero step leaves its block unchanged.
        changes: The changes y in the gradient, with the shape (n, k).
    """
    image = np.einsum("ijk,jk->ik", blocks, steps)  # Bs
    predicted = _dots(steps, image)  # sᵀBs
    seen = _dots(steps, changes)  # sᵀy
    usable = (predicted > _ZERO_STEP_CURVATURE) & np.isfinite(seen)
    if not usable.all():
        # Make both rank-one terms zero for the blocks that have no usable pair.
        image, changes = (np.where(usable, part, 0.0) for part in (image, changes))
        predicted, seen = (np.where(usable, part, 1.0) for part in (predicted, seen))
    # Damp: θ is one, unless the curvature seen is too far below the prediction.
    allowed_drop = (1 - _DAMPING) * predicted
    theta = allowed_drop / np.maximum(predicted - seen, allowed_drop)
    blend = theta * changes + (1 - theta) * image  # r
    # Add the two rank-one terms. Dividing by square roots first keeps them exactly symmetric.
    blend /= np.sqrt(np.maximum(seen, _DAMPING * predicted))
    image /= np.sqrt(predicted)
    blocks += blend[:, None] * blend
    blocks -= image[:, None] * image


def _curvature_size(steps: Array, changes: Array, fallback: Array) -> Array:
    """The mean curvature |sᵀy| / sᵀs along each step, or `fallback` where that is undefined."""
    length = _dots(steps, steps)
    size = np.abs(_dots(steps, changes)) / np.where(length > 0, length, np.nan)
    return np.where(np.isfinite(size), np.maximum(size, _MIN_SIZE_FROM_CURVATURE), fallback)


class BfgsBlocks:
    """A positive definite block for each point of an element and each column of `inputs`.

    Args:
        view: The element, in scaled variables.
        structure: The sparsity of its second derivatives.
        inputs: The element's inputs that each block holds, with the shape (size, groups).
        pairs: The blocks are rebuilt at every iterate from this many recent steps, under the
            current multipliers. If None, each step updates them once.
        initial: The blocks start as this multiple of the identity. If None, they are sized by the
            curvature seen.
    """

    def __init__(
        self,
        view: ElementView,
        structure: Structure,
        inputs: Indices,
        pairs: int | None,
        initial: float | None,
    ) -> None:
        self._structure = structure
        self._inputs = inputs
        self._initial = initial
        self._triangle = np.triu_indices(len(inputs))
        self.rows, self.columns = (inputs[side].ravel() for side in self._triangle)
        self.partition = (len(inputs), inputs.shape[1] * view.element.points)  # (size, count)
        # The Jacobian entries by these inputs, and the matrix that sums them into gradients.
        self._own_entries = np.flatnonzero(np.isin(structure.jacobian_inputs, inputs))
        places = np.zeros(structure.inputs, dtype=np.intp)
        places[inputs.ravel()] = np.arange(inputs.size)
        self._to_gradient = summing(
            places[structure.jacobian_inputs[self._own_entries]], inputs.size
        )
        self._rebuild = pairs is not None and len(inputs) <= _MAX_VARIABLES_PER_PAIR * pairs
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=pairs if self._rebuild else 1)
        self._last: tuple[Array, Array] | None = None
        self._blocks: Array | None = None
        self._sizes: Array | None = None

    def observe(self, z: Array, jacobian: Array, multipliers: Array) -> None:
        """Update the blocks for a new iterate. The arrays have a column for each point."""
        weights = multipliers[self._structure.jacobian_outputs[self._own_entries]]
        z = z[self._inputs].reshape(self.partition)
        jacobian = jacobian[self._own_entries]

        def weighted(derivatives: Array) -> Array:
            """Jᵀm for each block, from entries of J and the current multipliers m."""
            return np.reshape(self._to_gradient @ (weights * derivatives), self.partition)

        if self._sizes is None:
            # Size the first blocks. In scaled variables, curvature is about the gradient's size.
            gradient = np.abs(weighted(jacobian)).max(axis=0)
            sized = np.maximum(np.nan_to_num(gradient, posinf=1.0), _MIN_SIZE_FROM_GRADIENT)
            self._sizes = sized if self._initial is None else np.full(z.shape[1], self._initial)
        last = self._last
        self._last = (z, jacobian)
        if last is None:
            return
        # Store J₊ − J and not y, so that each y can be formed with the current multipliers.
        self._pairs.append((z - last[0], jacobian - last[1]))
        pairs = [(step, weighted(change)) for step, change in self._pairs]
        if self._rebuild or self._blocks is None:
            # Start from a multiple of the identity, sized by the newest step.
            if self._initial is None:
                self._sizes = _curvature_size(*pairs[-1], self._sizes)
            self._blocks = np.eye(len(z))[:, :, None] * self._sizes
        # Apply the stored pairs, oldest first.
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
        """What has been learned, for `recall`. None before the first step."""
        return None if self._blocks is None else (self._blocks.copy(), self._sizes, [*self._pairs])

    def recall(self, memory: Any) -> None:
        """Continue from the `memory` of an earlier solve."""
        blocks, self._sizes, pairs = memory
        self._blocks = blocks.copy()
        self._pairs.extend(pairs)


class DenseBfgs(HessianModel):
    """One damped BFGS matrix for the whole program.

    It starts as `initial` times the identity. If that is None, the first step sizes it.
    """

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
        self._evaluator = evaluator
        self._unsized = initial is None
        self._matrix = (initial or 1.0) * np.eye(n)[:, :, None]
        self._last: tuple[Array, Array, Array] | None = None

    def values(self, x: Array, sigma: float, lam_g: Array) -> Array:
        # A solver may ask twice at one point, so only a new x updates the matrix.
        now = (x.copy(), *self._evaluator.derivatives(x))
        if self._last is not None and not np.array_equal(x, self._last[0]):
            step, gradient, jacobian = (new - old for new, old in zip(now, self._last, strict=True))
            change = sigma * gradient + self._evaluator.pattern.transposed_times(jacobian, lam_g)
            if self._unsized:
                self._matrix *= _curvature_size(step[:, None], change[:, None], np.ones(1))
                self._unsized = False
            damped_update(self._matrix, step[:, None], change[:, None])
        self._last = now
        return np.asarray(self._matrix[self.pattern.rows, self.pattern.columns, 0])

    def details(self) -> dict[str, Any]:
        return {"hessian": "dense BFGS"}

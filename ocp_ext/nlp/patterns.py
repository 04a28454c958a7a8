"""Sparse patterns of the whole program, and the linear maps that fill them from elements."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices
from ocp_ext.nlp.compiled import CompiledElement


def ranges(starts: Indices, counts: Indices) -> Indices:
    """The concatenation of `range(start, start + count)` over the pairs."""
    ends = np.cumsum(counts)
    return np.asarray(np.arange(counts.sum()) + np.repeat(starts - (ends - counts), counts))


class Pattern:
    """A compressed-column pattern whose nonzeros are weighted sums of a source vector."""

    def __init__(
        self,
        shape: tuple[int, int],
        rows: Indices,
        columns: Indices,
        sources: Indices,
        weights: Array,
        source_size: int,
    ) -> None:
        self.shape = shape
        keys, slots = np.unique(columns * shape[0] + rows, return_inverse=True)
        self.columns, self.rows = np.divmod(keys, max(shape[0], 1))
        self.pointers = np.searchsorted(self.columns, np.arange(shape[1] + 1))
        self._fill = sparse.csr_array((weights, (slots, sources)), (len(keys), source_size))

    def nonzeros(self, source: Array) -> Array:
        return np.asarray(self._fill @ source)

    def column_sums(self, values: Array) -> Array:
        return np.asarray(self._summing @ values)

    @cached_property
    def _summing(self) -> sparse.csr_array:
        count = len(self.rows)
        return sparse.csr_array(
            (np.ones(count), np.arange(count), self.pointers), (self.shape[1], count)
        )

    def matrix(self, values: Array) -> sparse.csc_array:
        return sparse.csc_array((values, self.rows, self.pointers), self.shape)

    @cached_property
    def sparsity(self) -> ca.Sparsity:
        return ca.Sparsity(*self.shape, self.pointers.tolist(), self.rows.tolist())


class JacobianPattern:
    """The objective's gradient and the rows' Jacobian, from `[1, *element Jacobians]`."""

    def __init__(self, linear: sparse.csr_array, parts: Sequence[CompiledElement]) -> None:
        fixed = linear.tocoo()
        pieces = [(fixed.row, fixed.col, np.zeros(fixed.nnz, dtype=np.intp), fixed.data)]
        size = 1
        for part in parts:
            element, width = part.element, len(part.jacobian_outputs)
            weights = element.weights.tocoo()
            point, output = np.divmod(weights.col.astype(np.intp), element.outputs)
            per_output = np.bincount(part.jacobian_outputs, minlength=element.outputs)
            counts = per_output[output]
            by_output = np.argsort(part.jacobian_outputs, kind="stable")
            entry = by_output[ranges((np.cumsum(per_output) - per_output)[output], counts)]
            point = np.repeat(point, counts)
            pieces.append(
                (
                    np.repeat(weights.row, counts),
                    element.variables[point, part.jacobian_inputs[entry]],
                    size + point * width + entry,
                    np.repeat(weights.data, counts),
                )
            )
            size += element.points * width
        rows, columns, sources, values = map(np.concatenate, zip(*pieces, strict=True))
        rows, columns = rows.astype(np.intp), columns.astype(np.intp)
        m, n = linear.shape[0] - 1, linear.shape[1]
        top, rest = rows == 0, rows > 0
        self.gradient = sparse.csr_array((values[top], (columns[top], sources[top])), (n, size))
        self.rows = Pattern(
            (m, n), rows[rest] - 1, columns[rest], sources[rest], values[rest], size
        )


def upper_triangle(n: int, blocks: Sequence[tuple[Indices, Indices, Indices]]) -> Pattern:
    """The Hessian's upper triangle, as a sum of blocks.

    Each block is (variables, rows, columns): its points' variables, and the positions in its own
    upper triangle. The source is the blocks' values, each shaped (points, positions), flattened.
    """
    none = np.zeros(0, dtype=np.intp)
    first = np.concatenate([none, *(v[:, rows].ravel() for v, rows, _ in blocks)])
    second = np.concatenate([none, *(v[:, columns].ravel() for v, _, columns in blocks)])
    off_diagonal = np.concatenate([none, *(np.tile(r != c, len(v)) for v, r, c in blocks)])
    # Where a point holds one variable twice, both halves of its block land on the diagonal.
    weights = 1.0 + off_diagonal * (first == second)
    rows, columns = np.minimum(first, second), np.maximum(first, second)
    return Pattern((n, n), rows, columns, np.arange(len(rows)), weights, len(rows))

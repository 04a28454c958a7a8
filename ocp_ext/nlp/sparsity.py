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


def _pointers(indices: Indices, size: int) -> Indices:
    """Where each of `range(size)` begins once `indices` are sorted, and then their count."""
    return np.concatenate([[0], np.cumsum(np.bincount(indices, minlength=size))])


def summing(targets: Indices, size: int) -> sparse.csr_array:
    """The matrix that adds each row of an array into its target row."""
    order = np.argsort(targets, kind="stable")
    return sparse.csr_array(
        (np.ones(len(order)), order, _pointers(targets, size)), (size, len(order))
    )


class Pattern:
    """A compressed-column pattern whose nonzeros are weighted sums of a source vector.

    Term k adds `weights[k] * source[sources[k]]` to the entry at `rows[k]` and `columns[k]`.

    Attributes:
        rows: The row of each nonzero.
        columns: Its column.
        pointers: Where each column's nonzeros begin, and then their count.
        fill: The matrix that takes a source vector to the nonzeros.
    """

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
        keys = columns * shape[0] + rows
        order = np.argsort(keys, kind="stable")  # quick on the long sorted runs that these have
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        self.rows = rows[order[firsts]]
        self.columns = columns[order[firsts]]
        self.pointers = _pointers(self.columns, shape[1])
        self.fill = sparse.csr_array(
            (weights[order], sources[order], np.append(firsts, len(keys))),
            (len(firsts), source_size),
        )

    def nonzeros(self, source: Array) -> Array:
        """The nonzeros that a source vector gives."""
        return np.asarray(self.fill @ source)

    def slots_of(self, part: Pattern) -> Indices:
        """Where the nonzeros of a pattern within this one lie among this one's."""
        own, wanted = (p.columns * self.shape[0] + p.rows for p in (self, part))
        return np.searchsorted(own, wanted)

    def transposed_times(self, values: Array, vector: Array) -> Array:
        """`matrix(values).T @ vector`, without the cost of making a matrix."""
        self._transposed.data = values
        return np.asarray(self._transposed @ vector)

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        blank = np.zeros(len(self.rows))
        return sparse.csr_array((blank, self.rows, self.pointers), self.shape[::-1])

    def matrix(self, values: Array) -> sparse.csc_array:
        """The matrix with these nonzeros."""
        return sparse.csc_array((values, self.rows, self.pointers), self.shape)

    @cached_property
    def sparsity(self) -> ca.Sparsity:
        """The pattern as CasADi takes it."""
        return ca.Sparsity(*self.shape, self.pointers.tolist(), self.rows.tolist())


class JacobianPattern:
    """The objective's gradient and the constraints' Jacobian, from `[1, *element Jacobians]`."""

    def __init__(self, linear: sparse.csr_array, parts: Sequence[CompiledElement]) -> None:
        fixed = linear.tocoo()
        pieces = [(fixed.row, fixed.col, np.zeros(fixed.nnz, dtype=np.intp), fixed.data)]
        size = 1
        for part in parts:
            # Each weight of an output meets each of that output's Jacobian entries.
            element = part.element
            width = len(part.jacobian_outputs)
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
        rows = rows.astype(np.intp)
        columns = columns.astype(np.intp)
        m = linear.shape[0] - 1
        n = linear.shape[1]
        top = rows == 0  # the objective's row
        rest = rows > 0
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
    rows = np.minimum(first, second)
    columns = np.maximum(first, second)
    return Pattern((n, n), rows, columns, np.arange(len(rows)), weights, len(rows))

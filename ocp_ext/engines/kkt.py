"""Factorises symmetric saddle-point matrices, and counts their negative eigenvalues.

By Sylvester's law of inertia, L D Lᵀ has as many negative eigenvalues as D. LAPACK factorises small
and full matrices, and QDLDL large and sparse ones.
"""

from __future__ import annotations

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack

from ocp_ext.arrays import Array, Indices

# Up to each size, a matrix is dense if its entries are more than this share of the triangle.
_DENSE_SHARES = {120: 0.0, 400: 0.1, 6000: 0.4}


class DenseFactors:
    """Bunch and Kaufman's pivoted factorisation."""

    # What to add to the diagonal, relative to its size: for the variables, and for the constraints.
    regularisation = 1e-14, 1e-14

    def __init__(self, size: int, rows: Indices, columns: Indices) -> None:
        self._size = size
        self._places = columns * size + rows

    def factorise(self, values: Array) -> int | None:
        """The number of negative eigenvalues, or None if the matrix is singular."""
        matrix = np.zeros(self._size**2)
        matrix[self._places] = values
        self._factors, self._pivots, singular = lapack.dsytrf(
            matrix.reshape(self._size, -1).T, lwork=64 * self._size, overwrite_a=True
        )
        if singular:
            return None
        # A two-by-two pivot has one eigenvalue of each sign.
        single = self._pivots > 0
        negative = np.count_nonzero(self._factors.diagonal()[single] < 0)
        return int(negative + np.count_nonzero(~single) // 2)

    def solve(self, right: Array) -> Array:
        """Solve with the last factors."""
        return np.asarray(lapack.dsytrs(self._factors, self._pivots, right)[0])


class SparseFactors:
    """LDLᵀ in an order that is chosen once. Without pivoting, it needs more regularisation."""

    # With a much smaller product, rounding falsifies the inertia. On a fine mesh the constraints
    # are nearly dependent, so they get the smaller part.
    regularisation = 1e-6, 1e-9

    def __init__(self, size: int, rows: Indices, columns: Indices) -> None:
        self._order = np.lexsort((rows, columns))
        pointers = np.searchsorted(columns[self._order], np.arange(size + 1))
        identity = (rows == columns)[self._order].astype(float)
        self._upper = sparse.csc_matrix((identity, rows[self._order], pointers), (size, size))
        self._solver = qdldl.Solver(self._upper, upper=True)

    def factorise(self, values: Array) -> int | None:
        """The number of negative eigenvalues, or None if a pivot vanishes."""
        self._upper.data = values[self._order]
        self._solver.update(self._upper, upper=True)
        pivots = self._solver.factors()[1]
        if not (pivots.all() and np.isfinite(pivots).all()):
            return None
        return int(np.count_nonzero(pivots < 0))

    def solve(self, right: Array) -> Array:
        """Solve with the last factors."""
        return np.asarray(self._solver.solve(right))


def symmetric_factors(size: int, rows: Indices, columns: Indices) -> DenseFactors | SparseFactors:
    """For matrices with these distinct entries in the upper triangle, the diagonal among them."""
    share = len(rows) / (size**2 / 2)
    dense = any(size <= most and share > least for most, least in _DENSE_SHARES.items())
    return (DenseFactors if dense else SparseFactors)(size, rows, columns)

"""What depends only on the sparsity of the Hessian and the Jacobian, and so is built once."""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices
from ocp_ext.engines.kkt import SparseFactors, symmetric_factors
from ocp_ext.engines.qp import QpSolver
from ocp_ext.nlp.sparsity import Pattern


def with_data(matrix: sparse.csr_array, data: Array) -> sparse.csr_array:
    """The same pattern with other values. SciPy's constructor would check the pattern again."""
    other = copy(matrix)
    other.data = data
    return other


class KktStructure:
    """The pattern of the KKT matrix [[H, Jᵀ], [J, 0]], with its factorisation and its QP solvers.

    Vectors over the variables and the constraints have the variables first. The matrix's entries
    are listed as the Hessian's above the diagonal, the Jacobian's, and then the diagonal.
    """

    def __init__(self, hessian: Pattern, jacobian: Pattern) -> None:
        self.m, self.n = jacobian.shape
        self.hessian = hessian
        self.jacobian = jacobian
        self.above = np.flatnonzero(hessian.rows < hessian.columns)
        self.on_diagonal = np.flatnonzero(hessian.rows == hessian.columns)
        self.rows = np.append(hessian.rows[self.above], jacobian.columns)
        self.columns = np.append(hessian.columns[self.above], self.n + jacobian.rows)
        size = self.n + self.m
        count = len(self.rows)
        diagonal = np.arange(size)
        self.is_constraint = diagonal >= self.n
        rows = np.append(self.rows, diagonal)
        columns = np.append(self.columns, diagonal)
        self.factors = symmetric_factors(size, rows, columns)
        self.is_sparse = isinstance(self.factors, SparseFactors)
        self.regularisation = np.repeat(self.factors.regularisation, [self.n, self.m])
        # Note which listed entry each nonzero of the whole matrix, with both triangles, copies.
        sources = np.append(np.arange(count), np.arange(count + size))
        places = np.append(self.columns, rows), np.append(self.rows, columns)
        self._whole = sparse.csr_array((sources + 1, places), (size, size))
        self._sources = self._whole.data - 1
        self._solvers: dict[bytes, QpSolver] = {}

    def symmetric(self, entries: Array) -> sparse.csr_array:
        """The whole KKT matrix."""
        return with_data(self._whole, entries[self._sources])

    def qp_solver(self, extra: Indices) -> QpSolver:
        """The solver for a QP with a further variable in each of the constraints `extra`."""
        if (key := extra.tobytes()) not in self._solvers:
            size = self.n + len(extra)
            count = len(self.above)
            jacobian = self.jacobian
            one = self.rows[:count]
            other = self.columns[:count]
            diagonal = np.arange(size)
            self._solvers[key] = QpSolver(
                (self.m, size),
                (np.concatenate([one, other, diagonal]), np.concatenate([other, one, diagonal])),
                (np.append(jacobian.rows, extra), np.append(jacobian.columns, diagonal[self.n :])),
            )
        return self._solvers[key]

    @cached_property
    def lp_solver(self) -> QpSolver:
        """The solver for `attainable_share`: a slack in each constraint, and the share in all."""
        n = self.n
        m = self.m
        each = np.arange(m)
        diagonal = np.arange(n + m + 1)
        rows = np.concatenate([self.jacobian.rows, each, each])
        columns = np.concatenate([self.jacobian.columns, n + each, np.full(m, n + m)])
        return QpSolver((m, n + m + 1), (diagonal, diagonal), (rows, columns), rough=True)

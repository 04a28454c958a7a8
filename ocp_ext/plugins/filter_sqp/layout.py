"""What depends only on the sparsity of the Hessian and the Jacobian, and so is built once."""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices
from ocp_ext.engines.kkt import symmetric_factors
from ocp_ext.engines.qp import QpSolver
from ocp_ext.nlp.sparsity import Pattern


def with_data(matrix: sparse.csr_array, data: Array) -> sparse.csr_array:
    """The same pattern with other values. SciPy's constructor would check the pattern again."""
    other = copy(matrix)
    other.data = data
    return other


class Layout:
    """Vectors over the variables and the rows have the variables first.

    The KKT matrix's entries are listed as the Hessian's above the diagonal, the Jacobian's, and
    then the diagonal.
    """

    def __init__(self, hessian: Pattern, jacobian: Pattern) -> None:
        self.m, self.n = jacobian.shape
        self.hessian, self.jacobian = hessian, jacobian
        self.above = np.flatnonzero(hessian.rows < hessian.columns)
        self.on_diagonal = np.flatnonzero(hessian.rows == hessian.columns)
        self.rows = np.append(hessian.rows[self.above], jacobian.columns)
        self.columns = np.append(hessian.columns[self.above], self.n + jacobian.rows)
        size, count = self.n + self.m, len(self.rows)
        diagonal = np.arange(size)
        self.is_row = diagonal >= self.n
        rows, columns = np.append(self.rows, diagonal), np.append(self.columns, diagonal)
        self.factors = symmetric_factors(size, rows, columns)
        self.regularisation = np.repeat(self.factors.regularisation, [self.n, self.m])
        sources = np.append(np.arange(count), np.arange(count + size))
        places = np.append(self.columns, rows), np.append(self.rows, columns)
        self._whole = sparse.csr_array((sources + 1, places), (size, size))
        self._sources = self._whole.data - 1
        self._solvers: dict[bytes, QpSolver] = {}

    def symmetric(self, entries: Array) -> sparse.csr_array:
        """The whole KKT matrix."""
        return with_data(self._whole, entries[self._sources])

    def qp_solver(self, extra: Indices) -> QpSolver:
        """For a QP with a further variable in each of the rows `extra`."""
        if (key := extra.tobytes()) not in self._solvers:
            size, count, jacobian = self.n + len(extra), len(self.above), self.jacobian
            one, other, diagonal = self.rows[:count], self.columns[:count], np.arange(size)
            self._solvers[key] = QpSolver(
                (self.m, size),
                (np.concatenate([one, other, diagonal]), np.concatenate([other, one, diagonal])),
                (np.append(jacobian.rows, extra), np.append(jacobian.columns, diagonal[self.n :])),
            )
        return self._solvers[key]

    @cached_property
    def lp_solver(self) -> QpSolver:
        """For a problem with a diagonal Hessian, a slack in each row, and one variable in all."""
        n, m = self.n, self.m
        each, diagonal = np.arange(m), np.arange(n + m + 1)
        rows = np.concatenate([self.jacobian.rows, each, each])
        columns = np.concatenate([self.jacobian.columns, n + each, np.full(m, n + m)])
        return QpSolver((m, n + m + 1), (diagonal, diagonal), (rows, columns), rough=True)

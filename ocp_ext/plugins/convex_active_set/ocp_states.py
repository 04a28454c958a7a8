"""The forward sweep of a collocated `Ocp`: Newton's method on the equations of its states."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices, largest
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.plugins.convex_active_set.ocp_roles import Roles

_SOLVED, _NOISY = 1e-14, 1e-9  # residuals, relative to the states, that end the iteration


class Submatrix:
    """Some rows and columns of the program's Jacobian, taken from its nonzeros."""

    def __init__(self, evaluator: Evaluator, rows: Indices, columns: Indices) -> None:
        pattern = evaluator.pattern
        numbered = pattern.matrix(np.arange(1.0, len(pattern.rows) + 1))
        self.pattern = sparse.csc_array(numbered[:, columns][rows])
        self.pattern.sort_indices()
        self._sources = self.pattern.data.astype(np.intp) - 1

    def __call__(self, nonzeros: Array) -> sparse.csc_array:
        pattern = self.pattern
        return sparse.csc_array(
            (nonzeros[self._sources], pattern.indices, pattern.indptr), pattern.shape
        )


class StateSolver:
    """Tries the whole horizon at once, and marches through it if that fails."""

    def __init__(self, evaluator: Evaluator, roles: Roles) -> None:
        self._evaluator, self._roles = evaluator, roles
        self._matrix = Submatrix(evaluator, roles.equations, roles.dependent)
        self._whole = slice(0, roles.dependent.size)
        # The equations before a cut hold none of the unknowns after it.
        entries, reach = self._matrix.pattern.tocoo(), np.zeros(roles.dependent.size, np.intp)
        np.maximum.at(reach, entries.row, entries.col)
        closed = np.maximum.accumulate(reach) <= np.arange(reach.size)
        ends = np.diff(roles.nodes, append=-1) != 0
        self._cuts = np.append(0, np.flatnonzero(closed & ends) + 1)
        self.failed_at = 0  # the first row that could not be solved

    def factor(self, x: Array, window: slice | None = None) -> Any:
        """LU factors of the equations' Jacobian, or None if it is singular or not finite."""
        from scipy.sparse.linalg import splu

        matrix = self._matrix(self._evaluator.derivatives(x)[1])
        if window not in (None, self._whole):
            matrix = matrix[window, window]
        if not np.isfinite(matrix.data).all():
            return None
        try:
            return splu(matrix, permc_spec="NATURAL")  # order of time is already banded
        except RuntimeError:
            return None

    def solve(self, x: Array, factors: Any) -> bool:
        """Overwrite the states in `x`. `factors` are those of a point nearby, or None."""
        roles, cuts = self._roles, self._cuts
        latest = x[roles.initial]
        with np.errstate(over="ignore", invalid="ignore"):
            if self._newton(x, self._whole, factors, 5):
                return True
            done, width = 0, max(len(cuts) // 16, 1)
            while done < len(cuts) - 1:
                width = min(width, len(cuts) - 1 - done)
                window = slice(cuts[done], cuts[done + width])
                x[roles.dependent[window.start :]] = latest[roles.tracks[window.start :]]
                if self._newton(x, window, None, 5 if width > 1 else 30):
                    latest[roles.tracks[window]] = x[roles.dependent[window]]
                    done, width = done + width, width + (width + 1) // 2
                elif width == 1:
                    self.failed_at = int(roles.equations[window.start])
                    return False
                else:
                    width //= 2
        return True

    def _newton(self, x: Array, window: slice, factors: Any, most_factorisations: int) -> bool:
        """Old factors serve for as long as each step cuts the residual tenfold."""
        evaluator = self._evaluator
        rows, unknowns = self._roles.equations[window], self._roles.dependent[window]
        last, fresh = np.inf, False
        while True:
            residual = evaluator.values(x)[1][rows] - evaluator.lbg[rows]
            size = largest(residual) / max(largest(x[unknowns]), 1.0)
            slow = size > last / 10
            if size <= _SOLVED or (slow and fresh and size <= _NOISY):
                return True
            if not np.isfinite(size):
                return False
            if fresh := slow or factors is None:
                most_factorisations -= 1
                if most_factorisations < 0 or (factors := self.factor(x, window)) is None:
                    return size <= _NOISY
            x[unknowns] -= factors.solve(residual)
            last = size

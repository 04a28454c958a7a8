"""PIQP, from CasADi's wheel, on NumPy arrays."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices

_OPTIONS = {
    "eps_abs": 1e-9,
    "eps_rel": 1e-10,
    "eps_duality_gap_abs": 1e-9,
    "eps_duality_gap_rel": 1e-9,
    # PIQP then needs convexity only along the equalities.
    "delta_init": 1e-8,
    # It seldom proves infeasibility, so this is how an infeasible problem ends.
    "max_iter": 50,
}


@dataclass(frozen=True, eq=False)
class QpResult:
    """PIQP's last iterate, which may be of use even if it is not `solved`."""

    x: Array
    lam_x: Array
    lam_rows: Array
    solved: bool


def _compressed(
    shape: tuple[int, int], rows: Indices, columns: Indices
) -> tuple[ca.Sparsity, Indices]:
    order = np.lexsort((rows, columns))
    pointers = np.searchsorted(columns[order], np.arange(shape[1] + 1))
    return ca.Sparsity(*shape, pointers.tolist(), rows[order].tolist()), order


class QpSolver:
    """min ½ xᵀHx + cᵀx with Ax = b and lower ≤ x ≤ upper, for fixed patterns of H and A.

    Each pattern is the rows and columns of distinct entries, in any order. H has both triangles.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        hessian: tuple[Indices, Indices],
        matrix: tuple[Indices, Indices],
    ) -> None:
        self._m, self._n = shape
        h, self._hessian_order = _compressed((self._n, self._n), *hessian)
        a, self._matrix_order = _compressed(shape, *matrix)
        options = {"error_on_fail": False, "inputs_check": False, "piqp": _OPTIONS}
        self._solver = ca.conic("qp", "piqp", {"h": h, "a": a}, options)
        self._buffer, self._evaluate = self._solver.buffer()
        self._inputs, self._outputs = self._solver.name_in(), self._solver.name_out()

    def solve(
        self, hessian: Array, cost: Array, matrix: Array, right: Array, lower: Array, upper: Array
    ) -> QpResult:
        given = {
            "h": hessian[self._hessian_order],
            "g": cost,
            "a": matrix[self._matrix_order],
            "lba": right,
            "uba": right,
            "lbx": lower,
            "ubx": upper,
        }
        x, lam_x, lam_rows = np.zeros(self._n), np.zeros(self._n), np.zeros(self._m)
        found = {"x": x, "lam_x": lam_x, "lam_a": lam_rows, "cost": np.zeros(1)}
        for name, values in given.items():
            if values.size:
                self._buffer.set_arg(self._inputs.index(name), values.data)
        for name, values in found.items():
            if values.size:
                self._buffer.set_res(self._outputs.index(name), values.data)
        self._evaluate()
        return QpResult(x, lam_x, lam_rows, bool(self._buffer.stats()["success"]))

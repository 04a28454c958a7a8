"""Solves convex QPs with PIQP, the sparse interior-point solver in CasADi's wheel."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices, largest

_OPTIONS = {
    "eps_abs": 1e-9,
    "eps_rel": 1e-10,
    "eps_duality_gap_abs": 1e-9,
    "eps_duality_gap_rel": 1e-9,
    # The equalities yield by δ times their multipliers. With so small a δ, PIQP needs convexity
    # only along them, and meets them even on a fine mesh, where they are nearly dependent.
    "delta_init": 1e-11,
    "reg_lower_limit": 1e-12,
    # It seldom proves infeasibility, so this is how an infeasible problem ends.
    "max_iter": 50,
}
Variant = Literal["plain", "unscaled", "refined"]
_VARIANTS: dict[Variant, dict[str, Any]] = {
    "plain": {},
    "unscaled": {"preconditioner_iter": 0},
    # It ends most stalls that rounding causes, but is slower, and has stalls of its own.
    "refined": {"iterative_refinement_always_enabled": True},
}
# A failure with residuals below this is as good as a solution.
_NEARLY_SOLVED = 1e-7
# From this many variables and constraints, PIQP's own scaling stalls it more often than it helps.
_LARGE_FROM = 300
_ROUGH = {"eps_abs": 1e-7, "eps_duality_gap_abs": 1e-4, "eps_duality_gap_rel": 1e-3}
# With fewer entries than this, a solve is over before anyone would wish to stop it.
_LONG_FROM = 20_000
_POLL_SECONDS = 0.02
# PIQP is slow to reach multipliers that are far above this; scaling the cost down lowers them.
EASY_MULTIPLIER = 3.0
_MOST_COST_FACTOR = 1e4

Checkpoint = Callable[[], None]


@dataclass(frozen=True, eq=False)
class Qp:
    """min ½ xᵀHx + cᵀx with Ax = b and lower ≤ x ≤ upper. H and A are given by their entries."""

    hessian: Array
    cost: Array
    matrix: Array
    right: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class QpResult:
    """PIQP's last iterate, which may be of use even if it is not `solved`. Signs are CasADi's."""

    x: Array
    lam_x: Array
    lam_g: Array
    solved: bool


def _compressed(
    shape: tuple[int, int], rows: Indices, columns: Indices
) -> tuple[ca.Sparsity, Indices]:
    """CasADi's pattern for these entries, and their order in it."""
    order = np.lexsort((rows, columns))
    pointers = np.searchsorted(columns[order], np.arange(shape[1] + 1))
    return ca.Sparsity(*shape, pointers.tolist(), rows[order].tolist()), order


class _Piqp:
    """One set of options. `solve` takes CasADi's inputs by name."""

    def __init__(self, patterns: dict[str, ca.Sparsity], settings: dict[str, Any]) -> None:
        options = {"error_on_fail": False, "inputs_check": False, "piqp": settings}
        self._solver = ca.conic("qp", "piqp", patterns, options)
        self._buffer, self._evaluate = self._solver.buffer()
        self._inputs = self._solver.name_in()
        self._outputs = self._solver.name_out()
        self._is_long = sum(pattern.nnz() for pattern in patterns.values()) >= _LONG_FROM

    def solve(self, given: dict[str, Array], checkpoint: Checkpoint) -> QpResult:
        checkpoint()
        n = len(given["g"])
        m = len(given["lba"])
        buffer = self._buffer
        evaluate = self._evaluate

        def run() -> QpResult:
            x = np.zeros(n)
            lam_x = np.zeros(n)
            lam_g = np.zeros(m)
            found = {"x": x, "lam_x": lam_x, "lam_a": lam_g, "cost": np.zeros(1)}
            for name, values in given.items():
                if values.size:
                    buffer.set_arg(self._inputs.index(name), values.data)
            for name, values in found.items():
                if values.size:
                    buffer.set_res(self._outputs.index(name), values.data)
            evaluate()
            return QpResult(x, lam_x, lam_g, bool(buffer.stats()["success"]))

        return self._in_background(run, checkpoint) if self._is_long else run()

    def _in_background(self, run: Callable[[], QpResult], checkpoint: Checkpoint) -> QpResult:
        """PIQP cannot be stopped, so a time limit or Ctrl-C leaves it to finish unheeded."""
        pool = ThreadPoolExecutor(1)
        try:
            future = pool.submit(run)
            while not wait([future], _POLL_SECONDS).done:
                checkpoint()
        except BaseException:
            self._buffer, self._evaluate = self._solver.buffer()  # the old one is still in use
            raise
        finally:
            pool.shutdown(wait=False)
        return future.result()


class QpSolver:
    """For fixed patterns of H and A. If `rough`, the least cost is found to about three digits.

    Each pattern is the rows and columns of distinct entries, in any order. H has both triangles.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        hessian: tuple[Indices, Indices],
        matrix: tuple[Indices, Indices],
        *,
        rough: bool = False,
    ) -> None:
        h, self._hessian_order = _compressed((shape[1], shape[1]), *hessian)
        a, self._matrix_order = _compressed(shape, *matrix)
        self._patterns = {"h": h, "a": a}
        self._hessian = hessian
        self._matrix = matrix
        self._settings = {**_OPTIONS, **(_ROUGH if rough else {})}
        self._first: Variant = "unscaled" if sum(shape) >= _LARGE_FROM else "plain"
        self._rough = rough
        self._solvers: dict[Variant, _Piqp] = {}

    def solve(self, qp: Qp, checkpoint: Checkpoint, *, feasible: bool = False) -> QpResult:
        """Solve a QP. `checkpoint` is called before that and during a long one, and may raise.

        A failure is tried once more if the problem is known to be `feasible`, or has proved so.
        """
        first = self._attempt(qp, checkpoint, self._first)
        if first.solved or self._rough:
            return first
        violation, error = self._errors(qp, first)
        if error <= _NEARLY_SOLVED or not (feasible or violation <= _NEARLY_SOLVED):
            return first
        excess = largest(first.lam_g) / EASY_MULTIPLIER
        if excess > 30:
            second = self._attempt(qp, checkpoint, "plain", min(excess, _MOST_COST_FACTOR))
        else:
            second = self._attempt(qp, checkpoint, "refined")
        return second if second.solved or self._errors(qp, second)[1] < error else first

    @np.errstate(all="ignore")
    def _errors(self, qp: Qp, found: QpResult) -> tuple[float, float]:
        """The error in the constraints, and the largest in all the optimality conditions."""
        one, other = self._hessian
        rows, columns = self._matrix
        x = found.x
        violation = largest(np.bincount(rows, qp.matrix * x[columns], len(qp.right)) - qp.right)
        gradient = qp.cost + np.bincount(one, qp.hessian * x[other], len(x))
        gradient += np.bincount(columns, qp.matrix * found.lam_g[rows], len(x))
        room = np.where(found.lam_x > 0, qp.upper - x, qp.lower - x)
        gap = largest(found.lam_x * np.clip(room, -1.0, 1.0))
        return violation, max(violation, largest(gradient + found.lam_x), gap)

    def _attempt(
        self, qp: Qp, checkpoint: Checkpoint, variant: Variant, cost_factor: float = 1.0
    ) -> QpResult:
        if variant not in self._solvers:
            self._solvers[variant] = _Piqp(self._patterns, {**self._settings, **_VARIANTS[variant]})
        given = {
            "h": qp.hessian[self._hessian_order] / cost_factor,
            "g": qp.cost / cost_factor,
            "a": qp.matrix[self._matrix_order],
            "lba": qp.right,
            "uba": qp.right,
            "lbx": qp.lower,
            "ubx": qp.upper,
        }
        found = self._solvers[variant].solve(given, checkpoint)
        return QpResult(found.x, found.lam_x * cost_factor, found.lam_g * cost_factor, found.solved)

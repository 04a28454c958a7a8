"""A Hessian in the form that suits it, and positive definite solves on its free variables."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.nlp.sparsity import Pattern
from ocp_ext.plugins.limited_integrator.conjugate import FULL_ACCURACY, conjugate_gradients
from ocp_ext.size_limits import MAX_DENSE_HESSIAN

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU


@dataclass(frozen=True)
class _Storage:
    """Which factorisation is the fastest for a pattern."""

    # Up to this many variables, a sparse matrix's overhead is more than it saves.
    always_dense: int = 80
    # Within this width and this many entries, a band's Cholesky factor beats a general sparse one.
    widest_band: int = 160
    most_band_entries: int = 20_000_000
    # A band this narrow is not worth reordering.
    narrow_band: int = 8


@dataclass(frozen=True)
class _Reuse:
    """When an earlier sparse factor serves as a preconditioner, in the place of a new one."""

    most_changed: float = 0.02  # the share of the variables that were freed or held since
    most_steps: int = 12  # of conjugate gradients, which cost about as much as a new factor


_STORAGE = _Storage()
_REUSE = _Reuse()


class SymmetricMatrix(ABC):
    """A symmetric matrix H."""

    diagonal: Array

    @abstractmethod
    def times(self, vector: Array) -> Array:
        """H times a vector."""

    @abstractmethod
    def magnitude_times(self, vector: Array) -> Array:
        """The product with |H|, taken entry by entry, or an estimate of it."""

    @abstractmethod
    def solve(
        self, added: Array, free: Mask, right: Array, accuracy: float = FULL_ACCURACY
    ) -> Array | None:
        """Solve with H + diag(added) on the free variables; the others come back zero.

        None if that matrix is not positive definite. Only iterative solves look at `accuracy`.
        """

    @abstractmethod
    def explicit(self) -> sparse.csc_array:
        """H as a SciPy matrix, with both triangles."""


class DenseMatrix(SymmetricMatrix):
    """A matrix that is stored whole, and solved by Cholesky's factorisation."""

    def __init__(self, entries: Array) -> None:
        self.entries = entries
        self.diagonal = entries.diagonal()

    def times(self, vector: Array) -> Array:
        return self.entries @ vector

    def magnitude_times(self, vector: Array) -> Array:
        return np.asarray(np.abs(self.entries) @ vector)

    def solve(
        self, added: Array, free: Mask, right: Array, accuracy: float = FULL_ACCURACY
    ) -> Array | None:
        result = np.zeros(len(right))
        chosen = free.nonzero()[0]
        if len(chosen):
            block = self.entries.take(chosen, axis=0).take(chosen, axis=1)
            block.flat[:: len(chosen) + 1] += added[chosen]
            _, result[chosen], failed = lapack.dposv(block.T, right[chosen], overwrite_a=True)
            if failed:
                return None
        return result

    def explicit(self) -> sparse.csc_array:
        return sparse.csc_array(self.entries)


class HessianStructure:
    """The storage and ordering that suit one upper-triangular pattern, worked out once."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self.n = pattern.shape[0]
        n = self.n
        rows = pattern.rows
        columns = pattern.columns
        self.dense = n <= _STORAGE.always_dense or (
            n <= MAX_DENSE_HESSIAN and len(rows) > n * n / 10
        )
        if self.dense:
            return
        self.on_diagonal = np.flatnonzero(rows == columns)
        self.order: slice | Indices = slice(None)
        self.width = int((columns - rows).max(initial=0))
        if self.width > _STORAGE.narrow_band:
            from scipy.sparse.csgraph import reverse_cuthill_mckee

            order = reverse_cuthill_mckee(sparse.csr_array(pattern.matrix(np.ones(len(rows)))))
            places = np.argsort(order)
            if (width := int(np.abs(places[rows] - places[columns]).max())) < self.width:
                self.order = order
                self.width = width
                rows = places[rows]
                columns = places[columns]
        self.banded = (
            self.width <= _STORAGE.widest_band and n * self.width <= _STORAGE.most_band_entries
        )
        if self.banded:
            self.band_slots = np.minimum(rows, columns) * (self.width + 1) + np.abs(columns - rows)
        else:
            self.has_full_row = np.bincount(np.append(rows, columns)).max() > 10 * np.sqrt(n)
            # Far wider than a plane's mesh, so that a factor would fill in.
            self.fills_in = not self.has_full_row and self.width > 3 * np.sqrt(n)

    def matrix(self, values: Array, earlier: SymmetricMatrix | None = None) -> SymmetricMatrix:
        """The matrix with these entries of the pattern. It takes over any factor of `earlier`."""
        if not self.dense:
            return SparseMatrix(self, values, earlier)
        entries = np.zeros((self.n, self.n))
        rows = self.pattern.rows
        columns = self.pattern.columns
        entries[rows, columns] = entries[columns, rows] = values
        return DenseMatrix(entries)


class SparseMatrix(SymmetricMatrix):
    """A matrix that is solved as a band, by conjugate gradients, or by a sparse factorisation."""

    def __init__(
        self, structure: HessianStructure, values: Array, earlier: SymmetricMatrix | None
    ) -> None:
        self._structure = structure
        self._values = values
        self.diagonal = np.zeros(structure.n)
        self.diagonal[structure.pattern.rows[structure.on_diagonal]] = values[structure.on_diagonal]
        self._upper = structure.pattern.matrix(values)
        self._lower = self._upper.T
        self._iterating = not structure.banded and structure.fills_in
        self._factored: tuple[Mask, SuperLU] | None = None  # the free variables' factor
        if isinstance(earlier, SparseMatrix):
            self._factored = earlier._factored
            earlier._factored = None

    def times(self, vector: Array) -> Array:
        return np.asarray(self._upper @ vector + self._lower @ vector - self.diagonal * vector)

    def magnitude_times(self, vector: Array) -> Array:
        upper = self._structure.pattern.matrix(np.abs(self._values))
        return np.asarray(upper @ vector + upper.T @ vector - np.abs(self.diagonal) * vector)

    def explicit(self) -> sparse.csc_array:
        return self._whole

    @cached_property
    def _whole(self) -> sparse.csc_array:
        return sparse.csc_array(self._upper + sparse.triu(self._upper, 1).T)

    def solve(
        self, added: Array, free: Mask, right: Array, accuracy: float = FULL_ACCURACY
    ) -> Array | None:
        diagonal = np.where(free, self.diagonal + added, 1.0)
        right = np.where(free, right, 0.0)
        if not diagonal.min() > 0:
            return None
        if self._structure.banded:
            return self._solve_banded(diagonal, free, right)
        if not free.any():
            return right

        def times(vector: Array) -> Array:
            return np.asarray(free * (self.times(vector) + added * vector))

        # Try conjugate gradients first: plain ones where a factor would fill in, and otherwise
        # those that the last factor preconditions.
        found = None
        convex = True
        if self._iterating:
            found, convex = conjugate_gradients(times, lambda v: v / diagonal, right)
            self._iterating = found is not None
        elif self._factored and np.mean(self._factored[0] != free) <= _REUSE.most_changed:
            precondition = partial(self._solve_as_before, diagonal, free)
            found, convex = conjugate_gradients(
                times, precondition, right, accuracy, _REUSE.most_steps
            )
        if not convex:
            return None
        if found is None and self._factor(added, free):
            return self._solve_as_before(diagonal, free, right)
        return found

    def _solve_as_before(self, diagonal: Array, free: Mask, right: Array) -> Array:
        """With the last factor, and with `diagonal` alone for the variables that it lacks."""
        assert self._factored is not None
        covered, factor = self._factored
        result = right / diagonal
        result[covered] = factor.solve(right[covered])
        return np.asarray(result * free)

    def _solve_banded(self, diagonal: Array, free: Mask, right: Array) -> Array | None:
        structure = self._structure
        pattern = self._structure.pattern
        band = np.zeros((structure.n, structure.width + 1))
        band.ravel()[structure.band_slots] = self._values * (
            free[pattern.rows] & free[pattern.columns]
        )
        band[:, 0] = diagonal[structure.order]
        _, right[structure.order], failed = lapack.dpbsv(
            band.T, right[structure.order], lower=True, overwrite_ab=True
        )
        return None if failed else right

    def _factor(self, added: Array, free: Mask) -> bool:
        """Factor the block of the free variables. False if it is not positive definite."""
        from scipy.sparse.linalg import splu

        self._factored = None  # so that two are never held at once
        block = self._whole[:, free][free] + sparse.diags_array(added[free])
        # Minimum degree takes quadratic time on a nearly full row, which COLAMD sets aside.
        ordering = "COLAMD" if self._structure.has_full_row else "MMD_AT_PLUS_A"
        # Narrow panels suit the small supernodes of a mesh.
        tuning = {"relax": 2, "panel_size": 2, "options": {"SymmetricMode": True}}
        try:
            factor = splu(sparse.csc_array(block), ordering, 0.0, **tuning)
        except RuntimeError:  # singular
            return False
        # A dominant diagonal proves it definite, and saves copying the factor. Otherwise, with
        # every pivot on the diagonal, their signs are those of the eigenvalues.
        definite = (2 * block.diagonal() >= abs(block).sum(axis=0)).all() or (
            np.array_equal(factor.perm_r, factor.perm_c) and factor.U.diagonal().min() > 0
        )
        self._factored = (free.copy(), factor) if definite else None
        return bool(definite)


class LowRankMatrix(SymmetricMatrix):
    """size I + columns diag(signs) columnsᵀ, known to be positive definite."""

    def __init__(self, size: float, columns: Array, signs: Array) -> None:
        self._size = size
        self._columns = columns
        self._signs = signs
        self.diagonal = np.maximum(size + columns**2 @ signs, 0.0)

    def times(self, vector: Array) -> Array:
        return self._size * vector + self._columns @ (self._signs * (vector @ self._columns))

    def magnitude_times(self, vector: Array) -> Array:
        return self._size * vector

    def solve(
        self, added: Array, free: Mask, right: Array, accuracy: float = FULL_ACCURACY
    ) -> Array | None:
        # The Sherman-Morrison-Woodbury formula.
        inverse = free / (self._size + added)
        scaled = inverse[:, None] * self._columns
        core = np.diag(self._signs) + self._columns.T @ scaled
        try:
            return np.asarray(inverse * right - scaled @ np.linalg.solve(core, right @ scaled))
        except np.linalg.LinAlgError:
            return None

    def explicit(self) -> sparse.csc_array:
        low_rank = self._columns * self._signs @ self._columns.T
        return sparse.csc_array(low_rank + self._size * np.eye(len(low_rank)))

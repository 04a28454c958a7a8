"""A Hessian in the form that suits it, and positive definite solves on its free variables."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.nlp.sparsity import Pattern
from ocp_ext.plugins.limited_integrator.conjugate import FULL_ACCURACY, conjugate_gradients
from ocp_ext.size_limits import MAX_DENSE_HESSIAN

_ALWAYS_DENSE = 80  # variables
# Within these a band's Cholesky factor beats a general sparse one.
_WIDEST_BAND, _MOST_BAND_ENTRIES = 160, 20_000_000
# An earlier factor serves as a preconditioner while this share of the variables, at most, has been
# freed or limited since, and while it needs no more steps than a new factor would cost.
_MOST_CHANGED, _STEPS_PER_FACTOR = 0.02, 12


class Symmetric(ABC):
    """A symmetric matrix H."""

    diagonal: Array

    @abstractmethod
    def times(self, vector: Array) -> Array: ...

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
    def explicit(self) -> sparse.csc_array: ...


class Dense(Symmetric):
    def __init__(self, entries: Array) -> None:
        self.entries, self.diagonal = entries, entries.diagonal()

    def times(self, vector: Array) -> Array:
        return self.entries @ vector

    def magnitude_times(self, vector: Array) -> Array:
        return np.asarray(np.abs(self.entries) @ vector)

    def solve(
        self, added: Array, free: Mask, right: Array, accuracy: float = FULL_ACCURACY
    ) -> Array | None:
        result, chosen = np.zeros(len(right)), free.nonzero()[0]
        if len(chosen):
            block = self.entries.take(chosen, axis=0).take(chosen, axis=1)
            block.flat[:: len(chosen) + 1] += added[chosen]
            _, result[chosen], failed = lapack.dposv(block.T, right[chosen], overwrite_a=True)
            if failed:
                return None
        return result

    def explicit(self) -> sparse.csc_array:
        return sparse.csc_array(self.entries)


class Layout:
    """What is worked out once for all the matrices of one upper-triangular pattern."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.n = pattern, pattern.shape[0]
        n, rows, columns = self.n, pattern.rows, pattern.columns
        self.dense = n <= _ALWAYS_DENSE or (n <= MAX_DENSE_HESSIAN and len(rows) > n * n / 10)
        if self.dense:
            return
        self.on_diagonal = np.flatnonzero(rows == columns)
        self.order: slice | Indices = slice(None)
        self.width = int((columns - rows).max(initial=0))
        if self.width > 8:
            from scipy.sparse.csgraph import reverse_cuthill_mckee

            order = reverse_cuthill_mckee(sparse.csr_array(pattern.matrix(np.ones(len(rows)))))
            places = np.argsort(order)
            if (width := int(np.abs(places[rows] - places[columns]).max())) < self.width:
                self.order, self.width, rows, columns = order, width, places[rows], places[columns]
        self.banded = self.width <= _WIDEST_BAND and n * self.width <= _MOST_BAND_ENTRIES
        if self.banded:
            self.band_slots = np.minimum(rows, columns) * (self.width + 1) + np.abs(columns - rows)
        else:
            self.crowded = np.bincount(np.append(rows, columns)).max() > 10 * np.sqrt(n)
            # Far wider than a plane's mesh, so that a factor would fill in.
            self.filling = not self.crowded and self.width > 3 * np.sqrt(n)

    def matrix(self, values: Array, earlier: Symmetric | None = None) -> Symmetric:
        """It takes over any factor of `earlier`."""
        if not self.dense:
            return Sparse(self, values, earlier)
        entries, rows, columns = np.zeros((self.n, self.n)), self.pattern.rows, self.pattern.columns
        entries[rows, columns] = entries[columns, rows] = values
        return Dense(entries)


class Sparse(Symmetric):
    def __init__(self, layout: Layout, values: Array, earlier: Symmetric | None) -> None:
        self._layout, self._values = layout, values
        self.diagonal = np.zeros(layout.n)
        self.diagonal[layout.pattern.rows[layout.on_diagonal]] = values[layout.on_diagonal]
        self._upper = layout.pattern.matrix(values)
        self._lower = self._upper.T
        self._iterating = not layout.banded and layout.filling
        self._factored: tuple[Mask, Any] | None = None  # the free variables, and their factor
        if isinstance(earlier, Sparse):
            self._factored, earlier._factored = earlier._factored, None

    def times(self, vector: Array) -> Array:
        return np.asarray(self._upper @ vector + self._lower @ vector - self.diagonal * vector)

    def magnitude_times(self, vector: Array) -> Array:
        upper = self._layout.pattern.matrix(np.abs(self._values))
        return np.asarray(upper @ vector + upper.T @ vector - np.abs(self.diagonal) * vector)

    def explicit(self) -> sparse.csc_array:
        return self._whole

    @cached_property
    def _whole(self) -> sparse.csc_array:
        return sparse.csc_array(self._upper + sparse.triu(self._upper, 1).T)

    def solve(
        self, added: Array, free: Mask, right: Array, accuracy: float = FULL_ACCURACY
    ) -> Array | None:
        diagonal, right = np.where(free, self.diagonal + added, 1.0), np.where(free, right, 0.0)
        if not diagonal.min() > 0:
            return None
        if self._layout.banded:
            return self._solve_banded(diagonal, free, right)
        if not free.any():
            return right

        def times(vector: Array) -> Array:
            return np.asarray(free * (self.times(vector) + added * vector))

        found, curved_up = None, True
        if self._iterating:
            found, curved_up = conjugate_gradients(times, lambda v: v / diagonal, right)
            self._iterating = found is not None
        elif self._factored and np.mean(self._factored[0] != free) <= _MOST_CHANGED:
            precondition = partial(self._solve_as_before, diagonal, free)
            found, curved_up = conjugate_gradients(
                times, precondition, right, accuracy, _STEPS_PER_FACTOR
            )
        if not curved_up:
            return None
        if found is None and self._factor(added, free):
            return self._solve_as_before(diagonal, free, right)
        return found

    def _solve_as_before(self, diagonal: Array, free: Mask, right: Array) -> Array:
        """With the last factor, and with `diagonal` alone for the variables that it lacks."""
        assert self._factored is not None
        (covered, factor), result = self._factored, right / diagonal
        result[covered] = factor.solve(right[covered])
        return np.asarray(result * free)

    def _solve_banded(self, diagonal: Array, free: Mask, right: Array) -> Array | None:
        layout, pattern = self._layout, self._layout.pattern
        band = np.zeros((layout.n, layout.width + 1))
        band.ravel()[layout.band_slots] = self._values * (
            free[pattern.rows] & free[pattern.columns]
        )
        band[:, 0] = diagonal[layout.order]
        _, right[layout.order], failed = lapack.dpbsv(
            band.T, right[layout.order], lower=True, overwrite_ab=True
        )
        return None if failed else right

    def _factor(self, added: Array, free: Mask) -> bool:
        """Factor the block of the free variables. False if it is not positive definite."""
        from scipy.sparse.linalg import splu

        self._factored = None  # so that two are never held at once
        block = self._whole[:, free][free] + sparse.diags_array(added[free])
        # Minimum degree takes quadratic time on a nearly full row, which COLAMD sets aside.
        ordering = "COLAMD" if self._layout.crowded else "MMD_AT_PLUS_A"
        # Narrow panels suit the small supernodes of a mesh.
        tuning = {"relax": 2, "panel_size": 2, "options": {"SymmetricMode": True}}
        try:
            factor = splu(sparse.csc_array(block), ordering, 0.0, **tuning)
        except RuntimeError:  # singular
            return False
        # A dominant diagonal settles it, and saves copying the factor. Otherwise, with every pivot
        # on the diagonal, their signs are those of the eigenvalues.
        definite = (2 * block.diagonal() >= abs(block).sum(axis=0)).all() or (
            np.array_equal(factor.perm_r, factor.perm_c) and factor.U.diagonal().min() > 0
        )
        self._factored = (free.copy(), factor) if definite else None
        return bool(definite)


class LowRank(Symmetric):
    """size I + columns diag(signs) columnsᵀ, known to be positive definite."""

    def __init__(self, size: float, columns: Array, signs: Array) -> None:
        self._size, self._columns, self._signs = size, columns, signs
        self.diagonal = np.maximum(size + columns**2 @ signs, 0.0)

    def times(self, vector: Array) -> Array:
        return self._size * vector + self._columns @ (self._signs * (vector @ self._columns))

    def magnitude_times(self, vector: Array) -> Array:
        return self._size * vector

    def solve(
        self, added: Array, free: Mask, right: Array, accuracy: float = FULL_ACCURACY
    ) -> Array | None:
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

"""The linear system of a barrier method's step, factorised so that the step goes downhill.

    [ H + Σ + δ I    Jᵀ ] [ dx ]
    [ J             -D  ] [ dλ ] = right

Σ and D are diagonal. The step is one towards a minimum if the matrix has one negative eigenvalue
for each constraint, so the shift δ is raised until it has. This is the inertia correction of
Wächter and Biegler, Mathematical Programming 106, 2006.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, Indices, largest
from ocp_ext.engines.kkt import SparseFactors
from ocp_ext.nlp.sparsity import Pattern


@dataclass(frozen=True)
class _Settings:
    # Without pivoting, no diagonal entry may be zero. Refinement takes this out of the step again.
    # With more, singular arcs converge slowly; with much less, rounding falsifies the inertia.
    regularisation: float = 1e-8
    # The shift starts at this share of the last one, and grows by this factor within this range.
    shift_decay: float = 0.25
    shift_growth: float = 8.0
    least_shift: float = 1e-8
    most_shift: float = 1e4
    # Refinement ends at this share of the right-hand side, or after this many rounds.
    refined: float = 1e-6
    most_refinements: int = 5


_SETTINGS = _Settings()


class NewtonSystem:
    """The system for one pair of patterns. Its ordering is chosen once.

    Args:
        hessian: The pattern of H's upper triangle.
        jacobian: The pattern of J.
        unused: The variables, and then constraints, that take no part. Their steps are zero.
        multiplier_size: A typical multiplier. H grows with it, and the regularisation follows.
    """

    def __init__(
        self, hessian: Pattern, jacobian: Pattern, unused: Indices, multiplier_size: float
    ) -> None:
        self._multiplier_size = multiplier_size
        self._m, self._n = jacobian.shape
        size = self._n + self._m
        self._unused = unused
        every = np.arange(size)
        rows = np.concatenate([hessian.rows, jacobian.columns, every])
        columns = np.concatenate([hessian.columns, self._n + jacobian.rows, every])
        is_used = ~np.isin(every, unused)
        sources = np.flatnonzero((is_used[rows] & is_used[columns]) | (rows == columns))
        self._pattern = pattern = Pattern(
            (size, size), rows[sources], columns[sources], sources, np.ones(len(sources)), len(rows)
        )
        self._diagonal = pattern.pointers[1:] - 1
        self._factors = SparseFactors(size, pattern.rows, pattern.columns)
        self._upper = pattern.matrix(np.zeros(len(pattern.rows)))
        self._lower = self._upper.T
        self._last_shift = 0.0

    def factorise(self, hessian: Array, jacobian: Array, diagonal: Array) -> bool:
        """Factorise with the least shift that will do, and return whether there is one.

        `hessian` and `jacobian` are nonzeros, and `diagonal` is Σ followed by -D.
        """
        n = self._n
        values = self._pattern.nonzeros(np.concatenate([hessian, jacobian, diagonal]))
        exact = values[self._diagonal]
        exact[self._unused] = np.where(self._unused < n, 1.0, -1.0)
        regularised = exact.copy()
        regularised[n:] -= _SETTINGS.regularisation / self._multiplier_size
        shift = 0.0
        while shift <= _SETTINGS.most_shift:
            regularised[:n] = exact[:n] + shift + _SETTINGS.regularisation * self._multiplier_size
            values[self._diagonal] = regularised
            if self._factors.factorise(values) == self._m:
                break
            first = max(_SETTINGS.shift_decay * self._last_shift, _SETTINGS.least_shift)
            shift = _SETTINGS.shift_growth * shift or first
        else:
            return False
        self._last_shift = shift or self._last_shift
        # Each triangle holds half of the diagonal, so that their sum is the matrix.
        exact[:n] += shift
        values[self._diagonal] = exact / 2
        self._upper.data = self._lower.data = values
        return True

    def solve(self, right: Array, *, refine: bool = True) -> Array:
        """Solve with the last factors, and refine against the matrix without regularisation."""
        right = right.copy()
        right[self._unused] = 0.0
        step = self._factors.solve(right)
        if not refine:
            return step
        # Generalised conjugate residuals: each correction is made orthogonal in effect to those
        # before. Plain refinement crawls where regularisation outweighs the true curvature.
        enough = _SETTINGS.refined * largest(right)
        residual = right - self._times(step)
        earlier: list[tuple[Array, Array]] = []
        while largest(residual) > enough and len(earlier) < _SETTINGS.most_refinements:
            correction = self._factors.solve(residual)
            effect = self._times(correction)
            for old_correction, old_effect in earlier:
                overlap = effect @ old_effect
                correction -= overlap * old_correction
                effect -= overlap * old_effect
            size = np.linalg.norm(effect)
            if not 0 < size < np.inf:
                break
            earlier.append((correction / size, effect / size))
            length = (residual @ effect) / size**2
            step += length * correction
            residual -= length * effect
        return step

    def _times(self, vector: Array) -> Array:
        return np.asarray(self._upper @ vector + self._lower @ vector)

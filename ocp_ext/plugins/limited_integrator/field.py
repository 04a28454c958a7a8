"""The right-hand side of the flow, and its Jacobian.

A free variable has the rate −K ∇f, with f evaluated at the point clipped to its bounds. A limited
one has the rate −k (θ − bound), where k is its limiting gain.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Mask
from ocp_ext.errors import ModelError
from ocp_ext.plugins.limited_integrator.bounded import BoundedProblem
from ocp_ext.plugins.limited_integrator.hessians import HessianSource, LimitedMemoryHessian
from ocp_ext.size_limits import MAX_DENSE_HESSIAN

# A margin is at most the distance between a variable's bounds, divided by this.
_MARGINS_PER_WIDTH = 1000


class LimiterField:
    """The plain limiter of equation 40, for a diagonal gain.

    The limiter sets in a thin margin before each bound. Without one, a variable at rest would sit
    on the very edge where its rate jumps, and an integrator's own error would keep tripping it.
    The margin is the share `precision` of a variable's size, as judged from `start`.

    Attributes:
        gain: The diagonal of K.
        limiting: The limiting gains k, at the lower and at the upper bounds.
        edges: Where the limiter sets in, near the lower and near the upper bounds.
    """

    def __init__(
        self,
        problem: BoundedProblem,
        hessians: HessianSource,
        gain: Array,
        limiting: tuple[Array, Array],
        start: Array,
        precision: float,
    ) -> None:
        self.problem = problem
        self.hessians = hessians
        self.gain = gain
        self.limiting = limiting
        low, high = (
            _margin(problem, bound, start, precision) for bound in (problem.lower, problem.upper)
        )
        self.edges = problem.lower + low, problem.upper - high

    def rate(self, tau: float, x: Array) -> Array:
        """θ' at the state `x`. The flow does not depend on `tau`."""
        if not np.isfinite(x).all():
            return np.full(len(x), np.nan)
        rate, limited = self._free_rate(x)
        bound, limiting_gain = self._nearer_bound(x)
        return np.where(limited, limiting_gain * (bound - x), rate)

    def snapped(self, x: Array) -> Array:
        """The clipped point, with the limited variables on their bounds."""
        inside = self.problem.clip(x)
        near = (inside <= self.edges[0]) | (inside >= self.edges[1])
        if not (near & (inside > self.problem.lower) & (inside < self.problem.upper)).any():
            return inside
        return np.where(self._free_rate(x)[1], self._nearer_bound(x)[0], inside)

    def check_jacobian_size(self) -> None:
        """Raise `ModelError` if the Jacobian would be dense and too large."""
        if isinstance(self.hessians, LimitedMemoryHessian) and self.problem.n > MAX_DENSE_HESSIAN:
            raise ModelError(
                f"The flow's Jacobian would be dense in {self.problem.n:,} variables, which is too "
                "large. Use one of SciPy's explicit integrators, such as RK45."
            )

    def jacobian(self, tau: float, x: Array) -> sparse.csc_array:
        """The derivative of `rate`: −K H for the free variables, and −k for the limited ones."""
        self.check_jacobian_size()
        if not np.isfinite(x).all():
            return sparse.csc_array((len(x), len(x)))
        inside = self.problem.clip(x)
        _, limited = self._free_rate(x)
        # Beyond a bound, a variable no longer moves the clipped point.
        curvature = self.hessians.at(inside).explicit() @ sparse.diags_array(1.0 * (inside == x))
        limiting_gain = sparse.diags_array(self._nearer_bound(x)[1] * limited)
        return sparse.csc_array(-(self._acting_gain(limited) @ curvature) - limiting_gain)

    def _nearer_bound(self, x: Array) -> tuple[Array, Array]:
        """The bound at which each variable may be limited, and its limiting gain."""
        low = x <= self.edges[0]
        return np.where(low, self.problem.lower, self.problem.upper), np.where(low, *self.limiting)

    def _free_rate(self, x: Array) -> tuple[Array, Mask]:
        """The rate of the free variables, and which are limited."""
        gradient = self.problem.gradient(self.problem.clip(x))
        low = x <= self.edges[0]
        high = x >= self.edges[1]
        return -self.gain * gradient, (low & (gradient >= 0)) | (high & (gradient <= 0))

    def _acting_gain(self, limited: Mask) -> sparse.sparray:
        """The gain that acts on the free variables while these are limited."""
        return sparse.diags_array(self.gain * ~limited)


def _margin(problem: BoundedProblem, bound: Array, start: Array, precision: float) -> Array:
    """The margin before one side's bounds. It is infinite for a fixed variable."""
    finite = np.where(np.isfinite(bound), bound, 0.0)
    distance = np.where(start == finite, 1.0, np.minimum(np.abs(start - finite), 1.0))
    margin = precision * np.maximum(np.abs(finite), distance)
    width = problem.upper - problem.lower
    return np.where(width > 0, np.minimum(margin, width / _MARGINS_PER_WIDTH), np.inf)


class GeneralField(LimiterField):
    """The general method of equation 25, for a positive definite gain matrix.

    The rate is −K (∇f + hᵀπ), where h has a row for each bound that is reached. The multipliers
    π ≥ 0 come from the QP of equation 16.
    """

    @cached_property
    def _root(self) -> Array:
        """R with K = Rᵀ R."""
        return np.asarray(np.linalg.cholesky(self.gain).T, dtype=float)

    def _free_rate(self, x: Array) -> tuple[Array, Mask]:
        from scipy.optimize import nnls

        gradient = self.problem.gradient(self.problem.clip(x))
        low = np.flatnonzero(x <= self.edges[0])
        high = np.flatnonzero(x >= self.edges[1])
        touching = np.append(low, high)
        signs = np.repeat([-1.0, 1.0], [len(low), len(high)])
        force = np.zeros(len(x))
        if len(touching) and np.isfinite(gradient).all():
            # The QP's dual: the multipliers π ≥ 0 that make ∇f + hᵀπ least in K's norm.
            columns = self._root[:, touching] * signs
            multipliers, _ = nnls(columns, -self._root @ gradient, maxiter=30 * len(touching))
            force = np.bincount(touching, signs * multipliers, len(x)).astype(float)
        limited = (force != 0) | (self.problem.lower == self.problem.upper)
        return -self.gain @ (gradient + force), limited

    def _acting_gain(self, limited: Mask) -> sparse.sparray:
        """The Schur complement of the limited variables in K."""
        across = self.gain[limited]
        acting = self.gain - across.T @ np.linalg.solve(across[:, limited], across)
        return sparse.csr_array(acting * np.outer(~limited, ~limited))

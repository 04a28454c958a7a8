"""The right-hand side of the flow, and its Jacobian. f is evaluated at the clipped point."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Mask
from ocp_ext.errors import ModelError
from ocp_ext.plugins.limited_integrator.box import BoxProblem
from ocp_ext.plugins.limited_integrator.hessians import Hessians, LimitedMemory
from ocp_ext.size_limits import MAX_DENSE_HESSIAN


class LimiterField:
    """Equation 40, for a diagonal gain. `limiting` holds the lower and upper limiting gains.

    The limiter sets in a thin margin before each bound. Without one, a variable at rest would sit
    on the very edge where its rate jumps, and an integrator's own error would keep tripping it.
    The margin is the share `precision` of a variable's size, as judged from `start`.
    """

    def __init__(
        self,
        box: BoxProblem,
        hessians: Hessians,
        gain: Array,
        limiting: tuple[Array, Array],
        start: Array,
        precision: float,
    ) -> None:
        self.box, self.hessians, self.gain, self.limiting = box, hessians, gain, limiting
        low, high = (_margin(box, bound, start, precision) for bound in (box.lower, box.upper))
        self.edges = box.lower + low, box.upper - high

    def rate(self, tau: float, x: Array) -> Array:
        if not np.isfinite(x).all():
            return np.full(len(x), np.nan)
        rate, limited = self._free_rate(x)
        bound, pull = self._nearer(x)
        return np.where(limited, pull * (bound - x), rate)

    def settled(self, x: Array) -> Array:
        """The clipped point, with the limited variables on their bounds."""
        inside = self.box.clip(x)
        near = (inside <= self.edges[0]) | (inside >= self.edges[1])
        if not (near & (inside > self.box.lower) & (inside < self.box.upper)).any():
            return inside
        return np.where(self._free_rate(x)[1], self._nearer(x)[0], inside)

    def check_jacobian_size(self) -> None:
        if isinstance(self.hessians, LimitedMemory) and self.box.n > MAX_DENSE_HESSIAN:
            raise ModelError(
                f"The flow's Jacobian would be dense in {self.box.n:,} variables, which is too "
                "large. Use one of SciPy's explicit integrators, such as RK45."
            )

    def jacobian(self, tau: float, x: Array) -> sparse.csc_array:
        self.check_jacobian_size()
        if not np.isfinite(x).all():
            return sparse.csc_array((len(x), len(x)))
        inside = self.box.clip(x)
        _, limited = self._free_rate(x)
        # Beyond a bound, a variable no longer moves the clipped point.
        curvature = self.hessians.at(inside).explicit() @ sparse.diags_array(1.0 * (inside == x))
        pull = sparse.diags_array(self._nearer(x)[1] * limited)
        return sparse.csc_array(-(self._acting_gain(limited) @ curvature) - pull)

    def _nearer(self, x: Array) -> tuple[Array, Array]:
        """The bound at which each variable may be limited, and its limiting gain."""
        low = x <= self.edges[0]
        return np.where(low, self.box.lower, self.box.upper), np.where(low, *self.limiting)

    def _free_rate(self, x: Array) -> tuple[Array, Mask]:
        """The rate of the free variables, and which are limited."""
        gradient = self.box.gradient(self.box.clip(x))
        low, high = x <= self.edges[0], x >= self.edges[1]
        return -self.gain * gradient, (low & (gradient >= 0)) | (high & (gradient <= 0))

    def _acting_gain(self, limited: Mask) -> sparse.sparray:
        return sparse.diags_array(self.gain * ~limited)


def _margin(box: BoxProblem, bound: Array, start: Array, precision: float) -> Array:
    """Endless for a fixed variable, which is always limited."""
    finite = np.where(np.isfinite(bound), bound, 0.0)
    distance = np.where(start == finite, 1.0, np.minimum(np.abs(start - finite), 1.0))
    margin = precision * np.maximum(np.abs(finite), distance)
    width = box.upper - box.lower
    return np.where(width > 0, np.minimum(margin, width / 1000), np.inf)


class GeneralField(LimiterField):
    """Equation 25, for a positive definite matrix: the rate solves the QP of equation 16."""

    @cached_property
    def _root(self) -> Array:
        return np.asarray(np.linalg.cholesky(self.gain).T, dtype=float)

    def _free_rate(self, x: Array) -> tuple[Array, Mask]:
        from scipy.optimize import nnls

        gradient = self.box.gradient(self.box.clip(x))
        low, high = np.flatnonzero(x <= self.edges[0]), np.flatnonzero(x >= self.edges[1])
        touching, signs = np.append(low, high), np.repeat([-1.0, 1.0], [len(low), len(high)])
        force = np.zeros(len(x))
        if len(touching) and np.isfinite(gradient).all():
            # The QP's dual: the multipliers π ≥ 0 that make ∇f + hᵀπ least in K's norm.
            columns = self._root[:, touching] * signs
            multipliers, _ = nnls(columns, -self._root @ gradient, maxiter=30 * len(touching))
            force = np.bincount(touching, signs * multipliers, len(x)).astype(float)
        limited = (force != 0) | (self.box.lower == self.box.upper)
        return -self.gain @ (gradient + force), limited

    def _acting_gain(self, limited: Mask) -> sparse.sparray:
        across = self.gain[limited]
        acting = self.gain - across.T @ np.linalg.solve(across[:, limited], across)
        return sparse.csr_array(acting * np.outer(~limited, ~limited))

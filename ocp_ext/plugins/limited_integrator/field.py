"""The right-hand side of the flow, and its Jacobian. f is evaluated at the clipped point."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Mask
from ocp_ext.errors import ModelError
from ocp_ext.limits import MAX_DENSE_HESSIAN
from ocp_ext.plugins.limited_integrator.box import BoxProblem
from ocp_ext.plugins.limited_integrator.hessians import Hessians, LimitedMemory


class LimiterField:
    """Equation 40, for a diagonal gain. `limiting` holds the lower and upper limiting gains."""

    def __init__(
        self, box: BoxProblem, hessians: Hessians, gain: Array, limiting: tuple[Array, Array]
    ) -> None:
        self.box, self.hessians, self.gain, self.limiting = box, hessians, gain, limiting

    def rate(self, tau: float, x: Array) -> Array:
        if not np.isfinite(x).all():
            return np.full(len(x), np.nan)
        inside = self.box.clip(x)
        rate, limited = self._free_rate(x, self.box.gradient(inside))
        return np.where(limited, self._pull(x) * (inside - x), rate)

    def jacobian(self, tau: float, x: Array) -> sparse.csc_array:
        if isinstance(self.hessians, LimitedMemory) and len(x) > MAX_DENSE_HESSIAN:
            raise ModelError(
                f"The flow's Jacobian would be dense in {len(x):,} variables, which is too large. "
                "Use an explicit integrator, such as RK45."
            )
        if not np.isfinite(x).all():
            return sparse.csc_array((len(x), len(x)))
        inside = self.box.clip(x)
        _, limited = self._free_rate(x, self.box.gradient(inside))
        # Beyond a bound, a variable no longer moves the clipped point.
        curvature = self.hessians.at(inside).explicit() @ sparse.diags_array(1.0 * (inside == x))
        pull = sparse.diags_array(self._pull(x) * limited)
        return sparse.csc_array(-(self._acting_gain(limited) @ curvature) - pull)

    def _pull(self, x: Array) -> Array:
        return np.where(x <= self.box.lower, *self.limiting)

    def _free_rate(self, x: Array, gradient: Array) -> tuple[Array, Mask]:
        """The rate before any pull back to the bounds, and which variables are limited."""
        low, high = x <= self.box.lower, x >= self.box.upper
        return -self.gain * gradient, (low & (gradient >= 0)) | (high & (gradient <= 0))

    def _acting_gain(self, limited: Mask) -> sparse.sparray:
        return sparse.diags_array(self.gain * ~limited)


class GeneralField(LimiterField):
    """Equation 25, for a positive definite matrix: the rate solves the QP of equation 16."""

    @cached_property
    def _root(self) -> Array:
        return np.linalg.cholesky(self.gain).T

    def _free_rate(self, x: Array, gradient: Array) -> tuple[Array, Mask]:
        from scipy.optimize import nnls

        low, high = np.flatnonzero(x <= self.box.lower), np.flatnonzero(x >= self.box.upper)
        touching, signs = np.append(low, high), np.repeat([-1.0, 1.0], [len(low), len(high)])
        force = np.zeros(len(x))
        if len(touching) and np.isfinite(gradient).all():
            # The QP's dual: the multipliers π ≥ 0 that make ∇f + hᵀπ least in K's norm.
            columns = self._root[:, touching] * signs
            multipliers, _ = nnls(columns, -self._root @ gradient, maxiter=30 * len(touching))
            force = np.bincount(touching, signs * multipliers, len(x)).astype(float)
        return -self.gain @ (gradient + force), force != 0

    def _acting_gain(self, limited: Mask) -> sparse.sparray:
        across = self.gain[limited]
        acting = self.gain - across.T @ np.linalg.solve(across[:, limited], across)
        return sparse.csr_array(acting * np.outer(~limited, ~limited))

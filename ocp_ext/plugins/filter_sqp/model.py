"""The subproblem: a quadratic model at an iterate, limits on the step, and the step itself."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices, Mask, largest
from ocp_ext.plugins.filter_sqp.layout import Layout, with_data

# The state of a variable or a row. Its sign is the multiplier's: negative at a lower limit.
FREE, HELD, BROKEN = 0, 1, 2  # only a row with an ℓ₁ penalty counts as broken

Penalty = Literal["l1", "squared"]


def overshoot(values: Array, lower: Array, upper: Array) -> Array:
    """By how much each value is above its upper limit, or, if negative, below its lower one."""
    return values - np.minimum(np.maximum(values, lower), upper)


@np.errstate(over="ignore")
def penalised(amounts: Array, penalty: Penalty | None) -> float:
    """Half the sum of squares if so asked, and otherwise the sum of magnitudes."""
    return float(amounts @ amounts / 2 if penalty == "squared" else np.abs(amounts).sum())


@dataclass(frozen=True, eq=False)
class Limits:
    """Limits on the step and then on the change in the rows, which a `penalty` makes elastic."""

    lower: Array
    upper: Array
    radius: float
    tol: float  # to which the subproblem is solved
    penalty: Penalty | None = None

    @cached_property
    def equal(self) -> Mask:
        return np.asarray(self.lower == self.upper)

    def on_side(self, signs: Array | Indices) -> Array:
        """The upper limit where the sign is positive, and otherwise the lower."""
        return np.where(signs > 0, self.upper, self.lower)

    def signed(self, multipliers: Array, states: Indices) -> Array:
        """Without the multipliers that pull the wrong way."""
        return np.where(~self.equal & (multipliers * states < 0), 0.0, multipliers)

    def shifted(self, rows: Array) -> Limits:
        """With the rows' limits lowered by these amounts."""
        moved = np.append(np.zeros(len(self.lower) - len(rows)), rows)
        return replace(self, lower=self.lower - moved, upper=self.upper - moved)


@dataclass(frozen=True, eq=False)
class Step:
    """A solution of the subproblem, whose Hessian had `shift` added to its diagonal."""

    d: Array
    multipliers: Array  # of the variables, then of the rows
    states: Indices
    shift: float = 0.0


class Quadratic:
    """The derivatives at an iterate. A number as `hessian` is a multiple of the identity.

    `checkpoint` is called before each long computation, and may raise to give the subproblem up.
    """

    def __init__(
        self,
        layout: Layout,
        gradient: Array,
        slopes: Array,
        hessian: Array | float,
        checkpoint: Callable[[], None] = lambda: None,
    ) -> None:
        self.layout, self.gradient, self.slopes = layout, gradient, slopes
        self.checkpoint = checkpoint
        self.diagonal = np.zeros(layout.n + layout.m)
        if isinstance(hessian, np.ndarray):
            self.off_diagonal = np.append(hessian[layout.above], slopes)
            self.diagonal[layout.hessian.rows[layout.on_diagonal]] = hessian[layout.on_diagonal]
        else:
            self.off_diagonal = np.append(np.zeros(len(layout.above)), slopes)
            self.diagonal[: layout.n] = hessian
        self.largest_curvature = largest(np.asarray(hessian))
        self.matrix = layout.symmetric(np.append(self.off_diagonal, self.diagonal))
        self._kept: bytes | None = None

    def products(self, d: Array) -> tuple[Array, Array]:
        """The Hessian and the Jacobian, times a step."""
        both = self.matrix @ np.concatenate([d, np.zeros(self.layout.m)])
        return both[: self.layout.n], both[self.layout.n :]

    def stationary_at(self, step: Step) -> Quadratic:
        """With the gradient for which this step, shift and multipliers solve the subproblem."""
        n, other = self.layout.n, copy(self)
        pull = (self.matrix @ np.append(step.d, step.multipliers[n:]))[:n]
        other.gradient = -(pull + step.shift * step.d + step.multipliers[:n])
        return other

    def cost(self, limits: Limits, d: Array) -> float:
        """The subproblem's objective."""
        n, (curved, change) = self.layout.n, self.products(d)
        total = float(d @ (self.gradient + curved / 2))
        if limits.penalty:
            broken = overshoot(change, limits.lower[n:], limits.upper[n:])
            total += penalised(broken, limits.penalty)
        return total

    @cached_property
    def _magnitudes(self) -> sparse.csr_array:
        return with_data(self.matrix, np.abs(self.matrix.data))

    @cached_property
    def typical_curvature(self) -> float:
        """The median size of the Hessian's rows; never zero."""
        sums = (self._magnitudes @ (1.0 - self.layout.is_row))[: self.layout.n]
        sums = np.sort(sums[sums > 1e-12 * self.largest_curvature])
        median = float(sums[len(sums) // 2]) if len(sums) else 0.0
        return max(median, 1e-6 * largest(self.gradient)) or 1.0

    def kept_entries(self, kept: Mask) -> Array:
        """The entries off the diagonal, zero outside the kept rows and columns."""
        self._keep(kept)
        return self._entries

    def pivot_sizes(self, kept: Mask) -> Array:
        """The signed size that each diagonal entry would have if the kept part were balanced."""
        self._keep(kept)
        return self._sizes

    def _keep(self, kept: Mask) -> None:
        if (key := kept.tobytes()) == self._kept:
            return
        layout, root = self.layout, np.sqrt(self.typical_curvature)
        units, share = np.where(layout.is_row, root, 1 / root), np.where(kept, 1.0, 1e-10)
        for _ in range(3):  # Ruiz's equilibration
            sums = units * (self._magnitudes @ (units * share))
            units /= np.sqrt(np.where(sums > 1e-40, sums, 1.0))
        self._sizes: Array = np.where(layout.is_row, -1.0, 1.0) / (units * units)
        self._entries: Array = self.off_diagonal * (kept[layout.rows] & kept[layout.columns])
        self._kept = key

"""The subproblem: a quadratic model at an iterate, bounds on the step, and the step itself."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices, Mask, largest
from ocp_ext.plugins.filter_sqp.structure import KktStructure, with_data

# The activity of a variable or a constraint. Its sign is the multiplier's: negative on the lower
# side.
FREE = 0  # between its bounds
HELD = 1  # on a bound
VIOLATED = 2  # beyond a bound, as only a constraint with an ℓ₁ penalty can be

Penalty = Literal["l1", "squared"]


def signed_violation(values: Array, lower: Array, upper: Array) -> Array:
    """By how much each value is above its upper bound, or, if negative, below its lower one."""
    return values - np.minimum(np.maximum(values, lower), upper)


@np.errstate(over="ignore")
def penalised(amounts: Array, penalty: Penalty | None) -> float:
    """Half the sum of squares if so asked, and otherwise the sum of magnitudes."""
    return float(amounts @ amounts / 2 if penalty == "squared" else np.abs(amounts).sum())


@dataclass(frozen=True, eq=False)
class StepBounds:
    """The subproblem's bounds: on the step, and then on the change in the constraints.

    Attributes:
        lower: The lower bounds, with those of the trust region.
        upper: The upper bounds, likewise.
        radius: The trust region's radius.
        tol: The tolerance to which the subproblem is solved.
        penalty: If set, the constraints are elastic: they may be violated at this cost.
    """

    lower: Array
    upper: Array
    radius: float
    tol: float
    penalty: Penalty | None = None

    @cached_property
    def equal(self) -> Mask:
        """The fixed variables and the equalities."""
        return np.asarray(self.lower == self.upper)

    def on_side(self, signs: Array | Indices) -> Array:
        """The upper bound where the sign is positive, and otherwise the lower."""
        return np.where(signs > 0, self.upper, self.lower)

    def signed(self, multipliers: Array, activity: Indices) -> Array:
        """Without the multipliers that pull the wrong way."""
        return np.where(~self.equal & (multipliers * activity < 0), 0.0, multipliers)

    def shifted(self, amounts: Array) -> StepBounds:
        """With the constraints' bounds lowered by these amounts."""
        moved = np.append(np.zeros(len(self.lower) - len(amounts)), amounts)
        return replace(self, lower=self.lower - moved, upper=self.upper - moved)


@dataclass(frozen=True, eq=False)
class SqpStep:
    """A solution of the subproblem.

    Attributes:
        d: The change in the variables.
        multipliers: Those of the variables, and then those of the constraints.
        activity: `FREE`, `±HELD` or `±VIOLATED`, in the same order.
        shift: What was added to the Hessian's diagonal, for convexity or as damping.
        qp_changes: In how many places a QP changed the guessed active set. None if no QP was
            needed.
    """

    d: Array
    multipliers: Array
    activity: Indices
    shift: float = 0.0
    qp_changes: int | None = None


class QuadraticModel:
    """The derivatives at an iterate. A number as `hessian` is a multiple of the identity.

    `checkpoint` is called before each long computation, and may raise to give the subproblem up.
    """

    def __init__(
        self,
        structure: KktStructure,
        gradient: Array,
        jacobian: Array,
        hessian: Array | float,
        checkpoint: Callable[[], None] = lambda: None,
    ) -> None:
        self.structure = structure
        self.gradient = gradient
        self.jacobian = jacobian
        self.checkpoint = checkpoint
        self.diagonal = np.zeros(structure.n + structure.m)
        if isinstance(hessian, np.ndarray):
            self.off_diagonal = np.append(hessian[structure.above], jacobian)
            self.diagonal[structure.hessian.rows[structure.on_diagonal]] = hessian[
                structure.on_diagonal
            ]
        else:
            self.off_diagonal = np.append(np.zeros(len(structure.above)), jacobian)
            self.diagonal[: structure.n] = hessian
        self.largest_curvature = largest(np.asarray(hessian))
        self.matrix = structure.symmetric(np.append(self.off_diagonal, self.diagonal))
        self.last_shift = 0.0  # the last that made it convex on some active set
        self._kept: bytes | None = None

    def products(self, d: Array) -> tuple[Array, Array]:
        """The Hessian and the Jacobian, times a step."""
        both = self.matrix @ np.concatenate([d, np.zeros(self.structure.m)])
        return both[: self.structure.n], both[self.structure.n :]

    def stationary_at(self, step: SqpStep) -> QuadraticModel:
        """With the gradient for which this step, shift and multipliers solve the subproblem."""
        n = self.structure.n
        other = copy(self)
        pull = (self.matrix @ np.append(step.d, step.multipliers[n:]))[:n]
        other.gradient = -(pull + step.shift * step.d + step.multipliers[:n])
        return other

    def cost(self, bounds: StepBounds, d: Array) -> float:
        """The subproblem's objective."""
        n = self.structure.n
        curved, change = self.products(d)
        total = float(d @ (self.gradient + curved / 2))
        if bounds.penalty:
            violations = signed_violation(change, bounds.lower[n:], bounds.upper[n:])
            total += penalised(violations, bounds.penalty)
        return total

    @cached_property
    def _magnitudes(self) -> sparse.csr_array:
        return with_data(self.matrix, np.abs(self.matrix.data))

    @cached_property
    def typical_curvature(self) -> float:
        """The median size of the rows of the Hessian; never zero."""
        sums = (self._magnitudes @ (1.0 - self.structure.is_constraint))[: self.structure.n]
        sums = np.sort(sums[sums > 1e-12 * self.largest_curvature])
        median = float(sums[len(sums) // 2]) if len(sums) else 0.0
        return max(median, 1e-6 * largest(self.gradient)) or 1.0

    def kept_entries(self, kept: Mask) -> Array:
        """The KKT matrix's entries off the diagonal, zero outside its `kept` rows and columns."""
        self._keep(kept)
        return self._entries

    def pivot_sizes(self, kept: Mask) -> Array:
        """The signed size that each diagonal entry would have if the kept part were balanced."""
        self._keep(kept)
        return self._sizes

    def _keep(self, kept: Mask) -> None:
        """Work out `kept_entries` and `pivot_sizes`, unless they are known for this mask."""
        if (key := kept.tobytes()) == self._kept:
            return
        structure = self.structure
        root = np.sqrt(self.typical_curvature)
        factors = np.where(structure.is_constraint, root, 1 / root)
        share = np.where(kept, 1.0, 1e-10)
        for _ in range(3):  # Ruiz's equilibration
            sums = factors * (self._magnitudes @ (factors * share))
            factors /= np.sqrt(np.where(sums > 1e-40, sums, 1.0))
        self._sizes: Array = np.where(structure.is_constraint, -1.0, 1.0) / (factors * factors)
        self._entries: Array = self.off_diagonal * (kept[structure.rows] & kept[structure.columns])
        self._kept = key

"""How an optimum moves when its problem changes, from one factorisation of the KKT matrix.

Stack the variables and the constraints as v = (x, g), with Jacobian A and multipliers λ. Each entry
has a distance d to the bound b that its multiplier points to. Differentiating stationarity, and
complementarity |λ| d = constant, by a parameter p gives

    H dx + Aᵀ dλ = −∂(∇L)/∂p
    a (A dx + ∂(v − b)/∂p) − (1 − a) dλ = 0,    where a = |λ| / (|λ| + d).

The activity a is one for an equality or an active bound, and zero for an inactive one. At the point
of an interior-point method it lies between, and that matrix is the one factorised. A Newton step
with it towards zero complementarity shows which bounds are active: it removes all of an inactive
bound's multiplier, none of an active one's, and half where distance and multiplier vanish together.
Iterative refinement then solves the system in which each activity is rounded accordingly.

The objective's derivative is that of the Lagrangian, at the fixed point.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ocp_ext.arrays import Array, Mask, largest
from ocp_ext.errors import ModelError
from ocp_ext.hessian.curvature import ExactHessian
from ocp_ext.hessian.differenced import differenced_hessian
from ocp_ext.nlp.blackbox.function import ROUNDING
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Point

# The linear system.
_REGULARISATION = 1e-11  # lets redundant constraints and idle variables be factorised
_MOST_REFINEMENTS = 30  # each gains a binary digit at least, and mostly several decimal ones
_SOLVED = 1e-13  # the relative residual at which refinement stops
_UNSOLVED = 1e-3  # a relative residual above this means that the system has no solution
# A dense row, such as a free final time's, fills the factors if it becomes a pivot early. So a row
# with this many times the root of the size in entries is scaled down, until no other is left.
_DENSE_ROW = 5.0
_DENSE_ROW_WEIGHT = 2.0**-40

# Degeneracy.
_UNDECIDED_SHARES = 0.4, 0.6  # of a multiplier, that the Newton step removes
_VANISHING = 1e-7  # a scaled multiplier or distance that the KKT tolerance cannot tell from zero
_UNMOVED = 1e-6  # a share of the largest derivative that counts as no derivative

# A parameter's step is lengthened by this ratio while its effect is so small as to be rounding.
# A one-sided difference has an error of first order, so its step is shortened by the same ratio.
_STEP_RATIO = 100.0
_LEAST_EFFECT = 1e-8


@dataclass(frozen=True, eq=False)
class OptimumDerivative:
    """The derivatives of an optimum, in the user's units and the program's own numbering.

    Attributes:
        point: Of the variables and the multipliers.
        objective: With the user's sign.
        degenerate: What makes the derivative one-sided or undefined, by name. Empty if nothing.
        changes: The two changes of the parameter between which its effect was differenced.
    """

    point: Point
    objective: float
    degenerate: tuple[str, ...]
    changes: tuple[float, float]


@dataclass(frozen=True, eq=False)
class _Bounds:
    """How each entry of (x, g) stands to the bound that its multiplier points to, or the nearer."""

    multipliers: Array
    at_upper: Mask
    distance: Array  # infinite where there is no such bound
    equality: Mask

    @classmethod
    def at(cls, evaluator: Evaluator, point: Point) -> _Bounds:
        lower, upper, _ = evaluator.stacked_bounds
        multipliers = np.concatenate([point.lam_x, point.lam_g])
        values = np.concatenate([point.x, evaluator.values(point.x)[1]])
        at_upper = np.where(multipliers == 0, upper - values < values - lower, multipliers > 0)
        distance = np.maximum(np.where(at_upper, upper - values, values - lower), 0)
        return cls(multipliers, at_upper, distance, lower == upper)

    @property
    def inequality(self) -> Mask:
        return np.isfinite(self.distance) & ~self.equality

    @property
    def activity(self) -> Array:
        size = np.abs(self.multipliers)
        return np.where(self.equality, 1.0, size / np.maximum(size + self.distance, ROUNDING))

    @property
    def vanishing(self) -> Mask:
        """The inequalities whose distance and multiplier are both as good as zero."""
        return self.inequality & (np.maximum(np.abs(self.multipliers), self.distance) < _VANISHING)


class KktSystem:
    """The factorised KKT matrix at an optimum.

    Args:
        evaluator: With the solve's scale factors.
        point: In the user's units and the program's own numbering, as `Nlp.presolve` gives it.
        hessian: Scaled, and whole. The default is the Lagrangian's: exact where the model has
            second derivatives, and otherwise from differences.

    Raises:
        ModelError: A constraint is a convex set that has only a projection.
    """

    def __init__(
        self, evaluator: Evaluator, point: Point, hessian: sparse.csc_array | None = None
    ) -> None:
        for member in evaluator.nlp.sets:
            if member.rows is None:
                raise ModelError(
                    f"The set of {member.name!r} has only a projection, so the optimum cannot be "
                    "differentiated. Take differences of solves with start= this solution."
                )
        evaluator.use_central_differences()
        self._evaluator = evaluator
        self._point = evaluator.to_solver(point)
        self._bounds = _Bounds.at(evaluator, self._point)
        self._hessian = _lagrangian_hessian(evaluator, self._point) if hessian is None else hessian
        identity = sparse.eye_array(evaluator.n, format="csr")
        self._jacobian = sparse.vstack([identity, evaluator.jacobian(self._point.x)], format="csr")

        # Factorise, without the entries that have no activity at all.
        self._kept = np.flatnonzero(self._bounds.activity > ROUNDING)
        activity = self._bounds.activity[self._kept]
        signs = np.concatenate([np.ones(evaluator.n), -np.ones(len(self._kept))])
        regularisation = sparse.diags_array(_REGULARISATION * signs)
        self._inverse = _factorised(self._assembled(activity, 1 - activity) + regularisation)

        # Round the activities, in the system that the refinement solves.
        removed = self._removed_shares()
        active = removed <= _UNDECIDED_SHARES[0]
        inactive = removed >= _UNDECIDED_SHARES[1]
        self._weakly_active = self._bounds.vanishing | ~(active | inactive)
        self._activity = np.where(inactive[self._kept], 0.0, activity)
        inactivity = np.where(active[self._kept], 0.0, 1 - activity)
        self._matrix = self._assembled(self._activity, inactivity)

    def _removed_shares(self) -> Array:
        """The share of each multiplier that a Newton step towards zero complementarity removes."""
        bounds = self._bounds
        variables = self._evaluator.n
        gaps = np.where(bounds.inequality, np.where(bounds.at_upper, -1, 1) * bounds.distance, 0.0)
        right = np.append(np.zeros(variables), -(bounds.activity * gaps)[self._kept])
        step = self._inverse(right)[variables:]
        judged = bounds.inequality[self._kept]
        removed = np.where(bounds.inequality, 1.0, 0.0)
        removed[self._kept[judged]] = -step[judged] / bounds.multipliers[self._kept[judged]]
        return removed

    def _assembled(self, activity: Array, inactivity: Array) -> sparse.csc_array:
        """The system's matrix, with these in the place of a and 1 − a."""
        kept = self._jacobian[self._kept]
        blocks = [
            [self._hessian, kept.T],
            [sparse.diags_array(activity) @ kept, sparse.diags_array(-inactivity)],
        ]
        matrix = sparse.block_array(blocks, format="csc")
        matrix.data[~np.isfinite(matrix.data)] = 0  # as √x has at its bound
        return matrix

    def derivative(
        self, instance_at: Callable[[float], Instance], size: float
    ) -> OptimumDerivative:
        """Differentiate the optimum by one parameter.

        Args:
            instance_at: Gives the program's numbers with the parameter changed by some amount. It
                may raise `ModelError` on one side, as for an initial state on its bound.
            size: The parameter's magnitude, or zero if that is unknown.

        Raises:
            ModelError: The model cannot be evaluated on either side of the parameter's value.
        """
        evaluator = self._evaluator
        error = max([ROUNDING, *(view.jacobian_error for view in evaluator.elements)])
        unit_step = error ** (1 / 3)
        step = unit_step * (size or 1.0)
        change, changes = self._differences(instance_at, step)
        while largest(change) * step < _LEAST_EFFECT and step < unit_step:
            step = min(_STEP_RATIO * step, unit_step)
            change, changes = self._differences(instance_at, step)
        objective, gradient, gaps = np.split(change, [1, 1 + evaluator.n])
        dx, dlam, solved = self._solve(gradient, gaps)

        # A bound that is reached with no force matters only if this parameter moves it.
        movement = np.maximum(np.abs(self._jacobian @ dx + gaps), np.abs(dlam))
        weak = self._weakly_active & (movement > _UNMOVED * largest(np.append(dx, change)))
        faults = [
            f"{self._name(index)} is at its bound with a zero multiplier"
            for index in np.flatnonzero(weak).tolist()
        ]
        if not solved:
            faults.insert(0, "the active constraints are dependent, or the optimum is nearly flat")
        return OptimumDerivative(
            evaluator.to_user(Point(dx, *np.split(dlam, [evaluator.n]))),
            evaluator.user_objective(float(objective[0] + self._bounds.multipliers @ gaps)),
            tuple(faults),
            changes,
        )

    def response(self, gradient: Array) -> Array:
        """How x moves per unit of a term gradientᵀ x that is added to the minimised objective.

        Both are in the user's units. For a unit vector it is minus a column of the inverse of the
        reduced Hessian.
        """
        scaling = self._evaluator.scaling
        scaled = gradient * scaling.variables / scaling.objective
        return self._solve(scaled, np.zeros(len(self._bounds.multipliers)))[0] * scaling.variables

    def _solve(self, gradient: Array, gaps: Array) -> tuple[Array, Array, bool]:
        """dx and dλ for these changes of ∇L and of v − b, and whether they solve the system."""
        right = -np.concatenate([gradient, self._activity * gaps[self._kept]])
        found = np.zeros(len(right))
        residual = right
        for _ in range(_MOST_REFINEMENTS):
            found += self._inverse(residual)
            residual = right - self._matrix @ found
            if largest(residual) <= _SOLVED * largest(right):
                break
        solved = largest(residual) <= _UNSOLVED * largest(right)
        dlam = np.zeros(len(gaps))
        dlam[self._kept] = found[len(gradient) :]
        return found[: len(gradient)], dlam, solved

    def _differences(
        self, instance_at: Callable[[float], Instance], step: float
    ) -> tuple[Array, tuple[float, float]]:
        """The derivative of `_conditions` by the parameter, and the changes that it is between."""
        sides = {}
        refusal = "The model has no finite value there."
        for change in (step, -step):
            try:
                conditions = self._conditions(instance_at(change))
            except ModelError as error:
                refusal = str(error)
                continue
            if np.isfinite(conditions).all():
                sides[change] = conditions
        if not sides:
            raise ModelError(f"The parameter cannot be changed by ±{step:.1g}. {refusal}")
        if len(sides) == 1:
            shorter = next(iter(sides)) / _STEP_RATIO
            sides = {change: self._conditions(instance_at(change)) for change in (shorter, 0.0)}
        (first, at_first), (second, at_second) = sides.items()
        return (at_first - at_second) / (first - second), (first, second)

    def _conditions(self, instance: Instance) -> Array:
        """f, ∇L and v − b at the optimum's own point, for other numbers."""
        own = self._evaluator
        other = Evaluator(own.nlp, instance, own.scaling, own.counters)
        x = self._point.x
        f, g = other.values(x)
        gradient, jacobian = other.derivatives(x)
        stationarity = gradient + other.pattern.transposed_times(jacobian, self._point.lam_g)
        lower, upper, _ = other.stacked_bounds
        bounds = np.where(self._bounds.at_upper, upper, lower)
        bounds[np.isinf(self._bounds.distance)] = 0
        return np.concatenate([[f], stationarity, np.concatenate([x, g]) - bounds])

    def _name(self, index: int) -> str:
        nlp = self._evaluator.nlp
        return nlp.variable_name(index) if index < nlp.n else nlp.constraint_name(index - nlp.n)


def _factorised(matrix: sparse.csc_array) -> Callable[[Array], Array]:
    """The function that solves systems with this matrix, by sparse LU."""
    lengths = np.bincount(matrix.tocoo().row, minlength=matrix.shape[0])
    weights = np.where(lengths > _DENSE_ROW * np.sqrt(len(lengths)), _DENSE_ROW_WEIGHT, 1.0)
    factors = splu(sparse.csc_array(sparse.diags_array(weights) @ matrix))
    return lambda right: np.asarray(factors.solve(weights * right))


def _lagrangian_hessian(evaluator: Evaluator, point: Point) -> sparse.csc_array:
    if evaluator.nlp.has_true_hessian():
        return ExactHessian(evaluator).matrix(point.x, 1.0, point.lam_g)
    return differenced_hessian(evaluator, point.x, point.lam_g)

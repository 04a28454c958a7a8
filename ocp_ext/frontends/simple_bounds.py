"""Constraints that are linear in one variable become its bounds, as if written so.

The model is then never evaluated outside them, and plugins for bounds alone can take it. Results
are converted back, so that `g` and `lam_g` have an entry for each of the user's constraints.
`nlp.bound_constraints` has the formulas.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.errors import ModelError
from ocp_ext.frontends.base import SeparableNlp
from ocp_ext.nlp.bound_constraints import BoundConstraints
from ocp_ext.nlp.problem import Instance, NamedResults, Nlp, Point
from ocp_ext.nlp.validation import checked_instance
from ocp_ext.separability.elements import SeparableForm


@dataclass(frozen=True, eq=False)
class _Implied:
    """The bounds that follow from the constraints in one variable.

    Attributes:
        lower: The lower bound that each such constraint puts on its variable.
        upper: The upper bound that it puts.
        lbx: For each variable, the highest of all its lower bounds.
        ubx: For each variable, the lowest of all its upper bounds.
    """

    lower: Array
    upper: Array
    lbx: Array
    ubx: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class SimpleBoundsInstance(Instance):
    """An instance that remembers what it was made from.

    Attributes:
        written: The numbers for the problem as the user wrote it.
        implied: The bounds that came from constraints.
    """

    written: Instance
    implied: _Implied


class SimpleBoundsNlp(SeparableNlp):
    """A program that has lost those of the user's constraints that could become bounds.

    Args:
        separable: The objective and all the user's constraints.
        bounds: The present lbx, ubx, lbg and ubg.
        values: The present values of the parameters.
        changing: Marks the constraints whose bounds may change from solve to solve.
        maximize: Whether the objective is the negative of the user's.

    Attributes:
        user_constraints: How many constraints the user wrote.
        kept_constraints: The indices of those that are still constraints.
    """

    def __init__(
        self,
        separable: SeparableForm,
        bounds: Sequence[Array],
        values: Array,
        changing: Mask,
        *,
        maximize: bool = False,
    ) -> None:
        self._written = separable
        self.user_constraints = len(changing)
        self._as_bounds = _safe_bound_constraints(separable, bounds, values, changing)
        everything = np.arange(self.user_constraints)
        self.kept_constraints = np.setdiff1d(everything, self._as_bounds.constraints)
        self._kept_functions = kept = np.append(0, self.kept_constraints + 1)
        elements = [replace(each, weights=each.weights[kept]) for each in separable.elements]
        # `separable.numbers` goes on giving the offsets of all functions, which `filled` needs.
        reduced = replace(separable, linear=separable.linear[kept], elements=elements)
        super().__init__(reduced, maximize=maximize)

    def user_constraint_name(self, index: int) -> str:
        """The name of a constraint, by its index among all that the user wrote."""
        return f"g[{index}]"

    def constraint_name(self, index: int) -> str:
        return self.user_constraint_name(int(self.kept_constraints[index]))

    def conflict(self, bounds: Sequence[Array], values: Array) -> str | None:
        """Which constraints leave a variable no room with these numbers, if any do."""
        offset = self.separable.numbers(values)[1]
        return self._conflict(_implied(self._as_bounds, bounds, offset))

    def _conflict(self, implied: _Implied) -> str | None:
        variables = self._as_bounds.variables
        lbx = implied.lbx[variables]
        ubx = implied.ubx[variables]
        at_fault = (lbx > ubx) & ((implied.lower == lbx) | (implied.upper == ubx))
        if not at_fault.any():
            return None
        variable = int(variables[at_fault][0])
        constraints = self._as_bounds.constraints[at_fault & (variables == variable)]
        names = " and ".join(map(self.user_constraint_name, constraints.tolist()))
        return (
            f"{self.variable_name(variable)} must be at least {implied.lbx[variable]:g} and at "
            f"most {implied.ubx[variable]:g}, by its bounds and {names}. Correct these bounds."
        )

    def filled(self, guess: Array, bounds: Sequence[Array], values: Array, **more: Any) -> Instance:
        """Here `bounds`, and the `multipliers` in `more`, are for all the user's constraints."""
        written = super().filled(guess, bounds, values, **more)
        assert written.offset is not None
        bounds = (written.lbx, written.ubx, written.lbg, written.ubg)
        implied = _implied(self._as_bounds, bounds, written.offset)
        if conflict := self._conflict(implied):
            raise ModelError(conflict)
        multipliers = None
        if written.multipliers is not None:
            given = self.presolve(Point(guess, *written.multipliers), written)
            multipliers = (given.lam_x, given.lam_g)
        return SimpleBoundsInstance(
            guess=guess,
            lbx=implied.lbx,
            ubx=implied.ubx,
            lbg=written.lbg[self.kept_constraints],
            ubg=written.ubg[self.kept_constraints],
            data=written.data,
            offset=written.offset[self._kept_functions],
            multipliers=multipliers,
            parameters=written.parameters,
            written=written,
            implied=implied,
        )

    def as_written(self, instance: Instance) -> tuple[Nlp, Instance]:
        """The program with all the user's constraints, and only the user's own bounds."""
        assert isinstance(instance, SimpleBoundsInstance)
        if not len(self._as_bounds.constraints):
            return self, instance
        if SimpleBoundsNlp not in self.cache:
            self.cache[SimpleBoundsNlp] = SeparableNlp(self._written, maximize=self.maximize)
        nlp = self.cache[SimpleBoundsNlp]
        # The check keeps the variables within the domains of black boxes.
        return nlp, replace(checked_instance(nlp, instance.written), guess=instance.guess)

    def postsolve(self, point: Point, g: Array, instance: Instance) -> tuple[Point, Array]:
        """A bound's multiplier goes to the first constraint that sets the bound, if one does."""
        assert isinstance(instance, SimpleBoundsInstance)
        assert instance.written.offset is not None
        as_bounds = self._as_bounds
        variables = as_bounds.variables
        implied = instance.implied
        all_g = instance.written.offset[1:].copy()
        all_g[self.kept_constraints] = g
        all_g[as_bounds.constraints] += as_bounds.coefficients * point.x[variables]
        lam_g = np.zeros(self.user_constraints)
        lam_g[self.kept_constraints] = point.lam_g
        sets_active_bound = np.where(
            point.lam_x[variables] > 0,
            implied.upper == instance.ubx[variables],
            implied.lower == instance.lbx[variables],
        )
        candidates = np.flatnonzero(sets_active_bound)
        is_inequality = (implied.lower < implied.upper)[candidates]
        equations_first = candidates[np.argsort(is_inequality, kind="stable")]
        lam_x, lam_g = as_bounds.with_multipliers(point.lam_x, lam_g, equations_first)
        return Point(point.x, lam_x, lam_g), all_g

    def presolve(self, point: Point, instance: Instance) -> Point:
        lam_x = self._as_bounds.as_bound_multipliers(point.lam_x, point.lam_g)
        return Point(point.x, lam_x, point.lam_g[self.kept_constraints])

    def start_from(self, point: Point, earlier: NamedResults, instance: Instance) -> Point:
        if len(point.x) == self.n and len(point.lam_g) == self.user_constraints:
            return self.presolve(point, instance)
        return super().start_from(point, earlier, instance)


def _implied(as_bounds: BoundConstraints, bounds: Sequence[Array], offset: Array) -> _Implied:
    """`bounds` are lbx, ubx, lbg and ubg, and `offset` is the constant part of (f, g)."""
    lbx, ubx, lbg, ubg = bounds
    lower, upper = as_bounds.implied_bounds(lbg, ubg, offset[1:])
    return _Implied(lower, upper, *as_bounds.tightest(lbx, ubx, lower, upper))


def _bound_constraints(separable: SeparableForm, constraints: Indices) -> BoundConstraints:
    linear = separable.linear
    entries = linear.indptr[constraints + 1]
    return BoundConstraints(constraints, linear.indices[entries], linear.data[entries])


def _safe_bound_constraints(
    separable: SeparableForm, bounds: Sequence[Array], values: Array, changing: Mask
) -> BoundConstraints:
    """The constraints in one variable, without those whose bounds cross or may come to cross.

    Such a conflict is for the solver to report as infeasibility, and is no mistake in the model.
    """
    in_one_variable = np.diff(separable.linear.indptr) == 1
    for element in separable.elements:
        in_one_variable &= np.diff(element.weights.indptr) == 0
    candidates = _bound_constraints(separable, np.flatnonzero(in_one_variable[1:]))
    implied = _implied(candidates, bounds, separable.numbers(values)[1])
    crossed = (implied.lbx > implied.ubx)[candidates.variables]
    # An equation with a parameter, as for a measured state, may leave the variable's other bounds.
    if separable.parameter_terms is not None:
        changing = changing | (np.diff(separable.parameter_terms.indptr)[1:] > 0)
    has_other_bounds = np.isfinite(bounds[0]) | np.isfinite(bounds[1])
    has_other_bounds |= np.bincount(candidates.variables, minlength=len(implied.lbx)) > 1
    may_cross = (
        changing[candidates.constraints]
        & (implied.lower == implied.upper)
        & has_other_bounds[candidates.variables]
    )
    return _bound_constraints(separable, candidates.constraints[~crossed & ~may_cross])

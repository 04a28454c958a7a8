"""Rows that hold one variable linearly become its bounds, as if the user had written them so.

The model is then never evaluated outside them, and plugins for bounds alone can take it.
Results are unfolded again, so that `g` and `lam_g` have an entry for each of the user's rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.errors import ModelError
from ocp_ext.frontends.base import SeparableNlp
from ocp_ext.nlp.problem import Instance, NamedResults, Point
from ocp_ext.separability.elements import SeparableForm


@dataclass(frozen=True, eq=False, kw_only=True)
class FoldedInstance(Instance):
    """With what each folded row adds to its variable's term, and the bounds that it sets."""

    shifts: Array
    lower: Array
    upper: Array


class SimpleBoundsNlp(SeparableNlp):
    """`limits` are lbx, ubx, lbg and ubg. `changing` marks the rows whose limits may change."""

    def __init__(
        self,
        separable: SeparableForm,
        limits: Sequence[Array],
        values: Array,
        changing: Mask,
        *,
        maximize: bool = False,
    ) -> None:
        linear, self.user_rows = separable.linear, len(changing)
        alone = np.diff(linear.indptr) == 1
        for element in separable.elements:
            alone &= np.diff(element.weights.indptr) == 0
        if separable.given_rows is not None:
            changing = changing | (np.diff(separable.given_rows.indptr)[1:] > 0)
        self._fold(separable, np.flatnonzero(alone[1:]))
        lower, upper = self._row_bounds(limits, separable.numbers(values)[1])
        # A conflict, now or with a later parameter, is for the solver to report as infeasibility.
        lbx, ubx = self._tightest(limits, lower, upper)
        columns = self._columns
        bounded = np.isfinite(limits[0]) | np.isfinite(limits[1])
        bounded |= np.bincount(columns, minlength=len(lbx)) > 1
        risky = changing[self._folded] & (lower == upper) & bounded[columns]
        self._fold(separable, self._folded[(lbx <= ubx)[columns] & ~risky])
        self.kept_rows = np.setdiff1d(np.arange(self.user_rows), self._folded)
        self._kept = kept = np.append(0, self.kept_rows + 1)
        elements = [
            replace(element, weights=element.weights[kept]) for element in separable.elements
        ]
        # `numbers` goes on giving the offsets of all rows, which `filled` divides.
        super().__init__(
            replace(separable, linear=linear[kept], elements=elements), maximize=maximize
        )

    def _fold(self, separable: SeparableForm, rows: Indices) -> None:
        entries = separable.linear.indptr[rows + 1]
        self._folded = rows
        self._columns, self._slopes = (
            separable.linear.indices[entries],
            separable.linear.data[entries],
        )

    def _row_bounds(self, limits: Sequence[Array], offset: Array) -> tuple[Array, Array]:
        rows = self._folded
        a, b = ((limit[rows] - offset[rows + 1]) / self._slopes for limit in limits[2:])
        return np.where(self._slopes > 0, a, b), np.where(self._slopes > 0, b, a)

    def _tightest(self, limits: Sequence[Array], lower: Array, upper: Array) -> tuple[Array, Array]:
        lbx, ubx = limits[0].copy(), limits[1].copy()
        np.maximum.at(lbx, self._columns, lower)
        np.minimum.at(ubx, self._columns, upper)
        return lbx, ubx

    def conflict(self, limits: Sequence[Array], values: Array) -> str | None:
        """Which folded row leaves its variable no room with these numbers, if one does."""
        lower, upper = self._row_bounds(limits, self.separable.numbers(values)[1])
        return self._conflict(*self._tightest(limits, lower, upper), lower, upper)

    def _conflict(self, lbx: Array, ubx: Array, lower: Array, upper: Array) -> str | None:
        lbx, ubx = lbx[self._columns], ubx[self._columns]
        guilty = np.flatnonzero((lbx > ubx) & ((lower == lbx) | (upper == ubx)))
        for index in guilty:
            rows = self._folded[guilty[self._columns[guilty] == self._columns[index]]]
            return (
                f"{self.variable_name(int(self._columns[index]))} must be at least "
                f"{lbx[index]:g} and at most {ubx[index]:g}, by its bounds and "
                f"{' and '.join(map(self.user_row_name, rows.tolist()))}. Correct these limits."
            )
        return None

    def filled(self, guess: Array, limits: Sequence[Array], values: Array, **more: Any) -> Instance:
        """`limits`, and the `multipliers` in `more`, are for the user's rows."""
        whole = super().filled(guess, limits, values, **more)
        assert whole.offset is not None
        limits = (whole.lbx, whole.ubx, whole.lbg, whole.ubg)
        lower, upper = self._row_bounds(limits, whole.offset)
        lbx, ubx = self._tightest(limits, lower, upper)
        if conflict := self._conflict(lbx, ubx, lower, upper):
            raise ModelError(conflict)
        multipliers = None
        if whole.multipliers is not None:
            given = self.presolve(Point(guess, *whole.multipliers), whole)
            multipliers = given.lam_x, given.lam_g
        return FoldedInstance(
            *(guess, lbx, ubx, whole.lbg[self.kept_rows], whole.ubg[self.kept_rows], whole.data),
            *(whole.offset[self._kept], multipliers, whole.parameters),
            shifts=whole.offset[self._folded + 1],
            lower=lower,
            upper=upper,
        )

    def user_row_name(self, index: int) -> str:
        return f"g[{index}]"

    def constraint_name(self, index: int) -> str:
        return self.user_row_name(int(self.kept_rows[index]))

    def postsolve(self, point: Point, g: Array, instance: Instance) -> tuple[Point, Array]:
        """A bound's multiplier goes to the first row that sets the bound, if one does."""
        assert isinstance(instance, FoldedInstance)
        columns, rows = self._columns, self._folded
        all_g, lam_g = np.zeros((2, self.user_rows))
        all_g[self.kept_rows], lam_g[self.kept_rows] = g, point.lam_g
        all_g[rows] = self._slopes * point.x[columns] + instance.shifts
        setting = np.where(
            point.lam_x[columns] > 0,
            instance.upper == instance.ubx[columns],
            instance.lower == instance.lbx[columns],
        )
        candidates = np.flatnonzero(setting)
        equations_first = np.argsort((instance.lower < instance.upper)[candidates], kind="stable")
        candidates = candidates[equations_first]
        owned, first = np.unique(columns[candidates], return_index=True)
        owners, lam_x = candidates[first], point.lam_x.copy()
        lam_g[rows[owners]], lam_x[owned] = lam_x[owned] / self._slopes[owners], 0.0
        return Point(point.x, lam_x, lam_g), all_g

    def presolve(self, point: Point, instance: Instance) -> Point:
        moved = np.bincount(self._columns, point.lam_g[self._folded] * self._slopes, self.n)
        return Point(point.x, point.lam_x + moved, point.lam_g[self.kept_rows])

    def start_from(self, point: Point, earlier: NamedResults, instance: Instance) -> Point:
        if (len(point.x), len(point.lam_g)) == (self.n, self.user_rows):
            return self.presolve(point, instance)
        return super().start_from(point, earlier, instance)

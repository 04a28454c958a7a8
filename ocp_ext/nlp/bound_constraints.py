"""Constraints that are linear in a single variable, taken as bounds on that variable.

The constraint lbg ≤ a x + b ≤ ubg, with a ≠ 0, holds just where x lies between (lbg − b) / a and
(ubg − b) / a. If that bound is active with the multiplier lam_x, the constraint's is lam_x / a.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class BoundConstraints:
    """Some of a problem's constraints, each of the form a x + b.

    Attributes:
        constraints: The index of each among all the problem's constraints.
        variables: The index of its variable x.
        coefficients: Its a, which is not zero.
    """

    constraints: Indices
    variables: Indices
    coefficients: Array

    def implied_bounds(self, lbg: Array, ubg: Array, offsets: Array) -> tuple[Array, Array]:
        """The lower and upper bound that each constraint puts on its variable.

        `lbg`, `ubg` and the `offsets` b have an entry for each of the problem's constraints.
        """
        own = self.constraints
        from_lower = (lbg[own] - offsets[own]) / self.coefficients
        from_upper = (ubg[own] - offsets[own]) / self.coefficients
        rising = self.coefficients > 0
        return np.where(rising, from_lower, from_upper), np.where(rising, from_upper, from_lower)

    def tightest(self, lbx: Array, ubx: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Copies of `lbx` and `ubx`, narrowed by the implied bounds. They may cross."""
        lbx = lbx.copy()
        ubx = ubx.copy()
        np.maximum.at(lbx, self.variables, lower)
        np.minimum.at(ubx, self.variables, upper)
        return lbx, ubx

    def with_multipliers(
        self, lam_x: Array, lam_g: Array, candidates: Indices
    ) -> tuple[Array, Array]:
        """Copies of `lam_x` and `lam_g`, with each bound's multiplier given to its constraint.

        `candidates` are the positions, among these constraints, of those that set their
        variable's active bound. Where several set the same bound, the first gets the multiplier.
        """
        variables, first = np.unique(self.variables[candidates], return_index=True)
        owners = candidates[first]
        lam_x = lam_x.copy()
        lam_g = lam_g.copy()
        lam_g[self.constraints[owners]] = lam_x[variables] / self.coefficients[owners]
        lam_x[variables] = 0.0
        return lam_x, lam_g

    def as_bound_multipliers(self, lam_x: Array, lam_g: Array) -> Array:
        """The reverse of `with_multipliers`: `lam_x` with these constraints' multipliers added."""
        moved = lam_g[self.constraints] * self.coefficients
        return np.asarray(lam_x + np.bincount(self.variables, moved, len(lam_x)))

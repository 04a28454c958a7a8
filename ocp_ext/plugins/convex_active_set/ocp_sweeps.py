"""The sweeps of a collocated `Ocp`.

The Jacobian of the dynamics is block triangular in time, so a solve with it is a forward sweep and
a solve with its transpose an adjoint sweep. States and costates are iterates like the control, and
satisfy the dynamics only at the end; that is what lets unstable systems converge. Equalities that
hold once, such as a final state, join the cost as an augmented Lagrangian. So do the
equations at which a strongly unstable horizon is cut, as in multiple shooting.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices, largest
from ocp_ext.hessian.curvature import ExactHessian, HessianModel
from ocp_ext.hessian.partitioned import secant_blocks
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Point
from ocp_ext.plugins.convex_active_set.ocp_roles import Refusal, Roles
from ocp_ext.plugins.convex_active_set.ocp_sets import OcpSets
from ocp_ext.plugins.convex_active_set.ocp_states import Submatrix, factor, unstable_edges
from ocp_ext.plugins.convex_active_set.reduced import rounding

# Stands in for the curvature of a scaled constant, which has no cost of its own.
_CONSTANT_WEIGHT = 0.01
_LARGEST_DEFECT = 10.0  # scaled; the merit function means little beyond it


class OcpSweeps:
    """What the iterates share. `estimates` and `penalty` belong to the equalities at the ends."""

    def __init__(self, evaluator: Evaluator, roles: Roles, start: Point, penalty: float) -> None:
        self.evaluator, self.roles = evaluator, roles
        self.sets = OcpSets(evaluator, roles, start.x)
        self.curvature: HessianModel = (
            ExactHessian(evaluator)
            if evaluator.nlp.has_true_hessian()
            else secant_blocks(evaluator, update="differences")
        )
        self.dynamics = Submatrix(evaluator, roles.equations, roles.dependent)
        self.drive = Submatrix(evaluator, roles.equations, self.sets.variables)
        self.end_slopes = Submatrix(evaluator, roles.end_rows, np.arange(evaluator.n))
        self.pins = sparse.eye_array(evaluator.n, format="csr")[roles.end_states]
        self.estimates = np.append(start.lam_g[roles.end_rows], start.lam_x[roles.end_states])
        self.penalty, self.count = penalty, 0

    def values(self, x: Array) -> tuple[float, Array, Array]:
        """The augmented cost, the defects of the dynamics, and the gaps at the ends."""
        evaluator, roles = self.evaluator, self.roles
        f, g = evaluator.values(x)
        g = g - evaluator.lbg
        gaps = np.append(g[roles.end_rows], (x - evaluator.lbx)[roles.end_states])
        cost = f + float(gaps @ (self.estimates + self.penalty / 2 * gaps))
        return cost, g[roles.equations], gaps

    def admissible(self, x: Array) -> Array:
        variables, units, x = self.sets.variables, self.sets.units, x.copy()
        x[variables] = self.sets.admissible.project(x[variables] * units) / units
        return x


class OcpExpansion:
    """An iterate: the scaled variables `x`, and the multipliers `lam` of the dynamics.

    `before` holds the weights of the iterate before, and `rho` its merit function's penalty.
    """

    def __init__(
        self, sweeps: OcpSweeps, x: Array, lam: Array, before: Array | None, rho: float = 0.0
    ) -> None:
        self.sweeps, self.x, self.lam, self.rho = sweeps, x, lam, rho
        evaluator, roles, sets = sweeps.evaluator, sweeps.roles, sweeps.sets
        self.control = x[sets.variables] * sets.units
        self.cost, self.defects, self.gaps = sweeps.values(x)
        self.end_multipliers = sweeps.estimates + sweeps.penalty * self.gaps
        gradient, nonzeros = evaluator.derivatives(x)
        self.error, dynamics = np.nan, sweeps.dynamics(nonzeros)
        self._factors: Any = (
            factor(dynamics) if np.isfinite(np.append(gradient, nonzeros)).all() else None
        )
        if self._factors is None:
            return
        self._drive = sweeps.drive(nonzeros)
        self._drive_back = self._drive.T
        self._slopes = gradient.copy()  # of the Lagrangian
        self._slopes[roles.dependent] += dynamics.T @ lam
        self._slopes[sets.variables] += self._drive_back @ lam
        if self.gaps.size:
            self._ends = sparse.vstack([sweeps.end_slopes(nonzeros), sweeps.pins], format="csr")
            self._ends_back = self._ends.T
            self._slopes += self._ends_back @ self.end_multipliers
        self._hessians: dict[float, Any] = {}
        self._plain = sweeps.curvature.values(x, 1.0, np.zeros(evaluator.m))
        self.weights: Array = self._weights(before)
        local = self.control - self._slopes[sets.variables] / sets.units / self.weights
        self._nearest = sets.admissible.project(local)
        self._normal = self.weights * (local - self._nearest)
        self.error = max(
            self.model_error(self.control - self._nearest, local - self.control),
            largest(self.defects),
            largest(self._slopes[roles.dependent]) / max(largest(lam), 1.0),
        )

    def _weights(self, before: Array | None) -> Array:
        s, variables = self.sweeps, self.sweeps.sets.variables
        own = s.curvature.pattern.matrix(self._plain).diagonal()[variables]
        constant = np.isin(variables, s.roles.constants)
        own[constant] = _CONSTANT_WEIGHT
        if not own.all():  # the cost may be in a state, and then shows through its costate
            lam = self.lam - (self._backward(self._slopes)[1] if before is None else 0)
            through = s.curvature.matrix(self.x, 1.0, self._all_multipliers(lam)).diagonal()
            own = np.where(own == 0, through[variables], own)
        weights = s.sets.shared(own / s.sets.units**2)
        if before is not None:
            return np.where(weights > 1e-3 * before, weights, before)
        for entry in np.flatnonzero(own <= 0):
            raise Refusal(
                "the control is the projection of -λ/γ, so the cost needs a term γ/2 u² with "
                f"γ > 0, but for {s.evaluator.nlp.variable_name(variables[entry])} γ is "
                f"{'negative' if own[entry] < 0 else 'zero'}. Add such a term, or use 'ipopt'."
            )
        return weights

    def _all_multipliers(self, lam: Array) -> Array:
        roles, lam_g = self.sweeps.roles, np.zeros(self.sweeps.evaluator.m)
        lam_g[roles.equations] = lam
        lam_g[roles.end_rows] = self.end_multipliers[: roles.end_rows.size]
        return lam_g

    def _forward(self, move: Array, defects: Array | float = 0.0) -> Array:
        """The change in all variables that the linearised dynamics give."""
        s = self.sweeps
        s.count += 1
        change = np.zeros(s.evaluator.n)
        change[s.sets.variables] = scaled = move / s.sets.units
        change[s.roles.dependent] = -self._factors.solve(self._drive @ scaled + defects)
        return change

    def _backward(self, gradient: Array) -> tuple[Array, Array]:
        """A gradient in all variables as one in the controls alone, and the adjoint."""
        s = self.sweeps
        s.count += 1
        adjoint = self._factors.solve(gradient[s.roles.dependent], "T")
        return (gradient[s.sets.variables] - self._drive_back @ adjoint) / s.sets.units, adjoint

    def _curve(self, change: Array, share: float) -> Array:
        """The Lagrangian's Hessian times `change`."""
        s = self.sweeps
        if share not in self._hessians:
            hessian = s.curvature.matrix(self.x, 1.0, share * self._all_multipliers(self.lam))
            # A control's cost that sits in a state is lost with the multipliers, so put it back.
            missing = self.weights * s.sets.units**2 - hessian.diagonal()[s.sets.variables]
            if (share < 1 or not self.lam.any()) and missing.max() > 0:
                lift = np.bincount(s.sets.variables, np.maximum(missing, 0), s.evaluator.n)
                hessian = hessian + sparse.diags_array(lift)
            self._hessians[share] = hessian
        product: Array = self._hessians[share] @ change
        if self.gaps.size:
            product += s.penalty * (self._ends_back @ (self._ends @ change))
        return product

    @cached_property
    def _repair(self) -> Array:
        return self._forward(0 * self.control, self.defects)

    def target(self, share: float) -> Array:
        slope = self._backward(self._slopes + self._curve(self._repair, share))[0]
        return np.asarray(self.control - slope / self.weights)

    def coupling(self, direction: Array, share: float) -> Array:
        product = self._backward(self._curve(self._forward(direction), share))[0]
        return product / self.weights - direction

    def model_error(self, residual: Array, pull: Array) -> float:
        """Stationarity and complementarity, as the optimality check measures them."""
        units = self.sweeps.sets.units
        pressure = np.minimum(np.abs(pull + residual) * self.weights * units, 1.0)
        return largest(residual * (self.weights * units + pressure / units))

    def ray(self, move: Array, share: float) -> _Ray | None:
        s, defects, variables = self.sweeps, self.defects, self.sweeps.sets.variables
        change = self._forward(move, defects)
        curved = self._curve(change, share)
        lam_change, wanted = -self._backward(self._slopes + curved)[1], abs(change @ curved) / 2
        # An inexact move is projected without its states, which leaves only a small local defect.
        slip = (s.admissible(self.x + change) - self.x - change)[variables]
        change[variables] += slip
        slope = self._slopes @ change + defects @ lam_change
        repaired = defects @ (defects - self._drive @ slip)
        # ρ relaxes, but rises as far as descent needs if the step repairs defects that matter.
        rho = max(self.rho / 4, 1.0)
        repairs = largest(defects) > 1e-6 * self.error and repaired > defects @ defects / 10
        if repairs and slope - rho * repaired > -wanted:
            rho = 2 * (slope + wanted) / repaired
        merit = self.cost + float(defects @ (self.lam + rho / 2 * defects))
        slope, noise = slope - rho * repaired, rounding(merit) + 1e-13
        if not slope <= noise - wanted / 10:
            return None
        return _Ray(self, change, lam_change, rho, merit, slope, noise)

    def unstable_edges(self) -> Indices:
        return unstable_edges(self.sweeps.roles, self._factors)

    def recast(self, roles: Roles, point: Point, penalty: float) -> OcpExpansion | None:
        """An iterate at `point` on a horizon that is cut otherwise. None if that is singular."""
        old, evaluator = self.sweeps, self.sweeps.evaluator
        new = OcpSweeps(evaluator, roles, point, penalty)
        new.count, weights = old.count, _CONSTANT_WEIGHT / evaluator.scaling.variables**2
        weights[old.sets.variables] = self.weights
        lam = point.lam_g[roles.equations]
        there = OcpExpansion(new, point.x, lam, weights[new.sets.variables])
        return None if np.isnan(there.error) else there

    def point(self) -> Point:
        """With the multipliers of the whole program."""
        s = self.sweeps
        lam_x, lam_g = s.sets.multipliers(self.x, self._nearest, self._normal)
        lam_x[s.roles.end_states] = self.end_multipliers[s.roles.end_rows.size :]
        return Point(self.x, lam_x, lam_g + self._all_multipliers(self.lam))


@dataclass
class _Ray:
    """The merit is the Lagrangian of the dynamics plus ρ/2 times their squared defects."""

    start: OcpExpansion
    change: Array
    lam_change: Array
    rho: float
    merit: float
    slope: float
    noise: float

    def rise(self, length: float) -> float:
        start, sweeps = self.start, self.start.sweeps
        self._x = sweeps.admissible(start.x + length * self.change)
        self._lam = start.lam + length * self.lam_change
        with np.errstate(over="ignore", invalid="ignore"):
            cost, defects, _ = sweeps.values(self._x)
            merit = cost + defects @ (self._lam + self.rho / 2 * defects)
        bounded = largest(defects) <= max(_LARGEST_DEFECT, largest(start.defects))
        return float(merit - self.merit) if bounded and np.isfinite(merit) else np.inf

    def arrive(self) -> OcpExpansion:
        return OcpExpansion(self.start.sweeps, self._x, self._lam, self.start.weights, self.rho)

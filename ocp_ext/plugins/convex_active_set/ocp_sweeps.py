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

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices, largest
from ocp_ext.hessian.curvature import ExactHessian, HessianModel
from ocp_ext.hessian.partitioned import secant_blocks
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Point
from ocp_ext.plugins.convex_active_set.ocp_roles import RefusalError, Roles
from ocp_ext.plugins.convex_active_set.ocp_sets import OcpSets
from ocp_ext.plugins.convex_active_set.ocp_states import Submatrix, factor, unstable_edges
from ocp_ext.plugins.convex_active_set.reduced import rounding

# Stands in for the curvature of a scaled constant, which has no cost of its own.
_CONSTANT_WEIGHT = 0.01
_LARGEST_DEFECT = 10.0  # scaled; the merit function means little beyond it


class OcpSweeps:
    """What the iterates share.

    Attributes:
        dynamics: Takes the equations' Jacobian in the states from the program's nonzeros.
        drive: The same in the controls.
        end_jacobian: The same for the equalities at the ends, in all variables.
        pins: Selects the states with a fixed final value.
        estimates: The multipliers μ of the augmented Lagrangian.
        penalty: Its ρ.
        count: The sweeps so far.
    """

    def __init__(self, evaluator: Evaluator, roles: Roles, start: Point, penalty: float) -> None:
        self.evaluator = evaluator
        self.roles = roles
        self.sets = OcpSets(evaluator, roles, start.x)
        self.curvature: HessianModel = (
            ExactHessian(evaluator)
            if evaluator.nlp.has_true_hessian()
            else secant_blocks(evaluator, update="differences")
        )
        self.dynamics = Submatrix(evaluator, roles.equations, roles.dependent)
        self.drive = Submatrix(evaluator, roles.equations, self.sets.variables)
        self.end_jacobian = Submatrix(evaluator, roles.end_constraints, np.arange(evaluator.n))
        self.pins = sparse.eye_array(evaluator.n, format="csr")[roles.end_states]
        self.estimates = np.append(
            start.lam_g[roles.end_constraints], start.lam_x[roles.end_states]
        )
        self.penalty = penalty
        self.count = 0

    def values(self, x: Array) -> tuple[float, Array, Array]:
        """The augmented cost, the defects of the dynamics, and the gaps at the ends."""
        evaluator = self.evaluator
        roles = self.roles
        f, g = evaluator.values(x)
        g = g - evaluator.lbg
        gaps = np.append(g[roles.end_constraints], (x - evaluator.lbx)[roles.end_states])
        cost = f + float(gaps @ (self.estimates + self.penalty / 2 * gaps))
        return cost, g[roles.equations], gaps

    def admissible(self, x: Array) -> Array:
        """`x` with its controls projected onto their sets."""
        variables = self.sets.variables
        factors = self.sets.factors
        x = x.copy()
        x[variables] = self.sets.admissible.project(x[variables] * factors) / factors
        return x


class OcpExpansion:
    """An iterate: the scaled variables `x`, and the multipliers `lam` of the dynamics.

    `before` holds the weights of the iterate before, and `rho` its merit function's penalty.
    """

    def __init__(
        self, sweeps: OcpSweeps, x: Array, lam: Array, before: Array | None, rho: float = 0.0
    ) -> None:
        self.sweeps = sweeps
        self.x = x
        self.lam = lam
        self.rho = rho
        evaluator = sweeps.evaluator
        roles = sweeps.roles
        sets = sweeps.sets
        self.control = x[sets.variables] * sets.factors
        self.cost, self.defects, self.gaps = sweeps.values(x)
        self.end_multipliers = sweeps.estimates + sweeps.penalty * self.gaps
        gradient, nonzeros = evaluator.derivatives(x)
        self.error = np.nan
        dynamics = sweeps.dynamics(nonzeros)
        lu = factor(dynamics) if np.isfinite(np.append(gradient, nonzeros)).all() else None
        if lu is None:
            return
        self._lu = lu
        # The Lagrangian's gradient, with the terms of the dynamics and of the ends.
        self._drive = sweeps.drive(nonzeros)
        self._drive_transposed = self._drive.T
        self._lagrangian_gradient = gradient.copy()
        self._lagrangian_gradient[roles.dependent] += dynamics.T @ lam
        self._lagrangian_gradient[sets.variables] += self._drive_transposed @ lam
        if self.gaps.size:
            self._ends = sparse.vstack([sweeps.end_jacobian(nonzeros), sweeps.pins], format="csr")
            self._ends_transposed = self._ends.T
            self._lagrangian_gradient += self._ends_transposed @ self.end_multipliers
        self._hessians: dict[float, sparse.csc_array] = {}
        self._objective_hessian = sweeps.curvature.values(x, 1.0, np.zeros(evaluator.m))
        self.weights: Array = self._weights(before)
        # The error is the largest in u = P(target), the dynamics and the adjoint equations.
        local = (
            self.control - self._lagrangian_gradient[sets.variables] / sets.factors / self.weights
        )
        self._nearest = sets.admissible.project(local)
        self._normal = self.weights * (local - self._nearest)
        self.error = max(
            self.model_error(self.control - self._nearest, local - self.control),
            largest(self.defects),
            largest(self._lagrangian_gradient[roles.dependent]) / max(largest(lam), 1.0),
        )

    def _weights(self, before: Array | None) -> Array:
        """W: the curvature of each control's own cost, or its last value where that has faded."""
        sweeps = self.sweeps
        variables = sweeps.sets.variables
        own = sweeps.curvature.pattern.matrix(self._objective_hessian).diagonal()[variables]
        constant = np.isin(variables, sweeps.roles.constants)
        own[constant] = _CONSTANT_WEIGHT
        if not own.all():  # the cost may be in a state, and then shows through its costate
            lam = self.lam - (self._backward(self._lagrangian_gradient)[1] if before is None else 0)
            through = sweeps.curvature.matrix(self.x, 1.0, self._all_multipliers(lam)).diagonal()
            own = np.where(own == 0, through[variables], own)
        weights = sweeps.sets.shared(own / sweeps.sets.factors**2)
        if before is not None:
            return np.where(weights > 1e-3 * before, weights, before)
        if (own <= 0).any():
            entry = int(np.argmax(own <= 0))
            raise RefusalError(
                "the control is the projection of -λ/γ, so the cost needs a term γ/2 u² with "
                f"γ > 0, but for {sweeps.evaluator.nlp.variable_name(variables[entry])} γ is "
                f"{'negative' if own[entry] < 0 else 'zero'}. Add such a term, or use 'ipopt'."
            )
        return weights

    def _all_multipliers(self, lam: Array) -> Array:
        """lam_g of the whole program, from those of the dynamics and of the ends."""
        roles = self.sweeps.roles
        lam_g = np.zeros(self.sweeps.evaluator.m)
        lam_g[roles.equations] = lam
        lam_g[roles.end_constraints] = self.end_multipliers[: roles.end_constraints.size]
        return lam_g

    def _forward(self, move: Array, defects: Array | float = 0.0) -> Array:
        """The change in all variables that the linearised dynamics give."""
        sweeps = self.sweeps
        sweeps.count += 1
        change = np.zeros(sweeps.evaluator.n)
        change[sweeps.sets.variables] = scaled = move / sweeps.sets.factors
        change[sweeps.roles.dependent] = -self._lu.solve(self._drive @ scaled + defects)
        return change

    def _backward(self, gradient: Array) -> tuple[Array, Array]:
        """A gradient in all variables as one in the controls alone, and the adjoint."""
        sweeps = self.sweeps
        sweeps.count += 1
        adjoint = self._lu.solve(gradient[sweeps.roles.dependent], "T")
        return (
            gradient[sweeps.sets.variables] - self._drive_transposed @ adjoint
        ) / sweeps.sets.factors, adjoint

    def _hessian_times(self, change: Array, second_order: float) -> Array:
        """The Lagrangian's Hessian times `change`."""
        sweeps = self.sweeps
        if second_order not in self._hessians:
            hessian = sweeps.curvature.matrix(
                self.x, 1.0, second_order * self._all_multipliers(self.lam)
            )
            # A control's cost that sits in a state is lost with the multipliers, so put it back.
            missing = (
                self.weights * sweeps.sets.factors**2 - hessian.diagonal()[sweeps.sets.variables]
            )
            if (second_order < 1 or not self.lam.any()) and missing.max() > 0:
                lift = np.bincount(
                    sweeps.sets.variables, np.maximum(missing, 0), sweeps.evaluator.n
                )
                hessian = hessian + sparse.diags_array(lift)
            self._hessians[second_order] = hessian
        product: Array = self._hessians[second_order] @ change
        if self.gaps.size:
            product += sweeps.penalty * (self._ends_transposed @ (self._ends @ change))
        return product

    @cached_property
    def _repair(self) -> Array:
        """The change in the states that removes the linearised defects, with the control fixed."""
        return self._forward(0 * self.control, self.defects)

    def target(self, second_order: float) -> Array:
        """See `Expansion`. It takes one adjoint sweep, and a forward one for the defects."""
        derivative = self._backward(
            self._lagrangian_gradient + self._hessian_times(self._repair, second_order)
        )[0]
        return np.asarray(self.control - derivative / self.weights)

    def coupling(self, direction: Array, second_order: float) -> Array:
        """K times `direction`, by a forward and an adjoint sweep."""
        product = self._backward(self._hessian_times(self._forward(direction), second_order))[0]
        return product / self.weights - direction

    def model_error(self, residual: Array, pull: Array) -> float:
        """Stationarity and complementarity, as the optimality check measures them."""
        factors = self.sweeps.sets.factors
        pressure = np.minimum(np.abs(pull + residual) * self.weights * factors, 1.0)
        return largest(residual * (self.weights * factors + pressure / factors))

    def search_line(self, move: Array, second_order: float) -> _SearchLine | None:
        """The step in all variables and costates that goes with `move`, if it leads downhill."""
        sweeps = self.sweeps
        defects = self.defects
        variables = sweeps.sets.variables
        change = self._forward(move, defects)
        curved = self._hessian_times(change, second_order)
        lam_change = -self._backward(self._lagrangian_gradient + curved)[1]
        wanted = abs(change @ curved) / 2
        # An inexact move is projected without its states, which leaves only a small local defect.
        slip = (sweeps.admissible(self.x + change) - self.x - change)[variables]
        change[variables] += slip
        derivative = self._lagrangian_gradient @ change + defects @ lam_change
        repaired = defects @ (defects - self._drive @ slip)
        # ρ relaxes, but rises as far as descent needs if the step repairs defects that matter.
        rho = max(self.rho / 4, 1.0)
        repairs = largest(defects) > 1e-6 * self.error and repaired > defects @ defects / 10
        if repairs and derivative - rho * repaired > -wanted:
            rho = 2 * (derivative + wanted) / repaired
        merit = self.cost + float(defects @ (self.lam + rho / 2 * defects))
        derivative = derivative - rho * repaired
        noise = rounding(merit) + 1e-13
        if not derivative <= noise - wanted / 10:
            return None
        return _SearchLine(self, change, lam_change, rho, merit, derivative, noise)

    def unstable_edges(self) -> Indices:
        """Where the horizon should be cut, if anywhere."""
        return unstable_edges(self.sweeps.roles, self._lu)

    def recast(self, roles: Roles, point: Point, penalty: float) -> OcpExpansion | None:
        """An iterate at `point` on a horizon that is cut otherwise. None if that is singular."""
        old = self.sweeps
        evaluator = self.sweeps.evaluator
        new = OcpSweeps(evaluator, roles, point, penalty)
        new.count = old.count
        weights = _CONSTANT_WEIGHT / evaluator.scaling.variables**2
        weights[old.sets.variables] = self.weights
        lam = point.lam_g[roles.equations]
        there = OcpExpansion(new, point.x, lam, weights[new.sets.variables])
        return None if np.isnan(there.error) else there

    def point(self) -> Point:
        """The iterate, with the multipliers of the whole program."""
        sweeps = self.sweeps
        lam_x, lam_g = sweeps.sets.multipliers(self.x, self._nearest, self._normal)
        lam_x[sweeps.roles.end_states] = self.end_multipliers[sweeps.roles.end_constraints.size :]
        return Point(self.x, lam_x, lam_g + self._all_multipliers(self.lam))


@dataclass
class _SearchLine:
    """The merit is the Lagrangian of the dynamics plus ρ/2 times their squared defects."""

    start: OcpExpansion
    change: Array
    lam_change: Array
    rho: float
    merit: float
    derivative: float
    noise: float

    def rise(self, length: float) -> float:
        start = self.start
        sweeps = self.start.sweeps
        self._x = sweeps.admissible(start.x + length * self.change)
        self._lam = start.lam + length * self.lam_change
        with np.errstate(over="ignore", invalid="ignore"):
            cost, defects, _ = sweeps.values(self._x)
            merit = cost + defects @ (self._lam + self.rho / 2 * defects)
        bounded = largest(defects) <= max(_LARGEST_DEFECT, largest(start.defects))
        return float(merit - self.merit) if bounded and np.isfinite(merit) else np.inf

    def arrive(self) -> OcpExpansion:
        return OcpExpansion(self.start.sweeps, self._x, self._lam, self.start.weights, self.rho)

"""A collocated `Ocp` as a function of its controls.

The Jacobian of the dynamics is block triangular in time, so a solve with it is a forward sweep and
a solve with its transpose an adjoint sweep. Equalities that hold once, such as a final state, join
the cost as an augmented Lagrangian.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, largest
from ocp_ext.hessian.curvature import Curvature, ExactHessian
from ocp_ext.hessian.partitioned import secant_blocks
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Point
from ocp_ext.plugins.convex_active_set.ocp_roles import Refusal, Roles
from ocp_ext.plugins.convex_active_set.ocp_sets import OcpSets
from ocp_ext.plugins.convex_active_set.ocp_states import StateSolver, Submatrix

# Stands in for the curvature of a scaled constant, which has no cost of its own.
_CONSTANT_WEIGHT = 0.01


class OcpSweeps:
    def __init__(self, evaluator: Evaluator, start: Point) -> None:
        self.evaluator, self.roles = evaluator, Roles(evaluator)
        roles, self._start = self.roles, start.x
        self.sets, self.states = OcpSets(evaluator, roles, start.x), StateSolver(evaluator, roles)
        self.curvature: Curvature = (
            secant_blocks(evaluator, update="differences")
            if evaluator.nlp.missing_hessian()
            else ExactHessian(evaluator)
        )
        self.drive = Submatrix(evaluator, roles.equations, self.sets.variables)
        self.end_slopes = Submatrix(evaluator, roles.end_rows, np.arange(evaluator.n))
        self.pins = sparse.eye_array(evaluator.n, format="csr")[roles.end_states]
        self.estimates = np.append(start.lam_g[roles.end_rows], start.lam_x[roles.end_states])
        self.penalty = 0.0
        self.last: OcpExpansion | None = None

    def simulate(self, control: Array) -> OcpSimulation:
        evaluator, roles, variables, last = (
            self.evaluator,
            self.roles,
            self.sets.variables,
            self.last,
        )
        x = (self._start if last is None else last.at.x).copy()
        change = control / self.sets.units - x[variables]
        x[variables] = control / self.sets.units
        if last is not None:
            x[roles.dependent] -= last.factors.solve(last.drive @ change)
        if not self.states.solve(x, last and last.factors):
            return OcpSimulation(self, x, np.inf, np.zeros(0))
        f, g = evaluator.values(x)
        gaps = np.append((g - evaluator.lbg)[roles.end_rows], (x - evaluator.lbx)[roles.end_states])
        cost = f + gaps @ (self.estimates + self.penalty / 2 * gaps)
        return OcpSimulation(self, x, cost if np.isfinite(cost) else np.inf, gaps)

    def weights(self, plain: Array, full: Array) -> Array:
        """From the Hessian's diagonal without and with the dynamics, as for a cost in a state."""
        variables = self.sets.variables
        own = np.where(plain == 0, full, plain)[variables]
        own[np.isin(variables, self.roles.constants)] = _CONSTANT_WEIGHT
        weights = self.sets.shared(own / self.sets.units**2)
        if self.last is not None:
            return np.where(weights > 1e-3 * self.last.weights, weights, self.last.weights)
        for entry in np.flatnonzero(own <= 0):
            raise Refusal(
                "the control is the projection of -λ/γ, so the cost needs a term γ/2 u² with γ > 0, "
                f"but for {self.evaluator.nlp.variable_name(variables[entry])} γ is "
                f"{'negative' if own[entry] < 0 else 'zero'}. Add such a term, or use 'ipopt'."
            )
        return weights


@dataclass(frozen=True, eq=False)
class OcpSimulation:
    sweeps: OcpSweeps
    x: Array
    cost: float
    gaps: Array  # in the equalities that hold once

    def expand(self) -> Any:
        factors = self.sweeps.states.factor(self.x)
        if factors is None or not np.isfinite(self.sweeps.evaluator.derivatives(self.x)[0]).all():
            return SimpleNamespace(target=np.array([np.nan]))
        self.sweeps.last = OcpExpansion(self, factors)
        return self.sweeps.last


class OcpExpansion:
    def __init__(self, at: OcpSimulation, factors: Any) -> None:
        self.at, self.factors, s, x = at, factors, at.sweeps, at.x
        roles, self._penalty = s.roles, s.penalty
        gradient, nonzeros = s.evaluator.derivatives(x)
        self.drive = s.drive(nonzeros)
        self._drive_back = self.drive.T
        self.end_multipliers = s.estimates + s.penalty * at.gaps
        if at.gaps.size:
            self._ends = sparse.vstack([s.end_slopes(nonzeros), s.pins], format="csr")
            self._ends_back = self._ends.T
            gradient = gradient + self._ends_back @ self.end_multipliers
        slope, adjoint = self._pull_back(gradient)
        self._lam_g = np.zeros(s.evaluator.m)
        self._lam_g[roles.equations] = -adjoint
        self._lam_g[roles.end_rows] = self.end_multipliers[: roles.end_rows.size]
        self._exact = s.curvature.matrix(x, 1.0, self._lam_g)
        self._plain = s.curvature.values(x, 1.0, np.zeros(s.evaluator.m))
        self.weights = s.weights(
            s.curvature.pattern.matrix(self._plain).diagonal(), self._exact.diagonal()
        )
        self.target = x[s.sets.variables] * s.sets.units - slope / self.weights
        self._nearest = s.sets.admissible.project(self.target)
        self._normal = self.weights * (self.target - self._nearest)

    def _pull_back(self, gradient: Array) -> tuple[Array, Array]:
        """The adjoint sweep: a gradient in all variables as one in the controls alone."""
        s = self.at.sweeps
        adjoint = self.factors.solve(gradient[s.roles.dependent], "T")
        return (gradient[s.sets.variables] - self._drive_back @ adjoint) / s.sets.units, adjoint

    @cached_property
    def _gauss_newton(self) -> sparse.csc_array:
        """The cost's own Hessian, with no less curvature in the controls than their weights."""
        s = self.at.sweeps
        upper, lift = s.curvature.pattern.matrix(self._plain), np.zeros(s.evaluator.n)
        lift[s.sets.variables] = self.weights * s.sets.units**2
        lift = np.maximum(lift - upper.diagonal(), 0.0)
        return upper + sparse.triu(upper, 1).T + sparse.diags_array(lift)

    def coupling(self, direction: Array, exact: bool) -> Array:
        s = self.at.sweeps
        change = np.zeros(s.evaluator.n)
        change[s.sets.variables] = scaled = direction / s.sets.units
        change[s.roles.dependent] = -self.factors.solve(self.drive @ scaled)
        product = (self._exact if exact else self._gauss_newton) @ change
        if self.at.gaps.size:
            product += self._penalty * (self._ends_back @ (self._ends @ change))
        return self._pull_back(product)[0] / self.weights - direction

    def error(self, residual: Array) -> float:
        """Stationarity and complementarity, as the optimality check will measure them."""
        units = self.at.sweeps.sets.units
        pressure = np.minimum(np.abs(self._normal) * units, 1.0)
        return largest(residual * (self.weights * units + pressure / units))

    def point(self) -> Point:
        """With the multipliers of the whole program."""
        s = self.at.sweeps
        lam_x, lam_g = s.sets.multipliers(self.at.x, self._nearest, self._normal)
        lam_x[s.roles.end_states] = self.end_multipliers[s.roles.end_rows.size :]
        return Point(self.at.x, lam_x, lam_g + self._lam_g)

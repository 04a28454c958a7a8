"""Forward and adjoint sweeps of a `PdeProblem`: semi-implicit Euler and its exact adjoint."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.errors import ModelError
from ocp_ext.modeling.pde import PdeProblem
from ocp_ext.plugins.convex_active_set.reduced import Admissible, Block


def _factor(matrix: Any) -> Any:
    """Factor the step matrix, which is the same at every step."""
    from scipy.sparse.linalg import splu

    # Finite-element matrices are symmetric in pattern. Diagonal pivots then halve the fill, and so
    # the cost of every sweep, but can be unstable: keep them only if a trial solve is accurate.
    probe = matrix @ np.random.default_rng(0).standard_normal(matrix.shape[0])
    symmetric = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}, "relax": 1}
    for options in ({**symmetric, "diag_pivot_thresh": 1e-6}, {}):
        try:
            factors = splu(matrix.tocsc(), **options)
        except RuntimeError:
            continue
        solution = factors.solve(probe)
        if not options or (
            largest((matrix @ solution - probe) / (abs(matrix) @ np.abs(solution))) < 1e-11
        ):
            return factors
    raise ModelError(
        "The step matrix, mass / step + stiffness, is singular. Remove the rows and columns of "
        "Dirichlet nodes, and fix any quantity that is known only up to a constant, such as a "
        "pressure."
    )


class PdeSweeps:
    """The problem as a function of its control, a flat `(size, steps, points)` array."""

    def __init__(self, problem: PdeProblem) -> None:
        self.problem, tau = problem, problem.step
        self.shape = size, steps, points = problem.control_size, problem.steps, problem.points
        self.sets = Admissible([Block(size, steps * points, problem.projector)])
        self.factors = _factor(problem.mass / tau + problem.stiffness)
        self.carry = (problem.mass / tau).tocsr()
        self.carry_back = self.carry.T.tocsr()
        self.penalty = problem.gamma * problem.control_weights
        self.weights = np.tile(tau * self.penalty, size * steps)
        self.to_control = (problem.actuation.T / -np.tile(self.penalty, size)[:, None]).tocsr()

    def flatten(self, control: Array) -> Array:
        """From the user's `(steps, size, points)`."""
        return control.transpose(1, 0, 2).ravel()

    def by_step(self, control: Array) -> Array:
        """A view as `(steps, size, points)`."""
        return control.reshape(self.shape).transpose(1, 0, 2)

    def simulate(self, control: Array) -> PdeSimulation:
        problem = self.problem
        states = np.full((problem.steps + 1, problem.initial.size), np.nan)
        states[0] = y = problem.initial
        tracking = 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            for k, u in enumerate(self.by_step(control)):
                y = self.factors.solve(self.carry @ y + problem.load(k, y, u))
                tracking += problem.running.value(y, k)
                if not np.isfinite(tracking + y.sum()):
                    return PdeSimulation(self, control, states, np.inf)
                states[k + 1] = y
        effort = np.einsum("i,i,i", control, self.weights, control) / 2
        cost = problem.step * tracking + problem.terminal.value(y, 0) + effort
        return PdeSimulation(self, control, states, float(cost))


@dataclass(frozen=True, eq=False)
class PdeSimulation:
    sweeps: PdeSweeps
    control: Array
    states: Array
    cost: float

    def expand(self) -> PdeExpansion:
        s, states = self.sweeps, self.states
        problem, term = s.problem, s.problem.nonlinear
        adjoints, target = np.empty_like(states[1:]), np.empty_like(self.control)
        targets = s.by_step(target)
        load = problem.terminal.gradient(states[-1], 0) / problem.step
        for k in reversed(range(problem.steps)):
            adjoints[k] = adjoint = s.factors.solve(
                load + problem.running.gradient(states[k + 1], k), "T"
            )
            targets[k] = (s.to_control @ adjoint).reshape(targets[k].shape)
            load = s.carry_back @ adjoint
            if term is not None and k:
                load -= term.adjoint(states[k], adjoint)
        return PdeExpansion(self, adjoints, target, s.weights)


@dataclass(frozen=True, eq=False)
class PdeExpansion:
    at: PdeSimulation
    adjoints: Array
    target: Array
    weights: Array

    def coupling(self, direction: Array, exact: bool) -> Array:
        s, states = self.at.sweeps, self.at.states
        problem, term = s.problem, s.problem.nonlinear
        changes = np.zeros_like(states)
        for k, du in enumerate(s.by_step(direction)):
            load = s.carry @ changes[k] + problem.actuation @ du.ravel()
            if term is not None and k:
                load -= term.derivative(states[k], changes[k])
            changes[k + 1] = s.factors.solve(load)
        product = np.empty_like(direction)
        products = s.by_step(product)
        load = problem.terminal.hessian @ changes[-1] / problem.step
        for k in reversed(range(problem.steps)):
            adjoint = s.factors.solve(load + problem.running.hessian @ changes[k + 1], "T")
            products[k] = -(s.to_control @ adjoint).reshape(products[k].shape)
            load = s.carry_back @ adjoint
            if term is not None and k:
                load -= term.adjoint(states[k], adjoint)
                if exact:
                    load -= term.curvature(states[k], self.adjoints[k], changes[k])
        return product

    def error(self, residual: Array) -> float:
        """The root mean square over space and time, relative to the control's."""
        scale = max(self.at.sweeps.problem.control_scale, self._mean(self.at.control))
        return self._mean(residual) / scale

    def _mean(self, field: Array) -> float:
        total = self.weights.sum() / self.at.sweeps.problem.control_size
        return float(np.sqrt(np.einsum("i,i,i", field, self.weights, field) / total))

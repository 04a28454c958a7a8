"""Forward and adjoint sweeps of a `PdeProblem`: semi-implicit Euler and its exact adjoint.

With the mass M, stiffness A, actuation B and step τ, step k solves

    (M/τ + A) y[k+1] = M/τ y[k] − N(y[k]) + B u[k] + source[k].

The adjoint sweep solves with the transpose of the same matrix, from the last step to the first.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, largest
from ocp_ext.errors import ModelError
from ocp_ext.modeling.pde.data import PdeModel
from ocp_ext.plugins.convex_active_set.reduced import AdmissibleSet, SetBlock, rounding

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU

# The backward error of a trial solve, up to which a factorisation with diagonal pivots is trusted.
_STABLE_ERROR = 1e-11


def _factor(matrix: sparse.csr_array) -> SuperLU:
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
            largest((matrix @ solution - probe) / (abs(matrix) @ np.abs(solution))) < _STABLE_ERROR
        ):
            return factors
    raise ModelError(
        "The step matrix, mass / step + stiffness, is singular. Remove the rows and columns of "
        "Dirichlet nodes, and fix any quantity that is known only up to a constant, such as a "
        "pressure."
    )


class PdeSweeps:
    """The problem as a function of its control, a flat `(size, steps, points)` array.

    Attributes:
        factors: The LU factors of the step matrix M/τ + A.
        carry: M/τ, which carries a state into the next step.
        weights: The diagonal W: τ γ wᵢ for each entry of the control.
        to_control: The matrix that takes an adjoint state to its control target, −λ/γ.
    """

    def __init__(self, model: PdeModel) -> None:
        self.model = model
        tau = model.step
        self.shape = size, steps, points = model.control_size, model.steps, model.points
        self.sets = AdmissibleSet([SetBlock(size, steps * points, model.projector)])
        rest = np.zeros_like(model.initial)
        cost_at_rest = sum(model.running.value(rest, k) for k in range(steps))
        self._least_cost = 1e-10 * abs(tau * cost_at_rest + model.terminal.value(rest, 0))
        self.counts = Counter[str]()
        self.factors = _factor(model.mass / tau + model.stiffness)
        self.carry = (model.mass / tau).tocsr()
        self.carry_transposed = self.carry.T.tocsr()
        self.penalty = model.gamma * model.control_weights
        self.weights = np.tile(tau * self.penalty, size * steps)
        self._total_weight = self.weights.sum() / size
        self.to_control = (model.actuation.T / -np.tile(self.penalty, size)[:, None]).tocsr()

    def flatten(self, control: Array) -> Array:
        """The flat control, from the user's `(steps, size, points)`."""
        return control.transpose(1, 0, 2).ravel()

    def by_step(self, control: Array) -> Array:
        """A view as `(steps, size, points)`."""
        return control.reshape(self.shape).transpose(1, 0, 2)

    def simulate(self, control: Array) -> tuple[Array, float]:
        """The forward sweep: states and cost. After a blow-up they are NaN and infinite."""
        model = self.model
        self.counts["sweep"] += 1
        states = np.full((model.steps + 1, model.initial.size), np.nan)
        states[0] = y = model.initial
        tracking = 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            for k, u in enumerate(self.by_step(control)):
                y = self.factors.solve(self.carry @ y + model.load(k, y, u))
                tracking += model.running.value(y, k)
                if not np.isfinite(tracking + y.sum()):
                    return states, np.inf
                states[k + 1] = y
        effort = np.einsum("i,i,i", control, self.weights, control) / 2
        return states, float(model.step * tracking + model.terminal.value(y, 0) + effort)

    def mean(self, field: Array) -> float:
        """The root mean square over space and time."""
        return float(np.sqrt(np.einsum("i,i,i", field, self.weights, field) / self._total_weight))

    def scale(self, control: Array, cost: float) -> float:
        """What a residual is relative to. The cost caps it, for controls in very large units."""
        affordable = np.sqrt(2 * (abs(cost) + self._least_cost) / self._total_weight) or np.inf
        return float(max(self.mean(control), min(self.model.control_scale, affordable)))


class PdeExpansion:
    """An iterate whose states and adjoints satisfy their equations."""

    def __init__(self, sweeps: PdeSweeps, control: Array, states: Array, cost: float) -> None:
        self.sweeps = sweeps
        self.control = control
        self.states = states
        self.cost = cost
        self.weights = sweeps.weights
        model = sweeps.model
        self.adjoints = np.empty_like(states[1:])

        def load(k: int) -> Array:
            return model.running.gradient(states[k + 1], k)

        self._target = self._backward(model.terminal.gradient(states[-1], 0), load, self.adjoints)
        self._scale = sweeps.scale(control, cost)
        self.error = np.nan
        if np.isfinite(self._target).all():
            self.error = sweeps.mean(control - sweeps.sets.project(self._target)) / self._scale

    def _backward(
        self, terminal: Array, load: Callable[[int], Array], adjoints: Array | None = None
    ) -> Array:
        """The adjoint sweep. Returns -λ/γ for the controls, and fills `adjoints` if given."""
        sweeps = self.sweeps
        model = sweeps.model
        term = sweeps.model.nonlinear
        sweeps.counts["sweep"] += 1
        result = np.empty_like(self.control)
        carried = terminal / model.step
        rows = sweeps.by_step(result)
        for k in reversed(range(model.steps)):
            adjoint = sweeps.factors.solve(carried + load(k), "T")
            if adjoints is not None:
                adjoints[k] = adjoint
            rows[k] = (sweeps.to_control @ adjoint).reshape(rows[k].shape)
            carried = sweeps.carry_transposed @ adjoint
            if term is not None and k:
                carried -= term.adjoint(self.states[k], adjoint)
        return result

    def target(self, second_order: float) -> Array:
        """−λ/γ. The states satisfy their equations, so it has no second-order term."""
        return self._target

    def coupling(self, direction: Array, second_order: float) -> Array:
        """K times `direction`: a linearised forward sweep, and a second-order adjoint one."""
        sweeps = self.sweeps
        states = self.states
        model = sweeps.model
        term = sweeps.model.nonlinear
        sweeps.counts["sweep"] += 1
        changes = np.zeros_like(states)
        for k, du in enumerate(sweeps.by_step(direction)):
            drive = sweeps.carry @ changes[k] + model.actuation @ du.ravel()
            if term is not None and k:
                drive -= term.derivative(states[k], changes[k])
            changes[k + 1] = sweeps.factors.solve(drive)

        def load(k: int) -> Array:
            total: Array = model.running.hessian @ changes[k + 1]
            if term is not None and second_order and k + 1 < model.steps:
                total -= second_order * term.curvature(
                    states[k + 1], self.adjoints[k + 1], changes[k + 1]
                )
            return total

        return -self._backward(model.terminal.hessian @ changes[-1], load)

    def growth(self) -> float:
        """About the most by which the dynamics amplify a disturbance of these states."""
        sweeps = self.sweeps
        term = sweeps.model.nonlinear
        sweeps.counts["sweep"] += 1
        change: Array = np.random.default_rng(0).standard_normal(self.states[0].size)
        running = most = 0.0  # logarithms
        for k, y in enumerate(self.states[:-1]):
            change = sweeps.factors.solve(
                sweeps.carry @ change - (term.derivative(y, change) if term else 0)
            )
            if not 0 < (size := largest(change)) < np.inf:
                break
            change /= size
            running = max(running + np.log(size), 0.0) if k else 0.0
            most = max(most, running)
        return float(np.exp(min(most, 700)))

    def model_error(self, residual: Array, pull: Array) -> float:
        """The residual's root mean square, relative to the control's size."""
        return self.sweeps.mean(residual) / self._scale

    def search_line(self, move: Array, second_order: float) -> _SearchLine | None:
        """The segment to the projection of u + move, if it leads downhill."""
        direction = self.sweeps.sets.project(self.control + move) - self.control
        derivative = float(np.einsum("i,i,i", self.control - self._target, self.weights, direction))
        noise = rounding(self.cost)
        return (
            _SearchLine(self, direction, derivative, noise)
            if derivative <= noise and direction.any()
            else None
        )


@dataclass
class _SearchLine:
    """The true cost along a segment of admissible controls."""

    start: PdeExpansion
    direction: Array
    derivative: float
    noise: float

    def rise(self, length: float) -> float:
        sweeps = self.start.sweeps
        control = sweeps.sets.project(self.start.control + length * self.direction)
        self._trial = (control, *sweeps.simulate(control))
        return self._trial[2] - self.start.cost

    def arrive(self) -> PdeExpansion:
        return PdeExpansion(self.start.sweeps, *self._trial)

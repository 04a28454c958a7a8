"""A `PdeProblem` as one nonlinear program, and its results as trajectories.

The variables are the controls of every step, and then the states after every step. The first
constraints are the steps' equations, written so that their multipliers are the adjoint states.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.modeling.pde.data import PdeModel
from ocp_ext.modeling.sets.base import Projector, excess_function
from ocp_ext.modeling.sets.box import BoxProjector
from ocp_ext.nlp.builder import OBJECTIVE, Builder
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, NamedResults, Nlp, Point, SetMembership
from ocp_ext.nlp.scaling import Scaling, derivative_norms
from ocp_ext.size_limits import MAX_ENTRIES, MAX_VARIABLES
from ocp_ext.trajectory import Trajectory, linear_trajectory


def read_fields(model: PdeModel, controls: Array, states: Array, adjoints: Array) -> NamedResults:
    """The fields as trajectories. Each array has a row per time, and the states include y(0)."""
    t = model.times

    def held(name: str, kind: str, values: Array) -> Trajectory:
        return Trajectory(name, kind, t[:-1], values, t, values[:, None], _right_continuous=True)

    fields = {"y": linear_trajectory("y", "state", t, states), "u": held("u", "control", controls)}
    return NamedResults(fields, {"y": held("y", "costate", adjoints)})


def carried_control(model: PdeModel, earlier: NamedResults, points: Array | None = None) -> Array:
    """An earlier control as `(steps, size, points)`, from the nearest of its own `points`."""
    old = earlier.trajectories.get("u")
    new = model.places.positions
    if old is None:
        raise ModelError("The start has no control named 'u'. Give a solution of a PdeProblem.")
    nearest = np.arange(model.points)
    count = model.points
    if points is not None and new is not None and len(points) == len(new):
        count = points.shape[1]
        if not np.array_equal(points, new):
            from scipy.spatial import KDTree

            nearest = KDTree(points.T).query(new.T)[1]
    if old.size != model.control_size * count:
        raise ModelError(
            f"The start's control has {old.size} values at each time, but this problem's has "
            f"{model.control_size * model.points}. To start from another mesh, give both "
            "problems their `control_points` and use 'convex-active-set'."
        )
    times = model.places.times * old.breakpoints[-1] / model.times[-1]
    return old.sample(times).reshape(model.steps, model.control_size, count)[:, :, nearest]


class PdeNlp(Nlp):
    """The discrete problem with all states and controls as variables."""

    def __init__(self, model: PdeModel) -> None:
        self.model = model
        builder = Builder()
        steps = model.steps
        size = model.initial.size
        t = model.times
        variables = steps * (size + model.actuation.shape[1])
        entries = steps * (model.mass.nnz + model.stiffness.nnz + model.actuation.nnz)
        if variables > MAX_VARIABLES or entries > MAX_ENTRIES:
            raise ModelError(
                f"As one NLP this problem has {variables:,} variables and {entries:,} matrix "
                f"entries, beyond the limits of {MAX_VARIABLES:,} and {MAX_ENTRIES:,}. Use "
                "'convex-active-set', or a coarser mesh."
            )
        self._controls = builder.variables.add(
            (steps, model.control_size, model.points),
            lambda k, i, point: f"u[{i}] at point {point}, t = {t[k]:g}",
        )
        self._states = builder.variables.add(
            (steps, size), lambda k, i: f"y[{i}] at t = {t[k + 1]:g}"
        )
        self._equations = builder.constraints.add(
            (steps, size), lambda k, i: f"equation {i} of the step to t = {t[k + 1]:g}"
        )
        self._variables = builder.variables
        self._constraints = builder.constraints
        # One row per place, in the order of the problem's projector.
        self._places = self._controls.transpose(0, 2, 1).reshape(-1, model.control_size)
        self._add_steps(builder)
        constant = self._add_cost(builder)
        data = self._add_set(builder)

        # The bounds, the guess, and the constant parts of the objective and the equations.
        n = builder.variables.size
        m = builder.constraints.size
        lbx = np.full(n, -np.inf)
        ubx = np.full(n, np.inf)
        lbg = np.full(m, -np.inf)
        if isinstance(box := model.projector, BoxProjector):
            lbx[self._places.T] = box.lower
            ubx[self._places.T] = box.upper
        lbg[self._equations] = 0
        guess = np.zeros(n)
        offset = np.zeros(1 + m)
        guess[self._states] = model.initial
        guess[self._places.T] = model.projector.project(guess[self._places.T])
        offset[0] = constant
        offset[1 + self._equations] = model.step * model.sources
        first = model.load(0, model.initial, np.zeros(self._controls[0].size))
        offset[1 + self._equations[0]] = model.step * first + model.mass @ model.initial
        super().__init__(
            *builder.finish(), Instance(guess, lbx, ubx, lbg, np.zeros(m), data, offset)
        )

    def _add_steps(self, builder: Builder) -> None:
        """Add M (y[k] − y[k+1]) + τ (B u[k] − A y[k+1] − N(y[k]) + source) = 0 for each k."""
        model = self.model
        tau = self.model.step
        rows = self._equations
        for matrix, where, variables in (
            (-model.mass - tau * model.stiffness, rows, self._states),
            (model.mass, rows[1:], self._states[:-1]),
            (tau * model.actuation, rows, self._controls.reshape(model.steps, -1)),
        ):
            entries = matrix.tocoo()
            builder.add_linear(where[:, entries.row], variables[:, entries.col], entries.data)
        if model.nonlinear is not None and model.steps > 1:
            y = ca.MX.sym("y", model.initial.size)
            term = model.nonlinear.expression(y)
            _add_element(
                builder, "the nonlinear term", y, term, self._states[:-1], rows[1:].ravel(), -tau
            )

    def _add_cost(self, builder: Builder) -> float:
        """Add the objective, and return its constant part."""
        model = self.model
        constant = 0.0
        y = ca.MX.sym("y", model.initial.size)
        u = ca.MX.sym("u")
        zero = 0 * model.initial
        for name, cost, states, weight in (
            ("the running cost", model.running, self._states, model.step),
            ("the terminal cost", model.terminal, self._states[-1:], 1.0),
        ):
            if cost.hessian.nnz:
                square = ca.bilin(ca.DM(sparse.csc_matrix(cost.hessian)), y, y) / 2
                _add_element(builder, name, y, square, states, OBJECTIVE, weight)
            for k, state in enumerate(states):
                builder.add_linear(OBJECTIVE, state, weight * cost.gradient(zero, k))
                constant += weight * cost.value(zero, k)
        weights = np.resize(model.step * model.gamma * model.control_weights, self._controls.size)
        _add_element(
            builder,
            "the control's cost",
            u,
            u**2 / 2,
            self._controls.reshape(-1, 1),
            OBJECTIVE,
            weights,
        )
        return constant

    def _add_set(self, builder: Builder) -> Array:
        """Add the set as constraints, unless bounds will do. Returns those constraints' data."""
        model = self.model
        if isinstance(model.projector, BoxProjector):
            return np.zeros(0)
        found = excess_function(model.control_set, model.control_size, model.places)
        rows = None
        data = np.zeros(0)
        if found is not None:
            function, data = found
            rows = builder.constraints.add(
                (len(self._places), function.numel_out(0)),
                lambda place, _: f"the set of {self._variables.name(self._places[place, 0])}",
            )
            terms = [(rows.ravel(), np.arange(rows.size), 1.0)]
            indices = builder.data.add(data.shape).T
            builder.add_element("the control set", function, self._places, indices, terms)
        fractions = np.repeat(model.places.times / model.times[-1], model.points)
        self.sets = [SetMembership("control_set", model.control_set, self._places, fractions, rows)]
        return data.ravel()

    def variable_name(self, index: int) -> str:
        return self._variables.name(index)

    def constraint_name(self, index: int) -> str:
        return self._constraints.name(index)

    def details(self) -> dict[str, Any]:
        return {"control_points": self.model.places.positions}

    def scaling(self, evaluator: Evaluator, x: Array) -> Scaling:
        """Undo the factors of the mesh size, which would loosen the tolerance on a fine mesh."""
        model = self.model
        factors = np.ones(self.n)
        factors[self._controls] = model.control_scale
        rows = derivative_norms(evaluator, x, factors)[1]
        rows[1 + self._equations.size :] = 1.0
        cell = model.step * model.control_weights.mean()
        rows[0] = max(model.gamma * cell * model.control_scale**2, rows[0])
        return Scaling(factors, rows)

    def projector(self, member: SetMembership, instance: Instance) -> Projector:
        return self.model.projector

    def read(self, point: Point, instance: Instance) -> NamedResults:
        controls = point.x[self._controls].reshape(self.model.steps, -1)
        states = np.vstack([self.model.initial, point.x[self._states]])
        return read_fields(self.model, controls, states, point.lam_g[self._equations])

    def start_from(self, point: Point, earlier: NamedResults, instance: Instance) -> Point:
        if (len(point.x), len(point.lam_g)) == (self.n, self.m):
            return point
        x = instance.guess.copy()
        old = earlier.trajectories.get("y")
        x[self._controls] = carried_control(self.model, earlier)
        if old is not None and old.size == self.model.initial.size:
            x[self._states] = old.sample(self.model.times[1:])
        return Point(x, np.zeros(self.n), np.zeros(self.m))


def _add_element(
    builder: Builder,
    name: str,
    z: ca.MX,
    value: ca.MX,
    variables: Indices,
    rows: Indices | int,
    weights: Array | float,
) -> None:
    """An element without data, whose outputs go to `rows` in order."""
    function = ca.Function("element", [z, ca.MX.sym("data", 0)], [ca.densify(value)])
    terms = [(rows, np.arange(len(variables) * value.numel()), weights)]
    builder.add_element(name, function, variables, np.zeros((len(variables), 0), np.intp), terms)

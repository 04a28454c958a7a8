"""A `PdeProblem` as one nonlinear program, and its results as trajectories.

The variables are the controls of every step and then the states after every step. The first rows
are the steps' equations, written so that their multipliers are the adjoint states.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.limits import MAX_ENTRIES, MAX_VARIABLES
from ocp_ext.modeling.sets.base import excess_function
from ocp_ext.modeling.sets.box import BoxProjector
from ocp_ext.nlp.builder import OBJECTIVE, Builder
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Nlp, Point, Reading, SetMembership
from ocp_ext.nlp.scaling import Scaling, row_norms
from ocp_ext.trajectory import Trajectory

if TYPE_CHECKING:
    from ocp_ext.modeling.pde import PdeProblem


def read_fields(problem: PdeProblem, controls: Array, states: Array, adjoints: Array) -> Reading:
    """Each array has a row per time; the states include the initial one."""
    t = problem.times

    def held(name: str, kind: str, values: Array) -> Trajectory:
        return Trajectory(name, kind, t[:-1], values, t, values[:, None], right_continuous=True)

    fields = {"y": Trajectory.linear("y", "state", t, states), "u": held("u", "control", controls)}
    return Reading(fields, {"y": held("y", "costate", adjoints)})


def carried_control(problem: PdeProblem, earlier: Reading, points: Array | None = None) -> Array:
    """An earlier control as `(steps, size, points)`, from the nearest of its own `points`."""
    old, new = earlier.trajectories.get("u"), problem.control_points
    if old is None:
        raise ModelError("The start has no control named 'u'. Give a solution of a PdeProblem.")
    nearest, count = np.arange(problem.points), problem.points
    if points is not None and new is not None and len(points) == len(new):
        count = points.shape[1]
        if not np.array_equal(points, new):
            from scipy.spatial import KDTree

            nearest = KDTree(points.T).query(new.T)[1]
    if old.size != problem.control_size * count:
        raise ModelError(
            f"The start's control has {old.size} values at each time, but this problem's has "
            f"{problem.control_size * problem.points}. To start from another mesh, give both "
            "problems their `control_points` and use 'convex-active-set'."
        )
    times = problem.midpoints * old.breakpoints[-1] / problem.times[-1]
    return old.sample(times).reshape(problem.steps, problem.control_size, count)[:, :, nearest]


class PdeNlp(Nlp):
    def __init__(self, problem: PdeProblem) -> None:
        self.problem, builder = problem, Builder()
        steps, size, t = problem.steps, problem.initial.size, problem.times
        variables = steps * (size + problem.actuation.shape[1])
        entries = steps * (problem.mass.nnz + problem.stiffness.nnz + problem.actuation.nnz)
        if variables > MAX_VARIABLES or entries > MAX_ENTRIES:
            raise ModelError(
                f"As one NLP this problem has {variables:,} variables and {entries:,} matrix "
                f"entries, beyond the limits of {MAX_VARIABLES:,} and {MAX_ENTRIES:,}. Use "
                "'convex-active-set', or a coarser mesh."
            )
        self._controls = builder.variables.add(
            (steps, problem.control_size, problem.points),
            lambda k, i, point: f"u[{i}] at point {point}, t = {t[k]:g}",
        )
        self._states = builder.variables.add(
            (steps, size), lambda k, i: f"y[{i}] at t = {t[k + 1]:g}"
        )
        self._equations = builder.rows.add(
            (steps, size), lambda k, i: f"equation {i} of the step to t = {t[k + 1]:g}"
        )
        self._variables, self._rows = builder.variables, builder.rows
        # One row per place, in the order of the problem's projector.
        self._places = self._controls.transpose(0, 2, 1).reshape(-1, problem.control_size)
        self._add_steps(builder)
        constant = self._add_cost(builder)
        data = self._add_set(builder)

        n, m = builder.variables.size, builder.rows.size
        lbx, ubx, lbg = np.full(n, -np.inf), np.full(n, np.inf), np.full(m, -np.inf)
        if isinstance(box := problem.projector, BoxProjector):
            lbx[self._places.T], ubx[self._places.T] = box.lower, box.upper
        lbg[self._equations] = 0
        guess, offset = np.zeros(n), np.zeros(1 + m)
        guess[self._states] = problem.initial
        guess[self._places.T] = problem.projector.project(guess[self._places.T])
        offset[0], offset[1 + self._equations] = constant, problem.step * problem.sources
        first = problem.load(0, problem.initial, np.zeros(self._controls[0].size))
        offset[1 + self._equations[0]] = problem.step * first + problem.mass @ problem.initial
        super().__init__(
            *builder.finish(), Instance(guess, lbx, ubx, lbg, np.zeros(m), data, offset)
        )

    def _add_steps(self, builder: Builder) -> None:
        problem, tau, rows = self.problem, self.problem.step, self._equations
        for matrix, where, variables in (
            (-problem.mass - tau * problem.stiffness, rows, self._states),
            (problem.mass, rows[1:], self._states[:-1]),
            (tau * problem.actuation, rows, self._controls.reshape(problem.steps, -1)),
        ):
            entries = matrix.tocoo()
            builder.add_linear(where[:, entries.row], variables[:, entries.col], entries.data)
        if problem.nonlinear is not None and problem.steps > 1:
            y = ca.MX.sym("y", problem.initial.size)
            term = problem.nonlinear.expression(y)
            _add(builder, "the nonlinear term", y, term, self._states[:-1], rows[1:].ravel(), -tau)

    def _add_cost(self, builder: Builder) -> float:
        """Returns the cost's constant part."""
        problem, constant = self.problem, 0.0
        y, u, zero = ca.MX.sym("y", problem.initial.size), ca.MX.sym("u"), 0 * problem.initial
        for name, cost, states, weight in (
            ("the running cost", problem.running, self._states, problem.step),
            ("the terminal cost", problem.terminal, self._states[-1:], 1.0),
        ):
            if cost.hessian.nnz:
                square = ca.bilin(ca.DM(sparse.csc_matrix(cost.hessian)), y, y) / 2
                _add(builder, name, y, square, states, OBJECTIVE, weight)
            for k, state in enumerate(states):
                builder.add_linear(OBJECTIVE, state, weight * cost.gradient(zero, k))
                constant += weight * cost.value(zero, k)
        weights = np.resize(
            problem.step * problem.gamma * problem.control_weights, self._controls.size
        )
        _add(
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
        """The set as rows, unless bounds will do. Returns the data of those rows."""
        problem = self.problem
        if isinstance(problem.projector, BoxProjector):
            return np.zeros(0)
        found = excess_function(problem.control_set, problem.control_size, problem.places)
        rows, data = None, np.zeros(0)
        if found is not None:
            function, data = found
            rows = builder.rows.add(
                (len(self._places), function.numel_out(0)),
                lambda place, _: f"the set of {self._variables.name(self._places[place, 0])}",
            )
            terms = [(rows.ravel(), np.arange(rows.size), 1.0)]
            indices = builder.data.add(data.shape).T
            builder.add_element("the control set", function, self._places, indices, terms)
        fractions = np.repeat(problem.midpoints / problem.times[-1], problem.points)
        self.sets = [
            SetMembership("control_set", problem.control_set, self._places, fractions, rows)
        ]
        return data.ravel()

    def variable_name(self, index: int) -> str:
        return self._variables.name(index)

    def row_name(self, index: int) -> str:
        return self._rows.name(index)

    def details(self) -> dict[str, Any]:
        return {"control_points": self.problem.control_points}

    def scaling(self, evaluator: Evaluator, x: Array) -> Scaling:
        """Undo the factors of the mesh size, which would loosen the tolerance on a fine mesh."""
        problem, units = self.problem, np.ones(self.n)
        units[self._controls] = problem.control_scale
        rows = row_norms(evaluator, x, units)[1]
        rows[1 + self._equations.size :] = 1.0
        cell = problem.step * problem.control_weights.mean()
        rows[0] = max(problem.gamma * cell * problem.control_scale**2, rows[0])
        return Scaling(units, rows)

    def projector(self, member: SetMembership, instance: Instance) -> Any:
        return self.problem.projector

    def read(self, point: Point, instance: Instance) -> Reading:
        controls = point.x[self._controls].reshape(self.problem.steps, -1)
        states = np.vstack([self.problem.initial, point.x[self._states]])
        return read_fields(self.problem, controls, states, point.lam_g[self._equations])

    def start_from(self, point: Point, reading: Reading, instance: Instance) -> Point:
        if (len(point.x), len(point.lam_g)) == (self.n, self.m):
            return point
        x, old = instance.guess.copy(), reading.trajectories.get("y")
        x[self._controls] = carried_control(self.problem, reading)
        if old is not None and old.size == self.problem.initial.size:
            x[self._states] = old.sample(self.problem.times[1:])
        return Point(x, np.zeros(self.n), np.zeros(self.m))


def _add(
    builder: Builder, name: str, z: ca.MX, value: ca.MX, variables: Indices, rows: Any, weights: Any
) -> None:
    """An element without data, whose outputs go to `rows` in order."""
    function = ca.Function("element", [z, ca.MX.sym("data", 0)], [ca.densify(value)])
    terms = [(rows, np.arange(len(variables) * value.numel()), weights)]
    builder.add_element(name, function, variables, np.zeros((len(variables), 0), np.intp), terms)

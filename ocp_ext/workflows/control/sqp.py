"""Sequential quadratic programming as one CasADi function, for a start near the solution.

Each iteration tests the KKT residuals, and then takes one of two steps:

1. Newton's, with the exact Hessian of the Lagrangian and at full length. It converges
   quadratically, and is nearly always the one taken.
2. If that is no progress, a safe step. Its Hessian is the objective's alone, as in a Gauss-Newton
   method, plus a multiple of the identity that adapts as in Levenberg and Marquardt's. Its length
   comes from backtracking on the ℓ1 merit function f + Σ penalty × violation.

Everything here is scaled. Bounds and multipliers list the variables, and then the constraints.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp_ext.nlp.graph import NlpGraph
from ocp_ext.nlp.mapped import nonzeros
from ocp_ext.workflows.control.branching import (
    all_finite,
    as_function,
    clipped,
    repeated,
    update_if,
)
from ocp_ext.workflows.control.subproblem import Subproblem, SubproblemSolver

MOST_ITERATIONS = 64

# The subproblem is solved to this share of the present KKT error, or of the tolerance. A quadratic
# program is its own subproblem, so there only the second counts, and one iteration is enough.
_SUBPROBLEM_SHARE = 1e-3
_SUBPROBLEM_SHARE_OF_TOL = 0.5
# Where the Hessian is nearly zero, as in a linear program, the curvature is taken to be this share
# of the gradient; and where that vanishes too, to be the second number.
_CURVATURE_PER_GRADIENT = 1e-4
_LEAST_CURVATURE = 1e-10

# The merit function must fall by this share of what the linear model predicts (Armijo's rule).
_SUFFICIENT_DECREASE = 1e-4
# Each constraint's penalty exceeds its own multiplier, which makes it exact. One penalty for all
# would refuse good steps on a stiff model, whose multipliers differ by orders of magnitude.
_PENALTY_MARGIN = 1.5
_LEAST_PENALTY_SHARE = 1e-3  # of the largest multiplier, so that an inactive constraint counts
_LARGE_PENALTY = 1e3  # makes the violation all that counts, where the subproblem is infeasible
_MOST_HALVINGS = 17
_MERIT_NOISE = 1e-10  # a relative change below this may come from the subproblem's rounding
# Near a solution a good Newton step may raise the merit function (the Maratos effect). While each
# iteration gives this share of the least KKT error so far, a short step is taken on trust.
_CONVERGING = 0.9
_SHORT_STEP = 0.5

# The multiple of the identity in a safe step, relative to the curvature, and its rate of change.
_FIRST_DAMPING = 1e-4
_LEAST_DAMPING = 1e-7
_DAMPING_FACTOR = 5.0
# Safe steps in a row whose subproblem is infeasible or that find no decrease, before giving up.
_MOST_SETBACKS = 4

# As in `nlp.optimality.stationarity`: huge multipliers that cancel must not excuse an error.
_MOST_CANCELLATION = 100.0


class Iterate(NamedTuple):
    """What one iteration hands to the next. It travels as one column.

    Attributes:
        running: Whether another iteration is to follow.
        iterations: How many have been made.
        error: The largest KKT residual at `x`. Infinite if the model cannot be evaluated there.
        least_error: The least so far.
        damping: Of the next safe step.
        setbacks: How many safe steps in a row have failed.
        x: The variables.
        multipliers: With CasADi's signs.
    """

    running: ca.MX
    iterations: ca.MX
    error: ca.MX
    least_error: ca.MX
    damping: ca.MX
    setbacks: ca.MX
    x: ca.MX
    multipliers: ca.MX

    @classmethod
    def first(cls, x: ca.MX, multipliers: ca.MX) -> Iterate:
        """The iterate at a start."""
        scalars = map(ca.MX, (1, 0, ca.inf, ca.inf, _FIRST_DAMPING, 0))
        return cls._make([*scalars, x, multipliers])

    @classmethod
    def of(cls, column: ca.MX, n: int) -> Iterate:
        """The iterate in a column, for a program of `n` variables."""
        scalars = len(cls._fields) - 2
        return cls(*ca.vertsplit(column, [*range(scalars + 1), scalars + n, column.numel()]))

    @property
    def column(self) -> ca.MX:
        """All the fields, stacked."""
        return ca.vertcat(*self)

    @property
    def counted(self) -> Iterate:
        """The same, with one more iteration behind it."""
        least_error = ca.fmin(self.error, self.least_error)
        return self._replace(iterations=self.iterations + 1, least_error=least_error)

    @property
    def stuck(self) -> ca.MX:
        """Whether further iterations are of no use."""
        return ca.logic_or(self.setbacks >= _MOST_SETBACKS, self.error == ca.inf)


class _Given(NamedTuple):
    """What is the same in every iteration."""

    data: ca.MX
    lower: ca.MX
    upper: ca.MX
    limit: ca.MX


class _Linearisation(NamedTuple):
    """The program's values and derivatives at an iterate."""

    f: ca.MX
    g: ca.MX
    gradient: ca.MX
    jacobian: ca.MX


def sqp_function(graph: NlpGraph, tol: float) -> ca.Function:
    """(iterate, data, lower, upper, limit) -> the last iterate, with the KKT error at its point.

    Args:
        graph: The program.
        tol: The KKT error at which to stop. It also stops when it is stuck, or once it has made
            `limit` iterations in all.
    """
    return _Sqp(graph, tol).function


class _Sqp:
    """The loop's state is one column: an iterate, and then its linearisation."""

    def __init__(self, graph: NlpGraph, tol: float) -> None:
        self._graph = graph
        self._tol = tol
        size = graph.n + graph.m
        example = Iterate.first(ca.MX.zeros(graph.n), ca.MX.zeros(size))
        first = ca.MX.sym("iterate", example.column.numel())
        self._iterate_size = first.numel()
        given = _Given(*(ca.MX.sym("given", rows) for rows in (graph.data_size, size, size, 1)))
        state = self._evaluated(Iterate.of(first, graph.n), given)[0]
        problem = self._subproblem(*self._unpacked(state), given, exact=True)
        self._subproblems = SubproblemSolver(problem)
        self._safe = as_function("safe_step", self._safe_step, [state, state, *given])
        step = as_function("newton_step", self._newton_step, [state, *given])
        last = update_if(state[0], repeated(step, MOST_ITERATIONS), state, *given)
        self.function = ca.Function("sqp", [first, *given], [last[: self._iterate_size]])

    def _evaluated(self, iterate: Iterate, given: _Given) -> tuple[ca.MX, ca.MX, _Linearisation]:
        """The state at an iterate, which tells whether to go on; its KKT error; and its values."""
        here = _Linearisation(*self._graph.derivatives(iterate.x, given.data))
        error = self._kkt_error(iterate, here, given)
        iterate = iterate._replace(error=error)
        running = (error > self._tol) * (iterate.iterations < given.limit) * (1 - iterate.stuck)
        return ca.vertcat(*iterate._replace(running=running), *map(nonzeros, here)), error, here

    def _unpacked(self, state: ca.MX) -> tuple[Iterate, _Linearisation]:
        graph = self._graph
        edges = np.cumsum([0, self._iterate_size, 1, graph.m, graph.n]).tolist()
        column, f, g, gradient, jacobian = ca.vertsplit(state, [*edges, state.numel()])
        jacobian = ca.sparsity_cast(jacobian, graph.derivatives.sparsity_out(3))
        return Iterate.of(column, graph.n), _Linearisation(f, g, gradient, jacobian)

    def _kkt_error(self, iterate: Iterate, here: _Linearisation, given: _Given) -> ca.MX:
        """The measure of `nlp.optimality.kkt_residuals`, as a graph."""
        n = self._graph.n
        multipliers = iterate.multipliers
        lam_x, lam_g = ca.vertsplit(multipliers, [0, n, multipliers.numel()])
        steepness = ca.fabs(here.gradient)
        total = ca.mac(lam_g.T, here.jacobian, (here.gradient + lam_x).T).T
        size = ca.mac(ca.fabs(lam_g).T, ca.fabs(here.jacobian), steepness.T).T
        most = _MOST_CANCELLATION * ca.fmax(ca.norm_inf(steepness), 1)
        stationarity = (given.lower[:n] < given.upper[:n]) * total / clipped(size, 1, most)
        values = ca.vertcat(iterate.x, here.g)
        below = values - given.lower
        above = given.upper - values
        violation = -ca.fmin(ca.mmin(below), ca.mmin(above))
        distance = ca.fmin(ca.if_else(multipliers > 0, above, below), 1)
        complementarity = ca.mmax(ca.fmin(ca.fabs(multipliers), 1) * distance)
        error = ca.fmax(ca.norm_inf(stationarity), ca.fmax(violation, complementarity))
        return ca.if_else(all_finite(here.f, values, total), error, ca.inf)

    def _subproblem(
        self, iterate: Iterate, here: _Linearisation, given: _Given, *, exact: bool
    ) -> Subproblem:
        graph = self._graph
        lam_g = iterate.multipliers[graph.n :, :] if exact else ca.MX.zeros(graph.m)
        hessian = graph.hessian(iterate.x, given.data, 1, lam_g)
        steepness = ca.norm_inf(here.gradient)
        least = ca.fmax(_CURVATURE_PER_GRADIENT * steepness, _LEAST_CURVATURE)
        curvature = ca.norm_inf(ca.vertcat(least, nonzeros(hessian)))
        if not exact:
            damping = iterate.damping * curvature
            curvature += damping
            hessian += ca.MX(ca.Sparsity.diag(graph.n), damping)
        values = ca.vertcat(iterate.x, here.g)
        share = 0.0 if graph.is_quadratic else _SUBPROBLEM_SHARE
        tol = ca.fmax(share * iterate.error, _SUBPROBLEM_SHARE_OF_TOL * self._tol)
        bounds = given.lower - values, given.upper - values
        return Subproblem(hessian, here.gradient, here.jacobian, *bounds, curvature, tol)

    def _newton_step(self, state: ca.MX, *rest: ca.MX) -> ca.MX:
        """The next state: by Newton's step if that is progress, and otherwise by a safe step."""
        given = _Given(*rest)
        iterate, here = self._unpacked(state)
        problem = self._subproblem(iterate, here, given, exact=True)
        result = self._subproblems.by_guessing(problem, iterate.multipliers)
        unsolved, step, _, multipliers = self._subproblems.split(result)
        x = self._moved(iterate.x, step, given)
        moved = iterate.counted._replace(x=x, multipliers=multipliers, setbacks=ca.MX(0))
        trial, error, there = self._evaluated(moved, given)

        before = self._violation(here.g, given)
        growth = self._violation(there.g, given) - before
        penalties = self._penalties(iterate.multipliers, multipliers)
        # Where the merit function rises along the step, the step leads to a saddle or a maximum.
        slope = ca.dot(here.gradient, step) - ca.dot(penalties, before)
        descends = _is_enough(slope, ca.MX(0), here.f)
        decreases = _is_enough(there.f - here.f + ca.dot(penalties, growth), slope, here.f)
        converging = iterate.error < _CONVERGING * iterate.least_error
        trusted = converging * ca.logic_or(ca.norm_inf(step) <= _SHORT_STEP, ca.sum1(growth) <= 0)
        accepted = (1 - unsolved) * (error < ca.inf) * descends * ca.logic_or(decreases, trusted)
        return update_if(1 - accepted, self._safe, trial, state, *given)

    def _safe_step(self, _rejected: ca.MX, state: ca.MX, *rest: ca.MX) -> ca.MX:
        given = _Given(*rest)
        iterate, here = self._unpacked(state)
        problem = self._subproblem(iterate, here, given, exact=False)
        result = self._subproblems.surely(problem, iterate.multipliers)
        unsolved, step, change, multipliers = self._subproblems.split(result)
        # An infeasible subproblem has no multipliers, but its step may still reduce the violation.
        multipliers = ca.if_else(unsolved, iterate.multipliers, multipliers)

        penalties = self._penalties(iterate.multipliers, multipliers) + unsolved * _LARGE_PENALTY
        before = self._violation(here.g, given)
        predicted = self._violation(here.g + change, given)
        slope = ca.dot(here.gradient, step) + ca.dot(penalties, predicted - before)
        merit = here.f + ca.dot(penalties, before)
        arguments = [ca.MX(ca.DM([1, 2])), iterate.x, step, penalties, merit, slope, *given]
        search = repeated(as_function("backtrack", self._backtrack, arguments), _MOST_HALVINGS)
        failed, length = ca.vertsplit(search(*arguments))

        x = self._moved(iterate.x, length * step, given)
        multipliers = iterate.multipliers + length * (multipliers - iterate.multipliers)
        went_well = (length == 1) * (1 - unsolved)
        factor = ca.if_else(went_well, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR / ca.sqrt(length))
        moved = iterate.counted._replace(
            x=ca.if_else(failed, iterate.x, x),
            multipliers=ca.if_else(failed, iterate.multipliers, multipliers),
            damping=ca.fmax(factor * iterate.damping, _LEAST_DAMPING),
            setbacks=ca.logic_or(failed, unsolved) * (iterate.setbacks + 1),
        )
        return self._evaluated(moved, given)[0]

    def _backtrack(self, search: ca.MX, x: ca.MX, step: ca.MX, *rest: ca.MX) -> ca.MX:
        """Halve the length in `search`, and return (whether it is still too long, the length)."""
        penalties, merit, slope = rest[:3]
        given = _Given(*rest[3:])
        length = search[1] / 2
        f, g = self._graph.values(self._moved(x, length * step, given), given.data)
        change = f + ca.dot(penalties, self._violation(g, given)) - merit
        enough = _is_enough(change, length * slope, merit)
        return ca.vertcat(1 - enough * all_finite(f, g, step), length)

    def _moved(self, x: ca.MX, step: ca.MX, given: _Given) -> ca.MX:
        n = self._graph.n
        return clipped(x + step, given.lower[:n], given.upper[:n])

    def _violation(self, g: ca.MX, given: _Given) -> ca.MX:
        """Of each constraint. Iterates keep to the bounds on their variables."""
        n = self._graph.n
        return ca.fabs(g - clipped(g, given.lower[n:, :], given.upper[n:, :]))

    def _penalties(self, old: ca.MX, new: ca.MX) -> ca.MX:
        """Each constraint's weight in the merit function, from its multipliers."""
        sizes = ca.fmax(ca.fabs(old), ca.fabs(new))[self._graph.n :, :]
        return _PENALTY_MARGIN * sizes + _LEAST_PENALTY_SHARE * ca.norm_inf(ca.vertcat(0, sizes))


def _is_enough(change: ca.MX, predicted: ca.MX, merit: ca.MX) -> ca.MX:
    """Armijo's test of a change in the merit function."""
    noise = _MERIT_NOISE * ca.fmax(ca.fabs(merit), 1)
    return change <= _SUFFICIENT_DECREASE * ca.fmin(predicted, 0) + noise

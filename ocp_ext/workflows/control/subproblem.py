"""The quadratic subproblem of one SQP iteration, as CasADi functions.

    minimise ½ dᵀ H d + gradientᵀ d   subject to   lower ≤ (d, J d) ≤ upper

From one sample to the next the active constraints hardly change. So the subproblem is first tried
as one linear system: the constraints that the multipliers point to are held as equalities, and
CasADi's sparse LDLᵀ solves the KKT equations. If the result breaks a bound or has a multiplier of
the wrong sign, that gives the next guess. This is the primal-dual active-set rule. It can cycle,
and CasADi's `qrqp`, which is surer and several times slower, stands behind it.

A result is the column (unsolved, d, J d, multipliers), where `unsolved` is 0 or 1.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp_ext.nlp.compiled import entries
from ocp_ext.nlp.graph import gathered, times
from ocp_ext.nlp.mapped import nonzeros
from ocp_ext.nlp.sparsity import summing
from ocp_ext.workflows.control.branching import (
    all_finite,
    as_function,
    clipped,
    repeated,
    update_if,
)

# Guesses of the active set before giving up. Each costs one factorisation.
_MOST_GUESSES = 9
# LDLᵀ does not pivot, so the diagonal is moved away from zero, relative to the curvature. The share
# is the root of the rounding error. It acts on the step alone, and moves no solution.
_REGULARISATION = 1e-8
# For a variable with no curvature of its own, that share would be lost to rounding and leave a
# pivot of zero. So its diagonal entry is raised to this share.
_LEAST_DIAGONAL = 1e-6
_LEAST_ROW_SIZE = 1e-8  # stands for the squared norm of a constraint's derivatives if they vanish
# A diagonal entry of this size takes a variable or a constraint out of the system.
_REMOVED = 1e40
# Bounds the time that `qrqp` spends on an infeasible subproblem. Each change is a factorisation.
_MOST_ACTIVE_SET_CHANGES = 200
_QRQP = {
    "print_header": False,
    "print_iter": False,
    "print_info": False,
    "error_on_fail": False,
    "inputs_check": False,
    # The ratio of these makes it put feasibility first. At 1, a soft constraint's large multipliers
    # block its steps, and it stops early.
    "constr_viol_tol": 1e-14,
    "dual_inf_tol": 1e-10,
    "max_iter": _MOST_ACTIVE_SET_CHANGES,
}


class Subproblem(NamedTuple):
    """The data of a subproblem.

    Attributes:
        hessian: H.
        gradient: Of the objective.
        jacobian: J.
        lower: Bounds on the step, and then on its product with J.
        upper: The same.
        curvature: The size of H's entries, and positive. It relates multipliers to steps.
        tol: The KKT residual at which the subproblem counts as solved.
    """

    hessian: ca.MX
    gradient: ca.MX
    jacobian: ca.MX
    lower: ca.MX
    upper: ca.MX
    curvature: ca.MX
    tol: ca.MX


class SubproblemSolver:
    """Solves subproblems with the sparsity of `example`."""

    def __init__(self, example: Subproblem) -> None:
        self._m, self._n = example.jacobian.shape
        self._size = self._n + self._m
        # The KKT matrix [H Jᵀ; J 0] has its whole diagonal. It is filled by index from the column
        # (H's nonzeros, J's nonzeros, 0), which is far quicker than joining matrices.
        counts = np.cumsum([0, example.hessian.nnz(), example.jacobian.nnz()])
        hessian, jacobian = (
            ca.DM(matrix.sparsity(), np.arange(*counts[index : index + 2], dtype=float))
            for index, matrix in enumerate((example.hessian, example.jacobian))
        )
        numbered = ca.blockcat(hessian, jacobian.T, jacobian, ca.DM(self._m, self._m))
        self._kkt_pattern = numbered.sparsity() + ca.Sparsity.diag(self._size)
        rows, columns = entries(self._kkt_pattern)
        self._diagonal = np.flatnonzero(rows == columns)
        self._sources = np.full(len(rows), counts[2])
        self._sources[self._kkt_pattern.get_nz(numbered.sparsity().find())] = numbered.nonzeros()
        self._jacobian_rows = summing(entries(example.jacobian.sparsity())[0], self._m)

        result = ca.MX.sym("result", 1 + 2 * self._size)
        arguments = [result, *self._for_guessing(example)]
        self._guesses = repeated(as_function("guess", self._guess, arguments), _MOST_GUESSES)
        qrqp = as_function("active_set", self._active_set, [result, *example])
        self._qrqp = repeated(qrqp, 2)

    def by_guessing(self, problem: Subproblem, multipliers: ca.MX) -> ca.MX:
        """The result of the linear systems alone. H may be indefinite."""
        return self._guesses(self._start(multipliers), *self._for_guessing(problem))

    def surely(self, problem: Subproblem, multipliers: ca.MX) -> ca.MX:
        """The result of the linear systems, or where they fail, of `qrqp`."""
        guessed = self.by_guessing(problem, multipliers)
        result = ca.if_else(guessed[0], self._start(multipliers), guessed)
        return update_if(guessed[0], self._qrqp, result, *problem)

    def split(self, result: ca.MX) -> list[ca.MX]:
        """A result's `unsolved`, d, J d and multipliers."""
        return list(ca.vertsplit(result, [0, 1, 1 + self._n, 1 + self._size, result.numel()]))

    def _start(self, multipliers: ca.MX) -> ca.MX:
        return ca.vertcat(1, ca.MX.zeros(self._size), multipliers)

    def _parts(self, column: ca.MX) -> list[ca.MX]:
        """The entries of the variables, and those of the constraints."""
        return list(ca.vertsplit(column, [0, self._n, self._size]))

    def _for_guessing(self, problem: Subproblem) -> list[ca.MX]:
        """What all the guesses share: the KKT matrix's nonzeros, and their regularisation."""
        jacobian = nonzeros(problem.jacobian)
        kkt = gathered(ca.vertcat(nonzeros(problem.hessian), jacobian, 0), self._sources)
        row_sizes = times(self._jacobian_rows, jacobian * jacobian) + _LEAST_ROW_SIZE
        lacking = _LEAST_DIAGONAL * problem.curvature - ca.fabs(
            gathered(kkt, self._diagonal[: self._n])
        )
        regularisation = ca.vertcat(
            ca.fmax(lacking, _REGULARISATION * problem.curvature),
            (-_REGULARISATION / problem.curvature) * row_sizes,
        )
        bounds = problem.lower, problem.upper
        return [kkt, regularisation, problem.gradient, *bounds, problem.curvature, problem.tol]

    def _guess(self, result: ca.MX, kkt: ca.MX, regularisation: ca.MX, *given: ca.MX) -> ca.MX:
        """One Newton step on the KKT conditions, with the active set that `result` suggests."""
        gradient, lower, upper, curvature, tol = given
        _, values, multipliers = ca.vertsplit(result, [0, 1, 1 + self._size, result.numel()])
        # A constraint is active if its multiplier would push it beyond a bound.
        pushed = values + multipliers / curvature
        target = clipped(pushed, lower, upper)
        fixed, active = self._parts(ca.logic_or(target != pushed, lower == upper))
        free = 1 - fixed
        unknown = ca.vertcat(free, active)
        # Put the fixed variables on their bounds, and solve for the free ones and the multipliers.
        target_x, target_g = self._parts(target)
        step = fixed * target_x + free * self._parts(values)[0]
        point = ca.vertcat(step, active * self._parts(multipliers)[1])
        matrix = ca.sparsity_cast(kkt, self._kkt_pattern)
        system = ca.MX(kkt)
        system.nz[self._diagonal.tolist()] = (
            gathered(kkt, self._diagonal) + regularisation + _REMOVED * (1 - unknown)
        )
        residual = ca.mac(matrix, point, ca.vertcat(gradient, -target_g))
        point -= unknown * ca.solve(ca.sparsity_cast(system, self._kkt_pattern), residual, "ldl")
        # What the fixed variables leave unbalanced is their multipliers. The rest is error.
        step, lam_g = self._parts(point)
        products = ca.mac(matrix, point, ca.vertcat(gradient, ca.MX.zeros(self._m)))
        unbalanced, change = self._parts(products)
        multipliers = ca.vertcat(-fixed * unbalanced, lam_g)
        values = ca.vertcat(step, change)
        misplaced = values - clipped(values + multipliers, lower, upper)
        error = ca.fmax(ca.norm_inf(free * unbalanced), ca.norm_inf(misplaced))
        solved = ca.logic_and(error <= tol, all_finite(point))
        return ca.vertcat(1 - solved, values, multipliers)

    def _active_set(self, result: ca.MX, *given: ca.MX) -> ca.MX:
        """The result of `qrqp`, which starts from the multipliers in `result`.

        A failure leaves no multipliers. So a second try starts with no constraint active, which
        helps where the first active set was degenerate.
        """
        problem = Subproblem(*given)
        patterns = {"h": problem.hessian.sparsity(), "a": problem.jacobian.sparsity()}
        lbx, lba = self._parts(problem.lower)
        ubx, uba = self._parts(problem.upper)
        # It takes any multiplier that is not zero for an active constraint, and an interior-point
        # method leaves none at zero.
        multipliers = self.split(result)[-1]
        pushed = multipliers / problem.curvature
        is_active = clipped(pushed, problem.lower, problem.upper) != pushed
        # Its tolerances are absolute, so it is given an objective of size one.
        size = ca.fmax(problem.curvature, ca.norm_inf(problem.gradient))
        lam_x, lam_a = self._parts(is_active * multipliers / size)
        found = ca.conic("qrqp", "qrqp", patterns, _QRQP)(
            h=problem.hessian / size,
            g=problem.gradient / size,
            a=problem.jacobian,
            lbx=lbx,
            ubx=ubx,
            lba=lba,
            uba=uba,
            lam_x0=lam_x,
            lam_a0=lam_a,
        )
        step = found["x"]
        multipliers = size * ca.vertcat(found["lam_x"], found["lam_a"])
        values = ca.vertcat(step, problem.jacobian @ step)
        misplaced = values - clipped(values + multipliers, problem.lower, problem.upper)
        lam_x, lam_a = self._parts(multipliers)
        unbalanced = problem.hessian @ step + problem.gradient + problem.jacobian.T @ lam_a + lam_x
        # Its own verdict is not to be had in a graph, and it may claim a point that is none.
        error = ca.fmax(ca.norm_inf(unbalanced) / ca.fmax(size, 1), ca.norm_inf(misplaced))
        solved = ca.logic_and(error <= problem.tol, all_finite(step, multipliers))
        return ca.vertcat(1 - solved, values, ca.if_else(solved, multipliers, 0))

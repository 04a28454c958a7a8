"""The flow's right-hand side as a CasADi expression."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.nlp.callback import BufferCallback
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.plugins.limited_integrator.field import GeneralField, LimiterField
from ocp_ext.plugins.limited_integrator.hessians import AssembledHessian


def rate_expression(field: LimiterField, theta: ca.MX) -> ca.MX:
    """Symbolic throughout where CasADi can differentiate it, and otherwise a call into `field`.

    The field must be in the user's units.
    """
    if isinstance(field, GeneralField) or not field.hessians.exact:
        return _kept_alive(_RateCallback(field))(theta)
    problem = field.problem
    low = theta <= field.edges[0]
    high = theta >= field.edges[1]
    # Not fmin and fmax, whose derivative on the bound itself is a half.
    lower, upper = (
        np.where(np.isfinite(bound), bound, 0.0) for bound in (problem.lower, problem.upper)
    )
    inside = ca.if_else(
        theta < problem.lower, lower, ca.if_else(theta > problem.upper, upper, theta)
    )
    x = ca.MX.sym("x", problem.n)
    full_gradient = ca.densify(ca.gradient(_objective(problem.evaluator, x), x))
    [gradient] = ca.Function("gradient", [x], [full_gradient]).call([inside], True, False)
    pull_up, pull_down = map(ca.DM, field.limiting)
    rate = -ca.DM(field.gain) * gradient
    rate = ca.if_else(ca.logic_and(high, gradient <= 0), pull_down * (upper - theta), rate)
    return ca.if_else(ca.logic_and(low, gradient >= 0), pull_up * (lower - theta), rate)


def _objective(evaluator: Evaluator, x: ca.MX) -> ca.MX:
    """The objective as an expression in `x`, up to a constant."""
    total = ca.dot(ca.MX(evaluator.nlp.linear[[0]].toarray().ravel()), x)
    for view in evaluator.elements:
        element = view.element
        weights = element.weights[[0]].toarray().ravel()
        if weights.any():
            inputs = ca.reshape(
                x[element.variables.ravel().tolist()], element.inputs, element.points
            )
            outputs = element.function.map(element.points)(inputs, view.data.T)
            total += ca.dot(ca.MX(weights), ca.vec(outputs))
    return total


class _RateCallback(BufferCallback):
    """The rate and its Jacobian, as a CasADi function that calls back into `field`."""

    def __init__(self, field: LimiterField) -> None:
        n = field.problem.n
        hessians = field.hessians
        field.check_jacobian_size()
        self._field = field
        self._derivative: BufferCallback | None = None
        if isinstance(hessians, AssembledHessian) and not isinstance(field, GeneralField):
            upper = hessians.structure.pattern.sparsity
            self._pattern = upper + upper.T + ca.Sparsity.diag(n)
        else:
            self._pattern = ca.Sparsity.dense(n, n)

        def evaluate(arguments: list[Array], results: list[Array]) -> None:
            results[0][:] = field.rate(0.0, arguments[0].copy())

        column = ca.Sparsity.dense(n)
        super().__init__("limited_rate", {"theta": column}, {"rate": column}, evaluate)

    def has_jac_sparsity(self, output: int, given: int) -> bool:
        return True

    def get_jac_sparsity(self, output: int, given: int, symmetric: bool) -> ca.Sparsity:
        return self._pattern

    def has_jacobian(self) -> bool:
        return True

    def get_jacobian(
        self, name: str, inames: list[str], onames: list[str], opts: dict[str, Any]
    ) -> ca.Function:
        field = self._field
        rows, columns = self._pattern.get_triplet()

        def evaluate(arguments: list[Array], results: list[Array]) -> None:
            jacobian = sparse.csr_array(field.jacobian(0.0, arguments[0].copy()))
            results[0][:] = jacobian[rows, columns]

        if self._derivative is None:
            inputs = {inames[0]: self.sparsity_in(0), inames[1]: ca.Sparsity(field.problem.n, 1)}
            self._derivative = BufferCallback(name, inputs, {onames[0]: self._pattern}, evaluate)
        return self._derivative


# An integrator does not keep a Python callback alive, so it is held here while anything calls it.
_in_use: list[tuple[ca.WeakRef, BufferCallback]] = []


def _kept_alive(callback: BufferCallback) -> ca.Function:
    """A function that calls `callback`, which stays alive for as long as that function does."""
    _in_use[:] = [entry for entry in _in_use if entry[0].alive()]
    theta = ca.MX.sym("theta", callback.size1_in(0))
    node = ca.Function("limited_flow", [theta], [callback(theta)], {"never_inline": True})
    _in_use.append((ca.WeakRef(node), callback))
    return node

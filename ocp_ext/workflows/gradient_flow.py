"""A problem with bounds only, as an ODE that comes to rest at a minimum.

The ODE is θ' = −K ∇f(θ), with the anti-windup limiters of the limited-integrator plugin.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ocp_ext.arrays import Array, largest
from ocp_ext.driver.core import to_nlp
from ocp_ext.errors import ModelError
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.validation import checked_instance, evaluable_start
from ocp_ext.plugins.limited_integrator.bounded import BoundedProblem
from ocp_ext.plugins.limited_integrator.field import LimiterField
from ocp_ext.plugins.limited_integrator.hessians import hessian_source
from ocp_ext.plugins.limited_integrator.plugin import LimitedIntegrator, field_of
from ocp_ext.plugins.limited_integrator.symbolic import rate_expression


class LimitedFlow:
    """θ' = −K ∇f with anti-windup limiters, in the user's units. Made by `limited_flow`.

    Attributes:
        x0: The initial state: the problem's guess, projected onto its bounds.
        lower: The lower bounds, with those that constraints imply.
        upper: The upper bounds, likewise.
        gain: K, as its diagonal, or as a matrix for the general method.
    """

    def __init__(self, field: LimiterField, x0: Array) -> None:
        self._field = field
        self._problem = field.problem
        self.x0 = x0
        self.gain = field.gain.copy()
        self.lower = field.problem.lower.copy()
        self.upper = field.problem.upper.copy()

    def rhs(self, tau: float, x: ArrayLike) -> Array:
        """The ODE's right-hand side, as `scipy.integrate.solve_ivp` takes it.

        Args:
            tau: The virtual time, on which the rate does not depend.
            x: The state, which may lie outside the bounds.

        Returns:
            The rate θ'.
        """
        return self._field.rate(tau, self._state(x))

    def jacobian(self, tau: float, x: ArrayLike) -> sparse.csc_array:
        """The derivative of `rhs` in the state, for the `jac=` of SciPy's BDF and Radau.

        Args:
            tau: The virtual time, on which it does not depend.
            x: The state.

        Returns:
            A sparse matrix. LSODA needs its `toarray()`.

        Raises:
            ModelError: If it would be dense, in too many variables to hold.
        """
        return self._field.jacobian(tau, self._state(x))

    @cached_property
    def dae(self) -> dict[str, ca.MX]:
        """The ODE, as `casadi.integrator` takes it."""
        theta = ca.MX.sym("theta", self._problem.n)
        return {"x": theta, "ode": rate_expression(self._field, theta)}

    def clip(self, x: ArrayLike) -> Array:
        """The point that a state stands for, since an integrator may overshoot a bound.

        Args:
            x: The state.

        Returns:
            The nearest point within the bounds.
        """
        return self._problem.clip(self._state(x))

    def objective(self, x: ArrayLike) -> float:
        """The objective at the clipped state.

        Args:
            x: The state.

        Returns:
            Its value, with the user's sign.
        """
        return self._problem.evaluator.user_objective(self._problem.value(self.clip(x)))

    def multipliers(self, x: ArrayLike) -> Array:
        """The bounds' multipliers at the clipped state.

        Args:
            x: The state.

        Returns:
            One for each variable: negative on a lower bound, as in CasADi, and zero if it is free.
        """
        inside = self._field.snapped(self._state(x))
        gradient = self._problem.gradient(inside)
        return self._problem.projected(inside, gradient) - gradient

    def residual(self, x: ArrayLike) -> float:
        """How far the flow is from rest.

        Args:
            x: The state.

        Returns:
            The largest move of a projected gradient step. It is zero just at a KKT point.
        """
        inside = self.clip(x)
        return largest(self._problem.clip(inside - self._problem.gradient(inside)) - inside)

    def _state(self, x: ArrayLike) -> Array:
        state = np.array(x, dtype=float).ravel()
        if len(state) != self._problem.n:
            raise ModelError(
                f"The state has {len(state)} entries, but the flow has {self._problem.n} "
                "variables. Give one state at a time."
            )
        return state

    def __repr__(self) -> str:
        return f"<LimitedFlow of {self._problem.n} variables>"


def limited_flow(
    problem: object,
    *,
    gain: ArrayLike | Literal["auto"] = 1.0,
    limiting_gain: ArrayLike = 1.0,
    upper_limiting_gain: ArrayLike | None = None,
    method: Literal["limiter", "general"] = "limiter",
    mesh: Mesh | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> LimitedFlow:
    """Write a problem with bounds only as an ODE whose solutions come to rest at its minima.

    Args:
        problem: Anything that `solve` takes, whose only constraints are bounds.
        gain: K, in the user's units: a number, its diagonal, or a matrix. "auto" takes a diagonal
            from the Hessian at the guess.
        limiting_gain: How fast a variable that overshoots a bound is drawn back. A number, or one
            for each variable.
        upper_limiting_gain: The same for the upper bounds, if they are to differ.
        method: "limiter" needs a diagonal gain; "general" takes any positive definite one.
        mesh: For an `Ocp`, a `SingleShooting` mesh in the place of its own.
        parameters: Values for the problem's parameters, by name.

    Returns:
        The ODE, for SciPy's integrators or CasADi's.

    Raises:
        ModelError: If the problem has another constraint, its bounds conflict, or a gain is wrong.

    Examples:
        >>> flow = ox.limited_flow(problem, gain=[0.5, 1])
        >>> solve_ivp(flow.rhs, (0, 30), flow.x0, method="BDF", jac=flow.jacobian)
    """
    options = LimitedIntegrator(
        gain=gain,
        limiting_gain=limiting_gain,
        upper_limiting_gain=upper_limiting_gain,
        method=method,
    )
    if parameters is not None and not isinstance(parameters, Mapping):
        raise ModelError(f"parameters={parameters!r:.60} must be a dictionary of names and values.")
    nlp = to_nlp(problem, mesh)
    if reason := options.refusal(nlp):
        raise ModelError(f"limited_flow cannot take this problem: {reason}")
    instance = options.narrow_bounds(nlp, checked_instance(nlp, nlp.instance(parameters or {})))
    evaluator = Evaluator(nlp, instance)
    evaluator.use_central_differences()
    bounded = BoundedProblem(evaluator, instance.guess)
    if bounded.empty:
        names = ", ".join(map(nlp.constraint_name, bounded.missed_constraints(instance.guess)[:4]))
        raise ModelError(f"No point meets {names} within the bounds. Correct them.")
    x0 = evaluable_start(evaluator, instance.guess)
    source = hessian_source(evaluator, "auto", measured=True)
    return LimitedFlow(field_of(options, bounded, source, x0), x0.copy())

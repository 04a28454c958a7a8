"""The limited-integrator transform: a problem with bounds only, as an ODE that seeks a minimum."""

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
from ocp_ext.plugins.limited_integrator.box import BoxProblem
from ocp_ext.plugins.limited_integrator.field import LimiterField
from ocp_ext.plugins.limited_integrator.hessians import hessians
from ocp_ext.plugins.limited_integrator.plugin import LimitedIntegrator, field_of
from ocp_ext.plugins.limited_integrator.symbolic import rate_expression


class LimitedFlow:
    """θ' = −K ∇f with anti-windup limits, in the user's units. Made by `limited_flow`.

    Attributes:
        x0: The initial state: the problem's guess, projected onto the box.
        lower, upper: The box.
        gain: K, as its diagonal, or as a matrix for the general method.
    """

    def __init__(self, field: LimiterField, x0: Array) -> None:
        self._field, self._box = field, field.box
        self.x0, self.gain = x0, field.gain.copy()
        self.lower, self.upper = field.box.lower.copy(), field.box.upper.copy()

    def rhs(self, tau: float, x: ArrayLike) -> Array:
        """The rate, as `scipy.integrate.solve_ivp` takes it."""
        return self._field.rate(tau, self._state(x))

    def jacobian(self, tau: float, x: ArrayLike) -> sparse.csc_array:
        """The rate's sparse derivative, for the `jac=` of SciPy's BDF and Radau."""
        return self._field.jacobian(tau, self._state(x))

    @cached_property
    def dae(self) -> dict[str, ca.MX]:
        """The ODE, as `casadi.integrator` takes it."""
        theta = ca.MX.sym("theta", self._box.n)
        return {"x": theta, "ode": rate_expression(self._field, theta)}

    def clip(self, x: ArrayLike) -> Array:
        """The point of the box that a state stands for, as an integrator may overshoot a bound."""
        return self._box.clip(self._state(x))

    def objective(self, x: ArrayLike) -> float:
        """At the clipped state, with the user's sign."""
        return self._box.evaluator.user_objective(self._box.value(self.clip(x)))

    def multipliers(self, x: ArrayLike) -> Array:
        """The bounds' multipliers at the clipped state: negative on a lower bound, as in CasADi."""
        inside = self._field.settled(self._state(x))
        gradient = self._box.gradient(inside)
        return self._box.projected(inside, gradient) - gradient

    def residual(self, x: ArrayLike) -> float:
        """The largest move of a projected gradient step: zero just where the flow is at rest."""
        inside = self.clip(x)
        return largest(self._box.clip(inside - self._box.gradient(inside)) - inside)

    def _state(self, x: ArrayLike) -> Array:
        state = np.array(x, dtype=float).ravel()
        if len(state) != self._box.n:
            raise ModelError(
                f"The state has {len(state)} entries, but the flow has {self._box.n} variables. "
                "Give one state at a time."
            )
        return state

    def __repr__(self) -> str:
        return f"<LimitedFlow of {self._box.n} variables>"


def limited_flow(
    problem: Any,
    *,
    gain: ArrayLike | Literal["auto"] = 1.0,
    limiting_gain: ArrayLike = 1.0,
    upper_limiting_gain: ArrayLike | None = None,
    method: Literal["limiter", "general"] = "limiter",
    mesh: Mesh | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> LimitedFlow:
    """The ODE whose solutions come to rest at minima of a problem with bounds only.

    The gains and `method` are those of `LimitedIntegrator`, and the rest is as for `solve`.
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
    box = BoxProblem(evaluator, instance.guess)
    if box.empty:
        rows = ", ".join(map(nlp.constraint_name, box.missed_rows(instance.guess)[:4]))
        raise ModelError(f"No point meets {rows} within the bounds. Correct them.")
    x0 = evaluable_start(evaluator, instance.guess)
    curvature = hessians(evaluator, "auto", measured=True)
    return LimitedFlow(field_of(options, box, curvature, x0), x0.copy())

"""Replaces a step's multipliers by least-squares ones, where the subproblem's are misleading."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp_ext.arrays import largest
from ocp_ext.plugins.filter_sqp.model import QuadraticModel, SqpStep, StepBounds
from ocp_ext.plugins.filter_sqp.search import Search
from ocp_ext.plugins.filter_sqp.systems import fitted_multipliers


@dataclass(frozen=True)
class _Inflation:
    """When multipliers are suspected of being inflated, and when they are replaced."""

    # They are this many times the last ones and the gradient, as where bounds barely allow a step.
    sudden: float = 1e3
    # They are this many times the fitted ones. After a shift that is always checked: a shift
    # inflates the multipliers, which inflate the Hessian, and so the next shift.
    proven: float = 10.0
    # A fit is not repeated until they are this many times the size that the last one found.
    worth_a_fit: float = 3.0


_INFLATION = _Inflation()


def optimal_as_it_is(search: Search, model: QuadraticModel, step: SqpStep) -> SqpStep | None:
    """The step, with multipliers that make the iterate optimal without it, if there are such."""
    tol = search.task.tol
    if search.residuals.violation > tol or largest(step.d) > np.sqrt(tol) / 10:
        return None
    if search.error(search.here, step.multipliers) <= tol:
        return step
    errors = search.monitor.errors
    if len(errors) < 2 or errors[-1] < errors[-2] / 10:
        return None  # convergence is fast, so the next iterate will do
    # Where constraints become dependent, Newton's multipliers run away or lag behind.
    for ridge in (1e-10, 0.0):
        fitted = fitted_multipliers(model, step.activity, ridge)
        if search.error(search.here, fitted) <= tol:
            return replace(step, multipliers=fitted)
    return None


class MultiplierGuard:
    """Keeps inflated multipliers out of the next Hessian."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._fitted_size = 0.0

    def checked(
        self, model: QuadraticModel, bounds: StepBounds, step: SqpStep, *, shifted: bool
    ) -> SqpStep:
        """The step, with fitted multipliers if its own are far larger."""
        n = model.structure.n
        size = largest(step.multipliers[n:])
        gradient_size = largest(model.gradient)
        last_size = max(largest(self._search.last.multipliers[n:]), gradient_size)
        plausible = max(
            _INFLATION.proven * gradient_size, _INFLATION.worth_a_fit * self._fitted_size
        )
        if not (size > _INFLATION.sudden * last_size or (shifted and size > plausible)):
            return step
        fitted = bounds.signed(fitted_multipliers(model, step.activity, 1e-8), step.activity)
        self._fitted_size = largest(fitted[n:])
        if self._fitted_size < size / _INFLATION.proven:
            return replace(step, multipliers=fitted)
        return step

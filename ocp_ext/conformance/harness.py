"""Registers the checks, and gives them their few tools."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Final

import casadi as ca
import numpy as np

from ocp_ext.errors import ModelError
from ocp_ext.modeling.mesh import Radau
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.modeling.sets import Box, inside
from ocp_ext.plugins.registry import plugin_names
from ocp_ext.solution.solution import Solution
from ocp_ext.solve import Solver

Check = Callable[[Any], None]
REGISTERED: dict[str, Check] = {}
# The checks are of the plugin, so no other start or mesh may come to its rescue.
STRATEGY: Final = "direct"


class Refused(Exception):
    """The plugin does not take the problem, and has said so properly."""


def register(function: Check) -> Check:
    """Make the function a check, under its own name."""
    REGISTERED[function.__name__] = function
    return function


def expect(condition: Any, message: str) -> None:
    """Assert the condition, also when Python runs without assertions."""
    if not condition:
        raise AssertionError(message)


def close(found: Any, wanted: Any, tolerance: float = 1e-5) -> None:
    """Assert that the numbers agree within an absolute tolerance."""
    expect(np.allclose(found, wanted, rtol=0, atol=tolerance), f"Expected {wanted}, got {found}.")


def solver_for(problem: Any, plugin: Any, **keywords: Any) -> Solver:
    """Return a solver, or raise `Refused` if the plugin declines and names an alternative."""
    try:
        return Solver(problem, plugin, strategy=STRATEGY, **keywords)
    except ModelError as error:
        subject, found, reason = str(error).partition("cannot take this problem")
        if not found:
            raise
        others = [name for name in plugin_names() if repr(name) not in subject]
        expect(any(name in reason for name in others), f"The refusal names no alternative: {error}")
        raise Refused from error


def solved(problem: Any, plugin: Any, **keywords: Any) -> Solution:
    """Return the solution, which must be a success."""
    solution = solver_for(problem, plugin, **keywords).solve()
    expect(solution.success, solution.message)
    return solution


def regulator(rate: Callable[[ca.MX], ca.MX] = lambda u: u, lower: float | None = None) -> Ocp:
    """Return min ∫₀¹ x² + u² with x' = rate(u) and x(0) = 1. By default the optimum is tanh 1."""
    ocp = Ocp(tf=1.0, mesh=Radau(10))
    x = ocp.state("x", initial=1)
    u = ocp.control("u")
    ocp.dynamics(x, rate(u))
    ocp.minimize(ocp.integral(x**2 + u**2))
    if lower is not None:
        ocp.subject_to(inside(u, Box(lower, 10)))
    return ocp

"""Small problems that trouble solvers, each with its known answer."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.conformance.harness import close, expect, register, regulator, solved, solver_for
from ocp_ext.errors import ModelError
from ocp_ext.modeling.mesh import Radau
from ocp_ext.nlp.blackbox.symbolic import BlackBox
from ocp_ext.nlp.callback import BufferCallback
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Plugin

x = ca.MX.sym("x")
y = ca.MX.sym("y")
xy = ca.vertcat(x, y)


class _RosenbrockWithGradient(BufferCallback):
    def __init__(self) -> None:
        def value(inputs: list[Any], outputs: list[Any]) -> None:
            a, b = inputs[0]
            outputs[0][0] = 100 * (b - a**2) ** 2 + (1 - a) ** 2

        dense = ca.Sparsity.dense
        super().__init__("rosenbrock", {"x": dense(2)}, {"f": dense(1)}, value)

    def has_jacobian(self) -> bool:
        return True

    def get_jacobian(self, name: str, inames: Any, onames: Any, opts: Any) -> ca.Function:
        def gradient(inputs: list[Any], outputs: list[Any]) -> None:
            a, b = inputs[0]
            outputs[0][:] = -400 * a * (b - a**2) - 2 * (1 - a), 200 * (b - a**2)

        inputs = dict(zip(inames, (self.sparsity_in(0), self.sparsity_out(0)), strict=True))
        self._gradient = BufferCallback(
            name, inputs, {onames[0]: ca.Sparsity.dense(1, 2)}, gradient
        )
        return self._gradient


@register
def no_second_derivatives(plugin: str | Plugin) -> None:
    """It solves a function that has only a gradient, and asks for no Hessian."""
    rosenbrock = _RosenbrockWithGradient()
    solution = solved({"x": xy, "f": rosenbrock(xy), "x0": [-1.2, 1]}, plugin)
    close(solution.x, [1, 1], 1e-4)
    expect(not solution.evaluations.get("hessian"), "A Hessian was asked for.")


@register
def opaque_dynamics(plugin: str | Plugin) -> None:
    """It solves dynamics that are a black box."""
    close(solved(regulator(BlackBox(lambda v: v, 1, 1)), plugin).objective, np.tanh(1))


@register
def lookup_table(plugin: str | Plugin) -> None:
    """It solves an objective that is a spline table."""
    grid = np.linspace(-2, 3, 11)
    table = ca.interpolant("table", "bspline", [grid], (grid - 1) ** 2)
    close(solved({"x": x, "f": table(x), "lbx": -2, "ubx": 3}, plugin).x, 1)


@register
def lookup_table_in_dynamics(plugin: str | Plugin) -> None:
    """It solves dynamics that hold a spline table."""
    grid = np.linspace(-20, 20, 11)
    close(
        solved(regulator(ca.interpolant("line", "bspline", [grid], grid)), plugin).objective,
        np.tanh(1),
    )


@register
def domain_edge(plugin: str | Plugin) -> None:
    """It reaches the edge of a black box's domain, and never calls the box outside."""

    def power(v: Array) -> Array:
        expect(v[0] >= 0, f"The black box was called at {v[0]}.")
        return v**1.5 + v

    # The edge may be declared on the box, on the variable, or on both.
    for box, bound in ((0, 0), (None, 0), (0, -np.inf)):
        f = BlackBox(power, 1, 1, lower=box)(x)
        close(solved({"x": x, "f": f, "lbx": bound, "x0": 1}, plugin).x, 0)


@register
def nan_at_the_start(plugin: str | Plugin) -> None:
    """A derivative that is NaN at the start is reported with its constraint and variable."""
    problem = {"x": xy, "f": ca.sumsqr(xy - 1), "g": ca.sqrt(x**2 + y**2), "ubg": 1}
    close(solved({**problem, "x0": 0.5}, plugin).objective, 3 - 2 * np.sqrt(2))
    try:
        message = solver_for(problem, plugin).solve().message
    except ModelError as error:
        message = str(error)
    expect(all(word in message for word in ("derivative", "g[0]", "x")), message)


@register
def nan_on_the_way(plugin: str | Plugin) -> None:
    """It steps back from a point where the model is NaN."""
    close(solved({"x": x, "f": x - ca.log(x), "x0": 10}, plugin).x, 1)


@register
def infeasible_first_step(plugin: str | Plugin) -> None:
    """It recovers when the first linearisation cannot be met within the bounds."""
    problem = {"x": x, "f": (x - 2) ** 2, "g": x**2, "lbg": 1, "ubg": 1, "lbx": 0, "ubx": 2}
    close(solved({**problem, "x0": 0.1}, plugin).x, 1)


@register
def infeasible_problem(plugin: str | Plugin) -> None:
    """It reports failure, names the constraints that conflict, and returns a consistent point."""
    problem = {"x": x, "f": x**2, "g": ca.vertcat(x, x), "lbg": [1, -np.inf], "ubg": [np.inf, 0]}
    solution = solver_for(problem, plugin).solve()
    expect(not solution.success and solution.violation >= 0.5 - 1e-9, repr(solution))
    expect("g[0]" in solution.message and "g[1]" in solution.message, solution.message)
    close([solution.objective, *solution.g], [solution.x[0] ** 2, *solution.x, *solution.x], 1e-12)


@register
def unbounded_problem(plugin: str | Plugin) -> None:
    """It says that the problem is unbounded."""
    solution = solver_for({"x": xy, "f": y**2 - x**3, "x0": 1}, plugin).solve()
    expect(solution.status is Status.UNBOUNDED, repr(solution))


@register
def degenerate_rows(plugin: str | Plugin) -> None:
    """It solves a problem whose constraints repeat or are constant."""
    for constraints, levels in (([x + y, x + y], [1, 1]), ([x + y, x + y, 0 * x], [1, 1, 0])):
        problem = {"x": xy, "f": x**2 + y**2, "g": ca.vertcat(*constraints), "x0": [3, -1]}
        close(solved({**problem, "lbg": levels, "ubg": levels}, plugin).x, [0.5, 0.5])


@register
def no_curvature(plugin: str | Plugin) -> None:
    """It solves a linear program."""
    close(solved({"x": x, "f": x, "g": 2 * x + 1, "lbg": 0, "ubg": 2}, plugin).objective, -0.5)


@register
def coupling_only_in_the_objective(plugin: str | Plugin) -> None:
    """It finds curvature between variables that share no constraint."""
    close(solved({"x": xy, "f": (x - y) ** 2 + (x - 1) ** 2, "g": xy, "ubg": 5}, plugin).x, [1, 1])


@register
def dual_signs(plugin: str | Plugin) -> None:
    """Its multipliers have CasADi's signs."""
    close(solved({"x": xy, "f": x, "g": x - y**2, "lbg": 0, "ubg": 0, "x0": 1}, plugin).lam_g, -1)


@register
def fixed_variable(plugin: str | Plugin) -> None:
    """It gives the multiplier of a variable whose bounds are equal."""
    problem = {"x": xy, "f": x * (2 + y**2), "lbx": [1, -np.inf], "ubx": [1, np.inf], "x0": 1}
    close(solved(problem, plugin).lam_x, [-2, 0])


@register
def control_and_costate_at_the_ends(plugin: str | Plugin) -> None:
    """Its control and costate are right at both ends of the horizon."""
    for mesh in (Radau(20), Radau(np.linspace(0, 1, 21) ** 2)):
        solution = solved(regulator(), plugin, mesh=mesh)
        close(solution["u"](0.0), -np.tanh(1), 1e-4)
        close(solution.costate("x")([0.0, 1.0]), [2 * np.tanh(1), 0], 1e-4)


@register
def warm_start(plugin: str | Plugin) -> None:
    """From its own solution it needs at most three iterations."""
    cold = solved(regulator(lower=-0.5), plugin)
    warm = solved(regulator(lower=-0.5), plugin, start=cold)
    expect(warm.iterations <= 3, f"It took {warm.iterations} iterations from its own solution.")
    close(warm.objective, cold.objective, 1e-6)

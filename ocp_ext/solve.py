"""The entry points: `solve` for one solve, and `Solver` for many."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from ocp_ext.driver.arguments import Meshes, Problem, Progress, Strategy, check_keywords
from ocp_ext.driver.core import Driver
from ocp_ext.errors import AccuracyWarning, ConvergenceWarning
from ocp_ext.nlp.pickling import Picklable
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.registry import AUTO
from ocp_ext.solution.solution import Internals, Solution


def solve(
    problem: Problem,
    plugin: str | Plugin = AUTO,
    *,
    mesh: Meshes | None = None,
    strategy: Strategy = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    start: Solution | None = None,
    parameters: Mapping[str, Any] | None = None,
    progress: Progress = False,
    blocks: Sequence[Any] | None = None,
    **unknown: object,
) -> Solution:
    """Solve a problem, and check the result.

    Args:
        problem: An `Ocp`, `Phases`, `PdeProblem`, `SetpointProblem` or `Nlp`; a Pyomo model; a
            `casadi.Opti`; or a `casadi.nlpsol` dictionary.
        plugin: A name, or an object with options such as `PartitionedBFGS(pairs=5)`. "auto"
            chooses one, and may try another if that fails.
        mesh: How time is discretised. For phases, one mesh for all or a dictionary by name. The
            default is the model's own, or else `Radau(50, 3)`, which the strategy may replace.
        strategy: "auto" tries other guesses, meshes and settings where the first attempt fails or
            is inaccurate. "direct" solves from the guess, on the given mesh.
        tol: On the scaled KKT residuals. The default is 1e-8; with finite differences it is 1e-7,
            or what their noise allows.
        max_iter: The most iterations, over all attempts. Without it, each new start may take the
            plugin's default, which for most is 3,000.
        time_limit: In seconds, over all attempts. It is looked at between iterations.
        start: An earlier solution to start from, also one of another mesh or plugin.
        parameters: New values, by name, for parameters, signals and states' initial values.
        progress: True to show the iterations, or a function to be given each one.
        blocks: Groups of variables (symbols, Pyomo variables or indices) to use as Hessian blocks
            in the place of those found. Not for an `Ocp`.
        **unknown: Refused, with the nearest keyword as a hint.

    Returns:
        The solution. Without convergence it holds the best point found, and `success` is False.

    Raises:
        ModelError: The problem or an argument is wrong.

    Warns:
        ConvergenceWarning: The result is no success.
        AccuracyWarning: The result is optimal on its mesh, but far from solving the model.

    Examples:
        >>> ocp = ox.Ocp(tf=1.0)
        >>> x = ocp.state("x", initial=1)
        >>> u = ocp.control("u")
        >>> ocp.dynamics(x, u)
        >>> ocp.minimize(ocp.integral(x**2 + u**2))
        >>> round(ox.solve(ocp).objective, 6)
        0.761594
    """
    check_keywords(unknown)
    driver = Driver(
        problem,
        plugin,
        mesh=mesh,
        strategy=strategy,
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
        progress=progress,
        blocks=blocks,
    )
    return warn_if_failed(driver.solve(start, parameters))


class Solver(Picklable):
    """Builds a problem once, so that it can be solved many times.

    Args:
        problem: As for `solve`. Later changes to an `Ocp` do not reach the solver.
        plugin: A name, or an object with options.
        mesh: How time is discretised.
        strategy: "auto" or "direct", as for `solve`.
        tol: On the scaled KKT residuals.
        max_iter: The most iterations of each solve.
        time_limit: The most seconds of each solve.
        start: The start of each solve that is given none of its own.
        parameters: Values for every solve, to which each call may add its own.
        progress: True to show the iterations, or a function to be given each one.
        blocks: Groups of variables to use as Hessian blocks. Not for an `Ocp`.
        **unknown: Refused, with the nearest keyword as a hint.

    Attributes:
        plugin (Plugin): The plugin that each solve begins with.

    Raises:
        ModelError: The problem or an argument is wrong, or the plugin cannot take the problem.
    """

    def __init__(
        self,
        problem: Problem,
        plugin: str | Plugin = AUTO,
        *,
        mesh: Meshes | None = None,
        strategy: Strategy = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        start: Solution | None = None,
        parameters: Mapping[str, Any] | None = None,
        progress: Progress = False,
        blocks: Sequence[Any] | None = None,
        **unknown: object,
    ) -> None:
        check_keywords(unknown)
        self._driver = Driver(
            problem,
            plugin,
            mesh=mesh,
            strategy=strategy,
            tol=tol,
            max_iter=max_iter,
            time_limit=time_limit,
            start=start,
            parameters=parameters,
            progress=progress,
            blocks=blocks,
        )
        self.plugin: Plugin = self._driver.plugin

    def solve(
        self, *, start: Solution | None = None, parameters: Mapping[str, Any] | None = None
    ) -> Solution:
        """Solve again. Nothing carries over from an earlier call, except through `start`.

        Args:
            start: An earlier solution. One from this solver also brings its scale factors and its
                learned Hessian.
            parameters: New values, by name, for this solve alone.

        Returns:
            The solution, with the warnings that `solve` gives.

        Raises:
            ModelError: A parameter or the start does not fit the problem.
        """
        return warn_if_failed(self._driver.solve(start, parameters))

    def __repr__(self) -> str:
        return repr(self._driver)


def warn_if_failed(solution: Solution) -> Solution:
    """Give the warnings that a solution calls for, at the line that called our caller."""
    if not solution.success:
        warnings.warn(f"{solution.plugin}: {solution.message}", ConvergenceWarning, stacklevel=3)
    elif (accuracy := Internals(solution).accuracy) and accuracy.inaccurate:
        warnings.warn(accuracy.warning, AccuracyWarning, stacklevel=3)
    return solution

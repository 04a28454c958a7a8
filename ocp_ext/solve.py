"""The entry points: `solve` for one solve, and `Solver` for many."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from ocp_ext.driver.arguments import Meshes, Progress, check_keywords
from ocp_ext.driver.core import Driver
from ocp_ext.errors import ConvergenceWarning
from ocp_ext.nlp.pickling import Picklable
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.registry import AUTO
from ocp_ext.solution.solution import Solution


class Solver(Picklable):
    """Builds a problem once, so that it can be solved many times. The keywords are `solve`'s."""

    def __init__(
        self,
        problem: Any,
        plugin: str | Plugin = AUTO,
        *,
        mesh: Meshes | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        start: Solution | None = None,
        parameters: Mapping[str, Any] | None = None,
        progress: Progress = False,
        blocks: Sequence[Any] | None = None,
        **unknown: Any,
    ) -> None:
        check_keywords(unknown)
        self._driver = Driver(
            problem,
            plugin,
            mesh=mesh,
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
        """Solve again. Nothing carries over from an earlier call, except through `start`."""
        return warn_if_failed(self._driver.solve(start, parameters))

    def __repr__(self) -> str:
        return repr(self._driver)


def solve(
    problem: Any,
    plugin: str | Plugin = AUTO,
    *,
    mesh: Meshes | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    start: Solution | None = None,
    parameters: Mapping[str, Any] | None = None,
    progress: Progress = False,
    blocks: Sequence[Any] | None = None,
    **unknown: Any,
) -> Solution:
    """Solve a problem. Without convergence, the best point comes back with a warning.

    Args:
        plugin: A name, or an object with options such as `PartitionedBFGS(pairs=5)`.
        mesh: How time is discretised. The default is the model's own, or `Radau(50, 3)`.
        tol: On the scaled optimality conditions. The default is 1e-8; with differences, 1e-7
            or what their noise allows.
        time_limit: In seconds, looked at between iterations.
        start: An earlier solution, also from another mesh or plugin.
        parameters: New values, by name, for parameters, signals and states' initial values.
        progress: True to show the iterations, or a function to be given each one.
        blocks: Groups of variables (symbols, Pyomo variables or indices) to use as Hessian blocks
            in the place of those found. Not for an `Ocp`.
    """
    check_keywords(unknown)
    driver = Driver(
        problem,
        plugin,
        mesh=mesh,
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
        progress=progress,
        blocks=blocks,
    )
    return warn_if_failed(driver.solve(start, parameters))


def warn_if_failed(solution: Solution) -> Solution:
    if not solution.success:
        warnings.warn(f"{solution.plugin}: {solution.message}", ConvergenceWarning, stacklevel=3)
    return solution

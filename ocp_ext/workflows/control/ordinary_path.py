"""Solves a step by the library's own plugins, and presents any plan as a `Solution`."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.driver.core import Driver
from ocp_ext.driver.starts import default_tolerance
from ocp_ext.errors import ModelError
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.optimality import kkt_residuals, with_fixed_multipliers
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Plugin
from ocp_ext.solution.records import Attempt
from ocp_ext.solution.solution import Internals, Solution, SolveContext, failure
from ocp_ext.workflows.control.move import Ending
from ocp_ext.workflows.control.program import INPUTS, RecedingNlp


def plan_of(solution: Solution) -> Array:
    """(x, lam_x, lam_g) in one vector."""
    return np.concatenate([solution.x, solution.lam_x, solution.lam_g])


class OrdinaryPath:
    """A driver on the controller's program. Building it solves the model as it was declared.

    Attributes:
        tol: Of the optimality check.
        first_plan: That solve's plan, or if it failed, the model's guess.
        plugin: The name of the plugin in use.
    """

    def __init__(self, nlp: RecedingNlp, plugin: str | Plugin, tol: float | None) -> None:
        self._nlp = nlp
        self._driver = Driver(nlp, plugin, strategy="direct", tol=tol, write_back=False)
        self.plugin = self._driver.plugin.name
        declared = {INPUTS: nlp.layout.declared_values()}
        declared[INPUTS][nlp.layout.states] = nlp.declared_initial_states()
        solution = self._driver.solve(None, declared)
        if not solution.success:  # other meshes and starts are too slow for a step, but not for now
            thorough = Driver(nlp, plugin, tol=tol, write_back=False)
            solution = thorough.solve(None, nlp.layout.as_parameters(declared[INPUTS]))
        self._keep(solution)
        self.tol = tol or default_tolerance(nlp)
        self.first_plan = plan_of(solution)
        if not solution.success:
            self.first_plan = np.append(nlp.instance(declared).guess, np.zeros(nlp.n + nlp.m))

    def _keep(self, solution: Solution) -> None:
        """Keep a solve's scale factors, and what its plugin has learned of the Hessian."""
        self._context = Internals(solution).require_context("step")

    @property
    def scaling(self) -> Scaling:
        """The scale factors of the latest solve."""
        return self._context.scaling

    def solve(
        self, inputs: Array, plan: Array, deadline: float, iterations: int | None
    ) -> list[Solution]:
        """Solve from `plan`, and if that fails from the model's guess, while there is time.

        Returns:
            Each solve that was made. One that could not begin has the status `ERROR`.
        """
        point = self._point(plan)
        warm = replace(
            failure(self.plugin, "This is only a start."),
            status=Status.NOT_VERIFIED,
            x=point.x,
            lam_x=point.lam_x,
            lam_g=point.lam_g,
            _source=self._context,
        )
        solutions: list[Solution] = []
        for start in (warm, None):
            left = deadline - time.perf_counter()
            if left <= 0:
                break
            limit = None if left == math.inf else left
            try:
                solution = self._driver.solve(
                    start, {INPUTS: inputs}, time_limit=limit, max_iter=iterations
                )
            except ModelError as error:  # the model cannot be evaluated at this measurement
                solution = failure(self.plugin, error)
            solutions.append(solution)
            if is_usable(solution, iterations):
                self._keep(solution)
                break
        return solutions

    def as_solution(
        self,
        inputs: Array,
        plan: Array,
        scaling: Scaling,
        ending: Ending,
        seconds: float,
    ) -> Solution:
        """A plan that no plugin made, with its residuals at these inputs."""
        nlp = self._nlp
        with nlp.lock:
            instance = nlp.instance({INPUTS: inputs})
            evaluator = Evaluator(nlp, instance, scaling)
            scaled = with_fixed_multipliers(evaluator, evaluator.to_solver(self._point(plan)))
            residuals = kkt_residuals(evaluator, scaled)
            g = evaluator.values(scaled.x)[1] * scaling.constraints
        point = evaluator.to_user(scaled)
        status, source, iterations, message = ending
        attempt = Attempt("from the last plan", source, nlp.meshes[0], status, iterations, seconds)
        return Solution(
            plugin=source,
            status=status,
            message=message,
            objective=evaluator.user_objective(residuals.f),
            x=point.x,
            g=g,
            lam_x=point.lam_x,
            lam_g=point.lam_g,
            violation=residuals.user_violation,
            optimality=residuals.optimality,
            iterations=iterations,
            evaluations={},
            times={"build": 0.0, "solve": seconds, "model": math.nan, "total": seconds},
            history=(),
            details=nlp.details(),
            attempts=(attempt,),
            _source=SolveContext(nlp, instance, scaling, None),
        )

    def _point(self, plan: Array) -> Point:
        return Point(*np.split(plan, [self._nlp.n, 2 * self._nlp.n]))


def is_usable(solution: Solution, iterations: int | None) -> bool:
    """Whether it is optimal, or has had all the iterations that were asked for."""
    finished = iterations is not None and solution.status is Status.MAX_ITERATIONS
    return solution.success or (finished and math.isfinite(solution.optimality))

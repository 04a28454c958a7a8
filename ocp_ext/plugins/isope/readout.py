"""The best run in the user's own symbols, for `solution[name]` and `solution.value`."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.frontends.casadi.symbols import as_value, function_of
from ocp_ext.modeling.setpoint.data import SetpointData
from ocp_ext.nlp.problem import Instance, NamedResults, Nlp, Point
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.solution.solution import SolveContext
from ocp_ext.trajectory import Trajectory, constant_trajectory


class PlantNlp(Nlp):
    """The program that was solved on the plant. It has no formulas, so it can only be read."""

    def __init__(self, problem: SetpointData, outputs: Array, parameters: Array) -> None:
        lbg = np.where(problem.is_equality, 0.0, -np.inf)
        ubg = np.zeros(problem.is_equality.size)
        known = np.r_[outputs, parameters]
        instance = Instance(problem.guess, problem.lower, problem.upper, lbg, ubg, known)
        super().__init__(sparse.csr_array((1 + ubg.size, problem.guess.size)), (), instance)
        self._problem = problem

    def solve_context(self) -> SolveContext:
        """Return what a `Solution` needs to read its point through this program."""
        scaling = Scaling(self._problem.scale, np.ones(1 + self.m))
        return SolveContext(self, self.default, scaling, None)

    def variable_name(self, index: int) -> str:
        return self._problem.setpoint_names[index]

    def read(self, point: Point, instance: Instance) -> NamedResults:
        problem = self._problem
        names = problem.setpoint_names + problem.output_names + problem.parameter_names
        return NamedResults(
            trajectories=_by_name(names, np.r_[point.x, instance.data]),
            multipliers=_by_name(problem.constraint_names, point.lam_g),
        )

    def value(self, expression: Any, point: Point, instance: Instance) -> Any:
        symbols = ca.vertcat(*self._problem.symbols[:3])
        if not isinstance(expression, type(symbols)):
            raise ModelError(
                f"value() was given {expression!r:.60}. Expected an {type(symbols).__name__} "
                "expression in the set-points, outputs and parameters."
            )
        advice = "not set-points, outputs or parameters of this problem."
        function = function_of([symbols], expression, advice)
        return as_value(function(np.r_[point.x, instance.data]))


def _by_name(names: tuple[str, ...], values: Array) -> dict[str, Trajectory]:
    """Group values by name. Entries that count up from 0, as c[0], c[1] or c_0, c_1, make one c."""
    groups: dict[str, list[float]] = defaultdict(list)
    for name, value in zip(names, values, strict=True):
        entry = re.fullmatch(r"(.+)(?:_|\[)(\d+)\]?", name)
        follows = entry and entry[1] not in names and int(entry[2]) == len(groups.get(entry[1], ()))
        groups[entry[1] if entry and follows else name].append(value)
    return {name: constant_trajectory(name, np.array(v), 0.0, 0.0) for name, v in groups.items()}

"""An optimal-control problem as a nonlinear program, and its results in the user's names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.mesh import Collocation, Mesh, Radau
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.nlp.builder import Builder
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Nlp, Point, Reading, SetMembership
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.transcription import reading, units
from ocp_ext.transcription.collocation import CollocatedHorizon
from ocp_ext.transcription.formulation import Formulation
from ocp_ext.transcription.settings import Resolver


def transcribe(ocp: Ocp, mesh: Mesh | None) -> Nlp:
    mesh = mesh or ocp.mesh or Radau()
    if not isinstance(mesh, Collocation):
        raise ModelError(f"mesh={mesh!r} is not a mesh. Give one such as ox.Radau(50, 3).")
    return OcpProgram(Formulation(ocp), mesh)


def _blank(n: int, m: int, data: int, parameters: Mapping[str, Any]) -> Instance:
    guess, lbx, ubx = np.zeros((3, n))
    lbg, ubg = np.zeros((2, m))
    return Instance(guess, lbx, ubx, lbg, ubg, np.zeros(data), parameters=dict(parameters))


class OcpProgram(Nlp):
    def __init__(self, form: Formulation, mesh: Collocation) -> None:
        builder = Builder()
        self.form, self.horizon = form, CollocatedHorizon(builder, form, mesh)
        self._resolver = Resolver(form)
        self._variables, self._rows = builder.variables, builder.rows
        self.sets = self.horizon.memberships()
        n, m = builder.variables.size, builder.rows.size
        blank = _blank(n, m, builder.data.size, {})
        super().__init__(*builder.finish(), blank, maximize=form.model.maximize)

    def variable_name(self, index: int) -> str:
        return self._variables.name(index)

    def row_name(self, index: int) -> str:
        return self._rows.name(index)

    def instance(self, parameters: Mapping[str, Any]) -> Instance:
        instance = _blank(self.n, self.m, len(self.default.data), parameters)
        self.horizon.fill(instance, self._resolver.resolve(parameters))
        # Constants that stand for integrals and end values start at those of the guess.
        count = sum(functional.symbol.numel() for functional in self.form.lifted)
        for _ in self.form.lifted:
            gaps = Evaluator(self, instance).values(instance.guess)[1][self.horizon.once[-count:]]
            instance.guess[self.horizon.constants[-count:]] -= np.nan_to_num(
                gaps, posinf=0, neginf=0
            )
        return instance

    def scaling(self, evaluator: Evaluator, x: Array) -> Scaling:
        return units.scaling([self.horizon], evaluator, x)

    def rescaling(self, evaluator: Evaluator, x: Array) -> Scaling | None:
        if units.outgrown([self.horizon], evaluator, x):
            return self.scaling(evaluator.with_scaling(None), x * evaluator.scaling.variables)
        return super().rescaling(evaluator, x)

    def projector(self, member: SetMembership, instance: Instance) -> Any:
        t0, tf = self.form.times(instance.guess[self.horizon.constants])
        point = Point(instance.guess, np.zeros(self.n), np.zeros(self.m))

        def evaluate(data: ca.MX) -> Array:
            over_time = self.value(ca.vertcat(data, self.form.model.t), point, instance)
            return np.asarray(over_time.values[:, :-1].T)

        times = t0 + member.fractions * (tf - t0)
        return member.set.at(member.variables.shape[1], times, 1, evaluate)

    def start_from(self, point: Point, earlier: Reading, instance: Instance) -> Point:
        return reading.transfer(self.horizon, point, earlier, instance)

    def read(self, point: Point, instance: Instance) -> Reading:
        return reading.read(self.horizon, point, instance)

    def value(self, expression: Any, point: Point, instance: Instance) -> Any:
        settings = self._resolver.resolve(instance.parameters)
        return reading.evaluate(self.horizon, expression, point, settings)

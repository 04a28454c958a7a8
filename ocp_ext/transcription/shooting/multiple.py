"""Multiple shooting: the states at the breakpoints are variables.

One element integrates each interval from its first state. The defects ask that it arrives at the
next one: x[k + 1] − flow(x[k], u) = 0.
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.modeling.mesh import Shooting
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.builder import Terms
from ocp_ext.nlp.problem import Instance
from ocp_ext.transcription.basis import Basis
from ocp_ext.transcription.builder import OcpBuilder
from ocp_ext.transcription.phase import End
from ocp_ext.transcription.point_data import with_shared
from ocp_ext.transcription.results import Result
from ocp_ext.transcription.shooting.base import ShootingTranscription
from ocp_ext.transcription.shooting.inputs import ShootingInputs
from ocp_ext.transcription.standard_form import Formulation


class MultipleShootingTranscription(ShootingTranscription):
    """`states` has a row for each breakpoint, and `defects` has one for each interval."""

    def __init__(self, builder: OcpBuilder, form: Formulation, mesh: Shooting) -> None:
        super().__init__(builder, form, mesh)
        self.states = self._add_variables(builder, form.states, Basis(mesh.breakpoints, 1))
        self.controls = self._add_variables(builder, form.controls, self.control_grid)
        self.defects = self._add_defects(builder, mesh.breakpoints[1:])
        path = self._add_path(builder)
        self._add_totals(builder)
        self._add_intervals(builder)
        if path:
            self._add_element(builder, "the constraints", self._path_function(), self._nodes, path)
        self._add_shared_elements(builder, self.states, self._end)

    def _add_intervals(self, builder: OcpBuilder) -> None:
        size = self.form.x.numel()
        count = self.mesh.count
        integrals = self.objective_and_boundary[self.form.integral_rows]
        outputs = np.arange(count * (size + len(integrals))).reshape(count, -1)
        builder.add_linear(self.defects, self.states[1:], 1.0)
        terms = [(self.defects, outputs[:, :size], -1.0), (integrals, outputs[:, size:], 1.0)]
        function = self._interval_function()
        self._add_element(builder, "the model", function, self._intervals, terms, self._expands())

    def _add_element(
        self,
        builder: OcpBuilder,
        name: str,
        function: ca.Function,
        inputs: ShootingInputs,
        terms: Sequence[Terms],
        expand: bool = True,
    ) -> None:
        """Add a function of `inputs.symbols` as an element, with a point for each of theirs."""
        symbols = inputs.symbols()
        outputs = ca.densify(stack(function.call(symbols, True)))
        own = np.hstack([self.states[: len(inputs.own)], self._coefficients(inputs)])
        builder.add_element(
            name,
            ca.Function(function.name(), [stack(symbols[:3]), stack(symbols[3:])], [outputs]),
            with_shared(own, self.constants),
            with_shared(inputs.own, inputs.shared),
            terms,
            expand=expand,
        )

    def _end(self, end: int, v: ca.MX) -> End:
        nodes = self._nodes
        x, coefficients, _, own, shared = nodes.symbols()
        return End(
            stack([x, coefficients]),
            np.append(self.states[-end], self._coefficients(nodes)[-end]),
            stack([own, shared]),
            np.append(nodes.own[-end], nodes.shared),
            nodes.arguments(x, coefficients, v, own, shared)[0][0],
        )

    def _state_variables(self) -> int:
        return int((self.mesh.count + 1) * self.form.x.numel())

    @property
    def _breakpoint_states(self) -> Indices:
        return self.states

    def node_states(self, x: Array, instance: Instance) -> Array:
        return x[self.states]

    def arriving_costates(self, result: Result) -> Array:
        return -result.point.lam_g[self.defects]

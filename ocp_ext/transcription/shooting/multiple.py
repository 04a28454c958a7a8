"""Multiple shooting: an element for each interval, and continuity rows between them."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.mesh import Shooting
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.builder import Terms
from ocp_ext.nlp.problem import Instance
from ocp_ext.transcription.phase import End, Layout, Result
from ocp_ext.transcription.point_data import with_shared
from ocp_ext.transcription.shooting.base import ShootingTranscription
from ocp_ext.transcription.shooting.inputs import ShootingInputs
from ocp_ext.transcription.shooting.integrators import has_black_box
from ocp_ext.transcription.standard_form import Formulation

# Beyond this many operations in its Jacobian, an interval is quicker to build as a chain of calls.
_LARGEST_EXPANDED = 50_000


class MultipleShootingTranscription(ShootingTranscription):
    def __init__(self, layout: Layout, form: Formulation, mesh: Shooting) -> None:
        super().__init__(layout, form, mesh)
        self.states = self._add_variables(layout, form.states, self._node_sites)
        self.controls = self._add_variables(layout, form.controls, self.control_sites)
        self.defects = self._add_defects(layout, mesh.breakpoints[1:])
        path = self._add_path(layout)
        self._add_totals(layout)
        size, integrals = form.x.numel(), self.objective_and_boundary[form.integral_rows]
        slots = np.arange(mesh.count * (size + len(integrals))).reshape(mesh.count, -1)
        layout.add_linear(self.defects, self.states[1:], 1.0)
        terms = [(self.defects, slots[:, :size], -1.0), (integrals, slots[:, size:], 1.0)]
        interval = self._interval_function()
        self._add_element(layout, "the model", interval, self._intervals, terms, self._expands())
        if path:
            self._add_element(layout, "the constraints", self._path_function(), self._nodes, path)
        self._add_ends(layout, self._end)

    def _expands(self) -> bool:
        """Black boxes need it, to be called for all intervals at once."""
        if not self.step.is_a("SXFunction"):
            return has_black_box(self.step)
        inputs = self.states.shape[1] + self._coefficients(self._intervals).shape[1]
        return bool(self.step.n_instructions() * self.stepper.steps * inputs < _LARGEST_EXPANDED)

    def _add_element(
        self,
        layout: Layout,
        name: str,
        function: ca.Function,
        stations: ShootingInputs,
        terms: Sequence[Terms],
        expand: bool = True,
    ) -> None:
        symbols = stations.symbols()
        inputs, outputs = [stack(symbols[:3]), stack(symbols[3:])], function.call(symbols, True)
        own = np.hstack([self.states[: len(stations.own)], self._coefficients(stations)])
        layout.add_element(
            name,
            ca.Function(function.name(), inputs, [ca.densify(stack(outputs))]),
            with_shared(own, self.constants),
            with_shared(stations.own, stations.shared),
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

    def node_states(self, x: Array, instance: Instance) -> Array:
        return x[self.states]

    def arriving_costates(self, result: Result) -> Array:
        return -result.point.lam_g[self.defects]

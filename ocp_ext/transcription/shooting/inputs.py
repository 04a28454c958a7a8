"""The controls, time and signals that a shooting element sees at each of its points."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.builder import Builder
from ocp_ext.transcription.basis import Basis
from ocp_ext.transcription.numeric_values import Settings
from ocp_ext.transcription.point_data import PointData
from ocp_ext.transcription.standard_form import Formulation


class ShootingInputs:
    """Each point samples its inputs at a row of `fractions`, and spans a share `widths`.

    Attributes:
        windows: For each point, the control coefficients that reach it.
        own, shared: Data indices, for each point and for all.
    """

    def __init__(
        self, builder: Builder, form: Formulation, basis: Basis, fractions: Array, widths: Array
    ) -> None:
        self._form, (points, self._count) = form, fractions.shape
        self._clock = PointData(builder, form, fractions.ravel())
        matrix = basis.matrix(fractions).tocoo()
        used = np.abs(matrix.data) > 1e-13
        (point, sample), columns = np.divmod(matrix.row[used], self._count), matrix.col[used]
        first = np.full(points, basis.size)
        np.minimum.at(first, point, columns)
        reach = int((columns - first[point]).max()) + 1
        first = np.minimum(first, basis.size - reach)
        self.windows = first[:, None] + np.arange(reach)
        weights = np.zeros((points, self._count, reach))
        weights[point, sample, columns - first[point]] = matrix.data[used]
        self._numbers = np.column_stack([widths, weights.reshape(points, -1)])
        self._slots = builder.data.add(self._numbers.shape)
        self.own = np.hstack([self._slots, self._clock.own.reshape(points, -1)])
        self.shared = self._clock.shared

    def symbols(self) -> list[ca.MX]:
        """One point's states, control coefficients, constants, own data and shared data."""
        form = self._form
        sizes = [form.x.numel(), form.u.numel() * self.windows.shape[1], form.v.numel()]
        return [ca.MX.sym("z", size) for size in (*sizes, self.own.shape[1], len(self.shared))]

    def arguments(
        self, x: ca.MX, coefficients: ca.MX, v: ca.MX, own: ca.MX, shared: ca.MX
    ) -> tuple[list[list[ca.MX]], ca.MX]:
        """From `symbols`, the model's arguments at each sample, and the point's span in time."""
        reach = self.windows.shape[1]
        width, weights, clocks = ca.vertsplit(own, [0, 1, self._slots.shape[1], own.numel()])
        controls = [coefficients] * self._count
        if reach > 1:
            matrix = ca.reshape(coefficients, self._form.u.numel(), reach)
            controls = [matrix @ column for column in ca.vertsplit(weights, reach)]
        found = []
        for u, clock in zip(controls, ca.vertsplit(clocks, self._clock.own.shape[1]), strict=True):
            arguments, length = self._clock.arguments(stack([clock, shared]), v)
            found.append([x, u, *arguments])
        return found, width * length

    def fill(self, data: Array, settings: Settings) -> None:
        data[self._slots] = self._numbers
        self._clock.fill(data, settings)

"""The controls, time and signals that a shooting element sees at each of its points."""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array, Indices
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.builder import Builder
from ocp_ext.transcription.basis import Basis
from ocp_ext.transcription.numeric_values import Settings
from ocp_ext.transcription.point_data import PointData
from ocp_ext.transcription.standard_form import Formulation

_NEGLIGIBLE_WEIGHT = 1e-13  # a spline that ends at a sample has only round-off there


class ShootingInputs:
    """The data of an element whose points, such as intervals, each sample the inputs several times.

    Args:
        builder: Hands out the indices of the data.
        form: The phase.
        basis: The controls' splines.
        fractions: For each point, a row of the times that it samples.
        sides: For each column of those, the side on which time and signals are taken.
        widths: The share of the horizon that each point spans.

    Attributes:
        windows: For each point, the control coefficients that reach it.
        own: For each point, the indices of its own data.
        shared: The indices of the data that all points have.
    """

    def __init__(
        self,
        builder: Builder,
        form: Formulation,
        basis: Basis,
        fractions: Array,
        sides: ArrayLike,
        widths: Array,
    ) -> None:
        self._form = form
        points, self._count = fractions.shape
        self._point_data = PointData(builder, form, form.on_sides(fractions, sides).ravel())
        self.windows, weights = _windows(basis, fractions)
        self._numbers = np.column_stack([widths, weights.reshape(points, -1)])
        self._slots = builder.data.add(self._numbers.shape)
        self.own = np.hstack([self._slots, self._point_data.own.reshape(points, -1)])
        self.shared = self._point_data.shared

    def symbols(self) -> list[ca.MX]:
        """One point's states, control coefficients, constants, own data and shared data."""
        form = self._form
        sizes = [form.x.numel(), form.u.numel() * self.windows.shape[1], form.v.numel()]
        return [ca.MX.sym("z", size) for size in (*sizes, self.own.shape[1], len(self.shared))]

    def arguments(
        self, x: ca.MX, coefficients: ca.MX, v: ca.MX, own: ca.MX, shared: ca.MX
    ) -> tuple[list[list[ca.MX]], ca.MX]:
        """From `symbols`, the model's inputs at each sample, and the point's span in time."""
        reach = self.windows.shape[1]
        width, weights, given = ca.vertsplit(own, [0, 1, self._slots.shape[1], own.numel()])
        controls = [coefficients] * self._count
        if reach > 1:
            matrix = ca.reshape(coefficients, self._form.u.numel(), reach)
            controls = [matrix @ column for column in ca.vertsplit(weights, reach)]
        found = []
        by_sample = ca.vertsplit(given, self._point_data.own.shape[1])
        for u, data in zip(controls, by_sample, strict=True):
            arguments, length = self._point_data.arguments(stack([data, shared]), v)
            found.append([x, u, *arguments])
        return found, width * length

    def fill(self, data: Array, settings: Settings) -> None:
        """Write the numbers of one solve into `data`."""
        data[self._slots] = self._numbers
        self._point_data.fill(data, settings)


def _windows(basis: Basis, fractions: Array) -> tuple[Indices, Array]:
    """For each point, equally many consecutive coefficients, and their weights at its samples."""
    points, samples = fractions.shape
    matrix = basis.matrix(fractions).tocoo()
    used = np.abs(matrix.data) > _NEGLIGIBLE_WEIGHT
    point, sample = np.divmod(matrix.row[used], samples)
    columns = matrix.col[used]
    first = np.full(points, basis.size)
    np.minimum.at(first, point, columns)
    reach = int((columns - first[point]).max()) + 1
    first = np.minimum(first, basis.size - reach)
    weights = np.zeros((points, samples, reach))
    weights[point, sample, columns - first[point]] = matrix.data[used]
    return first[:, None] + np.arange(reach), weights

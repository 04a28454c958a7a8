"""The times at which a mesh has variables or constraints, and the curves through them.

Times are given as fractions of the horizon, from 0 to 1, so that they also serve a free one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import sparse

from ocp_ext.arrays import Array, Indices
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.mesh import BSpline
from ocp_ext.modeling.quantities import Quantity
from ocp_ext.trajectory import Trajectory, interpolation_coefficients

Span = tuple[float, float]  # the first and the last time
Bounds = tuple[Array | None, Array | None]

# The relative round-off in a time that is computed from its fraction of the horizon.
ROUNDING_OF_TIME = 4 * float(np.finfo(float).eps)
_DIGITS_OF_TIME = 12  # a user writes a time with no more digits than this


def times_at(fractions: Array, span: Span) -> Array:
    """The times at these fractions of the horizon.

    A time within round-off of a short decimal is that decimal, so a breakpoint at 7 is exactly 7.
    """
    first, last = span
    times = first + fractions * (last - first)
    magnitude = max(abs(first), abs(last))
    if 0 < magnitude < np.inf:
        rounded = times.round(_DIGITS_OF_TIME - math.ceil(math.log10(magnitude)))
        times = np.where(np.abs(rounded - times) <= ROUNDING_OF_TIME * magnitude, rounded, times)
    return np.where(fractions == 1, last, np.where(fractions == 0, first, times))


def within(edges: Array, along: Array) -> Array:
    """For each piece between `edges`, a row of the places that are these shares along it."""
    return np.asarray(edges[:-1, None] + np.diff(edges)[:, None] * along)


def through_pieces(nodes: Array, values: Array) -> Array:
    """Coefficients of polynomials through `values`, (pieces, nodes, entries), on equal `nodes`."""
    return interpolation_coefficients(len(values), [(np.arange(len(values)), nodes, values)])


def gauss_nodes(count: int) -> Array:
    """The Gauss-Legendre nodes, between 0 and 1."""
    return np.asarray((leggauss(count)[0] + 1) / 2)


class TimeGrid:
    """Some times of a mesh, and how values at them, shaped (times, entries), become a curve.

    Args:
        fractions: Where the values are taken. At a jump, each is just on its own side.
        weights: The share of the horizon that each time stands for.
        edges: The fractions between which the curve is one polynomial.
        fit: Gives the coefficients of those polynomials from the values.
        weighted: Where some weights are zero, the grid of the times that do have weight.

    Attributes:
        shown: The fractions at which results and messages place the values.
        held: Whether the curve is constant between edges.
        right_continuous: Whether at an edge the curve takes the value of the piece after it.
    """

    def __init__(
        self,
        fractions: Array,
        weights: Array,
        edges: Array,
        fit: Callable[[Array], Array],
        weighted: TimeGrid | None = None,
    ) -> None:
        self.fractions = fractions
        self.shown = fractions
        self.weights = weights
        self.edges = edges
        self.held = False
        self.right_continuous = False
        self._fit = fit
        self._weighted = weighted

    def extended(self, fractions: Array) -> TimeGrid:
        """The grid with more times, of no weight, for constraints. It gives only densities."""
        return TimeGrid(
            np.append(self.shown, fractions),
            np.append(self.weights, np.zeros(len(fractions))),
            self.edges,
            self._fit,
            self._weighted or self,
        )

    def encode(self, samples: Array) -> Array:
        """The values whose curve passes through `samples` at `fractions`."""
        return samples

    def curve(
        self, name: str, kind: str, values: Array, span: Span, bounds: Bounds = (None, None)
    ) -> Trajectory:
        """The trajectory through the values."""
        times = times_at(self.shown, span)
        edges = times_at(self.edges, span)
        coefficients = self._fit(values)
        return Trajectory(
            name, kind, times, values, edges, coefficients, *bounds, self.right_continuous
        )

    def density(self, name: str, multipliers: Array, span: Span, bounds: Bounds) -> Trajectory:
        """The multipliers per unit of time. That of a time with no weight goes to the next time."""
        if self._weighted is not None:
            targets = self._weighted.shown
            nearest = np.minimum(np.searchsorted(targets, self.shown), len(targets) - 1)
            gathered = np.zeros((len(targets), multipliers.shape[1]))
            np.add.at(gathered, nearest, multipliers)
            return self._weighted.density(name, gathered, span, bounds)
        durations = self.weights[:, None] * ((span[1] - span[0]) or 1.0)
        return self.curve(name, "multiplier", multipliers / durations, span, bounds)


class Basis(TimeGrid):
    """B-splines, whose values are their coefficients, placed at their Greville abscissae.

    Args:
        edges: The distinct knots.
        degree: 0 for values that are held, 1 for straight lines, and so on.
    """

    def __init__(self, edges: Array, degree: int) -> None:
        self.degree = degree
        self._knots = np.concatenate([np.zeros(degree), edges, np.ones(degree)])
        self.size = len(self._knots) - degree - 1
        support = np.lib.stride_tricks.sliding_window_view(self._knots, degree + 2)
        centres = (support[:, 1:-1] if degree else support).mean(axis=1)
        weights = (support[:, -1] - support[:, 0]) / (degree + 1)
        super().__init__(centres, weights, edges, self._coefficients)
        self.shown = centres if degree else edges[:-1]
        self.held = self.right_continuous = degree == 0

    @classmethod
    def of_controls(cls, breakpoints: Array, shape: str | BSpline) -> Basis:
        """The basis that a shooting mesh's `controls` asks for."""
        if isinstance(shape, BSpline):
            pieces = shape.coefficients - shape.degree
            return cls(np.arange(pieces + 1) / pieces, shape.degree)
        return cls(breakpoints, int(shape == "linear"))

    def matrix(self, fractions: Array) -> sparse.csr_array:
        """The matrix from coefficients to values. Each row of `fractions` is within one step.

        At a jump, a row is given the side on which its middle lies.
        """
        flat = np.clip(fractions.ravel(), 0, 1)
        if self.degree > 1:
            from scipy.interpolate import BSpline as Splines

            return sparse.csr_array(Splines.design_matrix(flat, self._knots, self.degree))
        inward = fractions + 1e-6 * (fractions.mean(axis=1, keepdims=True) - fractions) + 1e-15
        piece = np.searchsorted(self.edges[1:-1], inward.ravel())
        along = (flat - self.edges[piece]) / np.diff(self.edges)[piece]
        weights = np.column_stack([1 - along, along] if self.degree else [np.ones(len(flat))])
        columns = piece[:, None] + np.arange(self.degree + 1)
        pointers = np.arange(len(flat) + 1) * (self.degree + 1)
        return sparse.csr_array(
            (weights.ravel(), columns.ravel(), pointers), (len(flat), self.size)
        )

    def encode(self, samples: Array) -> Array:
        if self.degree < 2:
            return samples
        from scipy.sparse.linalg import spsolve

        return np.reshape(spsolve(self._at_centres, samples), samples.shape)

    @cached_property
    def _at_centres(self) -> sparse.csr_array:
        return self.matrix(self.fractions[:, None])

    def curve(
        self, name: str, kind: str, values: Array, span: Span, bounds: Bounds = (None, None)
    ) -> Trajectory:
        curve = super().curve(name, kind, values, span, bounds)
        return replace(curve, values=self._at_centres @ values) if self.degree > 1 else curve

    def _coefficients(self, values: Array) -> Array:
        if self.held:
            return values[:, None]
        nodes = gauss_nodes(self.degree + 1)
        fractions = within(self.edges, nodes)
        samples = self.matrix(fractions) @ values
        return through_pieces(nodes, samples.reshape(*fractions.shape, values.shape[1]))


@dataclass(frozen=True, eq=False)
class IndexBlock:
    """The NLP's indices for one quantity or path constraint.

    Attributes:
        item: The quantity or the constraint.
        indices: Of its variables or constraints, shaped (times, entries).
        sites: The times.
    """

    item: Quantity | Constraint
    indices: Indices
    sites: TimeGrid

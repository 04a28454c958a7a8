"""The places along a horizon where variables or rows stand, and the curves through them."""

from __future__ import annotations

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


def times_at(fractions: Array, span: Span) -> Array:
    return span[0] + fractions * (span[1] - span[0])


def within(edges: Array, along: Array) -> Array:
    """For each piece between `edges`, a row of the places that are these shares along it."""
    return np.asarray(edges[:-1, None] + np.diff(edges)[:, None] * along)


def through_pieces(nodes: Array, values: Array) -> Array:
    """Coefficients of polynomials through `values`, (pieces, nodes, entries), on equal `nodes`."""
    return interpolation_coefficients(len(values), [(np.arange(len(values)), nodes, values)])


class TimeGrid:
    """Times are fractions of the horizon, and values are shaped (sites, entries).

    Args:
        weights: The share of the horizon that each site stands for.
        fit: Gives the coefficients, between `edges`, of the curve through values.
        carriers: Where some weights are zero, the sites that do have weight.
    """

    held = False  # whether the curve is constant between edges

    def __init__(
        self,
        fractions: Array,
        weights: Array,
        edges: Array,
        fit: Callable[[Array], Array],
        carriers: TimeGrid | None = None,
    ) -> None:
        self.fractions, self.weights, self.edges = fractions, weights, edges
        self._fit, self._carriers = fit, carriers
        self.shown = fractions  # where messages place the sites

    def encode(self, samples: Array) -> Array:
        """The values whose curve passes through `samples` at `fractions`."""
        return samples

    def curve(
        self, name: str, kind: str, values: Array, span: Span, bounds: Bounds = (None, None)
    ) -> Trajectory:
        t, edges = times_at(self.shown, span), times_at(self.edges, span)
        return Trajectory(name, kind, t, values, edges, self._fit(values), *bounds, self.held)

    def density(self, name: str, masses: Array, span: Span, bounds: Bounds) -> Trajectory:
        """Multipliers, per unit of time."""
        if self._carriers is not None:
            fractions = self._carriers.fractions
            nearest = np.minimum(np.searchsorted(fractions, self.fractions), len(fractions) - 1)
            gathered = np.zeros((len(fractions), masses.shape[1]))
            np.add.at(gathered, nearest, masses)
            return self._carriers.density(name, gathered, span, bounds)
        durations = self.weights[:, None] * ((span[1] - span[0]) or 1.0)
        return self.curve(name, "multiplier", masses / durations, span, bounds)


class Basis(TimeGrid):
    """B-splines on these distinct knots. Its values are their coefficients."""

    def __init__(self, edges: Array, degree: int) -> None:
        self.degree, self.held = degree, degree == 0
        self._knots = knots = np.concatenate([np.zeros(degree), edges, np.ones(degree)])
        self.size = len(knots) - degree - 1
        support = np.lib.stride_tricks.sliding_window_view(knots, degree + 2)
        centres = (support[:, 1:-1] if degree else support).mean(axis=1)
        weights = (support[:, -1] - support[:, 0]) / (degree + 1)
        super().__init__(centres, weights, edges, self._coefficients)
        self.shown = centres if degree else edges[:-1]

    @classmethod
    def of_controls(cls, breakpoints: Array, shape: str | BSpline) -> Basis:
        if isinstance(shape, BSpline):
            return cls(np.linspace(0, 1, shape.coefficients - shape.degree + 1), shape.degree)
        return cls(breakpoints, int(shape == "linear"))

    def matrix(self, fractions: Array) -> sparse.csr_array:
        """Takes coefficients to values. Each row of `fractions` is within one step of time.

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

        return np.reshape(spsolve(self._at_sites, samples), samples.shape)

    @cached_property
    def _at_sites(self) -> sparse.csr_array:
        return self.matrix(self.fractions[:, None])

    def curve(
        self, name: str, kind: str, values: Array, span: Span, bounds: Bounds = (None, None)
    ) -> Trajectory:
        curve = super().curve(name, kind, values, span, bounds)
        return replace(curve, values=self._at_sites @ values) if self.degree > 1 else curve

    def _coefficients(self, values: Array) -> Array:
        if self.held:
            return values[:, None]
        nodes = (leggauss(self.degree + 1)[0] + 1) / 2
        fractions = within(self.edges, nodes)
        samples = self.matrix(fractions) @ values
        return through_pieces(nodes, samples.reshape(*fractions.shape, values.shape[1]))


@dataclass(frozen=True, eq=False)
class IndexBlock:
    """A quantity's variables, or a constraint's rows, shaped (sites, entries)."""

    item: Quantity | Constraint
    indices: Indices
    sites: TimeGrid

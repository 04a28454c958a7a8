"""Collocation on one interval, and on a whole mesh, as matrices."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from ocp_ext.arrays import Array, Indices
from ocp_ext.modeling.mesh import Collocation, Gauss, Lobatto
from ocp_ext.trajectory import interpolation_coefficients
from ocp_ext.transcription.jumps import inner_sides


@dataclass(frozen=True, eq=False)
class Rule:
    """A scheme on [0, 1]: `differences @ x(nodes) = rates @ x'(nodes[collocated])`.

    Attributes:
        nodes: Where the states have variables, from 0 to 1.
        collocated: Which of the nodes are collocation points.
        differences: Has a row for each node but the first, and a column for each node.
        rates: Has the same rows, and a column for each point.
        weights: Those of the quadrature on the points.
    """

    nodes: Array
    collocated: Indices
    differences: Array
    rates: Array
    weights: Array

    @property
    def sides(self) -> Array:
        """For each point, the side of its time on which the interval lies."""
        return inner_sides(self.nodes[self.collocated])


def lagrange(nodes: Array, at: Array, derivative: int = 0) -> Array:
    """The Lagrange polynomials of `nodes`, a column each, at `at`. Order -1 integrates from 0."""
    series = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    if derivative > 0:
        series = legendre.legder(series, derivative, scl=2)
    elif derivative < 0:
        series = legendre.legint(series, -derivative, lbnd=-1, scl=0.5)
    return np.asarray(legendre.legvander(2 * at - 1, len(series) - 1) @ series)


def symbolic_lagrange(nodes: Array, at: ca.MX) -> ca.MX:
    """The Lagrange polynomials of `nodes` at one symbolic place, as a column."""
    # The Legendre polynomials follow from Bonnet's recurrence.
    basis = [ca.MX(1), 2 * at - 1]
    for k in range(1, len(nodes) - 1):
        basis.append(((2 * k + 1) * basis[1] * basis[k] - k * basis[k - 1]) / (k + 1))
    series = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    return ca.DM(series.T) @ ca.vertcat(*basis[: len(nodes)])


def _roots(series: Array) -> Array:
    """The roots of a Legendre series, moved from [−1, 1] to [0, 1]."""
    return (np.sort(legendre.legroots(series).real) + 1) / 2


@cache
def rule(scheme: type, degree: int) -> Rule:
    """The rule of `Radau`, `Gauss` or `Lobatto` for states of this degree.

    With P the Legendre polynomials, the points are the roots of P[degree] − P[degree − 1] for
    Radau, those of P[degree] for Gauss, and the ends and the roots of P'[degree] for Lobatto.
    """
    top = np.eye(degree + 1)[degree]  # P[degree], as a series
    if issubclass(scheme, Lobatto):
        return _lobatto(np.concatenate([[0.0], _roots(legendre.legder(top)), [1.0]]))
    gauss = issubclass(scheme, Gauss)
    end = np.ones(1)
    points = _roots(top) if gauss else np.append(_roots(top - np.roll(top, -1))[:-1], 1.0)
    nodes = np.append(0.0, points)
    differences = lagrange(nodes, points, 1)
    rates = np.eye(degree)
    if gauss:  # One more row carries the polynomial to the interval's end.
        differences = np.block([[differences, np.zeros((degree, 1))], [-lagrange(nodes, end), 1]])
        nodes = np.append(nodes, 1.0)
        rates = np.eye(degree + 1, degree)
    return Rule(nodes, np.arange(1, degree + 1), differences, rates, lagrange(points, end, -1)[0])


def _lobatto(nodes: Array) -> Rule:
    # x(nodes) = x(0) + integrals @ x'. Solved for the later rates, each row holds just two of them.
    integrals = lagrange(nodes, nodes[1:], -1)
    inverse = np.linalg.inv(integrals[:, 1:])
    differences = np.column_stack([-inverse.sum(axis=1), inverse])
    rates = np.column_stack([inverse @ integrals[:, 0], np.eye(len(nodes) - 1)])
    return Rule(nodes, np.arange(len(nodes)), differences, rates, integrals[-1])


@dataclass(frozen=True, eq=False)
class Group:
    """The intervals of one degree, with their nodes and points as (intervals, ...) indices."""

    rule: Rule
    intervals: Indices
    nodes: Indices
    points: Indices


class Grid:
    """A mesh's nodes, where states live, and among them its points, where the model is evaluated.

    Args:
        mesh: The scheme, its breakpoints and its degrees.
        jumps: Whether the model or its controls may jump at breakpoints. Two Lobatto intervals
            then have a point each at their common node.

    Attributes:
        fractions: The nodes' times.
        edges: Which nodes are the breakpoints.
        point_nodes: The node of each point.
        other_nodes: The nodes that are no points.
        point_intervals: The interval of each point.
        point_sides: For each point, the side of its time on which its interval lies.
        weights: The points' quadrature weights, which add up to 1.
        groups: The intervals of each degree.
    """

    def __init__(self, mesh: Collocation, *, jumps: bool = False) -> None:
        self.breakpoints = mesh.breakpoints
        degrees = mesh.degrees
        widths = np.diff(self.breakpoints)
        scheme: type = type(mesh)
        rules = {int(degree): rule(scheme, int(degree)) for degree in np.unique(degrees)}
        strides = np.zeros(mesh.count, dtype=np.intp)
        for degree, one in rules.items():
            strides[degrees == degree] = len(one.nodes) - 1
        self.edges = np.append(0, np.cumsum(strides))
        self.fractions = np.zeros(self.edges[-1] + 1)
        collocated = np.zeros(len(self.fractions), dtype=bool)
        members = []
        for degree, one in rules.items():
            intervals = np.flatnonzero(degrees == degree)
            nodes = self.edges[intervals, None] + np.arange(len(one.nodes))
            starts = self.breakpoints[intervals, None]
            self.fractions[nodes] = starts + widths[intervals, None] * one.nodes
            collocated[nodes[:, one.collocated]] = True
            members.append((one, intervals, nodes))
        self.fractions[self.edges] = self.breakpoints
        self.point_nodes = np.flatnonzero(collocated)
        self.other_nodes = np.flatnonzero(~collocated)
        point_at = np.cumsum(collocated) - 1
        self.groups = [Group(r, i, n, point_at[n[:, r.collocated]]) for r, i, n in members]
        if jumps and isinstance(mesh, Lobatto):
            self.point_nodes = np.sort(np.append(self.point_nodes, self.edges[1:-1]))
            self.groups = [replace(g, points=g.points + g.intervals[:, None]) for g in self.groups]
        self._describe_points(widths)

    def _describe_points(self, widths: Array) -> None:
        self.point_sides = np.zeros(len(self.point_nodes))
        self.point_intervals = np.zeros(len(self.point_nodes), dtype=np.intp)
        self.weights = np.zeros(len(self.point_nodes))
        for group in self.groups:
            self.point_intervals[group.points] = group.intervals[:, None]
            self.point_sides[group.points] = group.rule.sides
            np.add.at(
                self.weights, group.points, widths[group.intervals, None] * group.rule.weights
            )

    def extrapolation(self, end: int) -> tuple[Indices, Array]:
        """The points, and their weights, that give a control at the start (0) or the end (1)."""
        interval = end * (len(self.breakpoints) - 2)
        group = next(g for g in self.groups if interval in g.intervals[[0, -1]])
        nodes = group.rule.nodes[group.rule.collocated]
        if nodes[-end] == end:
            return group.points[-end, [-end]], np.ones(1)
        weights = lagrange(nodes, np.array([float(end)]))[0]
        return group.points[-end], weights / weights.sum()

    def through_nodes(self, values: Array) -> Array:
        """Coefficients of the piecewise polynomial through values at the nodes."""
        pieces = [(g.intervals, g.rule.nodes, values[g.nodes]) for g in self.groups]
        return interpolation_coefficients(len(self.breakpoints) - 1, pieces)

    def through_points(self, values: Array) -> Array:
        """Coefficients of the piecewise polynomial through values at the points."""
        pieces = [
            (g.intervals, g.rule.nodes[g.rule.collocated], values[g.points]) for g in self.groups
        ]
        return interpolation_coefficients(len(self.breakpoints) - 1, pieces)

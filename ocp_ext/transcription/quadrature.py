"""Collocation on one interval, and on a whole mesh, as matrices."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ocp_ext.arrays import Array, Indices
from ocp_ext.modeling.mesh import Collocation, Gauss, Lobatto
from ocp_ext.trajectory import interpolation_coefficients


@dataclass(frozen=True, eq=False)
class Rule:
    """On [0, 1]: `differences @ x(nodes) = rates @ x'(nodes[collocated])`."""

    nodes: Array  # from 0 to 1
    collocated: Indices
    differences: Array  # a row for each node but the first
    rates: Array
    weights: Array  # of the quadrature on the collocated nodes


def lagrange(nodes: Array, at: Array, derivative: int = 0) -> Array:
    """The Lagrange polynomials of `nodes`, a column each, at `at`. Order -1 integrates from 0."""
    series = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    if derivative > 0:
        series = legendre.legder(series, derivative, scl=2)
    elif derivative < 0:
        series = legendre.legint(series, -derivative, lbnd=-1, scl=0.5)
    return np.asarray(legendre.legvander(2 * at - 1, len(series) - 1) @ series)


def _roots(series: Array) -> Array:
    return (np.sort(legendre.legroots(series).real) + 1) / 2


@cache
def rule(scheme: type, degree: int) -> Rule:
    top = np.eye(degree + 1)[degree]  # the Legendre polynomial of this degree
    if issubclass(scheme, Lobatto):
        nodes = np.concatenate([[0.0], _roots(legendre.legder(top)), [1.0]])
        # x(nodes) = x(0) + integrals @ x'. Solved for the later rates, each row holds just two.
        integrals = lagrange(nodes, nodes[1:], -1)
        inverse = np.linalg.inv(integrals[:, 1:])
        differences = np.column_stack([-inverse.sum(axis=1), inverse])
        rates = np.column_stack([inverse @ integrals[:, 0], np.eye(degree)])
        return Rule(nodes, np.arange(degree + 1), differences, rates, integrals[-1])
    gauss, end = issubclass(scheme, Gauss), np.ones(1)
    points = _roots(top) if gauss else np.append(_roots(top - np.roll(top, -1))[:-1], 1.0)
    nodes = np.append(0.0, points)
    differences, rates = lagrange(nodes, points, 1), np.eye(degree)
    if gauss:  # one more row carries the polynomial to the interval's end
        differences = np.block([[differences, np.zeros((degree, 1))], [-lagrange(nodes, end), 1]])
        nodes, rates = np.append(nodes, 1.0), np.eye(degree + 1, degree)
    return Rule(nodes, np.arange(1, degree + 1), differences, rates, lagrange(points, end, -1)[0])


@dataclass(frozen=True, eq=False)
class Group:
    """The intervals of one degree, with their nodes and points as (intervals, ...) indices."""

    rule: Rule
    intervals: Indices
    nodes: Indices
    points: Indices


class Grid:
    """A mesh's nodes, where states live, and among them its points, where the model is evaluated.

    Where controls jump at a node that two intervals collocate, each has a point of its own there.
    """

    def __init__(self, mesh: Collocation) -> None:
        self.breakpoints, degrees = mesh.breakpoints, mesh.degrees
        widths = np.diff(self.breakpoints)
        scheme: type = type(mesh)
        rules = {int(degree): rule(scheme, int(degree)) for degree in np.unique(degrees)}
        strides = np.zeros(mesh.count, dtype=np.intp)
        for degree, one in rules.items():
            strides[degrees == degree] = len(one.nodes) - 1
        self.edges = np.append(0, np.cumsum(strides))  # the nodes at the breakpoints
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
        self.point_nodes, self.other_nodes = np.flatnonzero(collocated), np.flatnonzero(~collocated)
        point_at = np.cumsum(collocated) - 1
        self.groups = [Group(r, i, n, point_at[n[:, r.collocated]]) for r, i, n in members]
        if mesh.controls and isinstance(mesh, Lobatto):
            self.point_nodes = np.sort(np.append(self.point_nodes, self.edges[1:-1]))
            self.groups = [replace(g, points=g.points + g.intervals[:, None]) for g in self.groups]
        self.point_intervals = np.zeros(len(self.point_nodes), dtype=np.intp)
        self.weights = np.zeros(len(self.point_nodes))
        for group in self.groups:
            self.point_intervals[group.points] = group.intervals[:, None]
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

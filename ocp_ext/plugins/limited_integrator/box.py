"""A program as an objective over a box. A row that is linear in one variable counts as a bound."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Nlp, Point

# Limits that cross by no more than this, relatively, differ only by rounding.
_CROSSING = 1e-14


def general_rows(nlp: Nlp) -> Indices:
    """The rows that are not linear in a single variable. From structure alone."""
    if nlp.m == 0:
        return np.zeros(0, dtype=np.intp)
    general = np.bincount(nlp.jacobian_pattern.rows.rows, minlength=nlp.m) > 1
    for part in nlp.compiled:
        weights = abs(part.element.weights[1:])
        if weights[~general].nnz:
            curved = np.zeros((part.element.points, part.element.outputs))
            curved[:, part.jacobian_outputs[part.curvature_pattern[0]]] = 1
            general |= weights @ curved.ravel() > 0
    return np.flatnonzero(general)


def narrowed(nlp: Nlp, instance: Instance) -> Instance:
    """The instance with its rows among its bounds, and its guess projected onto them."""
    if nlp.m == 0:
        return instance
    box = BoxProblem(Evaluator(nlp, instance), instance.guess)
    if box.empty:
        return instance
    return replace(instance, lbx=box.lower, ubx=box.upper, guess=box.clip(instance.guess))


class BoxProblem:
    """min f(x) with lower ≤ x ≤ upper, in the evaluator's units. `x` is any point in its bounds."""

    def __init__(self, evaluator: Evaluator, x: Array) -> None:
        self.evaluator, self.n = evaluator, evaluator.n
        self.lower, self.upper = evaluator.lbx.copy(), evaluator.ubx.copy()
        self.empty = False
        # How near a bound counts as on it, once the model has failed on one.
        self.reach: Array | None = None
        if evaluator.m:
            self._take_in_rows(x)

    def _take_in_rows(self, x: Array) -> None:
        evaluator, pattern = self.evaluator, self.evaluator.pattern
        slopes, offsets = _lines(evaluator, x)
        sloping = np.isfinite(slopes) & (slopes != 0) & np.isfinite(offsets[pattern.rows])
        rows, columns, slopes = pattern.rows[sloping], pattern.columns[sloping], slopes[sloping]
        ends = (np.stack([evaluator.lbg, evaluator.ubg])[:, rows] - offsets[rows]) / slopes
        low, high = ends.min(axis=0), ends.max(axis=0)
        np.maximum.at(self.lower, columns, low)
        np.minimum.at(self.upper, columns, high)
        self._rows, self._columns, self._slopes = rows, columns, slopes
        slack = _CROSSING * (np.abs(x[columns]) + np.abs(offsets[rows] / slopes))
        self._sets_lower = low + slack >= self.lower[columns]
        self._sets_upper = high - slack <= self.upper[columns]

        crossed = np.flatnonzero(self.lower > self.upper)
        lower, upper = self.lower[crossed], self.upper[crossed]
        middle = np.clip((lower + upper) / 2, evaluator.lbx[crossed], evaluator.ubx[crossed])
        self.lower[crossed] = self.upper[crossed] = middle
        missed = np.maximum(evaluator.lbg - offsets, offsets - evaluator.ubg)
        missed[rows] = 0  # which leaves the constant rows
        gaps = np.concatenate([lower - upper, missed]) / np.maximum(
            np.abs(np.concatenate([middle, offsets])), 1.0
        )
        self.empty = bool((gaps > 100 * _CROSSING).any())

    def clip(self, x: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(x, self.lower), self.upper))

    def missed_rows(self, x: Array) -> list[int]:
        """The rows that `x` misses even once it is clipped, as it does if the box is empty."""
        g = self.evaluator.values(self.clip(x))[1]
        return list(map(int, np.flatnonzero((g < self.evaluator.lbg) | (g > self.evaluator.ubg))))

    def value(self, x: Array) -> float:
        return self.evaluator.values(x)[0]

    def gradient(self, x: Array) -> Array:
        return self.evaluator.derivatives(x)[0]

    def limited(self, x: Array, gradient: Array) -> Mask:
        """The variables that are on a bound, and pushed against it."""
        below, above = (x, x) if self.reach is None else (x - self.reach, x + self.reach)
        on_lower, on_upper = below <= self.lower, above >= self.upper
        return np.asarray((on_lower & (gradient > 0)) | (on_upper & (gradient < 0)))

    def projected(self, x: Array, gradient: Array) -> Array:
        """The part of the gradient that no bound balances."""
        return np.where(self.limited(x, gradient), 0.0, gradient)

    def point(self, x: Array) -> Point:
        """`x` with the multipliers of equation 37. A bound that a row sets gives it its own."""
        gradient = self.gradient(x)
        lam_x = np.where(self.limited(x, gradient), -gradient, 0.0)
        lam_g = np.zeros(self.evaluator.m)
        if len(lam_g):
            force = lam_x[self._columns]
            bearing = np.flatnonzero(np.where(force > 0, self._sets_upper, self._sets_lower))
            columns, first = np.unique(self._columns[bearing], return_index=True)
            lam_g[self._rows[bearing[first]]] = lam_x[columns] / self._slopes[bearing[first]]
            lam_x[columns] = 0
        return Point(x, lam_x, lam_g)


def _lines(evaluator: Evaluator, x: Array) -> tuple[Array, Array]:
    """The rows' slopes, in the order of the Jacobian's pattern, and their values at zero."""
    nlp, pattern, units = evaluator.nlp, evaluator.pattern, evaluator.scaling
    if any(element.weights[1:].nnz for element in nlp.elements):
        slopes = evaluator.derivatives(x)[1]
        moved = np.bincount(pattern.rows, slopes * x[pattern.columns], nlp.m)
        return slopes, evaluator.values(x)[1] - moved
    # The objective may not exist at `x`, and here nothing need be evaluated.
    slopes = nlp.linear[1:].sum(axis=1)[pattern.rows] * units.variables[pattern.columns]
    offset = evaluator.instance.offset
    offsets = np.zeros(nlp.m) if offset is None else offset[1:] / units.constraints
    return slopes / units.constraints[pattern.rows], offsets

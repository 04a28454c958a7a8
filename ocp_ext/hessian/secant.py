"""Indefinite secant matrices, one for each output of an element, in its own sparsity pattern."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.hessian.structure import Structure, summing
from ocp_ext.nlp.evaluator import ElementView

Update = Literal["bofill", "sr1", "differences"]


class SecantBlocks:
    """Learns each output's Hessian, so that a change of multipliers costs nothing.

    The matrices are first measured by differences of the Jacobian. Each step then corrects them,
    and shows how well they predicted the Jacobian's change. Points that were predicted badly are
    measured again, the most harmful first, within a budget of `probes` Jacobians an iteration.
    All arrays have a column for each point.
    """

    def __init__(
        self, view: ElementView, structure: Structure, update: Update, probes: float
    ) -> None:
        self._view, self._structure = view, structure
        self._update, self._budget = update, probes
        self._upper = np.flatnonzero(structure.row <= structure.column)
        keys = structure.row[self._upper] * structure.inputs + structure.column[self._upper]
        positions, slots = np.unique(keys, return_inverse=True)
        self.rows, self.columns = np.divmod(positions, structure.inputs)
        self._to_block = summing(slots, len(positions))
        self._to_slope = summing(structure.slope, len(structure.slope_outputs))
        self._to_output = summing(structure.slope_outputs, structure.outputs)
        self._to_input = summing(structure.slope_inputs, structure.inputs)
        self._curved = np.isin(np.arange(len(structure.slope_outputs)), structure.slope)[:, None]
        self._entries = np.zeros((structure.size, view.element.points))
        self._lower, self._upper_bounds = (bound.T for bound in view.bounds)
        self._last: tuple[Array, Array, float] | None = None
        self._seeded = False
        self._credit = 0.0
        self._turn = 0
        self._stale = np.zeros(view.element.points)

    def observe(self, z: Array, jacobian: Array, multipliers: Array) -> None:
        """Take in a new iterate."""
        everywhere = np.arange(z.shape[1])
        last, self._last = self._last, (z, jacobian, self._view.jacobian_error)
        if self._update == "differences" or (not self._seeded and self._budget > 0):
            self._measure(z, jacobian, everywhere, self._structure.probes)
            self._seeded = True
            return
        if last is None:
            return
        step, change = z - last[0], jacobian - last[1]
        residual = change - self._times(self._entries, step)
        # What differs by no more than the Jacobians' own error says nothing about curvature.
        size = self._per_output(np.abs(jacobian))
        noise = 4 * max(last[2], self._last[2]) * size
        residual = np.where(self._curved & (np.abs(residual) > noise), residual, 0.0)
        residual[~np.isfinite(residual)] = 0
        self._correct(step, residual)
        if self._budget > 0:
            self._refresh(z, jacobian, step, change, residual, multipliers)

    def values(self, multipliers: Array) -> Array:
        """The entries at (`rows`, `columns`)."""
        weights = multipliers[self._structure.output[self._upper]]
        return np.asarray(self._to_block @ (self._entries[self._upper] * weights))

    def memory(self) -> Any:
        return self._entries.copy() if self._seeded else None

    def recall(self, memory: Any) -> None:
        self._entries, self._seeded = memory.copy(), True

    def _times(self, entries: Array, step: Array) -> Array:
        return np.asarray(self._to_slope @ (entries * step[self._structure.column]))

    def _per_output(self, values: Array) -> Array:
        """Sums over each output's Jacobian entries, repeated for each of them."""
        return np.asarray(self._to_output @ values)[self._structure.slope_outputs]

    def _correct(self, step: Array, residual: Array) -> None:
        """Change the matrices, within their patterns, so that they explain the residual."""
        slope, mirror, column = (
            self._structure.slope,
            self._structure.mirror,
            self._structure.column,
        )
        own = step[self._structure.slope_inputs] * self._curved
        along = self._per_output(residual * own)
        lengths = self._per_output(residual**2) * self._per_output(own**2)
        if self._update == "sr1":
            factor = _ratio(along**2 > 1e-16 * lengths, along)
        else:
            # Bofill's weight on the rank-one update fades as its denominator does.
            factor = _ratio(along, lengths)
        rank_one = (residual * factor)[slope] * residual[slope[mirror]]
        self._entries += rank_one
        if self._update == "sr1":
            return
        # The least symmetric change that removes the rest is u sᵀ + s uᵀ within the pattern. Two
        # conjugate-gradient steps give u exactly for a dense pattern, and nearly otherwise.
        rest = residual - self._times(rank_one, step)
        moves = step[column]
        inverse = _ratio(1.0, self._to_slope @ moves**2)
        direction = np.zeros_like(rest)
        previous = np.zeros_like(rest)
        for _ in range(2):
            scaled = inverse * rest
            current = self._per_output(rest * scaled)
            direction = scaled + _ratio(current, previous) * direction
            half = direction[slope] * moves
            matrix = half + half[mirror]
            image = self._to_slope @ (matrix * moves)
            length = _ratio(current, self._per_output(direction * image))
            self._entries += length[slope] * matrix
            rest, previous = rest - length * image, current

    def _refresh(
        self,
        z: Array,
        jacobian: Array,
        step: Array,
        change: Array,
        residual: Array,
        multipliers: Array,
    ) -> None:
        weights = multipliers[self._structure.slope_outputs]
        missed = np.linalg.norm(self._to_input @ (weights * residual), axis=0)
        seen = np.linalg.norm(self._to_input @ (weights * change), axis=0)
        poor = missed > 0.1 * seen
        groups, points = self._structure.probes, z.shape[1]
        self._credit = min(self._credit + self._budget * points, len(groups) * points)
        self._stale = np.where(poor, missed, 0)
        count = int(min(np.count_nonzero(poor), self._credit // len(groups)))
        if count:
            chosen = np.sort(np.argsort(-self._stale)[:count])
            self._credit -= count * len(groups)
            self._stale[chosen] = 0
            self._measure(z, jacobian, chosen, groups)

    def _measure(
        self, z: Array, jacobian: Array, points: Indices, groups: list[tuple[Indices, Indices]]
    ) -> None:
        """Take differences of the Jacobian at these points, within the variables' bounds."""
        structure, z, jacobian = self._structure, z[:, points], jacobian[:, points]
        above, below = self._upper_bounds[:, points] - z, z - self._lower[:, points]
        length = 3 * np.sqrt(self._view.jacobian_error) * np.maximum(np.abs(z), 1.0)
        upward = (above >= length) | (above >= below)
        steps = np.where(upward, np.minimum(length, above), -np.minimum(length, below))
        for inputs, entries in groups:
            moved = z.copy()
            moved[inputs] += steps[inputs]
            change = self._view.probe(moved.T, points).T - jacobian
            taken = (moved - z)[structure.column[entries]]
            measured = change[structure.slope[entries]] / np.where(taken == 0, np.nan, taken)
            known = self._entries[np.ix_(entries, points)]
            measured = np.where(np.isfinite(measured), measured, known)
            self._entries[np.ix_(entries, points)] = measured
            self._entries[np.ix_(structure.mirror[entries], points)] = measured


def _ratio(top: Any, bottom: Array) -> Array:
    """top / bottom, and zero where bottom is too small to divide by."""
    return np.asarray(top / np.where(np.abs(bottom) > 1e-150, bottom, np.inf))

"""Indefinite secant matrices, one for each output of an element, in its own sparsity pattern."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.hessian.structure import Structure
from ocp_ext.nlp.evaluator import ElementView

Update = Literal["bofill", "sr1", "differences"]


@dataclass(frozen=True)
class Policy:
    """When a point's matrices are measured again."""

    probes: float  # the budget, in Jacobians an iteration
    mismatch: float  # once they miss this share of the change in the Lagrangian's gradient
    distance: float  # or once the point has moved this far, since steps test only one direction


CHEAP = Policy(probes=20.0, mismatch=0.01, distance=0.03)
DEAR = Policy(probes=2.0, mismatch=0.05, distance=0.15)


class SecantBlocks:
    """Learns each output's Hessian, so that a change of multipliers costs nothing.

    The matrices are first measured by differences of the Jacobian. Each step then corrects them,
    and shows how well they predicted. Points that the policy doubts are measured again, the most
    harmful first. All arrays have a column for each point.
    """

    def __init__(
        self, view: ElementView, structure: Structure, update: Update, policy: Policy
    ) -> None:
        self._view, self._structure = view, structure
        self._update, self._policy = update, policy
        self.rows, self.columns = structure.triangle
        points = view.element.points
        self.partition = (len(structure.nonlinear), points)
        self._entries = np.zeros((structure.size, points))
        self._lower, self._upper = (bound.T.copy() for bound in view.bounds)
        self._last: tuple[Array, Array, float] | None = None
        self._measured = False
        self._moved, self._harm = np.zeros((2, points))  # since each point was measured
        self._credit = 0.0  # in probes of one point
        # The Jacobian entries that vary. A black box hides which, until steps show them.
        self._possible = np.bincount(structure.slope, minlength=len(structure.slope_inputs)) > 0
        self._varying = self._possible & (not view.part.expensive)

    def observe(self, z: Array, jacobian: Array, multipliers: Array) -> None:
        """Take in a new iterate."""
        structure, error = self._structure, self._view.jacobian_error
        last, self._last = self._last, (z, jacobian, error)
        if self._update == "differences" or (self._policy.probes and not self._measured):
            self._measure(z, jacobian, np.arange(z.shape[1]), structure.probes)
            self._measured = True
            return
        if last is None:
            return
        step, change = z - last[0], jacobian - last[1]
        # What differs by no more than the Jacobians' own error says nothing about curvature.
        noise = 4 * max(last[2], error) * self._per_output(np.abs(jacobian))
        if self._view.part.expensive:
            self._varying |= self._possible & (np.abs(change) > 10 * noise).any(axis=1)
        residual = change - self._times(self._entries, step)
        usable = self._varying[:, None] & (np.abs(residual) > noise) & np.isfinite(residual)
        residual = np.where(usable, residual, 0.0)
        wrong = np.asarray(usable.any(axis=0))
        if self._policy.probes:
            weights = multipliers[structure.slope_outputs]
            missed, seen = (
                np.sqrt(np.square(structure.to_input @ (weights * part)).sum(axis=0))
                for part in (residual, change)
            )
            self._harm += np.fmax(missed, 0.0)  # NaN counts as none
            self._moved += np.abs(step[structure.nonlinear]).max(axis=0)
            doubted = (missed > self._policy.mismatch * seen) | (
                self._moved > self._policy.distance
            )
            wrong[self._refresh(z, jacobian, doubted)] = False
        if wrong.any():
            points = np.flatnonzero(wrong)
            own = np.take(step, points, axis=1), np.take(residual, points, axis=1)
            self._entries[:, points] += self._correction(*own)

    def values(self, multipliers: Array) -> Array:
        """The entries at (`rows`, `columns`)."""
        structure = self._structure
        weights = multipliers[structure.output[structure.upper]]
        return np.asarray(structure.to_triangle @ (self._entries[structure.upper] * weights))

    def memory(self) -> Any:
        return (self._entries.copy(), self._varying.copy()) if self._measured else None

    def recall(self, memory: Any) -> None:
        self._entries, self._varying = (part.copy() for part in memory)
        self._measured = True

    def _times(self, entries: Array, step: Array) -> Array:
        return np.asarray(self._structure.to_slope @ (entries * step[self._structure.column]))

    def _per_output(self, values: Array) -> Array:
        """Sums over each output's Jacobian entries, repeated for each of them."""
        return np.asarray(self._structure.to_output @ values)[self._structure.slope_outputs]

    def _correction(self, step: Array, residual: Array) -> Array:
        """A change of the matrices, within their patterns, that explains the residual."""
        structure = self._structure
        slope, mirror = structure.slope, structure.mirror
        own = step[structure.slope_inputs] * self._varying[:, None]
        along = self._per_output(residual * own)
        lengths = self._per_output(residual**2) * self._per_output(own**2)
        if self._update == "sr1":
            factor = _ratio(along**2 > 1e-16 * lengths, along)
        else:
            # Bofill's weight on the rank-one update fades as its denominator does.
            factor = _ratio(along, lengths)
        change: Array = (residual * factor)[slope] * residual[slope[mirror]]
        if self._update == "sr1":
            return change
        # The least symmetric change that removes the rest is u sᵀ + s uᵀ within the pattern. Two
        # conjugate-gradient steps give u exactly for a dense pattern, and nearly otherwise.
        rest = residual - self._times(change, step)
        moves = own[slope[mirror]] * self._varying[slope, None]
        inverse = _ratio(1.0, structure.to_slope @ moves**2)
        direction, previous = np.zeros((2, *rest.shape))
        for _ in range(2):
            scaled = inverse * rest
            current = self._per_output(rest * scaled)
            direction = scaled + _ratio(current, previous) * direction
            half = direction[slope] * moves
            matrix = half + half[mirror]
            image = structure.to_slope @ (matrix * moves)
            # A pattern with no diagonal may be unable to explain it, and would ask for any length.
            length = np.minimum(_ratio(current, self._per_output(direction * image)), 2.0)
            change += length[slope] * matrix
            rest, previous = rest - length * image, current
        return change

    def _refresh(self, z: Array, jacobian: Array, doubted: Mask) -> Indices:
        """Measure as many of the doubted points as the budget allows, and say which."""
        slope, mirror = self._structure.slope, self._structure.mirror
        live = self._varying[slope] & self._varying[slope[mirror]]
        groups = [(inputs, e[live[e]]) for inputs, e in self._structure.probes if live[e].any()]
        if not groups:
            return np.zeros(0, dtype=np.intp)
        self._credit += self._policy.probes * len(doubted)
        count = min(int(doubted.sum()), int(self._credit // len(groups)))
        chosen = np.flatnonzero(doubted)
        if count < len(chosen):
            chosen = np.sort(chosen[np.argsort(-self._harm[chosen])[:count]])
        if count:
            self._credit -= count * len(groups)
            self._measure(z, jacobian, chosen, groups)
        return chosen

    def _measure(
        self, z: Array, jacobian: Array, points: Indices, groups: list[tuple[Indices, Indices]]
    ) -> None:
        """Take differences of the Jacobian at these points, within the variables' bounds."""
        structure = self._structure
        z, jacobian, lower, upper, matrices = (
            part.take(points, axis=1)  # which, unlike indexing, keeps rows contiguous
            for part in (z, jacobian, self._lower, self._upper, self._entries)
        )
        above, below = upper - z, z - lower
        length = 3 * np.sqrt(self._view.jacobian_error) * np.maximum(np.abs(z), 1.0)
        upward = (above >= length) | (above >= below)
        steps = np.where(upward, np.minimum(length, above), -np.minimum(length, below))
        for inputs, entries in groups:
            moved, slopes = z.copy(), structure.slope[entries]
            moved[inputs] += steps[inputs]
            probed = self._view.probe(moved.T, points, structure.row[entries])
            taken = (moved - z)[structure.column[entries]]
            measured = (probed.T[slopes] - jacobian[slopes]) / taken
            measured = np.where(np.isfinite(measured), measured, matrices[entries])
            matrices[entries] = matrices[structure.mirror[entries]] = measured
        self._entries[:, points] = matrices
        self._moved[points] = self._harm[points] = 0


def _ratio(top: Any, bottom: Array) -> Array:
    """top / bottom, and zero where bottom is too small to divide by."""
    return np.asarray(top / np.where(np.abs(bottom) > 1e-150, bottom, np.inf))

"""Indefinite secant matrices, one for each output of an element, in its own sparsity pattern.

Output i has a matrix Hᵢ at each point, and the point's block is Σ mᵢHᵢ for the multipliers m. After
a step s that changes the output's gradient by y, the residual is r = y − Hs. The update is Bofill's
blend of the symmetric rank-one (SR1) update and Powell's symmetric Broyden update:

    φ = (rᵀs)² / (‖r‖² ‖s‖²)
    H₊ = H + φ r rᵀ / rᵀs + u sᵀ + s uᵀ

Both terms are kept within the sparsity pattern, and u is chosen so that H₊s = y. A step tests only
one direction, so the matrices are also measured by probes: finite differences of the Jacobian.

The scheme is this package's own. docs/methods/partitioned-hessians.md describes it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.hessian.structure import Structure
from ocp_ext.nlp.evaluator import ElementView

Update = Literal["bofill", "sr1", "differences"]


@dataclass(frozen=True)
class ProbePolicy:
    """When a point's matrices are stale, and how much may be spent on measuring them again.

    Attributes:
        probes: The budget, in Jacobian evaluations an iteration.
        mismatch: They are stale if they miss this share of the change in the Lagrangian's gradient.
        distance: They are also stale once the point has moved this far, in scaled variables.
    """

    probes: float
    mismatch: float
    distance: float


# Symbolic functions are cheap to probe. Black boxes, callbacks and integrators are expensive.
CHEAP = ProbePolicy(probes=20.0, mismatch=0.01, distance=0.03)
EXPENSIVE = ProbePolicy(probes=2.0, mismatch=0.05, distance=0.15)

# Noise. A residual within this multiple of the Jacobian's own error says nothing about curvature.
_NOISE_FACTOR = 4
# A black box's Jacobian entry is known to vary once it changes by this multiple of the noise.
_VARYING_FACTOR = 10
# A probe's length is this multiple of the square root of the Jacobian's relative error. The root
# balances that error against the truncation error of a forward difference.
_PROBE_LENGTH_FACTOR = 3

# The update. Plain SR1 divides by rᵀs, so it is skipped where φ is below this.
_MIN_SR1_WEIGHT = 1e-16
# This many conjugate-gradient steps give u exactly for a dense pattern, and nearly otherwise.
_CG_STEPS = 2
# A pattern with no diagonal may be unable to give H₊s = y, and would ask for unbounded steps.
_MAX_CG_STEP_LENGTH = 2.0
# Dividing by less than this could overflow.
_MIN_DENOMINATOR = 1e-150


class SecantBlocks:
    """Learns each output's Hessian, so that a change of multipliers costs nothing.

    The matrices are first measured by differences of the Jacobian. Each step then corrects them,
    and shows how well they predicted. Points that the policy finds stale are measured again, those
    with the largest errors first. All arrays have a column for each point.
    """

    def __init__(
        self, view: ElementView, structure: Structure, update: Update, policy: ProbePolicy
    ) -> None:
        self._view = view
        self._structure = structure
        self._update = update
        self._policy = policy
        self.rows, self.columns = structure.triangle
        points = view.element.points
        self.partition = (len(structure.nonlinear), points)  # (size, count)
        self._entries = np.zeros((structure.size, points))
        self._lower, self._upper = (bound.T.copy() for bound in view.bounds)
        self._last: tuple[Array, Array, float] | None = None
        self._measured = False
        # Sums since each point was last measured: its steps, and the errors of its predictions.
        self._moved = np.zeros(points)
        self._gradient_error = np.zeros(points)
        self._credit = 0.0  # the unspent budget, in probes of one point
        # The Jacobian entries that vary. A black box hides which, until steps show them.
        self._possible = (
            np.bincount(structure.derivative, minlength=len(structure.jacobian_inputs)) > 0
        )
        self._varying = self._possible & (not view.part.expensive)

    def observe(self, z: Array, jacobian: Array, multipliers: Array) -> None:
        """Update the matrices for a new iterate."""
        structure = self._structure
        error = self._view.jacobian_error
        last = self._last
        self._last = (z, jacobian, error)
        # Measure every point at the first iterate, or at each one under "differences".
        if self._update == "differences" or (self._policy.probes and not self._measured):
            self._measure(z, jacobian, np.arange(z.shape[1]), structure.probes)
            self._measured = True
            return
        if last is None:
            return
        last_z, last_jacobian, last_error = last
        step = z - last_z
        change = jacobian - last_jacobian
        # Form the residual r = y − Hs, and drop the entries that are no larger than the noise.
        noise = _NOISE_FACTOR * max(last_error, error) * self._per_output(np.abs(jacobian))
        if self._view.part.expensive:
            self._varying |= self._possible & (np.abs(change) > _VARYING_FACTOR * noise).any(axis=1)
        residual = change - self._times(self._entries, step)
        usable = self._varying[:, None] & (np.abs(residual) > noise) & np.isfinite(residual)
        residual = np.where(usable, residual, 0.0)
        wrong = np.asarray(usable.any(axis=0))
        if self._policy.probes:
            # Compare the error in the Lagrangian's gradient with its whole change, point by point.
            weights = multipliers[structure.jacobian_outputs]
            missed, seen = (
                np.sqrt(np.square(structure.to_input @ (weights * part)).sum(axis=0))
                for part in (residual, change)
            )
            self._gradient_error += np.fmax(missed, 0.0)  # NaN counts as none
            self._moved += np.abs(step[structure.nonlinear]).max(axis=0)
            # Measure stale points again. Those that are measured need no correction.
            stale = (missed > self._policy.mismatch * seen) | (self._moved > self._policy.distance)
            wrong[self._refresh(z, jacobian, stale)] = False
        # Correct the other mispredicted points by the secant update.
        if wrong.any():
            points = np.flatnonzero(wrong)
            own = np.take(step, points, axis=1), np.take(residual, points, axis=1)
            self._entries[:, points] += self._correction(*own)

    def values(self, multipliers: Array) -> Array:
        """The entries of Σ mᵢHᵢ at (`rows`, `columns`), with a column for each point."""
        structure = self._structure
        weights = multipliers[structure.output[structure.upper]]
        return np.asarray(structure.to_triangle @ (self._entries[structure.upper] * weights))

    def memory(self) -> Any:
        """What has been learned, for `recall`. None if the matrices were never measured."""
        return (self._entries.copy(), self._varying.copy()) if self._measured else None

    def recall(self, memory: Any) -> None:
        """Continue from the `memory` of an earlier solve."""
        self._entries, self._varying = (part.copy() for part in memory)
        self._measured = True

    def _times(self, entries: Array, step: Array) -> Array:
        """The product Hs for each output, arranged like the Jacobian's entries."""
        return np.asarray(self._structure.to_jacobian @ (entries * step[self._structure.column]))

    def _per_output(self, values: Array) -> Array:
        """Sum over each output's Jacobian entries, and repeat the sum for each of them."""
        return np.asarray(self._structure.to_output @ values)[self._structure.jacobian_outputs]

    def _correction(self, step: Array, residual: Array) -> Array:
        """The change H₊ − H, within the sparsity patterns, that removes the residual."""
        structure = self._structure
        derivative, mirror = structure.derivative, structure.mirror
        own = step[structure.jacobian_inputs] * self._varying[:, None]  # s, for each output
        along = self._per_output(residual * own)  # rᵀs
        lengths = self._per_output(residual**2) * self._per_output(own**2)  # ‖r‖² ‖s‖²
        # Form the rank-one term, factor × r rᵀ.
        if self._update == "sr1":
            factor = _ratio(along**2 > _MIN_SR1_WEIGHT * lengths, along)
        else:
            # This is φ / rᵀs, which stays finite as rᵀs vanishes.
            factor = _ratio(along, lengths)
        change: Array = (residual * factor)[derivative] * residual[derivative[mirror]]
        if self._update == "sr1":
            return change
        # The smallest symmetric change that removes the rest of the residual is u sᵀ + s uᵀ, within
        # the pattern. Solve for u by conjugate gradients, with a diagonal preconditioner.
        rest = residual - self._times(change, step)
        moves = own[derivative[mirror]] * self._varying[derivative, None]
        inverse = _ratio(1.0, structure.to_jacobian @ moves**2)
        direction, previous = np.zeros((2, *rest.shape))
        for _ in range(_CG_STEPS):
            # Find the next conjugate direction d.
            scaled = inverse * rest
            current = self._per_output(rest * scaled)
            direction = scaled + _ratio(current, previous) * direction
            # Form the matrix d sᵀ + s dᵀ, and its product with s.
            half = direction[derivative] * moves
            matrix = half + half[mirror]
            image = structure.to_jacobian @ (matrix * moves)
            # Step along it, and update the residual.
            length = _ratio(current, self._per_output(direction * image))
            length = np.minimum(length, _MAX_CG_STEP_LENGTH)
            change += length[derivative] * matrix
            rest = rest - length * image
            previous = current
        return change

    def _refresh(self, z: Array, jacobian: Array, stale: Mask) -> Indices:
        """Measure as many of the stale points as the budget allows, and return their indices."""
        derivative, mirror = self._structure.derivative, self._structure.mirror
        # Probe only the entries that are known to vary.
        live = self._varying[derivative] & self._varying[derivative[mirror]]
        groups = [(inputs, e[live[e]]) for inputs, e in self._structure.probes if live[e].any()]
        if not groups:
            return np.zeros(0, dtype=np.intp)
        # Add this iteration's budget. If it is short, the largest errors go first.
        self._credit += self._policy.probes * len(stale)
        count = min(int(stale.sum()), int(self._credit // len(groups)))
        chosen = np.flatnonzero(stale)
        if count < len(chosen):
            chosen = np.sort(chosen[np.argsort(-self._gradient_error[chosen])[:count]])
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
        # Step upwards, unless the upper bound is too near and there is more room below.
        above, below = upper - z, z - lower
        length = (
            _PROBE_LENGTH_FACTOR * np.sqrt(self._view.jacobian_error) * np.maximum(np.abs(z), 1.0)
        )
        upward = (above >= length) | (above >= below)
        steps = np.where(upward, np.minimum(length, above), -np.minimum(length, below))
        for inputs, entries in groups:
            # One Jacobian, with the group's inputs perturbed, gives all the group's entries.
            derivatives = structure.derivative[entries]
            moved = z.copy()
            moved[inputs] += steps[inputs]
            probed = self._view.probe(moved.T, points, structure.row[entries])
            taken = (moved - z)[structure.column[entries]]
            measured = (probed.T[derivatives] - jacobian[derivatives]) / taken
            # Keep the old value where a probe failed, and fill both triangles.
            measured = np.where(np.isfinite(measured), measured, matrices[entries])
            matrices[entries] = matrices[structure.mirror[entries]] = measured
        self._entries[:, points] = matrices
        self._moved[points] = self._gradient_error[points] = 0


def _ratio(top: Any, bottom: Array) -> Array:
    """top / bottom, and zero where bottom is too small to divide by."""
    return np.asarray(top / np.where(np.abs(bottom) > _MIN_DENOMINATOR, bottom, np.inf))

"""The linear-quadratic subproblem, v = P(z(v)) with z(v) = target - K (v - u), by active sets.

Each inner method is Newton's method on the residual F = v - P(z), with its own stand-in D for the
derivative of P: the step d solves (I + D K) d = -F. Algorithm 4.1 has D = 0 where the set is
active, and projects afterwards. Semismooth Newton has the true derivative, which for a box makes
it the primal-dual active-set method.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.plugins.convex_active_set.reduced import AdmissibleSet


@dataclass(frozen=True)
class _Settings:
    """How the inner methods judge their progress."""

    # A full step is taken unexamined if it cuts the smallest residual so far by this factor.
    progress: float = 0.9
    # A method is given up after this many steps that did not. Its residual need not fall at each.
    patience: int = 3
    # The entries of past residuals that are kept for orthogonalisation. A large problem keeps none,
    # as there the work would rival that of the sweeps.
    kept_entries: int = 100_000


_SETTINGS = _Settings()


class NotConvexError(Exception):
    """The subproblem curves downwards along a direction in which the control is free."""

    def __init__(self, curvature: float) -> None:
        self.curvature = curvature  # relative to the weights


@dataclass(frozen=True)
class _InnerIterate:
    """A control v of the subproblem, with its residual."""

    move: Array  # v - u, kept by itself because K would amplify the rounding error of v
    control: Array  # v
    target: Array  # z(v)
    residual: Array  # F
    derivative: Callable[[Array], Array]  # the product with D
    norm: float  # of F, weighted by W
    slide: bool  # whether D is the projection's true derivative


class _PastResiduals:
    """Keeps new residuals orthogonal to the first few.

    Rounding otherwise makes conjugate gradients find K's largest eigenvalues again and again.
    """

    def __init__(self, room: int, weights: Array) -> None:
        self._weights = weights
        self._count = 0
        self._vectors, self._duals = np.empty((2, room, weights.size))

    def add(self, residual: Array, free: Array, energy: float) -> None:
        """Keep a residual r, if there is room. `free` is D r, and `energy` is <r, W D r>."""
        if self._count < len(self._vectors):
            self._vectors[self._count] = residual
            self._duals[self._count] = self._weights * free / energy
            self._count += 1

    def remove_from(self, residual: Array) -> None:
        """Subtract, in place, the residual's components along those that are kept."""
        if self._count:
            residual -= (self._duals[: self._count] @ residual) @ self._vectors[: self._count]


class Subproblem:
    """Iterates towards the minimum of one quadratic model over the sets.

    `coupling` multiplies by K, and `start` is the control u with its target.
    """

    def __init__(
        self,
        sets: AdmissibleSet,
        weights: Array,
        coupling: Callable[[Array], Array],
        start: tuple[Array, Array],
        *,
        slide: bool,
        cg_reduction: float,
        max_cg: int,
    ) -> None:
        self._sets = sets
        self._weights = weights
        self._coupling = coupling
        self._cg_reduction = cg_reduction
        self._max_cg = max_cg
        self._origin, self._target = start
        self._setbacks = 0
        self.now = self._iterate_at(np.zeros_like(self._origin), self._target, slide)
        self._least_norm = self.now.norm

    def step(self, goal: float) -> bool:
        """One inner iteration, aiming for a residual norm of `goal`. False if none is possible."""
        return self._semismooth(goal) if self.now.slide else self._fix_and_project()

    def _fix_and_project(self) -> bool:
        """Algorithm 4.1. It need not converge, so it hands over if it stops making progress."""
        _, change = self._direction(self._cg_reduction * self.now.norm)
        step = self._sets.project(self.now.target - change) - self.now.control
        self.now = self._iterate_at(
            self.now.move + step, self.now.target - self._coupling(step), False
        )
        self._setbacks += not self.now.norm <= _SETTINGS.progress * self._least_norm
        self._least_norm = min(self._least_norm, self.now.norm)
        if self._setbacks == _SETTINGS.patience:
            self.now = self._iterate_at(np.zeros_like(step), self._target, slide=True)
            self._least_norm = self.now.norm
            self._setbacks = 0
        return True

    def _semismooth(self, goal: float) -> bool:
        """A semismooth Newton step, which is shortened if it does not cut the residual."""
        now = self.now
        step, change = self._direction(max(self._cg_reduction * now.norm, goal / 2))
        trial = self._moved(step, change, 1.0)
        if not trial.norm <= _SETTINGS.progress * self._least_norm:
            length = self._dual_search(step, change)
            if not length and self._setbacks < _SETTINGS.patience:
                self._setbacks += 1
                length = self._residual_search(step, change)
            if not length:
                return False
            trial = self._moved(step, change, length)
        self.now = trial
        self._least_norm = min(self._least_norm, trial.norm)
        return True

    def _direction(self, tolerance: float) -> tuple[Array, Array]:
        """The Newton step d, and K d, by conjugate gradients.

        With d = (D - I) F + D q, the equation for q is (I + K D) q = -F - K (D - I) F. It is
        self-adjoint in the product <a, W D b>, so D enters like a preconditioner.
        """
        now = self.now
        dot = self._dot
        step = now.derivative(now.residual) - now.residual
        change = self._coupling(step) if step.any() else np.zeros_like(step)
        cg_residual = -now.residual - change
        free = now.derivative(cg_residual)
        search = cg_residual.copy()
        move = free
        energy = dot(cg_residual, free)
        past = _PastResiduals(
            min(self._max_cg, _SETTINGS.kept_entries // cg_residual.size), self._weights
        )
        for _ in range(self._max_cg):
            # The second test makes the step a direction of descent for the dual function.
            if energy <= 0 or (
                dot(free, free) <= tolerance**2
                and (not now.slide or self._descends(step, change, free))
            ):
                break
            response = self._coupling(move)
            curvature = dot(move, search) + dot(move, response)
            if not curvature > 0:
                raise NotConvexError(curvature / dot(move, move))
            length = energy / curvature
            step += length * move
            change += length * response
            response += search
            past.add(cg_residual, free, energy)
            cg_residual -= length * response
            past.remove_from(cg_residual)
            free = now.derivative(cg_residual)
            previous = energy
            energy = dot(cg_residual, free)
            search *= energy / previous
            search += cg_residual
            move = free + energy / previous * move
        return step, change

    def _descends(self, step: Array, change: Array, error: Array) -> bool:
        """Whether the step is accurate enough to lead downhill on the dual function."""
        derivative = self._dot(change, self.now.residual)
        return abs(self._dot(change, error)) <= abs(derivative) / 2 or (
            self._dot(error, error) <= (1e-6 * self.now.norm) ** 2
        )

    def _dual_search(self, step: Array, change: Array) -> float:
        """Minimise the dual function along the step, which costs projections but no sweep.

        Its gradient is W K F. It is convex if K is positive semidefinite, and the search then
        makes the iteration converge from any start. Zero if it cannot be used.
        """
        now = self.now
        curvature = self._dot(change, step)
        first = self._dot(change, now.residual)
        if first >= 0 or curvature < 0:
            return 0.0

        def derivative(length: float) -> float:
            nearest = self._sets.project(now.target - length * change)
            return self._dot(change, now.control - nearest) + length * curvature

        # Bisect for a length at which the derivative has shrunk to a tenth, and is still negative.
        low = 0.0
        high = 1.0
        length = 1.0
        for _ in range(60):
            value = derivative(length)
            if value <= 0 and (length == 1 or value >= 0.1 * first):
                return length
            low, high = (length, high) if value < 0 else (low, length)
            length = (low + high) / 2 if low else high / 4
        return low

    def _residual_search(self, step: Array, change: Array) -> float:
        """The longest of a few halved steps that cuts the residual, or zero."""
        for length in 0.5 ** np.arange(8):
            if self._moved(step, change, length).norm <= (1 - 0.1 * length) * self.now.norm:
                return float(length)
        return 0.0

    def _moved(self, step: Array, change: Array, length: float) -> _InnerIterate:
        return self._iterate_at(
            self.now.move + length * step, self.now.target - length * change, True
        )

    def _iterate_at(self, move: Array, target: Array, slide: bool) -> _InnerIterate:
        control = self._origin + move
        nearest, derivative = self._sets.linearize(target, slide=slide)
        residual = control - nearest
        norm = self._dot(residual, residual) ** 0.5
        return _InnerIterate(move, control, target, residual, derivative, norm, slide)

    def _dot(self, a: Array, b: Array) -> float:
        return float(np.einsum("i,i,i", a, self._weights, b))

"""The generalised Newton method: linearise the dynamics, keep the sets as they are."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, TypeVar, cast

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.convex_active_set.reduced import Admissible, Expansion, Ray, rounding
from ocp_ext.plugins.convex_active_set.subproblem import NotConvex, Subproblem
from ocp_ext.plugins.monitor import Monitor

_Iterate = TypeVar("_Iterate", bound=Expansion)

_ARMIJO = 1e-4
_MOST_MODELS = 14
# A shorter step than this, from Newton's model or from a cautious one, leads to the next model.
_SHORTEST_NEWTON, _SHORTEST = 0.2, 0.01
# Newton's model is kept if a proximal term up to this multiple of the weights makes it convex.
_MILD_SHIFT = 3.0
# So many steps in a row that change neither the cost nor the error are a stall.
_PATIENCE = 5


@dataclass(frozen=True)
class Step:
    """How an iterate was reached."""

    change: float = 0.0  # the largest in any control
    length: float = 1.0  # the share of the full step that the line search took
    inner: tuple[float, ...] = ()  # the subproblem's error after each inner iteration
    safeguards: tuple[str, ...] = ()

    def record(self, cost: float, error: float, sweeps: int) -> dict[str, Any]:
        return {"cost": cost, "error": error, "sweeps": sweeps, **asdict(self)}


class _OutOfTime(Exception):
    pass


@dataclass
class Newton:
    """Minimises a cost over the sets. Every control on the way is admissible.

    A model that is not convex, or whose step fails the line search, loses its second-order term
    in λ, and then gains a proximal term.
    """

    sets: Admissible
    slide: bool
    inner_reduction: float
    cg_reduction: float
    max_inner: int
    max_cg: int
    monitor: Monitor
    stop: Status = Status.STALLED  # why `iterate` last ended

    def iterate(self, here: _Iterate, tol: float) -> Iterator[tuple[_Iterate, Step]]:
        """The iterates after `here`. The caller reports each to the monitor."""
        unit, idle, least = max(here.error, 1.0), 0, here.error
        while here.error > tol:
            if limit := self.monitor.limit:
                self.stop = limit
                return
            # Asking for ever more makes convergence quadratic; asking for more than tol is waste.
            error = here.error
            goal = min(self.inner_reduction * error, max(error**2 / unit, 0.3 * tol))
            try:
                found = self._advance(here, goal)
            except _OutOfTime:
                found = None
            if found is None or idle == _PATIENCE:
                self.stop = self.monitor.limit or Status.STALLED
                return
            cost, here = here.cost, cast(_Iterate, found[0])
            idle += 1
            if abs(here.cost - cost) > rounding(cost) or here.error < 0.7 * least:
                idle, least = 0, here.error
            yield here, found[1]
        self.stop = Status.SUCCESS

    def _advance(self, here: Expansion, goal: float) -> tuple[Expansion, Step] | None:
        inner: list[float] = []
        share, shift = 1.0, 0.0
        for _ in range(_MOST_MODELS):
            notes = ["Gauss-Newton"] * (not share) + [f"proximal term {shift:.2g}"] * (shift > 0)
            needed = None
            try:
                ray = self._minimise(here, share, shift, goal, inner, notes)
            except NotConvex as bend:
                ray, needed = None, max(shift - 2 * (1 + shift) * bend.curvature, 4 * shift, 0.05)
            shortest = _SHORTEST_NEWTON if share else _SHORTEST
            if ray is not None and (found := self._search(ray, shortest, here.error)):
                there, length = found
                change = largest(there.control - here.control)
                return there, Step(change, length, tuple(inner), tuple(notes))
            if share and not (needed and needed <= _MILD_SHIFT):
                share = shift = 0.0
            else:
                shift = needed or max(1.0, 10 * shift)
        return None

    def _minimise(
        self,
        here: Expansion,
        share: float,
        shift: float,
        goal: float,
        inner: list[float],
        notes: list[str],
    ) -> Ray | None:
        """Solve the subproblem, with `shift` times the weights added to its Hessian."""

        def coupling(direction: Array) -> Array:
            self._check_time()
            product = here.coupling(direction, share)
            return product / (1 + shift) if shift else product

        def error() -> float:
            now = problem.now
            return here.model_error(now.residual, (now.target - now.control) * (1 + shift))

        control, target = here.control, here.target(share)
        problem = Subproblem(
            self.sets,
            here.weights,
            coupling,
            (control, control + (target - control) / (1 + shift) if shift else target),
            slide=self.slide,
            cg_reduction=self.cg_reduction,
            max_cg=self.max_cg,
        )
        left = error()
        for remaining in reversed(range(self.max_inner)):
            aim = problem.now.norm * (goal / left if left > goal else self.inner_reduction)
            stuck = not problem.step(aim)
            inner.append(left := error())
            if left <= goal or ((stuck or not remaining) and left < here.error):
                if ray := here.ray(problem.now.move, share):
                    notes += ["semismooth"] * (problem.now.slide and not self.slide)
                    return ray
                goal = self.cg_reduction * left
            if stuck or not left > 0:
                break
        return None

    def _search(self, ray: Ray, shortest: float, error: float) -> tuple[Expansion, float] | None:
        """Backtrack until the merit falls."""
        length = 1.0
        while length >= shortest:
            self._check_time()
            rise, promised = ray.rise(length), length * ray.slope
            # Where the merit cannot tell the two points apart, the error decides.
            blurred = -promised <= ray.noise
            if rise <= (ray.noise if blurred else _ARMIJO * promised):
                there = ray.arrive()
                if there.error < (error if blurred else np.inf):
                    return there, length
            if blurred:
                break
            best = -promised / (2 * (rise - promised)) if promised < rise < np.inf else 0.25
            length *= min(max(best, 0.25), 0.5)
        return None

    def _check_time(self) -> None:
        if self.monitor.seconds_left <= 0:
            raise _OutOfTime

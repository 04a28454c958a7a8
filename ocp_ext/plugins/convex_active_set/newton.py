"""The outer, generalised Newton method: linearise the dynamics, and keep the sets as they are.

At the control u, the next iterate minimises the quadratic model

    (v − u)ᵀ W (u − target) + ½ (v − u)ᵀ W (I + K) (v − u)

over admissible v, in the terms of `reduced.Expansion`. The paper has no globalisation. The line
search and the two changes to a model that is not convex are ours.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, TypeVar, cast

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.convex_active_set.reduced import AdmissibleSet, Expansion, SearchLine, rounding
from ocp_ext.plugins.convex_active_set.subproblem import NotConvexError, Subproblem
from ocp_ext.plugins.monitor import Monitor

_Iterate = TypeVar("_Iterate", bound=Expansion)


@dataclass(frozen=True)
class _Safeguards:
    """When a step is accepted, a model is changed, or the method gives up."""

    # A step must achieve this share of the decrease that its derivative predicts.
    armijo: float = 1e-4
    # Models for one iteration. The proximal term grows at least fourfold from one to the next.
    most_models: int = 14
    # A step that the search cuts below this length leads to the next model. Newton's model is left
    # sooner, as the Gauss-Newton one is then likely to do better.
    shortest_newton_step: float = 0.2
    shortest_step: float = 0.01
    # Newton's model is kept if a proximal term up to this multiple of the weights makes it convex.
    mild_shift: float = 3.0
    # So many steps in a row that change neither the cost nor the error are a stall.
    patience: int = 5


_SAFEGUARDS = _Safeguards()


@dataclass(frozen=True)
class StepRecord:
    """How an iterate was reached."""

    change: float = 0.0  # the largest in any control
    length: float = 1.0  # the share of the full step that the line search took
    inner: tuple[float, ...] = ()  # the subproblem's error after each inner iteration
    safeguards: tuple[str, ...] = ()

    def record(self, cost: float, error: float, sweeps: int) -> dict[str, Any]:
        """The step's entry in `solution.steps`."""
        return {"cost": cost, "error": error, "sweeps": sweeps, **asdict(self)}


class _OutOfTimeError(Exception):
    """The time limit came in the middle of an iteration."""


@dataclass
class Newton:
    """Minimises a cost over the sets. Every control on the way is admissible.

    A model that is not convex, or whose step fails the line search, loses its second-order term
    in λ, and then gains a proximal term.

    Attributes:
        sets: Where the controls may lie.
        slide: Whether active controls may slide along the boundary, as in semismooth Newton.
        stop: Why `iterate` last ended. The other fields are the plugin's options.
    """

    sets: AdmissibleSet
    slide: bool
    inner_reduction: float
    cg_reduction: float
    max_inner: int
    max_cg: int
    monitor: Monitor
    stop: Status = Status.STALLED

    def iterate(self, here: _Iterate, tol: float) -> Iterator[tuple[_Iterate, StepRecord]]:
        """The iterates after `here`. The caller reports each to the monitor."""
        error_scale = max(here.error, 1.0)
        idle_steps = 0
        least_error = here.error
        while here.error > tol:
            if limit := self.monitor.limit:
                self.stop = limit
                return
            # Asking for ever more makes convergence quadratic; asking for more than tol is waste.
            error = here.error
            goal = min(self.inner_reduction * error, max(error**2 / error_scale, 0.3 * tol))
            try:
                found = self._advance(here, goal)
            except _OutOfTimeError:
                found = None
            if found is None or idle_steps == _SAFEGUARDS.patience:
                self.stop = self.monitor.limit or Status.STALLED
                return
            there, step = found
            cost = here.cost
            here = cast(_Iterate, there)
            idle_steps += 1
            if abs(here.cost - cost) > rounding(cost) or here.error < 0.7 * least_error:
                idle_steps = 0
                least_error = here.error
            yield here, step
        self.stop = Status.SUCCESS

    def _advance(self, here: Expansion, goal: float) -> tuple[Expansion, StepRecord] | None:
        """The next iterate, from the first of ever more cautious models that gives one."""
        inner: list[float] = []
        second_order = 1.0
        shift = 0.0
        for _ in range(_SAFEGUARDS.most_models):
            notes = [] if second_order else ["Gauss-Newton"]
            if shift > 0:
                notes.append(f"proximal term {shift:.2g}")
            # Minimise the model. If it is not convex, its curvature tells what shift it needs.
            line = None
            needed_shift = None
            try:
                line = self._minimise(here, second_order, shift, goal, inner, notes)
            except NotConvexError as failure:
                needed_shift = max(shift - 2 * (1 + shift) * failure.curvature, 4 * shift, 0.05)
            # Search along the way to its minimum.
            shortest = (
                _SAFEGUARDS.shortest_newton_step if second_order else _SAFEGUARDS.shortest_step
            )
            if line is not None and (found := self._search(line, shortest, here.error)):
                there, length = found
                change = largest(there.control - here.control)
                return there, StepRecord(change, length, tuple(inner), tuple(notes))
            # Change the model: drop the second-order term, unless a mild shift will do; then shift.
            if second_order and not (needed_shift and needed_shift <= _SAFEGUARDS.mild_shift):
                second_order = shift = 0.0
            else:
                shift = needed_shift or max(1.0, 10 * shift)
        return None

    def _minimise(
        self,
        here: Expansion,
        second_order: float,
        shift: float,
        goal: float,
        inner: list[float],
        notes: list[str],
    ) -> SearchLine | None:
        """Solve the subproblem to the error `goal`, with a proximal term of `shift` weights.

        Each inner iteration's error is appended to `inner`, and any safeguard's name to `notes`.
        """

        def coupling(direction: Array) -> Array:
            self._check_time()
            product = here.coupling(direction, second_order)
            return product / (1 + shift) if shift else product

        def error() -> float:
            now = problem.now
            return here.model_error(now.residual, (now.target - now.control) * (1 + shift))

        control = here.control
        target = here.target(second_order)
        problem = Subproblem(
            self.sets,
            here.weights,
            coupling,
            (control, control + (target - control) / (1 + shift) if shift else target),
            slide=self.slide,
            cg_reduction=self.cg_reduction,
            max_cg=self.max_cg,
        )
        remaining_error = error()
        for remaining in reversed(range(self.max_inner)):
            aim = problem.now.norm * (
                goal / remaining_error if remaining_error > goal else self.inner_reduction
            )
            stuck = not problem.step(aim)
            remaining_error = error()
            inner.append(remaining_error)
            is_last = stuck or not remaining
            if remaining_error <= goal or (is_last and remaining_error < here.error):
                if line := here.search_line(problem.now.move, second_order):
                    if problem.now.slide and not self.slide:
                        notes.append("semismooth")
                    return line
                # The inexact solution does not lead downhill, so ask for a better one.
                goal = self.cg_reduction * remaining_error
            if stuck or not remaining_error > 0:
                break
        return None

    def _search(
        self, line: SearchLine, shortest: float, error: float
    ) -> tuple[Expansion, float] | None:
        """Backtrack until the merit falls. Returns the new iterate and the step's length."""
        length = 1.0
        while length >= shortest:
            self._check_time()
            rise = line.rise(length)
            predicted = length * line.derivative
            # Where the merit cannot tell the two points apart, the error decides.
            within_noise = -predicted <= line.noise
            if rise <= (line.noise if within_noise else _SAFEGUARDS.armijo * predicted):
                there = line.arrive()
                if there.error < (error if within_noise else np.inf):
                    return there, length
            if within_noise:
                break
            # Go to the minimum of the interpolating parabola, within safeguards.
            best = -predicted / (2 * (rise - predicted)) if predicted < rise < np.inf else 0.25
            length *= min(max(best, 0.25), 0.5)
        return None

    def _check_time(self) -> None:
        if self.monitor.seconds_left <= 0:
            raise _OutOfTimeError

"""Solves on finer and finer meshes, until the discretisation is as accurate as was asked.

Each round solves from the last round's result, estimates the error of every interval, and adapts
those that miss the accuracy: `mesh_refinement_rules` says how.
"""

from __future__ import annotations

import numbers
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from ocp_ext.driver.arguments import Progress, Strategy
from ocp_ext.driver.core import Driver
from ocp_ext.driver.starts import default_tolerance
from ocp_ext.errors import ModelError, OptionError, unknown_name
from ocp_ext.modeling.mesh import Collocation, Mesh
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.modeling.phases import Phases
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.registry import AUTO
from ocp_ext.solution.solution import Internals, Solution
from ocp_ext.solve import warn_if_failed
from ocp_ext.transcription.nlp import OcpNlp, transcribe
from ocp_ext.workflows.mesh_refinement_rules import IntervalErrors, interval_errors, next_mesh

_MOST_FAILURES = 3  # in a row. A mesh that is too coarse may have no solution.
# The default tolerance is this share of the accuracy, so that the estimates see no solver noise.
_TOL_SHARE = 1e-3
_TOL_RANGE = 1e-11, 1e-8
# On short intervals the barrier keeps a state unevenly off its bound, which looks like an error.
# So where the error stops falling within this ratio of the accuracy, `tol` is divided by the ratio.
_STALL_RATIO = 10.0


@dataclass(frozen=True)
class Round:
    """The solve on one mesh: an entry of a refined solution's `rounds`.

    Attributes:
        intervals: Of all phases.
        points: The collocation points of all phases.
        objective: With the user's sign.
        error: The estimated error, which `accuracy` bounds.
        iterations: Of this round alone.
    """

    intervals: int
    points: int
    objective: float
    error: float
    iterations: int


@dataclass(frozen=True)
class _Limit:
    """Why the rounds ended before the accuracy was reached."""

    status: Status
    reason: str


def refine(
    problem: Ocp | Phases,
    plugin: str | Plugin = AUTO,
    *,
    accuracy: float = 1e-6,
    mesh: Mesh | Mapping[str, Mesh] | None = None,
    strategy: Strategy = "auto",
    max_points: int = 5000,
    max_rounds: int = 25,
    tol: float | None = None,
    time_limit: float | None = None,
    start: Solution | None = None,
    parameters: Mapping[str, Any] | None = None,
    max_iter: int | None = None,
    progress: Progress = False,
    **unknown: object,
) -> Solution:
    """Solve, and adapt the collocation mesh until its estimated error is below `accuracy`.

    Where the controls chatter, as they may on a singular arc, it goes on with held controls.

    Args:
        problem: An `Ocp` or a `Phases`.
        plugin: A name, or an object with options, as for `solve`.
        accuracy: On the error that any one interval adds to a state or an integral, relative to
            its largest size, and on the violation of constraints between the points. With held
            controls, also on the share of the objective that holding them costs in one interval.
        mesh: The first mesh. The default is the model's own.
        strategy: "auto" or "direct", as for `solve`.
        max_points: No mesh with more collocation points is tried.
        max_rounds: The most meshes to solve on.
        tol: Of each solve. The default is a thousandth of `accuracy`, within 1e-8 and 1e-11,
            and less if the error stalls just above `accuracy`.
        time_limit: In seconds, over all rounds.
        start: An earlier solution for the first round to start from.
        parameters: New values, by name, for parameters, signals and states' initial values.
        max_iter: The most iterations of each round.
        progress: True to show the iterations, or a function to be given each one.
        **unknown: Refused, with the nearest keyword as a hint.

    Returns:
        The solution, with a `Round` for each mesh in `rounds`. Its attempts, counts and times
            cover all rounds. If a limit comes first, it is the last round that converged, and
            `success` is False.

    Raises:
        ModelError: The problem or an argument is wrong, or the mesh is for shooting.

    Warns:
        ConvergenceWarning: The result is no success.
    """
    if unknown:
        raise OptionError(unknown_name("keyword", next(iter(unknown)), refine.__kwdefaults__ or ()))
    _check(problem, accuracy, max_points, max_rounds)
    started = time.perf_counter()
    nlp = transcribe(problem, mesh)
    _check_collocation(nlp)
    chooses_tol = tol is None and default_tolerance(nlp) <= _TOL_RANGE[1]
    if chooses_tol:
        tol = float(np.clip(_TOL_SHARE * accuracy, *_TOL_RANGE))

    solutions: list[Solution] = []
    rounds: list[Round] = []
    earlier_phases: list[IntervalErrors] = []
    remaining = time_limit
    limit = None
    while limit is None:
        driver = Driver(
            nlp,
            plugin,
            strategy=strategy,
            tol=tol,
            max_iter=max_iter,
            time_limit=remaining,
            progress=progress,
        )
        solution = driver.solve(start, parameters)
        internals = Internals(solution)
        phases = interval_errors(internals.require_context("refine"), internals.point)
        solutions.append(solution)
        rounds.append(_round(solution, phases))
        if solution.success:
            start = solution
            if rounds[-1].error <= accuracy:
                break
        if tol and chooses_tol and _stalls(rounds, accuracy):
            tol = max(tol / _STALL_RATIO, _TOL_RANGE[0])

        finer = [next_mesh(*pair, accuracy) for pair in zip_longest(phases, earlier_phases)]
        earlier_phases = phases
        if time_limit is not None:
            remaining = time_limit - (time.perf_counter() - started)
        unchanged = finer == [errors.mesh for errors in phases]
        failing = not any(earlier.success for earlier in solutions[-_MOST_FAILURES:])
        if solution.status is Status.TIME_LIMIT or (remaining is not None and remaining <= 0):
            limit = _Limit(Status.TIME_LIMIT, "the time limit was reached")
        elif (failing and len(rounds) >= _MOST_FAILURES) or (unchanged and not solution.success):
            limit = _Limit(solution.status, "the solves on finer meshes failed")
        elif len(rounds) == max_rounds:
            limit = _Limit(Status.MAX_ITERATIONS, f"max_rounds={max_rounds} was reached")
        elif _points(finer) > max_points:
            reason = f"the next mesh would exceed max_points={max_points}"
            limit = _Limit(Status.MAX_ITERATIONS, reason)
        elif unchanged:
            limit = _Limit(Status.STALLED, "the worst intervals cannot be made narrower")
        elif [new.controls for new in finer] == [old.mesh.controls for old in phases]:
            nlp = nlp.on_meshes(finer)
        else:
            # Held controls need other slacks. The bounds that chatter reached are no guide either.
            by_phase = dict(zip(problem, finer, strict=True)) if isinstance(problem, Phases) else {}
            nlp = transcribe(problem, by_phase or finer[0])
            start = internals.as_guess()
    seconds = time.perf_counter() - started
    return warn_if_failed(_combined(solutions, rounds, limit, accuracy, seconds))


def _check(problem: object, accuracy: object, max_points: object, max_rounds: object) -> None:
    if not isinstance(problem, Ocp | Phases):
        raise ModelError(
            f"A {type(problem).__name__} has no mesh to refine. Give an ox.Ocp or an ox.Phases."
        )
    if not (isinstance(accuracy, numbers.Real) and 0 < float(accuracy) < 1):
        raise ModelError(f"accuracy={accuracy!r} must be a number between 0 and 1, such as 1e-6.")
    for name, given in (("max_points", max_points), ("max_rounds", max_rounds)):
        if not (isinstance(given, numbers.Integral) and int(given) >= 1):
            raise ModelError(f"{name}={given!r} must be a whole number, 1 or more.")


def _check_collocation(nlp: OcpNlp) -> None:
    if not all(isinstance(mesh, Collocation) for mesh in nlp.meshes):
        raise ModelError(
            "refine adapts collocation meshes, but this one is for shooting. Give a mesh such as "
            "ox.Radau(10), or check a shooting solution with solution.verify()."
        )


def _points(meshes: Sequence[Collocation]) -> int:
    return sum(int(mesh.degrees.sum()) for mesh in meshes)


def _round(solution: Solution, phases: Sequence[IntervalErrors]) -> Round:
    return Round(
        intervals=sum(errors.mesh.count for errors in phases),
        points=_points([errors.mesh for errors in phases]),
        objective=solution.objective,
        error=max(float(errors.largest.max()) for errors in phases),
        iterations=solution.iterations,
    )


def _stalls(rounds: Sequence[Round], accuracy: float) -> bool:
    """Whether the last round did not halve an error that is nearly small enough."""
    return len(rounds) > 1 and rounds[-2].error / 2 < rounds[-1].error < _STALL_RATIO * accuracy


def _combined(
    solutions: Sequence[Solution],
    rounds: Sequence[Round],
    limit: _Limit | None,
    accuracy: float,
    seconds: float,
) -> Solution:
    """The last round that converged, or else the last, with the records of all rounds."""
    converged = [index for index, solution in enumerate(solutions) if solution.success]
    chosen = converged[-1] if converged else -1
    result = solutions[chosen]
    error = rounds[chosen].error
    if limit and converged:
        message = (
            f"The mesh's estimated error is {error:.1e}, above accuracy={accuracy:g}, and "
            f"{limit.reason}. The point is optimal on that mesh; continue with mesh=solution.mesh "
            "and start=solution, or ask for less."
        )
        result = replace(result, status=limit.status, message=message)
    evaluations: Counter[str] = Counter()
    times: Counter[str] = Counter()
    for solution in solutions:
        evaluations.update(solution.evaluations)
        times.update(solution.times)
    return replace(
        result,
        iterations=sum(solution.iterations for solution in solutions),
        evaluations=dict(evaluations),
        times={**times, "total": seconds},
        attempts=tuple(
            replace(attempt, reason=f"round {number}: {attempt.reason}")
            for number, solution in enumerate(solutions, start=1)
            for attempt in solution.attempts
        ),
        details={**result.details, "mesh_error": error, "rounds": tuple(rounds)},
    )

"""Solves on finer and finer meshes, until the discretisation is as accurate as was asked."""

from __future__ import annotations

import numbers
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.driver.arguments import Progress
from ocp_ext.driver.core import Driver
from ocp_ext.driver.starts import default_tolerance
from ocp_ext.errors import ModelError, OptionError, unknown_name
from ocp_ext.modeling.mesh import Collocation, Mesh
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.modeling.phases import Phases
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.registry import AUTO
from ocp_ext.solution.accuracy import PhaseErrors, phase_errors
from ocp_ext.solution.solution import Internals, Solution
from ocp_ext.solve import warn_if_failed
from ocp_ext.transcription.nlp import OcpNlp, transcribe

_HIGHEST_DEGREE, _SPLIT_DEGREE, _MOST_PARTS = 8, 4, 6
_NARROWEST = 1e-11  # of the horizon; rounding blurs the times of an interval's points below this
_MOST_FAILURES = 3  # in a row; a mesh that is too coarse may have no solution


@dataclass(frozen=True)
class Round:
    """The solve on one mesh."""

    intervals: int
    points: int
    objective: float
    error: float
    iterations: int


def refine(
    problem: Ocp | Phases,
    plugin: str | Plugin = AUTO,
    *,
    accuracy: float = 1e-6,
    mesh: Mesh | Mapping[str, Mesh] | None = None,
    max_points: int = 5000,
    max_rounds: int = 25,
    tol: float | None = None,
    time_limit: float | None = None,
    start: Solution | None = None,
    parameters: Mapping[str, Any] | None = None,
    max_iter: int | None = None,
    progress: Progress = False,
    **unknown: Any,
) -> Solution:
    """Solve, and adapt the collocation mesh until its estimated error is below `accuracy`.

    The result also has `mesh_error` and `rounds`, and its counts and times cover all rounds.
    If a limit comes first, it is no success. The other keywords are `solve`'s.

    Args:
        accuracy: On the error that any one interval adds to a state or an integral, relative to
            its largest size, and on the violation of constraints between the points.
        mesh: The first mesh. The default is the model's own.
        max_points: No mesh with more collocation points is tried.
        tol: The default is a thousandth of `accuracy`, within 1e-8 and 1e-11.
    """
    for name in unknown:
        raise OptionError(unknown_name("keyword", name, refine.__kwdefaults__ or ()))
    _check(problem, accuracy, max_points, max_rounds)
    started, nlp = time.perf_counter(), transcribe(problem, mesh)
    if tol is None and default_tolerance(nlp) <= 1e-8:
        tol = float(np.clip(accuracy / 1000, 1e-11, 1e-8))
    names = list(problem) if isinstance(problem, Phases) else []
    rounds: list[Round] = []
    evaluations: Counter[str] = Counter()
    times: Counter[str] = Counter()
    remaining, failures, limit = time_limit, 0, None
    while True:
        meshes = _collocation_meshes(nlp)
        solver = Driver(
            nlp, plugin, tol=tol, max_iter=max_iter, time_limit=remaining, progress=progress
        )
        solution = solver.solve(start, parameters)
        estimates = _estimates(nlp, solution)
        error = max(largest(e.errors.local) for e in estimates)
        count = sum(own.count for own in meshes)
        rounds.append(Round(count, _points(meshes), solution.objective, error, solution.iterations))
        evaluations.update(solution.evaluations)
        times.update(solution.times)
        start, failures = (solution, 0) if solution.success else (start, failures + 1)
        if error <= accuracy or failures == _MOST_FAILURES:
            break
        finer = [_refined(*pair, accuracy) for pair in zip(meshes, estimates, strict=True)]
        remaining = None if time_limit is None else time_limit - (time.perf_counter() - started)
        if remaining is not None and remaining <= 0:
            limit = Status.TIME_LIMIT, "the time limit was reached"
        elif len(rounds) == max_rounds:
            limit = Status.MAX_ITERATIONS, f"max_rounds={max_rounds} was reached"
        elif _points(finer) > max_points:
            limit = Status.MAX_ITERATIONS, f"the next mesh would exceed max_points={max_points}"
        elif finer == meshes:
            limit = Status.STALLED, "the worst intervals cannot be made narrower"
        if limit:
            break
        nlp = transcribe(problem, dict(zip(names, finer, strict=True)) if names else finer[0])
    if limit and solution.success:
        message = (
            f"The mesh's estimated error is {error:.1e}, above accuracy={accuracy:g}, and "
            f"{limit[1]}. The point is optimal on that mesh; continue with mesh=solution.mesh "
            "and start=solution, or ask for less."
        )
        solution = replace(solution, status=limit[0], message=message)
    details = {"mesh_error": error, "rounds": tuple(rounds)}
    return warn_if_failed(
        replace(
            solution,
            iterations=sum(one.iterations for one in rounds),
            evaluations=dict(evaluations),
            times={**times, "total": time.perf_counter() - started},
            details={**solution.details, **details},
        )
    )


def _check(problem: object, accuracy: Any, max_points: Any, max_rounds: Any) -> None:
    if not isinstance(problem, Ocp | Phases):
        raise ModelError(
            f"A {type(problem).__name__} has no mesh to refine. Give an ox.Ocp or an ox.Phases."
        )
    if not (isinstance(accuracy, numbers.Real) and 0 < float(accuracy) < 1):
        raise ModelError(f"accuracy={accuracy!r} must be a number between 0 and 1, such as 1e-6.")
    for name, given in (("max_points", max_points), ("max_rounds", max_rounds)):
        if not (isinstance(given, numbers.Integral) and int(given) >= 1):
            raise ModelError(f"{name}={given!r} must be a whole number, 1 or more.")


def _collocation_meshes(nlp: OcpNlp) -> list[Collocation]:
    meshes = [horizon.mesh for horizon in nlp.horizons if isinstance(horizon.mesh, Collocation)]
    if len(meshes) < len(nlp.horizons):
        raise ModelError(
            "refine adapts collocation meshes, but this one is for shooting. Give a mesh such as "
            "ox.Radau(10), or check a shooting solution with solution.verify()."
        )
    return meshes


def _points(meshes: list[Collocation]) -> int:
    return sum(int(mesh.degrees.sum()) for mesh in meshes)


def _estimates(nlp: OcpNlp, solution: Solution) -> list[PhaseErrors]:
    return phase_errors(Internals(solution).require_context("refine"), Internals(solution).point)


def _corners(own: PhaseErrors) -> Array:
    times = [np.zeros(0)]
    for signal in () if own.phase.form.free_horizon else own.result.settings.signals:
        slopes = np.diff(signal.values, axis=0) / np.diff(signal.times)[:, None]
        times.append(signal.times[1:-1][~np.isclose(slopes[1:], slopes[:-1], 1e-9, 0).all(axis=1)])
    t0, tf = own.result.span
    return np.unique(np.round((np.concatenate(times) - t0) / (tf - t0), 12))


def _refined(mesh: Collocation, phase: PhaseErrors, accuracy: float) -> Collocation:
    """Raise an interval's degree where a few more points should do, and otherwise split it.

    Each further point is taken to divide the error by the degree, as it does for smooth solutions.
    """
    edges, degrees = mesh.breakpoints, mesh.degrees
    errors = phase.errors
    corners = _corners(phase)
    excess = errors.local / accuracy
    # Aim below the target, since errors move about as their neighbours are refined.
    more = np.ceil(np.log(np.maximum(2 * excess, 1)) / np.log(np.maximum(degrees, 3)))
    wanted = degrees + np.where(excess > 1, more, 0).astype(np.intp)
    # A constraint that is missed has a corner nearby, which no degree can follow.
    corner = errors.constraints > errors.dynamics.max(axis=1, initial=accuracy)
    split = (excess > 1) & ((wanted > _HIGHEST_DEGREE) | corner)
    parts = np.where(split, np.clip(np.ceil(wanted / _SPLIT_DEGREE), 2, _MOST_PARTS), 1)
    parts[np.diff(edges) < _NARROWEST] = 1
    starts, new_degrees = [], []
    for index, (first, last) in enumerate(pairwise(edges)):
        margin = 1e-6 * (last - first)
        inside = corners[(corners > first + margin) & (corners < last - margin)]
        if excess[index] > 1 and len(inside):
            # A signal's corners are known, so go straight to them.
            stride = -(-len(inside) // _MOST_PARTS)
            own, degree = (
                np.append(first, inside[stride // 2 :: stride]),
                min(degrees[index], _SPLIT_DEGREE),
            )
        else:
            own = np.linspace(first, last, int(parts[index]), endpoint=False)
            degree = (
                _SPLIT_DEGREE if len(own) > 1 else degrees[index] if split[index] else wanted[index]
            )
        starts += own.tolist()
        new_degrees += [int(degree)] * len(own)
    if new_degrees == degrees.tolist():
        return mesh
    return replace(mesh, intervals=[*starts, 1.0], degree=new_degrees)

"""The solves of a fit: find a first optimum, and then refine the mesh and reweight in turn."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.driver.arguments import Progress, Strategy
from ocp_ext.driver.core import Driver
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.plugins.base import Plugin
from ocp_ext.solution.accuracy import phase_errors
from ocp_ext.solution.solution import Internals, Solution
from ocp_ext.transcription.nlp import OcpNlp
from ocp_ext.workflows.fitting.noise import Noise
from ocp_ext.workflows.fitting.problem import Horizon, joint_nlp
from ocp_ext.workflows.fitting.starts import relaxed, revealed_share, with_guesses
from ocp_ext.workflows.fitting.uncertainty import Optimum
from ocp_ext.workflows.mesh_refinement_rules import interval_errors, next_mesh

# Starts.
_PATIENCE = 150  # iterations of one start. A fit that is on its way takes a few dozen.
_RELAXED_TOL = 1e-4  # the relaxed model only gives a guess
_POOR_FIT = 0.25  # residuals of this share of the data's spread make another start worth a try

# Rounds.
_MOST_REWEIGHTINGS = 20
_MOST_REFINEMENTS = 8
_MOST_POINTS = 200_000  # of collocation, over all experiments, that refinement may ask for
_HARMFUL_ERROR = 1e-3  # the local errors add up to this where estimates may lose their third digit


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where the solves of a fit ended.

    Attributes:
        solution: The last one, of all the experiments together.
        optimum: Its point.
        noise: The measurements' standard deviations.
        iterations: Over all the solves.
        inaccuracy: How the mesh falls short. Empty if it does not.
        plugin: As the user gave it.
    """

    solution: Solution
    optimum: Optimum
    noise: Noise
    iterations: int
    inaccuracy: str
    plugin: str | Plugin


@dataclass(eq=False)
class Solves:
    """Makes the solves of one fit, which share its limits. The fields are arguments of `fit`."""

    plugin: str | Plugin
    strategy: Strategy
    tol: float | None
    max_iter: int | None
    time_limit: float | None
    progress: Progress

    def __post_init__(self) -> None:
        self.iterations = 0
        self._started = time.perf_counter()

    @property
    def may_retry(self) -> bool:
        """Whether the strategy and the limits allow another attempt."""
        return self.strategy != "direct" and self._iterations_left > 0 and self._seconds_left > 0

    @property
    def _iterations_left(self) -> float:
        return np.inf if self.max_iter is None else self.max_iter - self.iterations

    @property
    def _seconds_left(self) -> float:
        return (self.time_limit or np.inf) - (time.perf_counter() - self._started)

    def attempt(
        self,
        nlp: OcpNlp,
        weights: Mapping[str, Array],
        start: Solution | None = None,
        *,
        tol: float | None = None,
        is_last_resort: bool = False,
    ) -> Solution:
        """Solve once. Where something else can be tried next, a start that crawls is given up."""
        is_patient = is_last_resort or self.strategy == "direct"
        max_iter = max(min(self._iterations_left, np.inf if is_patient else _PATIENCE), 0)
        driver = Driver(
            nlp,
            self.plugin,
            strategy=self.strategy if is_last_resort else "direct",
            tol=tol or self.tol,
            max_iter=None if max_iter == np.inf else int(max_iter),
            # A limit that has passed stops the solve at its first iteration.
            time_limit=self.time_limit and max(self._seconds_left, 1e-9),
            progress=self.progress,
        )
        solution = driver.solve(start, weights)
        self.iterations += solution.iterations
        return solution


def estimate(
    horizons: Sequence[Horizon], mesh: Mesh | None, solves: Solves, accuracy: float
) -> Outcome:
    """Solve until neither the mesh nor the weights need to change. A given mesh is kept."""
    noise = Noise([term for horizon in horizons for term in horizon.terms])
    solution = _first_optimum(horizons, mesh, solves, noise)
    optimum = Optimum(solution, horizons)
    unknowns = sum(len(unknown.free) for unknown in optimum.unknowns)
    refinements = 0 if mesh is None else _MOST_REFINEMENTS
    reweightings = 0
    while solution.success:
        nlp = Internals(solution).require_context("fit").nlp
        assert isinstance(nlp, OcpNlp)
        # The mesh comes first, since its error would be taken for noise.
        if refinements < _MOST_REFINEMENTS and (finer := _finer_meshes(solution, accuracy)):
            nlp = nlp.on_meshes(finer)
            refinements += 1
        elif reweightings < _MOST_REWEIGHTINGS and noise.update(optimum.residuals, unknowns):
            reweightings += 1
        else:
            break
        start = solution
        solution = solves.attempt(nlp, noise.weights(), start)
        if not solution.success and solves.may_retry:
            solution = solves.attempt(nlp, noise.weights(), start, is_last_resort=True)
        optimum = Optimum(solution, horizons)
    inaccuracy = _inaccuracy(solution, accuracy, mesh is None) if solution.success else ""
    return Outcome(solution, optimum, noise, solves.iterations, inaccuracy, solves.plugin)


def _first_optimum(
    horizons: Sequence[Horizon], mesh: Mesh | None, solves: Solves, noise: Noise
) -> Solution:
    """Try the starts in turn until one gives a good fit, and return the best."""
    weights = noise.weights()

    def from_data() -> Solution:
        return solves.attempt(joint_nlp(horizons, mesh), weights)

    def from_relaxed_model() -> Solution:
        loose = joint_nlp([relaxed(horizon) for horizon in horizons], mesh)
        paths = solves.attempt(loose, {}, tol=_RELAXED_TOL).trajectories
        is_finite = all(np.isfinite(path.values).all() for path in paths.values())
        guessed = with_guesses(horizons, paths) if is_finite else horizons
        return solves.attempt(joint_nlp(guessed, mesh), weights)

    revealed = revealed_share(horizons)
    if revealed == 0 or not solves.may_retry:
        starts = [from_data]
    else:
        starts = (
            [from_data, from_relaxed_model] if revealed == 1 else [from_relaxed_model, from_data]
        )
    found = []
    for start in starts:
        found.append(start())
        is_good = found[-1].success and (
            noise.unexplained(Optimum(found[-1], horizons).residuals) < _POOR_FIT
        )
        if is_good or not solves.may_retry:
            break
    if not any(solution.success for solution in found) and solves.may_retry:
        found.append(solves.attempt(joint_nlp(horizons, mesh), weights, is_last_resort=True))
    optima = [solution for solution in found if solution.success]
    return min(optima, key=lambda solution: solution.objective, default=found[-1])


def _finer_meshes(solution: Solution, accuracy: float) -> list[Mesh] | None:
    """Choose the next meshes. None if these are accurate, or cannot be made finer."""
    internals = Internals(solution)
    errors = interval_errors(internals.require_context("fit"), internals.point)
    # The estimates depend on the dynamics, and hardly on a bound between the points.
    errors = [replace(own, constraints=np.zeros(own.mesh.count)) for own in errors]
    meshes = [next_mesh(own, None, accuracy) for own in errors]
    is_same = all(new == own.mesh for new, own in zip(meshes, errors, strict=True))
    if is_same or sum(int(new.degrees.sum()) for new in meshes) > _MOST_POINTS:
        return None
    return list(meshes)


def _inaccuracy(solution: Solution, accuracy: float, was_refined: bool) -> str:
    """Say how the mesh falls short, if that may matter to the estimates."""
    internals = Internals(solution)
    phases = phase_errors(internals.require_context("fit"), internals.point)
    errors = [own.errors.dynamics.max(axis=1, initial=0.0) for own in phases]
    total = max(float(own.sum()) for own in errors)
    if total <= _HARMFUL_ERROR or max(own.max() for own in errors) <= accuracy:
        return ""
    remedy = (
        "Refinement did not cure that, so check that the model is smooth."
        if was_refined
        else "Give a finer mesh, or none, so that fit refines its own."
    )
    return (
        f"The estimates are those of the mesh, whose errors add up to {total:.1g} of a state's "
        f"size, and may not be those of the model's equations. {remedy}"
    )

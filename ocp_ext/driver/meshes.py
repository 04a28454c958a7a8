"""The solve's problem on other meshes, and the way from one mesh to another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ocp_ext.driver.starts import from_point
from ocp_ext.driver.state import Run, SolveState, Start
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.validation import checked_instance
from ocp_ext.scaling.sizes import largest_by_quantity
from ocp_ext.solution.solution import Internals
from ocp_ext.transcription.nlp import OcpNlp
from ocp_ext.transcription.remeshing import coarser, with_held_controls


@dataclass(frozen=True)
class _Settings:
    # One step between meshes joins this many intervals.
    step: int = 4
    # A rough mesh, with held controls, keeps at least this many intervals in each phase.
    least_rough: int = 12
    # A mesh that comes before a large one keeps at least this many.
    least_coarse: int = 25
    # A solver keeps the programs of this many other meshes, so that a long loop does not grow.
    most_kept: int = 12


_SETTINGS = _Settings()


def on_meshes(state: SolveState, meshes: Sequence[Mesh]) -> Evaluator:
    """The solve's problem on other meshes, unscaled. A solver transcribes each of them once."""
    nlp = state.ocp
    assert nlp is not None
    if list(meshes) == nlp.meshes:
        return state.problem
    options = state.options
    key = tuple(meshes)
    kept = _kept_programs(state)
    kept[key] = kept.pop(key) if key in kept else nlp.on_meshes(meshes)  # the latest is last
    if len(kept) > _SETTINGS.most_kept:
        del kept[next(iter(kept))]
    other = kept[key].for_parameters(options.parameters)
    instance = checked_instance(other, other.instance(options.parameters))
    narrowed = state.plugin.narrow_bounds(other, instance)
    return Evaluator(other, narrowed, None, state.problem.counters)


def on_rough_meshes(state: SolveState) -> Evaluator:
    """The problem with fewer intervals and held controls, which has fewer ways to go wrong."""
    assert state.ocp is not None
    meshes = [
        coarser(phase, min(_SETTINGS.step, phase.mesh.count // _SETTINGS.least_rough))
        for phase in state.ocp.horizons
    ]
    return on_meshes(state, list(map(with_held_controls, meshes)))


def on_coarse_meshes(state: SolveState, steps: int) -> Evaluator | None:
    """The problem up to `steps` coarser, if its own mesh is large enough for that to save time."""
    assert state.ocp is not None
    phases = state.ocp.horizons
    merged = [min(_SETTINGS.step**steps, p.mesh.count // _SETTINGS.least_coarse) for p in phases]
    meshes = list(map(coarser, phases, merged))
    saving = sum(phase.mesh.count for phase in phases) / sum(mesh.count for mesh in meshes)
    return on_meshes(state, meshes) if saving >= _SETTINGS.step else None


def on_mesh_of_start(state: SolveState) -> Evaluator | None:
    """The problem on its start's mesh, if this solver had put that in the default one's place."""
    earlier = state.options.start
    context = None if earlier is None else Internals(earlier).context
    if context is None or not isinstance(context.nlp, OcpNlp):
        return None
    meshes = context.nlp.meshes
    is_ours = _kept_programs(state).get(tuple(meshes)) is context.nlp
    return on_meshes(state, meshes) if is_ours else None


def _kept_programs(state: SolveState) -> dict[tuple[Mesh, ...], OcpNlp]:
    kept: dict[tuple[Mesh, ...], OcpNlp] = state.options.cache.setdefault(OcpNlp, {})
    return kept


def from_run(state: SolveState, reason: str, run: Run, problem: Evaluator) -> Start:
    """A warm start of `problem` from a run's point, which may be on another mesh."""
    old = run.evaluator
    nlp = problem.nlp
    if run.start.stock is not None:
        return from_point(state, reason, problem, run.point)
    if old.nlp is nlp and not run.start.has_large_factors:
        start = from_point(state, reason, problem, run.point, old.scaling)
        return replace(start, plugin=run.start.plugin)
    assert isinstance(nlp, OcpNlp)
    point = nlp.start_from(run.point, old.nlp.read(run.point, old.instance), problem.instance)
    # Each quantity keeps its scale factor, and so does the objective.
    quantities = nlp.quantities(problem.instance)
    by_quantity = largest_by_quantity(old.scaling.variables, old.nlp.quantities(old.instance))
    variables = by_quantity[quantities]
    x = np.clip(point.x, problem.lbx, problem.ubx)
    if run.start.has_large_factors:
        # Those would loosen the check. The guess or the result must justify each.
        with np.errstate(all="ignore"):
            guessed = nlp.variable_factors(problem, problem.instance.guess)
        reached = largest_by_quantity(np.abs(x), quantities)[quantities]
        scaling = nlp.scaling_with(problem, x, np.minimum(variables, np.fmax(guessed, reached)))
    else:
        scaling = nlp.scaling_with(problem, x, variables).with_objective(old.scaling.objective)
    return replace(from_point(state, reason, problem, point, scaling), plugin=run.start.plugin)

"""Replaces the default mesh where the result on it is inaccurate, or its controls chatter.

A control that enters the model linearly can chatter on a singular arc, and no finer mesh of the
same kind cures that. It is held instead, on shorter intervals. Any other error, and the zigzag that
a fast transient leaves, is cured by cutting the intervals that hold most of it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp_ext.arrays import Array, Mask
from ocp_ext.driver.meshes import from_run, on_meshes
from ocp_ext.driver.state import Plan, Run, SolveState
from ocp_ext.modeling.mesh import Collocation, Mesh
from ocp_ext.solution.accuracy import OBJECTIVE_TOLERANCE, Accuracy, PhaseErrors, phase_errors
from ocp_ext.solution.solution import Internals
from ocp_ext.transcription.collocation.error_estimate import cost_of_holding
from ocp_ext.transcription.collocation.transcription import CollocationTranscription
from ocp_ext.transcription.guesses import linear_controls
from ocp_ext.transcription.remeshing import finer, with_held_controls


@dataclass(frozen=True)
class _Settings:
    # An interval is cut into this many parts, if its error is at least this share of the worst.
    parts: int = 4
    share_of_worst: float = 0.05
    # The mesh is replaced at most this often, and only in programs up to this size.
    most_rounds: int = 5
    most_variables: int = 20_000


_SETTINGS = _Settings()


def improve_default_mesh(state: SolveState, run: Run) -> Plan | None:
    """Go on from the best result on a better mesh, if the user did not choose the present one."""
    best = state.solved
    if best is None or best in state.refined or len(state.refined) == _SETTINGS.most_rounds:
        return None
    if state.ocp is None or not any(state.ocp.default_meshes) or _failed_before(state):
        return None
    accuracy = accuracy_of(state, best)
    assert accuracy is not None
    if (
        not (accuracy.inaccurate or accuracy.chatters)
        or best.evaluator.n > _SETTINGS.most_variables
    ):
        return None
    errors = phase_errors(best.context, best.point, best.evaluator)
    excesses = [_excess(best, own) for own in errors]
    least_cut = _SETTINGS.share_of_worst * max(excess.max() for excess in excesses)
    # An error that a cut has not halved comes from controls that jump between points, as those
    # in a black box may, or an angle by whole turns.
    before = state.refined[-1].accuracy if state.refined else None
    has_outlasted = bool(before and accuracy.mesh_error > before.mesh_error / 2)
    old = [own.phase.mesh for own in errors]
    new = [
        _improved(own, excess >= least_cut, has_outlasted, bool(state.refined))
        if is_default
        else own.phase.mesh
        for own, excess, is_default in zip(errors, excesses, state.ocp.default_meshes, strict=True)
    ]
    if new == old:
        return None
    state.refined.append(best)
    reason = "on a finer mesh, as the default one was too coarse"
    if list(map(_is_held, new)) != list(map(_is_held, old)):
        reason = "with held controls on a finer mesh, as they chattered"
    return replace(from_run(state, reason, best, on_meshes(state, new)), may_give_up=True).plan()


def accuracy_of(state: SolveState, run: Run) -> Accuracy | None:
    """The run's accuracy. Where we chose to hold the controls, what that costs is an error too."""
    accuracy = run.accuracy
    if accuracy is None or accuracy.inaccurate or run.evaluator.nlp is state.problem.nlp:
        return accuracy
    errors = phase_errors(run.context, run.point, run.evaluator)
    assert state.ocp is not None
    ours = zip(errors, state.ocp.default_meshes, strict=True)
    loss = float(sum(_holding_loss(run, own).sum() for own, is_default in ours if is_default))
    if loss <= OBJECTIVE_TOLERANCE:
        return accuracy
    warning = (
        "The controls were held on each interval, because they chattered. That leaves the "
        f"objective an estimated {100 * loss:.2g} % short of the optimum. Use ox.refine."
    )
    return replace(accuracy, objective_error=max(accuracy.objective_error, loss), warning=warning)


def _failed_before(state: SolveState) -> bool:
    """Whether the start is this solver's own result, and no mesh could make that accurate."""
    if state.options.start is None:
        return False
    earlier = Internals(state.options.start)
    if earlier.context is None or earlier.context.nlp is not state.problem.nlp:
        return False
    accuracy = earlier.accuracy if state.options.start.success else None
    return accuracy is not None and (accuracy.inaccurate or accuracy.chatters)


def _improved(own: PhaseErrors, cut: Mask, has_outlasted: bool, is_refined: bool) -> Mesh:
    mesh = own.phase.mesh
    if not isinstance(mesh, Collocation):
        return mesh
    singular = (own.chatters or is_refined) and own.chatter[
        :, linear_controls(own.phase.form)
    ].any()
    if singular or (has_outlasted and cut.any() and not _is_held(mesh)):
        return with_held_controls(finer(mesh, np.full(mesh.count, _SETTINGS.parts)))
    return finer(mesh, np.where(cut, _SETTINGS.parts, 1))


def _excess(run: Run, own: PhaseErrors) -> Array:
    """Each interval's largest error, as a multiple of its tolerance."""
    return np.maximum(own.excess, _holding_loss(run, own) / OBJECTIVE_TOLERANCE)


def _holding_loss(run: Run, own: PhaseErrors) -> Array:
    """What holding the controls costs in each interval, relative to the objective."""
    if not isinstance(own.phase, CollocationTranscription):
        return np.zeros(own.phase.mesh.count)
    unscaled = run.evaluator.with_scaling(None)
    costs = cost_of_holding(own.phase, own.result, run.evaluator.scaling, unscaled)
    return np.nan_to_num(costs / own.objective_size, posinf=0)


def _is_held(mesh: Mesh) -> bool:
    return isinstance(mesh, Collocation) and mesh.controls is not None

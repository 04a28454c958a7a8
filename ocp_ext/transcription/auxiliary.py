"""Guesses and sizes for the auxiliary variables.

These stand for lifted integrals and end values, and for the values of `ocp.at`. Each has an
equation `variable − value = 0` that defines it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Nlp, Point
from ocp_ext.nlp.scaling import RESCALE_RATIO, derivative_norms
from ocp_ext.transcription.builder import NONE
from ocp_ext.transcription.phase import PhaseTranscription

_TRIAL_STEP = 0.5  # of each variable's scale factor: far enough to leave a guess of zero


def _lifted(phases: Sequence[PhaseTranscription]) -> tuple[Indices, Indices]:
    """The lifted functionals' variables, and the constraints that define them."""
    variables = [NONE]
    constraints = [NONE]
    for phase in phases:
        if count := sum(functional.symbol.numel() for functional in phase.form.lifted):
            variables.append(phase.constants[-count:])
            constraints.append(phase.boundary_constraints[-count:])
    return np.concatenate(variables), np.concatenate(constraints)


def _sampled(phases: Sequence[PhaseTranscription]) -> tuple[Indices, Indices]:
    """The same for the values of `ocp.at`."""
    samples = [sampling for phase in phases for sampling in phase.samples]
    return (
        np.concatenate([NONE, *(sampling.variables.ravel() for sampling in samples)]),
        np.concatenate([NONE, *(sampling.constraints.ravel() for sampling in samples)]),
    )


def _defined(evaluator: Evaluator, x: Array, variables: Indices, constraints: Indices) -> Array:
    """What the variables should be at `x`; as they are, where the model cannot be evaluated."""
    gaps = evaluator.values(np.clip(x, evaluator.lbx, evaluator.ubx))[1][constraints]
    return x[variables] - np.nan_to_num(gaps, posinf=0, neginf=0)


def define_auxiliaries(
    nlp: Nlp, phases: Sequence[PhaseTranscription], x: Array, instance: Instance
) -> None:
    """Give the auxiliary variables in `x` the values that the rest of it implies."""
    variables, constraints = np.hstack([_lifted(phases), _sampled(phases)])
    if not len(variables):
        return
    for _ in range(max(phase.form.nesting for phase in phases)):
        x[variables] = _defined(Evaluator(nlp, instance), x, variables, constraints)


def define_sample_multipliers(
    nlp: Nlp, phases: Sequence[PhaseTranscription], point: Point, instance: Instance
) -> None:
    """Give the definitions of `ocp.at` the multipliers that make their variables stationary."""
    variables, constraints = _sampled(phases)
    if not len(variables):
        return
    evaluator = Evaluator(nlp, instance)
    residuals = evaluator.derivatives(point.x)[0] + evaluator.jacobian(point.x).T @ point.lam_g
    point.lam_g[constraints] -= np.nan_to_num(residuals[variables], posinf=0, neginf=0)


def scale_samples(
    phases: Sequence[PhaseTranscription], evaluator: Evaluator, x: Array, factors: Array
) -> None:
    """Write the scale factors of the values of `ocp.at`, given those of the other variables.

    Each entry's is the most that it is, or that it changes by when they move by their factors.
    """
    variables, _ = _sampled(phases)
    if not len(variables):
        return
    factors[variables] = 0
    changes = derivative_norms(evaluator, x, factors)[0][1:]
    for sampling in (sampling for phase in phases for sampling in phase.samples):
        sizes = np.maximum(changes[sampling.constraints], np.abs(x[sampling.variables]))
        largest = sizes.max(axis=0, initial=0)
        factors[sampling.variables] = 2 ** np.round(np.log2(np.where(largest > 0, largest, 1.0)))


def at_typical_sizes(
    phases: Sequence[PhaseTranscription], evaluator: Evaluator, x: Array, factors: Array
) -> Array | None:
    """`x` with larger lifted functionals where it makes them tiny, as u = 0 does ∫u² dt.

    Returns None if it makes none so. `evaluator` is unscaled.
    """
    variables, constraints = _lifted(phases)
    if not len(variables):
        return None
    move = _TRIAL_STEP * factors
    move[variables] = 0
    up, down = (_defined(evaluator, at, variables, constraints) for at in (x + move, x - move))
    typical = np.where(np.abs(up) >= np.abs(down), up, down)
    tiny = np.abs(typical) > RESCALE_RATIO * np.abs(x[variables])
    enlarged = x.copy()
    enlarged[variables[tiny]] = typical[tiny]
    return enlarged if tiny.any() else None

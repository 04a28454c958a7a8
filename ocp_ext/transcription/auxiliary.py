"""Guesses and sizes for the constants that stand for integrals and end values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Nlp
from ocp_ext.nlp.scaling import RESCALE_RATIO
from ocp_ext.transcription.phase import NONE, PhaseTranscription

_TRIAL_STEP = 0.5  # in the variables' units


def _places(horizons: Sequence[PhaseTranscription]) -> tuple[Indices, Indices]:
    """The constants, and the rows that define them."""
    constants, rows = [NONE], [NONE]
    for horizon in horizons:
        if count := sum(functional.symbol.numel() for functional in horizon.form.lifted):
            constants.append(horizon.constants[-count:])
            rows.append(horizon.boundary_constraints[-count:])
    return np.concatenate(constants), np.concatenate(rows)


def _defined(evaluator: Evaluator, x: Array, constants: Indices, rows: Indices) -> Array:
    """What the constants should be at `x`; as they are, where the model cannot be evaluated."""
    gaps = evaluator.values(np.clip(x, evaluator.lbx, evaluator.ubx))[1][rows]
    return x[constants] - np.nan_to_num(gaps, posinf=0, neginf=0)


def settle(nlp: Nlp, horizons: Sequence[PhaseTranscription], x: Array, instance: Instance) -> None:
    """Give the constants in `x` the values that the rest of it implies."""
    for _ in range(max(horizon.form.nesting for horizon in horizons)):
        constants, rows = _places(horizons)
        x[constants] = _defined(Evaluator(nlp, instance), x, constants, rows)


def at_typical_sizes(
    horizons: Sequence[PhaseTranscription], evaluator: Evaluator, x: Array, units: Array
) -> Array | None:
    """`x` with larger constants where it makes them tiny, as u = 0 does the integral of u².

    None if it makes none so. `evaluator` is unscaled.
    """
    constants, rows = _places(horizons)
    if not len(constants):
        return None
    move = _TRIAL_STEP * units
    move[constants] = 0
    up, down = (_defined(evaluator, trial, constants, rows) for trial in (x + move, x - move))
    typical = np.where(np.abs(up) >= np.abs(down), up, down)
    tiny = np.abs(typical) > RESCALE_RATIO * np.abs(x[constants])
    enlarged = x.copy()
    enlarged[constants[tiny]] = typical[tiny]
    return enlarged if tiny.any() else None

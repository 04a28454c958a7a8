"""Scale factors for the slacks of soft constraints, kinks and peaks.

A slack has no guess and no dynamics to be sized by. It is as large as what it bounds.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ocp_ext.arrays import Array, Indices, excess
from ocp_ext.modeling.dynamics import rate_name
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.scaling import derivative_norms
from ocp_ext.transcription.builder import NONE
from ocp_ext.transcription.phase import PhaseTranscription
from ocp_ext.transcription.standard_form import slices


def scale_slacks(
    phases: Sequence[PhaseTranscription],
    links: Mapping[str, Indices],
    evaluator: Evaluator,
    x: Array,
    factors: Array,
) -> None:
    """Write the slacks' scale factors, given those of the other variables.

    Each entry's is the most that its constraints are missed by at `x`, or that they change by when
    the other variables move by their factors. The evaluator is unscaled.
    """
    slacks = [slack for phase in phases for slack in _slacks(phase)]
    if not slacks:
        return
    for variables in slacks:
        factors[variables] = 0
    bounding = np.zeros(evaluator.m, dtype=bool)
    bounding[_bounding_constraints(phases, links)] = True
    missed = np.nan_to_num(excess(evaluator.values(x)[1], evaluator.lbg, evaluator.ubg), posinf=0)
    pattern = evaluator.pattern
    for _ in range(2):  # the second pass serves a slack that bounds other slacks
        sizes = np.maximum(derivative_norms(evaluator, x, factors)[1][1:], missed) * bounding
        by_variable = np.abs(x)
        np.maximum.at(by_variable, pattern.columns, sizes[pattern.rows])
        for variables in slacks:
            factors[variables] = by_variable[variables].max(axis=0)
    for variables in slacks:
        factors[variables] = _power_of_two(factors[variables])
    # A slack that is a state crosses its range in about the length of the horizon.
    for phase in phases:
        t0, tf = phase.form.times(x[phase.constants])
        blocks = {block.item.name: block.indices for block in phase.variable_blocks}
        for state in phase.form.states:
            if state.is_slack:
                rates = factors[blocks[state.name][0]] / ((tf - t0) or 1.0)
                factors[blocks[rate_name(state.name)]] = _power_of_two(rates)


def _power_of_two(sizes: Array) -> Array:
    return np.asarray(2 ** np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))


def _slacks(phase: PhaseTranscription) -> list[Indices]:
    """List each slack's variables, shaped (places, entries)."""
    blocks = {block.item.name: block.indices for block in phase.variable_blocks}
    for name, entries in slices(phase.form.constants).items():
        blocks[name] = phase.constants[None, entries]
    return [blocks[quantity.name] for quantity in phase.form.model.quantities if quantity.is_slack]


def _bounding_constraints(
    phases: Sequence[PhaseTranscription], links: Mapping[str, Indices]
) -> Indices:
    """Find the constraints that hold a slack above something."""
    found = [NONE]
    for phase in phases:
        form = phase.form
        indices = {**links, **{block.item.name: block.indices for block in phase.constraint_blocks}}
        for name, entries in slices(form.boundary_constraints).items():
            indices[name] = phase.boundary_constraints[entries]
        for constraint in [*form.path, *form.boundary_constraints, *form.model.links]:
            is_added = constraint.helper and not constraint.equality
            if (is_added or constraint.penalty is not None) and constraint.name in indices:
                found.append(indices[constraint.name].ravel())
    return np.concatenate(found)

"""Rewrites the convenient modelling words as states, controls, variables and constraints.

`rate`, `periodic`, `penalty=`, `peak` and kinks in the cost all have a smooth standard form. It is
written into a copy of the problem before transcription, so no scheme or plugin need know of them.
What is added is marked as a helper, and results do not show it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

import casadi as ca

from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.modeling.phases import Phases
from ocp_ext.modeling.rewriting.draft import Draft, Part
from ocp_ext.modeling.rewriting.kinks import smooth_objective
from ocp_ext.modeling.rewriting.peaks import bound_peaks
from ocp_ext.modeling.rewriting.rates import define_rates
from ocp_ext.modeling.rewriting.soft import soften_constraints

Problem = TypeVar("Problem", bound=Ocp | Phases)


def rewritten(problem: Problem, meshes: Sequence[Mesh]) -> Problem:
    """Make a copy of the problem in standard form. The user's own is not changed.

    Args:
        problem: The problem as declared.
        meshes: One for each phase. The copy also suits other meshes of the same scheme and shape
            of controls, unless the model has a `step`, whose length is the mesh's.
    """
    draft = Draft(problem, meshes)
    for part in draft.horizons:
        define_rates(part)
        _close_periods(part)
    for part in draft.parts:
        soften_constraints(part, maximize=draft.maximize)
    stated = [part.model.objective for part in draft.parts if part.model.objective is not None]
    had_kinks = [smooth_objective(draft, part) for part in draft.parts]
    had_peaks = bound_peaks(draft)
    if stated and (any(had_kinks) or had_peaks):
        for part in draft.horizons:
            part.model.stated_objective = sum(stated[1:], stated[0])
    finished: Problem = draft.finish()
    return finished


def _close_periods(part: Part) -> None:
    """Add x(tf) = x(t0) for the periodic entries of each state."""
    for state in part.model.of_kind("state"):
        if state.periodic:
            entries = state.symbol[list(state.periodic)]
            gap = part.functional("at_end", entries) - part.functional("at_start", entries)
            zero = ca.MX.zeros(gap.shape)
            name = f"the periodicity of {state.name}"
            part.model.constraints.append(Constraint(name, gap, zero, zero, True))

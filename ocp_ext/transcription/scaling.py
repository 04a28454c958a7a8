"""The scale factors of a transcribed problem: one for each entry of a quantity, for all its time.

This module gathers from each phase what `scaling.from_dynamics` needs, and spreads the answer over
the mesh.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices, excess
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Nlp
from ocp_ext.nlp.scaling import Scaling, derivative_norms
from ocp_ext.scaling.from_dynamics import Dynamics, factors_from_dynamics
from ocp_ext.scaling.functions import TRIAL_STEP, function_factors
from ocp_ext.scaling.rescaling import MISFIT
from ocp_ext.transcription.auxiliary import at_typical_sizes
from ocp_ext.transcription.phase import PhaseTranscription
from ocp_ext.transcription.standard_form import slices


@dataclass(frozen=True)
class _Settings:
    # A defect adds up several states with coefficients above one, so it is this many times larger.
    defect_size: float = 16.0
    # A rate or derivative below this share of the largest may be only round-off, as cos(π/2) is.
    suspect_share: float = 1e-10
    # It is round-off if a relative move of `nudge` multiplies it by more than `jump`.
    nudge: float = 1e-8
    jump: float = 1e4
    # A constraint is linear if a Newton step leaves no more than this share of its violation.
    linear_residual: float = 1e-6


_SETTINGS = _Settings()


class ScaledByDynamics(Nlp):
    """A program whose scale factors come from its phases' dynamics."""

    horizons: list[PhaseTranscription]

    def scaling(self, evaluator: Evaluator, x: Array) -> Scaling:
        variables = self.variable_factors(evaluator, x)
        # A bound that must be reached, or an integral that vanishes at the guess, can show that the
        # guess is far smaller than the solution.
        while (moved := _at_required_sizes(evaluator, x, variables)) is not None:
            x = moved
            variables = self.variable_factors(evaluator, x)
        if (typical := at_typical_sizes(self.horizons, evaluator, x, variables)) is not None:
            x = typical
            variables = self.variable_factors(evaluator, x)
        return self.scaling_with(evaluator, x, variables)

    def scaling_with(self, evaluator: Evaluator, x: Array, variables: Array) -> Scaling:
        """All the factors, given those of the variables. The evaluator is unscaled."""
        known = np.full(1 + self.m, np.nan)
        for phase in self.horizons:
            if phase.defects.size:
                known[phase.defects + 1] = _SETTINGS.defect_size * variables[phase.states[0]]
        series = [constraints for phase in self.horizons for constraints in phase.path_constraints]
        functions = function_factors(evaluator, x, variables, known=known, series=series)
        return Scaling(variables, functions)

    def quantities(self, instance: Instance) -> Indices:
        """Labels that are the same on every mesh: a number for each entry of each phase."""
        return self._quantities

    @cached_property
    def _quantities(self) -> Indices:
        labels = np.zeros(self.n, dtype=np.intp)
        count = 0
        for block in (block for phase in self.horizons for block in _blocks(phase)):
            labels[block] = count + np.arange(block.shape[1])
            count += block.shape[1]
        return labels

    def given_scale_factors(self) -> tuple[Array, Array]:
        variables, functions = super().given_scale_factors()
        for phase in self.horizons:
            _spread(phase, _given(phase), variables)
        return variables, functions

    def named_variables(self) -> dict[str, Indices]:
        found = {}
        for phase in self.horizons:
            form = phase.form
            kinds = (form.states, form.controls, form.constants)
            for quantities, block in zip(kinds, _blocks(phase), strict=True):
                if len(block):
                    found.update({name: block[0, at] for name, at in slices(quantities).items()})
        return found

    def variable_factors(self, evaluator: Evaluator, x: Array) -> Array:
        """The variables' factors, estimated at `x`. The evaluator is unscaled."""
        first = self.horizons[0]
        start_time = first.form.times(x[first.constants])[0]
        variables = np.ones(self.n)
        for phase in self.horizons:
            _spread(phase, _entry_factors(phase, evaluator, x, start_time), variables)
        return variables


def _entry_factors(
    phase: PhaseTranscription, evaluator: Evaluator, x: Array, start_time: float
) -> Array:
    """A factor for each entry of the phase's states, controls and constants."""
    sizes = _largest(phase, x)
    sizes[: phase.states.shape[1]] = phase.state_sizes(evaluator, x)
    ranges = _largest(phase, np.maximum(np.abs(evaluator.lbx), np.abs(evaluator.ubx)))
    ranges[ranges == 0] = np.inf  # under single shooting the states are no variables
    given = _given(phase)
    form = phase.form
    if form.free_horizon:
        # A free time is best measured by its guess, counted from the start of the whole problem.
        in_duration = ca.which_depends(form.tf - form.t0, form.v, 1, False)
        times = len(given) - len(in_duration) + np.flatnonzero(in_duration)
        elapsed = form.times(x[phase.constants])[1] - start_time
        given[times] = elapsed if form.tf.is_symbolic() else sizes[times].max(initial=0)
    dynamics = _dynamics_without_round_off(phase, evaluator, x)
    factors, unknown = factors_from_dynamics(sizes, ranges, given, dynamics)
    if not unknown.any():
        return factors
    # At the guess, a rate such as u² or x u may hide what it depends on. Look a step away.
    steps = _spread(phase, TRIAL_STEP * factors * ~unknown, np.zeros(len(x)))
    nearby = _dynamics(phase, evaluator, _moved(evaluator, x, steps)).derivatives
    seen = np.where(dynamics.derivatives > 0, dynamics.derivatives, np.nan_to_num(nearby, posinf=0))
    return factors_from_dynamics(sizes, ranges, given, replace(dynamics, derivatives=seen))[0]


def _dynamics(phase: PhaseTranscription, evaluator: Evaluator, x: Array) -> Dynamics:
    rates, derivatives = phase.mean_rates(evaluator, x)
    return Dynamics(rates, derivatives.rates, derivatives.entries, derivatives.sizes)


def _dynamics_without_round_off(
    phase: PhaseTranscription, evaluator: Evaluator, x: Array
) -> Dynamics:
    """The dynamics at `x`, with zero for each term that is only round-off."""
    here = _dynamics(phase, evaluator, x)
    terms = np.append(here.rates, here.derivatives)
    if not np.any((terms > 0) & (terms < _SETTINGS.suspect_share * terms.max(initial=0.0))):
        return here
    near = _dynamics(phase, evaluator, _moved(evaluator, x, _SETTINGS.nudge * np.abs(x)))
    jump = _SETTINGS.jump
    return replace(
        here,
        rates=np.where(near.rates > jump * here.rates, 0.0, here.rates),
        derivatives=np.where(near.derivatives > jump * here.derivatives, 0.0, here.derivatives),
    )


def _moved(evaluator: Evaluator, x: Array, steps: Array) -> Array:
    """`x` moved up by the steps, or down where an upper bound is in the way."""
    trial = np.where(x + steps <= evaluator.ubx, x + steps, x - steps)
    return np.clip(trial, evaluator.lbx, evaluator.ubx)


def _at_required_sizes(evaluator: Evaluator, x: Array, variables: Array) -> Array | None:
    """`x` moved onto constraints such as at_end(product) >= 900, if those are many factors away."""
    g = evaluator.values(x)[1]
    shortfalls = np.clip(g, evaluator.lbg, evaluator.ubg) - g
    far = np.abs(shortfalls) > MISFIT * derivative_norms(evaluator, x, variables)[0][1:]
    constraints = evaluator.pattern.rows
    jacobian = evaluator.derivatives(x)[1]
    in_one_variable = np.bincount(constraints, minlength=len(g)) == 1
    entries = (far & in_one_variable)[constraints] & (jacobian != 0)
    if not entries.any():
        return None
    chosen = constraints[entries]
    moved = x.copy()
    moved[evaluator.pattern.columns[entries]] += shortfalls[chosen] / jacobian[entries]
    moved = np.clip(moved, evaluator.lbx, evaluator.ubx)
    # The faint derivative of a nonlinear constraint says nothing of the distance to it.
    left = excess(evaluator.values(moved)[1], evaluator.lbg, evaluator.ubg)[chosen]
    return moved if (left < _SETTINGS.linear_residual * np.abs(shortfalls[chosen])).all() else None


def _blocks(phase: PhaseTranscription) -> list[Indices]:
    """The states', controls' and constants' variables, each shaped (times, entries)."""
    return [phase.states, phase.controls, phase.constants[None]]


def _spread(phase: PhaseTranscription, per_entry: Array, variables: Array) -> Array:
    """Write each entry's value into `variables` at all its times."""
    edges = np.cumsum([block.shape[1] for block in _blocks(phase)])
    for block, values in zip(_blocks(phase), np.split(per_entry, edges[:-1]), strict=True):
        variables[block] = values
    return variables


def _largest(phase: PhaseTranscription, values: Array) -> Array:
    """Each entry's largest magnitude over time."""
    return np.concatenate([np.abs(values[b]).max(axis=0, initial=0) for b in _blocks(phase)])


def _given(phase: PhaseTranscription) -> Array:
    """Each entry's `scale`, and NaN where the user gave none."""
    form = phase.form
    return np.concatenate([[], *(q.scale for q in (*form.states, *form.controls, *form.constants))])

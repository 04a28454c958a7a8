"""Automatic scaling of an optimal-control problem, from its guess and its dynamics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices, Mask, excess
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.scaling import LARGEST_DERIVATIVE, RESCALE_RATIO, Scaling, row_norms
from ocp_ext.transcription import auxiliary as lifted
from ocp_ext.transcription.phase import PhaseTranscription, Slopes
from ocp_ext.transcription.standard_form import slices

_TRIAL_STEP = 0.1
# A motion rises and falls, so a rate is a few times the change that it brings over the horizon.
_SWINGS = 4.0
_NO_REAL_BOUND, _NEAR_ZERO = 1e9, 1e-4
_ROUNDING = 1e-10  # of the largest size; below it, one may be only rounding
_NUDGE, _JUMP = 1e-8, 1e4  # a relative move, and the growth by it that gives rounding away
# The scaled objective's range: enough to outweigh the barrier early, not to dwarf it.
_OBJECTIVE_SIZE = 10.0
# A defect adds up several states with coefficients above one.
_DEFECT_SIZE = 16.0


_LEAST_SHARE = 0.25  # of a free horizon, that one solve of a second attempt leaves


class ScaledByDynamics(Nlp):
    """A program whose scale factors come from its phases' dynamics."""

    horizons: list[PhaseTranscription]

    def scaling(self, evaluator: Evaluator, x: Array) -> Scaling:
        found = scaling(self.horizons, evaluator, x)
        typical = lifted.at_typical_sizes(self.horizons, evaluator, x, found.variables)
        return found if typical is None else scaling(self.horizons, evaluator, typical)

    def rescaling(self, evaluator: Evaluator, x: Array) -> Scaling | None:
        if outgrown(self.horizons, evaluator, x):
            return self.scaling(evaluator.with_scaling(None), x * evaluator.scaling.variables)
        return super().rescaling(evaluator, x)

    def final_time_lower_bounds(self, x: Array) -> Array:
        """A horizon of no length cannot move, so a solver that steps there may never leave."""
        floors, first = np.full(self.n, -np.inf), self.horizons[0]
        origin = first.form.times(x[first.constants])[0]
        for horizon in self.horizons:
            if horizon.form.tf.is_symbolic():
                end = horizon.constants[slices(horizon.form.constants)[horizon.form.tf.name()]]
                floors[end] = origin + _LEAST_SHARE * (x[end] - origin)
        return floors


def scaling(horizons: Sequence[PhaseTranscription], evaluator: Evaluator, x: Array) -> Scaling:
    """One unit for each quantity and constraint, over all of its time. `evaluator` is unscaled."""
    variables, state_units = np.ones(evaluator.n), []
    origin = horizons[0].form.times(x[horizons[0].constants])[0]
    for horizon in horizons:
        units = _horizon_units(horizon, evaluator, x, origin)
        _spread(horizon, units, variables)
        state_units.append(units[: horizon.states.shape[1]])
    changes, peaks = row_norms(evaluator, x, variables)
    if (demanded := _at_demanded_sizes(evaluator, x, changes[1:])) is not None:
        return scaling(horizons, evaluator, demanded)
    changes = np.maximum(changes, _trial_changes(evaluator, x, variables))
    if _has_tiny(changes):
        # A slope such as cos(π/2) is only rounding. Uneven steps, which cannot cancel, show it up.
        uneven = _trial_changes(evaluator, x, variables * np.sin(np.arange(len(x)) + 1.0) ** 2)
        changes = np.where((changes > 0) & (changes < _ROUNDING * uneven), uneven, changes)
    for horizon, units in zip(horizons, state_units, strict=True):
        changes[horizon.defects + 1] = _DEFECT_SIZE * units
        for rows in horizon.path_rows:
            if rows.size:
                changes[rows + 1] = np.median(changes[rows + 1], axis=0)
    changes[0] /= _OBJECTIVE_SIZE
    return Scaling(variables, np.maximum(changes, peaks * np.sqrt(2) / LARGEST_DERIVATIVE))


def _at_demanded_sizes(evaluator: Evaluator, x: Array, changes: Array) -> Array | None:
    """`x` moved onto limits such as at_end(product) >= 900, if those are many units away.

    `changes` are how far those units move each row.
    """
    g = evaluator.values(x)[1]
    misses = np.clip(g, evaluator.lbg, evaluator.ubg) - g
    far = np.abs(misses) > RESCALE_RATIO**2 * changes
    if not far.any():
        return None
    rows, slopes = evaluator.pattern.rows, evaluator.derivatives(x)[1]
    alone = (far & (np.bincount(rows, minlength=len(g)) == 1))[rows] & (slopes != 0)
    if not alone.any():
        return None
    moved, columns = x.copy(), evaluator.pattern.columns[alone]
    moved[columns] += misses[rows[alone]] / slopes[alone]
    moved = np.clip(moved, evaluator.lbx, evaluator.ubx)
    # Only linear rows are met by this; a faint slope of another says nothing of the distance.
    left = excess(evaluator.values(moved)[1], evaluator.lbg, evaluator.ubg)[rows[alone]]
    return moved if (left < 1e-6 * np.abs(misses[rows[alone]])).all() else None


def _horizon_units(
    horizon: PhaseTranscription, evaluator: Evaluator, x: Array, origin: float
) -> Array:
    sizes, given, states = _largest(horizon, x), _given(horizon), horizon.states.shape[1]
    sizes[:states] = horizon.state_sizes(evaluator, x)
    ranges = _largest(horizon, np.maximum(np.abs(evaluator.lbx), np.abs(evaluator.ubx)))
    ranges[ranges == 0] = np.inf  # nothing bounds what is not a variable
    if (form := horizon.form).free_horizon:
        # A free time is best measured by its guess, counted from the problem's start at `origin`.
        times = ca.which_depends(form.tf - form.t0, form.v, 1, False)
        chosen = len(given) - len(times) + np.flatnonzero(times)
        elapsed = form.times(x[horizon.constants])[1] - origin
        given[chosen] = elapsed if form.tf.is_symbolic() else sizes[chosen].max(initial=0)
    rates, slopes = _rates_without_rounding(horizon, evaluator, x)
    units, blind = quantity_units(sizes, ranges, given, rates, slopes)
    if blind.any():
        # At the guess, a rate such as u² or x u may hide what it depends on.
        steps = _spread(horizon, _TRIAL_STEP * units * ~blind, np.zeros(len(x)))
        trial = np.clip(
            np.where(x + steps <= evaluator.ubx, x + steps, x - steps), evaluator.lbx, evaluator.ubx
        )
        more = np.nan_to_num(horizon.mean_rates(evaluator, trial)[1].sizes, posinf=0)
        slopes = replace(slopes, sizes=np.where(slopes.sizes > 0, slopes.sizes, more))
        units, _ = quantity_units(sizes, ranges, given, rates, slopes)
    return units


def _rates_without_rounding(
    horizon: PhaseTranscription, evaluator: Evaluator, x: Array
) -> tuple[Array, Slopes]:
    """A term such as cos(π/2) is meant as zero. The slightest move multiplies it many times."""
    rates, slopes = horizon.mean_rates(evaluator, x)
    if not _has_tiny(np.append(rates, slopes.sizes)):
        return rates, slopes
    lower, upper, up = evaluator.lbx, evaluator.ubx, x + _NUDGE * np.abs(x)
    nudged = np.clip(np.where(up <= upper, up, 2 * x - up), lower, upper)
    near_rates, near_slopes = horizon.mean_rates(evaluator, nudged)
    sizes = np.where(near_slopes.sizes > _JUMP * slopes.sizes, 0.0, slopes.sizes)
    return np.where(near_rates > _JUMP * rates, 0.0, rates), replace(slopes, sizes=sizes)


def _has_tiny(sizes: Array) -> bool:
    return bool(np.any((sizes > 0) & (sizes < _ROUNDING * sizes.max(initial=0.0))))


def _spread(horizon: PhaseTranscription, per_entry: Array, variables: Array) -> Array:
    edges = np.cumsum([block.shape[1] for block in _blocks(horizon)])
    for block, own in zip(_blocks(horizon), np.split(per_entry, edges[:-1]), strict=True):
        variables[block] = own
    return variables


def outgrown(horizons: Sequence[PhaseTranscription], evaluator: Evaluator, x: Array) -> bool:
    """Whether a quantity is so far from its unit that the check would be too lenient with it."""
    for horizon in horizons:
        sizes, units = _largest(horizon, x), _largest(horizon, evaluator.scaling.variables)
        # A quantity may rightly end near zero, so it counts as at least one of the user's units.
        astray = (sizes > RESCALE_RATIO**2) | (
            (sizes < RESCALE_RATIO**-2) & (units > RESCALE_RATIO**2)
        )
        if np.any(astray & np.isnan(_given(horizon))):
            return True
    return False


def _blocks(horizon: PhaseTranscription) -> list[Indices]:
    return [horizon.states, horizon.controls, horizon.constants[None]]


def _largest(horizon: PhaseTranscription, values: Array) -> Array:
    return np.concatenate([np.abs(values[b]).max(axis=0, initial=0) for b in _blocks(horizon)])


def _given(horizon: PhaseTranscription) -> Array:
    form = horizon.form
    return np.concatenate([[], *(q.scale for q in (*form.states, *form.controls, *form.constants))])


def _trial_changes(evaluator: Evaluator, x: Array, variables: Array) -> Array:
    """Slopes vanish at a guess such as u = 0 for u², so look a step away as well."""
    centre = np.hstack(evaluator.values(x))
    changes = np.zeros(len(centre))
    for step in (_TRIAL_STEP, -_TRIAL_STEP):
        trial = np.clip(x + step * variables, evaluator.lbx, evaluator.ubx)
        change = np.abs(np.hstack(evaluator.values(trial)) - centre) / _TRIAL_STEP
        changes = np.maximum(changes, np.where(np.isfinite(change), change, 0.0))
    return changes


def quantity_units(
    sizes: Array, ranges: Array, given: Array, rates: Array, slopes: Slopes
) -> tuple[Array, Mask]:
    """A unit for each entry of the states, then the controls and constants; and which had no clue.

    A guess that is not zero gives the unit. Otherwise the dynamics do: an entry is as large as it
    must be to move the states that it drives, and a state no larger than its rate can carry it.

    Args:
        sizes: The largest guessed magnitudes.
        ranges: The largest magnitudes within the bounds.
        given: The user's scales, NaN where there is none.
        rates: The states' mean |rates|, per whole horizon.
        slopes: The mean |derivatives| of those rates.
    """
    states = len(rates)
    # How often, in one horizon, a state relaxes or swings; that limits how far a rate carries it.
    _, there, back = np.intersect1d(
        slopes.rates * len(sizes) + slopes.entries,
        slopes.entries * len(sizes) + slopes.rates,
        assume_unique=True,
        return_indices=True,
    )
    pace = np.full(states, _SWINGS)
    np.maximum.at(pace, slopes.rates[there], np.sqrt(slopes.sizes[there] * slopes.sizes[back]))
    is_state = np.arange(len(sizes)) < states
    units = np.where(np.isnan(given), sizes * is_state, given)
    inferred, blind = units == 0, np.zeros(len(units), dtype=bool)
    # A state that starts at 1e-8 beside one at 1 is more likely near zero than in tiny units. What
    # drives both must not be sized by it, or its slopes would be too faint for the check to see.
    cutoff = min(_NEAR_ZERO, sizes[:states].max(initial=0.0) / RESCALE_RATIO**2)
    guessed = is_state & np.isnan(given) & ~inferred
    near_zero = guessed & (sizes < cutoff)
    # Nor is a guess a state's size if its rate there would soon carry it much further.
    carried = np.minimum(np.append(rates / pace, np.zeros(len(units) - states)), ranges)
    units = np.where(
        guessed & (carried > RESCALE_RATIO * units) & np.isfinite(carried), carried, units
    )

    def needed() -> Array:
        speeds = np.where(units[:states] > 0, units[:states] * pace, np.inf)
        effects, (on_all, on_others) = (
            slopes.sizes / speeds[slopes.rates],
            np.zeros((2, len(units))),
        )
        np.maximum.at(on_all, slopes.entries, effects)
        np.maximum.at(on_others, slopes.entries, effects * ~near_zero[slopes.rates])
        strongest = np.where(
            (on_others > 0) & (on_all > RESCALE_RATIO**2 * on_others), on_others, on_all
        )
        found = np.minimum(1 / np.where(strongest > 0, strongest, np.inf), ranges)
        # A control's guess, such as 0.01, may only be there to avoid zero.
        token = found > np.where(found == ranges, RESCALE_RATIO, RESCALE_RATIO**2) * sizes
        return np.where(token, found, sizes * (found > 0))

    def reached() -> Array:
        found = np.zeros(len(units))
        driven = np.bincount(slopes.rates, slopes.sizes * units[slopes.entries], states)
        found[:states] = (_SWINGS * rates + driven) / pace
        return np.minimum(np.nan_to_num(found, posinf=0), ranges)

    while (open_ := units == 0).any():
        sources = (
            needed() * is_state,
            needed(),
            sizes,
            np.where(ranges < _NO_REAL_BOUND, ranges, 0.0) * ~is_state,
            reached(),
        )
        found = next((source for source in sources if (source[open_] > 0).any()), None)
        if found is None:
            found = 1.0 * (~is_state if (open_ & ~is_state).any() else is_state)
            blind |= open_
        units[open_] = found[open_]
    limit = reached()
    units = np.where(near_zero & (limit > RESCALE_RATIO**2 * units), limit, units)
    return np.where(inferred & (limit > 0), np.minimum(units, RESCALE_RATIO * limit), units), blind

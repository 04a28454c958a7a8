"""Estimates scale factors for states, controls and constants from their guess and the dynamics.

A guess that is not zero gives the factor. Otherwise the dynamics do. With time counted in horizons,
and x' = f(x, u), an entry is as large as it must be to move the states that it drives:

    factor(u) = min over i of  pace(xᵢ) · factor(xᵢ) / |∂fᵢ/∂u|

and a state is no larger than its own rate can carry it. A state's pace is how often it relaxes or
swings in one horizon.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class _Settings:
    # The least pace. A motion rises and falls, so a rate is a few times the net change it brings.
    least_pace: float = 4.0
    # One estimate overrules another if it is this many times larger.
    overrule: float = 16.0
    # The same, for an estimate that is less sure of itself.
    overrule_clearly: float = 256.0
    # A state that starts below this, beside far larger ones, is near zero and not in tiny units.
    near_zero: float = 1e-4
    # A bound beyond this stands for none, and says nothing of a size.
    no_real_bound: float = 1e9


_SETTINGS = _Settings()


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The dynamics along the guess, averaged over the horizon and times its length.

    Entries are numbered with the states first, and then the controls and constants.

    Attributes:
        rates: Each state's |rate|.
        of_rate: For each nonzero derivative, the state whose rate it is of.
        by_entry: For each nonzero derivative, the entry that it is taken with respect to.
        derivatives: Their magnitudes.
    """

    rates: Array
    of_rate: Indices
    by_entry: Indices
    derivatives: Array


def factors_from_dynamics(
    sizes: Array, ranges: Array, given: Array, dynamics: Dynamics
) -> tuple[Array, Mask]:
    """A factor for each entry, and the entries about which nothing could be learned.

    Args:
        sizes: The largest guessed magnitudes.
        ranges: The largest magnitudes within the bounds.
        given: The user's factors, and NaN where there is none.
        dynamics: The rates and their derivatives.
    """
    return _Estimator(sizes, ranges, given, dynamics).run()


class _Estimator:
    def __init__(self, sizes: Array, ranges: Array, given: Array, dynamics: Dynamics) -> None:
        self._sizes = sizes
        self._ranges = ranges
        self._dynamics = dynamics
        self._states = len(dynamics.rates)
        self._is_state = np.arange(len(sizes)) < self._states
        self._pace = _pace(dynamics, len(sizes))
        # The user's factors and the states' guesses come first. Zero marks one still to be found.
        factors = np.where(np.isnan(given), sizes * self._is_state, given)
        self._inferred = factors == 0
        guessed = self._is_state & np.isnan(given) & ~self._inferred
        # What drives both a state near zero and a larger one must not be sized by the first, or its
        # derivatives would be too faint for the check to see.
        largest_state = sizes[: self._states].max(initial=0.0)
        cutoff = min(_SETTINGS.near_zero, largest_state / _SETTINGS.overrule_clearly)
        self._near_zero = guessed & (sizes < cutoff)
        # Nor is a guess a state's size if its rate there would soon carry it much further.
        carried = np.zeros(len(sizes))
        carried[: self._states] = dynamics.rates / self._pace
        carried = np.minimum(carried, ranges)
        outrun = guessed & (carried > _SETTINGS.overrule * factors) & np.isfinite(carried)
        self._factors = np.where(outrun, carried, factors)

    def run(self) -> tuple[Array, Mask]:
        factors = self._factors
        is_state = self._is_state
        unknown = np.zeros(len(factors), dtype=bool)
        # Fill the missing factors from the best source that gives any, until none is missing.
        while (missing := factors == 0).any():
            needed = self._needed()
            bounds = np.where(self._ranges < _SETTINGS.no_real_bound, self._ranges, 0.0)
            sources = (needed * is_state, needed, self._sizes, bounds * ~is_state, self._reached())
            found = next((source for source in sources if (source[missing] > 0).any()), None)
            if found is None:
                # Take one for the controls, which may then size the states.
                found = 1.0 * (~is_state if (missing & ~is_state).any() else is_state)
                unknown |= missing
            factors[missing] = found[missing]
        # Hold the states' factors to what their rates can reach.
        reach = self._reached()
        leaves_zero = self._near_zero & (reach > _SETTINGS.overrule_clearly * factors)
        factors = np.where(leaves_zero, reach, factors)
        capped = np.minimum(factors, _SETTINGS.overrule * reach)
        return np.where(self._inferred & (reach > 0), capped, factors), unknown

    def _needed(self) -> Array:
        """How large each entry must be to move the states with a factor. Zero if it moves none."""
        dynamics = self._dynamics
        state_factors = self._factors[: self._states]
        speeds = np.where(state_factors > 0, state_factors * self._pace, np.inf)
        effects = dynamics.derivatives / speeds[dynamics.of_rate]
        on_all = np.zeros(len(self._factors))
        np.maximum.at(on_all, dynamics.by_entry, effects)
        on_larger = np.zeros(len(self._factors))
        np.maximum.at(on_larger, dynamics.by_entry, effects * ~self._near_zero[dynamics.of_rate])
        misleading = (on_larger > 0) & (on_all > _SETTINGS.overrule_clearly * on_larger)
        strongest = np.where(misleading, on_larger, on_all)
        found = np.minimum(1 / np.where(strongest > 0, strongest, np.inf), self._ranges)
        # A control's guess, such as 0.01, may only be there to avoid zero.
        margin = np.where(found == self._ranges, _SETTINGS.overrule, _SETTINGS.overrule_clearly)
        return np.where(found > margin * self._sizes, found, self._sizes * (found > 0))

    def _reached(self) -> Array:
        """How far each state's rate carries it, when what drives it is of its factor's size."""
        dynamics = self._dynamics
        pushes = dynamics.derivatives * self._factors[dynamics.by_entry]
        driven = np.bincount(dynamics.of_rate, pushes, self._states)
        found = np.zeros(len(self._factors))
        found[: self._states] = (_SETTINGS.least_pace * dynamics.rates + driven) / self._pace
        return np.minimum(np.nan_to_num(found, posinf=0), self._ranges)


def _pace(dynamics: Dynamics, entries: int) -> Array:
    """For each state i, the largest √|∂fᵢ/∂xⱼ · ∂fⱼ/∂xᵢ|: a rate of decay, or a frequency."""
    _, there, back = np.intersect1d(
        dynamics.of_rate * entries + dynamics.by_entry,
        dynamics.by_entry * entries + dynamics.of_rate,
        assume_unique=True,
        return_indices=True,
    )
    pace = np.full(len(dynamics.rates), _SETTINGS.least_pace)
    loops = np.sqrt(dynamics.derivatives[there] * dynamics.derivatives[back])
    np.maximum.at(pace, dynamics.of_rate[there], loops)
    return pace

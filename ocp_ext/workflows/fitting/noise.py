"""Estimates the noise of the measurements that were given no `sigma`, and weights them by it.

A channel is one entry of one measured name, over all the experiments. Its variance is

    sigma² = (sum of its squared residuals) / (its samples · (1 - unknowns / all samples)).

Channels share one variance, as in ordinary least squares, unless Bartlett's test finds that they
differ. Weights and variances are then found in turn, which converges to the maximum likelihood.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from ocp_ext.arrays import Array
from ocp_ext.workflows.fitting.guesses import spread_of
from ocp_ext.workflows.fitting.problem import Term

_SIGNIFICANCE = 1e-3  # equal noise is taken for unequal in one fit of a thousand
_SETTLED = 1e-2  # a change of the weights that moves no estimate by much of its standard error
_LEAST_NOISE = 1e-6  # of a channel's spread: smaller residuals are the solver's, and not noise

Channel = tuple[str, int]


class Noise:
    """The standard deviations of the channels without a `sigma`.

    Args:
        terms: The measurements of all the experiments.

    Attributes:
        terms: As given.
        sigma: By channel. It starts as the data's spread, which makes units irrelevant.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        self._samples = sum(int(term.measurement.present.sum()) for term in terms)
        self._any_given = any(term.measurement.sigma is not None for term in terms)
        values = self._by_channel([term.measurement.values for term in terms])
        self._spread = {c: spread_of(own) for c, own in values.items()}
        self.sigma = dict(self._spread)
        self._weighted_by = dict(self._spread)

    def weights(self) -> dict[str, Array]:
        """Return the values of the objective's weights, by the names of their parameters."""
        return {
            term.weight: 1 / self._deviations(term, self._weighted_by)
            for term in self.terms
            if term.measurement.sigma is None
        }

    def deviations(self, term: Term) -> Array:
        """Return the standard deviation of each of a measurement's values."""
        if term.measurement.sigma is not None:
            return term.measurement.sigma
        return np.broadcast_to(self._deviations(term, self.sigma), term.measurement.values.shape)

    def spreads(self, term: Term) -> Array:
        """Return the same, with the data's spread in the place of what is estimated."""
        if term.measurement.sigma is not None:
            return term.measurement.sigma
        return np.broadcast_to(self._deviations(term, self._spread), term.measurement.values.shape)

    def unexplained(self, residuals: Sequence[Array]) -> float:
        """Find the root mean square of all the residuals, each relative to its data's spread."""
        relative = [
            table[present, entry] / spread_of(term.measurement.values[present, entry])
            for term, table in zip(self.terms, residuals, strict=True)
            for entry, present in enumerate(term.measurement.present.T)
        ]
        return float(np.sqrt(np.mean(np.concatenate(relative) ** 2)))

    def update(self, residuals: Sequence[Array], unknowns: int) -> bool:
        """Estimate the noise from each term's residuals. True if the weights have changed."""
        errors = self._by_channel(residuals)
        if not errors:
            return False
        counts = np.array([len(own) for own in errors.values()])
        squares = np.array([own @ own for own in errors.values()])
        spread = np.array([self._spread[channel] for channel in errors])
        freedom = counts * (1 - unknowns / self._samples)
        if unknowns >= self._samples:
            self.sigma = dict.fromkeys(errors, np.nan)
            return False
        if _have_equal_noise(squares, freedom):
            variances = np.full(len(counts), squares.sum() / freedom.sum())
        else:
            # The unknowns could absorb all the noise of a channel with few samples. It gets the
            # others' relative noise at least.
            typical = (squares / spread**2).sum() / freedom.sum() * spread**2
            variances = np.maximum(squares / freedom, typical * (counts <= 2 * unknowns))
        self.sigma = dict(zip(errors, np.sqrt(variances).tolist(), strict=True))

        wanted = np.maximum(np.sqrt(variances), _LEAST_NOISE * spread)
        used = np.array([self._weighted_by[channel] for channel in errors])
        if not self._any_given:  # only the ratios matter, so keep the objective's size
            wanted *= np.exp(np.mean(np.log(used / wanted)))
        is_pooled = len(counts) > 1 and np.ptp(wanted) == 0
        if np.allclose(wanted, used, rtol=1e-9 if is_pooled else _SETTLED, atol=0):
            return False
        self._weighted_by = dict(zip(errors, wanted.tolist(), strict=True))
        return True

    def _deviations(self, term: Term, sigma: dict[Channel, float]) -> Array:
        measurement = term.measurement
        entries = range(measurement.values.shape[1])
        return np.array([sigma.get((measurement.name, entry), 1.0) for entry in entries])

    def _by_channel(self, tables: Sequence[Array]) -> dict[Channel, Array]:
        """Gather each channel's numbers from a table for each term, without the gaps."""
        found: dict[Channel, Array] = {}
        for term, table in zip(self.terms, tables, strict=True):
            measurement = term.measurement
            for entry, present in enumerate(measurement.present.T):
                if measurement.sigma is None and present.any():
                    channel = measurement.name, entry
                    found[channel] = np.append(found.get(channel, []), table[present, entry])
        return found


def _have_equal_noise(squares: Array, freedom: Array) -> bool:
    """Apply Bartlett's test to sums of squares with these degrees of freedom."""
    channels = len(squares)
    if channels == 1 or not squares.any():
        return True
    if not squares.all():
        return False
    total = freedom.sum()
    statistic = total * np.log(squares.sum() / total) - freedom @ np.log(squares / freedom)
    correction = 1 + ((1 / freedom).sum() - 1 / total) / (3 * (channels - 1))
    return bool(chdtrc(channels - 1, max(statistic, 0) / correction) > _SIGNIFICANCE)

"""The filter: pairs of violation and objective, none of which dominates another."""

from __future__ import annotations

from dataclasses import dataclass

from ocp_ext.arrays import Array

# The filter is emptied when its old entries have barred a good trial in this many iterations in a
# row. That happens only a few times, so that the iterates cannot cycle.
_MOST_BARRED = 3
_MOST_RESETS = 5


@dataclass(frozen=True, eq=False)
class Trial:
    """An evaluated point, scaled. `h` is its ℓ₁ violation, infinite if the evaluation failed."""

    x: Array
    f: float
    g: Array
    h: float


class Filter:
    """A point must improve on every entry: in violation by `beta`, or in objective by `gamma` h."""

    def __init__(self, beta: float, gamma: float, ceiling: float) -> None:
        self.beta = beta
        self.gamma = gamma
        self.ceiling = ceiling
        self.entries: list[Trial] = []
        self._barred = self._resets = 0

    def improves(self, trial: Trial, entry: Trial) -> bool:
        """Whether the trial beats one entry, by the margins."""
        return trial.h < self.beta * entry.h or trial.f <= entry.f - self.gamma * trial.h

    def accepts(self, trial: Trial) -> bool:
        """Whether the trial beats every entry, with a violation below the ceiling."""
        return trial.h <= self.ceiling and all(self.improves(trial, e) for e in self.entries)

    def add(self, trial: Trial) -> None:
        """Enter a point in the place of those it dominates, unless it is dominated itself."""
        if not any(e.h <= trial.h and e.f <= trial.f for e in self.entries):
            self.entries = [e for e in self.entries if e.h < trial.h or e.f < trial.f] + [trial]

    def note(self, trial: Trial, here: Trial) -> None:
        """Take in an iterate's first trial. Old entries that keep barring good ones are dropped."""
        good = trial.h <= self.ceiling and self.improves(trial, here)
        self._barred = self._barred + 1 if good and not self.accepts(trial) else 0
        if self._barred >= _MOST_BARRED and self._resets < _MOST_RESETS:
            self.entries = []
            self._barred = 0
            self._resets = self._resets + 1

    def unblock(self, trial: Trial) -> None:
        """Drop the entries that bar a point, and lower the ceiling so that this cannot cycle."""
        self.entries = [e for e in self.entries if self.improves(trial, e)]
        self.ceiling = max(self.ceiling / 10, trial.h)

"""Derivatives by forward differences of the whole program, as the paper takes them."""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.scaling import Scaling

_STEP = 1e-7  # relative; it balances truncation against the rounding of a long simulation


class DifferencedEvaluator(Evaluator):
    """A Jacobian costs one evaluation for each variable that is not fixed, within the bounds."""

    def __init__(self, exact: Evaluator) -> None:
        super().__init__(exact.nlp, exact.instance, exact.scaling, exact.counters)
        self._prober = exact.with_scaling(exact.scaling)  # so that the last point stays cached
        self._known: dict[bytes, tuple[Array, Array]] = {}

    def with_scaling(self, scaling: Scaling | None) -> Evaluator:
        return DifferencedEvaluator(self._prober.with_scaling(scaling))

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        if (key := x.tobytes()) not in self._known:
            self._known = {key: self._differences(x)}
        return self._known[key]

    def _differences(self, x: Array) -> tuple[Array, Array]:
        f, g = self.values(x)
        pattern = self.pattern
        gradient = np.zeros(self.n)
        jacobian = np.zeros(len(pattern.rows))
        steps = _STEP * np.maximum(np.abs(x), 1.0)
        ahead = np.minimum(steps, self.ubx - x)
        behind = np.minimum(steps, x - self.lbx)
        steps = np.where(ahead >= behind, ahead, -behind)
        for j in np.flatnonzero(steps):
            moved = x.copy()
            moved[j] = np.clip(x[j] + steps[j], self.lbx[j], self.ubx[j])
            f_moved, g_moved = self._prober.values(moved)
            entries = slice(*pattern.pointers[j : j + 2])
            gradient[j] = (f_moved - f) / steps[j]
            jacobian[entries] = (g_moved - g)[pattern.rows[entries]] / steps[j]
        return gradient, jacobian

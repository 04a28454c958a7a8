"""A primal-dual barrier method for starts that are already close to an optimum.

Each inequality gets a slack s. Each bound on w = (x, s) has a distance d and a multiplier z, both
positive. An iteration is one Newton step on the KKT conditions of

    minimise  φ = f(x) - μ Σ log d    subject to  g(x) - s = 0.

The barrier parameter μ comes from Mehrotra's predictor and corrector (SIAM Journal on Optimization
2, 1992), and the step's length from the filter line search of Wächter and Biegler (Mathematical
Programming 106, 2006). There is no restoration phase: where IPOPT would enter one, this gives up.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.engines.newton_system import NewtonSystem
from ocp_ext.hessian.curvature import HessianModel
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Point


@dataclass(frozen=True)
class _Settings:
    # The start is moved off a bound by at most this much, and this share of the way to the other.
    most_push: float = 1e-2
    # A step covers at most this share of the way to a bound.
    to_boundary: float = 0.995
    # One iteration lowers μ to no less than this share of the mean of z d.
    fastest_fall: float = 1e-2
    # Nor does it fall below this share of the largest violation, or steps would jam at the bounds.
    violation_share: float = 1e-3
    # A variable with one bound is drawn to it by this many μ, or the barrier could drive it off.
    damping: float = 1e-5
    # No product z d strays further than this factor from μ.
    centrality: float = 1e10
    # The filter asks for this share of the violation as progress.
    margin: float = 1e-5
    # A mean violation, and a relative rise of φ, below this are too small for the filter to judge.
    negligible: float = 1e-10
    # No trial point has a mean violation above this many times the start's, or than the second.
    violation_growth: float = 1e2
    harmless_violation: float = 1e-4
    # A step is halved at most this often.
    most_halvings: int = 12
    # Multipliers count as at least this large.
    least_multiplier_size: float = 1e-3


_SETTINGS = _Settings()


@dataclass(frozen=True, eq=False)
class _Direction:
    """The changes of w, of the constraints' multipliers, of the distances and of theirs."""

    w: Array
    lam_g: Array
    distances: Array
    z: Array


class BarrierMethod:
    """The iterate of one run, which `advance` moves.

    Args:
        evaluator: The scaled program.
        hessian: Exact or learned. It is asked once at each iterate.
        start: A point with its multipliers.
        constraint_bounds: Lower and upper, in the place of the evaluator's.
        barrier: The first μ.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        hessian: HessianModel,
        start: Point,
        constraint_bounds: tuple[Array, Array],
        barrier: float,
    ) -> None:
        self._evaluator = evaluator
        self._hessian = hessian
        self._n = n = evaluator.n
        self._barrier = barrier
        lower = np.concatenate([evaluator.lbx, constraint_bounds[0]])
        upper = np.concatenate([evaluator.ubx, constraint_bounds[1]])
        # Bound i is on entry `_bounded[i]` of w. Its sign is 1 if it is a lower one, and else -1.
        has_lower = np.isfinite(lower) & (lower < upper)
        has_upper = np.isfinite(upper) & (lower < upper)
        self._bounded = np.concatenate([np.flatnonzero(has_lower), np.flatnonzero(has_upper)])
        self._signs = np.repeat([1.0, -1.0], [has_lower.sum(), has_upper.sum()])
        self._bounds = np.concatenate([lower[has_lower], upper[has_upper]])
        self._damping = _SETTINGS.damping * (has_lower != has_upper)[self._bounded]
        self._slacks = n + np.flatnonzero((has_lower | has_upper)[n:])
        self._free = np.flatnonzero(np.isinf(lower[n:]) & np.isinf(upper[n:]))
        unused = np.concatenate([evaluator.fixed, n + self._free])
        size = max(_mean(np.abs(start.lam_g)) or 1.0, _SETTINGS.least_multiplier_size)
        self._system = NewtonSystem(hessian.pattern, evaluator.pattern, unused, size)
        # Move the start inside its bounds, to where z d is about μ.
        multipliers = np.concatenate([start.lam_x, start.lam_g])
        most = _SETTINGS.most_push * np.minimum(upper - lower, 1.0)
        push = np.minimum(barrier / np.maximum(np.abs(multipliers), np.sqrt(barrier)), most)
        w = np.concatenate([start.x, evaluator.values(start.x)[1]])
        self._w = np.clip(w, lower + push, upper - push)
        self._z = np.maximum(-self._signs * multipliers[self._bounded], barrier / self._distances())
        self._lam_g = start.lam_g.copy()
        self._lam_g[self._free] = 0.0
        self._filter: list[tuple[float, float]] = []
        violation = self._merits(self._w)[0]
        self._most_violation = max(
            _SETTINGS.violation_growth * violation, _SETTINGS.harmless_violation
        )

    @property
    def point(self) -> Point:
        """The iterate, with CasADi's signs."""
        return Point(self._w[: self._n], -self._onto_w(self._z)[: self._n], self._lam_g)

    @property
    def mean_complementarity(self) -> float:
        """The mean of z d, which is zero without bounds."""
        return _mean(self._z * self._distances())

    def advance(self, least_barrier: float) -> bool:
        """Make one iteration with μ no less than this, and return whether a step was found."""
        n = self._n
        x = self._w[:n]
        distances = self._distances()
        # Factorise. The slacks are eliminated, which leaves D = 1 / Σ in their constraints.
        gradient, jacobian = self._evaluator.derivatives(x)
        of_constraints = self._evaluator.pattern.transposed_times(jacobian, self._lam_g)
        forces = np.concatenate([gradient + of_constraints, -self._lam_g])
        defects = self._defects(self._w)
        diagonal = self._onto_w(self._signs * self._z / distances)
        diagonal[self._slacks] = -1 / diagonal[self._slacks]
        hessian = self._hessian.values(x, 1.0, self._lam_g)
        if not self._system.factorise(hessian, jacobian, diagonal):
            return False

        def towards(products: Array, *, refine: bool = True) -> _Direction:
            """Newton's step to a point where z d has these values."""
            right = self._onto_w(products / distances - self._damping * self._barrier) - forces
            of_slacks = right[self._slacks]
            right[n:] = -defects
            right[self._slacks] -= diagonal[self._slacks] * of_slacks
            solved = self._system.solve(right, refine=refine)
            step = np.concatenate([solved[:n], np.zeros(len(defects))])
            step[self._slacks] = -diagonal[self._slacks] * (of_slacks + solved[self._slacks])
            moved = self._signs * step[self._bounded]
            z = (products - self._z * moved) / distances
            return _Direction(step, solved[n:], moved, z - self._z)

        # The corrected step need not go downhill, so it gets one trial. The plain one is searched.
        if len(distances):
            predictor = towards(np.zeros(len(distances)), refine=False)
            lagging = min(_SETTINGS.violation_share * largest(defects), self._barrier)
            correction = self._lower_barrier(predictor, max(least_barrier, lagging))
            if self._search(towards(self._barrier - correction), halvings=0):
                return True
        plain = towards(np.full(len(distances), self._barrier))
        return self._search(plain, _SETTINGS.most_halvings)

    def _lower_barrier(self, predictor: _Direction, least: float) -> Array:
        """Lower μ the more, the further a step towards z d = 0 gets.

        Returns the term of second order in z d, which that step leaves out.
        """
        distances = self._distances()
        moved = _longest(distances, predictor.distances) * predictor.distances
        changed = _longest(self._z, predictor.z) * predictor.z
        now = self.mean_complementarity
        reached = _mean((distances + moved) * (self._z + changed))
        share = float(np.clip((reached / now) ** 3, _SETTINGS.fastest_fall, 1.0))
        barrier = max(min(share * now, self._barrier), least)
        if barrier != self._barrier:
            self._filter = []  # its entries are of another φ
        self._barrier = barrier
        return moved * changed

    def _search(self, direction: _Direction, halvings: int) -> bool:
        """Take the longest step that betters the violation or φ of each point in the filter."""
        violation, objective = self._merits(self._w)
        margin = _SETTINGS.margin * violation
        no_worse = objective + _SETTINGS.negligible * max(abs(objective), 1.0)
        entries = [*self._filter, (violation - margin, objective - margin)]
        length = _longest(self._distances(), direction.distances)
        for _ in range(halvings + 1):
            trial = self._w + length * direction.w
            violation, objective = self._merits(trial)
            if violation <= _SETTINGS.negligible and objective <= no_worse:
                break
            is_sound = violation <= self._most_violation and np.isfinite(objective)
            if is_sound and all(violation < v or objective <= o for v, o in entries):
                break
            length /= 2
        else:
            return False
        # A step that lowers φ at a nearly feasible point closes no way back.
        if objective > entries[-1][1] or entries[-1][0] > _SETTINGS.harmless_violation:
            self._filter = entries
        self._w = trial
        self._lam_g = self._lam_g + length * direction.lam_g
        z = self._z + _longest(self._z, direction.z) * direction.z
        central = self._barrier / self._distances()
        self._z = np.clip(z, central / _SETTINGS.centrality, central * _SETTINGS.centrality)
        return True

    def _merits(self, w: Array) -> tuple[float, float]:
        """The mean violation, and φ. They are not finite where the model has no value."""
        distances = self._distances(w)
        if distances.min(initial=1.0) <= 0:  # by rounding
            return np.inf, np.inf
        terms = self._damping @ distances - np.log(distances).sum()
        f = self._evaluator.values(w[: self._n])[0]
        return _mean(np.abs(self._defects(w))), float(f + self._barrier * terms)

    def _defects(self, w: Array) -> Array:
        """g(x) - s, where an equation's s is its right-hand side."""
        defects = self._evaluator.values(w[: self._n])[1] - w[self._n :]
        defects[self._free] = 0.0
        return defects

    def _distances(self, w: Array | None = None) -> Array:
        w = self._w if w is None else w
        return np.asarray(self._signs * (w[self._bounded] - self._bounds))

    def _onto_w(self, by_bound: Array) -> Array:
        """For each entry of w, the value of its lower bound less that of its upper one."""
        return np.bincount(self._bounded, self._signs * by_bound, len(self._w)).astype(float)


def _longest(values: Array, changes: Array) -> float:
    """The longest step, up to one, that keeps positive values clear of zero."""
    fastest = -float((changes / values).min(initial=0.0))
    return _SETTINGS.to_boundary / max(fastest, _SETTINGS.to_boundary)


def _mean(values: Array) -> float:
    return float(values.sum()) / max(len(values), 1)

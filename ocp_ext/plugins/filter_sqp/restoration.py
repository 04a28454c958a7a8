"""The restoration phase: lower the violation until the main phase can go on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.filter_sqp.elastic import ElasticDescent
from ocp_ext.plugins.filter_sqp.filter import Trial
from ocp_ext.plugins.filter_sqp.model import Penalty, SqpStep
from ocp_ext.plugins.filter_sqp.options import RestorationKind
from ocp_ext.plugins.filter_sqp.search import Search


@dataclass(frozen=True)
class _Restoration:
    """How long a restoration goes on."""

    # It may end once the violation is below this share of what it began with.
    enough: float = 0.1
    # New starts near a stationary point of the violation, which may be only a saddle.
    restarts: int = 2
    # Steps of L-BFGS-B, which can creep without end on the kinks of h.
    quasi_newton_steps: int = 100
    # Each phase begins with at least this radius, since a collapse in one says little of the other.
    least_radius: float = 1e-4


_RESTORATION = _Restoration()


def restore(search: Search, *, to_feasibility: bool = False) -> Status | None:
    """Move to a point with much less violation that the filter accepts, or say why not.

    From a stationary point of the violation it starts again nearby, and in the other norm.
    """
    search.record.events["restorations"] += 1
    options = search.options
    least = search.here
    first_violation = search.here.h
    if not to_feasibility:
        search.filter.add(search.here)
    search.region.reopen(_RESTORATION.least_radius)

    def is_done(compatible: bool) -> bool:
        here = search.here
        if search.is_feasible(here):
            if not search.filter.accepts(here):
                search.filter.unblock(here)
            return True
        progress = compatible or here.h < _RESTORATION.enough * first_violation
        return progress and not to_feasibility and search.filter.accepts(here)

    kind: RestorationKind = options.restoration
    weight = _objective_weight(search) if options.restore_with_objective else 0.0
    random = np.random.default_rng(0)
    for restart in range(_RESTORATION.restarts + 1):
        if restart:
            kind = "l1" if kind == "least-squares" else "least-squares"
            weight = 0.0
            _nudge(search, least, 10.0 ** (restart - 3) * random.uniform(-1, 1, len(least.x)))
            search.region.radius = 1.0
        if kind == "quasi-newton":
            done = _quasi_newton(search, weight * (not to_feasibility), is_done)
        else:
            penalty: Penalty = "l1" if kind == "l1" else "squared"
            done = ElasticDescent(search, penalty, weight * (not to_feasibility)).run(is_done)
        if done:
            search.region.reopen(_RESTORATION.least_radius)
            search.last = replace(search.estimate(), activity=search.last.activity)
            return None
        if search.monitor.limit:
            return search.monitor.limit
        least = min(least, search.here, key=lambda trial: trial.h)
    search.here = least
    return Status.INFEASIBLE


def _objective_weight(search: Search) -> float:
    """1/ν. Unless it is given, ν makes f and νh comparable, and f no steeper than νh."""
    here = search.here
    gradient_size = largest(search.evaluator.derivatives(here.x)[0])
    return 1 / (search.options.penalty or max(abs(here.f) / here.h, gradient_size, 1.0))


def _nudge(search: Search, origin: Trial, shares: Array) -> None:
    """Move by these shares of each variable's size, away from any bound in the way."""
    lower = search.evaluator.lbx
    upper = search.evaluator.ubx
    d = shares * np.minimum(np.maximum(np.abs(origin.x), 1.0), upper - lower)
    blocked = (origin.x + d < lower) | (origin.x + d > upper)
    nudged = search.take(origin, np.where(blocked, -d, d))
    if search.is_usable(nudged):
        search.move(nudged, search.last)


def _quasi_newton(search: Search, weight: float, is_done: Callable[[bool], bool]) -> bool:
    """Minimise weight × f + h by L-BFGS-B, as if it were smooth."""
    from scipy.optimize import Bounds, minimize

    evaluator = search.evaluator
    done = False
    too_high = 2 * (weight * abs(search.here.f) + search.here.h) + 1
    still = np.zeros(evaluator.n + evaluator.m)

    def merit(x: Array) -> tuple[float, Array]:
        trial = search.evaluate(x)
        if not search.is_usable(trial):
            return too_high, np.zeros(len(x))
        pull = evaluator.jacobian(trial.x).T @ np.sign(search.violations(trial.g))
        return weight * trial.f + trial.h, weight * evaluator.derivatives(trial.x)[0] + pull

    def on_iterate(x: Array) -> None:
        nonlocal done
        trial = search.evaluate(x)
        search.move(trial, SqpStep(trial.x - search.here.x, still, search.last.activity))
        if (done := is_done(False)) or search.monitor.limit:
            raise StopIteration

    minimize(
        merit,
        search.here.x,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(evaluator.lbx, evaluator.ubx),
        callback=on_iterate,
        options={"maxiter": _RESTORATION.quasi_newton_steps},
    )
    # With the objective in it, the minimum may keep some violation; the filter then decides.
    return done or (weight > 0 and is_done(True))

"""How a plugin behaves at limits, on errors and over many solves, on every problem it takes."""

from __future__ import annotations

import contextlib
import gc
import io
import pickle
import signal
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.conformance.harness import (
    STRATEGY,
    Refused,
    close,
    expect,
    register,
    regulator,
    solver_for,
)
from ocp_ext.modeling.setpoint.problem import SetpointProblem
from ocp_ext.nlp.blackbox.symbolic import BlackBox
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import DirectPlugin, Plugin
from ocp_ext.solution.solution import Internals
from ocp_ext.solve import Solver

Identity = Callable[[Array], Array]


def _through(identity: Identity | None, value: ca.MX) -> ca.MX:
    """Pass a value through a black box, by which a check can watch or break the model."""
    return value if identity is None else BlackBox(identity, 1, 1)(value)


def _bounded(identity: Identity | None) -> Any:
    x = ca.MX.sym("x", 2)
    f = 100 * (x[1] - _through(identity, x[0]) ** 2) ** 2 + (1 - x[0]) ** 2
    return {"x": x, "f": f, "x0": [-1.2, 1], "lbx": -2, "ubx": 2}


def _dynamic(identity: Identity | None) -> Any:
    return regulator(lambda u: u + ca.sin(_through(identity, u)) / 2, lower=-0.5)


def _plant(identity: Identity | None) -> Any:
    c = ca.MX.sym("c", 2)
    y = ca.MX.sym("y")

    def measure(setpoints: Array) -> Array:
        a, b = setpoints if identity is None else identity(setpoints)
        return np.array([2 * np.sqrt(a) + b**0.4 + 0.2 * a * b])

    cost = -y + ca.sumsqr(c - 0.5)
    bounds: dict[str, Any] = {"lower": 0.1, "upper": 2, "guess": [0.8, 0.7]}
    return SetpointProblem(
        setpoints=c, outputs=y, cost=cost, model=ca.sum1(c) / 2, plant=measure, **bounds
    )


def _builders(plugin: Any, identity: Identity | None = None) -> Iterator[Callable[..., Solver]]:
    """Yield, for each problem that the plugin takes, a function from keywords to a new solver."""
    taken = False
    for build in (_bounded, _dynamic, _plant):
        with contextlib.suppress(Refused):
            problem = build(identity)
            chosen = solver_for(problem, plugin).plugin
            # Any other plugin would solve the plant's model, and never run the plant.
            runs_the_plant = isinstance(chosen, DirectPlugin) and chosen.accepts_directly(problem)
            if build is not _plant or runs_the_plant:
                taken = True
                yield partial(_solver, build, identity, plugin)
    if not taken:
        raise Refused


def _solver(
    build: Callable[..., Any], identity: Identity | None, plugin: Any, **keywords: Any
) -> Solver:
    return Solver(build(identity), plugin, strategy=STRATEGY, **keywords)


@register
def iteration_limit(plugin: str | Plugin) -> None:
    """It stops at `max_iter`, with a finite point."""
    for build in _builders(plugin):
        solution = build(max_iter=1).solve()
        expect(
            solution.status is Status.MAX_ITERATIONS and solution.iterations <= 1, repr(solution)
        )
        expect(np.isfinite(solution.x).all() and np.isfinite(solution.objective), repr(solution))


@register
def time_limit(plugin: str | Plugin) -> None:
    """It stops at `time_limit`, with a finite point."""
    for build in _builders(plugin):
        solution = build(time_limit=1e-9).solve()
        expect(
            solution.status is Status.TIME_LIMIT and np.isfinite(solution.x).all(), repr(solution)
        )


@register
def a_limit_gives_the_best_point(plugin: str | Plugin) -> None:
    """At a limit it returns its best feasible iterate, not its last."""
    for build in _builders(plugin):
        for count in range(2, 8):
            solution = build(max_iter=count).solve()
            if not solution.success and all(step.violation == 0 for step in solution.history):
                best = min(step.objective for step in solution.history)
                expect(
                    solution.objective <= best + 1e-3 * abs(best), f"{solution!r} missed {best}."
                )


@register
def no_left_over_state(plugin: str | Plugin) -> None:
    """A cold solve takes the same steps, whatever the solver did before."""
    for build in _builders(plugin):
        solver = build()
        first = solver.solve()
        expect(first.success, first.message)
        solver.solve(start=first)
        paths = [[step.objective for step in s.history] for s in (first, solver.solve())]
        expect(paths[0] == paths[1], "A second cold solve took other steps than the first.")


class _Failing:
    """An identity that raises on its fifth call."""

    def __init__(self, fail: Callable[[], object]) -> None:
        self.fail = fail
        self.calls = 0

    def __call__(self, values: Any) -> Any:
        self.calls += 1
        if self.calls == 5:
            self.fail()
        return values


def _expect_to_surface(solver: Solver, failing: _Failing, kind: type[BaseException]) -> None:
    try:
        solver.solve()
    except kind:
        expect(failing.calls == 5, f"{failing.calls - 5} more calls followed the exception.")
    else:
        raise AssertionError(f"The {kind.__name__} did not reach the caller.")
    expect(solver.solve().success, "The solve after an exception failed.")


class _UsersOwnError(Exception):
    pass


def _raise() -> None:
    raise _UsersOwnError


@register
def exception_in_the_model(plugin: str | Plugin) -> None:
    """The model's own exception reaches the caller at once, and the solver stays usable."""
    failing = _Failing(_raise)
    for build in _builders(plugin, failing):
        failing.calls = 0
        _expect_to_surface(build(), failing, _UsersOwnError)


@register
def ctrl_c(plugin: str | Plugin) -> None:
    """Ctrl-C reaches the caller at once, and the solver stays usable."""
    for build in _builders(plugin):
        failing = _Failing(partial(signal.raise_signal, signal.SIGINT))
        failing.calls = 3  # so it comes at the first iterate after the start
        _expect_to_surface(build(progress=failing), failing, KeyboardInterrupt)


@register
def silence(plugin: str | Plugin) -> None:
    """It prints nothing."""
    for build in _builders(plugin):
        said = io.StringIO()
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            build().solve()
        expect(not said.getvalue(), f"It printed {said.getvalue()!r}.")


@register
def nothing_outlives_its_use(plugin: str | Plugin) -> None:
    """It keeps no solver, solution or program alive."""
    for build in _builders(plugin):
        solver = build()
        gc.collect()
        solution = solver.solve()
        expect(solution.success, solution.message)
        context = Internals(solution).context
        references = [
            weakref.ref(item) for item in (solver, solution, context.nlp if context else solver)
        ]
        del solver, solution, context
        gc.collect()
        expect(all(reference() is None for reference in references), "Something was kept alive.")


@register
def pickling(plugin: str | Plugin) -> None:
    """Its solver and its solution survive pickling."""
    for build in _builders(plugin):
        solver = build()
        solution = solver.solve()
        close(pickle.loads(pickle.dumps(solution)).x, solution.x, 0)
        close(pickle.loads(pickle.dumps(solver)).solve().objective, solution.objective, 1e-9)

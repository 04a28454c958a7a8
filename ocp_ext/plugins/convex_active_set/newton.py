"""The generalised Newton method: linearise the dynamics, keep the sets as they are."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.convex_active_set.reduced import Admissible, Expansion, Simulation
from ocp_ext.plugins.convex_active_set.subproblem import NotConvex, Subproblem

_ARMIJO = 1e-4
_NOISE = 1e-11  # a change in the cost below this fraction of it may be rounding error
_MODELS = 12  # ever more cautious models tried at one point


@dataclass(frozen=True)
class Step:
    """One outer iteration. The start is step 0."""

    cost: float
    error: float
    sweeps: int  # forward and adjoint, since the start
    change: float = 0.0  # the largest in any control
    inner: tuple[float, ...] = ()  # the subproblem's error after each inner iteration
    safeguards: tuple[str, ...] = ()


class _OutOfTime(Exception):
    pass


@dataclass
class Newton:
    """Minimises a cost over the sets. Every iterate is admissible and satisfies the dynamics.

    A subproblem that is not convex loses its second-order term in λ, and then gains a proximal
    term. A line search on the true cost follows.
    """

    sets: Admissible
    slide: bool
    inner_reduction: float
    cg_reduction: float
    max_inner: int
    max_cg: int
    deadline: float = np.inf  # on the clock of time.perf_counter
    noise: float = 0.0  # in the cost, beyond that in proportion to it
    sweeps: int = 0
    products: int = 0
    control: Array = field(init=False)
    simulation: Simulation = field(init=False)
    expansion: Expansion = field(init=False)

    def run(
        self,
        simulate: Callable[[Array], Simulation],
        start: Array,
        tol: float,
        max_iter: int,
        observe: Callable[[Step], None],
    ) -> Status:
        """Iterate from `start`, leaving the last point in `control` and `simulation`."""
        self._simulate = simulate
        self.control = self.sets.project(start)
        self.simulation = self._forward(self.control)
        if not np.isfinite(self.simulation.cost):
            return Status.EVALUATION_FAILED
        self.expansion, error = self._adjoint(self.control, self.simulation)
        observe(Step(self.simulation.cost, error, self.sweeps))
        unit = max(error, 1.0)
        for _ in range(max_iter):
            if not error > tol:
                break
            # Asking for ever more makes convergence quadratic; asking for more than tol is waste.
            reduction = min(self.inner_reduction, max(error / unit, 0.3 * tol / error))
            try:
                step = self._iterate(error, reduction)
            except _OutOfTime:
                return Status.TIME_LIMIT
            if step is None:
                return Status.STALLED
            error = step.error
            observe(step)
        if not np.isfinite(error):
            return Status.EVALUATION_FAILED
        return Status.SUCCESS if error <= tol else Status.MAX_ITERATIONS

    def counts(self) -> dict[str, int]:
        return {"sweep": self.sweeps, "hessian_product": self.products}

    def _iterate(self, error: float, reduction: float) -> Step | None:
        before = self.control
        for direction, inner, safeguards in self._directions(reduction):
            if found := self._search(direction, error):
                length, error = found
                if length < 1:
                    safeguards.append(f"step length {length:.2g}")
                cost, change = self.simulation.cost, largest(self.control - before)
                return Step(cost, error, self.sweeps, change, tuple(inner), tuple(safeguards))
        return None

    def _directions(self, reduction: float) -> Iterator[tuple[Array, list[float], list[str]]]:
        """Steps of descent from ever more cautious models, with a record of how each was found."""
        exact, shift = True, 0.0
        inner: list[float] = []
        for _ in range(_MODELS):
            safeguards = ["Gauss-Newton"] * (not exact) + [f"shift {shift:.2g}"] * (shift > 0)
            needed = 0.0
            try:
                direction = self._minimise(exact, shift, reduction, inner, safeguards)
            except NotConvex as bend:
                needed = -2 * (1 + shift) * bend.curvature
            else:
                if direction is not None:
                    yield direction, inner, safeguards
            if not exact:
                shift = max(1.0, 10 * shift, shift + needed)
            exact = False

    def _minimise(
        self, exact: bool, shift: float, reduction: float, inner: list[float], notes: list[str]
    ) -> Array | None:
        """Solve the subproblem, with `shift` times the weights added to its Hessian."""
        here, control = self.expansion, self.control

        def coupling(direction: Array) -> Array:
            self._check_time()
            self.sweeps += 2
            self.products += 1
            product = here.coupling(direction, exact)
            return product / (1 + shift) if shift else product

        problem = Subproblem(
            self.sets,
            here.weights,
            coupling,
            (control, control + (here.target - control) / (1 + shift) if shift else here.target),
            slide=self.slide,
            cg_reduction=self.cg_reduction,
            max_cg=self.max_cg,
        )
        goal = reduction * problem.now.norm
        for left in reversed(range(self.max_inner)):
            stuck = not problem.step(goal) or left == 0
            inner.append(here.error(problem.now.residual))
            if stuck or problem.now.norm <= goal:
                direction = self.sets.project(problem.now.control) - control
                slope, noise = self._slope(direction), self._noise
                if direction.any() and (slope < 0 or (slope <= noise and not stuck)):
                    notes += ["semismooth"] * (problem.now.slide and not self.slide)
                    return direction
                if stuck:
                    break
                goal = self.inner_reduction * problem.now.norm
        return None

    def _search(self, direction: Array, error: float) -> tuple[float, float] | None:
        """Backtrack, and move there. Returns the step length and the new error."""
        cost, slope, length = self.simulation.cost, self._slope(direction), 1.0
        noise = self._noise
        for _ in range(20):
            self._check_time()
            control = self.sets.project(self.control + length * direction)
            trial = self._forward(control)
            rise = trial.cost - cost
            # Where the cost cannot tell the two points apart, the residual decides.
            blurred = -slope * length <= noise
            if rise <= (noise if blurred else _ARMIJO * length * slope):
                expansion, new_error = self._adjoint(control, trial)
                if new_error < (error if blurred else np.inf):
                    self.control, self.simulation, self.expansion = control, trial, expansion
                    return length, new_error
            if blurred:
                break
            excess = rise - length * slope
            best = -slope * length / (2 * excess) if 0 < excess < np.inf else 0.25
            length *= min(max(best, 0.1), 0.5)
        return None

    @property
    def _noise(self) -> float:
        return _NOISE * abs(self.simulation.cost) + self.noise

    def _slope(self, direction: Array) -> float:
        here = self.expansion
        return float(np.einsum("i,i,i", self.control - here.target, here.weights, direction))

    def _forward(self, control: Array) -> Simulation:
        self.sweeps += 1
        return self._simulate(control)

    def _adjoint(self, control: Array, simulation: Simulation) -> tuple[Expansion, float]:
        self.sweeps += 1
        expansion = simulation.expand()
        if not np.isfinite(expansion.target).all():
            return expansion, np.nan
        return expansion, expansion.error(control - self.sets.project(expansion.target))

    def _check_time(self) -> None:
        if time.perf_counter() > self.deadline:
            raise _OutOfTime

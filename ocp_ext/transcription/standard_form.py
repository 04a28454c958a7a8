"""An `Ocp` in the standard form that every discretisation starts from."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.declarations import Declarations, Functional, symbols_in
from ocp_ext.modeling.quantities import Quantity, stack
from ocp_ext.modeling.signals import Signal, signals_at
from ocp_ext.nlp.compiled import callees
from ocp_ext.transcription.basis import ROUNDING_OF_TIME, Span, times_at
from ocp_ext.transcription.jumps import Jumps
from ocp_ext.transcription.waypoints import MovableSample

# Times that differ by less than this share of the horizon are one time. It allows for the
# round-off in a user's times that were added up from a thousand steps.
_SAME_TIME = 2e-13


def entry_names(items: Sequence[Quantity | Constraint]) -> list[str]:
    """The names of the items' entries, when they are stacked."""
    return [item.entry_name(entry) for item in items for entry in range(item.size)]


def slices(items: Sequence[Quantity | Constraint]) -> dict[str, slice]:
    """Where each item stands when they are stacked."""
    found = {}
    start = 0
    for item in items:
        found[item.name] = slice(start, start + item.size)
        start += item.size
    return found


class Formulation:
    """One phase as x' = rates(x, u, v, t), path constraints, and totals.

    The totals are the objective, to be minimised, then the constraints that hold once, and then
    `links`. Each is a sum of integrals and of a term in the values at the ends and at given times.

    An integral that enters the totals linearly stays a sum over the mesh's points. Any other
    integral, and any functional that is used along the path, is lifted: it becomes a constant with
    an equation of its own. This keeps every nonlinear function small.

    Args:
        model: A snapshot of the declarations.
        t0: The first time, a number or an expression in the constants.
        tf: The final time, likewise.
        links: This phase's terms in the constraints that join phases.
        wanted: The functionals that other phases use. Each is lifted.

    Attributes:
        states: The states, whose stacked symbols are `x`.
        controls: The controls and the algebraic variables, whose stacked symbols are `u`.
        constants: The variables that are constant in time, whose stacked symbols are `v`.
        stepped: The entries of `x` that `ocp.step` gives. Their `rates` are zero, and their next
            values are `updates`.
        path: The constraints that hold at all times.
        boundary_constraints: Those that hold once.
        lifted: The lifted functionals. Their constants and equations come last, in this order.
        sampled: The functionals of `ocp.at` that the totals hold.
        end_terms: The totals without their integrals.
        integrands: What is integrated, with an entry for each of the totals `integral_rows`.
    """

    def __init__(
        self,
        model: Declarations,
        t0: ca.MX,
        tf: ca.MX,
        links: ca.MX | None = None,
        wanted: Collection[Functional] = (),
    ) -> None:
        self.model = model
        self.t0 = t0
        self.tf = tf
        self.free_horizon = not (t0.is_constant() and tf.is_constant())
        self._links = stack([]) if links is None else links
        self.states = model.of_kind("state")
        self.controls = model.of_kind("control", "algebraic")
        self.constants = model.of_kind("variable", "auxiliary")

        keys = [(state.name, entry) for state in self.states for entry in range(state.size)]
        self._check_dynamics(keys)
        self.stepped = [index for index, key in enumerate(keys) if key in model.updates]
        self.rates = stack(model.rates.get(key, ca.MX(0)) for key in keys)
        self.updates = stack(model.updates[keys[index]] for index in self.stepped)

        constraints = [constraint for constraint in model.constraints if constraint.size]
        self.path = [c for c in constraints if model.varies(c.expression)]
        self.boundary_constraints = [c for c in constraints if c not in self.path]
        self._check_algebraic()
        objective = ca.MX(0) if model.objective is None else model.objective
        self._objective = -objective if model.maximize else objective

        declared_once = len(self.boundary_constraints)
        self.lifted: list[Functional] = []
        self._in_totals = self._lift_functionals(wanted)
        self.sampled = [functional for functional in self._in_totals if functional.kind == "at"]
        self.boundary_constraints[declared_once:declared_once] = self._horizon_constraints()
        self._split_totals()

        self.x = stack(state.symbol for state in self.states)
        self.u = stack(control.symbol for control in self.controls)
        self.v = stack(constant.symbol for constant in self.constants)
        self.signals = stack(signal.symbol for signal in model.signals)
        self.parameters = stack(parameter.symbol for parameter in model.parameters)

    def _check_dynamics(self, keys: list[tuple[str, int]]) -> None:
        for index, key in enumerate(keys):
            if key not in self.model.rates and key not in self.model.updates:
                raise ModelError(
                    f"The state {entry_names(self.states)[index]!r} has no dynamics. Give its "
                    "rate of change with ocp.dynamics(state, rate), or declare it as a control or "
                    "a variable."
                )

    def _check_algebraic(self) -> None:
        """Each needs a constraint: one that holds it, or at a higher index one on the states."""
        quantities = self.model.of_kind("algebraic")
        if not quantities:
            return
        constrained = symbols_in(stack(constraint.expression for constraint in self.path))
        equations = sum(constraint.size for constraint in self.path if constraint.equality)
        if equations >= sum(quantity.size for quantity in quantities):
            constrained |= symbols_in(self.rates)
        for quantity in quantities:
            if hash(quantity.symbol) not in constrained:
                raise ModelError(
                    f"The algebraic variable {quantity.name!r} is in no constraint. Give its "
                    "equation with ocp.subject_to(a == b), or declare it as a control."
                )

    @property
    def objective_and_boundary(self) -> ca.MX:
        """The totals."""
        once = (constraint.expression for constraint in self.boundary_constraints)
        return stack([self._objective, *once, self._links])

    def _lift_functionals(self, wanted: Collection[Functional]) -> list[Functional]:
        """Lift the functionals that need it, and return all that the totals then hold."""
        functionals = self.model.functionals
        totals = self.objective_and_boundary
        in_totals = symbols_in(totals)
        on_path = symbols_in(stack([self.rates, self.updates, *(c.expression for c in self.path)]))
        on_path |= {hash(functional.symbol) for functional in wanted}
        for functional in reversed(functionals):
            if hash(functional.symbol) in on_path | in_totals:
                on_path |= symbols_in(functional.expression)
        every = stack(functional.symbol for functional in functionals)
        kept = []
        for functional in functionals:
            key = hash(functional.symbol)
            nonlinear_integral = (
                key in in_totals
                and functional.kind == "integral"
                and not has_plain_factor(totals, functional.symbol, every)
            )
            if key in on_path or nonlinear_integral:
                kept.append(self._lift(functional))
            elif key in in_totals:
                kept.append(functional)
        return kept

    def _lift(self, functional: Functional) -> Functional:
        """Make its symbol a constant, equal to a new functional, which is returned."""
        model = self.model
        name = f"{model.prefix}{functional.kind} {model.functionals.index(functional) + 1}"
        self.constants.append(Quantity.declare(name, "auxiliary", functional.symbol))
        inner = ca.MX.sym(name, *functional.symbol.shape)
        gap = ca.vec(functional.symbol - inner)
        zero = ca.MX.zeros(inner.numel())
        definition = Constraint(f"the definition of {name}", gap, zero, zero, True)
        self.boundary_constraints.append(definition)
        self.lifted.append(functional)
        return replace(functional, symbol=inner)

    def _horizon_constraints(self) -> list[Constraint]:
        """Those that keep the times of `ocp.at` within a free horizon, unless its bounds do."""
        if not self.sampled:
            return []
        fixed = [f.times for f in self.sampled if not isinstance(f, MovableSample)]
        extremes = [time for times in fixed for time in (min(times), max(times))]
        times = stack([*extremes, *(f.time for f in self.sampled if isinstance(f, MovableSample))])
        first = ca.mmin(times)
        last = ca.mmax(times)
        known = len(fixed) == len(self.sampled)
        found = []
        name = f"{self.model.prefix}the times of ocp.at"
        starts_early = known and self._bound(self.t0, "upper") <= min(extremes)
        if not self.t0.is_constant() and not starts_early:
            found.append(
                Constraint(f"{name}, after the start", self.t0, ca.MX(-np.inf), first, False)
            )
        ends_late = known and self._bound(self.tf, "lower") >= max(extremes)
        if not self.tf.is_constant() and not ends_late:
            found.append(Constraint(f"{name}, before the end", self.tf, last, ca.MX(np.inf), False))
        return found

    def _bound(self, time: ca.MX, key: str) -> float:
        """The "lower" or "upper" bound on a free end of the horizon, or NaN if none is known."""
        for constant in self.constants:
            bound = getattr(constant, key)
            if hash(constant.symbol) == hash(time) and not isinstance(bound, ca.MX):
                return float(bound[0])
        return np.nan

    def _stacked(self, kind: str) -> tuple[ca.MX, ca.MX]:
        """The symbols of the totals' functionals of one kind, and what they stand for."""
        chosen = [functional for functional in self._in_totals if functional.kind == kind]
        return stack(f.symbol for f in chosen), stack(f.expression for f in chosen)

    def _split_totals(self) -> None:
        """Find `end_terms`, `integrands` and `integral_rows`."""
        totals = self.objective_and_boundary
        integrals, integrands = self._stacked("integral")
        self.ends = [self._stacked("at_start"), self._stacked("at_end")]
        self.end_terms = totals
        self.integrands = stack([])
        self.integral_rows: list[int] = []
        if totals.is_symbolic() and hash(totals) == hash(integrals) and totals.is_scalar():
            self.end_terms = ca.MX(0)
            self.integrands = integrands
            self.integral_rows = [0]
        elif integrals.numel():
            # Factors may hold parameters and constants, which every point can see.
            symbols = [f.symbol for f in self._in_totals if f.kind == "integral"]
            zeros = [ca.MX.zeros(symbol.shape) for symbol in symbols]
            factors = ca.jacobian(totals, integrals)
            self.end_terms, factors = ca.substitute([totals, factors], symbols, zeros)
            self.integral_rows = sorted(set(factors.sparsity().row()))
            self.integrands = ca.densify(factors[self.integral_rows, :] @ integrands)
            # A factor's graph may mention end values that it does not depend on.
            mentioned = symbols_in(self.integrands) if len(self._in_totals) > len(symbols) else ()
            for symbol in (f.symbol for f in self._in_totals if hash(f.symbol) in mentioned):
                self.integrands = ca.substitute(self.integrands, symbol, ca.MX.ones(symbol.shape))

    @cached_property
    def nesting(self) -> int:
        """How many evaluations give all auxiliary variables their values, as one feeds the next."""
        running = [self.rates, self.updates, *(f.expression for f in self._in_totals)]
        fed_back = symbols_in(stack(running)) if self.lifted else set()
        rounds = int(bool(self.lifted or self.sampled))
        for functional in self.lifted:
            rounds += (hash(functional.symbol) in fed_back) + (functional.kind == "at")
        return rounds

    @property
    def inputs(self) -> list[ca.MX]:
        """(x, u, v, t, signals, parameters)."""
        return [self.x, self.u, self.v, self.model.t, self.signals, self.parameters]

    def function(self, name: str, outputs: Sequence[ca.MX]) -> ca.Function:
        """The outputs as a function of `inputs`."""
        return ca.Function(name, self.inputs, list(outputs))

    def rates_function(self) -> ca.Function:
        """(`inputs`, dt) -> the rates. A user's step counts as its change divided by dt."""
        rates = ca.MX(self.rates)  # a copy
        if self.stepped:
            rates[self.stepped] = (self.updates - self.x[self.stepped]) / self.model.dt
        return ca.Function("rates", [*self.inputs, self.model.dt], [ca.densify(rates)])

    def end_totals(self, first: Sequence[ca.MX], last: Sequence[ca.MX], sampled: ca.MX) -> ca.MX:
        """The totals without their integrals.

        Args:
            first: The values of `inputs` at the start.
            last: Their values at the end.
            sampled: The values of the functionals `sampled`, stacked.
        """
        values = [
            self.function("at_end", [expression])(*arguments)
            for (_, expression), arguments in zip(self.ends, (first, last), strict=True)
        ]
        inputs = [*(symbols for symbols, _ in self.ends), self._stacked("at")[0]]
        totals = ca.Function("totals", [*inputs, self.v, self.parameters], [self.end_terms])
        return ca.densify(totals(*values, sampled, last[2], last[5]))

    def only_holds(self, expression: ca.MX, *, states: bool) -> bool:
        """Whether it is free of controls, or else of everything else that varies in time."""
        algebraic = [q.symbol for q in self.controls if q.kind == "algebraic"]
        others = self.u if states else stack([self.x, self.model.t, self.signals, *algebraic])
        return symbols_in(others).isdisjoint(symbols_in(expression))

    def with_signals(self, signals: Sequence[Signal]) -> Formulation:
        """The same phase, with other data for its signals."""
        other = copy(self)
        other.model = self.model.snapshot()
        other.model.signals = list(signals)
        return other

    # Time

    @cached_property
    def horizon(self) -> ca.Function:
        """v -> (t0, tf)."""
        return ca.Function("horizon", [self.v], [self.t0, self.tf])

    def times(self, v: Array | None) -> Span:
        """The first and the last time, for these values of the constants."""
        if not self.free_horizon:
            return self._fixed_times
        t0, tf = self.horizon(v)
        return float(t0), float(tf)

    @cached_property
    def _fixed_times(self) -> Span:
        return float(self.t0), float(self.tf)

    @property
    def discrete(self) -> bool:
        """Whether every state has a step of the user's, so that time itself moves in steps."""
        return bool(self.stepped) and len(self.stepped) == self.x.numel()

    def jumps_of(self, expression: ca.MX) -> Jumps:
        """Where an expression in `inputs` jumps in time."""
        return Jumps(expression, self.inputs, self.model.signals)

    @cached_property
    def _along_path(self) -> ca.MX:
        return stack([self.rates, self.integrands, *(c.expression for c in self.path)])

    @cached_property
    def jumps(self) -> Jumps:
        """Where the rates, the integrands or the path constraints jump in time."""
        return self.jumps_of(self._along_path)

    @cached_property
    def has_sides(self) -> bool:
        """Whether the two sides of a time may differ. Python code that is given time may jump."""
        if self.discrete or self.jumps:
            return not self.discrete
        if hash(self.model.t) not in symbols_in(self._along_path):
            return False
        called = callees(self.function("path", [self._along_path]))
        return any("Callback" in function.class_name() for function in called)

    @cached_property
    def side_margin(self) -> float:
        """The share of the horizon within which two times count as one."""
        t0, tf = (0.0, 1.0) if self.free_horizon else self._fixed_times
        return _SAME_TIME + 4 * ROUNDING_OF_TIME * max(abs(t0), abs(tf)) / (tf - t0)

    def on_sides(self, fractions: Array, sides: ArrayLike) -> Array:
        """The fractions moved just `BEFORE` or `AFTER` themselves, if that can matter."""
        if not self.has_sides:
            return fractions
        return np.asarray(fractions + 2 * self.side_margin * np.asarray(sides))

    @property
    def last_held(self) -> float:
        """The latest fraction at which held signals are read.

        A jump at the final time is beyond a continuous model, but a step model has a sample there.
        """
        return 1 + self.side_margin if self.stepped else 1 - self.side_margin

    def signals_at(self, signals: Sequence[Signal], fractions: Array, span: Span) -> Array:
        """The signals' values, with a row for each fraction. At a jump, the new value counts."""
        times = times_at(fractions, span)
        if not any(signal.hold for signal in signals):
            return signals_at(signals, times)
        held = np.minimum(fractions + self.side_margin, self.last_held)
        return signals_at(signals, times, span[0] + held * (span[1] - span[0]))

    def signals_at_times(self, signals: Sequence[Signal], times: Array) -> Array:
        """The same at given times, which need not wait for a free horizon to be known."""
        if self.free_horizon:
            return signals_at(signals, times, times + _SAME_TIME * np.abs(times))
        t0, tf = self._fixed_times
        return self.signals_at(signals, (times - t0) / (tf - t0), (t0, tf))


def has_plain_factor(totals: ca.MX, integral: ca.MX, functionals: ca.MX) -> bool:
    """Whether the totals are linear in the integral, with factors free of every functional."""
    if totals.is_symbolic():
        return True
    try:
        return not ca.depends_on(ca.jacobian(totals, integral), functionals)
    except RuntimeError:
        return False

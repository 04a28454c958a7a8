"""An `Ocp` in the standard form that every discretisation starts from."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import casadi as ca

from ocp_ext.errors import ModelError
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.declarations import Declarations, Functional, symbols_in
from ocp_ext.modeling.quantities import Quantity, stack


def entry_names(items: Sequence[Quantity | Constraint]) -> list[str]:
    return [item.entry_name(entry) for item in items for entry in range(item.size)]


def slices(items: Sequence[Quantity | Constraint]) -> dict[str, slice]:
    """Where each item stands when they are stacked."""
    found, start = {}, 0
    for item in items:
        found[item.name] = slice(start, start + item.size)
        start += item.size
    return found


class Formulation:
    """x' = rates, path constraints, and totals: terms at the ends plus integrals.

    The totals are the objective, to be minimised, and then the constraints that hold once. An
    integral that enters them linearly stays a sum over points. Any other integral, and any end
    value used along the path, becomes a constant with an equation of its own; this keeps every
    nonlinear function small.

    A phase has `links`, its terms in the rows that join phases, which end its totals; and it makes
    constants of the functionals that others need, `wanted`.
    """

    def __init__(
        self,
        model: Declarations,
        t0: ca.MX,
        tf: ca.MX,
        links: ca.MX | None = None,
        wanted: Collection[Functional] = (),
    ) -> None:
        self.model, self.t0, self.tf = model, t0, tf
        self._links = stack([]) if links is None else links
        self.states = model.of_kind("state")
        self.controls = model.of_kind("control", "algebraic")
        self.constants = model.of_kind("variable", "auxiliary")
        keys = [(state.name, entry) for state in self.states for entry in range(state.size)]
        self._check_dynamics(keys)
        # A state with a step of the user's is held while the others are integrated.
        self.stepped = [index for index, key in enumerate(keys) if key in model.updates]
        self.rates = stack(model.rates.get(key, ca.MX(0)) for key in keys)
        self.updates = stack(model.updates[keys[index]] for index in self.stepped)
        constraints = [constraint for constraint in model.constraints if constraint.size]
        self.path = [c for c in constraints if model.varies(c.expression)]
        self.boundary_constraints = [c for c in constraints if c not in self.path]
        self._check_algebraic()
        objective = ca.MX(0) if model.objective is None else model.objective
        self._objective = -objective if model.maximize else objective
        self.lifted: list[Functional] = []  # their constants and equations come last, in order
        self._inside = self._lift_functionals(wanted)
        # How many rounds of evaluation settle them: more than one if their values feed the model.
        running = [self.rates, self.updates, *(f.expression for f in self._inside)]
        self.nesting = min(1, len(self.lifted)) + sum(
            hash(functional.symbol) in symbols_in(stack(running)) for functional in self.lifted
        )
        self._split_totals()
        self.x, self.u, self.v = (
            stack(quantity.symbol for quantity in kind)
            for kind in (self.states, self.controls, self.constants)
        )
        self.signals = stack(signal.symbol for signal in model.signals)
        self.parameters = stack(parameter.symbol for parameter in model.parameters)
        self.free_horizon = not (self.t0.is_constant() and self.tf.is_constant())

    def _check_dynamics(self, keys: list[tuple[str, int]]) -> None:
        for index, key in enumerate(keys):
            if key not in self.model.rates and key not in self.model.updates:
                raise ModelError(
                    f"The state {entry_names(self.states)[index]!r} has no dynamics. Give its "
                    "rate of change with ocp.dynamics(state, rate), or declare it as a control or "
                    "a variable."
                )

    def _check_algebraic(self) -> None:
        for quantity in self.model.of_kind("algebraic"):
            if not any(hash(quantity.symbol) in symbols_in(c.expression) for c in self.path):
                raise ModelError(
                    f"The algebraic variable {quantity.name!r} is in no constraint. Give its "
                    "equation with ocp.subject_to(a == b), or declare it as a control."
                )

    @cached_property
    def horizon(self) -> ca.Function:
        return ca.Function("horizon", [self.v], [self.t0, self.tf])

    @property
    def objective_and_boundary(self) -> ca.MX:
        return stack(
            [self._objective, *(c.expression for c in self.boundary_constraints), self._links]
        )

    def _lift_functionals(self, wanted: Collection[Functional]) -> list[Functional]:
        """Make constants of the functionals that need it, and return the others in use."""
        functionals, totals = self.model.functionals, self.objective_and_boundary
        on_path = symbols_in(stack([self.rates, self.updates, *(c.expression for c in self.path)]))
        on_path |= {hash(functional.symbol) for functional in wanted}
        in_totals = symbols_in(totals)
        for functional in reversed(functionals):
            if hash(functional.symbol) in on_path | in_totals:
                on_path |= symbols_in(functional.expression)
        every = stack(functional.symbol for functional in functionals)
        kept = []
        for functional in functionals:
            key = hash(functional.symbol)
            if key in on_path or (
                key in in_totals
                and functional.kind == "integral"
                and not has_plain_factor(totals, functional.symbol, every)
            ):
                kept.append(self._lift(functional))
            elif key in in_totals:
                kept.append(functional)
        return kept

    def _lift(self, functional: Functional) -> Functional:
        model = self.model
        name = f"{model.prefix}{functional.kind} {model.functionals.index(functional) + 1}"
        self.constants.append(Quantity.declare(name, "auxiliary", functional.symbol))
        inner = ca.MX.sym(name, *functional.symbol.shape)
        gap, zero = ca.vec(functional.symbol - inner), ca.MX.zeros(inner.numel())
        self.boundary_constraints.append(
            Constraint(f"the definition of {name}", gap, zero, zero, True)
        )
        self.lifted.append(functional)
        return Functional(functional.kind, inner, functional.expression)

    def _split_totals(self) -> None:
        def of_kind(kind: str) -> tuple[ca.MX, ca.MX]:
            chosen = [functional for functional in self._inside if functional.kind == kind]
            return stack(f.symbol for f in chosen), stack(f.expression for f in chosen)

        totals = self.objective_and_boundary
        integrals, integrands = of_kind("integral")
        self.ends = [of_kind("at_start"), of_kind("at_end")]  # symbols, and what they stand for
        self.end_terms, self.integrands, self.integral_rows = totals, stack([]), []
        if totals.is_symbolic() and hash(totals) == hash(integrals) and totals.is_scalar():
            self.end_terms, self.integrands, self.integral_rows = ca.MX(0), integrands, [0]
        elif integrals.numel():
            # Factors may hold parameters and constants, which every point can see.
            symbols = [f.symbol for f in self._inside if f.kind == "integral"]
            zeros = [ca.MX.zeros(symbol.shape) for symbol in symbols]
            factors = ca.jacobian(totals, integrals)
            self.end_terms, factors = ca.substitute([totals, factors], symbols, zeros)
            self.integral_rows = sorted(set(factors.sparsity().row()))
            self.integrands = ca.densify(factors[self.integral_rows, :] @ integrands)
            # A factor's graph may mention end values that it does not depend on.
            mentioned = symbols_in(self.integrands) if len(self._inside) > len(symbols) else ()
            for symbol in (f.symbol for f in self._inside if hash(f.symbol) in mentioned):
                self.integrands = ca.substitute(self.integrands, symbol, ca.MX.ones(symbol.shape))

    def function(self, name: str, outputs: Sequence[ca.MX]) -> ca.Function:
        """(x, u, v, t, signals, parameters) -> outputs."""
        return ca.Function(name, self.inputs, list(outputs))

    def rates_function(self) -> ca.Function:
        """`function`'s arguments and dt -> the rates. A user's step counts as its change by dt."""
        rates = ca.MX(self.rates)  # a copy
        if self.stepped:
            rates[self.stepped] = (self.updates - self.x[self.stepped]) / self.model.dt
        return ca.Function("rates", [*self.inputs, self.model.dt], [ca.densify(rates)])

    @property
    def inputs(self) -> list[ca.MX]:
        return [self.x, self.u, self.v, self.model.t, self.signals, self.parameters]

    def end_totals(self, first: Sequence[ca.MX], last: Sequence[ca.MX]) -> ca.MX:
        """The totals without their integrals, from `function`'s arguments at the two ends."""
        values = [
            self.function("at_end", [expression])(*arguments)
            for (_, expression), arguments in zip(self.ends, (first, last), strict=True)
        ]
        inputs = [*(symbol for symbol, _ in self.ends), self.v, self.parameters]
        return ca.densify(
            ca.Function("totals", inputs, [self.end_terms])(*values, last[2], last[5])
        )

    def only_holds(self, expression: ca.MX, *, states: bool) -> bool:
        """Whether it is free of controls, or else of everything else that varies in time."""
        algebraic = [q.symbol for q in self.controls if q.kind == "algebraic"]
        others = self.u if states else stack([self.x, self.model.t, self.signals, *algebraic])
        return symbols_in(others).isdisjoint(symbols_in(expression))

    def times(self, v: Any) -> tuple[float, float]:
        """The first and the last time, for these values of the constants."""
        if not self.free_horizon:
            return self._fixed_times
        t0, tf = self.horizon(v)
        return float(t0), float(tf)

    @cached_property
    def _fixed_times(self) -> tuple[float, float]:
        return float(self.t0), float(self.tf)


def has_plain_factor(totals: ca.MX, integral: ca.MX, functionals: ca.MX) -> bool:
    """Whether the totals are linear in the integral, with factors free of every functional."""
    if totals.is_symbolic():
        return True
    try:
        return not ca.depends_on(ca.jacobian(totals, integral), functionals)
    except RuntimeError:
        return False

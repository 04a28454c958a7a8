"""An `Ocp` in the standard form that every discretisation starts from."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from copy import copy
from typing import Any

import casadi as ca

from ocp_ext.errors import ModelError
from ocp_ext.modeling.declarations import Functional, symbols_in
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.modeling.quantities import Quantity
from ocp_ext.modeling.relations import Constraint


def stack(expressions: Iterable[Any]) -> ca.MX:
    return ca.vertcat(ca.MX(0, 1), *map(ca.vec, expressions))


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
    """

    def __init__(self, ocp: Ocp) -> None:
        # A snapshot, so that later declarations do not change what is built.
        self.model = model = copy(ocp.declarations)
        vars(model).update(
            {k: copy(v) for k, v in vars(model).items() if isinstance(v, list | dict)}
        )
        self.t0, self.tf = ocp.t0, ocp.tf
        self.states = model.of_kind("state")
        self.controls = model.of_kind("control", "algebraic")
        self.constants = model.of_kind("variable")
        self.rates = stack(self._rate(s, entry) for s in self.states for entry in range(s.size))
        constraints = [constraint for constraint in model.constraints if constraint.size]
        self.path = [c for c in constraints if model.varies(c.expression)]
        self.once = [c for c in constraints if c not in self.path]
        objective = ca.MX(0) if model.objective is None else model.objective
        self._objective = -objective if model.maximize else objective
        self.lifted: list[Functional] = []  # their constants and equations come last, in order
        self._inside = self._lift_functionals()
        self._split_totals()
        self.x, self.u, self.v = (
            stack(quantity.symbol for quantity in kind)
            for kind in (self.states, self.controls, self.constants)
        )
        self.signals = stack(signal.symbol for signal in model.signals)
        self.parameters = stack(parameter.symbol for parameter in model.parameters)
        self.horizon = ca.Function("horizon", [self.v], [self.t0, self.tf])
        self.free_horizon = not (self.t0.is_constant() and self.tf.is_constant())

    def _rate(self, state: Quantity, entry: int) -> ca.MX:
        if (state.name, entry) not in self.model.rates:
            raise ModelError(
                f"The state {state.entry_name(entry)!r} has no dynamics. Give its rate of change "
                "with ocp.dynamics(state, rate), or declare it as a control or a variable."
            )
        return self.model.rates[state.name, entry]

    @property
    def totals(self) -> ca.MX:
        return stack([self._objective, *(constraint.expression for constraint in self.once)])

    def _lift_functionals(self) -> list[Functional]:
        """Make constants of the functionals that need it, and return the others in use."""
        functionals, totals = self.model.functionals, self.totals
        on_path = symbols_in(stack([self.rates, *(c.expression for c in self.path)]))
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
                and not _has_plain_factor(totals, functional.symbol, every)
            ):
                kept.append(self._lift(functional))
            elif key in in_totals:
                kept.append(functional)
        return kept

    def _lift(self, functional: Functional) -> Functional:
        name = f"{functional.kind} {self.model.functionals.index(functional) + 1}"
        self.constants.append(Quantity.declare(name, "variable", functional.symbol))
        inner = ca.MX.sym(name, *functional.symbol.shape)
        gap, zero = ca.vec(functional.symbol - inner), ca.MX.zeros(inner.numel())
        self.once.append(Constraint(f"the definition of {name}", gap, zero, zero, True))
        self.lifted.append(functional)
        return Functional(functional.kind, inner, functional.expression)

    def _split_totals(self) -> None:
        def of_kind(kind: str) -> tuple[ca.MX, ca.MX]:
            chosen = [functional for functional in self._inside if functional.kind == kind]
            return stack(f.symbol for f in chosen), stack(f.expression for f in chosen)

        totals = self.totals
        integrals, integrands = of_kind("integral")
        self.ends = [of_kind("at_start"), of_kind("at_end")]  # symbols, and what they stand for
        self.end_terms, self.integrands, self.integral_rows = totals, stack([]), []
        if integrals.numel():
            # Factors may hold parameters and constants, which every point can see.
            symbols = ca.symvar(integrals)
            zeros = [ca.MX.zeros(symbol.shape) for symbol in symbols]
            factors = ca.jacobian(totals, integrals)
            self.end_terms, factors = ca.substitute([totals, factors], symbols, zeros)
            self.integral_rows = sorted(set(factors.sparsity().row()))
            self.integrands = ca.densify(factors[self.integral_rows, :] @ integrands)
            # A factor's graph may mention end values that it does not depend on.
            for symbol in ca.symvar(stack(symbols for symbols, _ in self.ends)):
                self.integrands = ca.substitute(self.integrands, symbol, ca.MX.ones(symbol.shape))

    def function(self, name: str, outputs: Sequence[ca.MX]) -> ca.Function:
        """(x, u, v, t, signals, parameters) -> outputs."""
        inputs = [self.x, self.u, self.v, self.model.t, self.signals, self.parameters]
        return ca.Function(name, inputs, list(outputs))

    def times(self, v: Any) -> tuple[float, float]:
        """The first and the last time, for these values of the constants."""
        t0, tf = self.horizon(v) if self.free_horizon else (self.t0, self.tf)
        return float(t0), float(tf)


def _has_plain_factor(totals: ca.MX, integral: ca.MX, functionals: ca.MX) -> bool:
    """Whether the totals are linear in the integral, with factors free of every functional."""
    try:
        return not ca.depends_on(ca.jacobian(totals, integral), functionals)
    except RuntimeError:
        return False

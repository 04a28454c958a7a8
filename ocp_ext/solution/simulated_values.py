"""The integrals, peaks and values at given times along a simulation, and expressions in them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.declarations import Functional, symbols_in
from ocp_ext.modeling.quantities import stack
from ocp_ext.solution.integration import RULE, Run
from ocp_ext.transcription.basis import within
from ocp_ext.transcription.standard_form import Formulation

_PEAK_SAMPLES = np.linspace(0, 1 - 1e-9, 65)  # in each piece


class Functionals:
    """A phase's functionals as the user declared them, written in the phase's own inputs.

    Args:
        form: The phase.
        with_roots: Puts the roots of the algebraic equations in the place of their variables.

    Attributes:
        by_symbol: Each functional, by the hash of its symbol.
        integrated: The integrals that hold no other functional, which the integrator can find.
    """

    def __init__(self, form: Formulation, with_roots: Callable[[ca.MX], ca.MX]) -> None:
        model = form.model
        self._form = form
        self._with_roots = with_roots
        self.by_symbol = {hash(f.symbol): f for f in (*model.functionals, *model.all_functionals)}
        plain = symbols_in(stack(form.inputs)) - self.by_symbol.keys()
        self.integrated = [
            functional
            for functional in self.by_symbol.values()
            if functional.kind == "integral"
            and symbols_in(self.in_inputs(functional.expression)) <= plain
        ]

    @property
    def integrands(self) -> ca.MX:
        """Those of `integrated`, stacked."""
        return stack(self.in_inputs(functional.expression) for functional in self.integrated)

    def in_inputs(self, expression: ca.MX) -> ca.MX:
        """A column that is free of the symbols that the transcription has replaced."""
        model = self._form.model
        column = ca.vec(expression)
        for symbol, value in [*model.definitions, *((q.symbol, r) for q, r in model.solved)]:
            column = ca.substitute(column, symbol, value)
        return self._with_roots(column)


@dataclass(frozen=True, eq=False)
class SimulatedPhase:
    """A run whose integrals are those of `functionals.integrated`."""

    run: Run
    functionals: Functionals


class SimulatedValues:
    """Evaluates a problem's expressions along the simulations of its phases."""

    def __init__(self, phases: Sequence[SimulatedPhase]) -> None:
        self._phases = phases
        self._known: dict[int, Array] = {}

    def constant(self, expression: ca.MX) -> Array:
        """The entries of an expression that does not vary in time."""
        column = self.without_functionals(expression)
        for phase in self._phases:
            result = phase.run.result
            column = ca.substitute(column, result.form.v, ca.MX(ca.DM(result.constants)))
            values = ca.MX(ca.DM(result.settings.parameters))
            column = ca.substitute(column, result.form.parameters, values)
        if ca.symvar(column):  # such as a parameter that was declared after the solve
            return np.full(column.numel(), np.nan)
        return np.asarray(ca.evalf(column).full().ravel())

    def integrals(self) -> dict[str, float | Array]:
        """The user's integrals, as "integral 1" and so on in each phase."""
        return dict(self._named_integrals())

    def _named_integrals(self) -> Iterator[tuple[str, float | Array]]:
        for phase in self._phases:
            model = phase.run.result.form.model
            declared = [f for f in model.all_functionals if f.kind == "integral"]
            for number, functional in enumerate(declared, start=1):
                value = self._value(phase, functional)
                yield f"{model.prefix}integral {number}", value.item() if value.size == 1 else value

    def without_functionals(self, expression: ca.MX) -> ca.MX:
        """A column with the simulated numbers in the place of its functionals."""
        column = ca.vec(expression)
        used = symbols_in(column)
        for phase in self._phases:
            for key in used & phase.functionals.by_symbol.keys():
                functional = phase.functionals.by_symbol[key]
                value = ca.reshape(ca.DM(self._value(phase, functional)), functional.symbol.shape)
                column = ca.substitute(column, functional.symbol, ca.MX(value))
        return column

    def _value(self, phase: SimulatedPhase, functional: Functional) -> Array:
        key = hash(functional.symbol)
        if key not in self._known:
            self._known[key] = self._evaluated(phase, functional)
        return self._known[key]

    def _evaluated(self, phase: SimulatedPhase, functional: Functional) -> Array:
        run = phase.run
        form = run.result.form
        edges = run.inputs.edges
        t0, tf = run.result.span
        expression = self.without_functionals(phase.functionals.in_inputs(functional.expression))
        if not symbols_in(expression) <= symbols_in(stack(form.inputs)):
            return np.full(functional.symbol.numel(), np.nan)  # it was no part of the problem
        if functional.kind == "integral":
            return self._integral(phase, functional, run.evaluate(expression, run.samples))
        if functional.kind == "peak":
            fractions = edges if form.discrete else within(edges, _PEAK_SAMPLES).ravel()
            return np.asarray(run.evaluate(expression, run.at(fractions)).max(axis=0))
        times = {"at_start": [t0], "at_end": [tf]}.get(functional.kind, functional.times)
        fractions = np.clip((np.array(times) - t0) / ((tf - t0) or 1.0), 0, 1)
        return run.evaluate(expression, run.at(fractions)).ravel()

    def _integral(self, phase: SimulatedPhase, functional: Functional, values: Array) -> Array:
        """The integrator's own result where it has one, and otherwise a quadrature of `values`."""
        run = phase.run
        discrete = run.result.form.discrete
        weights = np.eye(len(RULE.weights))[0] if discrete else RULE.weights
        durations = np.diff(run.inputs.edges) * (run.result.span[1] - run.result.span[0])
        quadrature: Array = np.outer(durations, weights).ravel() @ values
        integrated = phase.functionals.integrated
        if functional not in integrated:
            return quadrature
        first = sum(other.symbol.numel() for other in integrated[: integrated.index(functional)])
        own = run.integrals[first : first + len(quadrature)]
        return np.where(np.isfinite(quadrature), own, np.nan)

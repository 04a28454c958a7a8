"""Models written with `casadi.Opti`."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.frontends.casadi.symbols import (
    as_value,
    entries_of,
    numbers,
    places_of,
    separate_symbolic,
    symbol_at,
)
from ocp_ext.frontends.simple_bounds import SimpleBoundsNlp
from ocp_ext.nlp.problem import Instance, Point
from ocp_ext.scaling.from_equations import SERIES


def _source(description: str) -> tuple[str, str]:
    """The line number and the text of the statement that Opti's description points to."""
    found = re.search(r"from .*:(\d+).*(?:\n  (.*))?", description)
    return (found[1], (found[2] or "").strip()) if found else ("", "")


def _statements(opti: Any) -> list[int]:
    """What tells an Opti's objective and constraints from others."""
    copy = opti.advanced
    constraints = copy.constraints()
    copy.subject_to()  # or asking for the objective would assemble them all
    return [hash(copy.objective()), *map(hash, constraints)]


class OptiNlp(SimpleBoundsNlp):
    """Initial guesses and parameter values are read from the Opti at each solve."""

    def __init__(self, opti: ca.Opti, blocks: Any = None) -> None:
        self._opti: Any = opti
        self._baked: Any = opti.advanced
        if not self._baked.symvar() or not (self._baked.constraints() or opti.f.numel()):
            raise ModelError("The Opti is empty. Give it variables, an objective or constraints.")
        self._statements = _statements(opti)
        self._baked.bake()
        baked = self._baked
        self.x, self.p, self.lam_g = (
            ca.vcat([ca.MX(0, 1), s]) for s in (baked.x, baked.p, baked.lam_g)
        )
        self._check()
        f = baked.f if baked.f.numel() else ca.MX(0)
        rows = ca.vertcat(f, baked.g)
        separable = separate_symbolic(self.x, self.p, rows, blocks, self.variable_name)
        lbg, ubg = (ca.densify(ca.vcat([ca.MX(0, 1), b])) for b in (baked.lbg, baked.ubg))
        self._limits = ca.Function("limits", [self.p], [lbg, ubg])
        changing = np.zeros(lbg.numel(), dtype=bool)
        changing[self._limits.jac_sparsity(0, 0).row()] = True
        self._read()
        values = np.nan_to_num(self._values)
        super().__init__(separable, self._bounds(values), values, changing)
        self._scales = [
            np.array(scale, dtype=float).ravel()
            for scale in (baked.x_linear_scale, baked.f_linear_scale, baked.g_linear_scale)
        ]

    def _check(self) -> None:
        for symbol in ca.symvar(self.x):
            if self._baked.get_meta(symbol).domain != ca.OPTI_DOMAIN_REAL:
                raise ModelError(
                    f"The variable {self._symbol_name(symbol)} is integer, but only continuous "
                    "problems are solved. Relax it, or make it a parameter."
                )
        for constraint in self._baked.constraints():
            if self._baked.get_meta_con(constraint).type == ca.OPTI_PSD:
                text = _source(self._baked.describe(constraint))[1] or constraint
                raise ModelError(
                    f"{text!s:.80} is a semidefinite constraint. For one on each entry of a "
                    "matrix, write it with casadi.vec."
                )

    def _current(self, symbols: ca.MX, initial: list[ca.MX]) -> Array:
        if not symbols.numel():
            return np.zeros(0)
        return np.ravel(self._opti.value(symbols, initial), "F").astype(float)

    def _read(self) -> None:
        if self._opti is None:
            return
        initial = self._opti.initial()
        self._guess, self._multipliers = (self._current(s, initial) for s in (self.x, self.lam_g))
        try:
            self._values = self._current(self.p, [])
        except RuntimeError:  # some have no value, which parameters= may yet give
            self._values = np.concatenate([self._given(symbol) for symbol in ca.symvar(self.p)])

    def _given(self, parameter: ca.MX) -> Array:
        try:
            return self._current(parameter, [])
        except RuntimeError:
            return np.full(parameter.numel(), np.nan)

    def _bounds(self, values: Array) -> list[Array]:
        free = np.full(self.x.numel(), np.inf)
        return [-free, free, *(limit.full().ravel() for limit in self._limits(values))]

    def instance(self, parameters: Mapping[Any, Any]) -> Instance:
        """The keys of `parameters` are Opti's parameters, slices of them, or their names."""
        if self._opti is not None and _statements(self._opti) != self._statements:
            raise ModelError(
                "The Opti's objective or constraints have changed since this Solver was built. "
                "Build a new one."
            )
        self._read()
        values, given = self._values.copy(), np.zeros(len(self._values), dtype=bool)
        for key, value in parameters.items():
            symbol, place = self._parameter(key)
            values[place] = numbers(f"The parameter {key!s:.60}", value, symbol.shape)
            given[place] = True
        for index in np.flatnonzero(np.isnan(values)).tolist():
            raise ModelError(
                f"The parameter {self._symbol_name(symbol_at(self.p, index)[0])} has no value. "
                "Give it one with opti.set_value, or with parameters={symbol: value}."
            )
        named = {name: values[at] for name, (_, at) in self._places.items() if given[at].any()}
        multipliers = np.zeros(self.n), self._multipliers
        return self.filled(
            self._guess, self._bounds(values), values, multipliers=multipliers, parameters=named
        )

    @cached_property
    def _places(self) -> dict[str, tuple[ca.MX, slice]]:
        return {symbol.name(): (symbol, place) for symbol, place in places_of(self.p)}

    def _parameter(self, key: Any) -> tuple[ca.MX, slice | Indices]:
        """What a key of `parameters` stands for, and where that lies in p."""
        if isinstance(key, ca.MX) and not key.is_symbolic():
            if (entries := entries_of(self.p, key)) is None:
                raise ModelError(f"{key!s:.60} is not a parameter in use, nor a slice of one.")
            return key, entries
        name = key.name() if isinstance(key, ca.MX) else str(key)
        if name not in self._places and name not in self._parameter_names:
            raise ModelError(unknown_name("parameter in use", name, self._parameter_names))
        return self._places[self._parameter_names.get(name, name)]

    @cached_property
    def _parameter_names(self) -> dict[str, str]:
        """Opti's names, by the user's. A name that a loop gave to several stands for none."""
        pairs = [(self._symbol_name(symbol), symbol.name()) for symbol in ca.symvar(self.p)]
        counts = Counter(name for name, _ in pairs)
        return {name if counts[name] == 1 else own: own for name, own in pairs}

    def given_scale_factors(self) -> tuple[Array, Array]:
        variables, objective, rows = (np.where(s == 1, np.nan, s) for s in self._scales)
        return variables, np.append(objective, rows[self.kept_rows])

    def families(self) -> Indices:
        return self._families

    @cached_property
    def _families(self) -> Indices:
        """Time runs along a matrix's long side, or through the symbols made on one line."""
        labels: list[int] = []
        known: dict[Any, int] = {}
        for symbol in ca.symvar(self.x):
            line, text = _source(self._baked.describe(symbol))
            origin = line if line and text.count("variable(") == 1 else symbol.name()
            rows, columns = np.indices(symbol.shape).reshape(2, -1, order="F")
            entries = columns if symbol.size1() > max(SERIES, symbol.size2()) else rows
            labels += [known.setdefault((origin, entry), len(known)) for entry in entries.tolist()]
        return np.array(labels, dtype=np.intp)

    def _symbol_name(self, symbol: ca.MX) -> str:
        """The Python name that it was assigned to, where that can be seen."""
        text = "" if self._baked is None else _source(self._baked.describe(symbol))[1]
        found = re.fullmatch(
            r"([\w.]+)\s*=\s*[\w.]+\.(?:variable|parameter)\([^()]*\)\s*(#.*)?", text
        )
        return str(found[1] if found else symbol.name())

    def variable_name(self, index: int) -> str:
        symbol, entry = symbol_at(self.x, index)
        return self._symbol_name(symbol) + entry

    def user_row_name(self, index: int) -> str:
        line, text = ("", "") if self._baked is None else _source(self._baked.g_describe(index))
        return f"g[{index}] (line {line}: {text:.80})" if text else f"g[{index}]"

    def value(self, expression: Any, point: Point, instance: Instance) -> Any:
        try:
            expression = ca.MX(expression)
        except (NotImplementedError, TypeError):
            raise ModelError(f"value() was given {expression!r:.60}. Expected MX.") from None
        inputs = [self.x, self.p, self.lam_g]
        values = [point.x, self.parameter_values(instance), point.lam_g]
        function = ca.Function("value", inputs, [expression], {"allow_free": True})
        # Symbols that the problem does not use keep the values that they were given.
        for symbol in function.free_mx():
            try:
                given = self._opti.value(symbol, self._opti.initial())
            except (RuntimeError, AttributeError):
                raise ModelError(f"{symbol.name()} is not part of this problem.") from None
            inputs.append(symbol)
            values.append(np.reshape(given, symbol.shape))
        if function.has_free():
            function = ca.Function("value", inputs, [expression])
        return as_value(function(*values))

    def dual(self, constraint: Any, point: Point, instance: Instance) -> Any:
        try:
            multiplier = self._baked.dual(constraint)
        except (RuntimeError, NotImplementedError, AttributeError):
            raise ModelError(
                f"{constraint!s:.60} is not a constraint of the problem solved. Give the very "
                "expression that went into subject_to."
            ) from None
        return self.value(multiplier, point, instance)

    def __getstate__(self) -> dict[str, Any]:
        self._read()
        described = {"_families": self._families, "_parameter_names": self._parameter_names}
        state = {**super().__getstate__(), **described, "_opti": None, "_baked": None}
        return {key: value for key, value in state.items() if key != "_places"}

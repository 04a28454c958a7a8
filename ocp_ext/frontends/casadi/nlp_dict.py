"""The dictionary that `casadi.nlpsol` takes, with the arguments of its call as further keys."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.frontends.base import SeparableNlp
from ocp_ext.frontends.casadi.symbols import (
    as_value,
    function_of,
    numbers,
    places_of,
    separate_symbolic,
    symbol_at,
)
from ocp_ext.nlp.problem import Instance, Point

# The arguments of a solver's call, with their defaults.
ARGUMENTS = {
    "x0": 0.0,
    "p": 0.0,
    "lbx": -np.inf,
    "ubx": np.inf,
    "lbg": -np.inf,
    "ubg": np.inf,
    "lam_x0": 0.0,
    "lam_g0": 0.0,
}


def _column(kind: Any, key: str, given: Any) -> Any:
    try:
        parts = given if isinstance(given, list | tuple) else [given]
        parts = [part.cat if hasattr(part, "cat") else part for part in parts]
        return ca.vcat([kind(0, 1), *(ca.vec(kind(part)) for part in parts)])
    except (NotImplementedError, TypeError, RuntimeError):
        raise ModelError(
            f"{key!r} is {given!r:.60}. Expected {kind.__name__} expressions, as 'x' is "
            f"{kind.__name__}: one problem cannot mix SX and MX."
        ) from None


def _kind(given: Any) -> Any:
    first = given[0] if isinstance(given, list | tuple) and given else given
    first = getattr(first, "cat", first)
    return type(first) if isinstance(first, ca.SX | ca.MX) else None


def _symbols(kind: Any, key: str, given: Any) -> Any:
    column = _column(kind, key, given)
    found = ca.symvar(column)
    entries = len(found) if kind is ca.SX else sum(symbol.nnz() for symbol in found)
    if not (column.is_valid_input() and column.is_dense() and entries == column.numel()):
        raise ModelError(
            f"{key!r} is {given!s:.60}. Expected symbols, each once, such as those of "
            f"{kind.__name__}.sym, stacked with vertcat."
        )
    return column


class DictNlp(SeparableNlp):
    """`parameters=` takes any argument of an nlpsol call, or a symbol's name within `p`."""

    def __init__(self, problem: Mapping[str, Any], blocks: Any = None) -> None:
        for key in problem.keys() - {"x", "f", "g", *ARGUMENTS}:
            raise ModelError(unknown_name("key", key, ["x", "f", "g", *ARGUMENTS]))
        if (kind := _kind(problem.get("x"))) is None:
            raise ModelError(
                f"The problem's 'x' is {problem.get('x')!r:.60}. Expected its variables, as SX or "
                "MX symbols."
            )
        f, g = (_column(kind, key, problem.get(key, [])) for key in "fg")
        if f.numel() > 1:
            raise ModelError(f"The objective 'f' has {f.numel()} entries. Expected one; sum them.")
        x, p = (_symbols(kind, key, problem.get(key, [])) for key in "xp")
        self.x, self.p = x, p
        self.rows = rows = ca.vertcat(f if f.numel() else kind(0), g)
        super().__init__(separate_symbolic(x, p, rows, blocks, self.variable_name))
        shapes = {key: getattr(problem.get(key), "shape", None) for key in "xpg"}
        self.shapes = {
            key: shapes[key] or (column.numel(), 1)
            for key, column in zip("xpg", (x, p, g), strict=True)
        }
        given = {key: problem[key] for key in problem.keys() & ARGUMENTS.keys() - {"p"}}
        self._arguments = {key: self.numbers(key, value) for key, value in given.items()}
        if not p.numel():
            self.default = self.instance({})

    def variable_name(self, index: int) -> str:
        symbol, entry = symbol_at(self.x, index)
        return str(symbol.name()) + entry

    def numbers(self, key: str, given: Any) -> Array:
        """One of a call's arguments, checked and flat."""
        owner = "p" if key == "p" else "g" if key in ("lbg", "ubg", "lam_g0") else "x"
        given = getattr(given, "cat", given)
        return numbers(repr(key), given, self.shapes[owner])

    def instance(self, parameters: Mapping[str, Any]) -> Instance:
        given = dict(self._arguments)
        given.update((k, self.numbers(k, v)) for k, v in parameters.items() if k in ARGUMENTS)
        values = self._parameter_values(given.get("p"), parameters)
        x0, _, lbx, ubx, lbg, ubg, lam_x, lam_g = (
            given[key] if key in given else self.numbers(key, default)
            for key, default in ARGUMENTS.items()
        )
        return self.filled(
            x0, (lbx, ubx, lbg, ubg), values, multipliers=(lam_x, lam_g), parameters=parameters
        )

    def _parameter_values(self, whole: Array | None, parameters: Mapping[str, Any]) -> Array:
        values = np.full(self.p.numel(), np.nan) if whole is None else whole.copy()
        named = [name for name in parameters if name not in ARGUMENTS]
        if not named and not np.isnan(values).any():
            return values
        places: dict[str, list[tuple[Any, slice]]] = {}
        for symbol, place in places_of(self.p):
            places.setdefault(symbol.name(), []).append((symbol, place))
        for name in named:
            if name not in places:
                raise ModelError(unknown_name("parameter", name, [*places, *ARGUMENTS]))
            (symbol, place), *others = places[name]
            if others:
                raise ModelError(f"Several parameters are named {name!r}. Give all of 'p' instead.")
            values[place] = numbers(repr(name), parameters[name], symbol.shape)
        for index in np.flatnonzero(np.isnan(values)).tolist():
            name = symbol_at(self.p, index)[0].name()
            raise ModelError(
                f"The parameter {name!r} has no value. Give parameters={{'p': values}}."
            )
        return values

    def value(self, expression: Any, point: Point, instance: Instance) -> Any:
        kind = type(self.x)
        if not isinstance(expression, kind):
            raise ModelError(f"value() was given {expression!r:.60}. Expected {kind.__name__}.")
        function = function_of([self.x, self.p], expression, "not part of this problem.")
        return as_value(function(point.x, self.parameter_values(instance)))

"""The dictionary that `casadi.nlpsol` takes, with the arguments of its call as further keys."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.frontends.base import SeparableNlp
from ocp_ext.frontends.casadi.symbols import (
    FREE_SYMBOLS,
    Symbolic,
    SymbolStack,
    as_matrix,
    as_value,
    check_no_free_symbols,
    function_of,
    separate_symbolic,
    without_structural_zeros,
)
from ocp_ext.frontends.casadi.tape import as_one_element
from ocp_ext.nlp.compiled import CompiledElement, entries
from ocp_ext.nlp.element import Element
from ocp_ext.nlp.mapped import Mapped, nonzeros
from ocp_ext.nlp.problem import Instance, Point
from ocp_ext.nlp.selection import entries_of
from ocp_ext.nlp.user_input import checked_vector

# The arguments of a solver's call, in their order: which of x, p and g each has the shape of, and
# its default.
ARGUMENTS = {
    "x0": ("x", 0.0),
    "p": ("p", 0.0),
    "lbx": ("x", -np.inf),
    "ubx": ("x", np.inf),
    "lbg": ("g", -np.inf),
    "ubg": ("g", np.inf),
    "lam_x0": ("x", 0.0),
    "lam_g0": ("g", 0.0),
}


class DictProblem:
    """A checked dictionary. Nothing is derived from it yet, so it is quick to make.

    Args:
        problem: The keys x, f, g and p, and any of `ARGUMENTS`.

    Attributes:
        x: The variables.
        p: The parameters.
        f: The objective.
        g: The constraints, as a dense column.
        model: The function from (x, p) to (f, g).
        shapes: The shapes of "x", "p" and "g" as the user wrote them.
        sparse_p: The pattern of "p", if it has structural zeros. Its shape is then that of `p`.
        arguments: The numbers that the dictionary gives for the arguments of a call.

    Raises:
        ModelError: A key or a value is wrong.
    """

    def __init__(self, problem: Mapping[str, Any]) -> None:
        keys = ["x", "f", "g", *ARGUMENTS]
        if unknown := [key for key in problem if key not in keys]:
            raise ModelError(unknown_name("key", unknown[0], keys))
        kind = _kind(problem.get("x"))
        f = _column(kind, "f", problem.get("f", []))
        if f.numel() > 1:
            raise ModelError(f"The objective 'f' has {f.numel()} entries. Expected one; sum them.")
        self.f = ca.densify(f) if f.numel() else kind(0)
        self.g = ca.densify(_column(kind, "g", problem.get("g", [])))
        self.x = SymbolStack(_symbols(kind, "x", problem["x"]))
        written_p = problem.get("p", [])
        self.sparse_p = None
        if isinstance(written_p, kind) and written_p.is_valid_input() and not written_p.is_dense():
            self.sparse_p = written_p.sparsity()
            written_p = without_structural_zeros(written_p)
        self.p = SymbolStack(_symbols(kind, "p", written_p))
        inputs = [self.x.column, self.p.column]
        self.model = ca.Function(
            "nlp", inputs, [self.f, self.g], ["x", "p"], ["f", "g"], {"allow_free": True}
        )
        check_no_free_symbols(self.model, FREE_SYMBOLS)
        self.shapes = {
            "x": _written_shape(problem["x"], self.x.column),
            "p": _written_shape(written_p, self.p.column),
            "g": _written_shape(problem.get("g"), self.g),
        }
        given = [key for key in ARGUMENTS if key in problem and key != "p"]
        self.arguments = {key: self.numbers(key, problem[key]) for key in given}

    def numbers(self, key: str, given: Any) -> Array:
        """One of a call's arguments, checked and flat."""
        shape = self.shapes[ARGUMENTS[key][0]]
        if isinstance(given, int | float) and not math.isnan(given):  # common, and so made quick
            return np.full(math.prod(shape), float(given))
        given = unwrapped(given)
        if isinstance(given, ca.SX | ca.MX):
            raise ModelError(f"{key!r} is the expression {given!s:.60}. Expected numbers.")
        pattern = self.sparse_p
        if key == "p" and pattern is not None and np.shape(given) == pattern.shape:
            return np.asarray(checked_vector(repr(key), given, pattern.shape)[pattern.find()])
        return checked_vector(repr(key), given, shape)

    def default(self, key: str) -> Array:
        """The value of an argument that a call leaves out."""
        owner, value = ARGUMENTS[key]
        rows, columns = self.shapes[owner]
        return self.arguments.get(key, np.full(rows * columns, value))

    def variable_name(self, index: int) -> str:
        """The name of a variable's symbol, with a subscript if that is a vector or a matrix."""
        symbol, subscript = self.x.at(index)
        return str(symbol.name()) + subscript


def unwrapped(given: Any) -> Any:
    """The column within a structure of `casadi.tools`. Anything else is returned as it is."""
    return getattr(given, "cat", given)


def _kind(variables: Any) -> type[Symbolic]:
    """Whether the problem is written in SX or in MX."""
    first = variables[0] if isinstance(variables, list | tuple) and variables else variables
    if not isinstance(unwrapped(first), ca.SX | ca.MX):
        raise ModelError(
            f"The problem's 'x' is {variables!r:.60}. Expected its variables, as SX or MX symbols."
        )
    return type(unwrapped(first))


def _column(kind: type[Symbolic], key: str, given: Any) -> Symbolic:
    parts = given if isinstance(given, list | tuple) else [given]
    try:
        return ca.vcat([kind(0, 1), *(ca.vec(kind(unwrapped(part))) for part in parts)])
    except (NotImplementedError, TypeError, RuntimeError):
        raise ModelError(
            f"{key!r} is {given!r:.60}. Expected {kind.__name__} expressions, as 'x' is "
            f"{kind.__name__}: one problem cannot mix SX and MX."
        ) from None


def _symbols(kind: type[Symbolic], key: str, given: Any) -> Symbolic:
    column = _column(kind, key, given)
    if not (column.is_valid_input() and column.is_dense() and _are_distinct(column)):
        raise ModelError(
            f"{key!r} is {given!s:.60}. Expected symbols, each once, such as those of "
            f"{kind.__name__}.sym, stacked with vertcat."
        )
    return column


def _are_distinct(symbols: Symbolic) -> bool:
    try:
        ca.Function("inputs", [symbols], [])
    except RuntimeError:
        return False
    return True


def _written_shape(given: Any, column: Symbolic) -> tuple[int, int]:
    shape: tuple[int, int] = (given if isinstance(given, ca.SX | ca.MX) else column).shape
    return shape


class DictNlp(SeparableNlp):
    """The program of a dictionary.

    Its `parameters=` takes any argument of an `nlpsol` call, or symbols of `p` or their names.

    Args:
        problem: The dictionary.
        blocks: The user's Hessian blocks, if any.
        hessian: The user's Hessian of the Lagrangian, as a function of (x, p, lam_f, lam_g). With
            it, the model stays one element.
    """

    def __init__(
        self,
        problem: Mapping[str, Any] | DictProblem,
        blocks: Sequence[Any] | None = None,
        hessian: ca.Function | None = None,
    ) -> None:
        self.problem = problem if isinstance(problem, DictProblem) else DictProblem(problem)
        self._hessian = hessian
        x = self.problem.x.column
        p = self.problem.p.column
        functions = ca.vertcat(self.problem.f, self.problem.g)
        if hessian is None:
            super().__init__(separate_symbolic(x, p, functions, blocks, self.variable_name))
        else:
            super().__init__(as_one_element(function_of([x, p], functions, FREE_SYMBOLS)))
        if not p.numel():
            self.default = self.instance({})

    @cached_property
    def compiled(self) -> tuple[CompiledElement, ...]:
        if self._hessian is None:
            return super().compiled
        return (_WithGivenHessian(self.elements[0], self._hessian),)

    def variable_name(self, index: int) -> str:
        return self.problem.variable_name(index)

    def instance(self, parameters: Mapping[Any, Any]) -> Instance:
        """The numbers for one solve. Where two keys name the same entries, the later one counts."""
        given = {key: self.problem.default(key) for key in ARGUMENTS}
        given["p"] = np.full(self.problem.p.size, np.nan)
        for key, value in parameters.items():
            if _is_argument(key):
                given[key] = self.problem.numbers(key, value)
            else:
                symbol, place = self._parameter(key)
                given["p"][place] = checked_vector(repr(str(key)), value, symbol.shape)
        if (missing := np.flatnonzero(np.isnan(given["p"]))).size:
            name = self.problem.p.at(int(missing[0]))[0].name()
            raise ModelError(
                f"The parameter {name!r} has no value. Give parameters={{'p': values}}."
            )
        return self.filled(
            given["x0"],
            (given["lbx"], given["ubx"], given["lbg"], given["ubg"]),
            given["p"],
            multipliers=(given["lam_x0"], given["lam_g0"]),
            parameters=parameters,
        )

    def parameter_value(self, key: Any, instance: Instance) -> Array:
        """The value of what `key` names, shaped as `parameters={key: value}` takes it."""
        values = self.parameter_values(instance)
        if not _is_argument(key):
            symbol, place = self._parameter(key)
            return np.asarray(as_value(as_matrix(symbol, values[place])))
        if key == "p":
            return values
        if key in instance.parameters:
            return self.problem.numbers(key, instance.parameters[key])
        return self.problem.default(key)

    def _parameter(self, key: Any) -> tuple[Symbolic, slice | Indices]:
        """What a name or a selection of symbols stands for, and where that lies in p."""
        stack = self.problem.p
        if isinstance(key, type(stack.column)):
            if (selected := entries_of(stack.column, key)) is None:
                raise ModelError(f"{key!s:.60} is not a parameter in use, nor a slice of one.")
            return key, selected
        if key not in self._parameters_by_name:
            known = [*self._parameters_by_name, *ARGUMENTS]
            raise ModelError(unknown_name("parameter", key, known))
        first, *others = self._parameters_by_name[key]
        if others:
            raise ModelError(f"Several parameters are named {key!r}. Give all of 'p' instead.")
        return first

    @cached_property
    def _parameters_by_name(self) -> dict[str, list[tuple[Symbolic, slice]]]:
        found: dict[str, list[tuple[Symbolic, slice]]] = {}
        for symbol, place in self.problem.p.places():
            found.setdefault(symbol.name(), []).append((symbol, place))
        return found

    def value(self, expression: Any, point: Point, instance: Instance) -> Any:
        inputs = [self.problem.x.column, self.problem.p.column]
        kind = type(inputs[0])
        if not isinstance(expression, kind):
            raise ModelError(f"value() was given {expression!r:.60}. Expected {kind.__name__}.")
        function = function_of(inputs, expression, "not part of this problem.")
        return as_value(function(point.x, self.parameter_values(instance)))


def _is_argument(key: Any) -> bool:
    return isinstance(key, str) and key in ARGUMENTS


class _WithGivenHessian(CompiledElement):
    """A whole model, whose second derivatives come from the user and not from CasADi."""

    def __init__(self, element: Element, hessian: ca.Function) -> None:
        super().__init__(element)
        self._given = hessian

    @cached_property
    def hessian(self) -> tuple[Mapped, Indices, Indices]:
        x, p = self.element.function.mx_in()
        multipliers = ca.MX.sym("multipliers", self.element.outputs)
        lam_f, lam_g = ca.vertsplit(multipliers, [0, 1, self.element.outputs])
        triangle = ca.triu(self._given(x, p, lam_f, lam_g))
        function = ca.Function("hessian", [x, p, multipliers], [nonzeros(triangle)])
        return Mapped(function, may_raise=True), *entries(triangle.sparsity())

    @cached_property
    def missing_hessian(self) -> str | None:
        return None

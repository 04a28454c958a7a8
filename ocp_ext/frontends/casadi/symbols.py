"""What `nlpsol` dictionaries and `Opti` share: columns of CasADi's symbols, and their values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.frontends.base import block_indices, position
from ocp_ext.frontends.casadi.tape import separate_function
from ocp_ext.nlp.mapped import nonzeros
from ocp_ext.nlp.selection import entries_of
from ocp_ext.separability.elements import SeparableForm

Symbolic: TypeAlias = Any  # a casadi.SX or a casadi.MX

FREE_SYMBOLS = "used by the problem, but are neither its variables nor its parameters."


class SymbolStack:
    """A dense column that stacks the nonzeros of several symbols, and where each one lies in it.

    Args:
        column: The stacked symbols.
    """

    def __init__(self, column: Symbolic) -> None:
        self.column = column
        self.size = int(column.numel())

    @cached_property
    def symbols(self) -> list[Symbolic]:
        """The symbols in their order. In SX each is a scalar."""
        return list(ca.symvar(self.column))

    @cached_property
    def _edges(self) -> Indices:
        return np.cumsum([0, *(symbol.nnz() for symbol in self.symbols)])

    def places(self) -> list[tuple[Symbolic, slice]]:
        """Each symbol, with the entries of the column that it holds."""
        edges = self._edges.tolist()
        return list(zip(self.symbols, map(slice, edges, edges[1:]), strict=True))

    def at(self, index: int) -> tuple[Symbolic, str]:
        """The symbol that holds an entry of the column, and the entry's subscript within it."""
        number = int(np.searchsorted(self._edges, index, side="right")) - 1
        symbol = self.symbols[number]
        if symbol.is_scalar():
            return symbol, ""
        flat = index - int(self._edges[number])
        if not symbol.is_dense():
            flat = symbol.sparsity().find()[flat]
        column, row = divmod(flat, symbol.size1())
        return symbol, f"[{flat}]" if symbol.is_vector() else f"[{row}, {column}]"


def without_structural_zeros(symbols: Symbolic) -> Symbolic:
    """The nonzeros of stacked symbols as a dense column, which can still be a function's input."""
    if isinstance(symbols, ca.SX):
        return nonzeros(symbols)
    parts = [ca.vec(s) if s.is_dense() else nonzeros(s) for s in ca.symvar(symbols) if s.nnz()]
    return ca.vcat([ca.MX(0, 1), *parts])


def as_expressions(function: ca.Function) -> list[Symbolic]:
    """New symbols for a function's inputs, followed by its outputs in those symbols."""
    symbols = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    return [*symbols, *function.call(symbols, function.class_name().endswith("XFunction"), False)]


def as_matrix(symbol: Symbolic, values: Array) -> ca.DM:
    """Numbers in the shape and the sparsity of `symbol`."""
    return ca.DM(symbol.sparsity(), values)


def as_value(result: ca.DM) -> Any:
    """A number, a flat array for a vector, or a matrix, as `Opti` gives them."""
    values = result.full()
    if values.size == 1:
        return values.item()
    return values.ravel() if 1 in values.shape else values


def function_of(inputs: list[Symbolic], output: Symbolic, advice: str) -> ca.Function:
    """A function with one output. Raises `ModelError` if that holds a symbol that `inputs` lack."""
    function = ca.Function("model", inputs, [output], {"allow_free": True})
    check_no_free_symbols(function, advice)
    return function


def check_no_free_symbols(function: ca.Function, advice: str) -> None:
    """Raise `ModelError`, which names the free symbols and ends in `advice`, if there are any."""
    if function.has_free():
        raise ModelError(f"The symbols {', '.join(function.get_free()):.200} are {advice}")


def separate_symbolic(
    x: Symbolic,
    p: Symbolic,
    functions: Symbolic,
    blocks: Sequence[Any] | None,
    variable_name: Callable[[int], str],
) -> SeparableForm:
    """Find the elements of a CasADi model.

    Args:
        x: The variables, as a dense column.
        p: The parameters, as a dense column.
        functions: The objective, and then the constraints.
        blocks: The user's blocks, which may hold entries of `x` or their indices.
        variable_name: Names a variable in messages.
    """
    model = function_of([x, p], ca.densify(functions), FREE_SYMBOLS)

    def indices(member: Any) -> list[int]:
        if not isinstance(member, type(x)):
            return position(member, x.numel(), "the problem's variables, or indices")
        if (entries := entries_of(x, member)) is None:
            raise ModelError(
                f"blocks= holds {member!s:.60}, which is not among the variables in use."
            )
        return list(entries)

    return separate_function(model, block_indices(blocks, indices), variable_name)

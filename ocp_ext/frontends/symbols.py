"""What nlpsol dictionaries and Opti share: CasADi's symbols, and the numbers given for them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.frontends.elements import Lowered
from ocp_ext.frontends.program import block_indices, position
from ocp_ext.frontends.tape import lower_function


def numbers(subject: str, given: Any, shape: tuple[int, int]) -> Array:
    """`given` as CasADi stacks it, column after column. One number stands for every entry."""
    try:
        if isinstance(given, list | tuple) and any(isinstance(part, ca.DM) for part in given):
            given = ca.vcat(given)
        values = np.array(given.full() if isinstance(given, ca.DM) else given, dtype=float)
    except Exception:  # CasADi's symbols raise a plain Exception
        values = np.array(np.nan)
    if np.isnan(values).any():
        raise ModelError(f"{subject} is {given!r:.60}. Expected numbers, and no NaN.")
    size = shape[0] * shape[1]
    if values.size == 1:
        return np.full(size, values.item())
    is_matrix = values.squeeze().ndim > 1
    if values.size != size or (is_matrix and 1 not in shape and shape != values.shape):
        given = f"{values.size} entries" if values.size != size else f"the shape {values.shape}"
        wanted = size if 1 in shape else f"the shape {shape}"
        raise ModelError(f"{subject} has {given}. Expected {wanted}, or one number for all.")
    return values.ravel("F")


def as_value(result: ca.DM) -> Any:
    """A number, a flat array for a vector, or a matrix, as `Opti` gives them."""
    values = result.full()
    return values.item() if values.size == 1 else values.ravel() if 1 in values.shape else values


def function_of(inputs: list[Any], output: Any, advice: str) -> ca.Function:
    """Raises `ModelError` if `output` holds a symbol that `inputs` lack."""
    function = ca.Function("model", inputs, [output], {"allow_free": True})
    if function.has_free():
        raise ModelError(f"The symbols {', '.join(function.get_free()):.200} are {advice}")
    return function


def symbol_at(column: Any, index: int) -> tuple[Any, str]:
    """The symbol that holds an entry of `column`, and the entry's subscript within it."""
    if isinstance(column, ca.SX):
        return column[index], ""
    for symbol in ca.symvar(column):
        if index < symbol.numel():
            within = f"{index % symbol.size1()}, {index // symbol.size1()}"
            subscript = f"[{index if symbol.is_vector() else within}]"
            return symbol, "" if symbol.is_scalar() else subscript
        index -= symbol.numel()
    raise IndexError(index)


def lower_symbolic(x: Any, p: Any, rows: Any, blocks: Any, name: Callable[[int], str]) -> Lowered:
    """`rows` starts with the objective. `blocks` may hold entries of `x`, or their indices."""
    advice = "used by the problem, but are neither its variables nor its parameters."
    function = function_of([x, p], ca.densify(rows), advice)
    positions = None if blocks is None else ca.DM(np.arange(x.numel()))

    def indices(member: Any) -> list[int]:
        if not isinstance(member, type(x)):
            return position(member, x.numel(), "the problem's variables, or indices")
        picked = function_of([x], member, "in blocks=, but are not among the variables in use.")
        return [round(index) for index in picked(positions).nonzeros()]

    return lower_function(function, block_indices(blocks, indices), name)

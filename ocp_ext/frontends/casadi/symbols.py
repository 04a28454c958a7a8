"""What nlpsol dictionaries and Opti share: CasADi's symbols, and the numbers given for them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.frontends.base import block_indices, position
from ocp_ext.frontends.casadi.tape import separate_function
from ocp_ext.separability.elements import SeparableForm


def numbers(subject: str, given: Any, shape: tuple[int, int]) -> Array:
    """`given` as CasADi stacks it, column after column. One number stands for every entry."""
    if isinstance(given, ca.MX):
        raise ModelError(f"{subject} is the expression {given!s:.60}. Expected numbers.")
    try:
        if isinstance(given, list | tuple) and _is_in_pieces(given):
            given = ca.vcat([ca.DM(part) for part in given])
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


def _is_in_pieces(given: Sequence[Any]) -> bool:
    """Whether a list holds CasADi's matrices, or mixes numbers and arrays."""
    kinds = set(map(type, given))
    return ca.DM in kinds or (np.ndarray in kinds and len(kinds) > 1 and list not in kinds)


def places_of(column: Any) -> list[tuple[Any, slice]]:
    """The symbols that are stacked in `column`, each with its entries."""
    symbols = ca.symvar(column)
    edges = np.cumsum([0, *(symbol.numel() for symbol in symbols)]).tolist()
    return list(zip(symbols, map(slice, edges, edges[1:]), strict=True))


def entries_of(column: Any, selection: Any) -> Indices | None:
    """Where the entries of `selection` lie in `column`. None if it is not merely such entries."""
    picked = ca.Function("picked", [column], [selection], {"allow_free": True})
    if picked.has_free():
        return None
    count = np.arange(column.numel())
    found, again = (np.array(picked(probe).nonzeros()) for probe in (count, np.cos(count)))
    is_selection = np.isin(found, count).all() and np.allclose(np.cos(found), again, 0, 1e-12)
    return found.astype(np.intp) if is_selection else None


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


def separate_symbolic(
    x: Any, p: Any, rows: Any, blocks: Any, name: Callable[[int], str]
) -> SeparableForm:
    """`rows` starts with the objective. `blocks` may hold entries of `x`, or their indices."""
    advice = "used by the problem, but are neither its variables nor its parameters."
    function = function_of([x, p], ca.densify(rows), advice)

    def indices(member: Any) -> list[int]:
        if not isinstance(member, type(x)):
            return position(member, x.numel(), "the problem's variables, or indices")
        if (entries := entries_of(x, member)) is None:
            raise ModelError(
                f"blocks= holds {member!s:.60}, which is not among the variables in use."
            )
        return list(entries)

    return separate_function(function, block_indices(blocks, indices), name)

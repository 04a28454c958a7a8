"""Branches and loops inside a CasADi graph, which evaluate only what they need."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import casadi as ca

Body = Callable[..., ca.MX]


def as_function(name: str, body: Body, arguments: Sequence[ca.MX]) -> ca.Function:
    """`body` as a function of new symbols, which have the sparsity of `arguments`."""
    symbols = [ca.MX.sym("argument", argument.sparsity()) for argument in arguments]
    return ca.Function(name, symbols, [ca.densify(body(*symbols))])


def update_if(condition: ca.MX, update: ca.Function, state: ca.MX, *given: ca.MX) -> ca.MX:
    """`update(state, *given)` if the condition holds, and otherwise `state`.

    Unlike `casadi.if_else`, it does not evaluate the update unless that is chosen.
    """
    return _optional(update)(condition, state, *given)


def _optional(update: ca.Function) -> ca.Function:
    keep = as_function("keep", lambda state, *_: state, update.mx_in())
    return ca.Function.if_else(f"maybe_{update.name()}", update, keep)


def repeated(body: ca.Function, count: int) -> ca.Function:
    """A loop that applies `body(state, *given)`, and again while the state's first entry is true.

    CasADi has no while loop. A block here is four passes, of which each but the first is made only
    if the state asks for it, and a larger block is four such blocks. So `count` passes, or a few
    more, take few functions. The first pass, often the only one, is outside them.
    """
    state, *given = body.mx_in()
    block = body
    passes = 1
    while passes < count - 1:
        optional = _optional(block)
        after = block(state, *given)
        for _ in range(min(4, math.ceil((count - 1) / passes)) - 1):
            after = optional(after[0], after, *given)
        passes *= 4
        block = ca.Function(f"{body.name()}_block{passes}", [state, *given], [after])
    after = body(state, *given)
    after = update_if(after[0], block, after, *given)
    return ca.Function(f"{body.name()}_loop", [state, *given], [after])


def all_finite(*values: ca.MX) -> ca.MX:
    """Whether no entry is NaN or infinite. CasADi's maxima and norms may skip a NaN."""
    return sum(ca.dot(value, value) for value in values) < ca.inf


def is_finite(values: ca.MX) -> ca.MX:
    """The same for each entry. CasADi would simplify the usual test for NaN, x == x, to true."""
    return ca.fabs(values) < ca.inf


def clipped(value: ca.MX, lower: ca.MX, upper: ca.MX) -> ca.MX:
    """The nearest value within the bounds."""
    return ca.fmin(ca.fmax(value, lower), upper)

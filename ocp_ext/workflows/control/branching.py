"""Branches and loops inside a CasADi graph, which evaluate only what they need."""

from __future__ import annotations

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
    keep = as_function("keep", lambda state, *_: state, [state, *given])
    return ca.Function.if_else(f"maybe_{update.name()}", update, keep)(condition, state, *given)


def repeated(body: ca.Function, count: int) -> ca.Function:
    """A loop that applies `body(state, *given)`, and again while the state's first entry is true.

    CasADi has no while loop. Each level here runs the level below, and once more if need be, so
    `count` passes, rounded up to a power of two, take log2(count) small functions.
    """
    state, *given = body.mx_in()
    loop = body
    for level in range((count - 1).bit_length()):
        after = loop(state, *given)
        after = update_if(after[0], loop, after, *given)
        loop = ca.Function(f"{body.name()}_level{level}", [state, *given], [after])
    return loop


def all_finite(*values: ca.MX) -> ca.MX:
    """Whether no entry is NaN or infinite. CasADi's maxima and norms may skip a NaN."""
    return sum(ca.dot(value, value) for value in values) < ca.inf


def is_finite(values: ca.MX) -> ca.MX:
    """The same for each entry. CasADi would simplify the usual test for NaN, x == x, to true."""
    return ca.fabs(values) < ca.inf


def clipped(value: ca.MX, lower: ca.MX, upper: ca.MX) -> ca.MX:
    """The nearest value within the bounds."""
    return ca.fmin(ca.fmax(value, lower), upper)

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

    CasADi has no while loop. This one is made of blocks of 1, 1, 2, 4... passes, each entered only
    if the state asks for more. So `count` passes, rounded up to a power of two, take about
    2 log2(count) small functions, and the first passes go through few of them.
    """
    state, *given = body.mx_in()

    def chained(first: ca.Function, second: ca.Function, name: str) -> ca.Function:
        after = first(state, *given)
        after = update_if(after[0], second, after, *given)
        return ca.Function(f"{body.name()}_{name}", [state, *given], [after])

    blocks = [body, body]
    while 2 ** (len(blocks) - 1) < count:
        blocks.append(chained(blocks[-1], blocks[-1], f"block{len(blocks)}"))
    loop = blocks.pop()
    while blocks:
        loop = chained(blocks.pop(), loop, f"from{len(blocks)}")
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

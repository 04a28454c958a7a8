"""Finds the elements of a CasADi function, by reading its scalar operations into a graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.arrays import Indices
from ocp_ext.errors import ModelError
from ocp_ext.frontends.base import separate_graph
from ocp_ext.frontends.casadi.call_nodes import CallNodeKeeper
from ocp_ext.nlp.element import Element
from ocp_ext.separability.blocks import WIDE, incidence
from ocp_ext.separability.elements import SeparableForm
from ocp_ext.separability.graph import MINUS, Graph, Operand, collector_paused

# Longer functions are left whole: reading them would cost more than any solve.
_MOST_OPERATIONS = 5_000_000
_LONG_VECTOR = 2_500


def separate_function(
    function: ca.Function, blocks: Sequence[Indices] | None, name: Callable[[int], str]
) -> SeparableForm:
    """`function` maps dense (x, p) to the dense column (f, g)."""
    if blocks is None and (whole := _vectorised_with_bounds(function)):
        return whole
    sealer = CallNodeKeeper()
    scalar = _expanded(function, sealer)
    if scalar is None or scalar.n_instructions() > _MOST_OPERATIONS:
        if blocks is not None:
            raise ModelError(
                "This model cannot be expanded into scalar operations, so it cannot be split into "
                "the given blocks. Leave blocks= out."
            )
        return _whole(function)
    if blocks is None and _densely_coupled(function, scalar):
        return _whole(function)
    with collector_paused():
        return separate_graph(*_read(scalar, sealer.contents), blocks, name)


def _expanded(function: ca.Function, sealer: CallNodeKeeper) -> ca.Function | None:
    """None if it holds an operation that only MX has."""
    if function.is_a("SXFunction"):
        return function
    with suppress(RuntimeError):
        return sealer.sealed(function).expand()
    with suppress(RuntimeError):
        return function.expand()
    return None


def _densely_coupled(function: ca.Function, scalar: ca.Function) -> bool:
    """Dense matrix products have no blocks, and are far quicker to differentiate unexpanded."""
    n = function.nnz_in(0)
    if n <= WIDE or scalar.n_instructions() < WIDE * n or scalar.find_functions(0):
        return False
    x, p = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    [rows] = function.call([x, p], True, False)
    gradient = ca.gradient(ca.dot(rows, type(x).sym("weights", rows.numel())), x)
    return bool(ca.jacobian_sparsity(gradient, x).nnz() > WIDE * n)


def _vectorised_with_bounds(function: ca.Function) -> SeparableForm | None:
    """A long objective in a few vector operations is left whole, if any rows are simple bounds.

    Reading it entry by entry would take far longer than solving it.
    """
    n = function.nnz_in(0)
    if n < _LONG_VECTOR or not function.is_a("MXFunction") or function.n_nodes() > n / 20:
        return None
    if function.find_functions(0):
        return None
    x, p = function.mx_in()
    [rows] = function.call([x, p], True, False)
    if rows.numel() == 1:
        return _whole(function)
    f, g = ca.vertsplit(rows, [0, 1, rows.numel()])
    pattern = ca.jacobian_sparsity(g, x)
    if len(set(pattern.row())) < pattern.nnz() or ca.depends_on(g, p) or not ca.is_linear(g, x):
        return None
    line = ca.Function("line", [x, p], [ca.vertcat(0, g), ca.jacobian(ca.vertcat(0, g), x)])
    offset, slopes = line(0, 0)
    whole = _whole(ca.Function("objective", [x, p], [f]), rows.numel())
    return replace(whole, linear=sparse.csr_array(slopes.sparse()), offset=offset.full().ravel())


def _whole(function: ca.Function, rows: int | None = None) -> SeparableForm:
    """One element, whose outputs are the first rows."""
    n, outputs = function.nnz_in(0), function.nnz_out(0)
    rows = rows or outputs
    variables, data = np.arange(n)[None], np.arange(function.nnz_in(1))[None]
    weights = sparse.eye_array(rows, outputs, format="csr")
    element = Element("the model", function, variables, data, weights, expand=False)
    linear, blocks = sparse.csr_array((rows, n)), incidence([range(n)], n)
    offset, linking = np.zeros(rows), np.zeros(0, dtype=np.intp)
    return SeparableForm(
        linear, [element], offset, np.zeros(0), data.size, None, None, blocks, linking
    )


def _read(function: ca.Function, contents: dict[int, ca.Function]) -> tuple[Graph, list[Operand]]:
    graph = Graph()
    inputs = (
        [graph.variable() for _ in range(function.nnz_in(0))],
        [graph.parameter() for _ in range(function.nnz_in(1))],
    )
    rules: dict[int, Callable[..., Operand]] = {
        ca.OP_ADD: graph.add,
        ca.OP_SUB: lambda a, b: graph.add(a, b, MINUS),
        ca.OP_MUL: graph.times,
        ca.OP_DIV: graph.divide,
        ca.OP_POW: graph.power,
        ca.OP_CONSTPOW: graph.power,
        ca.OP_NEG: lambda a: graph.times(-1.0, a),
        ca.OP_TWICE: lambda a: graph.times(2.0, a),
        ca.OP_ASSIGN: lambda a: a,
        ca.OP_LIFT: lambda a, _: a,
    }
    rows: list[Operand] = [0.0] * function.nnz_out(0)
    work: dict[int, Any] = {}
    nodes = function.instructions_sx() if function.find_functions(0) else None
    steps = range(function.n_instructions())
    readers = (function.instruction_id, function.instruction_input, function.instruction_output)
    for step, op, read, write in zip(steps, *(map(r, steps) for r in readers), strict=True):
        if op in rules:
            work[write[0]] = rules[op](*[work[slot] for slot in read])
        elif op == ca.OP_CONST:
            work[write[0]] = function.instruction_constant(step)
        elif op == ca.OP_INPUT:
            work[write[0]] = inputs[read[0]][read[1]]
        elif op == ca.OP_OUTPUT:
            rows[write[1]] = work[read[0]]
        elif op == ca.OP_CALL and nodes is not None:
            callee = nodes[step].which_function()
            results = graph.call(contents.get(hash(callee), callee), [work[slot] for slot in read])
            work.update(zip(write, results, strict=True))
        else:
            work[write[0]] = graph.apply(op, *[work[slot] for slot in read])
    return graph, rows

"""Recognises blocks that are the same expression, and writes that expression in CasADi.

Blocks have one *shape* if they differ only in their variables, their numbers and their parameters,
as the time points of a discretised model do.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Indices
from ocp_ext.nlp.mapped import nonzeros
from ocp_ext.separability.graph import CALL, DATA, MINUS, PLUS, POW, RESULT, SUM, VARIABLE, Graph
from ocp_ext.separability.terms import Uses

# Marks in a shape's key, whose other entries are operations and positions.
_NUMBER = "number"
_DATA = "data"

Output = tuple[int, Uses]  # a node that an element gives, and where it enters the functions


@dataclass(eq=False)
class Shape:
    """Blocks of one shape. The lists, but for `nodes`, have an entry for each block.

    Attributes:
        nodes: Those of the first block, outputs first.
        is_nonlinear: False for linear terms whose coefficients are parameters.
        outputs: What each block gives.
        variables: Its variables, in the order in which `nodes` has the first block's.
        numbers: Its constants and coefficients, in that order too.
        data_nodes: Its nodes that hold only parameters.
    """

    nodes: list[int]
    is_nonlinear: bool
    outputs: list[list[Output]] = field(default_factory=list)
    variables: list[list[int]] = field(default_factory=list)
    numbers: list[list[float]] = field(default_factory=list)
    data_nodes: list[list[int]] = field(default_factory=list)


def add_block(
    shapes: dict[Any, Shape], graph: Graph, outputs: list[Output], *, is_nonlinear: bool
) -> None:
    """Add a block to its shape in `shapes`, which gets a new one if need be.

    A breadth-first walk numbers the block's nodes, and writes down a key of their operations and
    operands. Blocks with the same key have the same shape.
    """
    ops = graph.ops
    args = graph.args
    extras = graph.extras
    degrees = graph.degrees
    nodes = [node for node, _ in outputs]
    position = {node: index for index, node in enumerate(nodes)}
    key: list[Any] = [len(nodes), is_nonlinear]
    variables = []
    numbers = []
    data_nodes = []
    for node in nodes:  # it grows as we go
        if degrees[node] == DATA:
            key.append(_DATA)
            data_nodes.append(node)
            continue
        op = ops[node]
        extra = extras[node]
        key.append(op)
        if op == VARIABLE:
            variables.append(extra)
        elif extra is PLUS or extra is MINUS:
            key.append("+" if extra is PLUS else "-")
        elif op == SUM:
            key.append(len(extra))
            numbers += extra
        elif op in (CALL, RESULT):
            key.append(hash(extra))
        elif op == POW and isinstance(power := args[node][1], float) and power.is_integer():
            key.append((power,))  # as data, its second derivative could be NaN at zero
        for operand in args[node]:
            if not isinstance(operand, int):
                key.append(_NUMBER)
                numbers.append(operand)
            elif operand in position:
                key.append(position[operand])
            else:
                key.append(position.setdefault(operand, len(nodes)))
                nodes.append(operand)
    frozen = tuple(key)
    if (shape := shapes.get(frozen)) is None:
        shape = shapes[frozen] = Shape(nodes, is_nonlinear)
    shape.outputs.append(outputs)
    shape.variables.append(variables)
    shape.numbers.append(numbers)
    shape.data_nodes.append(data_nodes)


def shape_function(graph: Graph, shape: Shape, varying: Indices) -> ca.Function:
    """The function from a block's variables and data to its outputs.

    Its data are the numbers at the positions `varying`, and then the values of the data nodes.
    The other numbers are the same in all blocks, and are written into it.
    """
    ops = graph.ops
    callees = [graph.extras[n] for n in shape.nodes if ops[n] == CALL and graph.degrees[n] != DATA]
    # Callbacks and integrators give all their derivatives in one call only within MX.
    is_plain = all(f.class_name().endswith(("XFunction", "Interpolant")) for f in callees)
    kind = ca.SX if is_plain else ca.MX
    z = kind.sym("z", len(shape.variables[0]))
    data = kind.sym("data", len(varying) + len(shape.data_nodes[0]))
    next_variables = iter(ca.vertsplit(z))
    next_data = iter(ca.vertsplit(data))
    numbers: list[Any] = list(shape.numbers[0])
    for column in varying:
        numbers[column] = next(next_data)
    next_numbers = iter(numbers)
    # Hand out the symbols and numbers in the order in which `add_block` collected them.
    values: dict[int, Any] = {}
    operations = {}
    for node in shape.nodes:
        extra = graph.extras[node]
        if graph.degrees[node] == DATA:
            values[node] = next(next_data)
        elif ops[node] == VARIABLE:
            values[node] = next(next_variables)
        else:
            if ops[node] == SUM and extra is not PLUS and extra is not MINUS:
                extra = [next(next_numbers) for _ in extra]
            args = [a if isinstance(a, int) else next(next_numbers) for a in graph.args[node]]
            operations[node] = (extra, args)
    # Then compute in the graph's order, in which operands come first.
    for node in sorted(operations):
        extra, args = operations[node]
        operands = [values[a] if isinstance(a, int) else a for a in args]
        values[node] = in_casadi(kind, ops[node], extra, operands)
    outputs = ca.vcat([values[node] for node, _ in shape.outputs[0]])
    return ca.Function("element", [z, data], [ca.densify(outputs)], {"cse": is_plain})


def in_casadi(kind: type[Any], op: int, extra: Any, operands: list[Any]) -> Any:
    """One node as an expression of this kind, SX or MX. A call gives a list of them."""
    if op == RESULT:
        return operands[0][extra]
    operands = [kind(a) if isinstance(a, float) else a for a in operands]
    if op == CALL:
        return _call(kind, extra, operands)
    if op == SUM:
        return _sum(kind, extra[0], extra[1:], operands)
    return kind.unary(op, *operands) if len(operands) == 1 else kind.binary(op, *operands)


def _call(kind: type[Any], function: ca.Function, operands: list[Any]) -> Any:
    patterns = [function.sparsity_in(index) for index in range(function.n_in())]
    edges = np.cumsum([0, *(pattern.nnz() for pattern in patterns)]).tolist()
    parts = ca.vertsplit(ca.vcat([kind(0, 1), *operands]), edges)
    results = function.call([kind(p, part) for p, part in zip(patterns, parts, strict=True)])
    return ca.vertsplit(ca.vcat([nonzeros(result) for result in results]))


def _sum(kind: type[Any], constant: Any, coefficients: list[Any], operands: list[Any]) -> Any:
    """Uses `binary`, which is several times quicker to call than Python's operators."""
    total = None if isinstance(constant, float) and not constant else kind(constant)
    for weight, operand in zip(coefficients, operands, strict=True):
        join = ca.OP_ADD
        if not isinstance(weight, float):
            operand = kind.binary(ca.OP_MUL, weight, operand)
        elif weight == -1 and total is not None:
            join = ca.OP_SUB
        elif weight != 1:
            operand = kind.binary(ca.OP_MUL, kind(weight), operand)
        total = operand if total is None else kind.binary(join, total, operand)
    return total

"""Turns blocks of the same shape into one element with many points."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices
from ocp_ext.nlp.element import Element
from ocp_ext.nlp.mapped import nonzeros
from ocp_ext.separability.blocks import Blocks, incidence
from ocp_ext.separability.graph import (
    AFFINE,
    CALL,
    FIXED,
    MINUS,
    PARAMETER,
    PLUS,
    POW,
    RESULT,
    SUM,
    VARIABLE,
    Graph,
)

# Each element costs Python's time at every evaluation, so the smallest beyond these are merged.
_MOST_ELEMENTS = 16
# Marks in a shape's key, where other entries are operations and positions.
_NUMBER, _GIVEN, _PLUS, _MINUS = "number", "given", "+", "-"

Output = tuple[int, list[tuple[int, float]]]  # a node, and its (row, coefficient) pairs


@dataclass(frozen=True, eq=False)
class SeparableForm:
    """(f, g) = offset + parameter_terms @ data + linear @ x + elements.

    `data` is `constants`, then the parameters, then `derived` of the parameters.
    """

    linear: sparse.csr_array
    elements: list[Element]
    offset: Array
    constants: Array
    parameters: int
    parameter_terms: sparse.csr_array | None
    derived: ca.Function | None
    blocks: sparse.csr_array  # (blocks, variables)
    linking: Indices

    def numbers(self, parameters: Array) -> tuple[Array, Array]:
        """An instance's `data` and `offset`."""
        derived = [] if self.derived is None else self.derived(parameters).full().ravel()
        data = np.concatenate([self.constants, parameters, derived])
        given = (
            0.0
            if self.parameter_terms is None
            else self.parameter_terms @ data[len(self.constants) :]
        )
        return data, self.offset + given


@dataclass(eq=False)
class _Shape:
    """Blocks that differ only in their variables and their data. `nodes` are the first one's."""

    nodes: list[int]
    curved: bool
    outputs: list[list[Output]] = field(default_factory=list)
    variables: list[list[int]] = field(default_factory=list)
    numbers: list[list[float]] = field(default_factory=list)
    given: list[list[int]] = field(default_factory=list)  # nodes that hold no variable


def _outputs(graph: Graph, terms: list[int], uses: dict[int, Any]) -> list[Output]:
    """A block's terms that enter the same one row are added up inside the element."""
    outputs: list[Output] = []
    by_row: dict[int, list[int]] = {}
    for term in terms:
        if len(uses[term]) == 1:
            by_row.setdefault(uses[term][0][0], []).append(term)
        else:
            outputs.append((term, uses[term]))
    for row, own in by_row.items():
        if len(own) == 1:
            outputs.append((own[0], uses[own[0]]))
        else:
            total = graph.sum([uses[term][0][1] for term in own], own)
            outputs.append((int(total), [(row, 1.0)]))
    return outputs


def _file(graph: Graph, outputs: list[Output], curved: bool, shapes: dict[Any, _Shape]) -> None:
    """Add a block to its shape. Nodes are numbered as a breadth-first walk meets them."""
    ops, args, extras, degrees = graph.ops, graph.args, graph.extras, graph.degrees
    nodes = [node for node, _ in outputs]
    position = {node: index for index, node in enumerate(nodes)}
    key: list[Any] = [len(nodes), curved]
    variables, numbers, given = [], [], []
    for node in nodes:
        op, extra = ops[node], extras[node]
        if degrees[node] == FIXED:
            key.append(_GIVEN)
            given.append(node)
            continue
        key.append(op)
        if op == VARIABLE:
            variables.append(extra)
        elif extra is PLUS or extra is MINUS:
            key.append(_PLUS if extra is PLUS else _MINUS)
        elif op == SUM:
            key.append(len(extra))
            numbers += extra
        elif op < 0:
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
    if (shape := shapes.get(frozen := tuple(key))) is None:
        shape = shapes[frozen] = _Shape(nodes, curved)
    shape.outputs.append(outputs)
    shape.variables.append(variables)
    shape.numbers.append(numbers)
    shape.given.append(given)


def assemble(graph: Graph, found: Blocks) -> SeparableForm:
    terms, degrees = found.terms, graph.degrees
    shapes: dict[Any, _Shape] = {}
    for group in found.groups:
        _file(graph, _outputs(graph, group, terms.uses), True, shapes)
    # Linear terms with a parameter for a coefficient.
    tangled = []
    for node, uses in terms.uses.items():
        if degrees[node] == AFFINE:
            if any(graph.ops[operand] == VARIABLE for operand in graph.args[node]):
                _file(graph, [(node, uses)], False, shapes)
            else:
                tangled.append(node)
    if tangled:
        _file(graph, _outputs(graph, tangled, terms.uses), False, shapes)
    blocks = [own for shape in shapes.values() if shape.curved for own in shape.variables]
    kept = sorted(shapes.values(), key=lambda shape: -len(shape.nodes) * len(shape.outputs) ** 2)
    if len(kept) > _MOST_ELEMENTS:
        merged: dict[Any, _Shape] = {}
        rest = [o for shape in kept[_MOST_ELEMENTS - 1 :] for own in shape.outputs for o in own]
        _file(graph, rest, True, merged)
        kept[_MOST_ELEMENTS - 1 :] = merged.values()

    fixed = [node for node in terms.uses if degrees[node] == FIXED]
    given = chain(fixed, *(chain.from_iterable(shape.given) for shape in kept))
    slots, derived = _given_slots(graph, list(dict.fromkeys(given)))
    rows = len(terms.offset)
    tables = [np.array(shape.numbers, dtype=float) for shape in kept]
    varying = [np.flatnonzero((table != table[0]).any(axis=0)) for table in tables]
    constants = [table[:, columns].ravel() for table, columns in zip(tables, varying, strict=True)]
    edges = np.cumsum([0, *map(len, constants)])
    elements = []
    for index, shape in enumerate(kept):
        own = np.arange(edges[index], edges[index + 1]).reshape(len(shape.given), -1)
        shared = np.array([[slots[node] for node in nodes] for nodes in shape.given], dtype=np.intp)
        elements.append(
            Element(
                "a nonlinear term",
                _function(graph, shape, varying[index]),
                np.array(shape.variables, dtype=np.intp),
                np.hstack([own, edges[-1] + shared]),
                _weights([uses for outputs in shape.outputs for _, uses in outputs], rows),
            )
        )
    parameter_terms = None
    if fixed:
        width = graph.parameters + (0 if derived is None else derived.nnz_out(0))
        picked = incidence([[slots[node]] for node in fixed], width)
        parameter_terms = _weights([terms.uses[node] for node in fixed], rows) @ picked
    return SeparableForm(
        terms.linear,
        elements,
        terms.offset,
        np.concatenate([[], *constants]),
        graph.parameters,
        parameter_terms,
        derived,
        incidence(blocks, graph.variables),
        found.linking,
    )


def _weights(columns: list[list[tuple[int, float]]], rows: int) -> sparse.csr_array:
    pairs = np.array(list(chain.from_iterable(columns)))
    pointers = np.cumsum([0, *map(len, columns)])
    entries = (pairs[:, 1], pairs[:, 0].astype(np.intp), pointers)
    return sparse.csc_array(entries, (rows, len(columns))).tocsr()


def _given_slots(graph: Graph, nodes: list[int]) -> tuple[dict[int, int], ca.Function | None]:
    """Where nodes without variables lie among the parameters and the values derived from them."""
    slots = {node: graph.extras[node] for node in nodes if graph.ops[node] == PARAMETER}
    derived = [node for node in nodes if node not in slots]
    if not derived:
        return slots, None
    slots.update((node, graph.parameters + index) for index, node in enumerate(derived))
    parameters = ca.SX.sym("p", graph.parameters)
    symbols, values = parameters.nonzeros(), {}
    for node in graph.below(derived, FIXED):
        if graph.ops[node] == PARAMETER:
            values[node] = symbols[graph.extras[node]]
        else:
            operands = [values[a] if isinstance(a, int) else a for a in graph.args[node]]
            values[node] = _symbolic(ca.SX, graph.ops[node], graph.extras[node], operands)
    return slots, ca.Function("derived", [parameters], [ca.vcat([values[n] for n in derived])])


def _function(graph: Graph, shape: _Shape, varying: Indices) -> ca.Function:
    """A shape's function. Numbers that are the same at all points are written into it."""
    ops, extras = graph.ops, graph.extras
    calls = [extras[n] for n in shape.nodes if ops[n] == CALL and graph.degrees[n]]
    # Callbacks and integrators give all their derivatives in one call only within MX.
    plain = all(f.class_name().endswith(("XFunction", "Interpolant")) for f in calls)
    kind = ca.SX if plain else ca.MX
    z = kind.sym("z", len(shape.variables[0]))
    data = kind.sym("data", len(varying) + len(shape.given[0]))
    inputs, entries = iter(ca.vertsplit(z)), iter(ca.vertsplit(data))
    table: list[Any] = list(shape.numbers[0])
    for column in varying:
        table[column] = next(entries)
    numbers = iter(table)
    values: dict[int, Any] = {}
    steps = []
    for node in shape.nodes:
        extra = extras[node]
        if graph.degrees[node] == FIXED:
            values[node] = next(entries)
        elif ops[node] == VARIABLE:
            values[node] = next(inputs)
        else:
            if ops[node] == SUM and extra is not PLUS and extra is not MINUS:
                extra = [next(numbers) for _ in extra]
            own = [a if isinstance(a, int) else next(numbers) for a in graph.args[node]]
            steps.append((node, extra, own))
    for node, extra, own in sorted(steps, key=lambda step: step[0]):
        operands = [values[a] if isinstance(a, int) else a for a in own]
        values[node] = _symbolic(kind, ops[node], extra, operands)
    outputs = ca.vcat([values[node] for node, _ in shape.outputs[0]])
    return ca.Function("element", [z, data], [ca.densify(outputs)], {"cse": plain})


def _symbolic(kind: Any, op: int, extra: Any, operands: list[Any]) -> Any:
    """One node in CasADi. `binary` is several times quicker to call than Python's operators."""
    if op == RESULT:
        return operands[0][extra]
    operands = [kind(a) if isinstance(a, float) else a for a in operands]
    if op == CALL:
        patterns = [extra.sparsity_in(index) for index in range(extra.n_in())]
        edges = np.cumsum([0, *(pattern.nnz() for pattern in patterns)]).tolist()
        parts = ca.vertsplit(ca.vcat([kind(0, 1), *operands]), edges)
        results = extra.call([kind(p, part) for p, part in zip(patterns, parts, strict=True)])
        return ca.vertsplit(ca.vcat([nonzeros(result) for result in results]))
    if op != SUM:
        return kind.unary(op, *operands) if len(operands) == 1 else kind.binary(op, *operands)
    constant, *coefficients = extra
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

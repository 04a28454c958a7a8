"""Turns the blocks of each shape into one element with many points."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices
from ocp_ext.nlp.element import Element
from ocp_ext.separability.blocks import Blocks, incidence
from ocp_ext.separability.graph import AFFINE, DATA, PARAMETER, VARIABLE, Graph
from ocp_ext.separability.shapes import Output, Shape, add_block, in_casadi, shape_function
from ocp_ext.separability.terms import Uses

# Each element costs Python's time at every evaluation, so the smallest beyond these are merged.
_MOST_ELEMENTS = 16


@dataclass(frozen=True, eq=False)
class SeparableForm:
    """A model as (f, g) = offset + parameter_terms @ (p, derived(p)) + linear @ x + elements.

    Attributes:
        linear: The coefficients of the variables.
        elements: The other terms. Their data are the constants, then p, and then derived(p).
        offset: The constant terms.
        constants: The numbers that differ between the points of an element.
        parameters: How many parameters there are.
        parameter_terms: The coefficients of the terms that hold only parameters, if there are any.
        derived: Gives the expressions in parameters alone that the model uses, if there are any.
        blocks: A row for each Hessian block, with ones in the columns of its variables.
        linking: The linking variables.
    """

    linear: sparse.csr_array
    elements: list[Element]
    offset: Array
    constants: Array
    parameters: int
    parameter_terms: sparse.csr_array | None
    derived: ca.Function | None
    blocks: sparse.csr_array
    linking: Indices

    def numbers(self, parameters: Array) -> tuple[Array, Array]:
        """An instance's `data` and `offset`, for these values of the parameters."""
        derived = [] if self.derived is None else self.derived(parameters).full().ravel()
        values = np.concatenate([parameters, derived])
        terms = 0.0 if self.parameter_terms is None else self.parameter_terms @ values
        return np.concatenate([self.constants, values]), self.offset + terms


def assemble(graph: Graph, found: Blocks) -> SeparableForm:
    """Build the elements of a model whose blocks have been found."""
    terms = found.terms
    functions = len(terms.offset)
    shapes = _shapes(graph, found)
    blocks = [variables for shape in shapes if shape.is_nonlinear for variables in shape.variables]
    shapes = _with_smallest_merged(graph, shapes)
    # Give each node that holds only parameters its place among the data.
    data_terms = [node for node in terms.uses if graph.degrees[node] == DATA]
    data_nodes = chain(data_terms, *(chain.from_iterable(shape.data_nodes) for shape in shapes))
    places, derived = _data_places(graph, list(dict.fromkeys(data_nodes)))
    parameter_terms = None
    if data_terms:
        width = graph.parameters + (0 if derived is None else derived.nnz_out(0))
        picked = incidence([[places[node]] for node in data_terms], width)
        parameter_terms = _weights([terms.uses[node] for node in data_terms], functions) @ picked
    elements, constants = _elements(graph, shapes, places, functions)
    return SeparableForm(
        linear=terms.linear,
        elements=elements,
        offset=terms.offset,
        constants=constants,
        parameters=graph.parameters,
        parameter_terms=parameter_terms,
        derived=derived,
        blocks=incidence(blocks, graph.variables),
        linking=found.linking,
    )


def _shapes(graph: Graph, found: Blocks) -> list[Shape]:
    """The shapes of the blocks, and of the linear terms that have a parameter for a coefficient."""
    uses = found.terms.uses
    shapes: dict[Any, Shape] = {}
    for group in found.groups:
        add_block(shapes, graph, _outputs(graph, group, uses), is_nonlinear=True)
    # A parameter times one variable is a point of its own. Longer linear terms may share nodes.
    longer = []
    for node in uses:
        if graph.degrees[node] == AFFINE:
            if any(graph.ops[operand] == VARIABLE for operand in graph.args[node]):
                add_block(shapes, graph, [(node, uses[node])], is_nonlinear=False)
            else:
                longer.append(node)
    if longer:
        add_block(shapes, graph, _outputs(graph, longer, uses), is_nonlinear=False)
    return list(shapes.values())


def _outputs(graph: Graph, terms: list[int], uses: dict[int, Uses]) -> list[Output]:
    """A block's outputs. Terms that enter only one function, and the same one, are added up."""
    outputs: list[Output] = []
    by_function: dict[int, list[int]] = {}
    for term in terms:
        if len(uses[term]) == 1:
            [(function, _)] = uses[term]
            by_function.setdefault(function, []).append(term)
        else:
            outputs.append((term, uses[term]))
    for function, own in by_function.items():
        if len(own) == 1:
            outputs.append((own[0], uses[own[0]]))
        else:
            coefficients = [coefficient for term in own for _, coefficient in uses[term]]
            outputs.append((int(graph.sum(coefficients, own)), [(function, 1.0)]))
    return outputs


def _with_smallest_merged(graph: Graph, shapes: list[Shape]) -> list[Shape]:
    """At most `_MOST_ELEMENTS` shapes. Those with the most points gain most by staying apart."""
    ranked = sorted(shapes, key=lambda shape: -len(shape.nodes) * len(shape.outputs) ** 2)
    if len(ranked) <= _MOST_ELEMENTS:
        return ranked
    kept = ranked[: _MOST_ELEMENTS - 1]
    rest = ranked[_MOST_ELEMENTS - 1 :]
    merged: dict[Any, Shape] = {}
    outputs = [output for shape in rest for block in shape.outputs for output in block]
    add_block(merged, graph, outputs, is_nonlinear=True)
    return [*kept, *merged.values()]


def _elements(
    graph: Graph, shapes: list[Shape], places: dict[int, int], functions: int
) -> tuple[list[Element], Array]:
    """An element for each shape, and the constants that their data begin with."""
    tables = [np.array(shape.numbers, dtype=float) for shape in shapes]
    varying = [np.flatnonzero((table != table[0]).any(axis=0)) for table in tables]
    constants = [table[:, columns].ravel() for table, columns in zip(tables, varying, strict=True)]
    edges = np.cumsum([0, *map(len, constants)])
    elements = []
    for index, shape in enumerate(shapes):
        own_constants = np.arange(edges[index], edges[index + 1]).reshape(len(shape.outputs), -1)
        data_places = [[places[node] for node in nodes] for nodes in shape.data_nodes]
        element = Element(
            "a nonlinear term",
            shape_function(graph, shape, varying[index]),
            np.array(shape.variables, dtype=np.intp),
            np.hstack([own_constants, edges[-1] + np.array(data_places, dtype=np.intp)]),
            _weights([uses for outputs in shape.outputs for _, uses in outputs], functions),
        )
        elements.append(element)
    return elements, np.concatenate([[], *constants])


def _weights(columns: list[Uses], functions: int) -> sparse.csr_array:
    """The matrix of coefficients, with a row for each function and a column for each term."""
    pairs = np.array(list(chain.from_iterable(columns)))
    pointers = np.cumsum([0, *map(len, columns)])
    entries = (pairs[:, 1], pairs[:, 0].astype(np.intp), pointers)
    return sparse.csc_array(entries, (functions, len(columns))).tocsr()


def _data_places(graph: Graph, nodes: list[int]) -> tuple[dict[int, int], ca.Function | None]:
    """Where each of these nodes lies in (p, derived(p)), and the function `derived`."""
    places = {node: graph.extras[node] for node in nodes if graph.ops[node] == PARAMETER}
    derived = [node for node in nodes if node not in places]
    if not derived:
        return places, None
    places.update((node, graph.parameters + index) for index, node in enumerate(derived))
    parameters = ca.SX.sym("p", graph.parameters)
    symbols = parameters.nonzeros()
    values = {}
    for node in graph.below(derived, DATA):
        if graph.ops[node] == PARAMETER:
            values[node] = symbols[graph.extras[node]]
        else:
            operands = [values[a] if isinstance(a, int) else a for a in graph.args[node]]
            values[node] = in_casadi(ca.SX, graph.ops[node], graph.extras[node], operands)
    return places, ca.Function("derived", [parameters], [ca.vcat([values[n] for n in derived])])

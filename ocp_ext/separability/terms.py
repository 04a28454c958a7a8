"""Splits the objective and the constraints into sums of terms.

Nested sums are flattened. A product of a sum with a *common factor* is multiplied out, as in
h (a + b) = h a + h b, so that a and b can go to different blocks. A common factor holds only
parameters and linking variables, such as a step length with a free final time in it.
"""

from __future__ import annotations

from collections.abc import Collection, Container, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.separability.graph import DATA, DIV, MUL, NONLINEAR, SUM, VARIABLE, Graph, Operand

Expansion = dict[int, float]  # the coefficient of each term, by its node
Uses = list[tuple[int, float]]  # the functions that hold a term, each with its coefficient there
_ONE = -1  # stands for the constant term, and for the absence of a factor
# Multiplying out longer sums that several nodes share could grow without limit.
_MOST_SHARED_TERMS = 32


@dataclass(frozen=True, eq=False)
class Terms:
    """The functions, each as a constant, plus a linear part, plus multiples of other terms.

    Attributes:
        offset: Each function's constant.
        linear: Each function's coefficients of the variables.
        uses: For the node of each other term, where it occurs.
    """

    offset: Array
    linear: sparse.csr_array
    uses: dict[int, Uses]


def split(
    graph: Graph,
    functions: Sequence[Operand],
    linking: Collection[int] = (),
    within: Container[int] | None = None,
) -> Terms:
    """Split functions into terms. Products that are multiplied out add nodes to the graph.

    Args:
        graph: Holds the functions.
        functions: The objective, and then the constraints.
        linking: The variables that a common factor may hold.
        within: The products in which it may hold them. The default is all.
    """
    splitter = _Splitter(graph, functions, _common_nodes(graph, linking), within)
    offset = np.zeros(len(functions))
    uses: dict[int, Uses] = {}
    row_ends = [0]
    columns = []
    values = []
    for function, root in enumerate(functions):
        expansion = splitter.expand(root) if isinstance(root, int) else {_ONE: root}
        for node, coefficient in expansion.items():
            if not coefficient:
                continue
            if node == _ONE:
                offset[function] = coefficient
            elif graph.ops[node] == VARIABLE:
                columns.append(graph.extras[node])
                values.append(coefficient)
            else:
                uses.setdefault(node, []).append((function, coefficient))
        row_ends.append(len(columns))
    entries = (np.array(values, dtype=float), np.array(columns, dtype=np.intp), row_ends)
    return Terms(offset, sparse.csr_array(entries, (len(functions), graph.variables)), uses)


class _Splitter:
    """Expands nodes into terms. `common` marks the nodes that may be common factors."""

    def __init__(
        self,
        graph: Graph,
        functions: Sequence[Operand],
        common: bytearray,
        within: Container[int] | None,
    ) -> None:
        self._graph = graph
        self._common = common
        self._within = within
        self._products: dict[tuple[int, int, int], int] = {}
        self._expansions: dict[int, Expansion] = {}  # of the nodes that have several readers
        self._readers, self._splittable = self._survey(functions)

    def _survey(self, functions: Sequence[Operand]) -> tuple[list[int], bytearray]:
        """Count each node's readers, and mark the nodes that are to be split."""
        ops = self._graph.ops
        args = self._graph.args
        degrees = self._graph.degrees
        readers = [0] * len(ops)
        splittable = bytearray(len(ops))
        inside_a_term = bytearray(len(ops))
        for root in functions:
            if isinstance(root, int):
                readers[root] += 1
        for node in reversed(range(len(ops))):
            if not readers[node] or degrees[node] == DATA:
                continue
            # A nonlinear sum that also feeds a nonlinear function couples its variables anyway.
            if not (inside_a_term[node] and degrees[node] == NONLINEAR):
                splittable[node] = ops[node] == SUM or self._common_factor(node) is not None
            hides_operands = inside_a_term[node] or not splittable[node]
            for operand in args[node]:
                if isinstance(operand, int):
                    readers[operand] += 1
                    if hides_operands:
                        inside_a_term[operand] = True
        return readers, splittable

    def _common_factor(self, node: int) -> int | None:
        """Which operand of a product or quotient may be multiplied into the other, if either."""
        graph = self._graph
        op = graph.ops[node]
        if op != MUL and op != DIV:
            return None
        a, b = graph.args[node]
        if not (isinstance(a, int) and isinstance(b, int)):
            return None
        if self._within is None or node in self._within:
            a_is_common = self._common[a]
            b_is_common = self._common[b]
        else:
            a_is_common = graph.degrees[a] == DATA
            b_is_common = graph.degrees[b] == DATA
        if a_is_common == b_is_common:
            return None
        if b_is_common:
            return 1
        return 0 if op == MUL else None  # a numerator cannot be multiplied into a denominator

    def expand(self, root: int) -> Expansion:
        """The terms of a node. Shared nodes are expanded once, and without recursion."""
        expansions = self._expansions
        if root in expansions:
            return expansions[root]
        waiting = [(root, *self._own_terms(root))]
        while True:
            node, expansion, shared = waiting[-1]
            # Add in the shared nodes that have been expanded already.
            while shared and shared[-1][0] in expansions:
                inner, weight, factor = shared.pop()
                terms = expansions[inner]
                if factor != _ONE and len(terms) > _MOST_SHARED_TERMS:
                    terms = {inner: 1.0}
                for term, coefficient in terms.items():
                    product = self._product(MUL, factor, term)
                    expansion[product] = expansion.get(product, 0.0) + weight * coefficient
            # Expand the next one that has not, and come back.
            if shared:
                inner = shared[-1][0]
                waiting.append((inner, *self._own_terms(inner)))
                continue
            waiting.pop()
            if self._readers[node] > 1:
                expansions[node] = expansion
            if not waiting:
                return expansion

    def _own_terms(self, root: int) -> tuple[Expansion, list[tuple[int, float, int]]]:
        """The terms found without entering a shared node, and the shared nodes that were met.

        Each of those comes with the number and the common factor that multiply it.
        """
        graph = self._graph
        splittable = self._splittable
        readers = self._readers
        expansion: Expansion = {}
        shared = []
        stack = [(root, 1.0, _ONE)]
        while stack:
            node, weight, factor = entry = stack.pop()
            if not splittable[node]:
                term = node if factor == _ONE else self._product(MUL, factor, node)
                expansion[term] = expansion.get(term, 0.0) + weight
            elif readers[node] > 1 and node != root:
                shared.append(entry)
            elif graph.ops[node] == SUM:
                constant, *coefficients = graph.extras[node]
                if constant:
                    expansion[factor] = expansion.get(factor, 0.0) + weight * constant
                for operand, coefficient in zip(graph.args[node], coefficients, strict=True):
                    stack.append((operand, weight * coefficient, factor))
            else:
                which = self._common_factor(node) or 0
                factor = self._product(graph.ops[node], factor, graph.args[node][which])
                stack.append((graph.args[node][1 - which], weight, factor))
        return expansion, shared

    def _product(self, op: int, a: int, b: int) -> int:
        """The node of a b or of a / b, which is made only once."""
        if op == MUL and _ONE in (a, b):
            return b if a == _ONE else a
        if (op, a, b) not in self._products:
            operation = self._graph.times if op == MUL else self._graph.divide
            self._products[op, a, b] = int(operation(1.0 if a == _ONE else a, b))
        return self._products[op, a, b]


def _common_nodes(graph: Graph, linking: Collection[int]) -> bytearray:
    """Mark the nodes that depend on no variable but the linking ones."""
    common = bytearray((np.frombuffer(bytes(graph.degrees), np.uint8) == DATA).tobytes())
    if linking:
        for node, (op, operands) in enumerate(zip(graph.ops, graph.args, strict=True)):
            if op == VARIABLE:
                common[node] = graph.extras[node] in linking
            elif not common[node]:
                # A node is common if all its operands are.
                for operand in operands:
                    if isinstance(operand, int) and not common[operand]:
                        break
                else:
                    common[node] = True
    return common

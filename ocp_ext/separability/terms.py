"""Splits the objective and the rows into sums of terms."""

from __future__ import annotations

from collections.abc import Collection, Container, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.separability.graph import CURVED, DIV, MUL, SUM, VARIABLE, Graph, Operand

Form = dict[int, float]  # terms' coefficients
_ONE = -1  # the constant term, and the absence of a factor
# Multiplying out longer sums that several nodes share could grow without limit.
_MOST_SHARED_TERMS = 32


@dataclass(frozen=True, eq=False)
class Terms:
    """Row r is offset[r] + linear[r] @ x, plus each node of `uses` times its coefficient in r."""

    offset: Array
    linear: sparse.csr_array
    uses: dict[int, list[tuple[int, float]]]


def split(
    graph: Graph,
    rows: Sequence[Operand],
    linking: Collection[int] = (),
    within: Container[int] | None = None,
) -> Terms:
    """Factors that hold only parameters are multiplied into sums.

    So are those with `linking` variables: in every product, or in those of `within`.
    """
    splitter = _Splitter(graph, rows, _common_nodes(graph, linking), within)
    ops, extras = graph.ops, graph.extras
    offset, uses = np.zeros(len(rows)), dict[int, list[tuple[int, float]]]()
    pointers, columns, values = [0], [], []
    for row, root in enumerate(rows):
        form = splitter.form(root) if isinstance(root, int) else {_ONE: root}
        for node, coefficient in form.items():
            if not coefficient:
                continue
            if node == _ONE:
                offset[row] = coefficient
            elif ops[node] == VARIABLE:
                columns.append(extras[node])
                values.append(coefficient)
            else:
                uses.setdefault(node, []).append((row, coefficient))
        pointers.append(len(columns))
    entries = (np.array(values, dtype=float), np.array(columns, dtype=np.intp), pointers)
    return Terms(offset, sparse.csr_array(entries, (len(rows), graph.variables)), uses)


class _Splitter:
    def __init__(
        self,
        graph: Graph,
        rows: Sequence[Operand],
        common: bytearray,
        within: Container[int] | None,
    ) -> None:
        self._graph, self._common, self._within = graph, common, within
        self._products: dict[tuple[int, int, int], int] = {}
        self._forms: dict[int, Form] = {}
        ops, args, degrees = graph.ops, graph.args, graph.degrees
        self._readers = readers = [0] * len(graph)
        self._open = opened = bytearray(len(graph))
        inner = bytearray(len(graph))
        for root in rows:
            if isinstance(root, int):
                readers[root] += 1
        for node in reversed(range(len(graph))):
            if not (readers[node] and degrees[node]):
                continue
            # A curved sum that also feeds a nonlinear function couples its variables anyway.
            if not (inner[node] and degrees[node] == CURVED):
                opened[node] = ops[node] == SUM or self._factor(node) is not None
            hidden = inner[node] or not opened[node]
            for operand in args[node]:
                if isinstance(operand, int):
                    readers[operand] += 1
                    if hidden:
                        inner[operand] = True

    def _factor(self, node: int) -> int | None:
        """Which argument of a product or quotient may be multiplied into the other, if any."""
        op = self._graph.ops[node]
        if op != MUL and op != DIV:
            return None
        a, b = self._graph.args[node]
        if not (isinstance(a, int) and isinstance(b, int)):
            return None
        if self._within is None or node in self._within:
            first, second = self._common[a], self._common[b]
        else:
            first, second = not self._graph.degrees[a], not self._graph.degrees[b]
        return None if first == second else 1 if second else 0 if op == MUL else None

    def form(self, root: int) -> Form:
        """Shared nodes are expanded once, and without recursion."""
        forms = self._forms
        if root in forms:
            return forms[root]
        waiting = [(root, *self._own_terms(root))]
        while True:
            node, form, shared = waiting[-1]
            while shared and shared[-1][0] in forms:
                inner, weight, factor = shared.pop()
                terms = forms[inner]
                if factor != _ONE and len(terms) > _MOST_SHARED_TERMS:
                    terms = {inner: 1.0}
                for term, coefficient in terms.items():
                    product = self._product(MUL, factor, term)
                    form[product] = form.get(product, 0.0) + weight * coefficient
            if shared:
                waiting.append((shared[-1][0], *self._own_terms(shared[-1][0])))
                continue
            waiting.pop()
            if self._readers[node] > 1:
                forms[node] = form
            if not waiting:
                return form

    def _own_terms(self, root: int) -> tuple[Form, list[tuple[int, float, int]]]:
        """The terms found without entering a shared node, and the shared nodes met."""
        graph, opened, readers = self._graph, self._open, self._readers
        form: Form = {}
        shared, stack = [], [(root, 1.0, _ONE)]
        while stack:
            node, weight, factor = entry = stack.pop()
            if not opened[node]:
                term = node if factor == _ONE else self._product(MUL, factor, node)
                form[term] = form.get(term, 0.0) + weight
            elif readers[node] > 1 and node != root:
                shared.append(entry)
            elif graph.ops[node] == SUM:
                constant, *coefficients = graph.extras[node]
                if constant:
                    form[factor] = form.get(factor, 0.0) + weight * constant
                for operand, coefficient in zip(graph.args[node], coefficients, strict=True):
                    stack.append((operand, weight * coefficient, factor))
            else:
                which = self._factor(node) or 0
                factor = self._product(graph.ops[node], factor, graph.args[node][which])
                stack.append((graph.args[node][1 - which], weight, factor))
        return form, shared

    def _product(self, op: int, a: int, b: int) -> int:
        if op == MUL and _ONE in (a, b):
            return max(a, b)
        if (op, a, b) not in self._products:
            operation = self._graph.times if op == MUL else self._graph.divide
            self._products[op, a, b] = int(operation(1.0 if a == _ONE else a, b))
        return self._products[op, a, b]


def _common_nodes(graph: Graph, linking: Collection[int]) -> bytearray:
    """Marks the nodes that depend on no variable but the linking ones."""
    common = graph.degrees.translate(bytes([1] + [0] * 255))
    if linking:
        for node, (op, operands) in enumerate(zip(graph.ops, graph.args, strict=True)):
            if op == VARIABLE:
                common[node] = graph.extras[node] in linking
            elif not common[node]:
                for operand in operands:
                    if isinstance(operand, int) and not common[operand]:
                        break
                else:
                    common[node] = True
    return common

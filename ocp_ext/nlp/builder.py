"""Collects variables, constraints, linear terms and elements, a block at a time."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.arrays import Indices
from ocp_ext.nlp.element import Element

OBJECTIVE = -1  # stands for the objective wherever a constraint's index is expected

# Arrays of (constraint, column, weight) that broadcast together.
Terms = tuple[Any, Any, Any]


class Blocks:
    """Hands out consecutive indices, and names any of them on demand."""

    def __init__(self) -> None:
        self.size = 0
        self._starts: list[int] = []
        self._blocks: list[tuple[tuple[int, ...], Callable[..., str]]] = []

    def add(self, shape: tuple[int, ...], label: Callable[..., str] = str) -> Indices:
        """New indices of this shape. `label` takes a position in the shape."""
        indices = self.size + np.arange(int(np.prod(shape))).reshape(shape)
        if indices.size:
            self._starts.append(self.size)
            self._blocks.append((shape, label))
        self.size += indices.size
        return indices

    def name(self, index: int) -> str:
        """The label of one index."""
        block = bisect_right(self._starts, index) - 1
        shape, label = self._blocks[block]
        return label(*map(int, np.unravel_index(index - self._starts[block], shape)))


class Builder:
    """Assembles an NLP as a linear part plus elements.

    Attributes:
        variables: Hands out indices into x.
        constraints: Hands out indices into g.
        data: Hands out indices into the numbers that elements are given.
    """

    def __init__(self) -> None:
        self.variables = Blocks()
        self.constraints = Blocks()
        self.data = Blocks()
        self._linear: list[Terms] = []
        self._elements: list[tuple[str, ca.Function, Indices, Indices, Sequence[Terms], bool]] = []

    def add_linear(self, constraints: Any, variables: Any, coefficients: Any) -> None:
        """Add coefficients × variables to constraints. The three arrays broadcast together."""
        self._linear.append((constraints, variables, coefficients))

    def add_element(
        self,
        name: str,
        function: ca.Function,
        variables: Indices,
        data: Indices,
        terms: Sequence[Terms],
        *,
        expand: bool = True,
    ) -> int:
        """Add an `Element`, and return its position among them.

        In `terms`, the column of a point's output is point × outputs + output.
        """
        self._elements.append((name, function, variables, data, terms, expand))
        return len(self._elements) - 1

    def finish(self) -> tuple[sparse.csr_array, list[Element]]:
        """The linear part and the elements."""
        elements = [
            Element(name, f, z, data, self._matrix(terms, len(z) * f.numel_out(0)), expand)
            for name, f, z, data, terms, expand in self._elements
        ]
        return self._matrix(self._linear, self.variables.size), elements

    def _matrix(self, terms: Sequence[Terms], width: int) -> sparse.csr_array:
        """The terms' sum, with the objective in the first row."""
        flat = [[part.ravel() for part in np.broadcast_arrays(*term)] for term in terms]
        rows, columns, values = (np.concatenate([[], *(f[i] for f in flat)]) for i in range(3))
        positions = (rows.astype(np.intp) + 1, columns.astype(np.intp))
        matrix = sparse.csr_array((values, positions), (1 + self.constraints.size, width))
        matrix.eliminate_zeros()
        return matrix

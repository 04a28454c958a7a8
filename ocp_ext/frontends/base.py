"""What the programs of all front ends share: elements that were found, and a report of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ocp_ext.arrays import Array, Indices, Mask, finite_bounds
from ocp_ext.errors import ModelError
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Nlp
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.scaling.from_equations import scaling_from_equations, split_by_guess
from ocp_ext.separability.blocks import find_blocks, given_blocks
from ocp_ext.separability.elements import SeparableForm, assemble
from ocp_ext.separability.graph import Graph, Operand


def separate_graph(
    graph: Graph,
    rows: Sequence[Operand],
    blocks: Sequence[Indices] | None,
    name: Callable[[int], str],
) -> SeparableForm:
    """`rows` starts with the objective. `name` names a variable."""
    found = find_blocks(graph, rows) if blocks is None else given_blocks(graph, rows, blocks, name)
    return assemble(graph, found)


def block_indices(blocks: Any, indices: Callable[[Any], Sequence[int]]) -> list[Indices] | None:
    """The user's `blocks=` as positions in x. `indices` resolves one of a block's members."""
    if blocks is None:
        return None
    if not isinstance(blocks, list | tuple | np.ndarray) or not len(blocks):
        raise ModelError(f"blocks={blocks!r:.60} must be a list with the variables of each block.")
    found = []
    for block in blocks:
        members = block if isinstance(block, list | tuple | set | range | np.ndarray) else [block]
        found.append(np.array([i for member in members for i in indices(member)], dtype=np.intp))
    return found


def position(member: Any, n: int, expected: str) -> list[int]:
    """A member of a block that is given as an index."""
    if not isinstance(member, int | np.integer) or not 0 <= member < n:
        raise ModelError(f"blocks= holds {member!r:.60}. Expected {expected} from 0 to {n - 1}.")
    return [int(member)]


class SeparableNlp(Nlp):
    """A program whose elements were found from its structure."""

    def __init__(self, separable: SeparableForm, *, maximize: bool = False) -> None:
        self.separable = separable
        rows, n = separable.linear.shape
        x, g = np.zeros(n), np.zeros(rows - 1)
        blank = Instance(x, x, x, g, g, separable.constants)
        super().__init__(separable.linear, separable.elements, blank, maximize=maximize)

    def filled(self, guess: Array, limits: Sequence[Array], values: Array, **more: Any) -> Instance:
        """The instance with `limits` as lbx, ubx, lbg and ubg, and these parameter values."""
        # Limits that stand for none must go before a row is divided into a bound.
        (lbx, ubx), (lbg, ubg) = finite_bounds(*limits[:2]), finite_bounds(*limits[2:])
        return Instance(guess, lbx, ubx, lbg, ubg, *self.separable.numbers(values), **more)

    def parameter_values(self, instance: Instance) -> Array:
        return instance.data[len(self.separable.constants) :][: self.separable.parameters]

    @property
    def in_objective(self) -> Mask:
        """The variables on which the objective depends."""
        return np.asarray(np.diff(self.jacobian_pattern.gradient.indptr) > 0)

    def families(self) -> Indices:
        """A label for each variable, shared by those that are one quantity at different times."""
        return np.arange(self.n)

    def quantities(self, instance: Instance) -> Indices:
        return split_by_guess(self.families(), instance.guess)

    def scaling(self, evaluator: Evaluator, x: Array) -> Scaling:
        return scaling_from_equations(evaluator, x)

    def details(self) -> dict[str, Any]:
        blocks = self.separable.blocks
        sizes, counts = np.unique(np.diff(blocks.indptr), return_counts=True)
        return {
            "partition": dict(zip(sizes.tolist(), counts.tolist(), strict=True)),
            "blocks": blocks,
            "linking": tuple(map(self.variable_name, self.separable.linking.tolist())),
        }

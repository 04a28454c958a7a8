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
    functions: Sequence[Operand],
    blocks: Sequence[Indices] | None,
    variable_name: Callable[[int], str],
) -> SeparableForm:
    """Split a model into its linear part and its elements.

    Args:
        graph: Holds the model.
        functions: The objective, and then the constraints.
        blocks: The user's Hessian blocks, as indices into x. None to find them.
        variable_name: Names a variable in messages.
    """
    if blocks is None:
        return assemble(graph, find_blocks(graph, functions))
    return assemble(graph, given_blocks(graph, functions, blocks, variable_name))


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
    """Check a member of a block that is given as an index. `expected` is for the message."""
    if not isinstance(member, int | np.integer) or not 0 <= member < n:
        raise ModelError(f"blocks= holds {member!r:.60}. Expected {expected} from 0 to {n - 1}.")
    return [int(member)]


class SeparableNlp(Nlp):
    """A program whose elements were found from its structure.

    Args:
        separable: The objective and the constraints.
        maximize: Whether the objective is the negative of the user's.
    """

    def __init__(self, separable: SeparableForm, *, maximize: bool = False) -> None:
        self.separable = separable
        functions, n = separable.linear.shape
        x = np.zeros(n)
        g = np.zeros(functions - 1)
        blank = Instance(x, x, x, g, g, separable.constants)  # a subclass gives the real numbers
        super().__init__(separable.linear, separable.elements, blank, maximize=maximize)

    def filled(self, guess: Array, bounds: Sequence[Array], values: Array, **more: Any) -> Instance:
        """Make an instance.

        Args:
            guess: For the variables.
            bounds: lbx, ubx, lbg and ubg.
            values: Of the parameters.
            **more: Further fields of `Instance`.
        """
        # A huge bound stands for none, but would not after a division by a coefficient.
        lbx, ubx = finite_bounds(*bounds[:2])
        lbg, ubg = finite_bounds(*bounds[2:])
        return Instance(guess, lbx, ubx, lbg, ubg, *self.separable.numbers(values), **more)

    def parameter_values(self, instance: Instance) -> Array:
        """The values of all the parameters in an instance."""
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

"""Where the second derivatives of an element's outputs may be nonzero.

From that pattern come the groups of coupled inputs, which are the BFGS blocks, and the groups of
inputs that one finite difference of the Jacobian can perturb together.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Indices
from ocp_ext.nlp.compiled import CompiledElement
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.sparsity import summing


class Structure:
    """The possible nonzeros ∂²(output)/∂(row)∂(column) of one element, in both triangles.

    Attributes:
        size: The number of these entries.
        output: For each entry, the output that is differentiated.
        row: For each entry, the first input that it is differentiated by.
        column: For each entry, the second input.
        derivative: For each entry, the Jacobian entry ∂(output)/∂(row).
        mirror: For each entry, the one with its row and column exchanged.
        upper: The entries in the upper triangle.
        nonlinear: The inputs that appear in some entry.
        triangle: The rows and columns of the upper triangle of the outputs' summed Hessian.
        jacobian_outputs: For each Jacobian entry, its output.
        jacobian_inputs: For each Jacobian entry, its input.
        to_triangle: The matrix that sums the `upper` entries into `triangle`.
        to_jacobian: The matrix that sums the entries of each Jacobian entry.
        to_output: The matrix that sums the Jacobian entries of each output.
        to_input: The matrix that sums the Jacobian entries of each input.
    """

    def __init__(self, part: CompiledElement) -> None:
        derivative, column = part.curvature_pattern
        width = part.element.inputs
        output, row = part.jacobian_outputs[derivative], part.jacobian_inputs[derivative]
        # Give each entry, and its mirror image, one number by which to sort and find it.
        keys = (output * width + row) * width + column
        mirrored = (output * width + column) * width + row
        # The pattern may overestimate. A Hessian is symmetric, so drop entries with no mirror.
        kept = np.flatnonzero(np.isin(mirrored, keys))
        kept = kept[np.argsort(keys[kept])]
        self.derivative, self.output, self.row, self.column = (
            a[kept] for a in (derivative, output, row, column)
        )
        self.mirror = np.searchsorted(keys[kept], mirrored[kept])
        self.size = len(kept)
        self.jacobian_outputs, self.jacobian_inputs = part.jacobian_outputs, part.jacobian_inputs
        self.outputs = part.element.outputs
        self.inputs = width
        self.nonlinear = np.unique(self.column)
        self.upper = np.flatnonzero(self.row <= self.column)
        places, slots = np.unique((self.row * width + self.column)[self.upper], return_inverse=True)
        self.triangle = np.divmod(places, max(width, 1))
        self.to_triangle = summing(slots, len(places))
        self.to_jacobian = summing(self.derivative, len(self.jacobian_outputs))
        self.to_output = summing(self.jacobian_outputs, self.outputs)
        self.to_input = summing(self.jacobian_inputs, width)

    @cached_property
    def components(self) -> list[Indices]:
        """The nonlinear inputs, split into groups with no second derivative between them.

        Groups of one size share an array with the shape (size, groups).
        """
        from scipy.sparse.csgraph import connected_components

        graph = sparse.csr_array(
            (np.ones(len(self.triangle[0])), self.triangle), (self.inputs,) * 2
        )
        labels = connected_components(graph, directed=False)[1][self.nonlinear]
        order = np.argsort(labels, kind="stable")
        sizes = np.bincount(labels)[labels[order]]
        return [
            self.nonlinear[order][sizes == size].reshape(-1, size).T for size in np.unique(sizes)
        ]

    @cached_property
    def probes(self) -> list[tuple[Indices, Indices]]:
        """Groups of inputs to perturb together, each with the entries that it measures.

        The groups are chosen greedily. Together, and with symmetry, they measure every entry.
        """
        # List the entries in each input's column.
        by_column = np.argsort(self.column, kind="stable")
        edges = np.searchsorted(self.column[by_column], np.arange(self.inputs + 1))
        entries = [by_column[edges[j] : edges[j + 1]] for j in range(self.inputs)]
        unknown = np.ones(self.size, dtype=bool)
        groups = []
        while unknown.any():
            # Start a group. Track the Jacobian entries that it changes, and those that it reads.
            moved, needed = np.zeros((2, len(self.jacobian_outputs)), dtype=bool)
            counts = np.bincount(self.column[unknown], minlength=self.inputs)
            chosen, measured = [], []
            # Try first the inputs with the most unknown entries.
            for j in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
                changed = self.derivative[entries[j]]
                wanted = unknown[entries[j]]
                # An input may join if each Jacobian entry that is read changes by one input only.
                if wanted.any() and not (needed[changed].any() or moved[changed[wanted]].any()):
                    moved[changed] = True
                    needed[changed[wanted]] = True
                    unknown[entries[j]] = unknown[self.mirror[entries[j][wanted]]] = False
                    chosen.append(j)
                    measured.append(entries[j][wanted])
            groups.append((np.array(chosen), np.concatenate(measured)))
        return groups


def structures(nlp: Nlp) -> list[Structure]:
    """The structure of each of the program's elements, found once and then cached."""
    if Structure not in nlp.cache:
        nlp.cache[Structure] = [Structure(part) for part in nlp.compiled]
    return list(nlp.cache[Structure])

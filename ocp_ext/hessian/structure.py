"""Where the second derivatives of an element's outputs may be nonzero."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Indices
from ocp_ext.nlp.compiled import CompiledElement
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.sparsity import summing


class Structure:
    """Lists the entries ∂²(output)/∂(row)∂(column), both triangles.

    Entry e is the derivative of the Jacobian entry `slope[e]` by the input `column[e]`.
    """

    def __init__(self, part: CompiledElement) -> None:
        slope, column = part.curvature_pattern
        width = part.element.inputs
        output, row = part.jacobian_outputs[slope], part.jacobian_inputs[slope]
        keys, mirrored = (
            (output * width + row) * width + column,
            (output * width + column) * width + row,
        )
        # The pattern may overestimate, and a true Hessian is symmetric.
        kept = np.flatnonzero(np.isin(mirrored, keys))
        kept = kept[np.argsort(keys[kept])]
        self.slope, self.output, self.row, self.column = (
            a[kept] for a in (slope, output, row, column)
        )
        self.mirror = np.searchsorted(keys[kept], mirrored[kept])
        self.size = len(kept)
        self.slope_outputs, self.slope_inputs = part.jacobian_outputs, part.jacobian_inputs
        self.outputs, self.inputs = part.element.outputs, width
        self.nonlinear = np.unique(self.column)
        self.upper = np.flatnonzero(self.row <= self.column)
        places, slots = np.unique((self.row * width + self.column)[self.upper], return_inverse=True)
        self.triangle = np.divmod(places, max(width, 1))  # of the outputs' sum
        self.to_triangle = summing(slots, len(places))
        self.to_slope = summing(self.slope, len(self.slope_outputs))
        self.to_output = summing(self.slope_outputs, self.outputs)
        self.to_input = summing(self.slope_inputs, width)

    @cached_property
    def components(self) -> list[Indices]:
        """The nonlinear inputs in groups that no entry couples: a (size, groups) array a size."""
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

        Between them, and by symmetry, they measure every entry.
        """
        by_column = np.argsort(self.column, kind="stable")
        edges = np.searchsorted(self.column[by_column], np.arange(self.inputs + 1))
        entries = [by_column[edges[j] : edges[j + 1]] for j in range(self.inputs)]
        unknown = np.ones(self.size, dtype=bool)
        groups = []
        while unknown.any():
            moved, needed = np.zeros((2, len(self.slope_outputs)), dtype=bool)
            counts = np.bincount(self.column[unknown], minlength=self.inputs)
            chosen, measured = [], []
            for j in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
                slopes, wanted = self.slope[entries[j]], unknown[entries[j]]
                if wanted.any() and not (needed[slopes].any() or moved[slopes[wanted]].any()):
                    moved[slopes], needed[slopes[wanted]] = True, True
                    unknown[entries[j]] = unknown[self.mirror[entries[j][wanted]]] = False
                    chosen.append(j)
                    measured.append(entries[j][wanted])
            groups.append((np.array(chosen), np.concatenate(measured)))
        return groups


def structures(nlp: Nlp) -> list[Structure]:
    if Structure not in nlp.cache:
        nlp.cache[Structure] = [Structure(part) for part in nlp.compiled]
    return list(nlp.cache[Structure])

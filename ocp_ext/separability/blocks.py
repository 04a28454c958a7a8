"""Gathers nonlinear terms into the blocks of the Hessian.

A term's *support* is the set of its variables. Terms whose supports are connected form a block. Two
things would make a whole model one block, and are dealt with:

- A variable that is in very many terms, such as a free final time, is *linking*. It does not
  connect terms, but joins each block that uses it.
- A long chain or a grid of terms is broken into overlapping blocks, one for each largest support.

Only the structure counts, so the result does not depend on the order of the variables.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Indices, Mask
from ocp_ext.errors import ModelError
from ocp_ext.separability.graph import (
    AFFINE,
    DIV,
    MUL,
    NONLINEAR,
    RESULT,
    SUM,
    VARIABLE,
    Graph,
    Operand,
)
from ocp_ext.separability.terms import Terms, split

# Terms in more variables than this are not told apart: they form one block.
WIDE = 200


@dataclass(frozen=True)
class _Settings:
    # Connected variables up to this many always stay one block.
    small_block: int = 30
    # Up to this many do if overlapping blocks would hold half the entries of the one.
    dense_block: int = 100
    # Up to WIDE do if there are this many such groups alike, as there are time points.
    several_alike: int = 4
    # Up to this size, a block gains nothing by losing its linking variables.
    tiny_block: int = 12
    # A linking variable is in at least this many supports, and this many times the usual number.
    least_linking_uses: float = 6.0
    linking_use_ratio: float = 3.0
    # Linking variables must make the largest block this many times smaller.
    linking_gain: int = 3
    # Up to this many are taken as linking without that proof, since each only widens blocks by one.
    few_linking: int = 10


_SETTINGS = _Settings()

Support = frozenset[int] | None  # a node's variables; None for more than WIDE


@dataclass(frozen=True, eq=False)
class Blocks:
    """The functions' terms, with the nonlinear ones in blocks.

    Attributes:
        terms: All the terms.
        groups: The nodes of each block's terms, in an order set by their shapes.
        linking: The linking variables.
    """

    terms: Terms
    groups: list[list[int]]
    linking: Indices


def incidence(members: Sequence[Collection[int]], width: int) -> sparse.csr_array:
    """A matrix with a row for each collection, and ones in the columns that it names."""
    pointers = np.cumsum([0, *map(len, members)])
    columns = np.fromiter(chain.from_iterable(members), np.intp, pointers[-1])
    matrix = sparse.csr_array((np.ones(len(columns)), columns, pointers), (len(members), width))
    matrix.sort_indices()
    return matrix


def find_blocks(graph: Graph, functions: Sequence[Operand]) -> Blocks:
    """Split the objective and the constraints into terms, and put those in blocks."""
    coupling = _Coupling(graph, split(graph, functions))
    linking = np.zeros(graph.variables, dtype=bool)
    # 1. A final time in front of a long sum shows in that one term alone. Multiply it out.
    factors = [factor for factor, other in coupling.products() if _is_long(other)]
    in_front = set().union(*factors)
    if 0 < len(in_front) <= _SETTINGS.few_linking:
        linking[list(in_front)] = True
        long_terms = {node for node, support in coupling.supports.items() if _is_long(support)}
        coupling = _Coupling(graph, split(graph, functions, in_front, long_terms))
    # 2. Look for linking variables among those that are in the most terms.
    candidates, separated = _linking_variables(coupling, linking)
    suspects = set(np.flatnonzero(candidates).tolist())
    if not separated and any(factor <= suspects for factor, _ in coupling.products()):
        # As in the trapezoidal rule with a free time, where h (f₀ + f₁) chains the points.
        coupling = _Coupling(graph, split(graph, functions, suspects))
        separated = True
    if separated:
        linking = candidates
    # 3. What is still connected is a block, unless it is a chain or a grid.
    return coupling.blocks(_block_labels(coupling, linking), linking)


def given_blocks(
    graph: Graph,
    functions: Sequence[Operand],
    given: Sequence[Indices],
    variable_name: Callable[[int], str],
) -> Blocks:
    """Put each term in the first of the user's blocks that holds it.

    Variables that are in no block are linking: they join every block whose terms use them.

    Raises:
        ModelError: A term fits no block.
    """
    members = [frozenset(block.tolist()) for block in given]
    blocks_of: dict[int, list[int]] = {}
    for index, block in enumerate(members):
        for variable in block:
            blocks_of.setdefault(variable, []).append(index)
    unlisted = frozenset(range(graph.variables)).difference(blocks_of)
    in_all = {variable for variable, blocks in blocks_of.items() if len(blocks) == len(given)}
    common = unlisted | in_all if len(given) > 1 else ()
    coupling = _Coupling(graph, split(graph, functions, common), widest=np.inf)
    labels = []
    for support in coupling.distinct:
        listed = support - unlisted
        candidates = min((blocks_of[variable] for variable in listed), key=len, default=[])
        label = next((index for index in candidates if listed <= members[index]), -1)
        if listed and label < 0:
            inside = variable_name(min(listed & members[candidates[0]]))
            outside = variable_name(min(listed - members[candidates[0]]))
            raise ModelError(
                f"A nonlinear term couples {inside} with {outside}, but none of the "
                "given blocks holds all of its variables. Join their blocks, or leave a linking "
                "variable out of every block."
            )
        labels.append(label)
    linking = coupling.counts > 0
    linking[list(blocks_of)] = False
    return coupling.blocks(labels, linking)


class _Coupling:
    """Which variables the nonlinear terms hold.

    Attributes:
        nonlinear: The nodes of those terms, sorted by shape.
        supports: The support of each of them, and of every node below them.
        distinct: Their supports, each once, without those wider than `widest`.
        counts: For each variable, how many of `distinct` hold it.
    """

    def __init__(self, graph: Graph, terms: Terms, widest: float = WIDE) -> None:
        self._graph = graph
        self._terms = terms
        self.nonlinear = [node for node in terms.uses if graph.degrees[node] == NONLINEAR]
        self.supports, shapes = _supports_and_shapes(graph, self.nonlinear, widest)
        self.nonlinear.sort(key=shapes.__getitem__)
        self.distinct = list(dict.fromkeys(filter(None, map(self.supports.get, self.nonlinear))))
        self._incidence = incidence(self.distinct, graph.variables)
        self.counts = np.bincount(self._incidence.indices, minlength=graph.variables)

    def components(self, linking: Mask) -> tuple[Indices, Indices]:
        """The connected component of each distinct support, and each component's size."""
        from scipy.sparse.csgraph import connected_components

        # The vertices are the supports and then the variables, with an edge for each membership.
        count, n = self._incidence.shape
        entries = self._incidence.tocoo()
        kept = ~linking[entries.col]
        edges = (entries.data[kept], (entries.row[kept], count + entries.col[kept]))
        found, labels = connected_components(sparse.csr_array(edges, (count + n,) * 2), False)
        sizes = np.bincount(labels[count:][(self.counts > 0) & ~linking], minlength=max(found, 1))
        labels = labels[:count]
        # Terms in linking variables alone go together.
        only_linking = sizes[labels] == 0
        labels[only_linking] = labels[only_linking].max(initial=0)
        return labels, sizes

    def products(self) -> list[tuple[frozenset[int], Support]]:
        """For each term that multiplies or divides a sum: the factor's support, and the sum's."""
        ops = self._graph.ops
        found = []
        for node in self.nonlinear:
            if ops[node] not in (MUL, DIV):
                continue
            a, b = self._graph.args[node]
            if not (isinstance(a, int) and isinstance(b, int)):
                continue
            for factor, other in [(b, a), (a, b)] if ops[node] == MUL else [(b, a)]:
                if ops[other] in (SUM, MUL) and (support := self.supports.get(factor)):
                    found.append((support, self.supports.get(other, frozenset())))
        return found

    def blocks(self, labels: Sequence[int], linking: Mask) -> Blocks:
        """Group the terms. `labels` gives the block of each distinct support."""
        label_of: dict[Support, int] = dict(zip(self.distinct, labels, strict=True))
        groups: dict[int | None, list[int]] = {}
        for node in self.nonlinear:
            groups.setdefault(label_of.get(self.supports[node]), []).append(node)
        return Blocks(self._terms, list(groups.values()), np.flatnonzero(linking))


def _supports_and_shapes(
    graph: Graph, roots: list[int], widest: float
) -> tuple[dict[int, Support], dict[int, int]]:
    """Each node's support, and a number that is the same for nodes of the same shape."""
    ops = graph.ops
    args = graph.args
    empty = frozenset[int]()
    supports: dict[int, Support] = {}
    shapes: dict[int, int] = {}
    for node in graph.below(roots, AFFINE):
        if ops[node] == VARIABLE:
            supports[node] = frozenset((graph.extras[node],))
            shapes[node] = 1
            continue
        shape = hash((RESULT, graph.extras[node])) if ops[node] == RESULT else ops[node]
        # An operand's set is reused if it holds the others, which saves most of the memory.
        support: Support = empty
        others = []
        for operand in args[node]:
            if isinstance(operand, int) and operand in supports:
                shape = hash((shape, shapes[operand]))
                other = supports[operand]
                if support is None or other is None:
                    support = None
                elif support <= other:
                    support = other
                elif not other <= support:
                    others.append(other)
        if others and support is not None:
            support = support.union(*others)
            support = None if len(support) > widest else support
        supports[node] = support
        shapes[node] = shape
    return supports, shapes


def _is_long(support: Support) -> bool:
    return support is None or len(support) > _SETTINGS.tiny_block


def _stay_whole(sizes: Indices) -> Mask:
    """Which components of these sizes are blocks as they are."""
    alike = np.bincount(sizes)[sizes] >= _SETTINGS.several_alike
    return np.asarray((sizes <= _SETTINGS.small_block) | (alike & (sizes <= WIDE)))


def _linking_variables(coupling: _Coupling, known: Mask) -> tuple[Mask, bool]:
    """The fewest of the most used variables whose removal separates the rest, and whether it does.

    If none do, the result is the few most used, or else only those that are `known` to link.
    """
    sizes = coupling.components(known)[1]
    largest = sizes.max()
    is_one_of_several = np.sum(2 * sizes > largest) >= _SETTINGS.several_alike
    if largest <= _SETTINGS.tiny_block or (largest <= WIDE and is_one_of_several):
        return known, True
    counts = np.where(known, 0, coupling.counts)
    usual = float(np.median(counts[counts > 0]))
    least = max(_SETTINGS.least_linking_uses, _SETTINGS.linking_use_ratio * usual)
    threshold = float(counts.max())
    most_used = None
    while threshold >= least:
        threshold /= 2
        linking = known | (counts >= max(threshold, least))
        sizes = coupling.components(linking)[1]
        if _SETTINGS.linking_gain * sizes.max() <= largest and _stay_whole(sizes).all():
            return linking, True
        if most_used is None:
            most_used = linking
    if most_used is not None and most_used.sum() <= _SETTINGS.few_linking:
        return most_used, False
    return known, False


def _block_labels(coupling: _Coupling, linking: Mask) -> list[int]:
    """The block of each distinct support: its component, or a part of one that is too large."""
    labels, sizes = coupling.components(linking)
    linking_set = set(np.flatnonzero(linking).tolist())
    too_large: dict[int, list[int]] = {}
    for index in np.flatnonzero(~_stay_whole(sizes)[labels]).tolist():
        too_large.setdefault(labels[index], []).append(index)
    for label, members in too_large.items():
        supports = [coupling.distinct[index] - linking_set for index in members]
        hosts = np.array(_largest_supersets(supports))
        hessian_entries = sum(len(supports[host]) ** 2 for host in np.unique(hosts))
        if sizes[label] > _SETTINGS.dense_block or 2 * hessian_entries < sizes[label] ** 2:
            labels[members] = -1 - np.array(members)[hosts]  # negative, and so no component's
    return list(labels.tolist())


def _largest_supersets(supports: list[frozenset[int]]) -> list[int]:
    """For each support, the index of a largest one that contains it, which may be its own."""
    hosts = list(range(len(supports)))
    hosts_with: dict[int, list[int]] = {}  # by variable, largest first
    for index in sorted(hosts, key=lambda index: -len(supports[index])):
        own = supports[index]
        # Any superset holds this support's rarest variable.
        for host in min((hosts_with.get(variable, ()) for variable in own), key=len):
            if len(supports[host]) <= len(own):
                break
            if own <= supports[host]:
                hosts[index] = host
                break
        if hosts[index] == index:
            for variable in own:
                hosts_with.setdefault(variable, []).append(index)
    return hosts

"""Gathers nonlinear terms into blocks that share no variables, linking variables apart."""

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
    CURVED,
    DIV,
    MUL,
    RESULT,
    SUM,
    VARIABLE,
    Graph,
    Operand,
)
from ocp_ext.separability.terms import Terms, split

# Terms in more variables than this are not told apart: they form one block.
WIDE = 200
# Connected variables up to this many stay one block; more are broken into overlapping blocks,
_SMALL = 30
# unless they are this few and densely coupled, or one of several alike, such as time points.
_DENSE, _SEVERAL = 100, 4
# Below this size a block gains nothing by losing its linking variables.
_TINY = 12
_MOST_MULTIPLIERS = 10

Support = frozenset[int] | None  # a node's variables; None for more than WIDE


@dataclass(frozen=True, eq=False)
class Blocks:
    terms: Terms
    groups: list[list[int]]  # the curved terms of each block, in an order set by their shapes
    linking: Indices


def incidence(members: Sequence[Collection[int]], width: int) -> sparse.csr_array:
    """A matrix with a row for each collection, and ones in the columns that it names."""
    pointers = np.cumsum([0, *map(len, members)])
    columns = np.fromiter(chain.from_iterable(members), np.intp, pointers[-1])
    matrix = sparse.csr_array((np.ones(len(columns)), columns, pointers), (len(members), width))
    matrix.sort_indices()
    return matrix


class _Coupling:
    """Which variables the curved terms hold. Terms in the same variables share a `set`."""

    def __init__(self, graph: Graph, terms: Terms, widest: float = WIDE) -> None:
        self.graph, self.terms = graph, terms
        self.curved = [node for node in terms.uses if graph.degrees[node] == CURVED]
        self.supports, shapes = _survey(graph, self.curved, widest)
        self.curved.sort(key=shapes.__getitem__)
        self.sets = list(dict.fromkeys(filter(None, map(self.supports.get, self.curved))))
        self.incidence = incidence(self.sets, graph.variables)
        self.counts = np.bincount(self.incidence.indices, minlength=graph.variables)

    def components(self, linking: Mask) -> tuple[Indices, Indices]:
        """Each set's component, and each component's number of variables."""
        from scipy.sparse.csgraph import connected_components

        count, n = self.incidence.shape
        entries = self.incidence.tocoo()
        kept = ~linking[entries.col]
        edges = (entries.data[kept], (entries.row[kept], count + entries.col[kept]))
        found, labels = connected_components(sparse.csr_array(edges, (count + n,) * 2), False)
        sizes = np.bincount(labels[count:][(self.counts > 0) & ~linking], minlength=max(found, 1))
        # Terms in linking variables alone go together.
        labels, alone = labels[:count], sizes[labels[:count]] == 0
        labels[alone] = labels[alone].max(initial=0)
        return labels, sizes

    def factors(self) -> list[tuple[frozenset[int], Support]]:
        """For terms that multiply or divide a sum, the variables of the factor and of the sum."""
        graph, supports, found = self.graph, self.supports, []
        for node in self.curved:
            if (op := graph.ops[node]) in (MUL, DIV):
                a, b = graph.args[node]
                for factor, rest in ((b, a), (a, b))[: 2 if op == MUL else 1]:
                    nodes = isinstance(factor, int) and isinstance(rest, int)
                    if nodes and graph.ops[rest] in (SUM, MUL) and (own := supports.get(factor)):
                        found.append((own, supports.get(rest, frozenset())))
        return found

    def blocks(self, labels: Sequence[int], linking: Mask) -> Blocks:
        """`labels` gives each set's block."""
        label: dict[Support, int] = dict(zip(self.sets, labels, strict=True))
        groups: dict[int | None, list[int]] = {}
        for node in self.curved:
            groups.setdefault(label.get(self.supports[node]), []).append(node)
        return Blocks(self.terms, list(groups.values()), np.flatnonzero(linking))


def _survey(
    graph: Graph, roots: list[int], widest: float
) -> tuple[dict[int, Support], dict[int, int]]:
    """Each node's variables, and a number that is the same for nodes of the same shape."""
    ops, args, nothing = graph.ops, graph.args, frozenset[int]()
    supports: dict[int, Support] = {}
    shapes: dict[int, int] = {}
    for node in graph.below(roots, AFFINE):
        shape = ops[node]
        support: Support = nothing
        if shape == VARIABLE:
            supports[node], shapes[node] = frozenset((graph.extras[node],)), 1
            continue
        if shape == RESULT:
            shape = hash((shape, graph.extras[node]))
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
        supports[node], shapes[node] = support, shape
    return supports, shapes


def find_blocks(graph: Graph, rows: Sequence[Operand]) -> Blocks:
    """The terms of `rows`, in blocks. Found from structure, whatever the order of the variables."""
    coupling = _Coupling(graph, split(graph, rows))
    linking = np.zeros(graph.variables, dtype=bool)
    # A final time in front of a long sum shows in that one term alone.
    long = [own for own, rest in coupling.factors() if _is_long(rest)]
    if 0 < len(multipliers := set().union(*long)) <= _MOST_MULTIPLIERS:
        linking[list(multipliers)] = True
        wide = {node for node, own in coupling.supports.items() if _is_long(own)}
        coupling = _Coupling(graph, split(graph, rows, multipliers, wide))
    candidates, separated = _with_linking(coupling, linking)
    chosen = set(np.flatnonzero(candidates).tolist())
    if not separated and any(own <= chosen for own, _ in coupling.factors()):
        # As in the trapezoidal rule with a free time, where h (f₀ + f₁) chains the points.
        coupling, separated = _Coupling(graph, split(graph, rows, chosen)), True
    linking = candidates if separated else linking
    chosen = set(np.flatnonzero(linking).tolist())
    labels, sizes = coupling.components(linking)
    whole = _stay_whole(sizes)
    broken: dict[int, list[int]] = {}
    for index in np.flatnonzero(~whole[labels]).tolist():
        broken.setdefault(labels[index], []).append(index)
    for label, members in broken.items():
        sets = [coupling.sets[index] - chosen for index in members]
        hosts = np.array(_hosts(sets))
        entries = sum(len(sets[host]) ** 2 for host in np.unique(hosts))
        if sizes[label] > _DENSE or 2 * entries < sizes[label] ** 2:
            labels[members] = -1 - np.array(members)[hosts]
    return coupling.blocks(labels.tolist(), linking)


def _is_long(support: Support) -> bool:
    return support is None or len(support) > _TINY


def _stay_whole(sizes: Indices) -> Mask:
    alike = np.bincount(sizes)[sizes] >= _SEVERAL
    return np.asarray((sizes <= _SMALL) | (alike & (sizes <= WIDE)))


def _with_linking(coupling: _Coupling, known: Mask) -> tuple[Mask, bool]:
    """The fewest of the most used variables whose removal separates the rest; whether it does."""
    sizes = coupling.components(known)[1]
    largest = sizes.max()
    if largest <= _TINY or (largest <= WIDE and np.sum(2 * sizes > largest) >= _SEVERAL):
        return known, True
    counts = np.where(known, 0, coupling.counts)
    least = max(6.0, 3 * float(np.median(counts[counts > 0])))
    threshold, first = float(counts.max()), None
    while threshold >= least:
        threshold /= 2
        linking = known | (counts >= max(threshold, least))
        sizes = coupling.components(linking)[1]
        if 3 * sizes.max() <= largest and _stay_whole(sizes).all():
            return linking, True
        first = linking if first is None else first
    few = first is not None and first.sum() <= _MOST_MULTIPLIERS
    return first if first is not None and few else known, False


def _hosts(sets: list[frozenset[int]]) -> list[int]:
    """For each set, a largest one that contains it."""
    hosts = list(range(len(sets)))
    holding: dict[int, list[int]] = {}
    for index in sorted(hosts, key=lambda index: -len(sets[index])):
        own = sets[index]
        for host in min((holding.get(variable, ()) for variable in own), key=len):
            if len(sets[host]) <= len(own):
                break
            if own <= sets[host]:
                hosts[index] = host
                break
        if hosts[index] == index:
            for variable in own:
                holding.setdefault(variable, []).append(index)
    return hosts


def given_blocks(
    graph: Graph, rows: Sequence[Operand], given: Sequence[Indices], name: Callable[[int], str]
) -> Blocks:
    """Each term goes to the first of the user's blocks that holds it.

    Variables that are in no block are linking: they join every block whose terms use them.
    """
    members = [frozenset(block.tolist()) for block in given]
    holding: dict[int, list[int]] = {}
    for index, block in enumerate(members):
        for variable in block:
            holding.setdefault(variable, []).append(index)
    unlisted = frozenset(range(graph.variables)).difference(holding)
    common = unlisted | {variable for variable in holding if len(holding[variable]) == len(given)}
    coupling = _Coupling(graph, split(graph, rows, common if len(given) > 1 else ()), np.inf)
    labels = []
    for support in coupling.sets:
        own = support - unlisted
        candidates = min((holding[variable] for variable in own), key=len, default=[])
        label = next((index for index in candidates if own <= members[index]), -1)
        if own and label < 0:
            inside, outside = min(own & members[candidates[0]]), min(own - members[candidates[0]])
            raise ModelError(
                f"A nonlinear term couples {name(inside)} with {name(outside)}, but none of the "
                "given blocks holds all of its variables. Join their blocks, or leave a linking "
                "variable out of every block."
            )
        labels.append(label)
    linking = coupling.counts > 0
    linking[list(holding)] = False
    return coupling.blocks(labels, linking)

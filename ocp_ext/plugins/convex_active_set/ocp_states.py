"""The equations of a collocated `Ocp`'s states, and their solution for a given control."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices, largest
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.plugins.convex_active_set.ocp_roles import Roles

SOLVED = 1e-7  # a scaled defect this small leaves nothing to gain by simulating
if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU


@dataclass(frozen=True)
class _Growth:
    """By how much a disturbance may grow. The reduced Hessian holds the square of that factor."""

    most: float = 1e7  # beyond this, rounding swamps the Hessian, and the horizon is cut
    per_piece: float = 30.0  # within each piece of a cut horizon


_GROWTH = _Growth()
# Newton iterations of a simulation. A window of several intervals gets few, as it can be halved.
_ITERATIONS_FOR_WINDOW = 7
_ITERATIONS_FOR_INTERVAL = 30


class Submatrix:
    """Some rows and columns of the program's Jacobian, taken from its nonzeros."""

    def __init__(self, evaluator: Evaluator, rows: Indices, columns: Indices) -> None:
        numbered = evaluator.pattern.matrix(np.arange(1.0, len(evaluator.pattern.rows) + 1))
        self._pattern = sparse.csc_array(numbered[:, columns][rows])
        self._pattern.sort_indices()
        self._sources = self._pattern.data.astype(np.intp) - 1

    def __call__(self, nonzeros: Array) -> sparse.csc_array:
        like = self._pattern
        return sparse.csc_array((nonzeros[self._sources], like.indices, like.indptr), like.shape)


def factor(matrix: sparse.csc_array) -> SuperLU | None:
    """LU factors of the equations' Jacobian, or None if it is singular."""
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix, permc_spec="NATURAL")  # the order of time is already banded
    except RuntimeError:
        return None


def unstable_edges(roles: Roles, factors: SuperLU) -> Indices:
    """Where to cut the horizon so that no disturbance grows far. Nowhere, for most problems."""
    # The response to random defects shows how far a disturbance has grown at each node.
    sizes = np.zeros(roles.nodes[-1] + 1)
    response = np.abs(factors.solve(np.random.default_rng(0).standard_normal(roles.nodes.size)))
    np.maximum.at(sizes, roles.nodes, np.fmin(response, 1e300))
    first = sizes[roles.nodes[0]]
    edges = []
    if sizes.max() > _GROWTH.most * first:
        least = first
        for edge in roles.edges:
            least = min(least, sizes[edge])
            if sizes[edge] > min(_GROWTH.per_piece * least, 1e299):
                edges.append(edge)
                least = sizes[edge]
    return np.array(edges, dtype=np.intp)


def simulate(evaluator: Evaluator, roles: Roles, start: Array) -> Array | None:
    """The states for the controls in `start`, found over windows that adapt. None on a blow-up."""
    x = start.copy()
    latest = start[roles.initial]
    jacobian = Submatrix(evaluator, roles.equations, roles.dependent)
    # The equations before a cut hold none of the unknowns after it.
    entries = jacobian(evaluator.derivatives(x)[1]).tocoo()
    reach = np.zeros(roles.dependent.size, np.intp)
    np.maximum.at(reach, entries.row, entries.col)
    closed = np.maximum.accumulate(reach) <= np.arange(reach.size)
    cuts = np.append(0, np.flatnonzero(closed & (np.diff(roles.nodes, append=-1) != 0)) + 1)

    def solved(window: slice, iterations: int) -> bool:
        rows = roles.equations[window]
        for _ in range(iterations):
            defects = evaluator.values(x)[1][rows] - evaluator.lbg[rows]
            if not largest(defects) > SOLVED:
                return largest(defects) <= SOLVED
            if (factors := factor(jacobian(evaluator.derivatives(x)[1])[window, window])) is None:
                break
            x[roles.dependent[window]] -= factors.solve(defects)
        return False

    # March in time from the latest values. A window widens after a success, and halves after a
    # failure.
    done = 0
    width = 1
    while (width := min(width, len(cuts) - 1 - done)) > 0:
        window = slice(cuts[done], cuts[done + width])
        x[roles.dependent[window.start :]] = latest[roles.tracks[window.start :]]
        with np.errstate(over="ignore", invalid="ignore"):
            if solved(window, _ITERATIONS_FOR_WINDOW if width > 1 else _ITERATIONS_FOR_INTERVAL):
                latest[roles.tracks[window]] = x[roles.dependent[window]]
                done = done + width
                width = width + (width + 1) // 2
            else:
                width //= 2
    return x if done == len(cuts) - 1 else None

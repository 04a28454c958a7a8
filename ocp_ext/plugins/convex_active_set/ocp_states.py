"""The equations of a collocated `Ocp`'s states, and their solution for a given control."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices, largest
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.plugins.convex_active_set.ocp_roles import Roles

SOLVED = 1e-7  # a scaled defect this small leaves nothing to gain by simulating
# The reduced Hessian holds the square of a disturbance's growth. Beyond the first of these factors
# rounding swamps it, and the horizon is cut into pieces over which growth is within the second.
_MOST_GROWTH, _GROWTH_PER_PIECE = 1e7, 30.0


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


def factor(matrix: sparse.csc_array) -> Any:
    """LU factors of the equations' Jacobian, or None if it is singular."""
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix, permc_spec="NATURAL")  # the order of time is already banded
    except RuntimeError:
        return None


def unstable_edges(roles: Roles, factors: Any) -> Indices:
    """Where to cut the horizon so that no disturbance grows far. Nowhere, for most problems."""
    sizes = np.zeros(roles.nodes[-1] + 1)
    response = np.abs(factors.solve(np.random.default_rng(0).standard_normal(roles.nodes.size)))
    np.maximum.at(sizes, roles.nodes, np.fmin(response, 1e300))
    first, edges = sizes[roles.nodes[0]], []
    if sizes.max() > _MOST_GROWTH * first:
        least = first
        for edge in roles.edges:
            least = min(least, sizes[edge])
            if sizes[edge] > min(_GROWTH_PER_PIECE * least, 1e299):
                edges.append(edge)
                least = sizes[edge]
    return np.array(edges, dtype=np.intp)


def simulate(evaluator: Evaluator, roles: Roles, start: Array) -> Array | None:
    """The states for the controls in `start`, found over windows that adapt. None on a blow-up."""
    x, latest = start.copy(), start[roles.initial]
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

    done, width = 0, 1
    while (width := min(width, len(cuts) - 1 - done)) > 0:
        window = slice(cuts[done], cuts[done + width])
        x[roles.dependent[window.start :]] = latest[roles.tracks[window.start :]]
        with np.errstate(over="ignore", invalid="ignore"):
            if solved(window, 7 if width > 1 else 30):
                latest[roles.tracks[window]] = x[roles.dependent[window]]
                done, width = done + width, width + (width + 1) // 2
            else:
                width //= 2
    return x if done == len(cuts) - 1 else None

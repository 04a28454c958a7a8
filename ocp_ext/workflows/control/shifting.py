"""Linear maps on a plan: the same plan one sample later, and its first move."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ocp_ext.arrays import Array, Indices
from ocp_ext.transcription.basis import TimeGrid, within
from ocp_ext.transcription.phase import PhaseTranscription
from ocp_ext.workflows.control.receding import SAME_TIME

_NEGLIGIBLE_WEIGHT = 1e-13  # what is left of a zero after interpolation
_GAUSS_POINTS = 6  # exact for the mean of a control's polynomial, whose degree is at most 10


def shift_matrix(horizon: PhaseTranscription, n: int, m: int, share: float) -> sparse.csr_array:
    """Takes (x, lam_x, lam_g) to the same, later by this share of the horizon.

    Beyond the old plan's end, variables keep their last values and multipliers stay where they are.
    """
    blocks: list[tuple[Indices, Array]] = []
    for track in horizon.variable_blocks:
        sites = track.sites
        later = sites.encode(values_at(sites, np.minimum(sites.fractions + share, 1.0)))
        blocks.append((track.indices, later))
        blocks.append(
            (n + track.indices, _later_multipliers(sites.fractions, sites.weights, share))
        )
    for track in horizon.constraint_blocks:
        sites = track.sites
        later = _later_multipliers(sites.fractions, sites.weights, share)
        blocks.append((2 * n + track.indices, later))
    blocks.append((2 * n + horizon.defects, _later_multipliers(*horizon.defect_times(), share)))
    # Whatever has no time, such as a constant, stays as it is.
    size = 2 * n + m
    timeless = np.setdiff1d(np.arange(size), np.concatenate([at.ravel() for at, _ in blocks]))
    terms = [(timeless, timeless, np.ones(len(timeless)))]
    for places, weights in blocks:
        new, old = np.nonzero(np.abs(weights) > _NEGLIGIBLE_WEIGHT)
        repeated = np.repeat(weights[new, old], places.shape[1])
        terms.append((places[new].ravel(), places[old].ravel(), repeated))
    rows, columns, values = map(np.concatenate, zip(*terms, strict=True))
    return sparse.csr_array((values, (rows, columns)), (size, size))


def values_at(sites: TimeGrid, fractions: Array) -> Array:
    """The matrix that takes a quantity's variables to its values at these fractions."""
    identity = np.eye(len(sites.fractions))
    curve = sites.curve("weights", "weights", identity, (0.0, 1.0))
    weights = curve.sample(fractions)
    # At a site, the curve's own value there is free of rounding, and on the right side of a jump.
    nearest = _nearest(sites.fractions, fractions)
    on_site = np.abs(sites.fractions[nearest] - fractions) < SAME_TIME
    weights[on_site] = curve.values.reshape(len(identity), -1)[nearest[on_site]]
    return np.where(np.abs(weights) > _NEGLIGIBLE_WEIGHT, weights, 0.0)


def mean_until(sites: TimeGrid, share: float) -> Array:
    """The weights that take a control's variables to its mean up to this share of the horizon."""
    edges = np.append(sites.edges[sites.edges < share - SAME_TIME], share)
    if sites.held and len(edges) == 2:
        return np.eye(1, len(sites.fractions)).ravel()
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    shares = np.outer(np.diff(edges) / share, weights / 2).ravel()
    return np.asarray(shares @ values_at(sites, within(edges, (nodes + 1) / 2).ravel()))


def _later_multipliers(fractions: Array, weights: Array, share: float) -> Array:
    """Each site takes the nearest multiplier, since a blend would blur which bounds are active."""
    # A constraint that jumps has further runs of sites, beside the breakpoints.
    runs = np.split(np.arange(len(fractions)), 1 + np.flatnonzero(np.diff(fractions) <= 0))
    if len(runs) > 1:
        return np.asarray(
            block_diag(*(_later_multipliers(fractions[run], weights[run], share) for run in runs))
        )
    own = np.arange(len(fractions))
    later = fractions + share
    source = np.where(later > fractions[-1] + SAME_TIME, own, _nearest(fractions, later))
    weighted = (weights > 0) & (weights[source] > 0)
    matrix = np.zeros((len(own), len(own)))
    matrix[own, source] = np.divide(weights, weights[source], np.ones(len(own)), where=weighted)
    return matrix


def _nearest(sites: Array, fractions: Array) -> Indices:
    return np.searchsorted((sites[1:] + sites[:-1]) / 2, fractions)

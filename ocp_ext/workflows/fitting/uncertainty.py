"""Finds the covariance of a fit's estimates, and the unknowns that the data cannot determine.

With J the derivative of the residuals, each divided by its sigma, by the unknowns,

    covariance = (JᵀJ)⁻¹.

J comes from one factorisation. For each unknown, the KKT system gives the change of all the
variables that keeps the model's equations, and moves the unknowns as nearly as they allow in that
one's direction. Equalities among the unknowns so narrow the covariance. Inequalities do not.

A singular value of J near zero marks a combination of unknowns that changes no residual.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.engines.sensitivity import KktSystem
from ocp_ext.modeling.mesh import MultipleShooting, SingleShooting
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Point
from ocp_ext.solution.solution import Internals, Solution
from ocp_ext.transcription.nlp import OcpInstance, OcpNlp
from ocp_ext.transcription.standard_form import slices
from ocp_ext.workflows.fitting.problem import Horizon

# With J's columns of equal length, a singular value below this share of the largest is zero. It
# lies above the error of differenced black boxes, and means a correlation within 1e-12 of one.
_SINGULAR = 1e-6
_INVOLVED = 1e-3  # the share of a singular vector from which an unknown takes part in it


@dataclass(frozen=True, eq=False)
class Unknown:
    """A variable, or one experiment's initial state that has free entries.

    Attributes:
        name: The user's name for it.
        experiment: The position of its experiment, or None for a variable.
        indices: Where its entries stand in the program.
        free: The entries that are estimated.
    """

    name: str
    experiment: int | None
    indices: Indices
    free: Indices


@dataclass(frozen=True, eq=False)
class Covariance:
    """The uncertainty of the free entries of the unknowns, in their order.

    Attributes:
        matrix: It is infinite on the diagonal, and NaN beside it, for the undetermined entries.
        groups: The sets of entries that the data cannot tell apart.
        rank: How many independent combinations the data determine.
        tied: Which pairs of entries an equality constraint makes move together.
    """

    matrix: Array
    groups: list[list[int]]
    rank: int
    tied: Mask | np.bool_ = np.False_

    @property
    def correlation(self) -> Array:
        """The correlation matrix."""
        return correlation_of(self.matrix)


class Optimum:
    """The point that a fit's solve ended at, in a program that has a variable for each sample.

    Args:
        solution: Of the joint program.
        horizons: The experiments.

    Attributes:
        x: The program's variables.
        unknowns: What is estimated.
        residuals: For each measurement in turn, the measured values less the model's.
    """

    def __init__(self, solution: Solution, horizons: Sequence[Horizon]) -> None:
        self._evaluator, self.x = _with_sample_variables(solution)
        nlp = self._evaluator.nlp
        instance = self._evaluator.instance
        assert isinstance(nlp, OcpNlp) and isinstance(instance, OcpInstance)
        self.unknowns = find_unknowns(nlp, instance)
        self._samples = []
        self.residuals = []
        for phase, horizon in zip(nlp.horizons, horizons, strict=True):
            variables = {hash(each.functional.symbol): each.variables for each in phase.samples}
            for term in horizon.terms:
                self._samples.append(variables[hash(term.samples)])
                self.residuals.append(term.measurement.values - self.x[self._samples[-1]])

    def derivatives(self) -> tuple[Array, list[Array]]:
        """Differentiate the model's values along each direction that the unknowns can move in.

        Returns:
            The directions, as columns, and for each measurement the derivatives, shaped
            (times, entries, directions).
        """
        evaluator = self._evaluator
        free = np.concatenate([unknown.indices[unknown.free] for unknown in self.unknowns])
        factors = evaluator.scaling.variables[free]
        size = evaluator.n
        distance = sparse.csc_array((np.ones(len(free)), (free, free)), shape=(size, size))
        # Without multipliers, only the equalities count as active.
        kkt = KktSystem(evaluator, Point(self.x, np.zeros(size), np.zeros(evaluator.m)), distance)
        wanted = np.concatenate([free, *(own.ravel() for own in self._samples)])
        moves = np.zeros((len(wanted), len(free)))
        for column, index in enumerate(free):
            gradient = np.zeros(size)
            gradient[index] = -evaluator.scaling.objective / factors[column]
            moves[:, column] = kkt.response(gradient)[wanted]
        # The unknowns' own moves are a projection onto the directions that the equalities allow.
        moved = moves[: len(free)] / factors[:, None]
        left, sizes, right = np.linalg.svd(moved)
        allowed = sizes > 0.5
        if allowed.all():
            directions = np.eye(len(free))
            samples = np.linalg.solve(moved.T, moves[len(free) :].T).T
        else:
            directions = np.where(np.abs(left) > _SINGULAR**2, left, 0.0)[:, allowed]
            samples = moves[len(free) :] @ (right[allowed].T / sizes[allowed])
        edges = np.cumsum([own.size for own in self._samples])[:-1]
        parts = zip(np.split(samples, edges), self._samples, strict=True)
        shaped = [part.reshape(*own.shape, directions.shape[1]) for part, own in parts]
        return factors[:, None] * directions, shaped


def find_unknowns(nlp: OcpNlp, instance: OcpInstance) -> list[Unknown]:
    """List the variables, and then each experiment's initial states that have free entries."""
    first = nlp.horizons[0]
    constants = first.form.constants
    unknowns = [
        Unknown(quantity.name, None, first.constants[entries], np.arange(quantity.size))
        for quantity, entries in zip(constants, slices(constants).values(), strict=True)
        if quantity.kind == "variable" and not quantity.helper
    ]
    for index, (phase, settings) in enumerate(zip(nlp.horizons, instance.settings, strict=True)):
        for name, entries in slices(phase.form.states).items():
            free = np.flatnonzero(np.isnan(settings.quantities[name].initial))
            if len(free):
                plain = name.removeprefix(phase.form.model.prefix)
                unknowns.append(Unknown(plain, index, phase.states[0, entries], free))
    return unknowns


def covariance(directions: Array, jacobian: Array) -> Covariance:
    """Invert JᵀJ where it can be, for a J with a column for each of the directions."""
    count = len(directions)
    if not jacobian.size:
        return Covariance(np.zeros((count, count)), [], 0)
    if not np.isfinite(jacobian).all():
        return Covariance(np.full((count, count), np.nan), [], jacobian.shape[1])
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths = np.maximum(lengths, _SINGULAR * lengths.max() or 1.0)
    _, sizes, right = np.linalg.svd(np.linalg.qr(jacobian / lengths, mode="r"))
    rank = int(np.sum(sizes > _SINGULAR * max(sizes[0], 1)))
    vectors = directions @ (right / lengths).T
    roots = vectors[:, :rank] / sizes[:rank]
    matrix = roots @ roots.T

    # Link the entries that move together along the directions that change no residual.
    reach = np.linalg.norm(vectors, axis=1, keepdims=True)
    idle = vectors[:, rank:] / np.where(reach > 0, reach, 1.0)
    linked = np.abs(idle @ idle.T) > _INVOLVED**2
    undetermined = linked.diagonal()
    labels = connected_components(linked & np.outer(undetermined, undetermined))[1]
    groups = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels[undetermined])]
    matrix[undetermined, :] = matrix[:, undetermined] = np.nan
    matrix[undetermined, undetermined] = np.inf
    tied = np.abs(correlation_of(directions @ directions.T)) > 1 - _SINGULAR
    return Covariance(matrix, groups, rank, tied)


def correlation_of(matrix: Array) -> Array:
    """Scale a covariance matrix to a unit diagonal. It is NaN where a variance is 0 or infinite."""
    deviations = np.sqrt(matrix.diagonal())
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(matrix / np.outer(deviations, deviations))


def _with_sample_variables(solution: Solution) -> tuple[Evaluator, Array]:
    """Return the solve's program and point, or for single shooting those of multiple shooting."""
    internals = Internals(solution)
    context = internals.require_context("fit")
    nlp = context.nlp
    assert isinstance(nlp, OcpNlp)
    if not isinstance(nlp.meshes[0], SingleShooting):
        return Evaluator(nlp, context.instance, context.scaling), np.array(solution.x)
    # The same intervals and integrator give the same solution.
    lifted = nlp.on_meshes([MultipleShooting(**vars(mesh)) for mesh in nlp.meshes])
    instance = lifted.instance(context.instance.parameters)
    x = lifted.start_from(internals.point, internals.results, instance).x
    scaling = lifted.scaling(Evaluator(lifted, instance), x)
    return Evaluator(lifted, instance, scaling), x

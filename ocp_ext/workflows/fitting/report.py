"""Turns the last solve of a fit into a `Fit`, in the user's names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.driver.core import Driver
from ocp_ext.io.signals import Samples
from ocp_ext.modeling.base import declarations_of, with_declarations
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.solution.solution import Internals, Solution
from ocp_ext.transcription.nlp import OcpNlp
from ocp_ext.workflows.fitting.doubts import doubts
from ocp_ext.workflows.fitting.estimation import Outcome
from ocp_ext.workflows.fitting.noise import Noise
from ocp_ext.workflows.fitting.problem import (
    Horizon,
    drop_settled_constraints,
    fix_variables,
    independent_copy,
    prefix_of,
)
from ocp_ext.workflows.fitting.result import Fit
from ocp_ext.workflows.fitting.starts import with_guesses
from ocp_ext.workflows.fitting.uncertainty import Covariance, Optimum, Unknown, covariance


def make_fit(ocp: Ocp, horizons: Sequence[Horizon], outcome: Outcome) -> Fit:
    """Find the uncertainty of the estimates, and name everything as the user does."""
    solution = outcome.solution
    optimum = outcome.optimum
    unknowns = optimum.unknowns
    names = [label for unknown in unknowns for label in _labels(unknown, len(horizons))]
    uncertainty = _uncertainty(horizons, outcome, len(names))
    deviations = np.zeros(len(optimum.x))
    free = np.concatenate([unknown.indices[unknown.free] for unknown in unknowns])
    deviations[free] = np.sqrt(uncertainty.matrix.diagonal())

    remarks = [solution.message.replace(", or continue with start=", "")]  # fit takes no start
    if solution.success:
        remarks += doubts(outcome, names, uncertainty)
    residuals = iter(optimum.residuals)
    return Fit(
        status=solution.status,
        message=" ".join(filter(None, remarks)),
        estimates=_by_name(unknowns, optimum.x, solution, len(horizons), are_values=True),
        std=_by_name(unknowns, deviations, solution, len(horizons), are_values=False),
        names=tuple(names),
        values=optimum.x[free],
        covariance=uncertainty.matrix,
        unidentifiable=tuple(names[i] for group in uncertainty.groups for i in group),
        sigma=_noise_by_name(horizons, outcome.noise),
        residuals=[
            {
                term.measurement.name: Samples(term.measurement.times, _plain(next(residuals)))
                for term in horizon.terms
            }
            for horizon in horizons
        ],
        iterations=outcome.iterations,
        _measurements=[[term.measurement for term in horizon.terms] for horizon in horizons],
        _solutions=partial(_solutions, horizons, outcome),
        _model=_fitted_model(ocp, optimum),
    )


def _labels(unknown: Unknown, experiments: int) -> list[str]:
    """Name the free entries, such as "k[1]" or "x in experiment 2"."""
    is_scalar = len(unknown.indices) == 1
    where = ""
    if unknown.experiment is not None and experiments > 1:
        where = f" in experiment {unknown.experiment + 1}"
    return [unknown.name + ("" if is_scalar else f"[{entry}]") + where for entry in unknown.free]


def _uncertainty(horizons: Sequence[Horizon], outcome: Outcome, count: int) -> Covariance:
    """Find the covariance. It is NaN away from an optimum, where it would mean nothing."""
    if not outcome.solution.success:
        return Covariance(np.full((count, count), np.nan), [], count)
    noise = outcome.noise
    residuals = outcome.optimum.residuals
    terms = [term for horizon in horizons for term in horizon.terms]
    directions, derivatives = outcome.optimum.derivatives()

    def weighted(deviations: Sequence[Array]) -> Array:
        rows = zip(terms, derivatives, deviations, strict=True)
        return np.vstack([(d / s[..., None])[term.measurement.present] for term, d, s in rows])

    # What can be told apart does not depend on the noise, which may be zero or unknown.
    structure = covariance(directions, weighted([noise.spreads(term) for term in terms]))
    noise.update(residuals, structure.rank)  # only the determined unknowns use up freedom
    deviations = [noise.deviations(term) for term in terms]
    if all((own > 0).all() for own in deviations):
        return covariance(directions, weighted(deviations))
    factor = np.nan if any(np.isnan(own).any() for own in deviations) else 0.0
    matrix = structure.matrix.copy()
    matrix[np.isfinite(matrix)] = factor
    return replace(structure, matrix=matrix)


def _plain(values: Array) -> Any:
    """Drop the last axis for a scalar quantity, and give a single number as a float."""
    flat = values[..., 0] if values.shape[-1] == 1 else values
    return float(flat) if flat.ndim == 0 else flat


def _by_name(
    unknowns: Sequence[Unknown], x: Array, solution: Solution, experiments: int, *, are_values: bool
) -> dict[str, Any]:
    """Pick each unknown's numbers from `x`. An initial state has a row for each experiment."""
    found: dict[str, Array] = {}
    for unknown in unknowns:
        if unknown.experiment is None or experiments == 1:
            found[unknown.name] = x[unknown.indices]
            continue
        if unknown.name not in found:  # an experiment that gives its value has no error in it
            paths = [solution[prefix_of(index) + unknown.name] for index in range(experiments)]
            given = np.vstack([path.sample(path.breakpoints[:1]) for path in paths])
            found[unknown.name] = given if are_values else np.zeros(given.shape)
        found[unknown.name][unknown.experiment] = x[unknown.indices]
    return {name: _plain(values) for name, values in found.items()}


def _noise_by_name(horizons: Sequence[Horizon], noise: Noise) -> dict[str, Any]:
    """Give each measured name's standard deviation, or their root mean square where they vary."""
    variances: dict[str, list[Array]] = {}
    for term in (term for horizon in horizons for term in horizon.terms):
        own = np.ma.array(noise.deviations(term) ** 2, mask=~term.measurement.present)
        variances.setdefault(term.measurement.name, []).append(own)
    means = {name: np.ma.vstack(own).mean(axis=0).filled(np.nan) for name, own in variances.items()}
    return {name: _plain(np.sqrt(mean)) for name, mean in means.items()}


def _solutions(horizons: Sequence[Horizon], outcome: Outcome) -> list[Solution]:
    """Give each experiment a solution of its own, by solving it with the variables fixed."""
    joint = outcome.solution
    if len(horizons) == 1:
        return [joint]
    nlp = Internals(joint).require_context("fit").nlp
    assert isinstance(nlp, OcpNlp)
    weights = Internals(joint).require_context("fit").instance.parameters
    solutions = []
    for index, horizon in enumerate(with_guesses(horizons, joint.trajectories)):
        model = declarations_of(horizon.ocp)
        drop_settled_constraints(model, shared_are_known=True)
        model.quantities = [
            replace(q, lower=q.guess, upper=q.guess) if q.kind == "variable" else q
            for q in model.quantities
        ]
        driver = Driver(
            horizon.ocp,
            outcome.plugin,
            mesh=nlp.meshes[index],
            strategy="direct",
            max_iter=None if joint.success else 0,
        )
        own = {
            term.weight: weights[term.weight] for term in horizon.terms if term.weight in weights
        }
        solutions.append(driver.solve(parameters=own))
    return solutions


def _fitted_model(ocp: Ocp, optimum: Optimum) -> Ocp:
    """Copy the user's model, with the estimates as parameters and initial values."""
    model = independent_copy(declarations_of(ocp))
    variables = [unknown for unknown in optimum.unknowns if unknown.experiment is None]
    fix_variables(model, {unknown.name: optimum.x[unknown.indices] for unknown in variables})
    drop_settled_constraints(model)
    initial = {u.name: optimum.x[u.indices] for u in optimum.unknowns if u.experiment == 0}
    for position, state in enumerate(model.quantities):
        if state.name in initial and not state.periodic:
            model.quantities[position] = replace(state, initial=initial[state.name])
    return with_declarations(ocp, model)

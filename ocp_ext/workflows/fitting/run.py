"""The `fit` function: solve, reweight and refine in turn, and then judge the estimates."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.driver.arguments import Progress, Strategy, checked_limits, checked_strategy
from ocp_ext.driver.core import Driver
from ocp_ext.errors import (
    AccuracyWarning,
    ConvergenceWarning,
    ModelError,
    OptionError,
    unknown_name,
)
from ocp_ext.modeling.base import declarations_of
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.registry import AUTO
from ocp_ext.solution.accuracy import phase_errors
from ocp_ext.solution.solution import Internals, Solution
from ocp_ext.transcription.nlp import OcpNlp
from ocp_ext.workflows.fitting.data import read_experiments
from ocp_ext.workflows.fitting.noise import Noise
from ocp_ext.workflows.fitting.problem import Horizon, horizon_of, joint_nlp
from ocp_ext.workflows.fitting.report import Outcome, make_fit
from ocp_ext.workflows.fitting.result import Fit
from ocp_ext.workflows.fitting.uncertainty import Optimum
from ocp_ext.workflows.mesh_refinement_rules import interval_errors, next_mesh

if TYPE_CHECKING:
    import pandas

Data: TypeAlias = Union[Mapping[str, Any], "pandas.DataFrame"]
Sigma: TypeAlias = float | Mapping[str, ArrayLike] | None

_MOST_REWEIGHTINGS = 20
_MOST_REFINEMENTS = 8
_MOST_POINTS = 200_000  # of collocation, over all experiments, that refinement may ask for
_HARMFUL_ERROR = 1e-3  # the local errors add up to this where estimates may lose their third digit


def fit(
    ocp: Ocp,
    data: Data | Sequence[Data],
    *,
    sigma: Sigma | Sequence[Sigma] = None,
    parameters: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    hold: bool = True,
    plugin: str | Plugin = AUTO,
    mesh: Mesh | None = None,
    accuracy: float = 1e-6,
    strategy: Strategy = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    progress: Progress = False,
    **unknown: object,
) -> Fit:
    """Estimate a model's variables and free initial states from measurements, by least squares.

    The model is not changed. Its objective and its soft constraints are left out; its bounds and
    other constraints hold. The measured states start from the data.

    Args:
        ocp: The model. Its horizon must cover the samples.
        data: `{name: (times, values)}`, what `read_signals` returns, or a `DataFrame`; or a list
            of these, with one for each experiment. A state, an algebraic variable or an output is
            a measurement, in which NaN is a gap; "x[1]" names one entry. A signal or a control is
            an input. Experiments share the variables, and each has its own initial states.
        sigma: The standard deviation of the noise: one number, or by name a number, one for each
            entry or one for each value; or a list with one of these for each experiment. What is
            not given is estimated from the residuals.
        parameters: Values by name for parameters, signals and initial states, in which None frees
            an initial state; or a list with such a dictionary for each experiment.
        hold: Whether a control's data is held until its next time, or else joined by straight
            lines. A signal keeps its own declaration.
        plugin: A name, or an object with options, as for `solve`.
        mesh: The mesh of each experiment, which is then kept. The default is the model's own if
            it has one, and otherwise a mesh that is refined to `accuracy`.
        accuracy: On the error that any one interval adds to a state, relative to its size.
        strategy: "auto" tries other settings and plugins where the start from the data fails.
            "direct" does not.
        tol: On the scaled KKT residuals, as for `solve`.
        max_iter: The most iterations, over all the solves.
        time_limit: In seconds, over all the solves.
        progress: True to show the iterations, or a function to be given each one.
        **unknown: Refused, with the nearest keyword as a hint.

    Returns:
        The estimates, their uncertainty and the fitted trajectories.

    Raises:
        ModelError: The data do not match the model, or the model has nothing to estimate.

    Warns:
        ConvergenceWarning: The result is no success.
        AccuracyWarning: The mesh is too coarse for the estimates to be those of the equations.
        UserWarning: The data cannot determine some of the unknowns.

    Examples:
        >>> ocp = ox.Ocp(tf=3)
        >>> x = ocp.state("x", initial=1)
        >>> ocp.dynamics(x, -ocp.variable("k", guess=1) * x)
        >>> result = ox.fit(ocp, {"x": ([1, 2, 3], [0.61, 0.36, 0.22])})
        >>> result.estimates["k"], result.std["k"]
    """
    if unknown:
        raise OptionError(unknown_name("keyword", next(iter(unknown)), fit.__kwdefaults__ or ()))
    _check(ocp, accuracy)
    tol, max_iter, time_limit = checked_limits(tol, max_iter, time_limit)
    solves = _Solves(plugin, checked_strategy(strategy), tol, max_iter, time_limit, progress)
    experiments = read_experiments(declarations_of(ocp), data, sigma, parameters)
    horizons = []
    for number, experiment in enumerate(experiments, 1):
        try:
            horizons.append(horizon_of(ocp, experiment, number, hold=bool(hold)))
        except ModelError as error:
            if len(experiments) == 1:
                raise
            raise ModelError(f"In experiment {number}: {error}") from None
    _check_unknowns(horizons)

    may_refine = mesh is None and ocp.mesh is None and not declarations_of(ocp).updates
    outcome = _iterate(joint_nlp(ocp, horizons, mesh), horizons, solves, accuracy, may_refine)
    result = make_fit(ocp, horizons, outcome)
    if not result.success:
        warnings.warn(f"fit: {result.message}", ConvergenceWarning, stacklevel=2)
    elif outcome.inaccuracy:
        warnings.warn(outcome.inaccuracy, AccuracyWarning, stacklevel=2)
    elif result.unidentifiable:
        warnings.warn(result.message, UserWarning, stacklevel=2)
    return result


@dataclass(eq=False)
class _Solves:
    """Makes the solves of one fit, which share its limits."""

    plugin: str | Plugin
    strategy: Strategy
    tol: float | None
    max_iter: int | None
    time_limit: float | None
    progress: Progress
    iterations: int = 0

    def __post_init__(self) -> None:
        self._started = time.perf_counter()

    def solve(self, nlp: OcpNlp, start: Solution | None, weights: Mapping[str, Any]) -> Solution:
        """Solve from the start or the data. Only if that fails may the strategy look elsewhere."""
        solution = self._once(nlp, start, weights, "direct")
        at_limit = solution.status is Status.TIME_LIMIT or self.iterations == self.max_iter
        if solution.success or at_limit or self.strategy == "direct":
            return solution
        retried = self._once(nlp, start, weights, self.strategy)
        return retried if retried.success else solution

    def _once(
        self, nlp: OcpNlp, start: Solution | None, weights: Mapping[str, Any], strategy: Strategy
    ) -> Solution:
        max_iter = None if self.max_iter is None else max(self.max_iter - self.iterations, 0)
        seconds = None
        if self.time_limit is not None:  # a limit that has passed stops at the first iteration
            seconds = max(self.time_limit - (time.perf_counter() - self._started), 1e-9)
        driver = Driver(
            nlp,
            self.plugin,
            strategy=strategy,
            tol=self.tol,
            max_iter=max_iter,
            time_limit=seconds,
            progress=self.progress,
        )
        solution = driver.solve(start, weights)
        self.iterations += solution.iterations
        return solution


def _iterate(
    nlp: OcpNlp, horizons: Sequence[Horizon], solves: _Solves, accuracy: float, may_refine: bool
) -> Outcome:
    """Solve until neither the mesh nor the weights need to change."""
    noise = Noise([term for horizon in horizons for term in horizon.terms])
    solution = None
    refinements = 0
    reweightings = 0
    while True:
        solution = solves.solve(nlp, solution, noise.weights())
        optimum = Optimum(solution, horizons)
        if not solution.success:
            break
        # The mesh comes first, since its error would be taken for noise.
        if may_refine and refinements < _MOST_REFINEMENTS:
            meshes = _finer_meshes(solution, accuracy)
            if meshes is not None:
                nlp = nlp.on_meshes(meshes)
                refinements += 1
                continue
        estimated = sum(len(unknown.free) for unknown in optimum.unknowns)
        if reweightings == _MOST_REWEIGHTINGS or not noise.update(optimum.residuals, estimated):
            break
        reweightings += 1
    inaccuracy = _inaccuracy(solution, accuracy, may_refine) if solution.success else ""
    return Outcome(solution, optimum, noise, solves.iterations, inaccuracy, solves.plugin)


def _finer_meshes(solution: Solution, accuracy: float) -> list[Mesh] | None:
    """Choose the next meshes. None if these are accurate, or cannot be made finer."""
    internals = Internals(solution)
    errors = interval_errors(internals.require_context("fit"), internals.point)
    # The estimates depend on the dynamics, and hardly on a bound between the points.
    errors = [replace(own, constraints=np.zeros(own.mesh.count)) for own in errors]
    meshes = [next_mesh(own, accuracy) for own in errors]
    is_same = all(new == own.mesh for new, own in zip(meshes, errors, strict=True))
    if is_same or sum(int(new.degrees.sum()) for new in meshes) > _MOST_POINTS:
        return None
    return list(meshes)


def _inaccuracy(solution: Solution, accuracy: float, was_refined: bool) -> str:
    """Say how the mesh falls short, if that may matter to the estimates."""
    internals = Internals(solution)
    phases = phase_errors(internals.require_context("fit"), internals.point)
    errors = [own.errors.dynamics.max(axis=1, initial=0.0) for own in phases]
    total = max(float(own.sum()) for own in errors)
    if total <= _HARMFUL_ERROR or max(own.max() for own in errors) <= accuracy:
        return ""
    remedy = (
        "Refinement did not cure that, so check that the model is smooth."
        if was_refined
        else "Give a finer mesh, or none, so that fit refines its own."
    )
    return (
        f"The estimates are those of the mesh, whose errors add up to {total:.1g} of a state's "
        f"size, and may not be those of the model's equations. {remedy}"
    )


def _check(ocp: object, accuracy: Any) -> None:
    if not isinstance(ocp, Ocp) or declarations_of(ocp).shared is not None:
        raise ModelError(
            f"fit takes an ox.Ocp, but was given a {type(ocp).__name__}. Give several runs of one "
            "model as a list of data. For phases, minimise the squares of their at(times, ...)."
        )
    if not (isinstance(accuracy, float) and 0 < accuracy < 1):
        raise ModelError(f"accuracy={accuracy!r} must be a number between 0 and 1, such as 1e-6.")


def _check_unknowns(horizons: Sequence[Horizon]) -> None:
    for horizon in horizons:
        model = declarations_of(horizon.ocp)
        initial = (model.at_defaults(state.initial) for state in model.of_kind("state"))
        if model.of_kind("variable") or any(np.isnan(values).any() for values in initial):
            return
    raise ModelError(
        "The model has nothing to estimate. Declare the unknown constants with ocp.variable, and "
        "not as parameters, or leave a state's initial value free."
    )

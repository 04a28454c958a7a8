"""The `fit` function."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.driver.arguments import Progress, Strategy, checked_limits, checked_strategy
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
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.registry import AUTO
from ocp_ext.workflows.fitting.data import read_experiments
from ocp_ext.workflows.fitting.estimation import Solves, estimate
from ocp_ext.workflows.fitting.problem import Horizon, horizon_of, kept_mesh
from ocp_ext.workflows.fitting.report import make_fit
from ocp_ext.workflows.fitting.result import Fit

if TYPE_CHECKING:
    import pandas

Data: TypeAlias = Union[Mapping[str, Any], "pandas.DataFrame"]
Sigma: TypeAlias = float | Mapping[str, ArrayLike] | None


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
        strategy: "auto" also starts from a relaxed model, where states are hidden or the start
            from the data fails, and then tries what `solve` does. "direct" starts from the data.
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
    solves = Solves(plugin, checked_strategy(strategy), tol, max_iter, time_limit, progress)
    experiments = read_experiments(declarations_of(ocp), data, sigma, parameters)
    mesh = kept_mesh(ocp, mesh)
    horizons = []
    for number, experiment in enumerate(experiments, 1):
        try:
            horizons.append(horizon_of(ocp, experiment, number, mesh, hold=bool(hold)))
        except ModelError as error:
            if len(experiments) == 1:
                raise
            raise ModelError(f"In experiment {number}: {error}") from None
    _check_unknowns(horizons)

    outcome = estimate(horizons, mesh, solves, accuracy)
    result = make_fit(ocp, horizons, outcome)
    if not result.success:
        warnings.warn(f"fit: {result.message}", ConvergenceWarning, stacklevel=2)
    elif outcome.inaccuracy:
        warnings.warn(outcome.inaccuracy, AccuracyWarning, stacklevel=2)
    elif result.unidentifiable:
        warnings.warn(result.message, UserWarning, stacklevel=2)
    return result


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

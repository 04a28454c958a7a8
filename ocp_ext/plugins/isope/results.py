"""A campaign's runs and its best set-point, in the user's units."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.isope import conditioning
from ocp_ext.plugins.isope.history import RunHistory
from ocp_ext.plugins.isope.options import Method
from ocp_ext.plugins.isope.readout import PlantNlp
from ocp_ext.plugins.isope.stopping import StoppingTest
from ocp_ext.report.setpoint_plots import PlantRuns, campaign_figure
from ocp_ext.solution.checked_result import CheckedResult

_SHRUNK = "The steps have shrunk to nothing: a larger condition_limit may help."
_ROUGH = (
    "The runs near the best one fit no smooth plant, as at a kink or a jump, so its gradient "
    "cannot show an optimum. If the roughness is of no interest, give its size as noise=."
)


def plant_runs(history: RunHistory, method: Method) -> PlantRuns:
    """Return the runs as plain data, with the conditioning of each."""
    problem = history.problem
    region = history.region
    points = history.points
    count, n = points.shape
    conditions = np.full(count, np.nan)
    # An ellipse in the user's units, wherever the scaling differs between the two set-points.
    discs = np.empty((0, 2, 4))
    if method.variant != "classic":
        path = history.path
        for k, run in enumerate(path[1:], 1):
            recent = points[path[max(k - n, 0) : k]]
            conditions[run] = conditioning.condition_number(points[run], recent)
        if region.basis.shape == (2, 2):
            discs = np.full((count, 2, 4), np.nan)
            for k, run in enumerate(path[2:], 2):
                recent = points[path[k - 2 : k]]
                centres, radius = conditioning.discs(recent, method.condition_limit)
                discs[run, :, :2] = region.origin + centres @ region.basis.T
                discs[run, :, 2:] = radius * np.linalg.norm(region.basis, axis=1)
    return PlantRuns(
        names=problem.setpoint_names,
        lower=problem.lower.copy(),
        upper=problem.upper.copy(),
        setpoints=history.setpoints.copy(),
        outputs=history.outputs.copy(),
        costs=history.values[:, 0].copy(),
        violations=problem.violations(history.values[:, 1:]).max(axis=1, initial=0.0),
        conditions=conditions,
        discs=discs,
    )


def checked_result(
    test: StoppingTest, runs: PlantRuns, stop: Status, runs_made: int
) -> CheckedResult:
    """Return the tested run, with the residuals from which success is decided."""
    history = test.history
    problem = history.problem
    span = history.region.span
    model = test.model
    setpoints = history.setpoints[test.best]
    if test.is_noisy:
        # The fit through many runs says more than the one measurement.
        outputs = problem.model(setpoints, model.parameters).outputs + model.mismatch.value
        values = model.at_centre.values
    else:
        outputs = history.outputs[test.best].copy()
        values = history.values[test.best]
    violations = problem.violations(values[1:])
    return CheckedResult(
        point=Point(setpoints, test.kkt.lam_x, test.kkt.lam_g),
        objective=float(values[0]),
        g=values[1:],
        violation=float(violations.max(initial=0.0)),
        scaled_violation=test.violation / span,
        optimality=test.error / span,
        tol=test.reached_tol / span,
        stop=stop,
        remark=" ".join(_remarks(test, stop, violations)),
        evaluations={"plant": runs_made},
        details={
            "runs": runs,
            "outputs": outputs,
            "parameter_estimates": model.parameters.copy(),
            "noise": model.mismatch.noise.copy(),
            "figure": partial(campaign_figure, {"plant runs": runs}),
        },
        source=PlantNlp(problem, outputs, model.parameters).solve_context(),
        reliable=stop is Status.SUCCESS,  # only a finished campaign has made sure of its gradient
    )


def _remarks(test: StoppingTest, stop: Status, violations: Array) -> Iterator[str]:
    """Yield the sentences that ISOPE adds to the solution's message."""
    if test.is_noisy:
        yield (
            f"Noise of about {test.trust_region.cost_noise:.2g} in the cost limits the set-points "
            f"to about {test.accuracy / test.history.region.span:.1g} of their range."
        )
    if stop is not Status.SUCCESS and test.violation > test.reached_tol:
        names = test.history.problem.constraint_names
        worst = np.argsort(-violations / test.model.constraint_scales)[:3]
        missed = [f"{names[i]} by {violations[i]:.3g}" for i in worst if violations[i] > 0]
        yield f"The plant misses {', '.join(missed)}."
    if stop is Status.NOT_VERIFIED:
        yield "The campaign is not finished: ask for more runs."
    if stop is Status.STALLED:
        yield _ROUGH if test.is_rough else _SHRUNK

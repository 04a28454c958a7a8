"""A campaign's runs and its best set-point, in the user's units."""

from __future__ import annotations

from functools import partial

import numpy as np

from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.isope import conditioning
from ocp_ext.plugins.isope.assessment import Assessment
from ocp_ext.plugins.isope.evidence import Evidence
from ocp_ext.plugins.isope.options import Method
from ocp_ext.plugins.isope.readout import PlantNlp
from ocp_ext.report.setpoint_plots import PlantRuns, campaign_figure
from ocp_ext.solution.checked_result import CheckedResult

_SHRUNK = "The steps have shrunk to nothing: a larger condition_limit may help."
_ROUGH = (
    "The runs near the best one fit no smooth plant, as at a kink or a jump, so its slopes cannot "
    "show an optimum. If the roughness is of no interest, give its size as noise=."
)


def plant_runs(evidence: Evidence, method: Method) -> PlantRuns:
    """The runs as plain data."""
    problem, region, points = evidence.problem, evidence.region, evidence.points
    count, n = points.shape
    conditions = np.full(count, np.nan)
    # An ellipse in the user's units, wherever the scaling differs between the two set-points.
    discs = np.empty((0, 2, 4))
    if method.variant != "classic":
        path = evidence.path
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
        setpoints=evidence.setpoints.copy(),
        outputs=evidence.outputs.copy(),
        costs=evidence.values[:, 0].copy(),
        violations=problem.violations(evidence.values[:, 1:]).max(axis=1, initial=0.0),
        conditions=conditions,
        discs=discs,
    )


def finding(assessment: Assessment, runs: PlantRuns, stop: Status, runs_made: int) -> CheckedResult:
    """The best run, with the residuals from which success is decided."""
    evidence, outlook, best = assessment.evidence, assessment.outlook, assessment.best
    problem, model, span = evidence.problem, outlook.model, evidence.region.span
    # Under noise, the fit through many runs says more than the one measurement.
    outputs, values = evidence.outputs[best].copy(), evidence.values[best]
    if assessment.noisy:
        outputs = problem.model(evidence.setpoints[best], model.parameters).outputs
        outputs, values = outputs + model.mismatch.value, model.at_centre[0]
    excess = problem.violations(values[1:])
    balance, remarks = assessment.balance, []
    if assessment.noisy:
        remarks.append(
            f"Noise of about {outlook.cost_noise:.2g} in the cost limits the set-points to "
            f"about {assessment.accuracy / span:.1g} of their range."
        )
    if stop is not Status.SUCCESS and assessment.violation > assessment.reached_tol:
        worst = [i for i in np.argsort(-excess / model.row_scales)[:3] if excess[i] > 0]
        missed = ", ".join(f"{problem.constraint_names[i]} by {excess[i]:.3g}" for i in worst)
        remarks.append(f"The plant misses {missed}.")
    if stop is Status.NOT_VERIFIED:
        remarks.append("The campaign is not finished: ask for more runs.")
    if stop is Status.STALLED:
        remarks.append(_ROUGH if assessment.rough else _SHRUNK)
    return CheckedResult(
        point=Point(evidence.setpoints[best], balance.bounds, balance.rows),
        objective=float(values[0]),
        g=values[1:],
        violation=float(excess.max(initial=0.0)),
        scaled_violation=assessment.violation / span,
        optimality=assessment.error / span,
        tol=assessment.reached_tol / span,
        stop=stop,
        remark=" ".join(remarks),
        evaluations={"plant": runs_made},
        details={
            "runs": runs,
            "outputs": outputs,
            "parameter_estimates": model.parameters.copy(),
            "noise": model.mismatch.noise.copy(),
            "figure": partial(campaign_figure, {"plant runs": runs}),
        },
        source=PlantNlp(problem, outputs, model.parameters).origin(),
        reliable=stop is Status.SUCCESS,  # only a finished campaign has made sure of its slopes
    )

"""Judges how well the optimum on a mesh solves the continuous problem.

Two estimates decide, and both come from the residuals of the model's equations between the mesh's
points. The first is the objective's error: the residuals weighted by the costates. It is small
where a residual does no harm, as at the switch of a bang-bang control, and it does not grow with a
system's instability. It is large where the optimiser has exploited the discretisation. The second
is the largest local error, which catches a wrong trajectory that the objective does not depend on.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ocp_ext.arrays import Array, Mask
from ocp_ext.modeling.mesh import Collocation, Mesh, Shooting
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.solution.context import SolveContext
from ocp_ext.transcription.basis import times_at
from ocp_ext.transcription.collocation import error_estimate as collocation
from ocp_ext.transcription.collocation.transcription import CollocationTranscription
from ocp_ext.transcription.error_estimate import ErrorEstimate
from ocp_ext.transcription.guesses import linear_controls
from ocp_ext.transcription.nlp import OcpNlp
from ocp_ext.transcription.phase import PhaseTranscription
from ocp_ext.transcription.results import Result
from ocp_ext.transcription.shooting import error_estimate as shooting
from ocp_ext.transcription.shooting.base import ShootingTranscription
from ocp_ext.transcription.standard_form import entry_names

# What a result may be off by without a warning.
OBJECTIVE_TOLERANCE = 5e-4  # the objective is then right to three digits
CHATTER_TOLERANCE = 2e-4  # less with chatter, where the whole error is in the optimiser's favour
LOCAL_TOLERANCE = 0.1  # a bang-bang switch or a fast transient may add a few per cent

# An objective that is near zero is no yardstick. Its error is then measured against these shares
# of what the trajectories contribute to it, and of its scale factor.
_SHARE_OF_RANGE = 0.1
_SHARE_OF_SCALE_FACTOR = 1e-4

# A control chatters where it turns back by this share of its range, in so many intervals in a row,
# since the overshoot at a single switch touches two at most. It also does where it turns back by
# the larger share at two points in a row.
_LEAST_REVERSAL = 0.02
_LEAST_RUN = 3
_LEAST_ZIGZAG = 0.1
# A control may also turn back because the data do. Chatter leaves local errors that add up to this.
_LEAST_CHATTER_ERROR = 0.02
_LEAST_RANGE = 1e-2  # of its scale factor. A control that moves less is constant but for noise.


@dataclass(frozen=True)
class Accuracy:
    """How well a point solves the continuous problem.

    Attributes:
        mesh_error: The largest error that one interval adds to a state or an integral, relative to
            its size, or by which a constraint is missed between the points.
        objective_error: The estimated error of the objective, relative to its size.
        chatter: Which control jumps from point to point, and the remedy, if that is the main source
            of error. It may be too slight for a warning.
        warning: The text of the `AccuracyWarning`, with the remedy. Empty for a sound result.
    """

    mesh_error: float
    objective_error: float
    chatter: str = ""
    warning: str = ""

    @property
    def chatters(self) -> bool:
        """Whether a control chatters."""
        return bool(self.chatter)

    @property
    def inaccurate(self) -> bool:
        """Whether the result is too far off to pass without a warning."""
        return bool(self.warning)


@dataclass(frozen=True, eq=False)
class PhaseErrors:
    """One phase of a solution, with its errors.

    Attributes:
        phase: The transcription.
        result: Its view of the solution.
        errors: For each interval.
        objective_size: What errors of the objective are relative to. All phases share it.
        chatter: For each interval and each entry of the controls, whether it chatters there.
    """

    phase: PhaseTranscription
    result: Result
    errors: ErrorEstimate
    objective_size: float
    chatter: Mask

    @property
    def objective(self) -> Array:
        """What each interval adds to the objective, relative to the objective's size."""
        return np.nan_to_num(self.errors.objective / self.objective_size, posinf=0, neginf=0)

    @property
    def excess(self) -> Array:
        """For each interval, the larger of its two errors as a multiple of its tolerance."""
        return np.maximum(
            np.abs(self.objective) / OBJECTIVE_TOLERANCE, self.errors.local / LOCAL_TOLERANCE
        )

    @property
    def chatters(self) -> bool:
        """Whether controls chatter, and most of the error lies where they do."""
        there = self.chatter.any(axis=1)
        matters = (
            self.errors.local[there].sum() > _LEAST_CHATTER_ERROR
            or np.abs(self.objective[there]).sum() > CHATTER_TOLERANCE
        )
        return bool(matters and 2 * self.excess[there].sum() > self.excess.sum())

    @property
    def may_be_singular(self) -> bool:
        """Whether a control that chatters enters the model linearly, as on a singular arc."""
        return bool(self.chatter.any() and self.chatter[:, linear_controls(self.phase.form)].any())


def assess(
    context: SolveContext, point: Point, evaluator: Evaluator | None = None
) -> Accuracy | None:
    """Estimate the discretisation error of a point, at the cost of a few model evaluations.

    Args:
        context: The program that was solved.
        point: In the user's units.
        evaluator: The solve's own, with any scaling. It knows the values and derivatives at the
            point already, and it counts the calls of black boxes.

    Returns:
        None for a problem that has no mesh.
    """
    if not isinstance(context.nlp, OcpNlp):
        return None
    return judge(phase_errors(context, point, evaluator))


def phase_errors(
    context: SolveContext, point: Point, evaluator: Evaluator | None = None
) -> list[PhaseErrors]:
    """The errors of each phase of an `Ocp`'s solution. The arguments are those of `assess`."""
    nlp = context.nlp
    scaling = context.scaling
    assert isinstance(nlp, OcpNlp)
    unscaled = evaluator.with_scaling(None) if evaluator else Evaluator(nlp, context.instance)
    phases = nlp.phases(point, context.instance)
    with nlp.lock, np.errstate(all="ignore"):
        estimates = [_estimate(phase, result, scaling, unscaled) for phase, result in phases]
        sizes = [
            abs(unscaled.values(point.x)[0]),
            _SHARE_OF_RANGE * sum(errors.objective_range for errors in estimates),
            _SHARE_OF_SCALE_FACTOR * scaling.objective,
        ]
        return [
            PhaseErrors(phase, result, errors, np.nanmax(sizes), _chatter(phase, result, scaling))
            for (phase, result), errors in zip(phases, estimates, strict=True)
        ]


def judge(phases: list[PhaseErrors]) -> Accuracy:
    """The verdict on the errors of all phases."""
    mesh_error = max(float(own.errors.local.max()) for own in phases)
    terms = np.concatenate([own.objective for own in phases])
    # Terms of either sign are not trusted to cancel better than random ones would.
    objective_error = float(max(abs(terms.sum()), np.linalg.norm(terms)))
    worst = max(phases, key=lambda own: own.excess.sum())
    chatter = _chatter_advice(worst) if worst.chatters else ""
    # The objective's estimate is linear in the local errors, so large ones make it unsure.
    if mesh_error > LOCAL_TOLERANCE:
        finding = f"the estimated error within one interval reaches {_percent(mesh_error)}"
    elif objective_error > (CHATTER_TOLERANCE if chatter else OBJECTIVE_TOLERANCE):
        finding = f"the objective is off by an estimated {_percent(objective_error)}"
    else:
        return Accuracy(mesh_error, objective_error, chatter)
    warning = (
        f"The point is optimal on its mesh, but {finding}. "
        f"{chatter or _coarseness_advice(worst)} "
        "solution.verify() shows what the controls really achieve."
    )
    return Accuracy(mesh_error, objective_error, chatter, warning)


def _estimate(
    phase: PhaseTranscription, result: Result, scaling: Scaling, evaluator: Evaluator
) -> ErrorEstimate:
    if isinstance(phase, CollocationTranscription):
        return collocation.estimate(phase, result, scaling, evaluator)
    assert isinstance(phase, ShootingTranscription)
    return shooting.estimate(phase, result, scaling, evaluator)


def _chatter(phase: PhaseTranscription, result: Result, scaling: Scaling) -> Mask:
    """`PhaseErrors.chatter`. A control that is held on each interval cannot exploit the mesh."""
    count = phase.mesh.count
    chatter = np.zeros((count, phase.controls.shape[1]), dtype=bool)
    if not isinstance(phase, CollocationTranscription) or phase.mesh.controls or count < _LEAST_RUN:
        return chatter

    # At each inner point, the smaller of its two moves if they are opposed. Slacks do not count.
    controls = result.point.x[phase.controls]
    least_ranges = _LEAST_RANGE * scaling.variables[phase.controls[0]]
    moves = np.diff(controls, axis=0) / np.maximum(np.ptp(controls, axis=0), least_ranges)
    reversals = np.minimum(np.abs(moves[1:]), np.abs(moves[:-1])) * (moves[1:] * moves[:-1] < 0)
    reversals[:, [q.helper for q in phase.form.controls for _ in range(q.size)]] = 0
    intervals = phase.grid.point_intervals[1:-1]

    # Runs of intervals that each hold a reversal.
    reverses = np.zeros_like(chatter)
    points, entries = np.nonzero(reversals > _LEAST_REVERSAL)
    reverses[intervals[points], entries] = True
    starts_run = sliding_window_view(reverses, _LEAST_RUN, axis=0).all(axis=-1)
    for offset in range(_LEAST_RUN):
        chatter[offset : offset + count - _LEAST_RUN + 1] |= starts_run

    # Single zigzags.
    points, entries = np.nonzero(np.minimum(reversals[1:], reversals[:-1]) > _LEAST_ZIGZAG)
    chatter[intervals[points], entries] = True
    return chatter


def _chatter_advice(own: PhaseErrors) -> str:
    mesh = own.phase.mesh
    entry = int(np.argmax(own.excess @ own.chatter))
    intervals = np.flatnonzero(own.chatter[:, entry])
    first, last = times_at(mesh.breakpoints[[intervals[0], intervals[-1] + 1]], own.result.span)
    name = entry_names(own.phase.form.controls)[entry]
    finding = f"The control {name!r} chatters between t = {first:.4g} and {last:.4g}"
    held = f"mesh=ox.{type(mesh).__name__}({4 * mesh.count}, controls='constant')"
    if own.may_be_singular:
        return (
            f"{finding}, as it may on a singular arc, and so exploits the discretisation. Hold the "
            f"controls on more intervals, with {held}, or use ox.refine."
        )
    return (
        f"{finding}, where the mesh may be too coarse. {_remedy(mesh)} If the chatter stays, hold "
        f"the controls, with {held}."
    )


def _coarseness_advice(own: PhaseErrors) -> str:
    mesh = own.phase.mesh
    interval = int(np.argmax(own.excess))
    time = times_at(mesh.breakpoints[interval : interval + 2], own.result.span).mean()
    return f"The mesh is too coarse, most of all near t = {time:.4g}. {_remedy(mesh)}"


def _remedy(mesh: Mesh) -> str:
    if isinstance(mesh, Collocation):
        return "Give it more intervals, or let ox.refine place them."
    assert isinstance(mesh, Shooting)
    if mesh.integrator in ("euler", "rk4"):
        return "Give it more intervals or steps=, or integrator='radau' if the model is stiff."
    return "Give it more intervals or steps=."


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g} %"

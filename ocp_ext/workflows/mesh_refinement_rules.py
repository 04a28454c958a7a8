"""Chooses the next collocation mesh from the errors on the last one.

An interval that misses the accuracy gets a higher degree where a few more points should do, and is
otherwise split. Each further point is taken to divide the error by the degree, as it does where the
solution is smooth. No degree can follow a corner, a switch or a held control, so those split.

A smooth control may wiggle on a coarse mesh, but true chatter outlasts refinement. So a phase that
chatters in two rounds in a row goes on with held controls, unless it is a mere transient: one
whose control is not linear in the model, and whose error falls.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ocp_ext.arrays import Array, Mask
from ocp_ext.modeling.mesh import Collocation
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Point
from ocp_ext.solution.accuracy import PhaseErrors, phase_errors
from ocp_ext.solution.context import SolveContext
from ocp_ext.transcription.collocation.error_estimate import cost_of_holding
from ocp_ext.transcription.collocation.transcription import CollocationTranscription
from ocp_ext.transcription.default_mesh import inner_fractions

_HIGHEST_DEGREE = 8  # beyond this, splitting is cheaper
_SPLIT_DEGREE = 4  # of the parts of a split interval
_MOST_PARTS = 6  # of one interval in one round, since a coarse mesh's estimates are rough
_MARGIN = 2  # aim this far below the accuracy, since errors move about as neighbours are refined
_HOLDING_ORDER = 3  # the cost of holding a smooth control falls with this power of the width
# A control switches where it moves by this share of its range between two points, and at a rate
# that would cross the range so many times in the horizon.
_SWITCH_SHARE = 0.1
_SWITCH_RATE = 20.0
_NARROWEST = 1e-11  # of the horizon. Rounding blurs the times of an interval's points below this.
_ON_BREAKPOINT = 1e-6  # of an interval: a signal's corner this near to its end needs no split


@dataclass(frozen=True, eq=False)
class IntervalErrors:
    """One phase's relative errors, each with an entry for each interval.

    Attributes:
        mesh: The mesh that they are on.
        dynamics: Of the states and the integrals.
        constraints: By which they are missed between the points.
        holding: The share of the objective that holding the controls costs.
        chatters: Whether chatter of the controls is the main source of error.
        may_be_singular: Whether a control that chatters enters the model linearly.
        switches: Whether a control that is not held jumps within the interval.
        corners: The fractions of the horizon at which the model bends or jumps, if those are fixed.
    """

    mesh: Collocation
    dynamics: Array
    constraints: Array
    holding: Array
    chatters: bool
    may_be_singular: bool
    switches: Mask
    corners: Array

    @property
    def largest(self) -> Array:
        """Each interval's error."""
        return np.asarray(np.max([self.dynamics, self.constraints, self.holding], axis=0))


def interval_errors(context: SolveContext, point: Point) -> list[IntervalErrors]:
    """The errors of each phase of a collocation solution."""
    evaluator = Evaluator(context.nlp, context.instance)
    found = []
    for own in phase_errors(context, point, evaluator):
        assert isinstance(own.phase, CollocationTranscription)
        holding = cost_of_holding(own.phase, own.result, context.scaling, evaluator)
        errors = IntervalErrors(
            mesh=own.phase.mesh,
            dynamics=own.errors.dynamics.max(axis=1, initial=0.0),
            constraints=own.errors.constraints,
            holding=holding / own.objective_size,
            chatters=own.chatters,
            may_be_singular=own.may_be_singular,
            switches=_switches(own.phase, own.result.point),
            corners=_corners(own),
        )
        found.append(errors)
    return found


def next_mesh(
    errors: IntervalErrors, before: IntervalErrors | None, accuracy: float
) -> Collocation:
    """The mesh for the next round, from the errors of this round and of the one before.

    It is the same mesh if no interval needs or allows a change.
    """
    mesh = errors.mesh
    if errors.chatters and before is not None and before.chatters:
        has_halved = errors.largest.max() < before.largest.max() / 2
        if errors.may_be_singular or not has_halved:
            return replace(mesh, controls="constant")
    parts, degrees = _parts_and_degrees(errors, accuracy)
    inaccurate = errors.largest > accuracy
    starts: list[float] = []
    new_degrees: list[int] = []
    for index, (first, last) in enumerate(pairwise(mesh.breakpoints)):
        margin = _ON_BREAKPOINT * (last - first)
        corners = errors.corners[
            (errors.corners > first + margin) & (errors.corners < last - margin)
        ]
        if inaccurate[index] and len(corners):
            # A signal's corners are known, so go straight to them.
            stride = int(np.ceil(len(corners) / _MOST_PARTS))
            own = np.append(first, corners[stride // 2 :: stride])
            degree = min(mesh.degrees[index], _SPLIT_DEGREE)
        else:
            own = np.linspace(first, last, int(parts[index]), endpoint=False)
            degree = degrees[index]
        starts += own.tolist()
        new_degrees += [int(degree)] * len(own)
    if new_degrees == mesh.degrees.tolist():
        return mesh
    return replace(mesh, intervals=[*starts, 1.0], degree=new_degrees)


def _parts_and_degrees(errors: IntervalErrors, accuracy: float) -> tuple[Array, Array]:
    """For each interval, into how many equal parts it is split, and their degree."""
    degrees = errors.mesh.degrees
    excess = np.maximum(errors.dynamics, errors.constraints) / accuracy
    more = np.ceil(np.log(np.maximum(_MARGIN * excess, 1)) / np.log(np.maximum(degrees, 3)))
    wanted = degrees + np.where(excess > 1, more, 0)
    # A constraint that is missed has a corner nearby.
    corner = errors.constraints > np.maximum(errors.dynamics, accuracy)
    split = (excess > 1) & ((wanted > _HIGHEST_DEGREE) | corner)
    parts = np.where(split, np.maximum(np.ceil(wanted / _SPLIT_DEGREE), 2), 1)
    new_degrees = np.where(split, _SPLIT_DEGREE, wanted)

    # The error at a switch falls only in proportion to the width.
    switching = errors.switches & (excess > 1)
    parts = np.where(switching, np.ceil(_MARGIN * excess), parts)
    new_degrees = np.where(switching, np.minimum(degrees, _SPLIT_DEGREE), new_degrees)

    # The parts that held controls need will mostly mend the dynamics as well.
    held_excess = errors.holding / accuracy
    held_parts = np.where(held_excess > 1, np.ceil(held_excess ** (1 / _HOLDING_ORDER)), 1)
    new_degrees = np.where(held_parts > 1, np.minimum(degrees, _SPLIT_DEGREE), new_degrees)
    parts = np.minimum(np.maximum(parts, held_parts), _MOST_PARTS)

    too_narrow = (parts > 1) & (np.diff(errors.mesh.breakpoints) < _NARROWEST)
    return np.where(too_narrow, 1, parts), np.where(too_narrow, degrees, new_degrees)


def _switches(phase: CollocationTranscription, point: Point) -> Mask:
    """`IntervalErrors.switches`."""
    controls = point.x[phase.controls]
    intervals = phase.grid.point_intervals
    least = np.maximum(_SWITCH_SHARE, _SWITCH_RATE * np.diff(phase.control_grid.fractions))
    jumps = np.abs(np.diff(controls, axis=0)) > least[:, None] * np.ptp(controls, axis=0)
    inside = intervals[1:] == intervals[:-1]
    return np.bincount(intervals[1:], inside & jumps.any(axis=1), phase.mesh.count) > 0


def _corners(own: PhaseErrors) -> Array:
    """`IntervalErrors.corners`."""
    if own.phase.form.free_horizon:
        return np.zeros(0)
    times = [np.zeros(0)]
    for signal in own.result.settings.signals:
        if not signal.hold:
            rates = np.diff(signal.values, axis=0) / np.diff(signal.times)[:, None]
            straight = np.isclose(rates[1:], rates[:-1], rtol=1e-9, atol=0).all(axis=1)
            times.append(signal.times[1:-1][~straight])
    bends = inner_fractions(np.concatenate(times), own.result.span)
    return np.union1d(bends, own.phase.jump_fractions(own.result))

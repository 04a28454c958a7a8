"""Fits the default mesh to the times at which a model jumps or is sampled."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.transcription.standard_form import Formulation

# A held signal with up to this many samples gets a breakpoint at each, so that `parameters=` may
# give it other values. A longer one gets them only where it changes.
_MOST_HELD_SAMPLES = 200
# Up to this many times of `ocp.at` are conditions, at which the optimum has corners. More than
# that are measurements.
_MOST_WAYPOINTS = 25
_SHORTEST_INTERVAL = 1e-9  # of the horizon: closer times count as one


def required_breakpoints(form: Formulation) -> Array:
    """The fractions of a fixed horizon at which the optimum may have a jump or a corner."""
    if form.free_horizon:
        return np.zeros(0)
    model = form.model
    span = form.times(None)
    parameters = np.concatenate([[], *(parameter.value for parameter in model.parameters)])
    unknown = np.full(form.v.numel(), np.nan)
    times = [form.jumps.times(span, model.signals, unknown, parameters)]
    for index in form.jumps.held:
        if len(model.signals[index].times) <= _MOST_HELD_SAMPLES:
            times.append(model.signals[index].times)
    waypoints = np.unique(np.concatenate([[], *(functional.times for functional in form.sampled)]))
    if len(waypoints) <= _MOST_WAYPOINTS:
        times.append(waypoints)
    return inner_fractions(np.concatenate(times), span)


def inner_fractions(times: Array, span: tuple[float, float]) -> Array:
    """The distinct times that lie inside the span, as rising fractions of it."""
    fractions = np.sort((times - span[0]) / ((span[1] - span[0]) or np.inf))
    fractions = fractions[(fractions > 0) & (fractions < 1 - _SHORTEST_INTERVAL)]
    return fractions[np.diff(fractions, prepend=0.0) > _SHORTEST_INTERVAL]


def fitted_to(form: Formulation, mesh: Mesh) -> Mesh:
    """A uniform mesh with the required breakpoints put in, and no interval longer than before."""
    if form.stepped:  # There the mesh is part of the model: it sets the length of a step.
        return mesh
    required = required_breakpoints(form)
    nearest = np.round(required * mesh.count) / mesh.count
    if np.all(np.abs(required - nearest) < form.side_margin):
        return mesh
    pieces = []
    for start, end in pairwise([0.0, *required, 1.0]):
        count = max(1, int(np.ceil((end - start) * mesh.count - _SHORTEST_INTERVAL)))
        pieces.append(start + (end - start) * np.arange(count) / count)
    return replace(mesh, intervals=np.concatenate([*pieces, [1.0]]))

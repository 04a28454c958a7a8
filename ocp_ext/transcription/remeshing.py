"""Coarser and finer versions of a phase's mesh, which keep its scheme and its grading."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp_ext.arrays import Indices
from ocp_ext.modeling.mesh import Collocation, Mesh, Shooting
from ocp_ext.transcription.phase import PhaseTranscription


def coarser(phase: PhaseTranscription, merged: int) -> Mesh:
    """The phase's mesh with every `merged` intervals joined into one."""
    mesh = phase.mesh
    if merged <= 1 or phase.form.stepped:  # in a model of steps, the intervals are the model's
        return mesh
    firsts = np.arange(0, mesh.count, merged)
    # Breakpoints at which the model jumps are kept.
    jumps = np.isin(mesh.breakpoints[:-1], phase.required_breakpoints)
    firsts = np.union1d(firsts, np.flatnonzero(jumps))
    breakpoints = np.append(mesh.breakpoints[firsts], 1.0)
    if isinstance(mesh, Collocation):
        degrees = np.maximum.reduceat(mesh.degrees, firsts)
        return replace(mesh, intervals=breakpoints, degree=degrees)
    assert isinstance(mesh, Shooting)
    # An explicit integrator needs its step length to stay stable.
    steps = mesh.steps and mesh.steps * merged
    return replace(mesh, intervals=breakpoints, steps=steps)


def finer(mesh: Collocation, parts: Indices) -> Collocation:
    """The mesh with each interval cut into its number of equal parts."""
    degree = mesh.degree if isinstance(mesh.degree, int) else np.repeat(mesh.degrees, parts)
    if isinstance(mesh.intervals, int) and (parts == parts[0]).all():
        return replace(mesh, intervals=int(parts.sum()), degree=degree)
    edges = mesh.breakpoints
    positions = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    inner = np.repeat(edges[:-1], parts) + positions * np.repeat(np.diff(edges) / parts, parts)
    return replace(mesh, intervals=np.append(inner, 1.0), degree=degree)


def with_held_controls(mesh: Mesh) -> Mesh:
    """The mesh with one value of each control on each interval, so that none can chatter."""
    return replace(mesh, controls="constant") if isinstance(mesh, Collocation) else mesh

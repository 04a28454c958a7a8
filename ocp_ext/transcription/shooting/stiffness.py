"""Chooses a shooting mesh's integrator from how fast the model moves at its guess."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp_ext.modeling.mesh import Shooting
from ocp_ext.transcription.numeric_values import Resolver
from ocp_ext.transcription.phase import evaluate_rows
from ocp_ext.transcription.shooting.integrators import has_black_box
from ocp_ext.transcription.standard_form import Formulation

_PROBES = np.linspace(0, 1, 5)
_USUAL_STEPS, _MOST_STEPS = 4, 12  # beyond this many explicit steps, implicit ones are cheaper
_STABLE = 2.0  # RK4 is stable up to a step × rate of about 2.8
_LARGEST_EIGENPROBLEM = 300


def settled(form: Formulation, mesh: Shooting) -> Shooting:
    """The mesh with an integrator of its own: RK4 where a few steps are stable, or else Radau."""
    if mesh.integrator != "auto":
        return mesh
    widest = float(np.diff(mesh.breakpoints).max())
    reach = widest * _fastest_rate(form, widest / (mesh.steps or _USUAL_STEPS))
    steps = mesh.steps or (
        1 if form.stepped else int(np.clip(np.ceil(reach), _USUAL_STEPS, _MOST_STEPS))
    )
    if reach > _STABLE * steps:
        return replace(mesh, integrator="radau")
    return replace(mesh, integrator="rk4", steps=steps)


def _fastest_rate(form: Formulation, step: float) -> float:
    """The largest |eigenvalue| along the guess, times the horizon. Black boxes are not called."""
    size, rates = form.x.numel(), form.function("rates", [form.rates])
    if size == len(form.stepped) or has_black_box(rates):
        return 0.0
    try:
        jacobian = ca.jacobian(form.rates, form.x)
    except RuntimeError:
        return 0.0  # the program's own check says what cannot be differentiated
    small = size <= _LARGEST_EIGENPROBLEM
    # No eigenvalue exceeds the largest sum of a row's magnitudes.
    measure = ca.vec(jacobian) if small else ca.sum2(ca.fabs(jacobian))
    settings = Resolver(form).resolve({})
    v = settings.guess(form.constants, np.zeros(1), 0, 1)
    t0, tf = form.times(v[0])
    times = t0 + _PROBES * (tf - t0)
    x, u = (settings.guess(kind, _PROBES, t0, tf) for kind in (form.states, form.controls))
    v, p = (np.tile(row, (len(times), 1)) for row in (v, settings.parameters))
    arguments = [x, u, v, times[:, None], settings.signals_at(times), p]
    # A guess of zeros hides the speed of products, so look one step on as well.
    moved = x + step * (tf - t0) * evaluate_rows(rates, arguments)
    lower, upper = (settings.joined(form.states, key) for key in ("lower", "upper"))
    pace = form.function("pace", [ca.densify(measure)])
    found = np.vstack(
        [evaluate_rows(pace, [at, *arguments[1:]]) for at in (x, np.clip(moved, lower, upper))]
    )
    found = np.where(np.isfinite(found), found, 0.0)
    speeds = np.linalg.eigvals(found.reshape(-1, size, size)) if small else found
    return float(np.abs(speeds).max() * (tf - t0))

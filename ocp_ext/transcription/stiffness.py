"""Chooses a shooting mesh's integrator from how fast the model moves at its guess."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp_ext.modeling.mesh import Shooting
from ocp_ext.transcription.formulation import Formulation
from ocp_ext.transcription.horizon import evaluate_rows
from ocp_ext.transcription.integrators import has_black_box
from ocp_ext.transcription.settings import Resolver

_PROBES = np.linspace(0, 1, 5)
_USUAL_STEPS, _MOST_STEPS = 4, 12  # beyond this many explicit steps, implicit ones are cheaper
_STABLE = 2.0  # RK4 is stable up to a step × rate of about 2.8
_LARGEST_EIGENPROBLEM = 300


def settled(form: Formulation, mesh: Shooting) -> Shooting:
    """The mesh with an integrator of its own: RK4 where a few steps are stable, or else Radau."""
    if mesh.integrator != "auto":
        return mesh
    reach = _fastest_rate(form) * np.diff(mesh.breakpoints).max()
    steps = mesh.steps or (
        1 if form.stepped else int(np.clip(np.ceil(reach), _USUAL_STEPS, _MOST_STEPS))
    )
    if reach > _STABLE * steps:
        return replace(mesh, integrator="radau")
    return replace(mesh, integrator="rk4", steps=steps)


def _fastest_rate(form: Formulation) -> float:
    """The largest |eigenvalue| along the guess, times the horizon. Black boxes are not called."""
    size = form.x.numel()
    if size == len(form.stepped) or has_black_box(form.function("rates", [form.rates])):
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
    found = evaluate_rows(form.function("pace", [ca.densify(measure)]), arguments)
    found = np.where(np.isfinite(found), found, 0.0)
    rates = np.linalg.eigvals(found.reshape(-1, size, size)) if small else found
    return float(np.abs(rates).max() * (tf - t0))

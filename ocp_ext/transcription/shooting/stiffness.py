"""Chooses a shooting mesh's integrator from how fast the model moves at its guess.

An explicit step h is stable while h·|λ| stays small for every eigenvalue λ of the rates' Jacobian.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp_ext.modeling.mesh import Shooting
from ocp_ext.transcription.numeric_values import Resolver
from ocp_ext.transcription.results import evaluate_rows
from ocp_ext.transcription.shooting.integrators import has_black_box
from ocp_ext.transcription.size_check import estimated_entries
from ocp_ext.transcription.standard_form import Formulation

_PROBES = np.linspace(0, 1, 5)  # the fractions of the horizon at which the guess is examined
_USUAL_STEPS = 4
_MOST_STEPS = 12  # beyond this many explicit steps, implicit ones are cheaper
_STABLE = 2.0  # RK4 is stable up to an h·|λ| of about 2.8
_LARGEST_EIGENPROBLEM = 300  # with more states, a bound stands for the eigenvalues
_LARGEST_JACOBIAN = 1_000_000  # entries: a larger one would take longer than the solve


def with_integrator(form: Formulation, mesh: Shooting) -> Shooting:
    """The mesh with "auto" resolved: to RK4 where a few steps are stable, and else to Radau."""
    if mesh.integrator != "auto":
        return mesh
    widest = float(np.diff(mesh.breakpoints).max())
    stiffness = widest * _fastest_rate(form, widest / (mesh.steps or _USUAL_STEPS))
    needed = 1 if form.stepped else int(np.clip(np.ceil(stiffness), _USUAL_STEPS, _MOST_STEPS))
    steps = mesh.steps or needed
    if stiffness > _STABLE * steps:
        return replace(mesh, integrator="radau")
    return replace(mesh, integrator="rk4", steps=steps)


def _fastest_rate(form: Formulation, step: float) -> float:
    """The largest |eigenvalue| along the guess, times the horizon. Black boxes are not called."""
    size = form.x.numel()
    rates = form.function("rates", [form.rates])
    if size == len(form.stepped) or has_black_box(rates):
        return 0.0
    if size**2 > _LARGEST_JACOBIAN and estimated_entries(rates) > _LARGEST_JACOBIAN:
        return 0.0
    try:
        jacobian = ca.jacobian(form.rates, form.x)
    except RuntimeError:
        return 0.0  # The NLP's own check says what cannot be differentiated.
    small = size <= _LARGEST_EIGENPROBLEM
    # No eigenvalue exceeds the largest sum of a row's magnitudes.
    entries = ca.vec(jacobian) if small else ca.sum2(ca.fabs(jacobian))
    entries_at = form.function("jacobian", [ca.densify(entries)])

    settings = Resolver(form).resolve({})
    constants = settings.guess(form.constants, np.zeros(1), 0, 1)
    t0, tf = form.times(constants[0])
    times = t0 + _PROBES * (tf - t0)
    x, u = (settings.guess(kind, _PROBES, t0, tf) for kind in (form.states, form.controls))
    v, p = (np.tile(row, (len(times), 1)) for row in (constants, settings.parameters))
    others = [u, v, times[:, None], settings.signals_at(times), p]
    # A guess of zeros hides the speed of products, so look one step on as well.
    moved = x + step * (tf - t0) * evaluate_rows(rates, [x, *others])
    moved = np.clip(moved, *(settings.joined(form.states, key) for key in ("lower", "upper")))
    found = np.vstack([evaluate_rows(entries_at, [states, *others]) for states in (x, moved)])
    found = np.where(np.isfinite(found), found, 0.0)
    speeds = np.linalg.eigvals(found.reshape(-1, size, size)) if small else found
    return float(np.abs(speeds).max() * (tf - t0))

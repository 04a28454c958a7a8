"""Refuses a transcription that is beyond the size limits, before it takes the time or memory."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ocp_ext.errors import ModelError
from ocp_ext.modeling.mesh import BSpline, Collocation, Gauss, Mesh, MultipleShooting, Shooting
from ocp_ext.nlp.compiled import probed_column_counts
from ocp_ext.size_limits import MAX_ENTRIES, MAX_VARIABLES
from ocp_ext.transcription.standard_form import Formulation

# Finding a dense pattern takes cubic time, so a wide one is first judged from this many columns.
_PROBED_COLUMNS = 64
# The fullest few of them are left out, as one dense column says nothing of the others.
_OUTLYING_COLUMNS = 4


def check_size(what: str, variables: int, entries: int) -> None:
    """Raise a `ModelError` if `what` gives too many variables or matrix entries."""
    if variables > MAX_VARIABLES or entries > MAX_ENTRIES:
        raise ModelError(
            f"{what} give this model {variables:,} variables and {entries:,} matrix entries, which "
            f"is beyond the limits of {MAX_VARIABLES:,} and {MAX_ENTRIES:,}. Use a coarser mesh."
        )


def estimated_entries(function: ca.Function) -> int:
    """About how many entries the Jacobian in the first input has, judged from a few columns."""
    inputs = function.numel_in(0)
    if inputs <= _PROBED_COLUMNS:
        return int(function.jac_sparsity(0, 0).nnz())
    counts = np.sort(probed_column_counts(function, _PROBED_COLUMNS))
    return int(inputs * counts[:-_OUTLYING_COLUMNS].mean())


def check_phases(phases: Sequence[tuple[Formulation, Mesh]]) -> None:
    """Check the sizes of all the phases together."""
    sizes = np.array([_sizes(form, mesh) for form, mesh in phases], dtype=object)
    what = f"{sum(mesh.count for _, mesh in phases):,} intervals"
    if all(isinstance(mesh, Collocation) for _, mesh in phases):
        degrees = np.concatenate([m.degrees for _, m in phases if isinstance(m, Collocation)])
        what = f"{degrees.sum():,} points in {what} of degree up to {degrees.max()}"
    if len(phases) > 1:
        what += f" in {len(phases)} phases"
    check_size(what, *sizes.sum(axis=0))


def _sizes(form: Formulation, mesh: Mesh) -> tuple[int, int]:
    """A phase's variables, and the entries that its dynamics give the Jacobian at the least."""
    states = form.x.numel()
    controls = form.u.numel()
    if isinstance(mesh, Collocation):
        points = int(mesh.degrees.sum())
        nodes = points + mesh.count * isinstance(mesh, Gauss)
        differences = int((mesh.degrees**2).sum()) * states
        return nodes * states + points * controls, max(differences, _dense_entries(form, points))
    assert isinstance(mesh, Shooting)
    spline = mesh.controls
    coefficients = spline.coefficients if isinstance(spline, BSpline) else mesh.count
    if isinstance(mesh, MultipleShooting):
        variables = (mesh.count + 1) * states + coefficients * controls
        return variables, _dense_entries(form, mesh.count)
    return states + coefficients * controls, 0


def _dense_entries(form: Formulation, points: int) -> int:
    """The entries of the rates' Jacobians at so many points, or zero if those cannot be many."""
    if points * form.x.numel() ** 2 <= MAX_ENTRIES:
        return 0
    return points * estimated_entries(form.rates_function())

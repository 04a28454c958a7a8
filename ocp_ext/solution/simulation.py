"""Checks a solution against a simulation of its controls by an adaptive integrator."""

from __future__ import annotations

import io
from collections.abc import Mapping
from contextlib import redirect_stderr
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, excess
from ocp_ext.errors import ModelError
from ocp_ext.modeling.mesh import Gauss, Lobatto
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.blackbox.cache import BoxSession
from ocp_ext.nlp.mapped import Mapped
from ocp_ext.nlp.problem import Point
from ocp_ext.report.tables import as_text
from ocp_ext.solution.context import SolveContext
from ocp_ext.trajectory import Trajectory, unbounded
from ocp_ext.transcription.basis import through_pieces, times_at, within
from ocp_ext.transcription.error_estimate import state_scales
from ocp_ext.transcription.nlp import OcpNlp
from ocp_ext.transcription.phase import PhaseTranscription, Result, Samples
from ocp_ext.transcription.quadrature import rule
from ocp_ext.transcription.shooting.algebraic import equations
from ocp_ext.transcription.shooting.integrators import CVODES, scalar_form
from ocp_ext.transcription.standard_form import entry_names, slices

_ALONG = rule(Lobatto, 8).nodes  # where states are compared in each piece of time


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """By name, the largest over time and over a state's entries. Infinite if the simulation fails.

    Attributes:
        errors: Between the solution and a simulation from its first state, in the user's units.
        relative_errors: The same, for each entry's largest magnitude.
        local_errors: Relative too, but restarted from the solution at each breakpoint. Where these
            are small and the others are not, the mesh is good and the system is unstable.
        violations: By which the simulation misses states' bounds and path constraints.
        simulated: The simulation's states.
    """

    errors: Mapping[str, float]
    relative_errors: Mapping[str, float]
    local_errors: Mapping[str, float]
    violations: Mapping[str, float]
    simulated: Mapping[str, Trajectory]

    @property
    def worst(self) -> float:
        """The largest relative error."""
        return max(self.relative_errors.values(), default=0.0)

    def __repr__(self) -> str:
        columns = {
            "error": self.errors,
            "relative": self.relative_errors,
            "local": self.local_errors,
            "violation": self.violations,
        }
        rows = [
            {"name": name, **{title: column.get(name) for title, column in columns.items()}}
            for name in {**self.errors, **self.violations}
        ]
        return as_text(rows, dict.fromkeys(columns, ".2e")) if rows else "There are no states."


def verify(origin: SolveContext, point: Point) -> Verification:
    """Simulate the controls, as `solution[name](t)` gives them. Each phase has its own start."""
    if not isinstance(origin.nlp, OcpNlp):
        raise ModelError("Only the solution of an Ocp or of Phases has dynamics to verify.")
    found: list[dict[str, Any]] = [{} for _ in range(5)]
    errors, relative, local, violations, simulated = found
    for horizon, result in origin.nlp.phases(point, origin.instance):
        form, paths = horizon.form, horizon.trajectories(result)
        if form.stepped:
            raise ModelError(
                f"{entry_names(form.states)[form.stepped[0]]!r} is given by ocp.step, so there is "
                "no differential equation to verify it against."
            )
        edges = _pieces(horizon, result, paths)
        # Just inside each piece, so that a control which jumps is taken on the right side.
        inward = np.clip(_ALONG, 1e-9, 1 - 1e-9)
        claimed = sampled(horizon, result, paths, within(edges, _ALONG).ravel())
        applied = sampled(horizon, result, paths, within(edges, inward).ravel())
        scales = state_scales(horizon, claimed.states, origin.scaling)
        whole, restarted = _simulate(horizon, result, paths, edges, claimed.states, scales)
        gaps, local_gaps = (_largest(states - claimed.states) for states in (whole, restarted))
        pieces = whole.reshape(len(edges) - 1, len(_ALONG), len(scales))
        times, coefficients = times_at(edges, result.span), through_pieces(_ALONG, pieces)
        at_edges = np.vstack([pieces[:, 0], whole[-1]])
        for name, at in slices(form.states).items():
            errors[name], relative[name] = float(gaps[at].max()), float((gaps / scales)[at].max())
            local[name] = float((local_gaps / scales)[at].max())
            simulated[name] = Trajectory(
                name, "state", times, at_edges[:, at], times, coefficients[..., at]
            )
            given = result.settings.quantities[name]
            if np.isfinite([given.lower, given.upper]).any():
                violations[name] = float(
                    _largest(excess(whole[:, at], given.lower, given.upper)).max()
                )
        for constraint in form.path:
            values = horizon.evaluate(result, constraint.expression, replace(applied, states=whole))
            missed = excess(values, *result.settings.limits[constraint.name])
            violations[constraint.name] = float(_largest(missed).max())
    return Verification(*found)


def _largest(values: Array) -> Array:
    return np.asarray(np.where(np.isnan(values), np.inf, np.abs(values)).max(axis=0))


def _pieces(horizon: PhaseTranscription, result: Result, paths: Mapping[str, Trajectory]) -> Array:
    """The fractions of the horizon between which controls and signals are polynomials."""
    (t0, tf), nodes = result.span, horizon.mesh.breakpoints
    corners = [paths[control.name].breakpoints for control in horizon.form.controls]
    corners += [signal.times for signal in result.settings.signals]
    others = (np.unique(np.concatenate([[], *corners])) - t0) / ((tf - t0) or np.inf)
    others = others[(others > 0) & (others < 1) & (np.diff(others, prepend=-np.inf) > 1e-12)]
    after = np.searchsorted(nodes, others)
    return np.union1d(
        nodes, others[np.minimum(nodes[after] - others, others - nodes[after - 1]) > 1e-12]
    )


def _simulate(
    horizon: PhaseTranscription,
    result: Result,
    paths: dict[str, Trajectory],
    edges: Array,
    claimed: Array,
    scales: Array,
) -> tuple[Array, Array]:
    """States shaped like `claimed`: from its first alone, and restarted at each breakpoint."""
    form, count = horizon.form, len(edges) - 1
    if not len(scales):
        return claimed, claimed
    terms = max([2, *(paths[control.name]._coefficients.shape[1] for control in form.controls)])
    along = rule(Gauss, terms).nodes[1:-1]
    polynomials = {name: unbounded(path) for name, path in paths.items()}
    arguments = result.arguments(
        sampled(horizon, result, polynomials, within(edges, along).ravel())
    )
    inputs = np.hstack([arguments[1], arguments[3], arguments[4]]).reshape(count, terms, -1)
    durations = np.diff(edges) * (result.span[1] - result.span[0])
    data = np.column_stack([through_pieces(along, inputs).reshape(count, -1), durations])
    advance = Mapped(_integrator(horizon, result, terms, scales), may_raise=True)
    runs = np.repeat(claimed.reshape(1, count, len(_ALONG), -1), 2, axis=0)
    restarts = np.isin(edges, horizon.mesh.breakpoints)
    # CasADi prints its inputs when an integrator gives up.
    with BoxSession().serving_callbacks(), redirect_stderr(io.StringIO()):
        for restarting, run in enumerate(runs):
            for piece in range(count):
                if piece and not (restarting and restarts[piece]):
                    run[piece, 0] = run[piece - 1, -1]
                run[piece, 1:] = np.nan
                if np.isfinite(run[piece, 0]).all():
                    later = advance(run[piece, :1] / scales, data[piece : piece + 1])
                    run[piece, 1:] = later.reshape(-1, len(scales)) * scales
    return runs[0].reshape(claimed.shape), runs[1].reshape(claimed.shape)


def _integrator(
    horizon: PhaseTranscription, result: Result, terms: int, scales: Array
) -> ca.Function:
    """(scaled states, the inputs' Legendre coefficients and the duration) -> the later states."""
    form, settings = horizon.form, result.settings
    x, along = ca.MX.sym("x", len(scales)), ca.MX.sym("along")
    edges = np.cumsum([0, form.u.numel(), 1, form.signals.numel()]).tolist()
    data = ca.MX.sym("data", edges[-1] * terms + 1)
    legendre = [ca.MX(1), 2 * along - 1]
    for k in range(1, terms - 1):
        legendre.append(((2 * k + 1) * legendre[1] * legendre[k] - k * legendre[k - 1]) / (k + 1))
    u, t, signals = ca.vertsplit(ca.reshape(data[:-1], edges[-1], terms) @ stack(legendre), edges)
    lower, upper = (ca.DM(settings.joined(form.controls, key)) for key in ("lower", "upper"))
    rates, algebraic = form.rates, equations(form.model)
    # Where the equations do not determine them, algebraic variables are applied like controls.
    if algebraic.z.numel() and algebraic.solvable:
        rates = ca.substitute(
            rates, algebraic.z, algebraic.root(algebraic.z, _sizes(horizon, result))
        )
    slope = scalar_form(form.function("rates", [rates]))(
        x * scales,
        ca.fmin(ca.fmax(u, lower), upper),
        result.constants,
        t,
        signals,
        settings.parameters,
    )
    system = {"x": x, "t": along, "p": data, "ode": ca.densify(data[-1] * slope / scales)}
    options = {**CVODES, "reltol": 1e-12, "abstol": 1e-13, "max_num_steps": 100_000}
    integrator = ca.integrator("verify", "cvodes", system, 0, _ALONG[1:], options)
    return ca.Function("advance", [x, data], [ca.vec(integrator(x0=x, p=data)["xf"])])


def _sizes(horizon: PhaseTranscription, result: Result) -> Array:
    """The largest magnitudes of the algebraic variables."""
    controls = horizon.form.controls
    algebraic = [q.kind == "algebraic" for q in controls for _ in range(q.size)]
    sizes = np.abs(result.point.x[horizon.controls[:, algebraic]]).max(axis=0)
    return np.where(sizes > 0, sizes, 1.0)


def sampled(
    horizon: PhaseTranscription, result: Result, paths: dict[str, Trajectory], at: Array
) -> Samples:
    """The controls as a user would apply them, and the states with no regard to their bounds."""
    times, form = times_at(at, result.span), horizon.form
    none = np.zeros((len(times), 0))
    states = [unbounded(paths[s.name]).sample(times) for s in form.states]
    controls = [paths[control.name].sample(times) for control in form.controls]
    return Samples(at, np.hstack([none, *states]), np.hstack([none, *controls]))

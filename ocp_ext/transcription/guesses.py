"""Other guesses for a transcribed problem, for when the default one leads nowhere.

Each function leaves alone what the user has guessed, and takes an unscaled evaluator.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Point
from ocp_ext.nlp.validation import evaluation_fault
from ocp_ext.transcription.basis import times_at
from ocp_ext.transcription.nlp import OcpNlp
from ocp_ext.transcription.phase import PhaseTranscription
from ocp_ext.transcription.results import Result, Samples
from ocp_ext.transcription.standard_form import Formulation, slices


@dataclass(frozen=True)
class _Settings:
    # Where in its range a quantity without a guess is put. The very middle is often zero, or a
    # point of symmetry at which derivatives vanish.
    share_of_range: float = 0.55
    # Without two bounds, it moves this share of its scale factor away from zero or its one bound.
    share_of_factor: float = 0.1
    # Bounds that span more scale factors than this are only there for safety.
    widest_range: float = 1e3
    # Putting a quantity back to its default guess costs an evaluation, so few are tried.
    most_put_back: int = 50
    # A simulation is only a guess, so it is rough and short.
    simulation_tol: float = 1e-3
    most_rate_calls: int = 3000
    input_samples: int = 200


_SETTINGS = _Settings()


def free_final_times(nlp: OcpNlp) -> Indices:
    """The variables that are the final times of phases."""
    found = []
    for phase in nlp.horizons:
        constants = slices(phase.form.constants)
        if phase.form.tf.is_symbolic() and phase.form.tf.name() in constants:
            found.append(phase.constants[constants[phase.form.tf.name()]][0])
    return np.array(found, dtype=np.intp)


def stretched_times(nlp: OcpNlp, x: Array, ratio: float) -> Array:
    """The free final times in `x`, each moved `ratio` times as far from the problem's start."""
    first = nlp.horizons[0]
    start_time = first.form.times(x[first.constants])[0]
    return start_time + ratio * (x[free_final_times(nlp)] - start_time)


def linear_controls(form: Formulation) -> Mask:
    """The entries of the controls that enter the dynamics and the integrands only linearly."""
    try:
        curved = ca.which_depends(ca.vertcat(form.rates, form.integrands), form.u, 2, False)
    except RuntimeError:  # CasADi cannot differentiate some function of the user's
        return np.zeros(form.u.numel(), dtype=bool)
    return ~np.array(curved, dtype=bool)


def may_be_bang_bang(nlp: OcpNlp, instance: Instance) -> bool:
    """Whether a control with two bounds enters a nonlinear model, and its cost, only linearly."""
    for phase in nlp.horizons:
        form = phase.form
        if form.stepped or not phase.controls.size:
            continue
        controls = phase.controls[0]
        bounded = np.isfinite(instance.ubx[controls] - instance.lbx[controls])
        if bounded.any() and (bounded & linear_controls(form)).any():
            return not ca.is_linear(form.rates, ca.vertcat(form.x, form.u))
    return False


def off_zero(problem: Evaluator, share_of_factor: float = _SETTINGS.share_of_factor) -> Array:
    """The guess, with what has none moved from zero or a bound to well inside its bounds.

    At zero, a norm has no derivative, and a product hides what it depends on.
    """
    nlp = _ocp(problem)
    x = problem.instance.guess
    lower = problem.lbx
    upper = problem.ubx
    with np.errstate(all="ignore"):  # bounds may be infinite, and the model too at its guess
        factors = nlp.variable_factors(problem, x)
        inside = lower + _SETTINGS.share_of_range * (upper - lower)
    step = share_of_factor * factors
    stepped = np.where(x + step < upper, x + step, x - step)
    moved = np.where(upper - lower <= _SETTINGS.widest_range * factors, inside, stepped)
    moved = np.where(_unguessed(nlp, problem.instance), np.clip(moved, lower, upper), x)
    nlp.define_auxiliaries(moved, problem.instance)
    return moved


def nearest_evaluable(problem: Evaluator) -> Array:
    """The guess, with only those quantities off zero at which the model could not be evaluated."""
    guess = problem.instance.guess
    if evaluation_fault(problem, guess) is None:
        return guess
    x = off_zero(problem, share_of_factor=1.0)
    quantities = problem.nlp.quantities(problem.instance)
    for quantity in np.unique(quantities[x != guess])[: _SETTINGS.most_put_back]:
        trial = np.where(quantities == quantity, guess, x)
        if evaluation_fault(problem, trial) is None:
            x = trial
    _ocp(problem).define_auxiliaries(x, problem.instance)
    return x


def simulated(problem: Evaluator, x: Array) -> Array:
    """`x` with the states that its controls give, wherever the user has left them open.

    A state with a guess or a final value stays as it is. So do all those of a phase whose
    simulation fails.
    """
    nlp = _ocp(problem)
    x = x.copy()
    reached: dict[str, Array] = {}  # where the phase before left each state, by its plain name
    for phase, result in nlp.phases(Point(x, np.zeros(nlp.n), np.zeros(nlp.m)), problem.instance):
        form = phase.form
        if not phase.states.size:
            continue  # single shooting simulates them anyway
        states = {
            name.removeprefix(form.model.prefix): at for name, at in slices(form.states).items()
        }
        first = x[phase.states[0]]
        for name in states.keys() & reached.keys():
            if len(reached[name]) == len(first[states[name]]):
                first[states[name]] = reached[name]
        first = np.clip(first, problem.lbx[phase.states[0]], problem.ubx[phase.states[0]])
        with problem.counters.boxes.serving_callbacks():
            path = _simulate(phase, result, first)
        reached = {} if path is None else {name: path[-1, at] for name, at in states.items()}
        if path is not None:
            _write_open_states(phase, result, path, x)
    nlp.define_auxiliaries(x, problem.instance)
    return np.clip(x, problem.lbx, problem.ubx)


def _ocp(problem: Evaluator) -> OcpNlp:
    assert isinstance(problem.nlp, OcpNlp)
    return problem.nlp


def _write_open_states(phase: PhaseTranscription, result: Result, path: Array, x: Array) -> None:
    for block in phase.variable_blocks:
        given = result.settings.quantities[block.item.name]
        if given.quantity.declared_kind == "state" and not callable(given.guess):
            is_open = np.isnan(given.guess) & np.isnan(given.final)
            entries = slices(phase.form.states)[block.item.name]
            values = block.sites.encode(_interpolated(path[:, entries], block.sites.fractions))
            x[block.indices[:, is_open]] = values[:, is_open]


def _unguessed(nlp: OcpNlp, instance: Instance) -> Mask:
    """The variables of quantities that have no guess, and no initial or final value either."""
    found = np.zeros(nlp.n, dtype=bool)
    point = Point(instance.guess, np.zeros(nlp.n), np.zeros(nlp.m))
    for phase, result in nlp.phases(point, instance):
        blocks = {block.item.name: block.indices for block in phase.variable_blocks}
        for name, entries in slices(phase.form.constants).items():
            blocks[name] = phase.constants[None, entries]
        for name, indices in blocks.items():
            given = result.settings.quantities[name]
            if (
                given.quantity.kind != "auxiliary"
                and not given.quantity.helper
                and not callable(given.guess)
            ):
                nothing = np.isnan(given.guess) & np.isnan(given.initial) & np.isnan(given.final)
                found[indices] = nothing
    # A state that continues from the phase before has taken its guess from there.
    return np.asarray(found & (instance.guess == np.clip(0.0, instance.lbx, instance.ubx)))


class _TooSlow(Exception):
    """A simulation has used up its calls of the model."""


def _simulate(phase: PhaseTranscription, result: Result, first: Array) -> Array | None:
    """The states at evenly spaced times, a row for each. None if the simulation fails."""
    from scipy.integrate import solve_ivp

    form = phase.form
    fractions = np.linspace(0, 1, _SETTINGS.input_samples)
    paths = phase.trajectories(result)
    times = times_at(fractions, result.span)
    guessed = [
        np.hstack([np.zeros((len(times), 0)), *(paths[q.name].sample(times) for q in quantities)])
        for quantities in (form.states, form.controls)
    ]
    samples = Samples(fractions, *guessed)
    _, *inputs = result.arguments(samples)
    duration = result.span[1] - result.span[0]
    lower, upper = (result.settings.joined(form.states, key) for key in ("lower", "upper"))
    rates = form.rates_function()
    calls = 0

    def derivative(fraction: float, states: Array) -> Array:
        nonlocal calls
        calls += 1
        if calls > _SETTINGS.most_rate_calls:
            raise _TooSlow
        now = [_interpolated(values, np.array([fraction]))[0] for values in inputs]
        found = rates(np.clip(states, lower, upper), *now, duration / phase.mesh.count)
        return np.asarray(duration * found.full().ravel())

    tol = _SETTINGS.simulation_tol
    least_error = tol * np.where(first == 0, tol, np.abs(first))
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            found = solve_ivp(
                derivative, (0, 1), first, "BDF", fractions, rtol=tol, atol=least_error
            )
    except (_TooSlow, ValueError):  # SciPy raises the second for a Jacobian with NaN
        return None
    return np.asarray(found.y.T) if found.success and np.isfinite(found.y).all() else None


def _interpolated(values: Array, fractions: Array) -> Array:
    """Straight lines between rows that are evenly spaced over the horizon."""
    position = np.clip(fractions, 0, 1) * (len(values) - 1)
    before = np.minimum(position.astype(int), len(values) - 2)
    share = (position - before)[:, None]
    return np.asarray((1 - share) * values[before] + share * values[before + 1])

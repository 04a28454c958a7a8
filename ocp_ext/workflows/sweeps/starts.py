"""Starting points for a sweep, drawn at random or written as guesses."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp_ext.arrays import NO_BOUND, Array
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.modeling.quantities import as_numbers
from ocp_ext.nlp.problem import Instance, NamedResults, Nlp, Point
from ocp_ext.nlp.status import Status
from ocp_ext.solution.solution import Solution, failure, name_of
from ocp_ext.trajectory import Trajectory, constant_trajectory, linear_trajectory
from ocp_ext.transcription.nlp import OcpNlp

# A random trajectory is straight between this many times, since noise has no shape to follow.
_KNOTS = 4


@dataclass(frozen=True)
class RandomStart:
    """The `number`th random start of a sweep. The worker draws it, as only it has the program."""

    seed: int
    number: int


def as_start(given: Any, nlp: Nlp | None, parameters: Mapping[str, Any]) -> Solution | None:
    """Return a start in the form that `solve` takes.

    `given` is None, a solution, a `RandomStart`, guesses by name, or a vector of variables.
    """
    if given is None or isinstance(given, Solution):
        return given
    if nlp is None:
        raise ModelError("This plugin starts only from a Solution. Give a list of those as starts.")
    instance = nlp.instance(parameters)
    if isinstance(given, RandomStart):
        x, paths = _drawn(nlp, instance, np.random.default_rng([given.seed, given.number]))
    elif isinstance(given, Mapping):
        x, paths = _named(nlp, instance, given)
    else:
        x = as_numbers(given, "start").ravel()
        paths = {}
        if len(x) != nlp.n:
            raise ModelError(f"The start has {len(x)} numbers, but there are {nlp.n} variables.")
    reading = NamedResults({**_read(nlp, instance, x), **paths})
    if paths:
        # With no vector, the program carries the trajectories over, as from another mesh.
        x = np.zeros(0)
        g = np.zeros(0)
    else:
        # A solution has an entry for each of the user's constraints, of which some became bounds.
        point = Point(x, np.zeros(nlp.n), np.zeros(nlp.m))
        g = np.zeros_like(nlp.postsolve(point, np.zeros(nlp.m), instance)[0].lam_g)
    blank = replace(failure("", "A guess."), status=Status.NOT_VERIFIED)
    return replace(blank, x=x, g=g, lam_x=0 * x, lam_g=g, _source=reading)


def _read(nlp: Nlp, instance: Instance, x: Array) -> Mapping[str, Trajectory]:
    return nlp.read(Point(x, np.zeros(nlp.n), np.zeros(nlp.m)), instance).trajectories


def _drawn(
    nlp: Nlp, instance: Instance, random: np.random.Generator
) -> tuple[Array, dict[str, Trajectory]]:
    """Draw variables and trajectories uniformly between their bounds.

    A missing bound is taken to be the guess's own size, and at least 1, away from the guess.
    """
    guess = np.clip(instance.guess, instance.lbx, instance.ubx)
    reach = np.maximum(np.abs(guess), 1)
    lower = np.where(instance.lbx > -NO_BOUND, instance.lbx, guess - reach)
    upper = np.where(instance.ubx < NO_BOUND, instance.ubx, guess + reach)
    x = random.uniform(lower, upper)
    paths = {}
    for name, path in _read(nlp, instance, x).items():
        if path.kind != "constant" and len(path.t) > _KNOTS:
            knots = np.linspace(0, len(path.t) - 1, _KNOTS).round().astype(int)
            times = np.linspace(path.breakpoints[0], path.breakpoints[-1], _KNOTS)
            paths[name] = linear_trajectory(name, path.kind, times, path.values[knots])
    return x, paths


def _named(
    nlp: Nlp, instance: Instance, guesses: Mapping[str, Any]
) -> tuple[Array, dict[str, Trajectory]]:
    """Return the model's guess with these guesses in it, for variables and for trajectories."""
    x = instance.guess.copy()
    paths = {}
    known = _read(nlp, instance, x)
    given = {name_of(key): guess for key, guess in guesses.items()}
    if isinstance(nlp, OcpNlp):  # a guess for "height" is one for "boost.height" too
        in_phases = {name: name.partition(".")[2] for name in known}
        given = {**{name: given[own] for name, own in in_phases.items() if own in given}, **given}
    unknown = given.keys() - known.keys()
    places = {nlp.variable_name(index): index for index in range(nlp.n if unknown else 0)}
    for name, guess in given.items():
        if name in known:
            paths[name] = _guessed(known[name], name, guess)
        elif name in places:
            x[places[name]] = _entries(name, guess, 1)[0]
        else:
            raise ModelError(unknown_name("quantity to guess", name, known or places))
    return x, paths


def _guessed(path: Trajectory, name: str, guess: Any) -> Trajectory:
    """Return a guess, which is numbers or a function of time, on the points of `path`."""
    if path.kind == "constant":
        return constant_trajectory(
            name, _entries(name, guess, path.size), *path.breakpoints[[0, -1]]
        )
    times = np.union1d(path.t, path.breakpoints)
    rows = [_entries(name, guess(t) if callable(guess) else guess, path.size) for t in times]
    return linear_trajectory(name, path.kind, times, np.array(rows))


def _entries(name: str, guess: Any, size: int) -> Array:
    numbers = as_numbers(guess, f"guess for {name!r}").ravel()
    if len(numbers) not in (1, size):
        raise ModelError(f"The guess for {name!r} has {len(numbers)} entries, not {size}.")
    return np.broadcast_to(numbers, size)

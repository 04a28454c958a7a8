"""The derivatives of an optimum by a parameter or an initial state, in the user's names."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.engines.sensitivity import KktSystem, OptimumDerivative
from ocp_ext.errors import ModelError
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Point
from ocp_ext.solution.context import SolveContext
from ocp_ext.solution.names import final_time, look_up, name_of
from ocp_ext.trajectory import Trajectory, with_pieces
from ocp_ext.transcription.basis import gauss_nodes, through_pieces, within

_ENTRY = re.compile(r"(.+)\[(\d+)\]")
_MOST_NAMED = 3  # causes of degeneracy, in a message
_TIME_STEP = 1e-5  # of a polynomial's interval, for its derivative in time


@dataclass(frozen=True, eq=False)
class _Direction:
    """The derivative by one number, and the optimum's tangent that it defines."""

    context: SolveContext
    point: Point  # in the program's own numbering
    instance_at: Callable[[float], Instance]
    derivative: OptimumDerivative

    @cached_property
    def _neighbours(self) -> list[tuple[float, Point, Instance]]:
        """Two places on the tangent: each with its change of the parameter."""
        nlp = self.context.nlp
        found = []
        for change in self.derivative.changes:
            tangent = self.derivative.point
            moved = Point(
                self.point.x + change * tangent.x,
                self.point.lam_x + change * tangent.lam_x,
                self.point.lam_g + change * tangent.lam_g,
            )
            instance = self.instance_at(change)
            found.append((change, nlp.postsolve(moved, np.zeros(nlp.m), instance)[0], instance))
        return found

    @cached_property
    def _trajectories(self) -> list[Mapping[str, Trajectory]]:
        read = self.context.nlp.read
        return [read(point, instance).trajectories for _, point, instance in self._neighbours]

    @property
    def names(self) -> list[str]:
        return list(self._trajectories[0])

    def _difference(self, first: Any, second: Any) -> Any:
        """The derivative of what has these values at the two neighbours."""
        if isinstance(first, Trajectory):
            return _trajectory_derivative(first, second, self._difference)
        if isinstance(first, Mapping):
            return {key: self._difference(first[key], second[key]) for key in first}
        ahead, behind = self.derivative.changes
        return (np.asarray(first, dtype=float) - np.asarray(second, dtype=float)) / (ahead - behind)

    def trajectory(self, key: object) -> Any:
        kind = "state, control or variable"
        return self._difference(*(look_up(paths, key, kind) for paths in self._trajectories))

    def final_time(self) -> Any:
        return self._difference(*map(final_time, self._trajectories))

    def value(self, expression: object) -> Any:
        value = partial(self.context.nlp.value, expression)
        return self._difference(*(value(point, own) for _, point, own in self._neighbours))


@dataclass(frozen=True, eq=False)
class TrajectoryGradient:
    """A trajectory's derivatives by each entry of a parameter, which are its values' last axes.

    Attributes:
        entries: The derivative by each entry.
        shape: The parameter's.
    """

    entries: Sequence[Trajectory]
    shape: tuple[int, ...]

    @property
    def t(self) -> Array:
        """The mesh's points."""
        return self.entries[0].t

    @property
    def values(self) -> Array:
        """A row for each of `t`."""
        return _stacked([path.values for path in self.entries], self.shape)

    def __call__(self, time: ArrayLike) -> Array:
        """The derivatives at one time, or a row for each of several."""
        return _stacked([path(time) for path in self.entries], self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return _stacked([np.asarray(path, dtype) for path in self.entries], self.shape)


class Sensitivity:
    """How an optimum changes per unit of a parameter, while the same constraints stay active.

    `Solution.sensitivity` makes it. Index it by a name for that trajectory's derivative, which is
    taken at a fixed time, also where the final time is free. If the parameter has several entries,
    every result has the parameter's shape as its last axes.

    Attributes:
        name (str): The parameter's.
        objective (float | numpy.ndarray): The derivative of the optimal objective.
        x (numpy.ndarray): That of `Solution.x`.
        degenerate (tuple[str, ...]): What makes the derivatives one-sided or undefined, such as a
            bound that is reached with a zero multiplier. Empty where they can be trusted.
    """

    def __init__(self, name: str, directions: Sequence[_Direction], shape: tuple[int, ...]) -> None:
        self.name = name
        self._directions = directions
        self._shape = shape
        self.objective: Any = self._each(lambda own: own.derivative.objective)
        self.x: Array = self._each(lambda own: own.derivative.point.x)
        faults = (fault for own in directions for fault in own.derivative.degenerate)
        self.degenerate = tuple(dict.fromkeys(faults))

    def __getitem__(self, name: object) -> Any:
        if not self._directions[0].names and not isinstance(name, str):
            return self.value(name)  # an Opti's variables have no names
        return self._each(lambda own: own.trajectory(name))

    def __iter__(self) -> Iterator[str]:
        return iter(self._directions[0].names)

    @property
    def warning(self) -> str:
        """What is degenerate, in a sentence. Empty if nothing is."""
        if not self.degenerate:
            return ""
        more = len(self.degenerate) - _MOST_NAMED
        causes = [*self.degenerate[:_MOST_NAMED], *([f"and {more} more"] if more > 0 else [])]
        return (
            f"The active set is degenerate: {'; '.join(causes)}. So the derivatives by "
            f"{self.name!r} may differ between a rise and a fall. Check them by solving again. "
            "On a fine mesh, a smaller tol may also tell the active bounds from the others."
        )

    @property
    def tf(self) -> Any:
        """The derivative of the final time."""
        return self._each(_Direction.final_time)

    def value(self, expression: object) -> Any:
        """Differentiate an expression in the model's symbols.

        Args:
            expression: As `Solution.value` takes it.

        Returns:
            Its total derivative: numbers, or a trajectory if it varies in time.
        """
        return self._each(lambda own: own.value(expression))

    def _each(self, result: Callable[[_Direction], Any]) -> Any:
        results = [result(own) for own in self._directions]
        if not self._shape:
            return results[0]
        if isinstance(results[0], Trajectory):
            return TrajectoryGradient(results, self._shape)
        if isinstance(results[0], Mapping):
            return {k: _stacked([own[k] for own in results], self._shape) for k in results[0]}
        return _stacked(results, self._shape)

    def __repr__(self) -> str:
        objective = np.array2string(np.asarray(self.objective), precision=8, threshold=8)
        remark = ", degenerate" if self.degenerate else ""
        return f"<Sensitivity to {self.name}: objective {objective}{remark}>"


class Differentiator:
    """Differentiates one optimum by any of its parameters, with a single factorisation."""

    def __init__(self, context: SolveContext, point: Point) -> None:
        self._context = context
        self._point = context.nlp.presolve(point, context.instance)

    @cached_property
    def _system(self) -> KktSystem:
        context = self._context
        return KktSystem(Evaluator(context.nlp, context.instance, context.scaling), self._point)

    def by(self, key: object) -> Sensitivity:
        """The derivatives by what `key` names. A name such as "x[1]" stands for one entry."""
        name = name_of(key)
        with self._context.nlp.lock:
            whole, value, entries = self._resolve(key)
            self._check_unchanged(self._instance(whole, value, 0, 0.0))
            directions = []
            for entry in entries:
                instance_at = partial(self._instance, whole, value, entry)
                derivative = self._system.derivative(instance_at, abs(value.flat[entry]))
                directions.append(_Direction(self._context, self._point, instance_at, derivative))
        shape = value.squeeze().shape if len(entries) == value.size else (len(entries),)
        return Sensitivity(name, directions, shape if len(entries) > 1 else ())

    def _resolve(self, key: object) -> tuple[object, Array, list[int]]:
        """The key of a whole parameter, its value, and the flat positions that `key` means."""
        nlp = self._context.nlp
        instance = self._context.instance
        try:
            value = np.array(nlp.parameter_value(key, instance), dtype=float)
            entries = list(range(value.size))
        except ModelError:
            if not (isinstance(key, str) and (match := _ENTRY.fullmatch(key))):
                raise
            key = match[1]
            value = np.array(nlp.parameter_value(key, instance), dtype=float)
            entries = [int(match[2])]
            if entries[0] >= value.size:
                raise ModelError(
                    f"{key!r} has {value.size} entries, so there is no {match[0]!r}."
                ) from None
        if not entries:
            raise ModelError(f"{name_of(key)!r} is empty, so there is nothing to differentiate by.")
        free = [entry for entry in entries if not np.isfinite(value.flat[entry])]
        if free:
            name = name_of(key) + (f"[{free[0]}]" if value.size > 1 else "")
            raise ModelError(
                f"{name!r} has no given value to differentiate by. Name a parameter, or a state "
                "with an initial value, or one such entry, as in 'x[0]'."
            )
        return key, value, entries

    def _instance(self, key: Any, value: Array, entry: int, change: float) -> Instance:
        changed = value.copy()
        changed.flat[entry] += change
        others = {k: v for k, v in self._context.instance.parameters.items() if k is not key}
        return self._context.nlp.instance({**others, key: changed[()]})

    def _check_unchanged(self, instance: Instance) -> None:
        """An Opti or a Pyomo model is read afresh, and its user may have set other values."""
        solved = self._context.instance
        then, now = (
            np.append(own.data, [] if own.offset is None else own.offset)
            for own in (solved, instance)
        )
        if not np.array_equal(then, now, equal_nan=True):
            raise ModelError(
                "The model's other parameters have changed since this solution was found. Set them "
                "back, or solve again."
            )


def _stacked(results: Sequence[Any], shape: tuple[int, ...]) -> Array:
    stacked = np.stack(results, axis=-1)
    return stacked.reshape(stacked.shape[:-1] + shape)


def _trajectory_derivative(
    first: Trajectory, second: Trajectory, difference: Callable[[Array, Array], Array]
) -> Trajectory:
    """The derivative at fixed times, of a trajectory y whose mesh may move with the parameter p.

    A point of the mesh at time t carries the total derivative dy/dp, so ∂y/∂p = dy/dp − y′ dt/dp.
    """
    terms = first.coefficients.shape[1]
    along = gauss_nodes(terms)

    def in_pieces(path: Trajectory, shares: Array) -> Array:
        basis = legvander(2 * shares - 1, terms - 1)
        return np.asarray(basis @ path.coefficients)

    edges = (first.breakpoints + second.breakpoints) / 2
    widths = np.where(np.diff(edges) > 0, np.diff(edges), np.inf)[:, None, None]
    rates = in_pieces(first, along + _TIME_STEP) - in_pieces(first, along - _TIME_STEP)
    rates /= 2 * _TIME_STEP * widths
    shifts = within(difference(first.breakpoints, second.breakpoints), along)[..., None]
    values = difference(in_pieces(first, along), in_pieces(second, along)) - rates * shifts
    t = (first.t + second.t) / 2
    return replace(with_pieces(first, t, edges, through_pieces(along, values)), unit="")

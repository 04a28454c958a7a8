"""Turns the controls that a user gives to `ox.simulate` into piecewise polynomials.

A function of time may jump or bend anywhere. So each piece is sampled, and cut while its
polynomial's last Legendre coefficients show that it does not follow the function.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legder

from ocp_ext.arrays import Array, Mask
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.modeling.quantities import Quantity
from ocp_ext.modeling.signals import Signal
from ocp_ext.nlp.user_input import checked_vector
from ocp_ext.solution.integration import INNER_NODES
from ocp_ext.solution.names import name_of
from ocp_ext.solution.solution import Solution
from ocp_ext.trajectory import Trajectory, with_pieces
from ocp_ext.transcription.basis import Span, through_pieces, times_at, within
from ocp_ext.transcription.standard_form import slices

MOST_PIECES = 50_000  # that cutting may lead to
_PARTS = 4  # into which a piece is cut
# A piece is cut while the fit's relative error, times its share of the horizon, exceeds the first.
# If the error is then still above the second, the piece holds a jump.
_FIT_TOLERANCE = 1e-12
_JUMP_ERROR = 1e-4


class GivenControls:
    """The user's controls, checked, as functions of time.

    Attributes:
        corners: The times at which some are known to bend or jump.
    """

    def __init__(
        self, declared: Sequence[Quantity], given: Mapping[Any, Any] | Solution | None, span: Span
    ) -> None:
        names = [control.name for control in declared]
        if isinstance(given, Solution):
            given = {name: given[name] for name in names if name in given}
        if not isinstance(given, Mapping | None):
            raise ModelError(f"controls={given!r:.60} must be a dictionary by name, or a Solution.")
        by_name = {name_of(key): value for key, value in (given or {}).items()}
        if unknown := by_name.keys() - set(names):
            raise ModelError(unknown_name("control", min(unknown), names))
        if missing := [name for name in names if name not in by_name]:
            raise ModelError(
                f"The control {missing[0]!r} is not given. Add it to controls=, as a number, a "
                "function of time, or (times, values)."
            )
        self._declared = declared
        self._span = span
        self.corners: list[Array] = []
        self._functions = [self._function(control, by_name[control.name]) for control in declared]

    def _function(self, control: Quantity, given: Any) -> Callable[[Array], Array]:
        """A function from times to rows."""
        what = f"control {control.name!r}"
        if isinstance(given, Trajectory):
            _check_size(control, given.size)
            first, last = given.breakpoints[[0, -1]]
            margin = 1e-6 * (last - first)
            covers = first - margin <= self._span[0] and self._span[1] <= last + margin
            if not covers and given.kind != "constant":
                raise ModelError(
                    f"The {what} is known from t = {first:g} to {last:g}, but the horizon is "
                    f"{self._span[0]:g} to {self._span[1]:g}."
                )
            self.corners.append(given.breakpoints)
            return given.sample
        if callable(given):
            return lambda times: _called(given, control, times)
        if isinstance(given, tuple | list) and len(given) == 2 and np.ndim(given[0]) == 1:
            table = Signal.declare(control.name, *given)
            _check_size(control, table.values.shape[1])
            table.check_covers(*self._span)
            self.corners.append(table.times)
            return table.at
        row = checked_vector(f"The {what}", given, control.size, finite=True)
        return lambda times: np.tile(row, (len(times), 1))

    def fitted(self, edges: Array, *, adapt: bool) -> tuple[dict[str, Trajectory], Array]:
        """The controls' polynomials, and the edges of their pieces, among which are `edges`."""
        if adapt:
            # The first search ends with ever shorter pieces around each jump. Keep only the last.
            finest, errors = self._resolved(edges)
            jumps = np.flatnonzero(errors > _JUMP_ERROR)
            around = np.append(finest[jumps], finest[jumps + 1])
            edges = self._resolved(np.union1d(edges, around))[0]
        values = self._sampled(edges[:-1], edges[1:])
        if not adapt:  # a step sees only the value at its start
            values[:] = values[:, :1]
        coefficients = through_pieces(INNER_NODES, values)
        times = times_at(edges, self._span)
        shown = np.vstack([values[:, 0], values[-1, -1]])
        paths = {}
        for control, entries in zip(self._declared, slices(self._declared).values(), strict=True):
            own = shown[:, entries], times, coefficients[..., entries]
            paths[control.name] = Trajectory(
                control.name, "control", times, *own, None, None, True, control.unit
            )
        return paths, edges

    def _resolved(self, edges: Array) -> tuple[Array, Array]:
        """Edges between which polynomials follow the controls, and each piece's relative error."""
        values = self._sampled(edges[:-1], edges[1:])
        sizes = np.abs(values).max(axis=(0, 1))
        sizes = np.where(sizes > 0, sizes, 1.0)
        errors = unresolved(INNER_NODES, values / sizes)
        while (too_long := errors * np.diff(edges) > _FIT_TOLERANCE).any():
            edges = cut(edges, too_long)
            if len(edges) > MOST_PIECES:
                raise ModelError(
                    f"The controls jump or wiggle too often to be followed in {MOST_PIECES:,} "
                    "pieces. Give them as (times, values), or as functions of time alone."
                )
            counts = np.where(too_long, _PARTS, 1)
            errors = np.repeat(errors, counts)
            new = np.repeat(too_long, counts)
            values = self._sampled(edges[:-1][new], edges[1:][new])
            errors[new] = unresolved(INNER_NODES, values / sizes)
        return edges, errors

    def _sampled(self, starts: Array, ends: Array) -> Array:
        """The stacked controls in some pieces, shaped (pieces, nodes, entries)."""
        fractions = starts[:, None] + (ends - starts)[:, None] * INNER_NODES
        times = times_at(fractions.ravel(), self._span)
        rows = np.hstack([np.zeros((len(times), 0)), *(at(times) for at in self._functions)])
        return rows.reshape(*fractions.shape, rows.shape[1])


def unresolved(nodes: Array, values: Array) -> Array:
    """For each piece, the size of the last two Legendre coefficients: the error of the fit."""
    return np.asarray(np.abs(through_pieces(nodes, values)[:, -2:]).max(axis=(1, 2), initial=0.0))


def cut(edges: Array, chosen: Mask) -> Array:
    """The edges, with each chosen piece cut into equal parts."""
    return np.sort(np.append(edges, within(edges, np.arange(1, _PARTS) / _PARTS)[chosen]))


def time_derivative(path: Trajectory, *, held: bool) -> Trajectory:
    """A control's rate. For one that is `held`, it is each move divided by the step's length."""
    widths = np.diff(path.breakpoints)[:, None, None]
    if held:
        moves = path.coefficients[:, :1]
        changes = np.diff(moves, axis=0, prepend=moves[:1])
    else:
        changes = np.asarray(legder(path.coefficients, scl=2, axis=1), dtype=float)
    return with_pieces(path, path.t, path.breakpoints, changes / widths)


def _called(function: Callable[[float], Any], control: Quantity, times: Array) -> Array:
    """A user's function of one time, at many. Only a doubtful result is checked row by row."""
    rows = [function(time) for time in times.tolist()]
    try:
        table = np.array(rows, dtype=float).reshape(len(times), control.size)
        if np.isfinite(table).all():
            return table
    except (TypeError, ValueError):
        pass
    subjects = [f"The control {control.name!r} at t = {time:g}" for time in times]
    pairs = zip(subjects, rows, strict=True)
    return np.array([checked_vector(*pair, control.size, finite=True) for pair in pairs])


def _check_size(control: Quantity, size: int) -> None:
    if size != control.size:
        raise ModelError(
            f"The control {control.name!r} was given {size} values at each time, but is declared "
            f"with {control.size}."
        )

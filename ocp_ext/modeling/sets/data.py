"""The numbers that describe a set, which may vary in time and space."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.errors import ModelError

# What may be given for a bound, radius, center or scale: numbers, an expression in an Ocp's time,
# parameters and signals, a function of `t` or `(t, x)`, or a list of such entries.
SetValue: TypeAlias = "ArrayLike | ca.MX | Sequence[float | ca.MX | None] | Callable[..., Any]"


@dataclass(frozen=True)
class Places:
    """Where a set is needed: every position at every time, with the position running fastest."""

    times: Array
    positions: Array | None = None  # one column each; None where the problem has no coordinates
    per_time: int = 1
    evaluate: Callable[[ca.MX], Array] | None = None  # an expression's value at each place

    @property
    def count(self) -> int:
        """The number of places."""
        return self.times.size * self.per_time

    def first(self, flagged: Mask) -> str:
        """Say where the first flagged place is; nothing if one flag stands for all."""
        if flagged.size < self.count:
            return ""
        step, point = divmod(int(np.argmax(flagged)), self.per_time)
        where = f" at t = {self.times[step]:g}"
        if self.positions is not None:
            where += f", x = {show(self.positions[:, point])}"
        return where

    def coordinates(self, user: str) -> Array:
        """The positions. If there are none, the error names the `user` that asked for them."""
        if self.positions is None:
            raise ModelError(
                f"{user} takes a position x, but this problem has none. Make it a function of "
                "time alone, or give the PdeProblem its `control_points`."
            )
        return self.positions


def show(values: Array) -> str:
    """Numbers as a message shows a point."""
    return "(" + ", ".join(f"{value:g}" for value in np.ravel(values)) + ")"


def required_arguments(function: Callable[..., Any]) -> int:
    """How many positional arguments `function` needs; one if it does not say."""
    if isinstance(function, ca.Function):
        return int(function.n_in())
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(
        p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        for p in parameters
    )


def columns(data: Array, chosen: Indices | slice) -> Array:
    """The chosen columns of data that has one column per place, or one for all."""
    return data if data.shape[1] == 1 else data[:, chosen]


class SetDatum:
    """One of the values that describe a set, such as a ball's radius.

    Attributes:
        label: What messages call it.
        given: What the user gave: numbers, an expression, or a function of `t` or of `(t, x)`.
        constant: The numbers as a column, if they do not vary.
        expression: The column of expressions, if it holds an Ocp's symbols.
    """

    def __init__(self, label: str, given: Any, *, free: float | None = None) -> None:
        """`free` is the infinity that None stands for; without it entries must be finite."""
        self.label = label
        self.given = given
        self.free = free
        self.constant: Array | None = None
        self.expression: ca.MX | None = None
        if any(isinstance(entry, ca.MX) for entry in _entries(given, free)):
            self.expression = ca.vertcat(*_entries(given, free))
        elif not callable(given):
            self.constant = self._numbers(given, 1)

    def __repr__(self) -> str:
        if self.constant is None:
            return getattr(self.given, "__name__", None) or str(self.given)
        return f"{self.constant[0, 0]:g}" if self.constant.size == 1 else show(self.constant)

    def sample(self, places: Places) -> Array:
        """One column per place, or a single column if all are the same."""
        if self.constant is not None:
            return self.constant
        if self.expression is not None:
            if places.evaluate is None:
                raise ModelError(
                    f"{self.label} is the CasADi expression {self.expression}, which has a value "
                    "only inside its Ocp. Give numbers, or a Python function of time."
                )
            return self._checked(places.evaluate(self.expression))
        extra = (places.coordinates(self.label),) if required_arguments(self.given) > 1 else ()
        width = places.per_time if extra else 1
        values = [self._numbers(self.given(float(t), *extra), width) for t in places.times]
        if len({value.shape[0] for value in values}) > 1:
            raise ModelError(f"{self.label} must have the same number of entries at all times.")
        shape = (values[0].shape[0], places.per_time)
        return np.hstack([np.broadcast_to(value, shape) for value in values])

    def symbolic(self, t: ca.MX) -> ca.MX:
        """The datum as a column in the time symbol."""
        if self.expression is not None:
            return self.expression
        if self.constant is not None:
            return ca.MX(ca.DM(self.constant))
        if required_arguments(self.given) > 1:
            Places(np.zeros(1)).coordinates(self.label)
        try:
            # CasADi warns of np.sin(symbol), but it was we who passed the symbol.
            with warnings.catch_warnings(action="ignore", category=FutureWarning):
                return ca.MX(ca.vertcat(*_entries(self.given(t), self.free)))
        except (RuntimeError, TypeError, NotImplementedError) as error:
            raise ModelError(
                f"{self.label} is a function that cannot take the symbol for time. Write it with "
                "CasADi's operations (ca.sin, ca.fmin, ca.if_else), or give a signal of the Ocp."
            ) from error

    def _numbers(self, value: Any, width: int) -> Array:
        """`value` as an array with a row for each entry, and one column or `width` of them."""
        try:
            if isinstance(value, list | tuple) or value is None:
                rows = [np.ravel(entry) for entry in _entries(value, self.free)]
                array = np.array(np.broadcast_arrays(*rows), dtype=float)
            else:
                array = np.array(value, dtype=float)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise ModelError(f"{self.label} must be numbers, but is {value!r}.") from error
        if array.shape in ((width,), (width, 1)) and not isinstance(value, list | tuple):
            array = array.reshape(1, width)
        elif array.ndim < 2:
            array = array.reshape(-1, 1)
        if array.ndim > 2 or array.shape[1] not in (1, width) or array.size == 0:
            each = f", or one column for each of the {width} points" if width > 1 else ""
            raise ModelError(
                f"{self.label} has shape {array.shape}. Expected a number or a vector{each}."
            )
        return self._checked(array)

    def _checked(self, array: Array) -> Array:
        wrong = np.isnan(array) if self.free is not None else ~np.isfinite(array)
        if wrong.any():
            raise ModelError(f"{self.label} holds {array[wrong][0]}. Expected a finite number.")
        return array


def _entries(value: Any, free: float | None) -> list[Any]:
    """A value as a list of its entries, with `free` in the place of None."""
    boxed = isinstance(value, np.ndarray) and value.dtype == object
    entries = value if boxed or isinstance(value, list | tuple) else [value]
    return [free if entry is None else entry for entry in entries]

"""How a horizon is divided, and what is done on each interval."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import length_hint
from typing import Literal, get_args

import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.size_limits import MAX_DEGREE, MAX_INTERVALS, MAX_STEPS

Integrator = Literal["auto", "rk4", "euler", "radau", "cvodes"]


@dataclass(frozen=True)
class Mesh:
    """`intervals` is a count of equal intervals, or breakpoints that rise from 0 to 1."""

    intervals: int | Sequence[float] | Array = 50

    def __post_init__(self) -> None:
        given, subject = self.intervals, type(self).__name__
        counted = isinstance(given, numbers.Integral)
        count = int(given) if isinstance(given, numbers.Integral) else length_hint(given, 2) - 1
        if count > MAX_INTERVALS or (counted and count < 1):
            raise ModelError(
                f"{subject} was given {count:,} intervals; it takes 1 to {MAX_INTERVALS:,}."
            )
        intervals = count if counted else _checked_breakpoints(subject, given)
        object.__setattr__(self, "intervals", intervals)

    @property
    def count(self) -> int:
        """The number of intervals."""
        return self.intervals if isinstance(self.intervals, int) else len(self.intervals) - 1

    @property
    def breakpoints(self) -> Array:
        """The intervals' ends, as fractions of the horizon."""
        if isinstance(self.intervals, int):
            return np.arange(self.intervals + 1) / self.intervals
        return np.array(self.intervals)


def _checked_breakpoints(subject: str, given: object) -> tuple[float, ...]:
    try:
        points = np.array(given, dtype=float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 1 or len(points) < 2:
        raise ModelError(
            f"{subject} was given intervals={given!r:.80}. "
            "Expected a whole number, or breakpoints that rise from 0 to 1."
        )
    if not np.allclose(points[[0, -1]], [0, 1], rtol=0, atol=1e-9):
        raise ModelError(
            f"The breakpoints of {subject} run from {points[0]:g} to {points[-1]:g}. They are "
            "fractions of the horizon, so they must run from 0 to 1."
        )
    points[[0, -1]] = 0, 1
    for index in np.flatnonzero(~(np.diff(points) > 0)):
        raise ModelError(
            f"The breakpoints of {subject} must rise, but {points[index]:g} is followed by "
            f"{points[index + 1]:g}."
        )
    return tuple(points.tolist())


@dataclass(frozen=True)
class Collocation(Mesh):
    """`degree` is that of the states' polynomials: one number, or one for each interval.

    Controls have a value at each point, or with `controls="constant"` one for each interval.
    """

    degree: int | Sequence[int] | Indices = 3
    controls: Literal["constant"] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        degrees, subject = np.asarray(self.degree), type(self).__name__
        if self.controls is not None and str(self.controls) != "constant":
            raise ModelError(
                f"{subject} was given controls={self.controls!r}. It takes 'constant', or None "
                "for a value at each point. Other shapes need ox.MultipleShooting."
            )
        if degrees.dtype.kind not in "iu" or np.any((degrees < 1) | (degrees > MAX_DEGREE)):
            raise ModelError(
                f"{subject} was given degree={self.degree!r:.80}. "
                f"Expected whole numbers from 1 to {MAX_DEGREE}."
            )
        if degrees.ndim and degrees.shape != (self.count,):
            raise ModelError(
                f"{subject} has {self.count} intervals but {degrees.size} degrees. "
                "Give one degree for all, or one for each interval."
            )
        object.__setattr__(
            self, "degree", tuple(degrees.tolist()) if degrees.ndim else int(degrees)
        )

    @property
    def degrees(self) -> Indices:
        """The degree of each interval."""
        return np.broadcast_to(np.asarray(self.degree, dtype=np.intp), self.count)


@dataclass(frozen=True)
class Radau(Collocation):
    """`degree` points an interval, the last at its end. Order 2·degree − 1; suits stiff models."""


@dataclass(frozen=True)
class Gauss(Collocation):
    """`degree` points inside each interval. Order 2·degree."""


@dataclass(frozen=True)
class Lobatto(Collocation):
    """`degree` + 1 points an interval, both ends among them. Order 2·degree.

    Degree 1 is the trapezoidal rule, and degree 2 is Hermite-Simpson.
    """


@dataclass(frozen=True)
class BSpline:
    """Each control is a spline with this many coefficients, on equally spaced knots.

    Bounds on a control hold for its coefficients, and so at all times.
    """

    coefficients: int
    degree: int = 3

    def __post_init__(self) -> None:
        _check_count("BSpline", "degree", self.degree, 0, 10)
        _check_count("BSpline", "coefficients", self.coefficients, self.degree + 1, MAX_INTERVALS)


@dataclass(frozen=True)
class Shooting(Mesh):
    """The states are integrated across each interval. Constraints hold at the breakpoints.

    Args:
        integrator: "rk4" or "euler", which are explicit; "radau", implicit and of order 5, for
            stiff models; or "cvodes", adaptive and stiff. "auto" takes "rk4", with more steps if
            need be, or "radau" if the model is stiff at its guess.
        steps: In each interval. The default is 4 for "rk4", 2 for "radau", and otherwise 1.
        controls: "constant" or "linear" on each interval, or a `BSpline`.
    """

    integrator: Integrator = field(default="auto", kw_only=True)
    steps: int | None = field(default=None, kw_only=True)
    controls: Literal["constant", "linear"] | BSpline = field(default="constant", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        subject = type(self).__name__
        if self.integrator not in get_args(Integrator):
            raise ModelError(
                unknown_name("integrator", self.integrator, get_args(Integrator))
                + " A step of your own is declared with ocp.step(state, next_value)."
            )
        if self.steps is not None:
            _check_count(subject, "steps", self.steps, 1, MAX_STEPS)
            if self.steps * self.count > MAX_INTERVALS:
                raise ModelError(
                    f"{subject} has {self.count:,} intervals of {self.steps:,} steps each, but "
                    f"takes at most {MAX_INTERVALS:,} steps in all. Use fewer of either."
                )
        if not (isinstance(self.controls, BSpline) or str(self.controls) in ("constant", "linear")):
            raise ModelError(
                f"{subject} was given controls={self.controls!r}. "
                "Expected 'constant', 'linear' or ox.BSpline(coefficients, degree)."
            )


@dataclass(frozen=True)
class MultipleShooting(Shooting):
    """The states at the breakpoints are variables, joined by continuity constraints."""


@dataclass(frozen=True)
class SingleShooting(Shooting):
    """The states are simulated from the start, so only the controls are variables."""


def checked_mesh(given: object) -> Mesh:
    if not isinstance(given, Mesh):
        raise ModelError(f"mesh={given!r:.80} is not a mesh. Give one such as ox.Radau(50, 3).")
    return given


def _check_count(subject: str, option: str, given: object, least: int, most: int) -> None:
    if not (isinstance(given, numbers.Integral) and least <= int(given) <= most):
        raise ModelError(
            f"{subject} was given {option}={given!r}. "
            f"Expected a whole number from {least} to {most:,}."
        )

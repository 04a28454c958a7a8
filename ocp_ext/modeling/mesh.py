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

_END_TOLERANCE = 1e-9  # by which given breakpoints may miss 0 and 1
_MAX_SPLINE_DEGREE = 10


@dataclass(frozen=True)
class Mesh:
    """A division of the horizon into intervals. Use one of its schemes, such as `Radau`.

    Attributes:
        intervals: A number of equal intervals, or breakpoints that rise from 0 to 1. They are
            fractions of the horizon.

    Raises:
        ModelError: If an argument is out of range.
    """

    intervals: int | Sequence[float] | Array = 50

    def __post_init__(self) -> None:
        given = self.intervals
        subject = type(self).__name__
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
    if not np.allclose(points[[0, -1]], [0, 1], rtol=0, atol=_END_TOLERANCE):
        raise ModelError(
            f"The breakpoints of {subject} run from {points[0]:g} to {points[-1]:g}. They are "
            "fractions of the horizon, so they must run from 0 to 1."
        )
    points[[0, -1]] = 0, 1
    rising = np.diff(points) > 0
    if not rising.all():
        index = rising.argmin()
        raise ModelError(
            f"The breakpoints of {subject} must rise, but {points[index]:g} is followed by "
            f"{points[index + 1]:g}."
        )
    return tuple(points.tolist())


@dataclass(frozen=True)
class Collocation(Mesh):
    """The states are polynomials that meet the dynamics at some points of each interval.

    Attributes:
        intervals: A number of equal intervals, or breakpoints that rise from 0 to 1. They are
            fractions of the horizon.
        degree: That of the states' polynomials: one number, or one for each interval.
        controls: None for a value at each point, or "constant" for one value in each interval.

    Raises:
        ModelError: If an argument is out of range.
    """

    degree: int | Sequence[int] | Indices = 3
    controls: Literal["constant"] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        degrees = np.asarray(self.degree)
        subject = type(self).__name__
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
    """Collocation at `degree` points in each interval, the last at its end.

    Its order is 2·degree − 1. It suits most models, stiff ones and algebraic equations among them,
    and is the default.

    Attributes:
        intervals: A number of equal intervals, or breakpoints that rise from 0 to 1. They are
            fractions of the horizon.
        degree: That of the states' polynomials: one number, or one for each interval.
        controls: None for a value at each point, or "constant" for one value in each interval.

    Raises:
        ModelError: If an argument is out of range.

    Examples:
        >>> ox.Radau(100)
        >>> ox.Radau([0, 0.1, 0.3, 1], [4, 5, 8], controls="constant")
    """


@dataclass(frozen=True)
class Gauss(Collocation):
    """Collocation at `degree` points inside each interval.

    Its order is 2·degree. It suits models that are not stiff, and singular arcs.

    Attributes:
        intervals: A number of equal intervals, or breakpoints that rise from 0 to 1. They are
            fractions of the horizon.
        degree: That of the states' polynomials: one number, or one for each interval.
        controls: None for a value at each point, or "constant" for one value in each interval.

    Raises:
        ModelError: If an argument is out of range.
    """


@dataclass(frozen=True)
class Lobatto(Collocation):
    """Collocation at `degree` + 1 points in each interval, both ends among them.

    Its order is 2·degree. Degree 1 is the trapezoidal rule, and degree 2 is Hermite-Simpson.

    Attributes:
        intervals: A number of equal intervals, or breakpoints that rise from 0 to 1. They are
            fractions of the horizon.
        degree: That of the states' polynomials: one number, or one for each interval.
        controls: None for a value at each point, or "constant" for one value in each interval.

    Raises:
        ModelError: If an argument is out of range.
    """


@dataclass(frozen=True)
class BSpline:
    """Controls of a shooting mesh that are splines on equally spaced knots.

    Bounds on a control hold for its coefficients, and so at all times.

    Attributes:
        coefficients: How many each control has, over the whole horizon.
        degree: That of the polynomials between the knots.

    Raises:
        ModelError: If an argument is out of range.

    Examples:
        >>> ox.SingleShooting(20, controls=ox.BSpline(8, degree=2))
    """

    coefficients: int
    degree: int = 3

    def __post_init__(self) -> None:
        _check_count("BSpline", "degree", self.degree, 0, _MAX_SPLINE_DEGREE)
        _check_count("BSpline", "coefficients", self.coefficients, self.degree + 1, MAX_INTERVALS)


@dataclass(frozen=True)
class Shooting(Mesh):
    """The states are integrated across each interval. Constraints hold at the breakpoints.

    Attributes:
        intervals: A number of equal intervals, or breakpoints that rise from 0 to 1. They are
            fractions of the horizon.
        integrator: "rk4" or "euler", which are explicit; "radau", implicit and of order 5, for
            stiff models; or "cvodes", adaptive and stiff. "auto" takes "rk4", with more steps if
            need be, or "radau" if the model is stiff at its guess.
        steps: The integrator's steps in each interval. The default is 4 for "rk4", 2 for "radau",
            and otherwise 1.
        controls: "constant" or "linear" on each interval, or a `BSpline`.

    Raises:
        ModelError: If an argument is out of range.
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
    """Shooting with the states at the breakpoints as variables, joined by constraints.

    It is the default for a model with `ocp.step`.

    Attributes:
        intervals: A number of equal intervals, or breakpoints that rise from 0 to 1. They are
            fractions of the horizon.
        integrator: "rk4" or "euler", which are explicit; "radau", implicit and of order 5, for
            stiff models; or "cvodes", adaptive and stiff. "auto" takes "rk4", with more steps if
            need be, or "radau" if the model is stiff at its guess.
        steps: The integrator's steps in each interval. The default is 4 for "rk4", 2 for "radau",
            and otherwise 1.
        controls: "constant" or "linear" on each interval, or a `BSpline`.

    Raises:
        ModelError: If an argument is out of range.

    Examples:
        >>> ox.MultipleShooting(40, integrator="rk4", steps=2)
    """


@dataclass(frozen=True)
class SingleShooting(Shooting):
    """Shooting that simulates the states from the start, so only the controls are variables.

    It suits a stable system with many states and few controls.

    Attributes:
        intervals: A number of equal intervals, or breakpoints that rise from 0 to 1. They are
            fractions of the horizon.
        integrator: "rk4" or "euler", which are explicit; "radau", implicit and of order 5, for
            stiff models; or "cvodes", adaptive and stiff. "auto" takes "rk4", with more steps if
            need be, or "radau" if the model is stiff at its guess.
        steps: The integrator's steps in each interval. The default is 4 for "rk4", 2 for "radau",
            and otherwise 1.
        controls: "constant" or "linear" on each interval, or a `BSpline`.

    Raises:
        ModelError: If an argument is out of range.
    """


def checked_mesh(given: object) -> Mesh:
    """What was given as `mesh=`, if it is one."""
    if not isinstance(given, Mesh):
        raise ModelError(f"mesh={given!r:.80} is not a mesh. Give one such as ox.Radau(50, 3).")
    return given


def _check_count(subject: str, option: str, given: object, least: int, most: int) -> None:
    if not (isinstance(given, numbers.Integral) and least <= int(given) <= most):
        raise ModelError(
            f"{subject} was given {option}={given!r}. "
            f"Expected a whole number from {least} to {most:,}."
        )

"""What every convex set offers: its projection, that projection's derivative, and inequalities.

A `ConvexSet` is what the user declares, and may vary. A `Projector` is a set with its numbers
fixed at some places. The functions here are how the rest of the package reaches a set's parts.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.sets.data import Places, SetDatum
from ocp_ext.size_limits import MAX_ENTRIES


class Projector(ABC):
    """A set fixed at some places. It projects `(size, places)` arrays, one point a column."""

    def project(self, points: Array) -> Array:
        """The nearest point of the set. A point that is inside comes back unchanged."""
        return self.linearize(points)[0]

    @abstractmethod
    def linearize(self, points: Array) -> tuple[Array, Array]:
        """The projection and its Jacobians, `(size, size, places)` or diagonal `(size, places)`."""

    def tangent(self, points: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The projection, and the product with its Jacobians."""
        nearest, jacobians = self.linearize(points)
        if jacobians.ndim == 2:
            return nearest, partial(np.multiply, jacobians)
        return nearest, partial(np.einsum, "ijk,jk->ik", jacobians)


def full_jacobians(derivative: Array) -> Array:
    """What `linearize` returns, as `(size, size, places)` even if it is diagonal."""
    if derivative.ndim == 3:
        return derivative
    return np.eye(len(derivative))[:, :, None] * derivative


def identities(size: int, count: int) -> Array:
    """`count` identity matrices, as the Jacobians of points that are inside a set."""
    if size * size * count > MAX_ENTRIES:
        raise ModelError(
            f"A set of {size:,} entries at {count:,} places has a derivative too large to hold. "
            "Use a coarser mesh, or a Box or a Ball, which have no such limit."
        )
    return np.repeat(np.eye(size)[:, :, None], count, axis=2)


class ConvexSet(ABC):
    """A non-empty, closed, convex set of control values.

    The numbers that describe a set may be functions of `t` or, in a `PdeProblem`, of `(t, x)`,
    where `x` holds one column per point. In an `Ocp` they may also be expressions in time,
    parameters and signals.
    """

    _data: tuple[SetDatum, ...] = ()

    def project(self, points: ArrayLike, *, t: float = 0.0, x: ArrayLike | None = None) -> Array:
        """The nearest points of the set.

        Args:
            points: One vector, or one in each column.
            t: The time, for a set that varies in time.
            x: A column of coordinates for each point, for a set that varies in space.

        Returns:
            An array shaped like `points`. A point that is inside comes back unchanged.

        Raises:
            ModelError: If the points do not fit the set, or the set is empty there.

        Examples:
            >>> ox.Ball(1).project([3, 4])
            array([0.6, 0.8])
        """
        projector, grid = self._projector_for(points, t, x)
        return projector.project(grid).reshape(np.shape(points))

    def derivative(self, points: ArrayLike, *, t: float = 0.0, x: ArrayLike | None = None) -> Array:
        """The Jacobian of `project`.

        Args:
            points: One vector, or one in each column.
            t: The time, for a set that varies in time.
            x: A column of coordinates for each point, for a set that varies in space.

        Returns:
            A `(size, size)` matrix, with a last axis for the points if they were given as columns.

        Raises:
            ModelError: If the points do not fit the set, or the set is empty there.
        """
        projector, grid = self._projector_for(points, t, x)
        jacobians = full_jacobians(projector.linearize(grid)[1])
        return jacobians if np.ndim(points) == 2 else jacobians[:, :, 0]

    def distance(self, points: ArrayLike, *, t: float = 0.0, x: ArrayLike | None = None) -> Array:
        """How far each point is from the set.

        Args:
            points: One vector, or one in each column.
            t: The time, for a set that varies in time.
            x: A column of coordinates for each point, for a set that varies in space.

        Returns:
            The Euclidean distance of each point, which is zero inside.

        Raises:
            ModelError: If the points do not fit the set, or the set is empty there.
        """
        gap = np.atleast_1d(np.asarray(points, dtype=float) - self.project(points, t=t, x=x))
        return np.asarray(np.linalg.norm(gap, axis=0))

    @property
    def _calls_time(self) -> bool:
        """Whether a Python function of time is among the data."""
        return any(d.constant is None and d.expression is None for d in self._data)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._data))})"

    @abstractmethod
    def _projector(self, size: int, places: Places, *data: Array) -> Projector:
        """Check that the set is not empty with this data, and fix it."""

    @abstractmethod
    def _inequalities(self, u: ca.MX, *data: ca.MX) -> list[tuple[ca.MX, ca.MX]] | None:
        """Pairs `(a, b)` such that the set is every `a <= b`; None if there are none."""

    @abstractmethod
    def _check_size(self, size: int, *lengths: int) -> None:
        """Refuse controls of `size` entries if data with these lengths does not fit."""

    def _at(self, size: int, places: Places) -> Projector:
        """Fix the set for controls of `size` entries. If it is empty or ill-sized, say so."""
        data = [datum.sample(places) for datum in self._data]
        self._check_size(size, *map(len, data))
        return self._projector(size, places, *data)

    def _check_constant(self, size: int | None = None) -> None:
        """Find a fault at once, where it is written, if the set does not vary."""
        lengths = [len(d.constant) for d in self._data if d.constant is not None]
        if len(lengths) == len(self._data):
            self._at(size or max(lengths), Places(np.zeros(2)))

    def _projector_for(
        self, points: ArrayLike, t: float, x: ArrayLike | None
    ) -> tuple[Projector, Array]:
        """The projector for a user's points, and those points as columns."""
        try:
            grid = np.array(points, dtype=float)
            grid = grid if grid.ndim >= 2 else grid.reshape(-1, 1)
            size, count = grid.shape
            where = None if x is None else np.asarray(x, dtype=float).reshape(-1, count)
            places = Places(np.array([float(t)]), where, count)
        except (TypeError, ValueError):
            raise ModelError(
                "Expected a vector, or one per column, with one time t and any x as a column for "
                f"each, but got {points!r:.60} with t={t!r:.40}, x={x!r:.40}."
            ) from None
        return self._at(size, places), grid


def projector_at(set: ConvexSet, size: int, places: Places) -> Projector:
    """The set fixed at some places, for controls of `size` entries. It must not be empty."""
    return set._at(size, places)


def has_time_function(set: ConvexSet) -> bool:
    """Whether a Python function of time is among the set's data."""
    return set._calls_time


def check_fits(set: ConvexSet, size: int) -> None:
    """Raise `ModelError` if the set is constant, and empty or not for `size` entries."""
    set._check_constant(size)


def check_entries(
    datum: SetDatum, length: int, expected: int, per: str = "entry of the control"
) -> None:
    """Raise `ModelError` unless a datum has one entry, or the `expected` number."""
    if length not in (1, expected):
        several = f", or one for each {per} ({expected})" if expected > 1 else ""
        raise ModelError(f"{datum.label} has {length} entries. Expected one number{several}.")


def excess_function(set: ConvexSet, size: int, places: Places) -> tuple[ca.Function, Array] | None:
    """A function of (u, data) that is nowhere positive in the set, and each place's data."""
    values = [datum.sample(places) for datum in set._data]
    u = ca.MX.sym("u", size)
    symbols = [ca.MX.sym("data", len(value)) for value in values]
    if (pairs := set._inequalities(u, *symbols)) is None:
        return None
    excess = ca.densify(ca.vertcat(*(a - b for a, b in pairs)))
    data = np.vstack([np.broadcast_to(value, (len(value), places.count)) for value in values])
    return ca.Function("excess", [u, ca.vertcat(*symbols)], [excess]), data


@dataclass(frozen=True, eq=False)
class Membership:
    """The constraint that `control` lies in `set` at all times. Made by `inside`."""

    control: ca.MX
    set: ConvexSet

    @property
    def expressions(self) -> list[ca.MX]:
        """Those of the set's data that are CasADi expressions."""
        return [d.expression for d in self.set._data if d.expression is not None]

    def relations(self, t: ca.MX) -> list[ca.MX] | None:
        """The set as smooth inequalities; None where only its projection is known."""
        data = [datum.symbolic(t) for datum in self.set._data]
        self.set._check_size(self.control.numel(), *(d.numel() for d in data))
        pairs = self.set._inequalities(self.control, *data)
        return None if pairs is None else [a <= b for a, b in pairs]

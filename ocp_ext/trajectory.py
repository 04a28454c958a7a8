"""Quantities over time, as piecewise polynomials."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array, Indices

# Intervals that share their nodes: which intervals, the nodes in [0, 1], and the values there,
# shaped (intervals, nodes, entries).
Piece = tuple[Indices, Array, Array]

# A time may pass the horizon by this share of it, since a free final time is only that exact.
_BEYOND_HORIZON = 1e-6


def interpolation_coefficients(count: int, pieces: Sequence[Piece]) -> Array:
    """Legendre coefficients, (intervals, terms, entries), of the polynomials through `pieces`."""
    terms = max(len(nodes) for _, nodes, _ in pieces)
    coefficients = np.zeros((count, terms, pieces[0][2].shape[2]))
    for intervals, nodes, values in pieces:
        inverse = np.linalg.inv(legvander(2 * nodes - 1, len(nodes) - 1))
        coefficients[intervals, : len(nodes)] = inverse @ values
    return coefficients


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """One named quantity over time.

    It is what `solution["x"]` gives. Calling it evaluates the discretisation's own polynomials,
    kept within the quantity's bounds.

    Attributes:
        name: The quantity's name.
        kind: Such as "state", "control", "algebraic", "costate" or "constant".
        t: The times of the mesh's points.
        values: A row for each of those times. It is flat for a scalar.
        breakpoints: The times between which it is one polynomial.
        unit: The physical unit that the model declared, or "".

    Examples:
        >>> speed = solution["speed"]
        >>> speed(2.5), speed([0, 1, 2])  # at any time
        >>> speed.t, speed.values  # at the mesh's points
    """

    name: str
    kind: str
    t: Array
    values: Array
    breakpoints: Array
    _coefficients: Array
    _lower: Array | None = None
    _upper: Array | None = None
    # At a breakpoint, take the interval that starts there, as a held control does.
    _right_continuous: bool = False
    unit: str = ""
    # Whether values are kept within the bounds. A simulated state may pass them between nodes.
    _clipped: bool = True

    def __post_init__(self) -> None:
        if self.values.ndim == 2 and self.values.shape[1] == 1:
            object.__setattr__(self, "values", self.values[:, 0])

    @property
    def size(self) -> int:
        """The number of entries at each time."""
        return int(self._coefficients.shape[2])

    @property
    def lower(self) -> Array | None:
        """The lower bound of each entry, or None if it has no bounds."""
        return self._lower

    @property
    def upper(self) -> Array | None:
        """The upper bound of each entry, or None if it has no bounds."""
        return self._upper

    @property
    def degree(self) -> int:
        """The highest degree of its polynomials."""
        return int(self._coefficients.shape[1]) - 1

    @property
    def coefficients(self) -> Array:
        """The polynomials as Legendre series, shaped (intervals, terms, entries)."""
        return self._coefficients

    def sample(self, times: Array) -> Array:
        """The values at many times, in one shape whatever the size.

        Args:
            times: A flat array. Beyond the horizon, the end values are held.

        Returns:
            An array shaped (times, entries).
        """
        edges = self.breakpoints
        times = np.clip(times, edges[0], edges[-1])
        found = np.searchsorted(edges, times, side="right" if self._right_continuous else "left")
        interval = np.clip(found - 1, 0, len(edges) - 2)
        width = np.diff(edges)[interval]
        local = (times - edges[interval]) / np.where(width > 0, width, 1.0)
        basis = legvander(2 * local - 1, self._coefficients.shape[1] - 1)
        values: Array = np.einsum("tk,tke->te", basis, self._coefficients[interval])
        if self._lower is None or not self._clipped:
            return values
        return np.clip(values, self._lower, self._upper)

    def __call__(self, time: ArrayLike) -> Any:
        """The value at one time, or at several.

        Args:
            time: A number, or an array of them.

        Returns:
            An array of the shape of `time`, with a last axis for the entries unless it is a scalar.

        Raises:
            ValueError: If a time is beyond the horizon.
        """
        times = np.asarray(time, dtype=float)
        first, last = self.breakpoints[[0, -1]]
        margin = _BEYOND_HORIZON * (last - first)
        outside = ~((times >= first - margin) & (times <= last + margin))
        if self.kind != "constant" and outside.any():
            raise ValueError(
                f"{self.name!r} is known from t = {first:g} to {last:g}, "
                f"but was asked for at t = {times[outside].flat[0]:g}."
            )
        values = self.sample(times.ravel())
        return values.reshape(times.shape + ((self.size,) if self.size > 1 else ()))[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        values = self.values[0] if self.kind == "constant" else self.values
        return np.array(values, dtype=dtype)

    def __float__(self) -> float:
        if self.values.size != 1:
            raise TypeError(f"{self.name!r} is not one number; call it at a time, or use .values.")
        return float(self.values[0])

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else repr(self)

    def __repr__(self) -> str:
        if self.kind == "constant":
            return f"<{self.name} = {self.values[0]}>"
        span = f"{len(self.t)} points from t = {self.t[0]:g} to {self.t[-1]:g}"
        return f"<{self.kind} {self.name}: size {self.size}, {span}>"


def constant_trajectory(name: str, value: Array, t0: float, tf: float) -> Trajectory:
    """A quantity that does not change in time."""
    row = np.reshape(value, (1, -1))
    return Trajectory(name, "constant", np.array([t0]), row, np.array([t0, tf]), row[None])


def linear_trajectory(name: str, kind: str, t: Array, values: Array) -> Trajectory:
    """Straight lines between samples."""
    rows = np.reshape(values, (len(t), -1))
    coefficients = np.stack([rows[1:] + rows[:-1], rows[1:] - rows[:-1]], axis=1) / 2
    return Trajectory(name, kind, t, rows, t, coefficients)


def bounded(path: Trajectory, lower: Array, upper: Array, *, clipped: bool) -> Trajectory:
    """The same polynomials with these bounds, which they are kept within if `clipped`."""
    return replace(path, _lower=lower, _upper=upper, _clipped=clipped)


def unbounded(path: Trajectory) -> Trajectory:
    """The same polynomials, no longer kept within the bounds."""
    return replace(path, _lower=None, _upper=None)


def with_pieces(path: Trajectory, t: Array, breakpoints: Array, coefficients: Array) -> Trajectory:
    """Other polynomials, free of bounds, under the same name and with the same side at a jump."""
    other = replace(unbounded(path), t=t, breakpoints=breakpoints, _coefficients=coefficients)
    return replace(other, values=other.sample(t))


def joined(name: str, parts: Sequence[Trajectory]) -> Trajectory:
    """Trajectories that follow each other in time, as one."""
    if len(parts) == 1:
        return replace(parts[0], name=name)
    tables = [part._coefficients for part in parts]
    terms = max(table.shape[1] for table in tables)
    padded = [np.pad(table, ((0, 0), (0, terms - table.shape[1]), (0, 0))) for table in tables]
    edges = np.concatenate([parts[0].breakpoints[:1], *(part.breakpoints[1:] for part in parts)])
    free = np.full(parts[0].size, np.inf)
    return Trajectory(
        name,
        parts[0].kind,
        np.concatenate([part.t for part in parts]),
        np.concatenate([part.values for part in parts]),
        np.maximum.accumulate(edges),
        np.concatenate(padded),
        np.min([-free if part._lower is None else part._lower for part in parts], axis=0),
        np.max([free if part._upper is None else part._upper for part in parts], axis=0),
        all(part._right_continuous for part in parts),
        parts[0].unit,
        all(part._clipped for part in parts),
    )

"""Bounds on each entry."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.sets.base import ConvexSet, Projector, check_entries
from ocp_ext.modeling.sets.data import Places, SetDatum, SetValue


class Box(ConvexSet):
    """The controls with `lower <= u <= upper`.

    Args:
        lower: A number for every entry, or a vector. None leaves an entry free. It may vary, as
            `ConvexSet` describes.
        upper: The upper bounds, in the same forms.

    Raises:
        ModelError: If a lower bound is above its upper bound.

    Examples:
        >>> ox.Box([0, None], lambda t: 1 + t)
    """

    def __init__(self, lower: SetValue | None = None, upper: SetValue | None = None) -> None:
        self._data = (
            SetDatum("The box's lower bound", lower, free=-np.inf),
            SetDatum("The box's upper bound", upper, free=np.inf),
        )
        self._check_constant()

    def _check_size(self, size: int, *lengths: int) -> None:
        for datum, count in zip(self._data, lengths, strict=True):
            check_entries(datum, count, size)

    def _projector(self, size: int, places: Places, *data: Array) -> Projector:
        lower, upper = np.broadcast_arrays(*data)
        crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if crossed.any():
            place, entry = np.argwhere(crossed.T)[0]
            raise ModelError(
                f"The box is empty{places.first(crossed.any(axis=0))}: no number lies between "
                f"the lower bound {lower[entry, place]:g} and the upper bound "
                f"{upper[entry, place]:g}" + (f" of entry {entry}." if len(lower) > 1 else ".")
            )
        return BoxProjector(*data)

    def _inequalities(self, u: ca.MX, *data: ca.MX) -> list[tuple[ca.MX, ca.MX]]:
        lower, upper = (ca.vertsplit(ca.repmat(d, u.numel() // d.numel())) for d in data)
        pairs = [(lower[i], u[i]) for i in range(u.numel()) if not _infinite(lower[i])]
        pairs += [(u[i], upper[i]) for i in range(u.numel()) if not _infinite(upper[i])]
        # With no inequality at all, the box would pass for a set that has only a projection.
        return pairs or [(u[0], upper[0])]


def _infinite(bound: ca.MX) -> bool:
    """Whether the bound is absent; it may be one entry of a vector that holds symbols."""
    symbols = ca.symvar(bound)
    value = ca.Function("bound", symbols, [bound]).call([np.nan] * len(symbols))[0]
    return bool(np.isinf(float(value)))


@dataclass(frozen=True, eq=False)
class BoxProjector(Projector):
    """A box at some places. `lower` and `upper` have a column for each, or one for all."""

    lower: Array
    upper: Array

    def project(self, points: Array) -> Array:
        return np.clip(points, self.lower, self.upper)

    def linearize(self, points: Array) -> tuple[Array, Array]:
        nearest = self.project(points)
        return nearest, ((nearest == points) & (self.lower < self.upper)).astype(float)

"""A bound on the Euclidean norm."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.sets.base import ConvexSet, Projector, check_rows
from ocp_ext.modeling.sets.data import Datum, Places


class Ball(ConvexSet):
    """`|u - center| <= radius`."""

    def __init__(self, radius: Any, center: Any = 0) -> None:
        self._data = (Datum("The ball's radius", radius), Datum("The ball's center", center))
        self._check_constant()

    def _check_size(self, size: int, *rows: int) -> None:
        check_rows(self._data[0], rows[0], 1)
        check_rows(self._data[1], rows[1], size)

    def _projector(self, size: int, places: Places, *data: Array) -> Projector:
        radius, center = data
        if (negative := radius[0] < 0).any():
            raise ModelError(
                f"The ball is empty{places.first(negative)}: its radius is "
                f"{radius[0, negative][0]:g}. Expected zero or more."
            )
        return BallProjector(radius[0], center)

    def _inequalities(self, u: ca.MX, *data: ca.MX) -> list[tuple[ca.MX, ca.MX]]:
        radius, center = data
        # Keeping the sign leaves a ball of negative radius empty for every solver.
        return [(ca.sumsqr(u - center), radius * ca.fabs(radius))]


@dataclass(frozen=True, eq=False)
class BallProjector(Projector):
    radius: Array
    center: Array

    def project(self, points: Array) -> Array:
        return self._shrink(points)[0]

    def linearize(self, points: Array) -> tuple[Array, Array]:
        nearest, factor, normal = self._shrink(points)
        identity = np.eye(len(points))[:, :, None]
        return nearest, factor * (identity - normal[:, None] * normal[None])

    def tangent(self, points: Array) -> tuple[Array, Callable[[Array], Array]]:
        nearest, factor, normal = self._shrink(points)
        return nearest, lambda v: factor * (v - normal * np.einsum("ik,ik->k", normal, v))

    def _shrink(self, points: Array) -> tuple[Array, Array, Array]:
        """The projection, how much it shrinks the offset, and the normal (zero inside)."""
        offset = points - self.center
        length = np.sqrt(np.einsum("ik,ik->k", offset, offset))
        outside = length > self.radius
        normal = offset * (outside / np.where(outside, length, 1.0))
        factor = np.where(outside, self.radius / np.where(outside, length, 1.0), self.radius > 0)
        return np.where(outside, self.center + self.radius * normal, points), factor, normal

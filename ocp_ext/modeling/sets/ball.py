"""A bound on the Euclidean norm.

A point v outside projects to c + r n, with the normal n = (v − c) / |v − c|. The projection's
Jacobian there is (r / |v − c|) (I − n nᵀ).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.sets.base import ConvexSet, Projector, check_entries
from ocp_ext.modeling.sets.data import Places, SetDatum, SetValue


class Ball(ConvexSet):
    """The controls with `|u - center| <= radius`, in the Euclidean norm.

    Args:
        radius: Zero or more. It may vary, as `ConvexSet` describes.
        center: A number for every entry, or a vector. It may vary too.

    Raises:
        ModelError: If the radius is negative.

    Examples:
        >>> ocp.subject_to(ox.inside(u, ox.Ball(1 + ocp.t / 4)))
    """

    def __init__(self, radius: SetValue, center: SetValue = 0) -> None:
        self._data = (SetDatum("The ball's radius", radius), SetDatum("The ball's center", center))
        self._check_constant()

    def _check_size(self, size: int, *lengths: int) -> None:
        check_entries(self._data[0], lengths[0], 1)
        check_entries(self._data[1], lengths[1], size)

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
    """A ball at some places. `radius` and `center` have a column for each, or one for all."""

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

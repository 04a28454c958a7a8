"""Projection onto the common part of two sets, where that has a closed form or a scalar root."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.sets.ball import BallProjector
from ocp_ext.modeling.sets.base import Projector, full_jacobians
from ocp_ext.modeling.sets.box import BoxProjector
from ocp_ext.modeling.sets.data import Places
from ocp_ext.modeling.sets.polytope import PolytopeProjector


def intersect(parts: list[Projector], size: int, places: Places) -> Projector | None:
    """Join boxes and polytopes, or one other set, with any balls. None for other mixtures."""
    balls = [p for p in parts if isinstance(p, BallProjector)]
    flat = [p for p in parts if isinstance(p, BoxProjector | PolytopeProjector)]
    rest = [p for p in parts if p not in balls and p not in flat]
    if flat:
        rest.append(flat[0] if len(flat) == 1 else _join_flat(flat, size, places))
    if len(rest) > 1:
        return None
    joined = rest[0] if rest else balls.pop()
    for ball in balls:
        center = np.broadcast_to(ball.center, (size, places.count))
        gap = np.linalg.norm(joined.project(center.copy()) - center, axis=0)
        if (apart := gap > ball.radius * (1 + 1e-12)).any():
            raise ModelError(f"The sets have no point in common{places.first(apart)}.")
        joined = _WithinBall(joined, ball)
    return joined


def _join_flat(
    parts: list[BoxProjector | PolytopeProjector], size: int, places: Places
) -> Projector:
    lower, upper = np.full((size, places.count), -np.inf), np.full((size, places.count), np.inf)
    normals, bounds = [], []
    for part in parts:
        if isinstance(part, BoxProjector):
            lower, upper = np.maximum(lower, part.lower), np.minimum(upper, part.upper)
        else:
            normals.append(part.normals)
            bounds.append(np.broadcast_to(part.bounds, (len(part.normals), places.count)))
    if (crossed := (upper - lower).min(axis=0) < 0).any():
        raise ModelError(f"The sets have no point in common{places.first(crossed)}.")
    if not normals:
        return BoxProjector(lower, upper)
    limits = np.vstack([-lower, upper])
    finite = np.isfinite(limits).any(axis=1)
    normals.append(np.vstack([-np.eye(size), np.eye(size)])[finite])
    bounds.append(np.minimum(limits[finite], 1e100))
    try:
        return PolytopeProjector.checked(np.vstack(normals), np.vstack(bounds), places)
    except ModelError:
        raise ModelError("The sets have no point in common.") from None


@dataclass(frozen=True, eq=False)
class _WithinBall(Projector):
    """The ball's multiplier pulls a point towards the center before the other set projects it."""

    other: Projector
    ball: BallProjector

    def linearize(self, points: Array) -> tuple[Array, Array]:
        center, radius = self.ball.center, self.ball.radius
        offset = points - center
        low, high, kept = np.zeros(points.shape[1]), *np.ones((2, points.shape[1]))
        for iteration in range(200):
            nearest, derivative = self.other.linearize(
                np.where(kept == 1, points, center + kept * offset)
            )
            jacobians, spoke = full_jacobians(derivative), nearest - center
            length = np.linalg.norm(spoke, axis=0)
            excess = length - radius
            if iteration == 0:
                active = excess > 0
            slide = np.einsum("ijk,jk->ik", jacobians, spoke)
            settled = ~active | (np.abs(excess) <= 1e-14 * radius) | (high - low <= 1e-15 * high)
            if settled.all():
                break
            low, high = np.where(excess < 0, kept, low), np.where(excess > 0, kept, high)
            newton = kept - excess * length / np.maximum((slide * offset).sum(axis=0), 1e-200)
            trusted = (low < newton) & (newton < high) & (iteration < 8 or iteration % 2 == 0)
            kept = np.where(settled, kept, np.where(trusted, newton, (low + high) / 2))
        stiffness = (slide * spoke).sum(axis=0)
        normal = slide * (active & (stiffness > 0)) / np.sqrt(np.where(stiffness > 0, stiffness, 1))
        return nearest, kept * (jacobians - normal[:, None] * normal[None])

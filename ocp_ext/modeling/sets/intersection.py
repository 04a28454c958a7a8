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

# Newton's method for the root gets a few steps alone, and then alternates with bisection. That
# ends any cycle, and reaches rounding level well within the limit.
_NEWTON_STEPS = 8
_MOST_STEPS = 200


def intersect(parts: list[Projector], size: int, places: Places) -> Projector | None:
    """Join boxes and polytopes, or one other set, with any balls. None for other mixtures."""
    balls = [p for p in parts if isinstance(p, BallProjector)]
    polyhedra = [p for p in parts if isinstance(p, BoxProjector | PolytopeProjector)]
    rest = [p for p in parts if p not in balls and p not in polyhedra]
    if polyhedra:
        rest.append(
            polyhedra[0] if len(polyhedra) == 1 else _join_polyhedra(polyhedra, size, places)
        )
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


def _join_polyhedra(
    parts: list[BoxProjector | PolytopeProjector], size: int, places: Places
) -> Projector:
    """Boxes and polytopes as one box, or as one polytope with all their faces."""
    lower = np.full((size, places.count), -np.inf)
    upper = np.full((size, places.count), np.inf)
    normals = []
    bounds = []
    for part in parts:
        if isinstance(part, BoxProjector):
            lower = np.maximum(lower, part.lower)
            upper = np.minimum(upper, part.upper)
        else:
            normals.append(part.normals)
            bounds.append(np.broadcast_to(part.bounds, (len(part.normals), places.count)))
    if (crossed := (upper - lower).min(axis=0) < 0).any():
        raise ModelError(f"The sets have no point in common{places.first(crossed)}.")
    if not normals:
        return BoxProjector(lower, upper)
    sides = np.vstack([-lower, upper])
    finite = np.isfinite(sides).any(axis=1)
    normals.append(np.vstack([-np.eye(size), np.eye(size)])[finite])
    bounds.append(np.minimum(sides[finite], 1e100))
    try:
        return PolytopeProjector.checked(np.vstack(normals), np.vstack(bounds), places)
    except ModelError:
        raise ModelError("The sets have no point in common.") from None


@dataclass(frozen=True, eq=False)
class _WithinBall(Projector):
    """The part of another set that lies in a ball.

    With the other set's projection P, the nearest point to v is P(c + s (v − c)). The factor
    s = 1 / (1 + multiplier of the ball) is 1 if that point is in the ball. Otherwise it is the root
    of |P(c + s (v − c)) − c| = r, which a safeguarded Newton method finds.
    """

    other: Projector
    ball: BallProjector

    def linearize(self, points: Array) -> tuple[Array, Array]:
        center = self.ball.center
        radius = self.ball.radius
        offset = points - center
        low = np.zeros(points.shape[1])
        high = np.ones(points.shape[1])
        shrink = np.ones(points.shape[1])
        for iteration in range(_MOST_STEPS):
            nearest, derivative = self.other.linearize(
                np.where(shrink == 1, points, center + shrink * offset)
            )
            jacobians = full_jacobians(derivative)
            spoke = nearest - center
            length = np.linalg.norm(spoke, axis=0)
            excess = length - radius
            if iteration == 0:
                active = excess > 0
            slide = np.einsum("ijk,jk->ik", jacobians, spoke)
            converged = ~active | (np.abs(excess) <= 1e-14 * radius) | (high - low <= 1e-15 * high)
            if converged.all():
                break
            low = np.where(excess < 0, shrink, low)
            high = np.where(excess > 0, shrink, high)
            newton = shrink - excess * length / np.maximum((slide * offset).sum(axis=0), 1e-200)
            trusted = (
                (low < newton) & (newton < high) & (iteration < _NEWTON_STEPS or iteration % 2 == 0)
            )
            shrink = np.where(converged, shrink, np.where(trusted, newton, (low + high) / 2))
        # Differentiate through the root: on the sphere, the motion along its normal is taken out.
        stiffness = (slide * spoke).sum(axis=0)
        normal = slide * (active & (stiffness > 0)) / np.sqrt(np.where(stiffness > 0, stiffness, 1))
        return nearest, shrink * (jacobians - normal[:, None] * normal[None])

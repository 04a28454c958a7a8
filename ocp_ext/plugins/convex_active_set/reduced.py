"""What the solver needs to know of a problem: sweeps, and where the controls may lie."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.sets import Projector


class Simulation(Protocol):
    """The states for one control."""

    @property
    def cost(self) -> float:
        """Infinite where the states do not exist."""

    def expand(self) -> Expansion:
        """Run the adjoint sweep."""


class Expansion(Protocol):
    """The cost near a control u, with gradient W (u - target) and Hessian W (I + K).

    W is the diagonal `weights`, the curvature of the control's own cost. The entries of one point
    share a weight unless their set is a box. In the paper's terms `target` is -λ/γ.
    """

    @property
    def weights(self) -> Array: ...

    @property
    def target(self) -> Array: ...

    def coupling(self, direction: Array, exact: bool) -> Array:
        """K times `direction`, in two sweeps. Unless `exact`, without the second-order term in λ."""

    def error(self, residual: Array) -> float:
        """The size of u - P(target) that the tolerance applies to."""


@dataclass(frozen=True)
class Block:
    """A run of the control vector that holds `(size, points)` values of one set."""

    size: int
    points: int
    projector: Projector


class Admissible:
    """The product of all the sets, acting on the flat control vector."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = blocks

    def split(self, vector: Array) -> Iterator[Array]:
        start = 0
        for block in self.blocks:
            stop = start + block.size * block.points
            yield vector[start:stop].reshape(block.size, block.points)
            start = stop

    def project(self, vector: Array) -> Array:
        parts = zip(self.blocks, self.split(vector), strict=True)
        return _join([block.projector.project(part) for block, part in parts])

    def linearize(self, vector: Array, *, slide: bool) -> tuple[Array, list[Array]]:
        """The projection and its derivative; without `slide`, zero wherever a set is active."""
        nearest, derivatives = [], []
        for block, part in zip(self.blocks, self.split(vector), strict=True):
            if slide:
                projected, derivative = block.projector.linearize(part)
            else:
                projected = block.projector.project(part)
                derivative = (projected == part).all(axis=0, keepdims=True).astype(float)
            nearest.append(projected)
            derivatives.append(derivative)
        return _join(nearest), derivatives

    def apply(self, derivatives: list[Array], vector: Array) -> Array:
        pairs = zip(derivatives, self.split(vector), strict=True)
        return _join([d * v if d.ndim == 2 else np.einsum("ijk,jk->ik", d, v) for d, v in pairs])


def _join(parts: list[Array]) -> Array:
    return parts[0].ravel() if len(parts) == 1 else np.concatenate([p.ravel() for p in parts])

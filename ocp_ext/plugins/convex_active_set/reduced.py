"""What the solver needs to know of a problem: sweeps, and where the controls may lie."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.sets import Projector


class Expansion(Protocol):
    """An iterate with control u, and its quadratic model in the control alone.

    The model has the gradient W (u - target) and the Hessian W (I + K). W is the diagonal
    `weights`, the curvature of the control's own cost; the entries of one point share a weight
    unless their set is a box. In the paper's terms the target is -λ/γ. `share` is how much of the
    second-order term in λ the model keeps: 1 for Newton's method, 0 for Gauss-Newton.
    """

    control: Array
    weights: Array
    cost: float
    error: float  # what the tolerance applies to; NaN if a derivative is not finite

    def target(self, share: float) -> Array: ...

    def coupling(self, direction: Array, share: float) -> Array:
        """K times `direction`."""

    def model_error(self, residual: Array, pull: Array) -> float:
        """Like `error`, for the model at v with target z, from v - P(z) and z - v."""

    def ray(self, move: Array, share: float) -> Ray | None:
        """The way to the model's minimum near u + move; None unless it leads downhill."""


class Ray(Protocol):
    """A merit function along a step."""

    slope: float
    noise: float  # a change this small may be rounding error

    def rise(self, length: float) -> float:
        """The change at this share of the step; infinite where the model cannot be evaluated."""

    def arrive(self) -> Expansion:
        """The iterate at the length last tried."""


def rounding(cost: float) -> float:
    """The error of a cost that is summed over a whole trajectory."""
    return 1e-11 * abs(cost)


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

    def linearize(self, vector: Array, *, slide: bool) -> tuple[Array, Callable[[Array], Array]]:
        """The projection, and the product with its derivative.

        Without `slide`, the derivative is taken as zero wherever a set is active.
        """
        nearest, products = [], []
        for block, part in zip(self.blocks, self.split(vector), strict=True):
            if slide:
                projected, product = block.projector.tangent(part)
            else:
                projected = block.projector.project(part)
                product = partial(np.multiply, (projected == part).all(axis=0))
            nearest.append(projected)
            products.append(product)

        def derivative(direction: Array) -> Array:
            pairs = zip(products, self.split(direction), strict=True)
            return _join([product(part) for product, part in pairs])

        return _join(nearest), derivative


def _join(parts: list[Array]) -> Array:
    return parts[0].ravel() if len(parts) == 1 else np.concatenate([p.ravel() for p in parts])

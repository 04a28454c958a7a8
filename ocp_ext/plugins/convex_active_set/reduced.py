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

    The model has the gradient W (u − target) and the Hessian W (I + K). In the paper's terms the
    target is −λ/γ. `second_order` is the weight of the model's second-order term in λ: 1 for
    Newton's method, and 0 for Gauss-Newton.

    Attributes:
        control: u, as a flat vector.
        weights: The diagonal W, the curvature of the control's own cost. The entries of one point
            share a weight, unless their set is a box.
        cost: The objective.
        error: What the tolerance applies to; NaN if a derivative is not finite.
    """

    control: Array
    weights: Array
    cost: float
    error: float

    def target(self, second_order: float) -> Array:
        """The point whose projection is the control at an optimum."""

    def coupling(self, direction: Array, second_order: float) -> Array:
        """K times `direction`."""

    def model_error(self, residual: Array, pull: Array) -> float:
        """Like `error`, for the model at v with target z, from v - P(z) and z - v."""

    def search_line(self, move: Array, second_order: float) -> SearchLine | None:
        """The way to the model's minimum near u + move; None unless it leads downhill."""


class SearchLine(Protocol):
    """A merit function along a step."""

    derivative: float  # of the merit, at the start of the step
    noise: float  # a change this small may be rounding error

    def rise(self, length: float) -> float:
        """The change at this share of the step; infinite where the model cannot be evaluated."""

    def arrive(self) -> Expansion:
        """The iterate at the length last tried."""


def rounding(cost: float) -> float:
    """The error of a cost that is summed over a whole trajectory."""
    return 1e-11 * abs(cost)


@dataclass(frozen=True)
class SetBlock:
    """A run of the control vector that holds `(size, points)` values of one set."""

    size: int
    points: int
    projector: Projector


class AdmissibleSet:
    """The product of all the sets, acting on the flat control vector."""

    def __init__(self, blocks: Sequence[SetBlock]) -> None:
        self.blocks = blocks

    def split(self, vector: Array) -> Iterator[Array]:
        """Views of the control vector, one `(size, points)` array for each block."""
        start = 0
        for block in self.blocks:
            stop = start + block.size * block.points
            yield vector[start:stop].reshape(block.size, block.points)
            start = stop

    def project(self, vector: Array) -> Array:
        """The nearest admissible control."""
        parts = zip(self.blocks, self.split(vector), strict=True)
        return _join([block.projector.project(part) for block, part in parts])

    def linearize(self, vector: Array, *, slide: bool) -> tuple[Array, Callable[[Array], Array]]:
        """The projection, and the product with its derivative.

        Without `slide`, the derivative is taken as zero wherever a set is active.
        """
        nearest = []
        products = []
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

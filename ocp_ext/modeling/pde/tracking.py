"""The quadratic cost of a PDE's state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.pde import validation


@dataclass(frozen=True, eq=False)
class Tracking:
    """A term of a `PdeProblem`'s cost: ½ eᵀ weight e, with the error e = observe @ y − target.

    Attributes:
        weight: A matrix, its diagonal, or a number. The mass matrix gives the L² norm.
        target: A number, a vector, or a function of time that returns one.
        observe: The matrix that takes a state to what is tracked. By default it is the identity.

    Examples:
        >>> ox.Tracking(mass, target=lambda t: t * np.sin(np.pi * x))
    """

    weight: validation.MatrixLike
    target: ArrayLike | Callable[[float], ArrayLike] = 0.0
    _: KW_ONLY
    observe: validation.MatrixLike | None = None


class StateCost:
    """A sum of `Tracking` terms, with their targets sampled at some times."""

    def __init__(
        self, label: str, terms: Tracking | Sequence[Tracking], times: Array, size: int
    ) -> None:
        self.size = size
        self.hessian = sparse.csr_array((size, size))
        self._terms = []
        for term in terms if isinstance(terms, list | tuple) else [terms]:
            if not isinstance(term, Tracking):
                raise ModelError(
                    f"`{label}` holds a {type(term).__name__}. Expected Tracking(weight, target), "
                    "or a list of them."
                )
            given = sparse.eye_array(size) if term.observe is None else term.observe
            observe = validation.matrix(f"`observe` in `{label}`", given, None, size)
            rows = observe.shape[0]
            weight = validation.matrix(f"The weight in `{label}`", term.weight, rows, rows)
            weight = (weight + weight.T) / 2
            targets = validation.over_time(f"The target in `{label}`", term.target, times, rows)
            back = (observe.T @ weight).tocsr()
            self.hessian = (self.hessian + back @ observe).tocsr()
            self._terms.append((observe, weight, back, targets))

    def value(self, y: Array, k: int) -> float:
        """The cost at the k-th time."""
        total = 0.0
        for observe, weight, _, targets in self._terms:
            error = observe @ y - targets[k]
            total += error @ (weight @ error) / 2
        return float(total)

    def gradient(self, y: Array, k: int) -> Array:
        """The cost's gradient at the k-th time."""
        total = np.zeros(self.size)
        for observe, _, back, targets in self._terms:
            total += back @ (observe @ y - targets[k])
        return total

"""The nonlinear term of a discretised PDE, and its derivatives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.errors import ModelError
from ocp_ext.nlp.compiled import is_plain_arithmetic
from ocp_ext.nlp.mapped import Mapped

# A hand-written derivative is compared with central differences at each of these steps, since the
# best one depends on the term. It is wrong if even the best differs by more than the tolerance.
_CHECK_STEPS = (1e-4, 1e-6, 1e-8)
_CHECK_TOL = 1e-4


class NonlinearTerm(ABC):
    """A `PdeProblem`'s term N(y) with derivatives by hand, for when CasADi's are too slow.

    Subclass it with `value`, `derivative` and `adjoint`. Every argument and result is a vector of
    the state's size. Do not change the arguments. The derivatives are checked against differences.
    """

    @abstractmethod
    def value(self, y: Array) -> Array:
        """The term itself.

        Args:
            y: The state.

        Returns:
            N(y).
        """

    @abstractmethod
    def derivative(self, y: Array, dy: Array) -> Array:
        """The term's derivative along a direction.

        Args:
            y: The state.
            dy: The direction.

        Returns:
            N'(y) dy.
        """

    @abstractmethod
    def adjoint(self, y: Array, w: Array) -> Array:
        """The product with the transposed derivative.

        Args:
            y: The state.
            w: An adjoint state.

        Returns:
            N'(y)ᵀ w.
        """

    def curvature(self, y: Array, w: Array, dy: Array) -> Array:
        """The second derivative. By default it is a finite difference of `adjoint`.

        Args:
            y: The state.
            w: An adjoint state.
            dy: A direction.

        Returns:
            The derivative of `adjoint(y, w)` along `dy`.
        """
        if not dy.any():
            return np.zeros_like(y)
        step = 1e-7 * (largest(y) or 1.0) / largest(dy)
        return (self.adjoint(y + step * dy, w) - self.adjoint(y, w)) / step

    def expression(self, y: ca.MX) -> ca.MX:
        """The term in CasADi. Only plugins other than "convex-active-set" need it.

        Args:
            y: A column of symbols for the state.

        Returns:
            N(y), as a column.

        Raises:
            ModelError: If the subclass does not define it.
        """
        raise ModelError(
            f"{type(self).__name__} has no `expression` method, so the problem cannot be written "
            'as one NLP. Add the method, or solve with "convex-active-set".'
        )


class SymbolicTerm(NonlinearTerm):
    """A term given as a function of a CasADi column, and differentiated by CasADi."""

    def __init__(self, function: Callable[[ca.MX], Any], size: int) -> None:
        y, w, dy = (ca.MX.sym(name, size) for name in ("y", "w", "dy"))
        try:
            value = function(y)
            value = ca.MX(ca.vertcat(*value) if isinstance(value, list | tuple) else value)
        except ModelError:
            raise
        except (RuntimeError, TypeError, NotImplementedError) as error:
            raise ModelError(
                "`nonlinear` cannot take a CasADi column as its one argument. Write it with "
                "CasADi's operations, wrapping sparse matrices in ca.DM, or subclass NonlinearTerm "
                "to use NumPy."
            ) from error
        if value.shape != y.shape:
            raise ModelError(f"`nonlinear` returned shape {value.shape}. Expected {y.shape}.")
        if others := [symbol.name() for symbol in ca.symvar(value) if not ca.is_equal(symbol, y)]:
            raise ModelError(f"`nonlinear` holds the symbol {others[0]!r}. Give a number for it.")
        try:
            adjoint = ca.jtimes(value, y, w, True)
            outputs = [value, ca.jtimes(value, y, dy), adjoint, ca.jtimes(adjoint, y, dy)]
        except RuntimeError as error:
            raise ModelError(
                "CasADi cannot differentiate `nonlinear` twice, as happens with a black box. "
                "Subclass NonlinearTerm to give the term and its derivatives in NumPy."
            ) from error
        self._functions = [
            ca.Function("nonlinear", inputs, [ca.densify(output)])
            for inputs, output in zip(([y], [y, dy], [y, w], [y, w, dy]), outputs, strict=True)
        ]

    @cached_property
    def _mapped(self) -> list[Mapped]:
        return [Mapped(f, may_raise=not is_plain_arithmetic(f)) for f in self._functions]

    def _call(self, index: int, *vectors: Array) -> Array:
        rows = (np.require(vector, float, "W")[None] for vector in vectors)
        return np.asarray(self._mapped[index](*rows)[0])

    def value(self, y: Array) -> Array:
        return self._call(0, y)

    def derivative(self, y: Array, dy: Array) -> Array:
        return self._call(1, y, dy)

    def adjoint(self, y: Array, w: Array) -> Array:
        return self._call(2, y, w)

    def curvature(self, y: Array, w: Array, dy: Array) -> Array:
        return self._call(3, y, w, dy)

    def expression(self, y: ca.MX) -> ca.MX:
        return self._functions[0](y)

    def __getstate__(self) -> dict[str, Any]:
        return {"_functions": self._functions}


def check_derivatives(term: NonlinearTerm, state: Array) -> None:
    """Refuse hand-written derivatives that disagree with differences near `state`."""
    random = np.random.default_rng(0)
    spread = np.where(state != 0, np.abs(state), largest(state) or 1.0)
    y = state + 0.1 * spread * random.random(state.size)
    dy = spread * random.standard_normal(state.size)
    w = random.standard_normal(state.size)
    name = type(term).__name__
    results = {
        "value": term.value(y),
        "derivative": term.derivative(y, dy),
        "adjoint": term.adjoint(y, w),
        "curvature": term.curvature(y, w, dy),
    }
    for method, result in results.items():
        if np.shape(result) != y.shape:
            raise ModelError(
                f"{name}.{method} returned shape {np.shape(result)}. Expected {y.shape}."
            )

    def mismatch(method: str, of: Callable[[Array], Array]) -> float:
        errors = []
        for step in _CHECK_STEPS:
            ahead = of(y + step * dy)
            behind = of(y - step * dy)
            difference = (ahead - behind) / (2 * step)
            size = largest(difference) + largest(results[method]) + 1e-6 * largest(ahead)
            errors.append(largest(difference - results[method]) / (size or 1.0))
        return min(errors)

    # An adjoint is right if w · (N' dy) equals dy · (N'ᵀ w).
    forward = w * results["derivative"]
    backward = dy * results["adjoint"]
    scale = np.linalg.norm(forward) + np.linalg.norm(backward) or 1.0
    checks = [
        ("derivative", "differences of `value`", mismatch("derivative", term.value)),
        ("adjoint", "the transpose of `derivative`", abs(forward.sum() - backward.sum()) / scale),
    ]
    if type(term).curvature is not NonlinearTerm.curvature:
        error = mismatch("curvature", lambda point: term.adjoint(point, w))
        checks.append(("curvature", "differences of `adjoint`", error))
    for method, truth, error in checks:
        if error > _CHECK_TOL:
            raise ModelError(
                f"{name}.{method} is wrong: near the initial state it differs from {truth} by a "
                f"relative {error:.2g}. Correct it, or give `nonlinear` as a function of a CasADi "
                "column, which is differentiated for you."
            )

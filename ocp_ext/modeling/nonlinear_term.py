"""The nonlinear term of a discretised PDE, and its derivatives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.errors import ModelError


class NonlinearTerm(ABC):
    """N(y) with derivatives written by hand, for when CasADi's are too slow.

    Every argument and result is a vector of the state's size. Do not change the arguments.
    """

    @abstractmethod
    def value(self, y: Array) -> Array:
        """N(y)."""

    @abstractmethod
    def derivative(self, y: Array, dy: Array) -> Array:
        """N'(y) dy."""

    @abstractmethod
    def adjoint(self, y: Array, w: Array) -> Array:
        """N'(y)ᵀ w."""

    def curvature(self, y: Array, w: Array, dy: Array) -> Array:
        """The derivative of `adjoint(y, w)` along `dy`. By default a finite difference."""
        if not dy.any():
            return np.zeros_like(y)
        step = 1e-7 * (largest(y) or 1.0) / largest(dy)
        return (self.adjoint(y + step * dy, w) - self.adjoint(y, w)) / step

    def expression(self, y: ca.MX) -> ca.MX:
        """N(y) in CasADi. Only plugins other than "convex-active-set" need it."""
        raise ModelError(
            f"{type(self).__name__} has no `expression` method, so the problem cannot be written "
            'as one NLP. Add the method, or solve with "convex-active-set".'
        )


class SymbolicTerm(NonlinearTerm):
    """A term given as a function of a CasADi column, and differentiated by CasADi."""

    def __init__(self, function: Callable[[ca.MX], Any], size: int) -> None:
        y, w, dy = (ca.MX.sym(name, size) for name in ("y", "w", "dy"))
        try:
            value = ca.MX(function(y))
        except (RuntimeError, TypeError, NotImplementedError) as error:
            raise ModelError(
                "`nonlinear` cannot take a CasADi column. Write it with CasADi's operations, "
                "wrapping sparse matrices in ca.DM, or subclass NonlinearTerm to use NumPy."
            ) from error
        if value.shape != y.shape:
            raise ModelError(f"`nonlinear` returned shape {value.shape}. Expected {y.shape}.")
        adjoint = ca.jtimes(value, y, w, True)
        self._functions = [
            ca.Function("nonlinear", inputs, [ca.densify(output)])
            for inputs, output in (
                ([y], value),
                ([y, dy], ca.jtimes(value, y, dy)),
                ([y, w], adjoint),
                ([y, w, dy], ca.jtimes(adjoint, y, dy)),
            )
        ]

    def value(self, y: Array) -> Array:
        return _call(self._functions[0], y)

    def derivative(self, y: Array, dy: Array) -> Array:
        return _call(self._functions[1], y, dy)

    def adjoint(self, y: Array, w: Array) -> Array:
        return _call(self._functions[2], y, w)

    def curvature(self, y: Array, w: Array, dy: Array) -> Array:
        return _call(self._functions[3], y, w, dy)

    def expression(self, y: ca.MX) -> ca.MX:
        return self._functions[0](y)


def _call(function: ca.Function, *vectors: Array) -> Array:
    """Call through buffers: converting to and from DM would cost more than the term itself."""
    buffer, evaluate = function.buffer()
    arguments = [np.require(vector, float, ["C", "W"]) for vector in vectors]
    result = np.empty_like(arguments[0])
    for index, argument in enumerate(arguments):
        buffer.set_arg(index, argument.data)
    buffer.set_res(0, result.data)
    evaluate()
    return result


def check_derivatives(term: NonlinearTerm, state: Array) -> None:
    """Refuse hand-written derivatives that disagree with differences near `state`."""
    random = np.random.default_rng(0)
    spread = np.where(state != 0, np.abs(state), largest(state) or 1.0)
    y = state + 0.1 * spread * random.random(state.size)
    dy, w = spread * random.standard_normal(state.size), random.standard_normal(state.size)
    name = type(term).__name__
    arguments = {"value": (y,), "derivative": (y, dy), "adjoint": (y, w), "curvature": (y, w, dy)}
    results = {method: getattr(term, method)(*given) for method, given in arguments.items()}
    for method, result in results.items():
        if np.shape(result) != y.shape:
            raise ModelError(
                f"{name}.{method} returned shape {np.shape(result)}. Expected {y.shape}."
            )

    def mismatch(method: str, of: Callable[[Array], Array]) -> float:
        errors = []
        for step in (1e-4, 1e-6, 1e-8):
            ahead, behind = of(y + step * dy), of(y - step * dy)
            slope = (ahead - behind) / (2 * step)
            size = largest(slope) + largest(results[method]) + 1e-6 * largest(ahead)
            errors.append(largest(slope - results[method]) / (size or 1.0))
        return min(errors)

    forward, backward = w * results["derivative"], dy * results["adjoint"]
    scale = np.linalg.norm(forward) + np.linalg.norm(backward) or 1.0
    checks = [
        ("derivative", "differences of `value`", mismatch("derivative", term.value)),
        ("adjoint", "the transpose of `derivative`", abs(forward.sum() - backward.sum()) / scale),
    ]
    if type(term).curvature is not NonlinearTerm.curvature:
        error = mismatch("curvature", lambda point: term.adjoint(point, w))
        checks.append(("curvature", "differences of `adjoint`", error))
    for method, truth, error in checks:
        if error > 1e-4:
            raise ModelError(
                f"{name}.{method} is wrong: near the initial state it differs from {truth} by a "
                f"relative {error:.2g}. Correct it, or give `nonlinear` as a function of a CasADi "
                "column, which is differentiated for you."
            )

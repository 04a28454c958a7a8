"""The user's function behind a black box: its declaration, and checked calls of it."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.size_limits import MAX_DENSE_HESSIAN

# The relative error of one floating-point operation: the least noise that any function has.
ROUNDING = float(np.finfo(float).eps)


class BlackBoxFunction:
    """The checked arguments of a `BlackBox`, which documents them."""

    def __init__(
        self,
        fun: Callable[[Array], ArrayLike],
        inputs: int,
        outputs: int,
        vectorized: bool = False,
        jacobian: Callable[[Array], ArrayLike] | None = None,
        lower: Any = None,
        upper: Any = None,
        noise: float | None = None,
        executor: Executor | None = None,
        name: str | None = None,
    ) -> None:
        self.name = name or getattr(fun, "__name__", type(fun).__name__)
        subject = f"The black box {self.name!r}"
        if not callable(fun) or not (jacobian is None or callable(jacobian)):
            raise ModelError(f"{subject} needs functions of a NumPy vector as fun and jacobian.")
        for label, count in (("inputs", inputs), ("outputs", outputs)):
            if not isinstance(count, numbers.Integral) or count < 1:
                raise ModelError(f"{subject} has {label}={count!r}; give a count of 1 or more.")
        if int(inputs) * int(outputs) > MAX_DENSE_HESSIAN**2:
            raise ModelError(
                f"{subject} has {inputs:,} inputs and {outputs:,} outputs, but its dense Jacobian "
                f"is limited to {MAX_DENSE_HESSIAN**2:,} entries. Split it into smaller ones."
            )
        if noise is not None and not (isinstance(noise, numbers.Real) and 0 <= float(noise) < 1):
            raise ModelError(f"{subject} has noise={noise!r}; give a relative error, such as 1e-8.")
        if executor is not None and vectorized:
            raise ModelError(f"{subject} is vectorised, so an executor has no calls to spread.")
        self.fun = fun
        self.jacobian = jacobian
        self.executor = executor
        self.inputs = int(inputs)
        self.outputs = int(outputs)
        self.vectorized = vectorized
        self.noise = max(noise or 0.0, ROUNDING)
        self.noise_declared = noise is not None
        self.lower = self._bounds("lower", lower, -np.inf)
        self.upper = self._bounds("upper", upper, np.inf)
        if (self.lower > self.upper).any():
            index = int(np.argmax(self.lower > self.upper))
            raise ModelError(
                f"{subject} has lower = {self.lower[index]:g} above upper = "
                f"{self.upper[index]:g} for input {index}. Swap or correct them."
            )

    def _bounds(self, label: str, given: Any, default: float) -> Array:
        """Return one bound for each input. None or NaN stands for `default`."""
        try:
            bounds = np.broadcast_to(np.array(given, dtype=float).ravel(), self.inputs)
        except (TypeError, ValueError):
            raise ModelError(
                f"The black box {self.name!r} has {label}={given!r}; give one number, "
                f"or one for each of its {self.inputs} inputs."
            ) from None
        return np.where(np.isnan(bounds), default, bounds)

    def check_input_count(self, count: int) -> None:
        """Refuse a call with another number of inputs than was declared."""
        if count != self.inputs:
            raise ModelError(
                f"The black box {self.name!r} was given {count} inputs, but is declared with "
                f"{self.inputs}. Change the call or the declaration."
            )

    def values(self, points: Array) -> Array:
        """Call `fun` at the rows of `points`. The result is shaped (points, outputs)."""
        return self._call(self.fun, "The", points, (self.outputs,))

    def jacobians(self, points: Array) -> Array:
        """Call `jacobian` at the rows of `points`. The result is (points, outputs, inputs)."""
        assert self.jacobian is not None
        return self._call(self.jacobian, "The jacobian of the", points, (self.outputs, self.inputs))

    def _call(
        self, fun: Callable[[Array], ArrayLike], what: str, points: Array, shape: tuple[int, ...]
    ) -> Array:
        count = len(points)
        if count == 0:
            return np.empty((0, *shape))
        # The function gets copies, since it may change them, and may reuse what it returns.
        if self.vectorized:
            return np.moveaxis(self._checked(fun(points.T.copy()), what, (*shape, count)), -1, 0)
        results = np.empty((count, *shape))
        if self.executor is None:
            for index, point in enumerate(points.copy()):
                results[index] = self._checked(fun(point), what, shape)
        else:
            for index, result in enumerate(self.executor.map(fun, points.copy())):
                results[index] = self._checked(result, what, shape)
        return results

    def _checked(self, result: Any, what: str, shape: tuple[int, ...]) -> Array:
        """Return what the user's function gave as floats of this shape, or raise `ModelError`."""
        try:
            array = np.array(result)
        except (TypeError, ValueError):
            array = np.array(None)
        if array.dtype.kind == "c":  # a negative number to a fractional power, in plain Python
            array = np.where(array.imag == 0, array.real, np.nan)
        if array.dtype.kind not in "fiub":
            given = f"{result!r:.80}"
        elif array.shape == shape or array.squeeze().shape == tuple(s for s in shape if s != 1):
            return array.reshape(shape).astype(float, copy=False)
        else:
            given = f"shape {array.shape}"
        layout = ", with a column for each point," if self.vectorized else ""
        raise ModelError(
            f"{what} black box {self.name!r} returned {given}, but numbers of shape {shape}"
            f"{layout} are expected. Correct the function, or its inputs and outputs."
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "executor": None}  # a pool cannot move to another process

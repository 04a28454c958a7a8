"""A CasADi function applied to the rows of NumPy arrays, without copies."""

from __future__ import annotations

import contextlib
import io
import sys
import threading
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array


def nonzeros(matrix: Any) -> Any:
    """A symbolic matrix's structural nonzeros, as a dense column."""
    if matrix.nnz() == 0:
        return type(matrix)(0, 1)
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


class Mapped:
    """Evaluates a function with one dense output at any number of points.

    Args:
        function: Its inputs are dense columns.
        may_raise: Whether it calls code that can fail, such as a callback or an integrator. A
            Python exception then passes through, and any other failure gives NaN.
    """

    def __init__(self, function: ca.Function, *, may_raise: bool = False) -> None:
        self.function = function
        self._width = int(function.nnz_out(0))
        self._may_raise = may_raise
        # By the number of points: the mapped function, its buffer, and what evaluates that.
        self._maps: dict[int, tuple[ca.Function, Any, Any]] = {}
        self._lock = threading.Lock()  # a buffer holds raw addresses, for one call at a time

    def __call__(self, *arguments: Array) -> Array:
        """Each argument and the result have a row for each point."""
        count = len(arguments[0])
        result = np.empty((count, self._width))
        if result.size == 0:
            return result
        if self._may_raise:
            return self._call_guarded(arguments, result)
        if count not in self._maps and len(self._maps) > 1:
            # Subsets of the points come in any size. Cut into powers of two, they need few maps.
            chunk = 1 << (count.bit_length() - 1)
            if chunk < count:
                result[:chunk] = self(*(argument[:chunk] for argument in arguments))
                result[chunk:] = self(*(argument[chunk:] for argument in arguments))
                return result
        return self._call_buffered(arguments, result)

    def _call_buffered(self, arguments: tuple[Array, ...], result: Array) -> Array:
        """Let CasADi read the arguments and write the result in place."""
        count = len(result)
        if count not in self._maps:
            mapped = self.function.map(count)
            self._maps[count] = (mapped, *mapped.buffer())
        _, buffer, evaluate = self._maps[count]
        held = [np.ascontiguousarray(argument) for argument in arguments]
        with self._lock:
            for index, argument in enumerate(held):
                if argument.size:
                    buffer.set_arg(index, argument.reshape(-1).data)
            buffer.set_res(0, result.reshape(-1).data)
            evaluate()
            if buffer.ret():
                result[:] = np.nan
        return result

    def _call_guarded(self, arguments: tuple[Array, ...], result: Array) -> Array:
        """Buffers cannot carry exceptions, so callbacks and integrators take the slower way."""
        count = len(result)
        if count not in self._maps:
            self._maps = {count: (self.function.map(count), None, None)}
        before = getattr(sys, "last_value", None)
        printed = io.StringIO()
        try:
            with contextlib.redirect_stderr(printed):  # CasADi dumps its inputs when a call fails
                result[:] = self._maps[count][0](*(argument.T for argument in arguments)).full().T
        except RuntimeError as error:
            # CasADi prints a Python callback's exception, which leaves it here, and raises its own.
            original = getattr(sys, "last_value", None)
            if isinstance(original, BaseException) and original is not before:
                raise original from None
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            result[:] = np.nan  # an integrator or rootfinder gave up: the solver will step back
        else:
            sys.stderr.write(printed.getvalue())
        return result

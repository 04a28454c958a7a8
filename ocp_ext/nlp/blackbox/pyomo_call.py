"""Calls of a `BlackBox` on Pyomo's expressions. It is imported only when one is made.

Each output becomes a call of a Pyomo external function, so that Pyomo can print, copy and evaluate
the model. The Pyomo front end joins the outputs into one call again.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.external import ExternalFunction
from pyomo.core.expr import ExternalFunctionExpression, NumericValue

from ocp_ext.errors import ModelError
from ocp_ext.nlp.blackbox.cache import BlackBoxSession
from ocp_ext.nlp.blackbox.function import BlackBoxFunction


class BlackBoxOutput(ExternalFunction):  # type: ignore[misc]
    """One output of a black box, as a Pyomo external function."""

    def __init__(self, black_box: BlackBoxFunction, output: int) -> None:
        super().__init__()
        self.black_box = black_box
        self.output = output

    def getname(self, *_: Any, **__: Any) -> str:
        """Return the name under which Pyomo prints a call."""
        name = self.black_box.name
        return name if self.black_box.outputs == 1 else f"{name}[{self.output}]"

    def __deepcopy__(self, memo: dict[int, Any]) -> BlackBoxOutput:
        return self  # a model's clone calls the same function

    def _evaluate(self, args: list[float], fixed: Any, fgh: int) -> tuple[float, Any, None]:
        """Return the value, and the gradient if `fgh` is 1. Pyomo calls this."""
        if fgh > 1:
            raise ModelError(f"The black box {self.black_box.name!r} has no second derivatives.")
        point = np.array(args, dtype=float)
        value = float(BlackBoxSession.sample(self.black_box, point, derivative=False)[self.output])
        if not fgh:
            return value, None, None
        jacobian = BlackBoxSession.sample(self.black_box, point, derivative=True)
        return value, jacobian[self.output].tolist(), None


class _OnlyOutput(ExpressionData):  # type: ignore[misc]
    """The result of a black box with one output. As in CasADi, it is its own entry 0.

    It is a named expression, since Pyomo's algorithms look through any subclass of those.
    """

    __slots__ = ()

    def __getitem__(self, index: int) -> _OnlyOutput:
        return [self][index]


def pyomo_call(black_box: BlackBoxFunction, arguments: tuple[Any, ...]) -> Any:
    """Return an array with an expression for each output, or the expression if there is one."""
    inputs = tuple(_scalars(arguments, black_box.name))
    black_box.check_input_count(len(inputs))
    if black_box.outputs == 1:
        return _OnlyOutput(ExternalFunctionExpression(inputs, BlackBoxOutput(black_box, 0)))
    results = np.empty(black_box.outputs, dtype=object)
    for output in range(black_box.outputs):
        results[output] = ExternalFunctionExpression(inputs, BlackBoxOutput(black_box, output))
    return results


def _scalars(given: Any, name: str) -> Iterator[Any]:
    """Yield the numbers and scalar expressions in lists, arrays, slices and indexed components."""
    if type(given) in native_numeric_types or isinstance(given, np.number):
        yield float(given)
    elif isinstance(given, NumericValue):
        yield given
    elif hasattr(type(given), "is_indexed") and given.is_indexed():
        yield from _scalars(list(given.values()), name)
    elif isinstance(given, np.ndarray):
        yield from _scalars(given.ravel(order="F").tolist(), name)
    elif hasattr(type(given), "__iter__") and not isinstance(given, str) and not _is_casadi(given):
        for part in given:
            yield from _scalars(part, name)
    else:
        raise ModelError(
            f"The black box {name!r} was given {given!r:.60} beside Pyomo's expressions. "
            "Expected numbers, or Pyomo's variables, parameters and expressions."
        )


def _is_casadi(given: Any) -> bool:
    return type(given).__module__.startswith("casadi")

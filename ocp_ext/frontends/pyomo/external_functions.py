"""Writes calls of Pyomo's external functions, and of `ox.BlackBox`, into a graph as black boxes.

All calls of one function share one black box, so that they are evaluated together and each gets a
Hessian block of its own, as in an `Ocp`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.numeric_types import value
from pyomo.core.base.param import ParamData
from pyomo.core.expr.numvalue import NonNumericValue

from ocp_ext.arrays import Array
from ocp_ext.frontends.pyomo import private_members
from ocp_ext.nlp.blackbox.function import BlackBoxFunction
from ocp_ext.nlp.blackbox.pyomo_call import BlackBoxOutput
from ocp_ext.nlp.blackbox.symbolic import node_for
from ocp_ext.separability.graph import Graph, Operand

# How an argument is passed: as `float` or `int` if it is an input, and otherwise as this constant.
_Signature = tuple[Any, ...]


def numeric_arguments(call: Any) -> list[Any]:
    """Return the arguments of a call that are inputs of its black box. Text is not."""
    return [argument for argument in call.args if _is_input(_kind(argument))]


def _kind(argument: Any) -> Any:
    """Return `float` or `int` for an input, and otherwise the constant to pass."""
    if argument is None or isinstance(argument, str | NonNumericValue):
        return argument
    if private_members.is_function_id(argument):
        return value(argument)
    if isinstance(argument, int | np.integer):
        return int  # the function may use it as an index
    if _is_text_parameter(argument):
        return argument.value
    return float


def _is_input(kind: Any) -> bool:
    return kind is float or kind is int


def _is_text_parameter(argument: Any) -> bool:
    return isinstance(argument, ParamData) and isinstance(argument(exception=False), str)


class ExternalCalls:
    """The black boxes of one translation, and the calls of them that are in its graph."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._nodes: dict[tuple[Any, ...], ca.Function] = {}
        self._texts: dict[int, tuple[Any, str]] = {}  # parameters that hold text, with that text
        self._results: dict[tuple[Any, ...], list[int]] = {}

    def operand(self, call: Any, inputs: Sequence[Operand]) -> Operand:
        """Return the result of an `ExternalFunctionExpression`, given its numeric arguments."""
        function = private_members.called_function(call)
        if isinstance(function, BlackBoxOutput):
            key: tuple[Any, ...] = (function.black_box,)
            if key not in self._nodes:
                self._nodes[key] = node_for(function.black_box)
            return self._call(key, inputs)[function.output]
        self._texts.update({id(a): (a, a.value) for a in call.args if _is_text_parameter(a)})
        if not inputs:
            return float(value(call))
        signature = tuple(map(_kind, call.args))
        key = (id(function), *map(repr, signature))
        if key not in self._nodes:
            self._nodes[key] = node_for(_as_black_box(function, signature, len(inputs)))
        return self._call(key, inputs)[0]

    @property
    def texts(self) -> list[tuple[Any, str]]:
        """The parameters whose text is built into a black box, each with that text."""
        return list(self._texts.values())

    def _call(self, key: tuple[Any, ...], inputs: Sequence[Operand]) -> list[int]:
        """Return a call's results. The outputs that share their inputs share one call."""
        # Node 1 is not the number 1.0, though Python takes them for equal.
        call = (key, *map(repr, inputs))
        if call not in self._results:
            self._results[call] = self._graph.call(self._nodes[key], inputs)
        return self._results[call]


def _as_black_box(function: Any, signature: _Signature, inputs: int) -> BlackBoxFunction:
    bound = _BoundFunction(function, signature)
    jacobian = bound.gradient if private_members.has_gradient(function) else None
    return BlackBoxFunction(bound.value, inputs, 1, jacobian=jacobian, name=function.name)


class _BoundFunction:
    """An external function with its constant arguments filled in, as a function of a vector."""

    def __init__(self, function: Any, signature: _Signature) -> None:
        self._function = function
        self._signature = signature
        self._inputs = [i for i, kind in enumerate(signature) if _is_input(kind)]

    def _arguments(self, point: Array) -> list[Any]:
        arguments = list(self._signature)
        for position, number in zip(self._inputs, point.tolist(), strict=True):
            arguments[position] = self._signature[position](number)
        return arguments

    def value(self, point: Array) -> Any:
        return self._function.evaluate(self._arguments(point))

    def gradient(self, point: Array) -> list[float]:
        fixed = [kind is not float for kind in self._signature]
        _, gradient, _ = self._function.evaluate_fgh(self._arguments(point), fixed, fgh=1)
        return [gradient[position] for position in self._inputs]

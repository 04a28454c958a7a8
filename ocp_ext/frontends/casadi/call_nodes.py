"""Keeps a long function that a model calls many times as one operation when the model is expanded.

Its operations are then read once and not at every call, as for the step of multiple shooting.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

import casadi as ca

_LEAST_CALLS, _LEAST_OPERATIONS, _MOST_INPUTS = 4, 100, 100


class CallNodeKeeper:
    """`contents` gives what each sealed function stands for, by its hash."""

    def __init__(self) -> None:
        self.contents: dict[int, ca.Function] = {}
        self._done: dict[tuple[int, bool], ca.Function] = {}

    def sealed(self, function: ca.Function, calls: int = 1) -> ca.Function:
        """The same function, or an equal one whose long callees will not be inlined."""
        key = hash(function), calls >= _LEAST_CALLS
        if key not in self._done:
            whole = self._seal(function) if key[1] else None
            self._done[key] = self._with_sealed_callees(function, calls) if whole is None else whole
        return self._done[key]

    def _seal(self, function: ca.Function) -> ca.Function | None:
        if not function.class_name().endswith("XFunction") or function.nnz_in() > _MOST_INPUTS:
            return None
        scalar = function if function.is_a("SXFunction") else function.expand()
        # Black boxes and callbacks within must stay in sight.
        if scalar.n_instructions() < _LEAST_OPERATIONS or scalar.find_functions(0):
            return None
        inputs = scalar.mx_in()
        seal = ca.Function("sealed", inputs, scalar.call(inputs), {"never_inline": True})
        self.contents[hash(seal)] = scalar
        return seal

    def _with_sealed_callees(self, function: ca.Function, calls: int) -> ca.Function:
        if function.class_name() == "Map":
            [inner] = function.find_functions(0)
            count = function.numel_out() // max(inner.numel_out(), 1)
            sealed = self.sealed(inner, calls * count)
            return function if hash(sealed) == hash(inner) else sealed.map(count)
        if not function.is_a("MXFunction") or not function.find_functions(0):
            return function
        steps = range(function.n_instructions())
        called = [
            function.instruction_MX(step).which_function()
            for step in steps
            if function.instruction_id(step) == ca.OP_CALL
        ]
        counts = Counter(map(hash, called))
        others = {hash(f): self.sealed(f, calls * counts[hash(f)]) for f in called}
        if all(key == hash(other) for key, other in others.items()):
            return function
        inputs = function.mx_in()
        outputs = _with_callees(function.call(inputs, True, False), others)
        return ca.Function(function.name(), inputs, outputs)


def _with_callees(outputs: list[ca.MX], others: dict[int, ca.Function]) -> list[ca.MX]:
    """`outputs`, with calls of `others` in the place of the functions that have their keys."""
    results: dict[int, Any] = {}
    waiting: list[tuple[ca.MX, list[ca.MX] | None]] = [(output, None) for output in outputs]
    while waiting:
        node, operands = waiting.pop()
        if (key := hash(node)) in results:
            continue
        if operands is None:
            operands = [node.dep(index) for index in range(node.n_dep())]
            waiting += [(node, operands), *((operand, None) for operand in operands)]
        elif not operands:
            results[key] = [node]
        elif node.is_output():
            results[key] = [results[hash(operands[0])][node.which_output()]]
        else:
            given = [results[hash(operand)][0] for operand in operands]
            other = others.get(hash(node.which_function())) if node.is_call() else None
            results[key] = node.eval_mx(given) if other is None else other.call(given)
    return [results[hash(output)][0] for output in outputs]

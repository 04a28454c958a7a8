"""Keeps a long function that a model calls many times as one operation when the model is expanded.

Its operations are then read once and not at every call, as for the step of multiple shooting.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import casadi as ca


@dataclass(frozen=True)
class _Settings:
    # With fewer calls or operations, a function is as quick to read at every call.
    least_calls: int = 4
    least_operations: int = 100
    # A kept call is one term, so a wider function would hide the blocks within it.
    most_inputs: int = 100


_SETTINGS = _Settings()


class CallNodeKeeper:
    """Rewrites a model so that its long, often called functions will not be inlined.

    Attributes:
        bodies: The scalar function that each kept call stands for, by the hash of its stand-in.
    """

    def __init__(self) -> None:
        self.bodies: dict[int, ca.Function] = {}
        self._rewritten: dict[tuple[int, bool], ca.Function] = {}

    def with_calls_kept(self, function: ca.Function, calls: int = 1) -> ca.Function:
        """The same function, or an equal one. `calls` is how often the whole model calls it."""
        is_frequent = calls >= _SETTINGS.least_calls
        key = (hash(function), is_frequent)
        if key not in self._rewritten:
            rewritten = self._stand_in(function) if is_frequent else None
            if rewritten is None:
                rewritten = self._with_callees_kept(function, calls)
            self._rewritten[key] = rewritten
        return self._rewritten[key]

    def _stand_in(self, function: ca.Function) -> ca.Function | None:
        """An equal function that is never inlined, or None if this one is better inlined."""
        is_expression = function.class_name().endswith("XFunction")
        if not is_expression or function.nnz_in() > _SETTINGS.most_inputs:
            return None
        scalar = function if function.is_a("SXFunction") else function.expand()
        # Black boxes and callbacks within must stay in sight.
        if scalar.n_instructions() < _SETTINGS.least_operations or scalar.find_functions(0):
            return None
        inputs = scalar.mx_in()
        stand_in = ca.Function("kept", inputs, scalar.call(inputs), {"never_inline": True})
        self.bodies[hash(stand_in)] = scalar
        return stand_in

    def _with_callees_kept(self, function: ca.Function, calls: int) -> ca.Function:
        if function.class_name() == "Map":
            [inner] = function.find_functions(0)
            count = function.numel_out() // max(inner.numel_out(), 1)
            rewritten = self.with_calls_kept(inner, calls * count)
            return function if hash(rewritten) == hash(inner) else rewritten.map(count)
        if not function.is_a("MXFunction") or not function.find_functions(0):
            return function
        callees = [
            function.instruction_MX(step).which_function()
            for step in range(function.n_instructions())
            if function.instruction_id(step) == ca.OP_CALL
        ]
        counts = Counter(map(hash, callees))
        replacements = {hash(f): self.with_calls_kept(f, calls * counts[hash(f)]) for f in callees}
        if all(key == hash(replacement) for key, replacement in replacements.items()):
            return function
        inputs = function.mx_in()
        outputs = _with_calls_replaced(function.call(inputs, True, False), replacements)
        return ca.Function(function.name(), inputs, outputs)


def _with_calls_replaced(outputs: list[ca.MX], replacements: dict[int, ca.Function]) -> list[ca.MX]:
    """Rebuild expressions, calling each replacement in the place of the function with its hash.

    The walk keeps its own stack, since a graph can be deeper than Python's recursion allows.
    """
    results: dict[int, Any] = {}
    # A node is visited twice: first without its operands, and again when those are rebuilt.
    waiting: list[tuple[ca.MX, list[ca.MX] | None]] = [(output, None) for output in outputs]
    while waiting:
        node, operands = waiting.pop()
        key = hash(node)
        if key in results:
            continue
        if operands is None:
            operands = [node.dep(index) for index in range(node.n_dep())]
            waiting.append((node, operands))
            waiting += [(operand, None) for operand in operands]
        elif not operands:
            results[key] = [node]
        elif node.is_output():
            results[key] = [results[hash(operands[0])][node.which_output()]]
        else:
            given = [results[hash(operand)][0] for operand in operands]
            other = replacements.get(hash(node.which_function())) if node.is_call() else None
            results[key] = node.eval_mx(given) if other is None else other.call(given)
    return [results[hash(output)][0] for output in outputs]

"""The scalar expression graph that every front end writes, and in which elements are found."""

from __future__ import annotations

import gc
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import casadi as ca

# An int is a node's number, and a float is a constant.
Operand = int | float

# Ours, beside CasADi's own operation codes.
VARIABLE, PARAMETER, SUM, CALL, RESULT = range(-1, -6, -1)
MUL, DIV, POW = ca.OP_MUL, ca.OP_DIV, ca.OP_POW
# How a node depends on the variables.
FIXED, AFFINE, CURVED = range(3)

# A sum's constant and coefficients, for the commonest sums.
PLUS, MINUS = (0.0, 1.0, 1.0), (0.0, 1.0, -1.0)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Python's collector would scan a growing graph again and again, and find no cycle in it."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class Graph:
    """Nodes are numbered in the order made, so that each comes after its arguments.

    `extras` holds a leaf's index, a sum's constant and coefficients, a call's function, or which
    of a call's results is meant. Operations on constants are carried out at once.
    """

    def __init__(self) -> None:
        self.ops: list[int] = []
        self.args: list[tuple[Any, ...]] = []
        self.extras: list[Any] = []
        self.degrees = bytearray()
        self.variables = self.parameters = 0
        self._unary: dict[tuple[int, int], int] = {}

    def __len__(self) -> int:
        return len(self.ops)

    def _node(self, op: int, args: tuple[Operand, ...], extra: Any, degree: int) -> int:
        self.ops.append(op)
        self.args.append(args)
        self.extras.append(extra)
        self.degrees.append(degree)
        return len(self.ops) - 1

    def variable(self) -> int:
        """The next variable."""
        self.variables += 1
        return self._node(VARIABLE, (), self.variables - 1, AFFINE)

    def parameter(self) -> int:
        """The next parameter."""
        self.parameters += 1
        return self._node(PARAMETER, (), self.parameters - 1, FIXED)

    def sum(self, coefficients: Iterable[float], operands: Iterable[Operand]) -> Operand:
        weights, nodes, degree, degrees = [0.0], [], FIXED, self.degrees
        for weight, operand in zip(coefficients, operands, strict=False):
            if not isinstance(operand, int):
                weights[0] += weight * operand
            elif weight:
                weights.append(weight)
                nodes.append(operand)
                if degrees[operand] > degree:
                    degree = degrees[operand]
        if not nodes:
            return weights[0]
        if weights == [0.0, 1.0]:
            return nodes[0]
        extra = tuple(weights)
        return self._node(SUM, tuple(nodes), PLUS if extra == PLUS else extra, degree)

    def add(self, a: Operand, b: Operand, signs: tuple[float, ...] = PLUS) -> Operand:
        """a + b, or with `MINUS`, a − b."""
        if isinstance(a, int) and isinstance(b, int):
            return self._node(SUM, (a, b), signs, max(self.degrees[a], self.degrees[b]))
        return self.sum(signs[1:], (a, b))

    def times(self, a: Operand, b: Operand) -> Operand:
        if not isinstance(a, int):
            return self.sum((a,), (b,))
        if not isinstance(b, int):
            return self.sum((b,), (a,))
        return self._node(MUL, (a, b), None, min(self.degrees[a] + self.degrees[b], CURVED))

    def divide(self, a: Operand, b: Operand) -> Operand:
        if not isinstance(b, int) and b and isinstance(a, int):
            return self.sum((1 / b,), (a,))
        if isinstance(a, int) and isinstance(b, int) and self.degrees[b] == FIXED:
            return self._node(DIV, (a, b), None, self.degrees[a])
        return self.apply(DIV, a, b)

    def power(self, base: Operand, exponent: Operand) -> Operand:
        if not isinstance(exponent, int):
            if exponent == 2:
                return self.apply(ca.OP_SQ, base)
            if exponent in (0, 1):
                return base if exponent else 1.0
        elif self.degrees[exponent] and (
            self.degrees[base] == FIXED if isinstance(base, int) else not base
        ):
            return self._power_of_data(base, exponent)
        return self.apply(POW, base, exponent)

    def _power_of_data(self, base: Operand, exponent: int) -> Operand:
        """Where the base is zero, the slope in the exponent is zero, and not 0 · log 0."""
        is_zero = self.apply(ca.OP_NOT, base)
        at_zero = self.apply(POW, 0.0, self.apply(ca.OP_SIGN, exponent))
        return self.choice(is_zero, at_zero, self.apply(POW, self.add(base, is_zero), exponent))

    def choice(self, condition: Operand, chosen: Operand, otherwise: Operand) -> Operand:
        """If-then-else. NaN in the branch that is not taken does no harm."""
        if not isinstance(condition, int):
            return chosen if condition else otherwise
        return self.add(
            self.apply(ca.OP_IF_ELSE_ZERO, condition, chosen),
            self.apply(ca.OP_IF_ELSE_ZERO, self.apply(ca.OP_NOT, condition), otherwise),
        )

    def apply(self, op: int, *operands: Operand) -> Operand:
        """Any unary or binary operation of CasADi's, taken to be nonlinear."""
        degree = self._degree(operands)
        if degree is None:
            operation = ca.SX.unary if len(operands) == 1 else ca.SX.binary
            return float(operation(op, *map(ca.SX, operands)))
        if len(operands) == 1 and self.ops[node := int(operands[0])] == VARIABLE:
            # Rows often repeat a term such as cos x, which should then be one output.
            if (op, node) not in self._unary:
                self._unary[op, node] = self._node(op, operands, None, degree)
            return self._unary[op, node]
        return self._node(op, operands, None, degree)

    def call(self, function: ca.Function, operands: Sequence[Operand]) -> list[int]:
        """The nonzeros of a function's outputs, from those of its inputs."""
        degree = self._degree(operands) or FIXED
        node = self._node(CALL, tuple(operands), function, degree)
        return [self._node(RESULT, (node,), index, degree) for index in range(function.nnz_out())]

    def _degree(self, operands: Iterable[Operand]) -> int | None:
        degree = None
        for operand in operands:
            if isinstance(operand, int):
                if self.degrees[operand]:
                    return CURVED
                degree = FIXED
        return degree

    def below(self, roots: Iterable[int], least: int) -> list[int]:
        """The nodes of at least this degree that `roots` are computed from, arguments first."""
        args, degrees, found = self.args, self.degrees, list(dict.fromkeys(roots))
        seen = set(found)
        for node in found:
            for operand in args[node]:
                if isinstance(operand, int) and operand not in seen and degrees[operand] >= least:
                    seen.add(operand)
                    found.append(operand)
        return sorted(found)

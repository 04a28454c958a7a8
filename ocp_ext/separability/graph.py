"""The scalar expression graph that every front end writes, and in which elements are found.

A model can have millions of nodes, so a node is only a number that indexes a few parallel lists.
"""

from __future__ import annotations

import gc
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import casadi as ca

# An int is a node's number, and a float is a constant.
Operand = int | float

# Our own operations have negative codes, beside CasADi's. A RESULT is one output of a CALL.
VARIABLE, PARAMETER, SUM, CALL, RESULT = range(-1, -6, -1)
MUL = ca.OP_MUL
DIV = ca.OP_DIV
POW = ca.OP_POW
# A node's degree: how it depends on the variables. DATA depends only on parameters.
DATA, AFFINE, NONLINEAR = range(3)

# A sum is stored as its constant and then its coefficients. These are a + b and a − b.
PLUS = (0.0, 1.0, 1.0)
MINUS = (0.0, 1.0, -1.0)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause Python's garbage collector, which would scan a growing graph again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class Graph:
    """An expression graph. Each method that builds returns a node, or a number if it can.

    Nodes are numbered in the order made, so that each comes after its operands.

    Attributes:
        ops: Each node's operation.
        args: Each node's operands.
        extras: A leaf's index, a sum's constant and coefficients, a call's function, or which of
            a call's results is meant.
        degrees: Each node's degree.
        variables: How many variables there are.
        parameters: How many parameters there are.
    """

    def __init__(self) -> None:
        self.ops: list[int] = []
        self.args: list[tuple[Any, ...]] = []
        self.extras: list[Any] = []
        self.degrees = bytearray()
        self.variables = 0
        self.parameters = 0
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
        """Add the next variable."""
        self.variables += 1
        return self._node(VARIABLE, (), self.variables - 1, AFFINE)

    def parameter(self) -> int:
        """Add the next parameter."""
        self.parameters += 1
        return self._node(PARAMETER, (), self.parameters - 1, DATA)

    def sum(self, coefficients: Iterable[float], operands: Iterable[Operand]) -> Operand:
        """The sum of each operand times its coefficient."""
        weights = [0.0]  # the constant comes first
        nodes = []
        degree = DATA
        degrees = self.degrees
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
        """a b. A product with a constant is stored as a sum of one term."""
        if not isinstance(a, int):
            return self.sum((a,), (b,))
        if not isinstance(b, int):
            return self.sum((b,), (a,))
        return self._node(MUL, (a, b), None, min(self.degrees[a] + self.degrees[b], NONLINEAR))

    def divide(self, a: Operand, b: Operand) -> Operand:
        """a / b, which is as linear as a is if b holds no variable."""
        if not isinstance(b, int) and b and isinstance(a, int):
            return self.sum((1 / b,), (a,))
        if isinstance(a, int) and isinstance(b, int) and self.degrees[b] == DATA:
            return self._node(DIV, (a, b), None, self.degrees[a])
        return self.apply(DIV, a, b)

    def power(self, base: Operand, exponent: Operand) -> Operand:
        """The base to the power of the exponent."""
        if not isinstance(exponent, int):
            if exponent == 2:
                return self.apply(ca.OP_SQ, base)
            if exponent in (0, 1):
                return base if exponent else 1.0
        elif self.degrees[exponent] != DATA:
            may_be_zero = self.degrees[base] == DATA if isinstance(base, int) else base == 0
            if may_be_zero:
                return self._power_of_data(base, exponent)
        return self.apply(POW, base, exponent)

    def _power_of_data(self, base: Operand, exponent: int) -> Operand:
        """A power whose derivative in the exponent is zero at a base of zero, and not 0 · log 0."""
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
            # Constraints often repeat a term such as cos x, which should then be one output.
            if (op, node) not in self._unary:
                self._unary[op, node] = self._node(op, operands, None, degree)
            return self._unary[op, node]
        return self._node(op, operands, None, degree)

    def call(self, function: ca.Function, operands: Sequence[Operand]) -> list[int]:
        """The nonzeros of a function's outputs, from those of its inputs."""
        degree = self._degree(operands) or DATA
        node = self._node(CALL, tuple(operands), function, degree)
        return [self._node(RESULT, (node,), index, degree) for index in range(function.nnz_out())]

    def _degree(self, operands: Iterable[Operand]) -> int | None:
        """The degree of a nonlinear function of these operands. None if all are constants."""
        degree = None
        for operand in operands:
            if isinstance(operand, int):
                if self.degrees[operand] != DATA:
                    return NONLINEAR
                degree = DATA
        return degree

    def below(self, roots: Iterable[int], least: int) -> list[int]:
        """The nodes of at least this degree that `roots` are computed from, operands first."""
        args = self.args
        degrees = self.degrees
        found = list(dict.fromkeys(roots))
        seen = set(found)
        for node in found:  # it grows as we go
            for operand in args[node]:
                if isinstance(operand, int) and operand not in seen and degrees[operand] >= least:
                    seen.add(operand)
                    found.append(operand)
        return sorted(found)

"""Reads the text form of AMPL's `.nl` format into a graph.

After its header, a file is a list of segments. Each begins with a letter:

    C, O   the nonlinear part of a constraint or of the objective, in prefix notation
    J, G   the linear part of a constraint or of the objective
    V      a defined variable, which is an expression that others may use
    b, r   the bounds of the variables or of the constraints
    x, d   guesses for the variables or for the multipliers
    k      the Jacobian's column counts
    S      a suffix, such as scale factors

What cannot be represented is refused.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Iterator
from functools import partial, reduce
from itertools import islice

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.frontends.ampl.header import HEADER_LINES, Header, Unreadable
from ocp_ext.separability.graph import MINUS, Graph, Operand

# AMPL's operator codes, with CasADi's names for them.
_UNARY = {
    13: "FLOOR", 14: "CEIL", 15: "FABS", 34: "NOT", 37: "TANH", 38: "TAN", 39: "SQRT", 40: "SINH",
    41: "SIN", 43: "LOG", 44: "EXP", 45: "COSH", 46: "COS", 47: "ATANH", 49: "ATAN", 50: "ASINH",
    51: "ASIN", 52: "ACOSH", 53: "ACOS",
}  # fmt: skip
_BINARY = {4: "FMOD", 20: "OR", 21: "AND", 22: "LT", 23: "LE", 24: "EQ", 30: "NE", 48: "ATAN2"}
_PIECEWISE = 64
# In the place of an operator's number of operands, where the next line of the file gives that.
_COUNTED = -1
# Our index for the objective, so that it sorts before the constraints.
_OBJECTIVE = -1
# For each code of a line of bounds, what its numbers set: 0 is the lower bound and 1 the upper.
_BOUND_SIDES = {"0": (0, 1), "1": (1,), "2": (0,), "3": (), "4": (slice(None),)}


def _operators(graph: Graph) -> dict[int, tuple[int, Callable[..., Operand]]]:
    """Each code's number of operands, and what it does."""

    def chained(op: int) -> Callable[..., Operand]:
        return lambda *operands: reduce(partial(graph.apply, op), operands)

    return {
        **{c: (1, partial(graph.apply, getattr(ca, f"OP_{op}"))) for c, op in _UNARY.items()},
        **{c: (2, partial(graph.apply, getattr(ca, f"OP_{op}"))) for c, op in _BINARY.items()},
        0: (2, graph.add),
        1: (2, lambda a, b: graph.add(a, b, MINUS)),
        2: (2, graph.times),
        3: (2, graph.divide),
        5: (2, graph.power),
        6: (2, lambda a, b: graph.apply(ca.OP_FMAX, graph.add(a, b, MINUS), 0.0)),
        11: (_COUNTED, chained(ca.OP_FMIN)),
        12: (_COUNTED, chained(ca.OP_FMAX)),
        16: (1, partial(graph.times, -1.0)),
        28: (2, lambda a, b: graph.apply(ca.OP_LE, b, a)),
        29: (2, lambda a, b: graph.apply(ca.OP_LT, b, a)),
        35: (3, graph.choice),
        42: (1, lambda a: graph.divide(graph.apply(ca.OP_LOG, a), float(np.log(10)))),
        54: (_COUNTED, lambda *operands: graph.sum([1.0] * len(operands), operands)),
        70: (_COUNTED, chained(ca.OP_AND)),
        71: (_COUNTED, chained(ca.OP_OR)),
        _PIECEWISE: (_COUNTED, partial(_piecewise_linear, graph)),
    }


def _piecewise_linear(graph: Graph, *operands: Operand) -> Operand:
    """Slopes and breakpoints alternate, and the argument is last. The value is zero at zero."""
    *numbers, argument = operands
    if any(isinstance(number, int) for number in numbers):
        raise Unreadable("a piecewise-linear term has a slope or breakpoint that is not a number")
    slopes = np.array(numbers[::2])
    breaks = numbers[1::2]
    kinks = [graph.apply(ca.OP_FMAX, argument, at) for at in breaks]
    changes = np.diff(slopes)
    at_zero = float(changes @ np.maximum(breaks, 0.0))
    return graph.sum([float(slopes[0]), *changes.tolist(), -at_zero], [argument, *kinks, 1.0])


class NlText:
    """The content of a file. `read` fills it.

    Args:
        lines: All the file's lines.
        header: Its header.

    Attributes:
        graph: Holds the expressions.
        functions: The objective, with the file's own sign, and then the constraints.
        bounds: lbx, ubx, lbg and ubg.
        guess: For the variables.
        maximize: Whether the objective is to be maximised.
        scales: The suffix scaling_factor by index, under AMPL's code for what it is on: 0 for
            variables, 1 for constraints and 2 for the objective.
        line: The number of the line last read.
        current: Its text.
    """

    def __init__(self, lines: Iterable[str], header: Header) -> None:
        self.n = header.n
        self.m = header.m
        self.graph = Graph()
        self.functions: list[Operand] = []
        self.bounds: list[Array] = []
        self.guess = np.zeros(self.n)
        self.maximize = False
        self.scales: dict[int, dict[int, float]] = {}
        self.line = 0
        self.current = ""
        self._header = header
        self._words = islice(self._split(lines), HEADER_LINES, None)
        self._operators = _operators(self.graph)
        self._variables: dict[int, Operand] = {i: self.graph.variable() for i in range(self.n)}
        # The two parts of each constraint and of the objective, by index.
        self._nonlinear: dict[int, Operand] = {}
        self._linear: dict[int, list[tuple[int, float]]] = {}
        self._bounds_by_letter = {"r": np.zeros((2, 0))}

    def _split(self, lines: Iterable[str]) -> Iterator[list[str]]:
        for self.line, self.current in enumerate(lines, 1):
            if words := self.current.partition("#")[0].split():
                yield words

    def _next(self) -> list[str]:
        if (words := next(self._words, None)) is None:
            raise Unreadable("it ends too early")
        return words

    def read(self) -> None:
        """Read every segment. A malformed line raises `Unreadable`, or Python's own error."""
        for words in self._words:
            self._segment(words[0][0], " ".join(words)[1:].split())
        self.bounds = [*self._bounds_by_letter["b"], *self._bounds_by_letter["r"]]
        self.functions = [
            self._with_linear(self._nonlinear.get(index, 0.0), self._linear.get(index, []))
            for index in range(_OBJECTIVE, self.m)
        ]

    def _segment(self, letter: str, words: list[str]) -> None:
        if letter in "CO":
            index = self._function_index(letter == "O", words[0], self._nonlinear)
            self.maximize |= letter == "O" and int(words[1]) != 0
            self._nonlinear[index] = self._expression()
        elif letter in "JG":
            index = self._function_index(letter == "G", words[0], self._linear)
            self._linear[index] = self._pairs(words[1], self.n)
        elif letter == "V":
            self._defined_variable(words)
        elif letter in "br":
            self._bounds_by_letter[letter] = self._bounds(self.n if letter == "b" else self.m)
        elif letter == "x":
            for index, value in self._pairs(words[0], self.n):
                self.guess[index] = value
        elif letter == "d":
            self._pairs(words[0], self.m)  # skipped, as solvers start cold unless told otherwise
        elif letter == "k":
            for _ in range(int(words[0])):
                int(self._next()[0])  # skipped, but checked to be counts
        elif letter == "S":
            self._suffix(words)
        else:
            raise Unreadable(f"{letter!r} starts no segment of a continuous nonlinear program")

    def _defined_variable(self, words: list[str]) -> None:
        index = int(words[0])
        end = self.n + self._header.defined_variables
        linear = self._pairs(words[1], end)
        if index in self._variables or not self.n <= index < end:
            raise Unreadable(f"it defines v{index} twice, or beyond its header's count")
        self._variables[index] = self._with_linear(self._expression(), linear)

    def _suffix(self, words: list[str]) -> None:
        owner = int(words[0]) & 3  # the other bits say whether its values are integers
        pairs = self._pairs(words[1], (self.n, self.m, self._header.objectives, 1)[owner])
        if words[2] in ("sosno", "sos") and pairs:
            raise Unreadable("it has special ordered sets, which need integer variables")
        if words[2] == "scaling_factor":
            self.scales[owner] = dict(pairs)

    def _function_index(self, is_objective: bool, word: str, seen: Container[int]) -> int:
        index = _OBJECTIVE if is_objective else int(word)
        count = self._header.objectives if is_objective else self.m
        if index in seen or not 0 <= int(word) < count:
            kind = "objective" if is_objective else "constraint"
            raise Unreadable(f"it gives {kind} {word} twice, or beyond its header's count")
        return index

    def _pairs(self, count: str, size: int) -> list[tuple[int, float]]:
        """Read `count` lines, each with an index below `size` and a number."""
        pairs = []
        for _ in range(int(count)):
            index, value = self._next()
            if not 0 <= int(index) < size:
                raise Unreadable(f"the index {index} is not below {size}")
            pairs.append((int(index), _number(value)))
        return pairs

    def _bounds(self, count: int) -> Array:
        bounds = np.repeat([[-np.inf], [np.inf]], count, axis=1)
        for index in range(count):
            kind, *values = self._next()
            if kind not in _BOUND_SIDES:
                raise Unreadable(f"{kind!r} is no kind of bound")
            for side, value in zip(_BOUND_SIDES[kind], values, strict=True):
                bounds[side, index] = _number(value)
        return bounds

    def _variable(self, index: int) -> Operand:
        if index not in self._variables:
            raise Unreadable(f"v{index} is used, but has not been defined")
        return self._variables[index]

    def _with_linear(self, operand: Operand, pairs: list[tuple[int, float]]) -> Operand:
        weights = [1.0, *(value for _, value in pairs)]
        return self.graph.sum(weights, [operand, *(self._variable(index) for index, _ in pairs)])

    def _expression(self) -> Operand:
        """Prefix notation, read with a stack of the operators that still lack operands."""
        waiting: list[tuple[int, Callable[..., Operand], list[Operand]]] = []
        while True:
            [word] = self._next()
            letter = word[0]
            rest = word[1:]
            if letter == "o":
                if (code := int(rest)) not in self._operators:
                    raise Unreadable(f"the operator o{code} is not supported")
                count, operation = self._operators[code]
                if count == _COUNTED:
                    count = int(self._next()[0]) * (2 if code == _PIECEWISE else 1)
                if count > 0:
                    waiting.append((count, operation, []))
                    continue
                value = operation()
            elif letter == "v":
                value = self._variable(int(rest))
            elif letter in "nsl":
                value = _number(rest)
            else:
                raise Unreadable(f"{word!r:.40} is no number, variable or operator")
            # The value may complete the innermost operator, and its result the next one.
            while waiting:
                count, operation, operands = waiting[-1]
                operands.append(value)
                if len(operands) < count:
                    break
                value = operation(*operands)
                waiting.pop()
            else:
                return value


def _number(word: str) -> float:
    value = float(word)
    if math.isnan(value):
        raise Unreadable("it holds NaN")
    return value

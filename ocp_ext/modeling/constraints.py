"""Reads `a <= b`, `a >= b` and `a == b` as an expression between two bounds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import casadi as ca
import numpy as np

from ocp_ext.errors import ModelError
from ocp_ext.modeling.quantities import stack

_INEQUALITIES = (ca.OP_LE, ca.OP_LT)


@dataclass(frozen=True, eq=False)
class Constraint:
    """`lower <= expression <= upper`, in columns of one length.

    Attributes:
        name: Its name in results and messages, with its phase's prefix.
        expression: What is constrained.
        lower: The lower bound, in numbers and parameters. It is -inf where there is none.
        upper: The upper bound, likewise.
        equality: Whether any entry is an equality.
        penalty: For a soft constraint, the cost of a unit of excess in each entry.
        helper: Whether the rewriting added it. Results do not show helpers.
        part_of: The name of the user's constraint whose multiplier this one's is added to.
    """

    name: str
    expression: ca.MX
    lower: ca.MX
    upper: ca.MX
    equality: bool
    penalty: ca.MX | None = None
    helper: bool = False
    part_of: str | None = None

    @property
    def size(self) -> int:
        """The number of entries."""
        return int(self.expression.numel())

    def entry_name(self, entry: int) -> str:
        """One entry's name for messages, such as "speed[1]"."""
        return self.name if self.size == 1 else f"{self.name}[{entry}]"


class Scope(Protocol):
    """What parsing must know of a model's symbols."""

    def is_fixed(self, expression: ca.MX) -> bool:
        """Whether it holds no symbols but parameters."""

    def is_given(self, expression: ca.MX) -> bool:
        """Whether it holds no symbols but parameters, signals and time."""


class _Range(NamedTuple):
    """One comparison. A scalar side stands for every entry."""

    expression: ca.MX
    lower: ca.MX | float
    upper: ca.MX | float
    equality: bool = False


def is_relation(expression: ca.MX) -> bool:
    """Whether the expression is a comparison by <, <=, >, >= or ==."""
    return expression.op() in (*_INEQUALITIES, ca.OP_EQ)


def parse(name: str, relation: Any, scope: Scope) -> Constraint:
    """Stack a relation, or a list of them, into one constraint."""
    ranges = _ranges(name, relation, scope)
    columns: list[list[ca.MX]] = [[], [], []]
    for part in ranges:
        sides = [stack([side]) for side in (part.expression, part.lower, part.upper)]
        size = max(side.numel() for side in sides)
        for column, side in zip(columns, sides, strict=True):
            flat = side if side.is_dense() else ca.densify(side)
            column.append(flat if flat.numel() == size else ca.repmat(flat, size // flat.numel()))
    expression, lower, upper = map(stack, columns)
    return Constraint(name, expression, lower, upper, any(part.equality for part in ranges))


def _ranges(name: str, relation: Any, scope: Scope) -> list[_Range]:
    """Take lists, stacks and conjunctions apart into single comparisons."""
    if isinstance(relation, np.ndarray) and relation.dtype == object:
        relation = list(relation.ravel())
    if isinstance(relation, list | tuple):
        return [part for item in relation for part in _ranges(name, item, scope)]
    if not isinstance(relation, ca.MX):
        raise ModelError(
            f"{name!r} is {relation!r:.80}, which is not a relation in the model's symbols. "
            "Write it with <=, >= or ==, such as x <= 1."
        )
    if relation.is_constant():  # CasADi has already decided it, as it does x**2 >= 0
        if not np.all(ca.evalf(relation).full() == 1):
            raise ModelError(f"{name!r} can never hold, whatever the variables are. Correct it.")
        return []
    if relation.op() in (ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_AND):
        return _ranges(name, [relation.dep(i) for i in range(relation.n_dep())], scope)
    if not is_relation(relation):
        raise ModelError(
            f"{name!r} is {relation!s:.80}, which is not a relation. "
            "Write it with <=, >= or ==, such as x <= 1."
        )
    if relation.op() == ca.OP_EQ:
        return [_equality(relation.dep(0), relation.dep(1), scope)]
    return _inequality(name, relation.dep(0), relation.dep(1), scope)


def _equality(left: ca.MX, right: ca.MX, scope: Scope) -> _Range:
    """Read `left == right`. A side that holds only parameters becomes the bounds."""
    if scope.is_fixed(left):
        left, right = right, left
    if scope.is_fixed(right):
        return _Range(left, right, right, equality=True)
    return _Range(left - right, 0, 0, equality=True)


def _inequality(name: str, left: ca.MX, right: ca.MX, scope: Scope) -> list[_Range]:
    """Read `left <= right`. A side that holds only parameters becomes a bound."""
    # Python has no a <= x <= b for symbols; CasADi users write (a <= x) <= b or a <= (x <= b).
    # With nothing to optimise in the middle, as in u <= (t > 1), the inner one is a 0 or a 1.
    if left.op() in _INEQUALITIES and not scope.is_given(left.dep(1)):
        return _chain(name, left.dep(0), left.dep(1), right, scope)
    if right.op() in _INEQUALITIES and not scope.is_given(right.dep(0)):
        return _chain(name, left, right.dep(0), right.dep(1), scope)
    if scope.is_fixed(right):
        return [_Range(left, -np.inf, right)]
    if scope.is_fixed(left):
        return [_Range(right, left, np.inf)]
    return [_Range(left - right, -np.inf, 0)]


def _chain(name: str, low: ca.MX, middle: ca.MX, high: ca.MX, scope: Scope) -> list[_Range]:
    """Read `low <= middle <= high`."""
    if scope.is_fixed(low) and scope.is_fixed(high):
        return [_Range(middle, low, high)]
    return _ranges(name, [low <= middle, middle <= high], scope)

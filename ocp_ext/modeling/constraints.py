"""Reads `a <= b`, `a >= b` and `a == b` as an expression between two limits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocp_ext.errors import ModelError
from ocp_ext.modeling.quantities import stack

if TYPE_CHECKING:
    from ocp_ext.modeling.declarations import Declarations

_INEQUALITIES = (ca.OP_LE, ca.OP_LT)


@dataclass(frozen=True, eq=False)
class Constraint:
    """`lower <= expression <= upper`, columns of one length; the limits hold only parameters."""

    name: str
    expression: ca.MX
    lower: ca.MX
    upper: ca.MX
    equality: bool  # in any entry

    @property
    def size(self) -> int:
        return int(self.expression.numel())

    def entry_name(self, entry: int) -> str:
        return self.name if self.size == 1 else f"{self.name}[{entry}]"


def is_relation(expression: ca.MX) -> bool:
    return expression.op() in (*_INEQUALITIES, ca.OP_EQ)


def parse(name: str, relation: Any, model: Declarations) -> Constraint:
    parts = _parts(name, relation, model)
    columns: list[list[ca.MX]] = [[], [], []]
    for part in parts:
        sides = [stack([side]) for side in part[:3]]
        size = max(side.numel() for side in sides)
        for column, side in zip(columns, sides, strict=True):
            flat = side if side.is_dense() else ca.densify(side)
            column.append(flat if flat.numel() == size else ca.repmat(flat, size // flat.numel()))
    expression, lower, upper = map(stack, columns)
    return Constraint(name, expression, lower, upper, any(part[3] for part in parts))


def _parts(name: str, relation: Any, model: Declarations) -> list[tuple[Any, Any, Any, bool]]:
    if isinstance(relation, np.ndarray) and relation.dtype == object:
        relation = list(relation.ravel())
    if isinstance(relation, list | tuple):
        return [part for item in relation for part in _parts(name, item, model)]
    if not isinstance(relation, ca.MX):
        raise ModelError(
            f"{name!r} is {relation!r:.80}, which is not a relation in the model's symbols. "
            "Write it with <=, >= or ==, such as x <= 1."
        )
    if relation.is_constant():  # CasADi has already decided it, as it does x**2 >= 0
        if not np.all(ca.evalf(relation).full() == 1):
            raise ModelError(f"{name!r} can never hold, whatever the variables are. Correct it.")
        return []
    op = relation.op()
    if op in (ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_AND):
        return _parts(name, [relation.dep(i) for i in range(relation.n_dep())], model)
    if not is_relation(relation):
        raise ModelError(
            f"{name!r} is {relation!s:.80}, which is not a relation. "
            "Write it with <=, >= or ==, such as x <= 1."
        )
    left, right, is_fixed = relation.dep(0), relation.dep(1), model.is_fixed
    if op == ca.OP_EQ:
        if is_fixed(left):
            left, right = right, left
        return [(left, right, right, True) if is_fixed(right) else (left - right, 0, 0, True)]
    # Python has no a <= x <= b for symbols; CasADi users write (a <= x) <= b or a <= (x <= b).
    # With nothing to optimise in the middle, as in u <= (t > 1), the inner one is a 0 or a 1.
    if left.op() in _INEQUALITIES and not model.is_given(left.dep(1)):
        chain = [left.dep(0), left.dep(1), right]
    elif right.op() in _INEQUALITIES and not model.is_given(right.dep(0)):
        chain = [left, right.dep(0), right.dep(1)]
    elif is_fixed(right):
        return [(left, -np.inf, right, False)]
    else:
        return [
            (right, left, np.inf, False) if is_fixed(left) else (left - right, -np.inf, 0, False)
        ]
    if is_fixed(chain[0]) and is_fixed(chain[2]):
        return [(chain[1], chain[0], chain[2], False)]
    return _parts(name, [chain[0] <= chain[1], chain[1] <= chain[2]], model)

"""Checks on what is handed to a set-point problem, with errors in the user's names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Mask
from ocp_ext.errors import ModelError
from ocp_ext.nlp.user_input import checked_vector


def column(keyword: str, given: Any, kind: Any) -> Any:
    """Stack an expression, a number or a list of them into one column of `kind`, SX or MX."""
    if given is None:
        return kind(0, 1)
    parts = given if isinstance(given, list | tuple) else [given]
    try:
        return ca.vertcat(kind(0, 1), *(ca.vec(kind(part)) for part in parts))
    except (NotImplementedError, TypeError, RuntimeError):
        raise ModelError(
            f"{keyword} must be a CasADi {kind.__name__} expression or a list of them, like the "
            f"set-points, but is {given!r}. Use the problem's symbols; SX and MX do not mix."
        ) from None


def symbols(keyword: str, given: Any, kind: Any) -> tuple[Any, tuple[str, ...]]:
    """Return a column of plain symbols, and a name for each entry."""
    stacked = column(keyword, given, kind)
    if not stacked.is_valid_input():
        raise ModelError(
            f"{keyword} must be plain symbols, but is {stacked}. "
            f"Make them with casadi.{kind.__name__}.sym, and stack several with casadi.vertcat."
        )
    names = [
        part.name() if part.numel() == 1 else f"{part.name()}[{i}]"
        for part in ca.symvar(stacked)
        for i in range(part.numel())
    ]
    if len(names) != stacked.numel():
        raise ModelError(f"{keyword} holds a symbol twice: {stacked}. List each one once.")
    return stacked, tuple(names)


def require_only(what: str, expression: Any, allowed: Mapping[str, Any], advice: str) -> None:
    """Refuse an expression that holds a symbol outside the `allowed` groups."""
    known = {hash(symbol) for group in allowed.values() for symbol in ca.symvar(group)}
    if strays := [symbol.name() for symbol in ca.symvar(expression) if hash(symbol) not in known]:
        raise ModelError(
            f"{what} depends on {', '.join(strays)}, but may depend only on the "
            f"{' and '.join(allowed)}. {advice}"
        )


def vector(keyword: str, given: Any, names: Sequence[str], default: float | Array) -> Array:
    """Return one number for each name. A single number stands for all, and None for the default."""
    return checked_vector(keyword, given, len(names), default=default, names=names)


def require(holds: Mask, names: Sequence[str], message: str, **values: Array) -> None:
    """Raise `ModelError` with `message`, filled in for the first entry where `holds` is false."""
    if not holds.all():
        first = int(np.argmin(holds))
        entries = {key: vector[first] for key, vector in values.items()}
        raise ModelError(message.format(name=names[first], **entries))


def reading(what: str, given: Any, names: Sequence[str]) -> Array:
    """Return exactly one finite number for each name, from a vector or a mapping by name.

    Unlike a setting, a measurement has no default, and one number does not stand for several.
    """
    expected = f"one finite number for each of {', '.join(names)}"
    if isinstance(given, Mapping):
        if set(given) != set(names):
            raise ModelError(f"{what} has the names {list(given)}, but must be {expected}.")
        given = [given[name] for name in names]
    try:
        raw = np.ma.asarray(given.full() if isinstance(given, ca.DM) else given)
        if raw.dtype.kind not in "fiuO":
            raise TypeError
        values: Array = np.array(np.ma.filled(raw.astype(float), np.nan))
    except (TypeError, ValueError):
        raise ModelError(f"{what} is {given!r}, but must be {expected}.") from None
    if values.size != len(names) or values.squeeze().ndim > 1:
        raise ModelError(f"{what} has shape {values.shape}, but must be {expected}.")
    values = values.ravel()
    require(
        np.isfinite(values), names, f"{what} has {{name}} = {{v}}, which is not finite.", v=values
    )
    return values


def constraints(given: Any, kind: Any) -> tuple[Any, list[bool], list[str]]:
    """Write relations as g ≤ 0 or g = 0. Return g, which are equalities, and their names."""
    if isinstance(given, Mapping):
        labelled = [(str(name), relation) for name, relation in given.items()]
    elif given is None:
        labelled = []
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        labelled = [(f"constraints[{i}]", relation) for i, relation in enumerate(listed)]
    functions = []
    equalities = []
    names = []
    for label, relation in labelled:
        found = _split(label, column(label, relation, kind))
        for i, (function, equality) in enumerate(found):
            functions.append(function)
            equalities.append(equality)
            names.append(label if len(found) == 1 else f"{label}[{i}]")
    return column("constraints", functions, kind), equalities, names


def _split(label: str, relation: Any) -> list[tuple[Any, bool]]:
    """Return each scalar constraint of a relation, and whether it is an equality."""
    if isinstance(relation, ca.SX) and relation.numel() > 1:
        return [entry for part in ca.vertsplit(relation) for entry in _split(label, part)]
    if relation.is_constant():  # CasADi has already decided it, as it does y**2 >= 0
        if not np.all(ca.evalf(relation).full() == 1):
            raise ModelError(f"{label} can never hold, whatever the set-points are. Correct it.")
        return []
    if relation.is_op(ca.OP_VERTCAT):
        return [entry for i in range(relation.n_dep()) for entry in _split(label, relation.dep(i))]
    if not any(relation.is_op(op) for op in (ca.OP_LE, ca.OP_LT, ca.OP_EQ)):
        raise ModelError(
            f"{label} is {relation}, but must be a relation in the set-points and outputs, "
            "written with <=, >= or ==."
        )
    left = relation.dep(0)
    right = relation.dep(1)
    # Python has no a <= x <= b for symbols; CasADi users write (a <= x) <= b or a <= (x <= b).
    if left.is_op(ca.OP_LE) or left.is_op(ca.OP_LT):
        return _split(label, left) + _split(label, left.dep(1) <= right)
    if right.is_op(ca.OP_LE) or right.is_op(ca.OP_LT):
        return _split(label, left <= right.dep(0)) + _split(label, right)
    entries = ca.vertsplit(ca.densify(left - right))
    return [(entry, bool(relation.is_op(ca.OP_EQ))) for entry in entries]


def residual(equation: Any) -> Any:
    """Return an equation as an expression that is zero, also if it was written with ==."""
    if isinstance(equation, ca.SX) and equation.numel() > 1:
        return ca.vertcat(*(residual(part) for part in ca.vertsplit(equation)))
    if not equation.numel():
        return equation
    if equation.is_op(ca.OP_VERTCAT):
        return ca.vertcat(*(residual(equation.dep(i)) for i in range(equation.n_dep())))
    if equation.is_op(ca.OP_LE) or equation.is_op(ca.OP_LT):
        raise ModelError(f"equations holds the inequality {equation}. Put it under constraints.")
    return equation.dep(0) - equation.dep(1) if equation.is_op(ca.OP_EQ) else equation

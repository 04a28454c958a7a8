"""Checks on what is handed to a set-point problem, with errors in the user's names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError


def column(keyword: str, given: Any, kind: Any) -> Any:
    """An expression, a number or a list of them as one column of `kind`, SX or MX."""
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
    """A column of plain symbols, and a name for each entry."""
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
    """One number for each name. A single number stands for all, and None for the default."""
    fallback = np.broadcast_to(default, len(names)).astype(float)
    if given is None:
        return fallback
    expected = f"one number, or one for each of {', '.join(names)}"
    try:
        entries = np.array(given.full() if isinstance(given, ca.DM) else given, dtype=object)
        entries = np.broadcast_to(entries if entries.ndim == 0 else entries.ravel(), len(names))
        values = np.array(
            [d if v is None else float(v) for v, d in zip(entries, fallback, strict=True)]
        )
    except (TypeError, ValueError, RuntimeError):
        raise ModelError(f"{keyword} is {given!r}, but must be {expected}.") from None
    if np.isnan(values).any():
        raise ModelError(f"{keyword} holds NaN: {values.tolist()}. It must be {expected}.")
    return values


def require(holds: Any, names: Sequence[str], complaint: str, **values: Array) -> None:
    """Raise `complaint`, filled in for the first entry at which `holds` is false."""
    for i in np.flatnonzero(~holds).tolist():
        raise ModelError(complaint.format(name=names[i], **{k: v[i] for k, v in values.items()}))


def reading(what: str, given: Any, names: Sequence[str]) -> Array:
    """Exactly one finite number for each name: a vector, or a mapping by name."""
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


def constraint_rows(given: Any, kind: Any) -> tuple[Any, list[bool], list[str]]:
    """Relations as rows g ≤ 0 or g = 0: the rows, which are equalities, and their names."""
    if isinstance(given, Mapping):
        labelled = [(str(name), relation) for name, relation in given.items()]
    else:
        listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
        labelled = [(f"constraints[{i}]", relation) for i, relation in enumerate(listed)]
    rows, equalities, names = [], [], []
    for label, relation in labelled:
        found = _split(label, column(label, relation, kind))
        for i, (row, equality) in enumerate(found):
            rows.append(row)
            equalities.append(equality)
            names.append(label if len(found) == 1 else f"{label}[{i}]")
    return column("constraints", rows, kind), equalities, names


def _split(label: str, relation: Any) -> list[tuple[Any, bool]]:
    if isinstance(relation, ca.SX) and relation.numel() > 1:
        return [row for part in ca.vertsplit(relation) for row in _split(label, part)]
    if relation.is_constant():  # CasADi has already decided it, as it does y**2 >= 0
        if not np.all(ca.evalf(relation).full() == 1):
            raise ModelError(f"{label} can never hold, whatever the set-points are. Correct it.")
        return []
    if relation.is_op(ca.OP_VERTCAT):
        return [row for i in range(relation.n_dep()) for row in _split(label, relation.dep(i))]
    if not any(relation.is_op(op) for op in (ca.OP_LE, ca.OP_LT, ca.OP_EQ)):
        raise ModelError(
            f"{label} is {relation}, but must be a relation in the set-points and outputs, "
            "written with <=, >= or ==."
        )
    left, right = relation.dep(0), relation.dep(1)
    # Python has no a <= x <= b for symbols; CasADi users write (a <= x) <= b or a <= (x <= b).
    if left.is_op(ca.OP_LE) or left.is_op(ca.OP_LT):
        return _split(label, left) + _split(label, left.dep(1) <= right)
    if right.is_op(ca.OP_LE) or right.is_op(ca.OP_LT):
        return _split(label, left <= right.dep(0)) + _split(label, right)
    rows = ca.vertsplit(ca.densify(left - right))
    return [(row, bool(relation.is_op(ca.OP_EQ))) for row in rows]


def residual(equation: Any) -> Any:
    """An equation as an expression that is zero, also if it was written with ==."""
    if isinstance(equation, ca.SX) and equation.numel() > 1:
        return ca.vertcat(*(residual(part) for part in ca.vertsplit(equation)))
    if not equation.numel():
        return equation
    if equation.is_op(ca.OP_VERTCAT):
        return ca.vertcat(*(residual(equation.dep(i)) for i in range(equation.n_dep())))
    if equation.is_op(ca.OP_LE) or equation.is_op(ca.OP_LT):
        raise ModelError(f"equations holds the inequality {equation}. Put it under constraints.")
    return equation.dep(0) - equation.dep(1) if equation.is_op(ca.OP_EQ) else equation

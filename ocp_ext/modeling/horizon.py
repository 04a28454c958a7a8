"""Checks the times at which a horizon starts and ends."""

from __future__ import annotations

import numbers
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.errors import ModelError
from ocp_ext.modeling.declarations import Declarations
from ocp_ext.modeling.quantities import Free, Quantity


def checked_time(what: str, given: Any) -> float:
    """Convert a time to a finite float. `what` names it in the error."""
    if isinstance(given, np.ndarray | ca.DM) and np.size(given) == 1:
        given = np.asarray(given).item()
    if not isinstance(given, numbers.Real) or not np.isfinite(float(given)):
        raise ModelError(f"{what} is {given!r}. Give a finite number; a free tf is ox.Free(guess).")
    return float(given)


def final_time(
    owner: Declarations, name: str, given: float | Free, start: float, earliest: float
) -> tuple[ca.MX, float]:
    """Check a final time, and declare it as a variable if it is free.

    Args:
        owner: The declarations that a free time is added to.
        name: The time's name in results and messages.
        given: What the user gave.
        start: The time at which the horizon starts, or the guess for it.
        earliest: The earliest that the horizon may start.

    Returns:
        The time for use in expressions, and its value or its guess.
    """
    if not isinstance(given, Free):
        end = checked_time(name, given)
        if end <= start:
            raise ModelError(f"{name} = {end:g} is not after t0 = {start:g}. Give a later time.")
        return ca.MX(end), end
    lower = earliest
    if given.lower is not None and str(given.lower) != "-inf":
        lower = max(checked_time(f"The lower bound on {name}", given.lower), earliest)
    upper = np.inf
    if given.upper is not None and str(given.upper) != "inf":
        upper = checked_time(f"The upper bound on {name}", given.upper)
    if given.guess is not None:
        guess = checked_time(f"The guess for {name}", given.guess)
    else:
        guess = (max(start, lower) + upper) / 2 if upper < np.inf else max(start, lower) + 1
    free = Quantity.declare(
        name, "variable", ca.MX.sym(name), guess=guess, lower=lower, upper=upper
    )
    end = min(max(guess, lower), upper)
    if end <= start:
        raise ModelError(
            f"The guess {name} = {end:g} is not after t0 = {start:g}. Give a later time."
        )
    owner.quantities.append(free)
    return free.symbol, end


def widest_span(model: Declarations, t0: ca.MX, tf: ca.MX) -> tuple[float, float]:
    """Find the earliest that a horizon may start, and the latest that it may end.

    A time that is an expression, or a variable with no bound, gives an infinite end.
    """
    variables = {hash(v.symbol): v for v in model.visible().of_kind("variable")}

    def extreme(time: ca.MX, bound: str, otherwise: float) -> float:
        if time.is_constant():
            return float(time)
        value = getattr(variables[hash(time)], bound) if hash(time) in variables else None
        is_known = isinstance(value, np.ndarray) and np.isfinite(value[0])
        return float(np.asarray(value)[0]) if is_known else otherwise

    return extreme(t0, "lower", -np.inf), extreme(tf, "upper", np.inf)

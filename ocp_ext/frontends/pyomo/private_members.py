"""Every use of Pyomo's private members, each for something that Pyomo has no public way to do.

They are the reason for the upper bound on Pyomo's version, and what to check before raising it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyomo.core.base.external import PythonCallbackFunction, _PythonCallbackFunctionID
from pyomo.core.base.indexed_component import IndexedComponent

# The model's attribute in which pyomo.dae lists the DerivativeVars that it has made into Vars.
RECLASSIFIED_DERIVATIVES = "_pyomo_dae_reclassified_derivativevars"


def stored_entries(component: Any) -> dict[Any, Any]:
    """Return the entries that a component holds itself, by index. None is made on demand."""
    holds_entries = isinstance(component, IndexedComponent) and not component.is_reference()
    entries: dict[Any, Any] = component._data if holds_entries else {}
    return entries


def stored_value(entry: Any) -> Any:
    """Return a parameter's value, or Pyomo's mark for none. A plain number is its own value."""
    return getattr(entry, "_value", entry)


def store_value(entry: Any, value: Any) -> None:
    """Set a variable's or a parameter's value with no check, and leave its `stale` flag alone."""
    entry._value = value


@contextmanager
def values_restored(entries: Sequence[Any]) -> Iterator[None]:
    """Give variables and parameters their values back at the end, also the lack of one."""
    before = [entry._value for entry in entries]
    try:
        yield
    finally:
        for entry, value in zip(entries, before, strict=True):
            entry._value = value


def declared_bounds(variable: Any) -> tuple[Any, Any]:
    """Return a variable's bounds as they were set. `lower` and `upper` may build new objects."""
    return variable._lb, variable._ub


def set_finite_elements(points: Any, edges: list[float]) -> None:
    """Say which points of a ContinuousSet are the ends of its intervals."""
    points._fe = edges


def integrand(integral: Any) -> Callable[..., Any] | None:
    """Return the user's rule of a `dae.Integral`, or None if it cannot be found.

    Pyomo keeps it nowhere but in the globals of the trapezoidal rule that it wraps around it.
    """
    wrapper = getattr(integral._rule, "_fcn", None)
    rule: Callable[..., Any] | None = getattr(wrapper, "__globals__", {}).get("rule")
    return rule


def trapezoidal_sum(integral: Any, index: Any) -> Any:
    """Build one entry of a `dae.Integral` by Pyomo's own rule, on the points that it has now."""
    return integral._rule(integral.parent_block(), index)


def called_function(call: Any) -> Any:
    """Return the `ExternalFunction` that an expression calls."""
    return call._fcn


def is_function_id(argument: Any) -> bool:
    """Whether an argument is the one that Pyomo adds to each call of a Python function."""
    return isinstance(argument, _PythonCallbackFunctionID)


def has_gradient(function: Any) -> bool:
    """Whether an `ExternalFunction` gives its gradient. One from a compiled library does."""
    if not isinstance(function, PythonCallbackFunction):
        return True
    return function._grad is not None or function._fgh is not None


def set_symbol_map(results: Any, solution: Any, symbols: Any) -> None:
    """Tell `load_from` that the keys of a solution in `results` are those of this SymbolMap."""
    solution._cuid = False
    results._smap = symbols

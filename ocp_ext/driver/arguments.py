"""The arguments of a solve: their types, and checks that name what is wrong."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any

from ocp_ext.errors import ModelError, OptionError, unknown_name
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.solution.records import Iterate

Meshes = Mesh | Mapping[str, Mesh]  # by name, for phases
Progress = bool | Callable[[Iterate], object]

_KEYWORDS = (
    "mesh",
    "tol",
    "max_iter",
    "time_limit",
    "start",
    "parameters",
    "progress",
    "blocks",
    "strategy",
)


def check_keywords(given: Mapping[str, Any]) -> None:
    for name in given.keys() - _KEYWORDS:
        raise OptionError(
            unknown_name("keyword", name, _KEYWORDS)
            + " A plugin's options go in its object, as in ox.Ipopt(options={...})."
        )


def checked_parameters(parameters: Mapping[str, Any] | None) -> dict[str, Any]:
    if parameters is not None and not isinstance(parameters, Mapping):
        raise ModelError(f"parameters={parameters!r:.60} must be a dictionary of names and values.")
    return dict(parameters or {})


def checked_limits(
    tol: Any, max_iter: Any, time_limit: Any
) -> tuple[float | None, int | None, float | None]:
    """The three as plain numbers, or None where they are not given."""
    if tol is not None and not 0 < _number(tol) < 1:
        raise ModelError(f"tol={tol!r} must be a number between 0 and 1, such as 1e-8.")
    if max_iter is not None and not (_number(max_iter).is_integer() and max_iter >= 0):
        raise ModelError(f"max_iter={max_iter!r} must be a whole number, 0 or more.")
    if time_limit is not None and not _number(time_limit) > 0:
        raise ModelError(f"time_limit={time_limit!r} must be a positive number of seconds.")
    return (
        tol and float(tol),
        None if max_iter is None else int(max_iter),
        time_limit and float(time_limit),
    )


def _number(given: Any) -> float:
    """NaN for anything but a number."""
    real = isinstance(given, numbers.Real) and not isinstance(given, bool)
    return float(given) if real else float("nan")

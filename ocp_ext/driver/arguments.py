"""The arguments of a solve: their types, and checks that name what is wrong."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Union, get_args

import casadi as ca

from ocp_ext.errors import ModelError, OptionError, unknown_name
from ocp_ext.modeling.direct import DirectProblem
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.modeling.phases import Phases
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.status import Status
from ocp_ext.solution.records import Iterate
from ocp_ext.solution.solution import Solution

if TYPE_CHECKING:
    from pyomo.core.base.block import BlockData

# The mapping is a `casadi.nlpsol` dictionary, and the block is a Pyomo model.
Problem: TypeAlias = Union[Ocp, Phases, DirectProblem, Nlp, Mapping[str, Any], ca.Opti, "BlockData"]
Meshes = Mesh | Mapping[str, Mesh]  # by name, for phases
Progress = bool | Callable[[Iterate], object]
Strategy = Literal["auto", "direct"]

_KEYWORDS = (
    "mesh",
    "strategy",
    "tol",
    "max_iter",
    "time_limit",
    "start",
    "parameters",
    "progress",
    "blocks",
)


def check_keywords(given: Mapping[str, object]) -> None:
    """Raise `OptionError` for a name that is no keyword of `solve`."""
    if unknown := [name for name in given if name not in _KEYWORDS]:
        raise OptionError(
            unknown_name("keyword", unknown[0], _KEYWORDS)
            + " A plugin's options go in its object, as in ox.Ipopt(options={...})."
        )


def check_start(start: object) -> None:
    """Raise `ModelError` unless `start` is None, or a solution that holds a point."""
    if start is None:
        return
    if not isinstance(start, Solution):
        raise ModelError(
            f"start={start!r:.60} is not a Solution. Give an earlier solve's result; numbers "
            "to start from go in the model, as its guess."
        )
    if start.status is Status.ERROR:
        raise ModelError(f"The start holds no point, as its solve failed: {start.message}")


def checked_strategy(strategy: Strategy) -> Strategy:
    """The strategy, if it is one of ours."""
    if not (isinstance(strategy, str) and strategy in get_args(Strategy)):
        raise ModelError(unknown_name("strategy", strategy, get_args(Strategy)))
    return strategy


def checked_parameters(parameters: Mapping[str, Any] | None) -> dict[str, Any]:
    """A copy as a dictionary, which is empty for None."""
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
        None if tol is None else float(tol),
        None if max_iter is None else int(max_iter),
        None if time_limit is None else float(time_limit),
    )


def _number(given: Any) -> float:
    """NaN for anything but a number."""
    real = isinstance(given, numbers.Real) and not isinstance(given, bool)
    return float(given) if real else float("nan")

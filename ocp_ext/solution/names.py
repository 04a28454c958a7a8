"""Finds a result's trajectories by what the user calls them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca

from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.trajectory import Trajectory


def name_of(key: Any) -> str:
    """The name of a CasADi symbol or a Pyomo component. A name stands for itself."""
    if isinstance(key, ca.SX) and key.numel() > 1 and key.is_symbolic():
        return str(key[0].name()).removesuffix("_0")  # only its entries have names
    if isinstance(key, ca.SX | ca.MX):
        return str(key.name() if key.is_symbolic() else key)
    return str(getattr(key, "name", key))


def look_up(paths: Mapping[str, Trajectory], key: object, kind: str) -> Trajectory:
    """The trajectory that `key` names. Raises `KeyError`, with the nearest name, if none does."""
    name = name_of(key)
    if name not in paths:
        raise KeyError(unknown_name(kind, name, paths))
    return paths[name]


def final_time(paths: Mapping[str, Trajectory]) -> float:
    """The time at which the last trajectory ends. Raises `ModelError` if there is no time."""
    spans = [path.breakpoints[[0, -1]] for path in paths.values()]
    if all(start == end for start, end in spans):
        raise ModelError("This problem has no time, and so no final time.")
    return max(float(end) for _, end in spans)

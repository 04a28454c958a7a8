"""How a set is tied to a control."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca

from ocp_ext.errors import ModelError
from ocp_ext.modeling.sets.base import ConvexSet, Membership
from ocp_ext.modeling.sets.projection import ProjectionSet


def as_set(given: object, label: str) -> ConvexSet:
    """A plain function stands for the set that it projects onto."""
    if isinstance(given, ConvexSet):
        return given
    if callable(given) and not isinstance(given, type):
        return ProjectionSet(given)
    raise ModelError(
        f"{label} is {given!r}. Expected a Box, Ball, Polytope or PolarSet with its numbers, or a "
        "function that projects onto a convex set."
    )


def inside(control: Any, set: ConvexSet | Callable[..., Any]) -> Membership:
    """Keep a control, or a column of controls, in a convex set: `ocp.subject_to(inside(u, s))`."""
    set = as_set(set, "The set given to inside(control, set)")
    if isinstance(control, list | tuple) and all(isinstance(c, ca.MX) for c in control):
        control = ca.vertcat(*control)
    if not isinstance(control, ca.MX) or not control.is_column() or control.is_empty():
        raise ModelError(
            f"inside(control, set) got {control!r} as its control. Expected a control of the Ocp, "
            "or several joined by ca.vertcat."
        )
    set._check_constant(control.numel())
    return Membership(control, set)

"""How a set is tied to a control."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import casadi as ca
from numpy.typing import ArrayLike

from ocp_ext.errors import ModelError
from ocp_ext.modeling.sets.base import ConvexSet, Membership, check_fits
from ocp_ext.modeling.sets.projection import ProjectionSet


def as_set(given: object, label: str) -> ConvexSet:
    """`given` as a set. A plain function stands for the set that it projects onto."""
    if isinstance(given, ConvexSet):
        return given
    if callable(given) and not isinstance(given, type):
        return ProjectionSet(given)
    raise ModelError(
        f"{label} is {given!r}. Expected a Box, Ball, Polytope or PolarSet with its numbers, or a "
        "function that projects onto a convex set."
    )


def inside(
    control: ca.MX | Sequence[ca.MX], set: ConvexSet | Callable[..., ArrayLike]
) -> Membership:
    """The constraint that a control lies in a convex set at all times.

    Args:
        control: A control of an `Ocp`, or several, as a list or joined by `ca.vertcat`.
        set: A `Box`, `Ball`, `Polytope`, `PolarSet` or `ProjectionSet`, or a function that
            projects onto a convex set.

    Returns:
        A constraint for `Ocp.subject_to`.

    Raises:
        ModelError: If `control` is not a column of symbols, or the set does not fit its size.

    Examples:
        >>> ocp.subject_to(ox.inside(u, ox.Ball(1)))
    """
    set = as_set(set, "The set given to inside(control, set)")
    if isinstance(control, list | tuple) and all(isinstance(c, ca.MX) for c in control):
        control = ca.vertcat(*control)
    if not isinstance(control, ca.MX) or not control.is_column() or control.is_empty():
        raise ModelError(
            f"inside(control, set) got {control!r} as its control. Expected a control of the Ocp, "
            "or several joined by ca.vertcat."
        )
    check_fits(set, control.numel())
    return Membership(control, set)

"""Turns constraints that have a penalty into slacks and a cost.

With a penalty w, lower <= e <= upper becomes

    e - s <= upper,    e + s >= lower,    s >= 0,

and the cost grows by w·s, or by its integral if e varies in time. This is the exact L1 penalty:
where the hard problem has a solution whose multipliers are below w, that is also the soft one's.
The two sides are separate inequalities, so that one slack can serve several points of a mesh.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp_ext.arrays import Mask
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.mesh import Shooting
from ocp_ext.modeling.rewriting.draft import Part


def soften_constraints(part: Part, *, maximize: bool) -> None:
    """Give each soft constraint a slack, and charge the objective for it."""
    model = part.model
    declared = model.constraints
    model.constraints = []
    costs = []
    for constraint in declared:
        if constraint.penalty is None:
            model.constraints.append(constraint)
        elif part.mesh is None or not model.varies(constraint.expression):
            costs.append(_relax(part, constraint))
        else:
            costs.append(part.functional("integral", _relax(part, constraint)))
            if _misses_final_state(part, constraint):
                final = part.functional("at_end", constraint.expression)
                name = f"{constraint.name} at the end"
                at_end = replace(constraint, name=name, expression=final, helper=True)
                costs.append(part.interval_length(part.tf) * _relax(part, at_end))
    if not costs:
        return
    if model.objective is None:
        model.objective = ca.MX(0)
        model.maximize = maximize
    total = sum(costs[1:], costs[0])
    model.objective = model.objective - total if model.maximize else model.objective + total


def finite_entries(bound: ca.MX) -> Mask:
    """Mark the entries of a bound that are finite, or that parameters may make so."""
    symbols = ca.symvar(bound)
    unknown = [ca.MX.nan(*symbol.shape) for symbol in symbols]
    [bound] = ca.substitute([bound], symbols, unknown)
    return np.asarray(~np.isinf(ca.evalf(bound).full().ravel()))


def _misses_final_state(part: Part, constraint: Constraint) -> bool:
    """Whether the slack would leave the final state free. A step model has no move at tf."""
    is_stepped = bool(part.model.updates) and isinstance(part.mesh, Shooting)
    return is_stepped and not part.has_controls(constraint.expression)


def _relax(part: Part, constraint: Constraint) -> ca.MX:
    """Add the constraint with a slack, and return the slack's cost."""
    expression = constraint.expression
    slack = part.add_slack(f"the excess over {constraint.name}", expression, lower=0)
    infinity = ca.MX.inf(constraint.size)
    relaxed = replace(constraint, equality=False)
    upper_side = replace(relaxed, expression=expression - slack, lower=-infinity)
    lower_side = replace(relaxed, expression=expression + slack, upper=infinity)
    if not finite_entries(constraint.lower).any():
        sides = [upper_side]
    elif not finite_entries(constraint.upper).any():
        sides = [lower_side]
    else:
        name = f"the lower side of {constraint.name}"
        sides = [upper_side, replace(lower_side, name=name, helper=True, part_of=constraint.name)]
    part.model.constraints += sides
    return ca.dot(constraint.penalty, slack)

"""Turns what a constraint asks when `t == 7` into a constraint on the value at that time.

It then holds under every scheme, whether or not the mesh has a point there.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.declarations import Declarations, Functional, symbols_in
from ocp_ext.modeling.quantities import stack
from ocp_ext.transcription.jumps import has_switches, subexpressions


@dataclass(frozen=True, eq=False)
class MovableSample(Functional):
    """A value at one time that is an expression in parameters. `times` holds its default."""

    time: ca.MX = field(default_factory=ca.MX)


@dataclass(frozen=True, eq=False)
class _Test:
    """A subexpression that is true at one time only. Tests of one time have the same label."""

    node: ca.MX
    time: ca.MX

    @property
    def label(self) -> str:
        return f"{float(self.time):.15g}" if self.time.is_constant() else str(self.time)


def extract_waypoints(model: Declarations, t0: ca.MX, tf: ca.MX) -> None:
    """Rewrite a snapshot's constraints that test whether time equals something."""
    constraints = []
    for constraint in model.constraints:
        is_set = constraint.name in model.memberships
        tests = [] if is_set else _tests_of_time(model, constraint.expression, (t0, tf))
        if not tests:
            constraints.append(constraint)
            continue
        times = {test.label: test.time for test in tests if not _never(test.time, t0, tf)}
        # At all other times, most often nothing is left to ask.
        otherwise = replace(constraint, expression=_decided(constraint.expression, tests, None))
        vacuous = _always_holds(otherwise)
        if not vacuous or not times:
            constraints.append(otherwise)
        for label, time in times.items():
            alone = vacuous and len(times) == 1
            name = constraint.name if alone else f"{constraint.name} at t = {label}"
            then = _decided(constraint.expression, tests, label)
            at_time = replace(constraint, name=name, expression=then)
            constraints.append(_held_once(model, at_time, time, (t0, tf)))
    model.constraints = constraints


def _tests_of_time(model: Declarations, expression: ca.MX, span: Sequence[ca.MX]) -> list[_Test]:
    if hash(model.t) not in symbols_in(expression):
        return []
    function = ca.Function("constraint", ca.symvar(expression), [expression])
    tests = []
    for node in subexpressions(function, {ca.OP_EQ}):
        time = _solved_for_time(model, node, span) if node.is_scalar() else None
        if time is not None:
            tests.append(_Test(node, time))
    return tests


def _solved_for_time(model: Declarations, node: ca.MX, span: Sequence[ca.MX]) -> ca.MX | None:
    """When an equality holds, if that is an end of the horizon, a number or in parameters."""
    sides = {hash(node.dep(0)), hash(node.dep(1))}
    for end in span:
        if not end.is_constant() and sides == {hash(model.t), hash(end)}:
            return end
    gap = node.dep(0) - node.dep(1)
    if has_switches(ca.Function("gap", ca.symvar(gap), [gap])):
        return None
    at_zero = ca.substitute(gap, model.t, ca.MX(0))
    slope = ca.jacobian(gap, model.t)
    if symbols_in(slope) or not model.is_fixed(at_zero) or not float(ca.evalf(slope)):
        return None
    time = -at_zero / float(ca.evalf(slope))
    return time if symbols_in(time) else ca.MX(ca.evalf(time))


def _never(time: ca.MX, t0: ca.MX, tf: ca.MX) -> bool:
    """Whether it is a number beyond a fixed end of the horizon."""
    if not time.is_constant():
        return False
    early = t0.is_constant() and float(time) < float(t0)
    return bool(early or (tf.is_constant() and float(time) > float(tf)))


def _decided(expression: ca.MX, tests: Sequence[_Test], label: str | None) -> ca.MX:
    """The expression when the tests with this label are true, and the others false."""
    answers = [ca.MX(float(test.label == label)) for test in tests]
    return ca.densify(ca.graph_substitute(expression, [test.node for test in tests], answers))


def _always_holds(constraint: Constraint) -> bool:
    """Whether it is a relation between plain numbers, and a true one."""
    expression = constraint.expression
    margins = stack([expression - constraint.lower, constraint.upper - expression])
    with suppress(RuntimeError):
        function = ca.Function("margins", ca.symvar(margins), [margins]).expand()
        [simplified] = function.call(function.sx_in())
        return bool(simplified.is_constant() and (ca.evalf(simplified).full() >= 0).all())
    return False


def _held_once(
    model: Declarations, constraint: Constraint, time: ca.MX, span: Sequence[ca.MX]
) -> Constraint:
    """The constraint on its expression's value at one time, which is added to the model."""
    value = ca.MX.sym(constraint.name, constraint.size)
    expression = constraint.expression
    once = replace(constraint, expression=value)
    if time.is_constant():
        model.functionals.append(Functional("at", value, expression, (float(time),)))
    elif not model.is_fixed(time):
        kind = "at_start" if hash(time) == hash(span[0]) else "at_end"
        model.functionals.append(Functional(kind, value, expression))
    else:
        default = float(model.at_defaults(time)[0])
        model.functionals.append(MovableSample("at", value, expression, (default,), time=time))
        # Parameters that put the time beyond a fixed end switch the constraint off.
        early = time < span[0] if span[0].is_constant() else ca.MX(0)
        late = time > span[1] if span[1].is_constant() else ca.MX(0)
        off = ca.logic_or(early, late)
        lower = ca.if_else(off, -np.inf, constraint.lower)
        once = replace(once, lower=lower, upper=ca.if_else(off, np.inf, constraint.upper))
    return once

"""Imposes a bound on the states on both sides of a jump.

States are continuous. So when a bound such as `x >= comfort` jumps at a breakpoint, the state
there must meet both the value before and the value after, or it would break one of them nearby.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.builder import Builder, Terms
from ocp_ext.transcription.basis import times_at
from ocp_ext.transcription.jumps import AFTER, BEFORE, Jumps
from ocp_ext.transcription.numeric_values import Settings
from ocp_ext.transcription.point_data import PointData, with_shared
from ocp_ext.transcription.standard_form import Formulation


class JumpConstraint:
    """A path constraint's extra NLP constraints, just beside each inner breakpoint.

    Parameters and signals can move the jumps from one solve to the next. So every breakpoint has
    these constraints, and `repeats` names those that a solve switches off.

    Attributes:
        breakpoints: For each extra constraint, the number of its breakpoint.
        indices: The NLP's constraints, with a row for each. The phase sets them.
    """

    indices: Indices

    @staticmethod
    def is_needed(form: Formulation, constraint: Constraint, jumps: Jumps) -> bool:
        """Whether it is an inequality that jumps, on continuous states alone, at fixed times."""
        if not jumps or constraint.equality or form.stepped or form.free_horizon:
            return False
        return form.only_holds(constraint.expression, states=True)

    def __init__(
        self,
        builder: Builder,
        form: Formulation,
        constraint: Constraint,
        jumps: Jumps,
        breakpoints: Array,
    ) -> None:
        self._form = form
        self._constraint = constraint
        self._jumps = jumps
        # At a breakpoint itself, a held signal already has its value after the jump.
        sides = [BEFORE, AFTER] if jumps.compares else [BEFORE]
        inner = np.arange(1, len(breakpoints) - 1)
        self.breakpoints = np.repeat(inner, len(sides))
        self._at = breakpoints[self.breakpoints]
        self._beside = form.on_sides(self._at, np.tile(sides, len(inner)))
        self.point_data = PointData(builder, form, self._beside)

    def element(
        self, breakpoint_states: Indices, constants: Indices
    ) -> tuple[ca.Function, Indices, Indices, list[Terms]]:
        """The function, variables, data and terms of the element that evaluates them."""
        form = self._form
        x = ca.MX.sym("x", form.x.numel())
        v = ca.MX.sym("v", form.v.numel())
        data = ca.MX.sym("data", self.point_data.width)
        model = form.function("on_states", [self._constraint.expression])
        values = model(x, ca.MX.zeros(form.u.numel()), *self.point_data.arguments(data, v)[0])
        return (
            ca.Function("beside", [stack([x, v]), data], [ca.densify(values)]),
            with_shared(breakpoint_states[self.breakpoints], constants),
            self.point_data.data(np.arange(len(self.breakpoints))),
            [(self.indices.ravel(), np.arange(self.indices.size), 1.0)],
        )

    def repeats(self, settings: Settings) -> Indices:
        """Those that would only repeat the constraint at the breakpoint itself."""
        form = self._form
        span = form.times(None)
        constants = settings.guess(form.constants, np.zeros(1), 0, 1)[0]
        at, beside = (
            self._jumps.levels(
                times_at(fractions, span),
                settings.signals,
                form.signals_at(settings.signals, fractions, span),
                constants,
                settings.parameters,
            )
            for fractions in (self._at, self._beside)
        )
        return np.ravel(self.indices[(at == beside).all(axis=1)])

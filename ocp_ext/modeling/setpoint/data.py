"""A set-point problem once it has been checked: what the method reads of it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Mask
from ocp_ext.modeling.setpoint import validation as check
from ocp_ext.modeling.setpoint.steady_state import SteadyStateModel


class Measurement(NamedTuple):
    """One plant run: the set-points applied and the steady outputs measured."""

    setpoints: Array
    outputs: Array


class Performance(NamedTuple):
    """The cost (entry 0) and the constraint rows (g ≤ 0 or g = 0), with their derivatives."""

    values: Array
    by_setpoints: Array
    by_outputs: Array


class Symbols(NamedTuple):
    """The user's own symbols, as columns."""

    setpoints: Any
    outputs: Any
    parameters: Any
    unknowns: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class SetpointData:
    """The keywords of `SetpointProblem`, with every default filled in."""

    symbols: Symbols
    setpoint_names: tuple[str, ...]
    output_names: tuple[str, ...]
    parameter_names: tuple[str, ...]
    constraint_names: tuple[str, ...]
    guess: Array
    lower: Array
    upper: Array
    move_limit: Array
    scale: Array
    noise: Array | None
    parameter_guess: Array
    parameter_lower: Array
    parameter_upper: Array
    model: SteadyStateModel
    # From set-points and outputs to the cost, followed by the constraint rows.
    cost_and_rows: Any
    is_equality: Mask
    needs_outputs: Mask

    @cached_property
    def _table(self) -> Any:
        c, y = self.symbols[:2]
        values, both = self.cost_and_rows.call([c, y], True, False)[0], ca.vertcat(c, y)
        table = ca.densify(ca.horzcat(values, ca.jacobian(values, both)))
        return ca.Function("performance", [both], [table])

    def performance(self, setpoints: Array, outputs: Array) -> Performance:
        """The cost and the constraints at these set-points and outputs."""
        table = self._table(np.concatenate([setpoints, outputs])).full()
        split = 1 + setpoints.size
        return Performance(table[:, 0], table[:, 1:split], table[:, split:])

    def violations(self, rows: Array) -> Array:
        """By how much each constraint row, along the last axis, is broken."""
        return np.where(self.is_equality, np.abs(rows), np.maximum(rows, 0.0))

    def checked(self, setpoints: Any, outputs: Any) -> Measurement:
        """A measurement, or a ModelError if it cannot be one."""
        c = check.reading("The set-point", setpoints, self.setpoint_names)
        what = f"The measurement at {c.tolist()}"
        y = check.reading(what, outputs, self.output_names)
        values = self.performance(c, y).values
        complaint = f"{what}, {y.tolist()}, gives {{name}} = {{v}}, which is not finite."
        check.require(np.isfinite(values), ("cost", *self.constraint_names), complaint, v=values)
        return Measurement(c, y)

"""A set-point problem once it has been checked, in the form that the method reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array, Mask
from ocp_ext.modeling.setpoint import validation as check
from ocp_ext.modeling.setpoint.steady_state import SteadyStateModel

# The set-points or outputs of one run: a vector, or a dictionary by name.
Reading = ArrayLike | Mapping[str, float]


class Measurement(NamedTuple):
    """One plant run: the set-points applied and the steady outputs measured."""

    setpoints: Array
    outputs: Array


class Performance(NamedTuple):
    """The cost (entry 0) and the constraints (g ≤ 0 or g = 0), with their derivatives."""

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
    # From set-points and outputs to the cost, followed by the constraints.
    cost_and_constraints: ca.Function
    # For each constraint: whether it is an equality, and whether it depends on the outputs.
    is_equality: Mask
    needs_outputs: Mask

    @cached_property
    def _table(self) -> ca.Function:
        """From (c, y) to the cost and constraints in column 0, followed by their Jacobian."""
        c, y = self.symbols[:2]
        [values] = self.cost_and_constraints.call([c, y], True, False)
        both = ca.vertcat(c, y)
        table = ca.densify(ca.horzcat(values, ca.jacobian(values, both)))
        return ca.Function("performance", [both], [table])

    def performance(self, setpoints: Array, outputs: Array) -> Performance:
        """Evaluate the cost and the constraints at these set-points and outputs."""
        table = self._table(np.concatenate([setpoints, outputs])).full()
        split = 1 + setpoints.size
        return Performance(table[:, 0], table[:, 1:split], table[:, split:])

    def violations(self, constraints: Array) -> Array:
        """Return by how much each constraint, along the last axis, is violated."""
        return np.where(self.is_equality, np.abs(constraints), np.maximum(constraints, 0.0))

    def checked(self, setpoints: Any, outputs: Any) -> Measurement:
        """Return a measurement, or raise `ModelError` if these numbers cannot be one."""
        c = check.reading("The set-point", setpoints, self.setpoint_names)
        what = f"The measurement at {c.tolist()}"
        y = check.reading(what, outputs, self.output_names)
        values = self.performance(c, y).values
        message = f"{what}, {y.tolist()}, gives {{name}} = {{v}}, which is not finite."
        check.require(np.isfinite(values), ("cost", *self.constraint_names), message, v=values)
        return Measurement(c, y)

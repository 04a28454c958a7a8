"""What the error estimates of collocation and of shooting have in common.

Each compares a solution, interval by interval, with what the model does under a finer rule. The
difference is the local error. Weighted by the multipliers, the local errors add up to the error
of the Lagrangian, which to first order is the error of the optimal objective. This is known as
the dual-weighted residual.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, excess
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.blackbox.cache import BlackBoxSession
from ocp_ext.nlp.mapped import Mapped
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.transcription.phase import PhaseTranscription
from ocp_ext.transcription.results import Result, Samples, compiled
from ocp_ext.transcription.shooting.integrators import has_black_box, scalar_form

# A state or an integral that is smaller than these shares of its scale factor is only noise, so
# its errors are measured against the share.
_LEAST_STATE = 1e-2
_LEAST_INTEGRAL = 1e-4


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """The errors of one phase. Each array has a row for each interval of its mesh.

    Attributes:
        dynamics: What the interval adds to each entry of the states, and then to each integral,
            relative to that one's size.
        constraints: The most by which a state's bounds or a path constraint are missed between
            the points, relative to the state's size or the constraint's scale factor.
        objective: What the interval adds to the minimised objective, with its sign and in the
            user's units.
        objective_range: How much the objective would move if the states and the integrals were
            off by their whole range.
    """

    dynamics: Array
    constraints: Array
    objective: Array
    objective_range: float = 0.0

    @property
    def local(self) -> Array:
        """Each interval's largest relative error."""
        return np.asarray(np.maximum(self.dynamics.max(axis=1, initial=0.0), self.constraints))


class RowFunction:
    """Evaluates a function of dense columns at many points, and builds no derivative if it can."""

    def __init__(self, function: ca.Function) -> None:
        self._outputs = int(function.numel_out(0))
        self._batched = None
        self._is_arithmetic = False
        if has_black_box(function):
            arguments = function.mx_in()
            inputs = [stack(arguments), ca.MX.sym("data", 0)]
            self._batched = compiled(ca.Function("rows", inputs, function.call(arguments)))
        else:
            scalar = scalar_form(function)
            self._is_arithmetic = scalar.is_a("SXFunction")
            self._mapped = Mapped(scalar, may_raise=not self._is_arithmetic)

    def __call__(self, arguments: list[Array], boxes: BlackBoxSession) -> Array:
        """Each argument and the result have a row for each point.

        The result is NaN if the user's own code raises. The solve never went to these points, and
        its result must not be lost for the sake of an estimate.
        """
        try:
            if self._batched is None:
                return self._mapped(*arguments)
            rows = np.hstack(arguments)
            return self._batched.values(rows, rows[:, :0], boxes)
        except Exception:
            if self._is_arithmetic:
                raise
            return np.full((len(arguments[0]), self._outputs), np.nan)


def state_scales(phase: PhaseTranscription, states: Array, scaling: Scaling) -> Array:
    """What errors in each entry of the states are relative to: its largest magnitude."""
    factors = scaling.variables[phase.states].max(axis=0, initial=0)
    sizes = np.maximum(np.abs(states).max(axis=0), _LEAST_STATE * factors)
    return np.where(sizes > 0, sizes, 1.0)


def integral_scales(phase: PhaseTranscription, sizes: Array, scaling: Scaling) -> Array:
    """What errors in each integral are relative to. `sizes` are those of the |integrands|."""
    functions = phase.objective_and_boundary[phase.form.integral_rows] + 1
    return np.asarray(np.maximum(sizes, _LEAST_INTEGRAL * scaling.functions[functions]))


def objective_range(
    phase: PhaseTranscription, result: Result, states: Array, costates: Array, integrals: Array
) -> float:
    """`ErrorEstimate.objective_range`. `integrals` are those of the |integrands|."""
    through_states = (np.abs(costates) @ np.ptp(states, axis=0)).mean()
    return float(through_states + np.abs(phase.integrand_weights(result.point)) @ integrals)


def violations_between_points(
    phase: PhaseTranscription,
    result: Result,
    scaling: Scaling,
    samples: Samples,
    path_values: Array,
    widths: Array,
    scales: Array,
) -> Array:
    """For each sample, the largest relative violation of states' bounds and path constraints.

    Args:
        phase: The transcription.
        result: The solution.
        scaling: The solve's scale factors.
        samples: Places between the points.
        path_values: The stacked path constraints there.
        widths: For each sample, its interval's share of the horizon.
        scales: From `state_scales`.
    """
    form = phase.form
    lower = result.settings.joined(form.states, "lower")
    upper = result.settings.joined(form.states, "upper")
    violations = [excess(samples.states, lower, upper) / scales]
    indices = {block.item.name: block.indices for block in phase.constraint_blocks}
    first = 0
    for constraint in form.path:
        values = path_values[:, first : first + constraint.size]
        first += constraint.size
        missed = excess(values, *result.settings.limits[constraint.name])
        # A control may jump, so only a shorter time can bring its overshoot down.
        if not form.only_holds(constraint.expression, states=True):
            missed *= widths[:, None]
        violations.append(missed / scaling.functions[indices[constraint.name] + 1].max(axis=0))
    return np.asarray(whole_if_unknown(np.hstack(violations)).max(axis=1, initial=0.0))


def whole_if_unknown(errors: Array) -> Array:
    """Relative errors, which count as one where the model cannot be evaluated."""
    return np.where(np.isfinite(errors), errors, 1.0)

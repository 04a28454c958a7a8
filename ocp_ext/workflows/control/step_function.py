"""One step of the controller as a CasADi function: shift, solve, check, and take the first move.

The memory between two steps is the column (started, move, x, lam_x, lam_g), in the user's units.
While `started` is zero the rest is ignored, and the plan that was made in advance is used.
"""

from __future__ import annotations

from enum import IntEnum

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.graph import NlpGraph, gathered, times
from ocp_ext.nlp.optimality import NEARLY_FEASIBLE, TOL_FACTOR
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.transcription.standard_form import slices
from ocp_ext.workflows.control.branching import all_finite, clipped, is_finite, update_if
from ocp_ext.workflows.control.inputs import TIME
from ocp_ext.workflows.control.program import RecedingNlp
from ocp_ext.workflows.control.receding import Receding
from ocp_ext.workflows.control.shifting import mean_until, shift_matrix, values_at
from ocp_ext.workflows.control.sqp import Iterate, sqp_function


class Code(IntEnum):
    """The status that the function, and the exported C, give with a move."""

    OPTIMAL = 0  # the plan passes the optimality check
    ITERATE = 1  # the plan is nearly optimal, or has had the iterations that were asked for
    LAST_PLAN = 2  # nothing succeeded, so the move is the last plan's next one
    REFUSED = 3  # an input is not finite, or crosses two bounds; the memory is as it was


class StepParts:
    """The parts of a step that do not depend on how it is solved.

    Args:
        problem: The model and its sample time.
        nlp: Its program.
        first_plan: (x, lam_x, lam_g), which the first step starts from.

    Attributes:
        controls: By name, the place of each control in a move.
        move: The place of the last move in the memory.
        plan: The place of the last plan in the memory.
        memory_size: The length of the memory.
        prepare: (inputs, memory) -> the inputs with the states that were not measured filled in,
            and the last plan, one sample later.
        remember: (such inputs, a plan) -> the memory that holds the plan and its first move.
    """

    def __init__(self, problem: Receding, nlp: RecedingNlp, first_plan: Array) -> None:
        self.nlp = nlp
        self.controls = slices(problem.declared.of_kind("control"))
        self.move = slice(1, 1 + max(place.stop for place in self.controls.values()))
        self.memory_size = self.move.stop + len(first_plan)
        self.plan = slice(self.move.stop, self.memory_size)
        self._horizon = nlp.horizons[0]
        self._problem = problem
        self._share = problem.sample / (problem.span[1] - problem.span[0])
        inputs = ca.MX.sym("inputs", nlp.layout.size)
        memory = ca.MX.sym("memory", self.memory_size)
        started = memory[0] != 0
        shifted = times(shift_matrix(self._horizon, nlp.n, nlp.m, self._share), memory[self.plan])
        plan = ca.if_else(started, shifted, ca.DM(first_plan))
        states = nlp.layout.states
        initial = self._initial_states(inputs, started, self._predicted(plan, memory[self.move]))
        completed = ca.vertcat(inputs[: states.start], initial, inputs[states.stop :, :])
        self.prepare = ca.Function("prepare", [inputs, memory], [completed, plan])
        plan = ca.MX.sym("plan", len(first_plan))
        remembered = ca.vertcat(1, self._first_move(inputs, plan), plan)
        self.remember = ca.Function("remember", [inputs, plan], [remembered])

    def _predicted(self, plan: ca.MX, last_move: ca.MX) -> ca.MX:
        """The shifted plan's initial states. A control with a rate starts from its last move."""
        layout = self.nlp.layout
        sources = np.zeros(layout.size, dtype=np.intp)
        sources[layout.states] = last_move.numel() + self.nlp.initial_states
        for control in self._horizon.form.model.first_values:
            sources[layout.measured[control]] = np.r_[self.controls[control]]
        return gathered(ca.vertcat(last_move, plan), sources[layout.states])

    def _initial_states(self, inputs: ca.MX, started: ca.MX, predicted: ca.MX) -> ca.MX:
        """What was measured; or else what was predicted; or at first, what was declared."""
        nlp = self.nlp
        layout = nlp.layout
        form = self._horizon.form
        declared = stack(ca.MX(state.initial) for state in form.states)
        carried = np.zeros(layout.size, dtype=bool)
        for place in layout.measured.values():
            carried[place] = True
        # An initial value that the model gives through a parameter or a constraint is the user's
        # own way to pass a measurement.
        in_parameters = np.zeros(declared.numel(), dtype=bool)
        if form.parameters.numel() and declared.numel():
            in_parameters[:] = ca.which_depends(declared, form.parameters, 1, True)
        is_free = np.isnan(form.model.at_defaults(declared))
        carried[layout.states] &= ~(in_parameters | (is_free & nlp.tied_at_start))
        for control in form.model.first_values:
            carried[layout.measured[control]] = True
        use_prediction = started * ca.DM(carried[layout.states].astype(float))
        unmeasured = ca.if_else(use_prediction, predicted, nlp.setting(declared, inputs))
        measured = inputs[layout.states, :]
        return ca.if_else(is_finite(measured), measured, unmeasured)

    def _first_move(self, inputs: ca.MX, plan: ca.MX) -> ca.MX:
        """The value of each control for the coming sample, within its bounds."""
        tracks = {track.item.name: track for track in self._horizon.variable_blocks}
        with_rates = self._horizon.form.model.first_values
        moves = []
        for control in self._problem.declared.of_kind("control"):
            track = tracks[control.name]
            if with_rates.get(control.name) == control.name:  # it is a state, which the rate moves
                weights = values_at(track.sites, np.array([self._share]))
            else:
                weights = mean_until(track.sites, self._share)[None]
            matrix = sparse.kron(sparse.csr_array(weights), sparse.eye_array(control.size))
            move = times(matrix, gathered(plan, track.indices))
            if control.name in with_rates:
                # An old plan may not start from the move last applied. Its change is within the
                # bounds on the rate, so that is what counts.
                last = inputs[self.nlp.layout.measured[control.name]]
                planned = gathered(plan, tracks[with_rates[control.name]].indices[0])
                move += ca.if_else(is_finite(last), last - planned, 0)
            # A bound that was not given is NaN, which fmin and fmax pass over.
            bounds = (self.nlp.setting(bound, inputs) for bound in (control.lower, control.upper))
            moves.append(clipped(move, *bounds))
        return stack(moves)


def step_function(
    parts: StepParts, scaling: Scaling, tol: float, iterations: int | None
) -> ca.Function:
    """(inputs, memory, iterate, limit) -> (code, completed inputs, memory, iterate).

    An iterate of zeros starts the SQP from the shifted plan. The iterate that a call returned
    resumes it, up to a higher `limit` on the iterations.

    Args:
        parts: The rest of the step.
        scaling: The program's scale factors.
        tol: Of the optimality check.
        iterations: After this many, a plan is used though it does not pass the check.
    """
    nlp = parts.nlp
    sqp = sqp_function(NlpGraph(nlp, scaling, nlp.layout.known_data), tol)
    inputs, memory = parts.prepare.mx_in()
    earlier = ca.MX.sym("iterate", sqp.numel_in(0))
    limit = ca.MX.sym("limit")

    # Shift the last plan, and find this step's data and bounds.
    completed, last_plan = parts.prepare(inputs, memory)
    data, lower, upper = nlp.numbers(completed)
    valid = ca.logic_and(all_finite(data, inputs[TIME]), ca.sum1(1 - (lower <= upper)) == 0)

    # Scale them, and iterate.
    factors = np.append(scaling.variables, scaling.constraints)
    plan_factors = np.append(scaling.variables, scaling.objective / factors)
    lower *= ca.DM(1 / factors)
    upper *= ca.DM(1 / factors)
    scaled = last_plan * ca.DM(1 / plan_factors)
    x, multipliers = ca.vertsplit(scaled, [0, nlp.n, len(plan_factors)])
    shifted = Iterate.first(clipped(x, lower[: nlp.n], upper[: nlp.n]), multipliers)
    start = ca.if_else(Iterate.of(earlier, nlp.n).iterations > 0, earlier, shifted.column)
    column = update_if(valid, sqp, start, data, lower, upper, limit)
    last = Iterate.of(column, nlp.n)

    # Check the result, and keep either it or the last plan.
    optimal = last.error <= TOL_FACTOR * tol
    usable = last.error <= max(NEARLY_FEASIBLE, TOL_FACTOR * tol)
    if iterations is not None:
        sound = (last.setbacks == 0) * (last.error < ca.inf)
        usable = ca.logic_or(usable, sound * (last.iterations >= iterations))
    code = ca.if_else(usable, ca.if_else(optimal, Code.OPTIMAL, Code.ITERATE), Code.LAST_PLAN)
    code = ca.if_else(valid, code, Code.REFUSED)
    plan = ca.if_else(usable, ca.vertcat(last.x, last.multipliers) * ca.DM(plan_factors), last_plan)
    outputs = [code, completed, parts.remember(completed, plan), column]
    return ca.Function("step", [inputs, memory, earlier, limit], outputs)

"""The predictive controller, as the user sees it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.driver.arguments import checked_limits
from ocp_ext.errors import ModelError
from ocp_ext.modeling.horizon import checked_time
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.nlp.pickling import Picklable
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.registry import AUTO
from ocp_ext.scaling.rescaling import MISFIT
from ocp_ext.solution.solution import Solution
from ocp_ext.transcription.nlp import transcribe
from ocp_ext.workflows.control.closed_loop import Plant, Schedule, run_closed_loop
from ocp_ext.workflows.control.fast_path import FastPath, obstacle
from ocp_ext.workflows.control.inputs import TIME, checked_names
from ocp_ext.workflows.control.log import ClosedLoop
from ocp_ext.workflows.control.move import LAST_PLAN, SQP, Ending, Move
from ocp_ext.workflows.control.ordinary_path import OrdinaryPath, is_usable, plan_of
from ocp_ext.workflows.control.program import RecedingNlp
from ocp_ext.workflows.control.receding import receding
from ocp_ext.workflows.control.step_function import Code, StepParts

if TYPE_CHECKING:
    from ocp_ext.workflows.control.standalone import Standalone

_ITERATE = "The plan has had its iterations, and does not pass the optimality check yet."
_ENDINGS: dict[int, tuple[Status, str]] = {
    Code.OPTIMAL: (Status.SUCCESS, Status.SUCCESS.value),
    Code.ITERATE: (Status.MAX_ITERATIONS, _ITERATE),
}
_FROM_LAST_PLAN = "Nothing succeeded in this step, so the move comes from the last good plan."


class Controller(Picklable):
    """Model predictive control: at each sample, solve `ocp` from the measured state.

    A step shifts the last plan by one sample, and solves from there by an SQP method that runs
    inside CasADi. Where that fails the optimality check, the library's ordinary solvers take over.
    Where they fail too, the move comes from the last good plan.

    Signals and `ocp.t` are in the plant's time, which starts at the model's `t0`. Building a
    controller solves the model once as it is declared, for scale factors and a first plan.

    Args:
        ocp: The model, whose horizon is how far the controller looks ahead. It is not changed.
        sample: The time between two steps. The default is the length of the mesh's first interval.
        mesh: The default is the model's own, or else one Radau interval for each sample. Under
            collocation, controls are held over each interval.
        plugin: A plugin that is to make every solve itself, as a name or an object.
        iterations: The most iterations of a step, after which its plan is used as it is. 1 is the
            real-time iteration. The default is to iterate until the plan is optimal.
        time_limit: In seconds, for each step. It is looked at between iterations.
        tol: On the scaled optimality conditions, as in `solve`.

    Attributes:
        sample: The time between two steps.
        mesh: The mesh in use.

    Raises:
        ModelError: If the model has a free final time or no control, or an argument is wrong.

    Examples:
        >>> controller = ox.Controller(ocp, sample=0.05)
        >>> move = controller.step({"x": measured})
        >>> move["u"], move.success
    """

    def __init__(
        self,
        ocp: Ocp,
        sample: float | None = None,
        *,
        mesh: Mesh | None = None,
        plugin: str | Plugin = AUTO,
        iterations: int | None = None,
        time_limit: float | None = None,
        tol: float | None = None,
    ) -> None:
        tol, _, self._time_limit = checked_limits(tol, None, time_limit)
        self._iterations = None if iterations is None else checked_count("iterations", iterations)
        self._worst_usable = Code.OPTIMAL if iterations is None else Code.ITERATE
        self._problem = receding(ocp, sample, mesh)
        self._nlp = RecedingNlp(self._problem, transcribe(self._problem.ocp, self._problem.mesh))
        self.sample = self._problem.sample
        self.mesh: Mesh = self._nlp.meshes[0]
        self._layout = self._nlp.layout
        self._ordinary = OrdinaryPath(self._nlp, plugin, tol)
        self._parts = StepParts(self._problem, self._nlp, self._ordinary.first_plan)
        self._scaling = self._ordinary.scaling
        self._obstacle = obstacle(self._nlp)
        self._is_fast = plugin == AUTO and self._obstacle is None
        if self._is_fast:
            _ = self._fast_path  # built now, so that the first step is as quick as any
        self.reset()

    @cached_property
    def _fast_path(self) -> FastPath:
        return FastPath(self._parts, self._scaling, self._ordinary.tol, self._iterations)

    @property
    def time(self) -> float:
        """The plant's time at the next step."""
        return self._origin + self._steps * self.sample

    @property
    def forecast_times(self) -> dict[str, Array]:
        """For each signal, the times from now at which a step reads it."""
        return {name: own.ahead.copy() for name, own in self._layout.forecasts.items()}

    def reset(self) -> None:
        """Go back to the first time, the first plan, and the declared parameters and signals."""
        self._origin = self._problem.span[0]
        self._steps = 0
        self._inputs = self._layout.declared_values()
        self._signals = {name: own.signal for name, own in self._layout.forecasts.items()}
        self._memory = np.zeros(self._parts.memory_size)

    def step(
        self, parameters: Mapping[str, Any] | None = None, *, time: float | None = None
    ) -> Move:
        """Compute the move for the coming sample, and advance the clock by one sample.

        Args:
            parameters: By name, measured states, new values of parameters, and new forecasts as
                `(times, values)` in the plant's time or as one value for all times. Parameters and
                forecasts last until they are replaced. A state, or an entry, that is left out or
                None takes the last plan's prediction. For a control with a rate, its name gives
                the move that was really applied, if that was not the last one returned.
            time: Sets the clock to the plant's time first.

        Returns:
            The move. Its `success`, `source` and `message` say how it was found.

        Raises:
            ModelError: If a name is unknown, or a value is NaN, infinite or of the wrong size. The
                controller is then as it was before the call.
        """
        started = perf_counter()
        inputs = self._inputs.copy()
        signals = self._signals.copy()
        now = self.time if time is None else checked_time("time", time)
        inputs[TIME] = now
        if parameters is not None:
            self._layout.write(inputs, signals, checked_names(parameters))
        self._layout.sample(inputs, signals)
        move, self._memory = self._solve(inputs, now, started)
        inputs[self._layout.states] = np.nan  # a measurement is for one step
        self._inputs = inputs
        self._signals = signals
        if time is not None:
            self._origin = now
            self._steps = 0
        self._steps += 1
        return move

    def _solve(self, inputs: Array, now: float, started: float) -> tuple[Move, Array]:
        """The move, and the memory for the next step."""
        deadline = started + (self._time_limit or math.inf)
        result = self._fast_path(inputs, self._memory, deadline) if self._is_fast else None
        # Unless the user asked for few iterations, a plan that is not optimal is not good enough.
        if result is None or result.code > self._worst_usable:
            return self._fall_back(inputs, now, started, result.iterations if result else 0)
        code, iterations, inputs, memory = result
        status, message = _ENDINGS[code]
        parts = self._parts
        ending = Ending(status, SQP, iterations, message)
        plan = self._lazy_plan(inputs, memory[parts.plan], ending, started)
        return Move(memory[parts.move], parts.controls, now, ending, plan), memory

    def _fall_back(
        self, inputs: Array, now: float, started: float, iterations: int
    ) -> tuple[Move, Array]:
        """The same as `_solve`, by the ordinary solvers or else from the last plan."""
        inputs, numbers = (v.full().ravel() for v in self._parts.prepare(inputs, self._memory))
        self._nlp.check(inputs)
        deadline = started + (self._time_limit or math.inf)
        # After the SQP has failed, a few iterations of another solver would be of no use.
        limit = None if self._is_fast else self._iterations
        solutions = self._ordinary.solve(inputs, numbers, deadline, limit)
        iterations += sum(solution.iterations for solution in solutions)
        plan: Solution | Callable[[], Solution]
        if solutions and is_usable(solutions[-1], limit):
            plan = solutions[-1]
            numbers = plan_of(plan)
            message = plan.message if plan.success else _ITERATE
            ending = Ending(plan.status, plan.plugin, iterations, message)
            self._follow_scaling(self._ordinary.scaling)
        else:
            status = solutions[0].status if solutions else Status.TIME_LIMIT
            status = Status.EVALUATION_FAILED if status is Status.ERROR else status
            message = f"{_FROM_LAST_PLAN} {solutions[0].message if solutions else status.value}"
            ending = Ending(status, LAST_PLAN, iterations, message)
            plan = self._lazy_plan(inputs, numbers, ending, started)
        memory = self._parts.remember(inputs, numbers).full().ravel()
        return Move(memory[self._parts.move], self._parts.controls, now, ending, plan), memory

    def _lazy_plan(
        self, inputs: Array, numbers: Array, ending: Ending, started: float
    ) -> Callable[[], Solution]:
        seconds = perf_counter() - started
        return partial(self._ordinary.as_solution, inputs, numbers, self._scaling, ending, seconds)

    def _follow_scaling(self, scaling: Scaling) -> None:
        """Have the step function built again if the plant has moved far from its scale factors."""
        old = self._scaling
        ratios = np.append(scaling.variables / old.variables, scaling.functions / old.functions)
        if np.maximum(ratios, 1 / ratios).max() >= MISFIT:
            self._scaling = scaling
            vars(self).pop("_fast_path", None)

    def simulate(
        self,
        steps: int = 100,
        plant: Ocp | Plant | None = None,
        *,
        parameters: Schedule | None = None,
        initial: Mapping[str, ArrayLike] | None = None,
        noise: Mapping[str, ArrayLike] | None = None,
        seed: int | None = 0,
    ) -> ClosedLoop:
        """Run the loop from the first time, on a copy of this controller that is reset.

        Args:
            steps: How many samples to run for.
            plant: The default is the controller's model, integrated accurately. Or another `Ocp`
                with the same names, of which only the dynamics count. Or a function
                `plant(time, states, move)` that returns the states one sample later, by name.
            parameters: What `step` takes, for the whole run; or a function of time that gives
                it for each step. A state among them gives the plant's initial value.
            initial: The plant's first states, by name. The default is the declared ones.
            noise: By a state's name, the standard deviation of its measurement.
            seed: Of the noise.

        Returns:
            The log of states and moves, which plots and saves.

        Raises:
            ModelError: If a state has no initial value, or the plant gives one that is not finite.

        Warns:
            ConvergenceWarning: Once, if any move came from the last plan.
        """
        twin = copy(self)
        twin._ordinary = copy(self._ordinary)
        twin.reset()
        steps = checked_count("steps", steps)
        return run_closed_loop(
            twin.step, self._problem, steps, plant, parameters, initial, noise, seed
        )

    def to_function(self) -> ca.Function:
        """One step as a `casadi.Function`, with no Python in it and so with no other solver.

        Returns:
            A function of `time`, each state, parameter and signal by name, and `memory`. It gives
            each control by name, `status` and `next_memory`. A memory of zeros starts afresh.
            Parameters and signals that are left out take this controller's present values.

        Raises:
            ModelError: If part of the model runs in Python. The message names it.
        """
        return self._standalone().named_function()

    def export_c(self, folder: str | PathLike[str], name: str = "controller") -> list[Path]:
        """Write the step as C99 that needs only libm, with a header and an example program.

        Args:
            folder: Made if it does not exist.
            name: Of the files, and the prefix of their functions and types.

        Returns:
            The paths of the header, the source and the example.

        Raises:
            ModelError: If part of the model cannot become C. The message names it.
        """
        from ocp_ext.workflows.control.c_export import export_c

        return export_c(self._standalone(), Path(folder), name)

    def _standalone(self) -> Standalone:
        from ocp_ext.workflows.control.standalone import Standalone

        if self._obstacle is not None:
            raise ModelError(
                f"This controller cannot run without Python: {self._obstacle}. "
                "Write that part in CasADi's symbols, or keep to controller.step."
            )
        return Standalone(self._problem, self._parts, self._fast_path, self._inputs, self._signals)

    def __repr__(self) -> str:
        solver = SQP if self._is_fast else self._ordinary.plugin
        size = f"{self._nlp.n:,} variables"
        return f"<Controller with {solver}: sample {self.sample:g}, {size}, at t = {self.time:g}>"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_fast_path"}


def checked_count(what: str, given: object) -> int:
    """A whole number of one or more."""
    if isinstance(given, bool) or not isinstance(given, int | np.integer) or given < 1:
        raise ModelError(f"{what}={given!r} must be a whole number, 1 or more.")
    return int(given)

"""Runs the step function from Python, at the cost of a few array copies."""

from __future__ import annotations

import io
import math
import time
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.compiled import callees
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.workflows.control.sqp import MOST_ITERATIONS, Iterate
from ocp_ext.workflows.control.step_function import Code, StepParts, step_function

# Under a time limit, the clock is read after this many iterations. Most steps need no more.
_ITERATIONS_BETWEEN_CHECKS = 4
_ITERATIONS = Iterate._fields.index("iterations")


class StepResult(NamedTuple):
    """What the step function gave. The arrays are the caller's own."""

    code: int
    iterations: int
    inputs: Array
    memory: Array


def obstacle(nlp: Nlp) -> str | None:
    """Why the program cannot be solved inside CasADi, or None if it can."""
    for member in nlp.sets:
        if member.rows is None:
            return f"the set in {member.name!r} has only a projection, which runs in Python"
    for part in nlp.compiled:
        if part.boxes:
            return f"the black box {part.boxes[0].name!r} runs in Python"
        for callee in callees(part.element.function):
            if "Callback" in callee.class_name():
                return f"the callback {callee.name()!r} runs in Python"
    return None if nlp.has_true_hessian() else nlp.missing_hessian() or "it takes differences"


class FastPath:
    """The step function, with buffers for its inputs and outputs.

    The arguments are those of `step_function`.

    Attributes:
        function: The step function.
        scaling: The scale factors that are built into it.
        limit: The most iterations of a step.
    """

    def __init__(
        self, parts: StepParts, scaling: Scaling, tol: float, iterations: int | None
    ) -> None:
        self.scaling = scaling
        self.limit = min(iterations or MOST_ITERATIONS, MOST_ITERATIONS)
        self.function = function = step_function(parts, scaling, tol, iterations and self.limit)
        self._arguments = [np.zeros(function.numel_in(i)) for i in range(function.n_in())]
        self._results = [np.zeros(function.numel_out(i)) for i in range(function.n_out())]
        self._buffer, self._evaluate = function.buffer()
        for index, array in enumerate(self._arguments):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(self._results):
            self._buffer.set_res(index, array.data)
        self._may_raise = any(_may_raise(part.element.function) for part in parts.nlp.compiled)

    def __call__(self, inputs: Array, memory: Array, deadline: float) -> StepResult | None:
        """One step. None if the model could not be evaluated, as when an integrator gives up."""
        own_inputs, own_memory, iterate, limit = self._arguments
        code, completed, next_memory, last = self._results
        own_inputs[:] = inputs
        own_memory[:] = memory
        stride = self.limit if deadline == math.inf else _ITERATIONS_BETWEEN_CHECKS
        iterate[_ITERATIONS] = allowed = 0
        while True:
            limit[0] = allowed = min(allowed + stride, self.limit)
            if not self._run():
                return None
            outcome = int(code.item())
            iterations = int(last.item(_ITERATIONS))
            paused = iterations == allowed < self.limit and outcome != Code.OPTIMAL
            if not paused or time.perf_counter() >= deadline:
                return StepResult(outcome, iterations, completed.copy(), next_memory.copy())
            iterate[:] = last

    def _run(self) -> bool:
        if not self._may_raise:
            self._evaluate()
            return not self._buffer.ret()
        # A buffer cannot carry an exception, and CasADi prints its inputs when a call fails.
        try:
            with redirect_stderr(io.StringIO()), redirect_stdout(io.StringIO()):
                results = self.function.call(self._arguments)
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            return False
        for array, result in zip(self._results, results, strict=True):
            array[:] = result.full().ravel()
        return True


def _may_raise(function: ca.Function) -> bool:
    """Whether it holds anything but arithmetic and tables."""
    for part in (function, *callees(function)):
        kind = part.class_name()
        if kind == "MXFunction":
            operations = set(map(part.instruction_id, range(part.n_instructions())))
            if not operations.isdisjoint({ca.OP_SOLVE, ca.OP_ASSERTION, ca.OP_INVERSE}):
                return True
        elif not any(plain in kind for plain in ("SXFunction", "Map", "Switch", "Interpolant")):
            return True
    return False

"""The limited-integrator plugin: its options, what it refuses, and one run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.nlp.optimality import TOL_FACTOR
from ocp_ext.nlp.problem import Instance, Nlp
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Plugin, Task
from ocp_ext.plugins.limited_integrator.bounded import BoundedProblem, general_constraints, narrowed
from ocp_ext.plugins.limited_integrator.descent import Descent
from ocp_ext.plugins.limited_integrator.field import GeneralField, LimiterField
from ocp_ext.plugins.limited_integrator.gains import (
    checked_gain,
    inverse_gains,
    is_matrix,
    scaled_gain,
)
from ocp_ext.plugins.limited_integrator.hessians import HessianKind, HessianSource, hessian_source
from ocp_ext.plugins.limited_integrator.path import FlowPath, PathRecorder
from ocp_ext.plugins.limited_integrator.steady import SteadyState
from ocp_ext.plugins.limited_integrator.tracing import Integrator, trace
from ocp_ext.size_limits import MAX_DENSE_HESSIAN

_GAIN_OPTIONS = ("gain", "limiting_gain", "upper_limiting_gain")
# The relative rounding of f that a second attempt allows for. A sum whose terms cancel has more
# rounding than its size tells.
_ROUNDING_WITH_CANCELLATION = 1e-11
# The limiter's margin is the integrator's relative tolerance, but no wider than this.
_WIDEST_MARGIN = 1e-5


@dataclass(frozen=True)
class _RunawayTest:
    """When a run that met a limit names a variable as running away."""

    least_points: int = 50  # a shorter path shows no trend
    least_growth: float = 100.0  # since the start, in scaled variables
    least_late_growth: float = 1.2  # over the second half of the path, so it is still moving


_RUNAWAY = _RunawayTest()


@dataclass(frozen=True, kw_only=True)
class LimitedIntegrator(Plugin):
    """Gradient flow θ' = −K ∇f with anti-windup limiters, for problems with bounds only.

    The solution's `path` holds the variables over the virtual time τ. The method is that of Zhang,
    Du, Hu and Huang, "An unconstrained-like control-based dynamic method for optimization problems
    with simple bounds".

    Attributes:
        mode: "steady-state" goes to the flow's end in long implicit steps; "trajectory" follows
            the flow accurately.
        method: "limiter" needs a diagonal gain; "general" solves a QP for the rate, and takes any
            positive definite one.
        gain: K, in the user's units: a number, its diagonal, or a matrix. "auto" gives a diagonal
            that lets all variables converge at a like pace.
        limiting_gain: How fast a variable that overshoots a bound is drawn back, in a trajectory.
            A number, or one for each variable.
        upper_limiting_gain: The same for the upper bounds, if they are to differ.
        horizon: The virtual time at which a trajectory stops, if it has not come to rest.
        integrator: SciPy's integrator for a trajectory: "BDF", "Radau", "LSODA", "RK45" or
            "DOP853". "auto" is BDF, or RK45 with a limited-memory Hessian.
        rtol: The integrator's relative tolerance.
        atol: The integrator's absolute tolerance, on the scaled variables.
        hessian: "exact", "secant", "bfgs" or "limited-memory". "auto" is exact where second
            derivatives exist, and otherwise "secant". Learned blocks that would be too large give
            way to "limited-memory".

    Raises:
        ModelError: If an option has a wrong value, or does not apply to the chosen mode or method.

    Examples:
        >>> plugin = ox.LimitedIntegrator(mode="trajectory", gain=[0.5, 1])
        >>> ox.solve(problem, plugin).path(1.0)  # the variables at τ = 1
    """

    name: ClassVar[str] = "limited-integrator"
    mode: Literal["steady-state", "trajectory"] = "steady-state"
    method: Literal["limiter", "general"] = "limiter"
    gain: ArrayLike | Literal["auto"] = "auto"
    limiting_gain: ArrayLike = 1.0
    upper_limiting_gain: ArrayLike | None = None
    horizon: float | None = None
    integrator: Integrator = "auto"
    rtol: float = 1e-6
    atol: float = 1e-9
    hessian: HessianKind = "auto"

    def __post_init__(self) -> None:
        self._require_choice("mode", "steady-state", "trajectory")
        self._require_choice("method", "limiter", "general")
        self._require_choice("integrator", *get_args(Integrator))
        self._require_choice("hessian", *get_args(HessianKind))
        self._require_number("horizon", 1e-100)
        for option, least in (("rtol", 1e-13), ("atol", 1e-100)):
            self._require_number(option, least)
            if getattr(self, option) is None:
                self._reject(option, "a positive number")
        for option in _GAIN_OPTIONS:
            given = getattr(self, option)
            is_default = given is getattr(LimitedIntegrator, option)
            is_auto = option == "gain" and isinstance(given, str) and given == "auto"
            if not (is_default or is_auto):
                checked = checked_gain(option, given, matrix=option == "gain")
                object.__setattr__(self, option, checked)
        if is_matrix(self.gain) and self.method == "limiter":
            raise ModelError(
                "The gain is not diagonal, and with such a gain the plain limiter can come to rest "
                "at a point that is no minimum. Give a diagonal gain, or use method='general'."
            )
        if self.mode != "trajectory" and (self.horizon is not None or self.integrator != "auto"):
            raise ModelError(
                "horizon= and integrator= apply to a trajectory, but the mode is 'steady-state'. "
                "Add mode='trajectory', or leave them out."
            )

    @property
    def default_max_iter(self) -> int:  # type: ignore[override]
        """The iteration limit where `solve` is given none. An integrator's steps are many."""
        return 100_000 if self.mode == "trajectory" else Plugin.default_max_iter

    def refusal(self, nlp: Nlp) -> str | None:
        """Why the plugin cannot take a program.

        Args:
            nlp: The program.

        Returns:
            The reason, such as a constraint that is no bound; or None if it can.
        """
        if reason := super().refusal(nlp):
            return reason
        if len(general := general_constraints(nlp)):
            others = f" (nor are {len(general) - 1:,} more)" if len(general) > 1 else ""
            return (
                f"it takes only bounds, and the constraint "
                f"{nlp.constraint_name(int(general[0]))} is not "
                f"a bound on one variable{others}. Use 'filter-sqp' or 'ipopt'. An Ocp with bounds "
                "on its controls alone fits with mesh=ox.SingleShooting(...)."
            )
        for option in _GAIN_OPTIONS:
            given = getattr(self, option)
            if isinstance(given, tuple) and len(given) != nlp.n:
                return (
                    f"{option} is for {len(given)} variables, but there are {nlp.n}. "
                    "Give one number, or one for each variable."
                )
        if self.method == "general" and nlp.n > MAX_DENSE_HESSIAN:
            return (
                f"the general method is limited to {MAX_DENSE_HESSIAN:,} variables, and there are "
                f"{nlp.n:,}. Use method='limiter', which takes the same path for a diagonal gain."
            )
        if self.integrator == "LSODA" and nlp.n > MAX_DENSE_HESSIAN:
            return (
                f"LSODA needs a dense Jacobian, which is limited to {MAX_DENSE_HESSIAN:,} "
                f"variables, and there are {nlp.n:,}. Use integrator='BDF'."
            )
        if self.hessian == "exact" and (missing := nlp.missing_hessian()):
            return f"hessian='exact' was asked for, but {missing}. Use hessian='auto'."
        return None

    def narrow_bounds(self, nlp: Nlp, instance: Instance) -> Instance:
        """Internal: take the constraints that are linear in one variable as bounds.

        Args:
            nlp: The program.
            instance: Its numbers.

        Returns:
            The instance with the tighter bounds, and its guess within them.
        """
        return narrowed(nlp, instance)

    def run(self, task: Task) -> Outcome:
        """Follow the flow to its end, and resume it once more carefully if it stalls.

        Args:
            task: The scaled problem, its start and its tolerance.

        Returns:
            The last point, why it stopped there, and the path.
        """
        descent, stop = self._attempt(task, again=False)
        remarks = descent.remarks
        if stop is Status.STALLED and descent.error > TOL_FACTOR * task.tol:
            # Coarse differences, a badly learned Hessian or rounding may be all that is wrong.
            task.monitor.restart("with a fresh Hessian and finer derivatives, after a stall", stop)
            task.evaluator.clear_cache()
            resumed = replace(task, start=descent.point, memory=None)
            descent, stop = self._attempt(resumed, again=True)
            remarks += descent.remarks
        if stop is Status.STALLED and descent.error > TOL_FACTOR * task.tol:
            remarks.append(
                "No step lowers the objective by more than its rounding or noise. If the model is "
                "smooth, this is as near as its precision allows: rescale it, or loosen tol."
            )
        path: FlowPath = task.monitor.notes[FlowPath]
        if stop in (Status.MAX_ITERATIONS, Status.TIME_LIMIT):
            remarks += _runaway_remarks(path, descent)
        details = {**descent.hessians.details(), "path": path}
        if not _has_trajectories(task, descent):
            details["figure"] = path._figure  # saved files know the method by this name
        remark = " ".join(dict.fromkeys(remarks))
        return Outcome(descent.point, stop, remark, details, descent.hessians.memory())

    def _attempt(self, task: Task, *, again: bool) -> tuple[Descent, Status]:
        """One descent from the task's start. Its points are added to the path so far."""
        evaluator = task.evaluator
        tracing = self.mode == "trajectory"
        if again or tracing:  # an integrator would take the noise of forward differences for motion
            evaluator.use_central_differences()
        problem = BoundedProblem(evaluator, task.start.x)
        source = hessian_source(evaluator, self.hessian, task.memory, measured=tracing)
        recorder = PathRecorder(evaluator, task.monitor.notes.get(FlowPath))
        with np.errstate(all="ignore"):
            descent = Descent(task, problem, source, recorder)
            if again:
                descent.rounding = _ROUNDING_WITH_CANCELLATION
            if problem.empty:
                stop = Status.INFEASIBLE
            elif not np.isfinite(descent.error):
                stop = Status.EVALUATION_FAILED
            elif tracing:
                stop = self._trace(descent, again=again)
            else:
                gain = _given_gain(self, evaluator.scaling)
                stop = SteadyState(descent, gain, near=task.warm or again).run()
        task.monitor.notes[FlowPath] = recorder.path()
        return descent, stop

    def _trace(self, descent: Descent, *, again: bool) -> Status:
        """Integrate the flow, and finish it with implicit steps."""
        field = field_of(self, descent.problem, descent.hessians, descent.x)
        if not again:
            stop = trace(descent, field, self.integrator, self.horizon, self.rtol, self.atol)
            if stop:
                return stop
        # The last digits take implicit steps, whose great lengths would swamp the path's times.
        tau = descent.recorder.tau or 1.0
        left = (self.horizon or np.inf) - descent.recorder.tau
        descent.longest_step = max(min(tau, left) / 100, 1e-16 * tau)
        gain = _given_gain(self, descent.problem.evaluator.scaling)
        return SteadyState(descent, gain, near=True).run()


def _runaway_remarks(path: FlowPath, descent: Descent) -> list[str]:
    """A remark on a variable that is far out and still leaving, as along an endless valley."""
    problem = descent.problem
    nlp = descent.problem.evaluator.nlp
    factors = problem.evaluator.scaling.variables
    first, middle, last = np.abs(path.x[[0, len(path.x) // 2, -1]]) / factors
    open_ended = np.isinf(np.where(path.x[-1] > 0, problem.upper, problem.lower))
    still_leaving = last > _RUNAWAY.least_late_growth * middle
    growth = open_ended * still_leaving * last / np.maximum(first, 1.0)
    index = int(growth.argmax())
    if len(path.x) < _RUNAWAY.least_points or growth[index] < _RUNAWAY.least_growth:
        return []
    return [
        f"{nlp.variable_name(index)} has gone from {path.x[0, index]:.3g} to "
        f"{path.x[-1, index]:.3g} and is still leaving, with no bound that way. The problem may be "
        "unbounded."
    ]


def _has_trajectories(task: Task, descent: Descent) -> bool:
    """Whether `Solution.plot` has more to show than the path. Asked once, as it may simulate."""
    if _has_trajectories not in task.cache:
        evaluator = task.evaluator
        results = evaluator.nlp.read(evaluator.to_user(descent.point), evaluator.instance)
        task.cache[_has_trajectories] = bool(results.trajectories)
    return bool(task.cache[_has_trajectories])


def _given_gain(options: LimitedIntegrator, scaling: Scaling) -> Array | None:
    """The user's gain for the scaled problem, or None if it is automatic."""
    return None if isinstance(options.gain, str) else scaled_gain(options.gain, scaling)


def field_of(
    options: LimitedIntegrator, problem: BoundedProblem, source: HessianSource, x: Array
) -> LimiterField:
    """The flow, scaled as `problem` is. Automatic gains are chosen at `x`, and stay constant."""
    gain = _given_gain(options, problem.evaluator.scaling)
    if gain is None:
        gain = 1 / inverse_gains(problem, x, problem.gradient(x), source.at(x))
    lower = np.asarray(options.limiting_gain, dtype=float)
    upper = np.asarray(options.upper_limiting_gain or lower, dtype=float)
    precision = min(options.rtol, _WIDEST_MARGIN)
    if options.method == "limiter":
        return LimiterField(problem, source, gain, (lower, upper), x, precision)
    matrix = np.diag(gain) if gain.ndim == 1 else gain
    return GeneralField(problem, source, matrix, (lower, upper), x, precision)

"""The plugin, and its options."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.nlp.optimality import TOL_FACTOR
from ocp_ext.nlp.problem import Instance, Nlp
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Plugin, Task
from ocp_ext.plugins.limited_integrator.box import BoxProblem, general_rows, narrowed
from ocp_ext.plugins.limited_integrator.descent import Descent
from ocp_ext.plugins.limited_integrator.field import GeneralField, LimiterField
from ocp_ext.plugins.limited_integrator.gains import (
    checked_gain,
    in_units,
    inverse_gains,
    is_matrix,
)
from ocp_ext.plugins.limited_integrator.hessians import HessianKind, Hessians, hessians
from ocp_ext.plugins.limited_integrator.path import FlowPath, Recorder
from ocp_ext.plugins.limited_integrator.steady import SteadyState
from ocp_ext.plugins.limited_integrator.tracing import Integrator, trace
from ocp_ext.size_limits import MAX_DENSE_HESSIAN

_GAINS = ("gain", "limiting_gain", "upper_limiting_gain")
# A sum whose terms cancel has more rounding than its size tells. A second attempt allows for it.
_CANCELLATION = 1e-11


@dataclass(frozen=True, kw_only=True)
class LimitedIntegrator(Plugin):
    """Gradient flow θ' = −K ∇f with anti-windup limits, for problems with bounds only.

    The solution's `path` holds the way taken.

    Attributes:
        mode: "steady-state" goes to the flow's end in long implicit steps; "trajectory" follows
            the flow accurately.
        method: "limiter" needs a diagonal gain; "general" solves a QP for the rate, and takes any
            positive definite one.
        gain: K, in the user's units: a number, its diagonal, or a matrix. "auto" gives a diagonal
            that lets all variables settle at a like pace.
        limiting_gain: How fast a variable that overshoots a bound is drawn back, in a trajectory.
            A number, or one for each variable.
        upper_limiting_gain: The same for the upper bounds, if they are to differ.
        horizon: The virtual time at which a trajectory stops, if it has not come to rest.
        integrator, rtol, atol: SciPy's integrator for a trajectory, and its tolerances.
        hessian: "auto" is exact where second derivatives exist, and otherwise "secant". Learned
            blocks that would be too large give way to "limited-memory".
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
        for option in _GAINS:
            given = getattr(self, option)
            if given is not getattr(LimitedIntegrator, option) and not (
                option == "gain" and isinstance(given, str) and given == "auto"
            ):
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
        """An integrator's steps are many and small."""
        return 100_000 if self.mode == "trajectory" else Plugin.default_max_iter

    def refusal(self, nlp: Nlp) -> str | None:
        if reason := super().refusal(nlp):
            return reason
        if len(general := general_rows(nlp)):
            others = f" (nor are {len(general) - 1:,} more)" if len(general) > 1 else ""
            return (
                f"it takes only bounds, and the constraint "
                f"{nlp.constraint_name(int(general[0]))} is not "
                f"a bound on one variable{others}. Use 'filter-sqp' or 'ipopt'. An Ocp with bounds "
                "on its controls alone fits with mesh=ox.SingleShooting(...)."
            )
        for option in _GAINS:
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
        return narrowed(nlp, instance)

    def run(self, task: Task) -> Outcome:
        descent, stop = self._attempt(task, again=False)
        remarks, evaluator = descent.remarks, task.evaluator
        if stop is Status.STALLED and descent.error > TOL_FACTOR * task.tol:
            # Coarse differences, a badly learned Hessian or rounding may be all that is wrong.
            task.monitor.restart()
            evaluator.clear_cache()
            resumed = replace(task, start=descent.point, memory=None)
            descent, stop = self._attempt(resumed, again=True)
            remarks += descent.remarks
        if stop is Status.STALLED and descent.error > TOL_FACTOR * task.tol:
            remarks.append(
                "No step lowers the objective by more than its rounding or noise. If the model is "
                "smooth, this is as near as its precision allows: rescale it, or loosen tol."
            )
        path = task.monitor.notes[FlowPath]
        if stop in (Status.MAX_ITERATIONS, Status.TIME_LIMIT):
            remarks += _runaway(path, descent)
        details = {**descent.hessians.details(), "path": path}
        if not _has_trajectories(task, descent):
            details["figure"] = path._figure
        remark = " ".join(dict.fromkeys(remarks))
        return Outcome(descent.point, stop, remark, details, descent.hessians.memory())

    def _attempt(self, task: Task, *, again: bool) -> tuple[Descent, Status]:
        evaluator, tracing = task.evaluator, self.mode == "trajectory"
        if again or tracing:  # an integrator would take the noise of forward differences for motion
            evaluator.use_central_differences()
        box = BoxProblem(evaluator, task.start.x)
        curvature = hessians(evaluator, self.hessian, task.memory, measured=tracing)
        recorder = Recorder(evaluator, task.monitor.notes.get(FlowPath))
        with np.errstate(all="ignore"):
            descent = Descent(task, box, curvature, recorder)
            if again:
                descent.rounding = _CANCELLATION
            if box.empty:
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
        field = field_of(self, descent.box, descent.hessians, descent.x)
        tolerances = {"rtol": self.rtol, "atol": self.atol}
        if not again and (stop := trace(descent, field, self.integrator, self.horizon, tolerances)):
            return stop
        # The last digits take implicit steps, whose great lengths would swamp the path's times.
        tau = descent.recorder.tau or 1.0
        left = (self.horizon or np.inf) - descent.recorder.tau
        descent.longest = max(min(tau, left) / 100, 1e-16 * tau)
        gain = _given_gain(self, descent.box.evaluator.scaling)
        return SteadyState(descent, gain, near=True).run()


def _runaway(path: FlowPath, descent: Descent) -> list[str]:
    """A remark on a variable that is far out and still leaving, as along an endless valley."""
    box, nlp = descent.box, descent.box.evaluator.nlp
    units = box.evaluator.scaling.variables
    first, middle, last = np.abs(path.x[[0, len(path.x) // 2, -1]]) / units
    open_ended = np.isinf(np.where(path.x[-1] > 0, box.upper, box.lower))
    reach = open_ended * (last > 1.2 * middle) * last / np.maximum(first, 1.0)
    if len(path.x) < 50 or reach[index := int(reach.argmax())] < 100:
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
        reading = evaluator.nlp.read(evaluator.to_user(descent.point), evaluator.instance)
        task.cache[_has_trajectories] = bool(reading.trajectories)
    return bool(task.cache[_has_trajectories])


def _given_gain(options: LimitedIntegrator, scaling: Scaling) -> Array | None:
    gain: Any = options.gain
    return None if gain == "auto" else in_units(gain, scaling)


def field_of(
    options: LimitedIntegrator, box: BoxProblem, curvature: Hessians, x: Array
) -> LimiterField:
    """The flow in the units of `box`. Automatic gains are chosen at `x`, and stay constant."""
    gain = _given_gain(options, box.evaluator.scaling)
    if gain is None:
        gain = 1 / inverse_gains(box, x, box.gradient(x), curvature.at(x))
    lower = np.asarray(options.limiting_gain, dtype=float)
    upper = np.asarray(options.upper_limiting_gain or lower, dtype=float)
    precision = min(options.rtol, 1e-5)
    if options.method == "limiter":
        return LimiterField(box, curvature, gain, (lower, upper), x, precision)
    matrix = np.diag(gain) if gain.ndim == 1 else gain
    return GeneralField(box, curvature, matrix, (lower, upper), x, precision)

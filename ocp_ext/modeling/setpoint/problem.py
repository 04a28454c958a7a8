"""The best steady set-points of a plant that can be measured but is modelled only roughly."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array, Mask
from ocp_ext.errors import ModelError
from ocp_ext.modeling.direct import DirectProblem
from ocp_ext.modeling.setpoint import validation as check
from ocp_ext.modeling.setpoint.data import Measurement, Reading, SetpointData, Symbols
from ocp_ext.modeling.setpoint.steady_state import SteadyStateModel

Expressions: TypeAlias = "ca.SX | ca.MX | Sequence[ca.SX | ca.MX]"
Numbers: TypeAlias = "ArrayLike | Sequence[float | None]"

# An optimum from IPOPT is a natural guess, and may lie this far outside its bounds.
_GUESS_TOL = 1e-7


class SetpointProblem(DirectProblem):
    """Minimise `cost` over the set-points c of a plant with steady outputs y.

    A keyword that takes numbers takes one for all entries, or one for each.

    Args:
        setpoints: The CasADi symbols c. A problem's symbols are all SX or all MX.
        outputs: The CasADi symbols y.
        cost: The expression in c and y to minimise.
        model: The outputs as the model predicts them, in c, the parameters and the states.
            Leave it out if `equations` define the outputs themselves.
        parameters: Symbols in the model that are estimated from measurements. An output bias
            takes up whatever they cannot explain, so none are needed.
        plant: Maps a NumPy vector of set-points to the measured outputs. `IsopeSession`
            needs none.
        lower: The lower bounds on c. No set-point outside the bounds is ever applied.
        upper: The upper bounds on c.
        guess: The first set-point applied. Default: the middle of the bounds.
        constraints: Relations in c and y, as a list or as a dictionary by name.
        move_limit: The largest change in each set-point from one run to the next.
        noise: The standard deviation of each output. Default: estimated from the runs.
        scale: The size of a large change in each set-point. Default: its range.
        equations: Steady-state equations, as expressions that are zero.
        states: The unknowns of `equations`, beside the outputs if there is no `model`.
        state_guess: A guess of those unknowns: the states, then any outputs. Default: ones.
        state_lower: Their lower bounds, which rule out unphysical roots.
        state_upper: Their upper bounds.
        parameter_guess: The nominal parameters. Default: zeros, or ones if zeros would
            switch part of the model off.
        parameter_lower: The lower bounds on the estimates.
        parameter_upper: The upper bounds on the estimates.

    Attributes:
        plant: As given. It may be replaced.
        measurements: Every run made through `plant`, kept whatever becomes of the solve.

    Raises:
        ModelError: A keyword is invalid, or the model has no steady state at the guess.

    Examples:
        >>> c, y = ca.SX.sym("c"), ca.SX.sym("y")
        >>> problem = ox.SetpointProblem(
        ...     setpoints=c, outputs=y, cost=c**2 - y, model=c, plant=lambda c: 2 * c, guess=2
        ... )
        >>> ox.solve(problem).x.round(2)
        array([1.])
    """

    default_plugin: ClassVar[str] = "isope"

    def __init__(
        self,
        *,
        setpoints: Expressions,
        outputs: Expressions,
        cost: Expressions,
        model: Expressions | None = None,
        parameters: Expressions | None = None,
        plant: Callable[[Array], Reading] | None = None,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        guess: Numbers | None = None,
        constraints: Expressions | Mapping[str, Expressions] | None = None,
        move_limit: Numbers | None = None,
        noise: Numbers | None = None,
        scale: Numbers | None = None,
        equations: Expressions | None = None,
        states: Expressions | None = None,
        state_guess: Numbers | None = None,
        state_lower: Numbers | None = None,
        state_upper: Numbers | None = None,
        parameter_guess: Numbers | None = None,
        parameter_lower: Numbers | None = None,
        parameter_upper: Numbers | None = None,
    ) -> None:
        first = setpoints[0] if isinstance(setpoints, list | tuple) and setpoints else setpoints
        kind = ca.SX if isinstance(first, ca.SX) else ca.MX
        c, setpoint_names = check.symbols("setpoints", setpoints, kind)
        y, output_names = check.symbols("outputs", outputs, kind)
        alpha, parameter_names = check.symbols("parameters", parameters, kind)
        x, state_names = check.symbols("states", states, kind)
        check.symbols(
            "The list of set-points, outputs, parameters and states", [c, y, alpha, x], kind
        )
        if not c.numel() or not y.numel():
            raise ModelError("A set-point problem needs at least one set-point and one output.")
        if plant is not None and not callable(plant):
            raise ModelError(f"plant is {plant!r}, but must be a function of the set-points.")
        self.plant = plant
        self.measurements: list[Measurement] = []
        self._interrupted: dict[Any, str] = {}

        guess, lower, upper = _bounded("", setpoint_names, guess, lower, upper)
        g, equalities, constraint_names = check.constraints(constraints, kind)
        values = _cost_and_constraints(c, y, check.column("cost", cost, kind), g, constraint_names)
        is_equality = np.array(equalities, dtype=bool)
        needs_outputs = np.array(ca.which_depends(values, y, 1, True)[1:], dtype=bool)
        _require_linear(g, c, is_equality & ~needs_outputs, constraint_names)

        if model is None:
            if equations is None:
                raise ModelError("Give a model for the outputs, or equations that define them.")
            # The outputs are unknowns of the equations too.
            model = y
            x = ca.vertcat(x, y)
            state_names += output_names
        function = _model_function(c, x, alpha, model, equations, output_names, state_names)
        x_guess, x_lower, x_upper = _bounded(
            "state_", state_names, state_guess, state_lower, state_upper, np.ones(x.numel())
        )
        neutral = _neutral_parameters(function, guess, x_guess)
        nominal, parameter_lower, parameter_upper = _bounded(
            "parameter_",
            parameter_names,
            parameter_guess,
            parameter_lower,
            parameter_upper,
            neutral,
        )
        self._data = SetpointData(
            symbols=Symbols(c, y, alpha, x),
            setpoint_names=setpoint_names,
            output_names=output_names,
            parameter_names=parameter_names,
            constraint_names=tuple(constraint_names),
            guess=guess,
            lower=lower,
            upper=upper,
            move_limit=_move_limit(move_limit, setpoint_names),
            scale=_scale(scale, setpoint_names, guess, upper - lower),
            noise=None if noise is None else _noise(noise, output_names),
            parameter_guess=nominal,
            parameter_lower=parameter_lower,
            parameter_upper=parameter_upper,
            model=SteadyStateModel(function, guess, nominal, x_guess, x_lower, x_upper),
            cost_and_constraints=ca.Function("performance", [c, y], [values]),
            is_equality=is_equality,
            needs_outputs=needs_outputs,
        )
        predicted = self._data.model(guess, nominal).outputs
        message = "The model gives {name} = {v} at the guess. Change guess or parameter_guess."
        check.require(np.isfinite(predicted), output_names, message, v=predicted)

    @property
    def lower(self) -> Array:
        """The lower bound of each set-point."""
        return self._data.lower.copy()

    @property
    def upper(self) -> Array:
        """The upper bound of each set-point."""
        return self._data.upper.copy()

    @property
    def guess(self) -> Array:
        """The set-points at which a solve begins."""
        return self._data.guess.copy()

    def to_nlp(self) -> dict[str, Any]:
        """Write the problem on the nominal model alone, which is what other plugins solve.

        Returns:
            x, f and g as `casadi.nlpsol` takes them, with x0, lbx, ubx, lbg and ubg. The
            set-points come first in x and the constraints first in g. The unknowns and the
            equations of an implicit model follow.
        """
        problem = self._data
        model = problem.model
        c = problem.symbols.setpoints
        x = problem.symbols.unknowns
        outputs, equations = model.function(c, x, problem.parameter_guess)
        values = problem.cost_and_constraints(c, outputs)
        zeros = np.zeros(equations.numel())
        return {
            "x": ca.vertcat(c, x),
            "f": values[0],
            "g": ca.vertcat(values[1:, 0], equations),
            "x0": np.concatenate([problem.guess, model.steady_state]),
            "lbx": np.concatenate([problem.lower, model.lower]),
            "ubx": np.concatenate([problem.upper, model.upper]),
            "lbg": np.concatenate([np.where(problem.is_equality, 0.0, -np.inf), zeros]),
            "ubg": np.zeros(problem.is_equality.size + zeros.size),
        }

    def __repr__(self) -> str:
        problem = self._data
        setpoints = ", ".join(problem.setpoint_names)
        outputs = ", ".join(problem.output_names)
        return f"<SetpointProblem: from {setpoints} to {outputs}>"


class SetpointInternals:
    """The package's own access to a `SetpointProblem`. It is no part of the public interface.

    Attributes:
        data: The checked problem.
        interrupted: The saved state of each solve that an exception ended, for its repeat.
    """

    def __init__(self, problem: SetpointProblem) -> None:
        self._problem = problem
        self.data = problem._data
        self.interrupted = problem._interrupted

    def measure(self, setpoints: Array) -> Measurement:
        """Run the plant once, and add the result to the problem's `measurements`."""
        plant = self._problem.plant
        if plant is None:
            raise ModelError(
                "The problem has no plant function. Give plant=, or take the measurements "
                "yourself and report them to an IsopeSession."
            )
        run = self.data.checked(setpoints, plant(np.array(setpoints, dtype=float)))
        self._problem.measurements.append(run)
        return run


def _require_linear(g: Any, c: Any, chosen: Mask, names: list[str]) -> None:
    """Refuse a nonlinear one among the `chosen` equalities, which hold set-points alone."""
    for i in np.flatnonzero(chosen).tolist():
        if ca.depends_on(ca.jacobian(g[i], c), c):
            raise ModelError(
                f"{names[i]} is a nonlinear equality between set-points, so no run could probe "
                "the plant across it. Solve it for one set-point, and leave that one out."
            )


def _scale(given: Any, names: tuple[str, ...], guess: Array, span: Array) -> Array:
    by_guess = np.where(guess != 0, np.abs(guess), 1.0)
    by_range = np.where(np.isfinite(span) & (span > 0), span, by_guess)
    scale = check.vector("scale", given, names, by_range)
    message = "The scale of {name} is {v}, but must be positive."
    check.require(np.isfinite(scale) & (scale > 0), names, message, v=scale)
    return scale


def _move_limit(given: Any, names: tuple[str, ...]) -> Array:
    limit = check.vector("move_limit", given, names, np.inf)
    message = (
        "The move_limit of {name} is {v}, but must be positive. "
        "To hold a set-point, give it equal bounds."
    )
    check.require(limit > 0, names, message, v=limit)
    return limit


def _noise(given: Any, names: tuple[str, ...]) -> Array:
    noise = check.vector("noise", given, names, 0.0)
    message = "The noise of {name} is {v}, but must be a standard deviation, 0 or more."
    check.require(np.isfinite(noise) & (noise >= 0), names, message, v=noise)
    return noise


def _cost_and_constraints(c: Any, y: Any, cost: Any, g: Any, names: list[str]) -> Any:
    if cost.numel() != 1:
        raise ModelError(f"cost has {cost.numel()} entries, but must be one. Sum them.")
    values = ca.vertcat(cost, g)
    advice = "Make any other quantity an output, or put in its value."
    for i, name in enumerate(["cost", *names]):
        check.require_only(name, values[i], {"set-points": c, "outputs": y}, advice)
    return values


def _bounded(
    prefix: str,
    names: tuple[str, ...],
    guess: Any,
    lower: Any,
    upper: Any,
    preferred: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Return a guess and its bounds. The default guess is `preferred`, or else the middle."""
    low = check.vector(f"{prefix}lower", lower, names, -np.inf)
    high = check.vector(f"{prefix}upper", upper, names, np.inf)
    message = "The bounds of {name} leave no room: lower is {low} and upper is {high}."
    roomy = (low <= high) & (low < np.inf) & (high > -np.inf)
    check.require(roomy, names, message, low=low, high=high)
    if preferred is None:
        closed = np.isfinite(low) & np.isfinite(high)
        preferred = (np.where(closed, low, 0.0) + np.where(closed, high, 0.0)) / 2
    start = check.vector(f"{prefix}guess", guess, names, np.clip(preferred, low, high))
    inside = np.clip(start, low, high)
    near = np.isfinite(start) & np.isclose(start, inside, rtol=_GUESS_TOL, atol=_GUESS_TOL)
    message = (
        f"The {prefix}guess of {{name}} is {{v}}, but must be finite and in [{{low}}, {{high}}]."
    )
    check.require(near, names, message, v=start, low=low, high=high)
    return inside, low, high


def _model_function(
    c: Any,
    x: Any,
    alpha: Any,
    model: Any,
    equations: Any,
    output_names: tuple[str, ...],
    state_names: tuple[str, ...],
) -> Any:
    """Build the function from set-points, unknowns and parameters to outputs and equations."""
    model = check.column("model", model, type(c))
    listed = equations if isinstance(equations, list | tuple) else [equations]
    residuals = [check.residual(check.column("equations", e, type(c))) for e in listed]
    equations = check.column("equations", residuals, type(c))
    if model.numel() != len(output_names):
        raise ModelError(
            f"model has {model.numel()} entries, but needs one for each output: "
            f"{', '.join(output_names)}."
        )
    if equations.numel() != len(state_names):
        raise ModelError(
            f"There are {equations.numel()} equations for {len(state_names)} unknowns "
            f"({', '.join(state_names) or 'none'}). Give one for each of the states, and, "
            "if there is no model, one for each output."
        )
    allowed = {"set-points": c, "parameters": alpha, "states": x}
    advice = (
        "List it under one of these; to define outputs implicitly, give equations and no model."
    )
    check.require_only("model", model, allowed, advice)
    check.require_only("equations", equations, allowed, advice)
    return ca.Function("model", [c, x, alpha], [model, equations])


def _neutral_parameters(function: Any, setpoints: Array, unknowns: Array) -> Array:
    """Return default parameters: zeros, which suit offsets, or ones if some are gains."""
    count = function.numel_in(2)
    if not count:
        return np.zeros(0)
    z = ca.MX.sym("z", setpoints.size + unknowns.size + count)
    arguments = ca.vertsplit(z, [0, setpoints.size, z.numel() - count, z.numel()])
    values = ca.vertcat(*function(*arguments))
    table = ca.Function("derivatives", [z], [ca.horzcat(ca.jacobian(values, z), values)])
    at_zero, at_one = (table(np.r_[setpoints, unknowns, [v] * count]).full() for v in (0.0, 1.0))
    switched_off = np.any((at_zero[:, :-1] == 0) & (at_one[:, :-1] != 0))
    spoiled = np.isfinite(at_one).all() and (switched_off or not np.isfinite(at_zero).all())
    return np.full(count, float(spoiled))

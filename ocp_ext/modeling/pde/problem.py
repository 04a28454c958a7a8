"""Optimal control of a PDE that is already discretised in space."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.direct import DirectProblem
from ocp_ext.modeling.pde import validation
from ocp_ext.modeling.pde.data import PdeModel
from ocp_ext.modeling.pde.nlp import PdeNlp
from ocp_ext.modeling.pde.nonlinear_term import NonlinearTerm, SymbolicTerm, check_derivatives
from ocp_ext.modeling.pde.tracking import StateCost, Tracking
from ocp_ext.modeling.sets import Box, ConvexSet
from ocp_ext.modeling.sets.base import projector_at
from ocp_ext.modeling.sets.data import Places
from ocp_ext.modeling.sets.declaring import as_set
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.user_input import checked_vector
from ocp_ext.size_limits import MAX_ENTRIES, MAX_INTERVALS

if TYPE_CHECKING:
    from ocp_ext.solution.solution import Solution

__all__ = ["NonlinearTerm", "PdeProblem", "Tracking", "model_of"]


class PdeProblem(DirectProblem):
    """Optimal control of a semilinear parabolic PDE that you have discretised in space.

        minimise   ∫ running(y) + γ/2 Σᵢ wᵢ |uᵢ|² dt + terminal(y(tf)),   with each uᵢ in a set,
        such that  mass y' + stiffness y + nonlinear(y) = actuation u + source(t).

    Time runs in equal steps of semi-implicit Euler, with u constant on each. The nonlinear term is
    explicit, so one factorisation serves the whole solve. Results are named "y" and "u".

    Args:
        mass: A square matrix, without Dirichlet nodes. A vector stands for a diagonal. It may be
            singular, as it is for a pressure.
        stiffness: A matrix of the same shape.
        actuation: Its columns hold the control's first entry at every point, then the second, and
            so on. A vector is one column.
        tf: The final time.
        steps: The number of time steps. A stiff nonlinear term needs short ones.
        gamma: γ, the positive weight of the control's cost.
        initial: y(0), as a number or a vector.
        nonlinear: A function of a CasADi column, which is differentiated for you, or a
            `NonlinearTerm`.
        source: A number, a vector, or a function of time.
        running: The state's cost per unit of time, as one or several `Tracking` terms.
        terminal: The final state's cost, likewise.
        control_set: Where the control at each point must lie: a set, or a function that projects
            onto one. By default it is free.
        control_size: The control's entries at each point, such as a mesh cell.
        control_weights: The wᵢ, such as cell areas.
        control_points: A column of coordinates for each point. They let a set vary in space, and
            a start come from another mesh.
        control_scale: The tolerance is relative to the size of the control, or to this if it is
            larger.

    Raises:
        ModelError: If shapes do not fit, a number is not finite, the set is empty, or a
            `NonlinearTerm`'s derivatives disagree with differences.

    Examples:
        >>> rod = ox.PdeProblem(
        ...     mass=mass, stiffness=stiffness, actuation=mass, tf=1, steps=40, gamma=0.01,
        ...     running=ox.Tracking(mass, target=1), control_set=ox.Box(0, 2),
        ... )
        >>> ox.solve(rod)["u"](0.5)
    """

    default_plugin = "convex-active-set"

    def __init__(
        self,
        *,
        mass: validation.MatrixLike,
        stiffness: validation.MatrixLike,
        actuation: validation.MatrixLike,
        tf: float,
        steps: int,
        gamma: float,
        initial: ArrayLike = 0.0,
        nonlinear: NonlinearTerm | Callable[[ca.MX], ca.MX] | None = None,
        source: ArrayLike | Callable[[float], ArrayLike] = 0.0,
        running: Tracking | Sequence[Tracking] = (),
        terminal: Tracking | Sequence[Tracking] = (),
        control_set: ConvexSet | Callable[..., ArrayLike] | None = None,
        control_size: int = 1,
        control_weights: ArrayLike = 1.0,
        control_points: ArrayLike | None = None,
        control_scale: float = 1.0,
    ) -> None:
        gamma = validation.positive(
            "`gamma`", gamma, " The optimal control is the projection of -λ/γ, so it needs a cost."
        )
        steps = validation.count("`steps`", steps)
        control_size = validation.count("`control_size`", control_size)
        size = validation.matrix("`mass`", mass, None, None).shape[0]
        actuation = validation.matrix("`actuation`", actuation, size, None)
        points, spare = divmod(int(actuation.shape[1]), control_size)
        if spare:
            raise ModelError(
                f"`actuation` has {actuation.shape[1]} columns. Expected `control_size` = "
                f"{control_size} for each control point."
            )
        _check_size(steps, size + points * control_size)
        times = np.linspace(0, validation.positive("`tf`", tf), steps + 1)
        initial = checked_vector("`initial`", initial, size, finite=True)
        weights = checked_vector("`control_weights`", control_weights, points, finite=True)
        validation.positive("The least of `control_weights`", float(weights.min()))
        region = Box() if control_set is None else as_set(control_set, "`control_set`")
        places = Places(times[:-1] + times[1] / 2, _coordinates(control_points, points), points)
        self._model = PdeModel(
            mass=validation.matrix("`mass`", mass, size, size),
            stiffness=validation.matrix("`stiffness`", stiffness, size, size),
            actuation=actuation,
            initial=initial,
            nonlinear=_term(nonlinear, initial),
            times=times,
            sources=validation.over_time("`source`", source, times[1:], size),
            running=StateCost("running", running, times[1:], size),
            terminal=StateCost("terminal", terminal, times[-1:], size),
            gamma=gamma,
            control_size=control_size,
            control_scale=validation.positive("`control_scale`", control_scale),
            control_weights=weights,
            control_set=region,
            places=places,
            projector=projector_at(region, control_size, places),
        )

    def postprocess(
        self,
        solution: Solution,
        t: float,
        evaluation: validation.MatrixLike,
        *,
        x: ArrayLike | None = None,
    ) -> Array:
        """The control P(−λ/γ) at any points, from a solution's adjoint λ.

        It inherits the adjoint's accuracy in space, which is higher than that of a control that
        is constant on cells.

        Args:
            solution: A solution of this problem.
            t: The time.
            evaluation: The matrix that takes a state vector to the values of the actuated fields
                at the points, ordered like the columns of `actuation`.
            x: The points' coordinates, if the set varies in space.

        Returns:
            The control, shaped `(control_size, points)`.

        Raises:
            ModelError: If `solution` or `evaluation` does not fit this problem.
        """
        model = self._model
        sample = validation.matrix("`evaluation`", evaluation, None, model.initial.size)
        adjoint = np.ravel(solution.costate("y")(t))
        if adjoint.size != model.initial.size or sample.shape[0] % model.control_size:
            raise ModelError(
                f"Expected one time, a solution with {model.initial.size} states, and "
                f"{model.control_size} rows of `evaluation` per point, but got {adjoint.size} "
                f"states and {sample.shape[0]} rows."
            )
        values = (sample @ adjoint).reshape(model.control_size, -1)
        return model.control_set.project(-values / model.gamma, t=t, x=x)

    def to_nlp(self) -> Nlp:
        """Write the same discrete problem for any plugin.

        Returns:
            One nonlinear program, with all states and controls as variables.

        Raises:
            ModelError: If that is too large, or a `NonlinearTerm` has no `expression`.
        """
        return PdeNlp(self._model)

    def __repr__(self) -> str:
        model = self._model
        return (
            f"<PdeProblem: {model.initial.size} states, {model.steps} steps, controls at "
            f"{model.points} points in {model.control_set!r}>"
        )


def model_of(problem: PdeProblem) -> PdeModel:
    """The problem's checked data, for the plugin that solves it directly."""
    return problem._model


def _check_size(steps: int, per_step: int) -> None:
    if steps > MAX_INTERVALS or steps * per_step > MAX_ENTRIES:
        raise ModelError(
            f"{steps:,} `steps` with {per_step:,} states and controls each are beyond the limits "
            f"of {MAX_INTERVALS:,} steps and {MAX_ENTRIES:,} variables. Use a coarser mesh."
        )


def _term(given: object, initial: Array) -> NonlinearTerm | None:
    """The user's `nonlinear` as a term whose derivatives can be trusted."""
    if isinstance(given, NonlinearTerm):
        check_derivatives(given, initial)
        return given
    if given is not None and not callable(given):
        raise ModelError(
            f"`nonlinear` is {given!r}. Expected a function of a CasADi column, or a NonlinearTerm."
        )
    return None if given is None else SymbolicTerm(given, initial.size)


def _coordinates(given: ArrayLike | None, points: int) -> Array | None:
    if given is None:
        return None
    try:
        x = np.array(given, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise ModelError(f"`control_points` is {given!r:.60}. Expected coordinates.") from None
    if x.ndim != 2 or x.shape[1] != points:
        raise ModelError(
            f"`control_points` has shape {x.shape}. Expected a column of coordinates for "
            f"each of the {points} control points."
        )
    return x

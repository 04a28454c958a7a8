"""Optimal control of a PDE that is already discretised in space."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling import pde_inputs
from ocp_ext.modeling.nonlinear_term import NonlinearTerm, SymbolicTerm, check_derivatives
from ocp_ext.modeling.pde_nlp import PdeNlp
from ocp_ext.modeling.sets import Box, ConvexSet
from ocp_ext.modeling.sets.data import Places
from ocp_ext.modeling.sets.declaring import as_set
from ocp_ext.modeling.tracking import StateCost, Tracking
from ocp_ext.nlp.pickling import Portable
from ocp_ext.nlp.problem import Nlp

__all__ = ["NonlinearTerm", "PdeProblem", "Tracking"]


class PdeProblem(Portable):
    """Minimise ∫ running(y) + γ/2 Σᵢ wᵢ |uᵢ|² dt + terminal(y(tf)), with each uᵢ in a set, for

        mass y' + stiffness y + nonlinear(y) = actuation u + source(t),   y(0) = initial.

    Time runs in equal steps of semi-implicit Euler: the nonlinear term is explicit, so one
    factorisation serves the whole solve, and u is constant on each step. `mass` may be singular.

    The control has `control_size` entries at each of some points, such as mesh cells. The columns
    of `actuation` hold the first entry at every point, then the second, and so on.
    `control_weights` are the wᵢ, such as cell areas. `control_points` has a column of coordinates
    for each point, for sets that vary in space. `nonlinear` is a function of a CasADi column, or a
    `NonlinearTerm`. The tolerance is relative to the size of the control, or to `control_scale`
    if that is larger. Results are named "y" and "u".
    """

    default_plugin = "convex-active-set"

    def __init__(
        self,
        *,
        mass: Any,
        stiffness: Any,
        actuation: Any,
        tf: float,
        steps: int,
        gamma: float,
        initial: ArrayLike = 0.0,
        nonlinear: NonlinearTerm | Callable[[Any], Any] | None = None,
        source: ArrayLike | Callable[[float], ArrayLike] = 0.0,
        running: Tracking | Sequence[Tracking] = (),
        terminal: Tracking | Sequence[Tracking] = (),
        control_set: ConvexSet | Callable[..., Any] | None = None,
        control_size: int = 1,
        control_weights: ArrayLike = 1.0,
        control_points: ArrayLike | None = None,
        control_scale: float = 1.0,
    ) -> None:
        self.gamma = pde_inputs.positive(
            "`gamma`", gamma, " The optimal control is the projection of -λ/γ, so it needs a cost."
        )
        self.steps = pde_inputs.count("`steps`", steps)
        self.times = np.linspace(0, pde_inputs.positive("`tf`", tf), self.steps + 1)
        self.step = float(self.times[1])

        size = pde_inputs.matrix("`mass`", mass, None, None).shape[0]
        self.mass = pde_inputs.matrix("`mass`", mass, size, size)
        self.stiffness = pde_inputs.matrix("`stiffness`", stiffness, size, size)
        self.actuation = pde_inputs.matrix("`actuation`", actuation, size, None)
        self.initial = pde_inputs.vector("`initial`", initial, size)
        self.nonlinear = _term(nonlinear, self.initial)

        self.control_size = pde_inputs.count("`control_size`", control_size)
        self.points, spare = divmod(int(self.actuation.shape[1]), self.control_size)
        if spare or not self.points:
            raise ModelError(
                f"`actuation` has {self.actuation.shape[1]} columns. Expected `control_size` = "
                f"{control_size} for each control point."
            )
        self.control_scale = pde_inputs.positive("`control_scale`", control_scale)
        self.control_weights = pde_inputs.vector("`control_weights`", control_weights, self.points)
        pde_inputs.positive("The least of `control_weights`", float(self.control_weights.min()))
        self.control_points = _coordinates(control_points, self.points)
        self.control_set = Box() if control_set is None else as_set(control_set, "`control_set`")
        where = self.points if self.control_points is None else self.control_points
        self.places = Places(self.midpoints, self.control_points, self.points)
        self.projector = self.control_set.at(self.control_size, self.midpoints, where)

        self.sources = pde_inputs.over_time("`source`", source, self.times[1:], size)
        self.running = StateCost("running", running, self.times[1:], size)
        self.terminal = StateCost("terminal", terminal, self.times[-1:], size)

    @property
    def midpoints(self) -> Array:
        """The middle of each step, where a set that varies in time is taken."""
        return self.times[:-1] + self.step / 2

    def load(self, k: int, y: Array, u: Array) -> Array:
        """What drives step k from the state `y`, apart from the mass term."""
        load: Array = self.actuation @ u.ravel() + self.sources[k]
        return load if self.nonlinear is None else load - self.nonlinear.value(y)

    def postprocess(
        self, solution: Any, t: float, evaluation: Any, x: ArrayLike | None = None
    ) -> Array:
        """The control P(-λ/γ) at time `t` and at any points, shaped `(control_size, points)`.

        It inherits the adjoint's accuracy in space, which is higher than that of a control that
        is constant on cells. `evaluation` is the matrix that takes a state vector to the values
        of the actuated fields at the points, ordered like the columns of `actuation`. `x` holds
        the points' coordinates, if the set varies in space.
        """
        sample = pde_inputs.matrix("`evaluation`", evaluation, None, self.initial.size)
        adjoint = np.ravel(solution.costate("y")(t))
        if adjoint.size != self.initial.size or sample.shape[0] % self.control_size:
            raise ModelError(
                f"Expected a solution with {self.initial.size} states, and {self.control_size} "
                f"rows of `evaluation` per point, but got {adjoint.size} states and "
                f"{sample.shape[0]} rows."
            )
        values = (sample @ adjoint).reshape(self.control_size, -1)
        return self.control_set.project(-values / self.gamma, t, x)

    def to_nlp(self) -> Nlp:
        """The same discrete problem with all states and controls as variables, for any plugin."""
        return PdeNlp(self)

    def __repr__(self) -> str:
        return (
            f"<PdeProblem: {self.initial.size} states, {self.steps} steps, controls at "
            f"{self.points} points in {self.control_set!r}>"
        )


def _term(given: Any, initial: Array) -> NonlinearTerm | None:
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
    x = np.array(given, dtype=float, ndmin=2)
    if x.ndim != 2 or x.shape[1] != points:
        raise ModelError(
            f"`control_points` has shape {x.shape}. Expected a column of coordinates for each of "
            f"the {points} control points."
        )
    return x

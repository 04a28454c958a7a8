"""One linearly implicit Euler step of the limited flow.

Free variables follow (K⁻¹/Δτ + H) d = −∇f, and the others rest on the bounds that they are pushed
against. So d minimises the model ∇fᵀd + ½ dᵀ(K⁻¹/Δτ + H) d within the bounds, which is why the
step serves the general method as well as the plain limiter.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, Mask
from ocp_ext.plugins.limited_integrator.matrices import SymmetricMatrix


@dataclass(frozen=True)
class _Passes:
    """When the passes of one step end. The next step can always go on from an inexact one."""

    most: int = 25
    # A pass that adds less than this share to the model's decrease is the last.
    worthwhile: float = 0.01
    # The first pass is enough if the bounds leave it this share of its decrease.
    enough: float = 0.9
    # The relative residual of an iterative solve.
    accuracy: float = 1e-3


@dataclass(frozen=True)
class _Springs:
    """Soft bounds, which find a large active set in few passes."""

    # They are tried on more variables than this, after this many passes or once passes creep.
    least_variables: int = 100
    after_passes: int = 4
    # Their stiffness, relative to the diagonal, grows by this factor until it is nearly rigid.
    hardening: float = 16.0
    nearly_rigid: float = 0.05
    # Solves for one stiffness. They are rough, as they only have to show which bounds are pressed.
    most_solves: int = 6
    accuracy: float = 0.1


_PASSES = _Passes()
_SPRINGS = _Springs()


@dataclass(frozen=True, eq=False)
class StepModel:
    """The quadratic model of a step. Its matrix is `matrix` + diag(`added`).

    Attributes:
        matrix: The Hessian H.
        added: The diagonal of K⁻¹/Δτ.
        gradient: ∇f.
        low: The lower bounds on the step.
        high: The upper bounds on the step.
    """

    matrix: SymmetricMatrix
    added: Array
    gradient: Array
    low: Array
    high: Array

    def times(self, step: Array) -> Array:
        """The model's matrix times a step."""
        return self.matrix.times(step) + self.added * step

    def clip(self, step: Array) -> Array:
        """The nearest step within the bounds."""
        return np.asarray(np.minimum(np.maximum(step, self.low), self.high))

    def held(self, step: Array, gradient: Array) -> Mask:
        """The variables that the model's `gradient` at this step pushes against a bound."""
        low = step <= self.low
        high = step >= self.high
        return np.asarray((low & (high | (gradient >= 0))) | (high & (gradient <= 0)))


def implicit_step(model: StepModel, out_of_time: Callable[[], bool]) -> Array | None:
    """The step, or None if Δτ is too long for the negative curvature of the free variables.

    Each pass solves on the free variables, and then holds or releases some. The model falls at
    every pass, so a step that is cut short is still a good one.
    """
    step = np.zeros(len(model.gradient))
    gradient = model.gradient
    decrease = 0.0
    held = model.held(step, gradient)
    released = []
    softened = False
    for count in range(_PASSES.most):
        # Minimise over the free variables, and search along that direction within the bounds.
        direction = model.matrix.solve(model.added, ~held, -gradient, _PASSES.accuracy)
        if direction is None or not np.isfinite(direction).all():
            return step if count else None
        without_bounds = -float(direction @ gradient) / 2
        step, gradient, gained, stopped = _projected_search(model, step, gradient, direction)
        decrease += gained
        # Hold the variables that met a bound. If none did, release those that pull away from
        # theirs.
        if stopped.any():
            if not count and gained > _PASSES.enough * without_bounds:
                break  # the bounds have cost little
            held = held | stopped
        else:
            before = held
            held = model.held(step, gradient)
            released.append(np.count_nonzero(before & ~held))
            if not released[-1] or gained <= _PASSES.worthwhile * decrease:
                break
        if out_of_time():
            break
        # If the active set changes only slowly, try once to reach it with soft bounds.
        creeping = len(released) > 1 and 2 * released[-1] > released[-2]
        if (
            (creeping or count >= _SPRINGS.after_passes)
            and not softened
            and len(step) > _SPRINGS.least_variables
        ):
            softened = True
            if (soft := _soft_step(model, out_of_time)) is not None:
                soft_gradient = model.gradient + model.times(soft)
                soft_decrease = -float(soft @ (model.gradient + soft_gradient)) / 2
                if soft_decrease > decrease:
                    step = soft
                    gradient = soft_gradient
                    decrease = soft_decrease
                    held = model.held(step, gradient)
    return step


def _projected_search(
    model: StepModel, step: Array, gradient: Array, direction: Array
) -> tuple[Array, Array, float, Mask]:
    """Backtrack along `direction`, clipped to the bounds, until the model falls enough.

    Returns:
        The new step, the model's gradient there, its decrease, and the variables that met a bound.
    """
    length = 1.0
    first_stop = None
    while True:
        aim = step + length * direction
        moved = model.clip(aim)
        change = moved - step
        stopped = moved != aim
        image = model.times(change)
        descent = float(gradient @ change)
        gained = -descent - float(change @ image) / 2
        if gained > -0.1 * descent > 0 or not stopped.any() or length == first_stop:
            return moved, gradient + image, gained, stopped
        if first_stop is None:
            # A hair beyond it, so that the variable counts as stopped.
            first_stop = min(float((change[stopped] / direction[stopped]).min()) + 1e-12, 0.999)
        length = max(length / 4, first_stop)


def _soft_step(model: StepModel, out_of_time: Callable[[], bool]) -> Array | None:
    """A step found with springs for bounds, which stiffen until they are as good as rigid.

    On a fine mesh, rigid bounds release one layer of variables a pass. A soft spring is felt many
    layers away, so the passes grow only with the logarithm of the mesh's size.
    """
    free = model.low < model.high
    diagonal = model.matrix.diagonal + model.added
    step = model.matrix.solve(model.added, free, -model.gradient)
    if step is None or not step.any():
        return None
    # The first springs match the softest mode that the step holds.
    stiffness = max(-float(model.gradient @ step / (diagonal @ step**2)), 1e-16)
    pressed = model.clip(step) != step
    while stiffness < _SPRINGS.nearly_rigid:
        stiffness *= _SPRINGS.hardening
        changes: list[int] = []
        # Stiffen again once the edge of the contact has slowed.
        while not changes or (
            2.5 * changes[-1] > changes[0] and len(changes) < _SPRINGS.most_solves
        ):
            springs = pressed * (stiffness * diagonal)
            right = springs * (model.clip(step) - step) - model.gradient - model.times(step)
            change = model.matrix.solve(model.added + springs, free, right, _SPRINGS.accuracy)
            if change is None or out_of_time():
                return None
            step = step + change
            before = pressed
            pressed = model.clip(step) != step
            changes.append(int(np.count_nonzero(before != pressed)))
    # Finish with rigid bounds on the variables that the springs hold.
    rest = model.clip(step)
    rigid = model.matrix.solve(
        model.added, free & (rest == step), -model.gradient - model.times(rest), _PASSES.accuracy
    )
    return None if rigid is None else model.clip(rest + rigid)

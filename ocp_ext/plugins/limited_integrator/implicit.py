"""One linearly implicit Euler step of the limited flow.

Free variables follow (K⁻¹/Δτ + H) d = −∇f, and the others rest on the bounds that they are pushed
against. That is the least value over the box of the model ∇fᵀd + ½ dᵀ(K⁻¹/Δτ + H) d, which is why
the step serves the general method as well as the plain limiter.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, Mask
from ocp_ext.plugins.limited_integrator.matrices import Symmetric

_MOST_PASSES = 25
# A pass that adds less than this share to the model's decrease ends the step.
_WORTHWHILE = 0.01
# Soft limits: the size from which they pay, their stiffening, and their last stiffness.
_LARGE, _HARDENING, _NEARLY_RIGID = 100, 16.0, 0.05
# The accuracy of a solve: within a step, and where it only has to show which limits are pressed.
_FINE, _ROUGH = 1e-3, 0.1


@dataclass(frozen=True, eq=False)
class StepModel:
    """The model's matrix is `matrix` + diag(`added`). `low` and `high` limit the step."""

    matrix: Symmetric
    added: Array
    gradient: Array
    low: Array
    high: Array

    def times(self, step: Array) -> Array:
        return self.matrix.times(step) + self.added * step

    def clip(self, step: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(step, self.low), self.high))

    def held(self, step: Array, slope: Array) -> Mask:
        low, high = step <= self.low, step >= self.high
        return np.asarray((low & (high | (slope >= 0))) | (high & (slope <= 0)))


def implicit_step(model: StepModel, out_of_time: Callable[[], bool]) -> Array | None:
    """The step, or None if Δτ is too long for the downward curvature of the free variables.

    Each pass solves on the free variables, and then limits or releases some. The model falls at
    every pass, so a step that is cut short is still a good one.
    """
    step, slope, fall = np.zeros(len(model.gradient)), model.gradient, 0.0
    held, released, softened = model.held(step, slope), [], False
    for count in range(_MOST_PASSES):
        direction = model.matrix.solve(model.added, ~held, -slope, _FINE)
        if direction is None or not np.isfinite(direction).all():
            return step if count else None
        unlimited = -float(direction @ slope) / 2
        step, slope, gain, stopped = _advance(model, step, slope, direction)
        fall += gain
        if stopped.any():
            if not count and gain > 0.9 * unlimited:  # the limits have cost little
                break
            held = held | stopped
        else:
            before, held = held, model.held(step, slope)
            released.append(np.count_nonzero(before & ~held))
            if not released[-1] or gain <= _WORTHWHILE * fall:
                break
        if out_of_time():
            break
        creeping = len(released) > 1 and 2 * released[-1] > released[-2]
        if (creeping or count >= 4) and not softened and len(step) > _LARGE:
            softened = True
            if (leap := _soft_step(model, out_of_time)) is not None:
                leap_slope = model.gradient + model.times(leap)
                if (leap_fall := -float(leap @ (model.gradient + leap_slope)) / 2) > fall:
                    step, slope, fall = leap, leap_slope, leap_fall
                    held = model.held(step, slope)
    return step


def _advance(
    model: StepModel, step: Array, slope: Array, direction: Array
) -> tuple[Array, Array, float, Mask]:
    """Search the projected line, for the step, its slope, the model's fall and who was stopped."""
    length, first_stop = 1.0, None
    while True:
        aim = step + length * direction
        moved = model.clip(aim)
        change, stopped = moved - step, moved != aim
        image, descent = model.times(change), float(slope @ change)
        gain = -descent - float(change @ image) / 2
        if gain > -0.1 * descent > 0 or not stopped.any() or length == first_stop:
            return moved, slope + image, gain, stopped
        if first_stop is None:
            # A hair beyond it, so that the variable counts as stopped.
            first_stop = min(float((change[stopped] / direction[stopped]).min()) + 1e-12, 0.999)
        length = max(length / 4, first_stop)


def _soft_step(model: StepModel, out_of_time: Callable[[], bool]) -> Array | None:
    """A step found with springs for limits, which stiffen until they are as good as rigid.

    On a fine mesh, rigid limits release one layer of variables a pass. A soft spring is felt many
    layers away, so the passes grow only with the logarithm of the mesh's size.
    """
    free, diagonal = model.low < model.high, model.matrix.diagonal + model.added
    step = model.matrix.solve(model.added, free, -model.gradient)
    if step is None or not step.any():
        return None
    # The first springs match the softest mode that the step holds.
    stiffness = max(-float(model.gradient @ step / (diagonal @ step**2)), 1e-16)
    pressed = model.clip(step) != step
    while stiffness < _NEARLY_RIGID:
        stiffness *= _HARDENING
        changes: list[int] = []
        # Stiffen again once the edge of the contact has slowed.
        while not changes or (2.5 * changes[-1] > changes[0] and len(changes) < 6):
            springs = pressed * (stiffness * diagonal)
            right = springs * (model.clip(step) - step) - model.gradient - model.times(step)
            change = model.matrix.solve(model.added + springs, free, right, _ROUGH)
            if change is None or out_of_time():
                return None
            step = step + change
            before, pressed = pressed, model.clip(step) != step
            changes.append(int(np.count_nonzero(before != pressed)))
    rest = model.clip(step)
    rigid = model.matrix.solve(
        model.added, free & (rest == step), -model.gradient - model.times(rest), _FINE
    )
    return None if rigid is None else model.clip(rest + rigid)

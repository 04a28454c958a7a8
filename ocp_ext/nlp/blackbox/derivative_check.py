"""Spot checks of what the user has said of a black box: its Jacobian, and its vectorisation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.nlp.blackbox.finite_differences import Stencil

Evaluate = Callable[[Array], Array]

# An adaptive inner solver, or a simplified Jacobian, may be off by this much without harm.
_RELATIVE_TOL = 1e-3
# A derivative is wrong if both steps say so. The longer sees through noise that was not declared.
_STEPS = (1e-4, 1e-2)
# This many inputs are tried one by one, to name the one at fault.
_MOST_SEARCHED = 50


def mixes_points(evaluate: Evaluate, points: Array, few: Indices, noise: float) -> bool:
    """Whether a few of the points give other results alone than among the rest."""
    together = evaluate(points)
    alone = np.vstack([evaluate(points[[index]]) for index in few])
    size = np.where(np.isfinite(together), np.abs(together), 0.0).max(axis=0)
    return bool((np.abs(alone - together[few]) > 10 * max(_RELATIVE_TOL, noise) * size).any())


def jacobian_fault(
    values: Evaluate, jacobians: Evaluate, points: Array, stencil: Stencil, noise: float
) -> str | None:
    """Describe a derivative that differences contradict, if there is one."""
    room = (stencil.upper - stencil.lower) / (2 * max(_STEPS))
    sizes = np.minimum(np.maximum(np.abs(points).max(axis=0), stencil.typical), room)

    def contradiction(direction: Array) -> tuple[int, float, float] | None:
        """Return an output whose derivative along `direction` is wrong, as claimed and as seen."""
        misses = []
        for step in _STEPS:
            move = step * direction
            centre = np.clip(points, stencil.lower + move, stencil.upper - move)
            here = values(centre)
            jacobian = jacobians(centre)
            ahead, behind = ((values(centre + s * move) - here) / (s * step) for s in (1, -1))
            # The truth lies between the two one-sided differences, at a kink too.
            claimed = jacobian @ direction
            seen = np.clip(claimed, np.minimum(ahead, behind), np.maximum(ahead, behind))
            reach = np.fmax.reduce(np.abs(jacobian) @ sizes, axis=0)
            allowed = _RELATIVE_TOL * reach + 10 * noise / step * (reach + np.abs(here))
            misses.append(np.where(np.abs(claimed - seen) > allowed, claimed - seen, 0.0))
            if not misses[-1].any():
                return None
        wrong = np.argwhere(misses[0] * misses[1] > 0)
        if not len(wrong):
            return None
        point, output = wrong[0]
        return int(output), claimed[point, output], (ahead + behind)[point, output] / 2

    # One direction tests all inputs. It is uneven, so that errors in two inputs do not cancel.
    mixed = np.zeros(len(sizes))
    mixed[stencil.inputs] = (sizes * (2 + np.cos(np.arange(len(sizes)) + 0.5)) / 3)[stencil.inputs]
    if (found := contradiction(mixed)) is None:
        return None
    for index in stencil.inputs[:_MOST_SEARCHED]:
        if alone := contradiction(sizes * (np.arange(len(sizes)) == index)):
            output, claimed, seen = alone
            return (
                f"the derivative of output {output} by input {index} is given as "
                f"{claimed / sizes[index]:.4g}, but differences give {seen / sizes[index]:.4g}"
            )
    return f"the derivatives of output {found[0]} disagree with differences"

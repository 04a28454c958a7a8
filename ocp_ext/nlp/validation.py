"""Finds what is wrong with an instance before any solving, and says so in the user's names."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp_ext.arrays import Array, finite_bounds
from ocp_ext.errors import ModelError
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Nlp


def checked_instance(nlp: Nlp, instance: Instance) -> Instance:
    """The instance with sound bounds, narrowed to the domains of its black boxes."""
    if nlp.n == 0:
        raise ModelError("The problem has no variables. Declare something to optimise.")
    lbx, ubx = finite_bounds(instance.lbx, instance.ubx)
    lbg, ubg = finite_bounds(instance.lbg, instance.ubg)
    for part in nlp.compiled:
        for box, direct in part.lifted.direct if part.lifted else ():
            for entry, column in direct:
                variables = part.element.variables[:, column]
                low, high = box.lower[entry], box.upper[entry]
                for index in variables[(lbx[variables] > high) | (ubx[variables] < low)]:
                    raise ModelError(
                        f"{nlp.variable_name(index)} must lie in [{lbx[index]:g}, {ubx[index]:g}], "
                        f"but the black box {box.name!r} takes it only in [{low:g}, {high:g}]."
                    )
                lbx[variables] = np.maximum(lbx[variables], low)
                ubx[variables] = np.minimum(ubx[variables], high)
    for lower, upper, name in ((lbx, ubx, nlp.variable_name), (lbg, ubg, nlp.constraint_name)):
        for index in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)):
            raise ModelError(
                f"{name(int(index))} has the lower bound {lower[index]:g} and the upper bound "
                f"{upper[index]:g}, and no number lies between them. Swap or correct them."
            )
    for index in np.flatnonzero(~np.isfinite(instance.guess)):
        subject = nlp.variable_name(int(index))
        raise ModelError(f"The guess for {subject} is {instance.guess[index]}. Give a number.")
    guess = np.clip(instance.guess, lbx, ubx)
    return replace(instance, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg, guess=guess)


def evaluable_start(evaluator: Evaluator, x: Array) -> Array:
    """`x`, or a point just inside the bounds where only that can be evaluated."""
    fault = evaluation_fault(evaluator, x)
    if fault is None:
        return x
    lower, upper = evaluator.lbx, evaluator.ubx
    margin = 0.01 * np.minimum(np.maximum(np.abs(x), 1.0), upper - lower)
    inside = np.clip(x, lower + margin, upper - margin)
    if not np.array_equal(inside, x) and evaluation_fault(evaluator, inside) is None:
        return inside
    raise ModelError(
        f"At the starting point, {fault} Give a guess, or bounds, where the model is smooth. "
        f"{evaluator.nlp.advice(evaluator, x)}".rstrip()
    )


def evaluation_fault(evaluator: Evaluator, x: Array) -> str | None:
    """Which value or derivative is not finite at `x`, if any."""
    nlp, pattern = evaluator.nlp, evaluator.pattern
    raw = x * evaluator.scaling.variables

    def subject(row: int) -> str:
        return nlp.constraint_name(row - 1) if row else "the objective"

    def described(index: int, row: int) -> str:
        name, at, time = nlp.variable_name(index).partition(" at ")
        said = subject(row).endswith(at + time)
        return f"{name} = {raw[index]:g}{'' if said else at + time}"

    def with_box(text: str) -> str:
        return f"{text} {evaluator.counters.boxes.last_fault}".strip()

    f, g = evaluator.values(x)
    values = np.concatenate([[f], g])
    for row in map(int, np.flatnonzero(~np.isfinite(values))):
        inputs = ", ".join(described(i, row) for i in _inputs_at_fault(evaluator, raw, row)[:8])
        where = f", where {inputs}" if inputs else ""
        return with_box(f"{subject(row)} is {_word(values[row])}{where}.")
    slopes = np.concatenate(evaluator.derivatives(x))
    if np.isfinite(slopes).all():
        return None
    rows = np.concatenate([np.zeros(nlp.n, dtype=np.intp), pattern.rows + 1])
    columns = np.concatenate([np.arange(nlp.n), pattern.columns])
    entry = np.isfinite(slopes).argmin()
    return with_box(
        f"the derivative of {subject(rows[entry])} with respect to "
        f"{described(columns[entry], rows[entry])} is {_word(slopes[entry])}, "
        "though its value is finite."
    )


def _word(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinite"


def _inputs_at_fault(evaluator: Evaluator, raw: Array, row: int) -> list[int]:
    """The variables of the first element output that spoils `row`."""
    for view in evaluator.elements:
        element, part = view.element, view.part
        outputs = part.values(raw[element.variables], view.data, evaluator.counters.boxes).ravel()
        slots = element.weights[[row]].indices
        for slot in slots[~np.isfinite(outputs[slots])]:
            point, output = divmod(slot, element.outputs)
            inputs = part.jacobian_inputs[part.jacobian_outputs == output]
            return list(element.variables[point, inputs])
    return []

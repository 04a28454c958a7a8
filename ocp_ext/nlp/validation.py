"""Finds what is wrong with an instance before any solving, and says so in the user's names."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp_ext.arrays import Array, finite_bounds
from ocp_ext.errors import ModelError
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Nlp

# A start that cannot be evaluated is moved this far inside its bounds, relative to its size or to
# their width. Square roots and logarithms are often singular only on the bound itself.
_BOUND_PUSH = 0.01
# A message lists at most this many variables, so that it stays readable.
_MAX_NAMED_INPUTS = 8


def checked_instance(nlp: Nlp, instance: Instance) -> Instance:
    """Check the bounds and the guess.

    Returns:
        The instance with its bounds narrowed to the domains of its black boxes, and its guess moved
        within them.

    Raises:
        ModelError: There are no variables, some bounds admit no value, or a guess is not finite.
    """
    if nlp.n == 0:
        raise ModelError("The problem has no variables. Declare something to optimise.")
    lbx, ubx = finite_bounds(instance.lbx, instance.ubx)
    lbg, ubg = finite_bounds(instance.lbg, instance.ubg)
    # A variable that is passed straight to a black box takes on the bounds of that input.
    for part in nlp.compiled:
        for box, direct in part.lifted.direct if part.lifted else ():
            for entry, column in direct:
                variables = part.element.variables[:, column]
                low, high = box.lower[entry], box.upper[entry]
                outside = variables[(lbx[variables] > high) | (ubx[variables] < low)]
                if outside.size:
                    index = outside[0]
                    raise ModelError(
                        f"{nlp.variable_name(index)} must lie in [{lbx[index]:g}, {ubx[index]:g}], "
                        f"but the black box {box.name!r} takes it only in [{low:g}, {high:g}]."
                    )
                lbx[variables] = np.maximum(lbx[variables], low)
                ubx[variables] = np.minimum(ubx[variables], high)
    for lower, upper, name in ((lbx, ubx, nlp.variable_name), (lbg, ubg, nlp.constraint_name)):
        empty = np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
        if empty.size:
            index = empty[0]
            raise ModelError(
                f"{name(int(index))} has the lower bound {lower[index]:g} and the upper bound "
                f"{upper[index]:g}, and no number lies between them. Swap or correct them."
            )
    not_finite = np.flatnonzero(~np.isfinite(instance.guess))
    if not_finite.size:
        index = not_finite[0]
        subject = nlp.variable_name(int(index))
        raise ModelError(f"The guess for {subject} is {instance.guess[index]}. Give a number.")
    guess = np.clip(instance.guess, lbx, ubx)
    return replace(instance, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg, guess=guess)


def evaluable_start(evaluator: Evaluator, x: Array) -> Array:
    """Return `x` if the model can be evaluated there, or else a point just inside the bounds.

    Raises:
        ModelError: A value or a derivative is not finite at either point.
    """
    fault = evaluation_fault(evaluator, x)
    if fault is None:
        return x
    lower, upper = evaluator.lbx, evaluator.ubx
    margin = _BOUND_PUSH * np.minimum(np.maximum(np.abs(x), 1.0), upper - lower)
    inside = np.clip(x, lower + margin, upper - margin)
    if not np.array_equal(inside, x) and evaluation_fault(evaluator, inside) is None:
        return inside
    raise ModelError(
        f"At the starting point, {fault} Give a guess, or bounds, where the model is smooth. "
        f"{evaluator.nlp.advice(evaluator, x)}".rstrip()
    )


def evaluation_fault(evaluator: Evaluator, x: Array) -> str | None:
    """Describe the first value or derivative that is not finite at `x`. None if all are finite."""
    nlp, pattern = evaluator.nlp, evaluator.pattern
    raw = x * evaluator.scaling.variables

    def subject(row: int) -> str:
        """The name of an entry of (f, g)."""
        return nlp.constraint_name(row - 1) if row else "the objective"

    def described(index: int, row: int) -> str:
        """A variable and its value. Its time is left out if the subject already gives it."""
        name, at, time = nlp.variable_name(index).partition(" at ")
        said = subject(row).endswith(at + time)
        return f"{name} = {raw[index]:g}{'' if said else at + time}"

    def with_black_box_fault(text: str) -> str:
        """Add the last failure of a black box, if there was one."""
        return f"{text} {evaluator.counters.boxes.last_fault}".strip()

    f, g = evaluator.values(x)
    values = np.concatenate([[f], g])
    if not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        named = _inputs_at_fault(evaluator, raw, row)[:_MAX_NAMED_INPUTS]
        inputs = ", ".join(described(index, row) for index in named)
        where = f", where {inputs}" if inputs else ""
        return with_black_box_fault(f"{subject(row)} is {_word(values[row])}{where}.")
    # The values are finite, so look at the gradient and the Jacobian.
    derivatives = np.concatenate(evaluator.derivatives(x))
    if np.isfinite(derivatives).all():
        return None
    rows = np.concatenate([np.zeros(nlp.n, dtype=np.intp), pattern.rows + 1])
    columns = np.concatenate([np.arange(nlp.n), pattern.columns])
    entry = np.isfinite(derivatives).argmin()
    return with_black_box_fault(
        f"the derivative of {subject(rows[entry])} with respect to "
        f"{described(columns[entry], rows[entry])} is {_word(derivatives[entry])}, "
        "though its value is finite."
    )


def _word(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinite"


def _inputs_at_fault(evaluator: Evaluator, raw: Array, row: int) -> list[int]:
    """The variables of the first element output that makes entry `row` of (f, g) not finite."""
    for view in evaluator.elements:
        element = view.element
        part = view.part
        outputs = part.values(raw[element.variables], view.data, evaluator.counters.boxes).ravel()
        slots = element.weights[[row]].indices
        faulty = slots[~np.isfinite(outputs[slots])]
        if faulty.size:
            point, output = divmod(faulty[0], element.outputs)
            inputs = part.jacobian_inputs[part.jacobian_outputs == output]
            return list(element.variables[point, inputs])
    return []

"""Python functions inside symbolic expressions."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.nlp.blackbox.cache import BoxSession
from ocp_ext.nlp.blackbox.function import BoxFunction
from ocp_ext.nlp.callback import BufferCallback

_PREFIX = "black_box_"
_numbers = itertools.count()


class BlackBox:
    """A Python function of a NumPy vector, callable inside CasADi expressions.

    Args:
        fun: Maps `inputs` numbers to `outputs` numbers.
        vectorized: `fun` maps an `(inputs, k)` array to `(outputs, k)`, and `jacobian` maps it to
            `(outputs, inputs, k)`. One call then gives every point and every perturbation.
        jacobian: Gives the `(outputs, inputs)` derivative. Without it, differences are taken.
        lower, upper: The domain. `fun` is never called outside it.
        noise: The relative error of the outputs. It sets the difference steps and the default
            tolerance. By default it is measured at the start.
        executor: Spreads the calls of a slow function that is not vectorised.
        name: Used in messages. The default is the function's.
    """

    def __init__(
        self,
        fun: Callable[[Array], ArrayLike],
        inputs: int,
        outputs: int,
        *,
        vectorized: bool = False,
        jacobian: Callable[[Array], ArrayLike] | None = None,
        lower: Any = None,
        upper: Any = None,
        noise: float | None = None,
        executor: Executor | None = None,
        name: str | None = None,
    ) -> None:
        self._box = BoxFunction(
            fun, inputs, outputs, vectorized, jacobian, lower, upper, noise, executor, name
        )
        self._node = node_for(self._box)

    def __call__(self, *arguments: Any) -> Any:
        """The outputs for a column of inputs: symbols for symbols, and numbers for numbers."""
        box = self._box
        try:
            column = _column(arguments)
        except (NotImplementedError, TypeError):
            raise ModelError(
                f"The black box {box.name!r} was given {arguments!r:.80}. Expected numbers, or "
                "CasADi symbols of one kind."
            ) from None
        if column.numel() != box.inputs:
            raise ModelError(
                f"The black box {box.name!r} was given {column.numel()} inputs, but is declared "
                f"with {box.inputs}. Change the call or the declaration."
            )
        if isinstance(column, ca.DM):
            return BoxSession().sampler(box).values(column.full().T)[0]
        return self._node(column)

    def __getstate__(self) -> BoxFunction:
        return self._box

    def __setstate__(self, box: BoxFunction) -> None:
        self._box, self._node = box, node_for(box)

    def __repr__(self) -> str:
        return f"<BlackBox {self._box.name}: {self._box.inputs} -> {self._box.outputs}>"


def _column(given: Any) -> Any:
    if isinstance(given, np.ndarray) and given.dtype == object:
        given = given.ravel(order="F").tolist()
    return ca.vertcat(*map(_column, given)) if isinstance(given, list | tuple) else ca.vec(given)


class _BoxCallback(BufferCallback):
    """The box one point at a time, for where it cannot be batched, as inside an integrator."""

    def __init__(self, name: str, box: BoxFunction) -> None:
        self.box = box
        self._derivative: BufferCallback | None = None

        def evaluate(arguments: list[Any], results: list[Any]) -> None:
            results[0][:] = BoxSession.sample(box, arguments[0], derivative=False)

        dense = ca.Sparsity.dense
        super().__init__(name, {"x": dense(box.inputs)}, {"y": dense(box.outputs)}, evaluate)

    def has_jacobian(self) -> bool:
        return True

    def get_jacobian(self, name: str, inames: Any, onames: Any, opts: Any) -> ca.Function:
        box = self.box

        def evaluate(arguments: list[Any], results: list[Any]) -> None:
            results[0][:] = BoxSession.sample(box, arguments[0], derivative=True).T.ravel()

        if self._derivative is None:
            inputs = {inames[0]: self.sparsity_in(0), inames[1]: ca.Sparsity(box.outputs, 1)}
            outputs = {onames[0]: ca.Sparsity.dense(box.outputs, box.inputs)}
            self._derivative = BufferCallback(name, inputs, outputs, evaluate)
        return self._derivative


# Expressions do not keep a Python callback alive, so it is held here while any uses its node.
_living: dict[str, tuple[ca.WeakRef, _BoxCallback]] = {}


def node_for(box: BoxFunction) -> ca.Function:
    """A function that stands for `box` in expression graphs, and that `box_of` recognises."""
    for name, (reference, _) in list(_living.items()):
        if not reference.alive():
            _living.pop(name, None)
    name = f"{_PREFIX}{next(_numbers)}"
    callback = _BoxCallback(f"{name}_call", box)
    x = ca.MX.sym("x", box.inputs)
    node = ca.Function(name, [x], [callback(x)], {"never_inline": True})
    _living[name] = (ca.WeakRef(node), callback)
    return node


def box_of(function: ca.Function) -> BoxFunction | None:
    """The black box that `function` stands for, if it is a box's node."""
    entry = _living.get(function.name())
    return entry[1].box if entry else None


def box_behind(function: ca.Function) -> BoxFunction | None:
    """The black box whose node, callback or derivative `function` is."""
    match = re.search(rf"{_PREFIX}\d+", function.name())
    entry = _living.get(match.group()) if match else None
    return entry[1].box if entry else None

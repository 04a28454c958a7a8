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
from ocp_ext.nlp.blackbox.cache import BlackBoxSession
from ocp_ext.nlp.blackbox.function import BlackBoxFunction
from ocp_ext.nlp.callback import BufferCallback

_PREFIX = "black_box_"
_numbers = itertools.count()


class BlackBox:
    """A Python function of a NumPy vector, callable inside CasADi's and Pyomo's expressions.

    Within a solve it is evaluated for all mesh points together, and never twice at one point.

    Args:
        fun: Maps `inputs` numbers to `outputs` numbers.
        inputs: The number of inputs.
        outputs: The number of outputs.
        vectorized: Whether `fun` maps an `(inputs, k)` array to `(outputs, k)`, and `jacobian` maps
            it to `(outputs, inputs, k)`. One call then gives every point and every perturbation.
        jacobian: Gives the `(outputs, inputs)` derivative. Without it, differences are taken.
        lower: The lower bounds of the domain. `fun` is never called outside it.
        upper: The upper bounds of the domain.
        noise: The relative error of the outputs. It sets the difference steps and the default
            tolerance. By default it is measured at the start.
        executor: Spreads the calls of a slow function that is not vectorised.
        name: Used in messages. The default is the function's.

    Raises:
        ModelError: An argument is invalid.

    Examples:
        >>> drag = ox.BlackBox(lambda v: 0.1 * v**2, inputs=1, outputs=1)
        >>> drag(10.0)
        array([10.])
    """

    def __init__(
        self,
        fun: Callable[[Array], ArrayLike],
        inputs: int,
        outputs: int,
        *,
        vectorized: bool = False,
        jacobian: Callable[[Array], ArrayLike] | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        noise: float | None = None,
        executor: Executor | None = None,
        name: str | None = None,
    ) -> None:
        self._function = BlackBoxFunction(
            fun, inputs, outputs, vectorized, jacobian, lower, upper, noise, executor, name
        )
        self._node = node_for(self._function)

    def __call__(self, *arguments: Any) -> Any:
        """Apply the function.

        Args:
            *arguments: Numbers, CasADi's symbols or Pyomo's expressions. They are stacked into
                one column of inputs.

        Returns:
            The outputs: a column for CasADi's symbols, and an array for numbers or for Pyomo's
            expressions. One Pyomo output comes as the expression itself.

        Raises:
            ModelError: The arguments are of mixed kinds, or their count is wrong.
        """
        function = self._function
        if _holds_pyomo(arguments):
            from ocp_ext.nlp.blackbox.pyomo_call import pyomo_call

            return pyomo_call(function, arguments)
        try:
            column = _column(arguments)
        except (NotImplementedError, TypeError):
            raise ModelError(
                f"The black box {function.name!r} was given {arguments!r:.80}. Expected numbers, "
                "or CasADi symbols of one kind."
            ) from None
        function.check_input_count(column.numel())
        if isinstance(column, ca.DM):
            return BlackBoxSession().sampler(function).values(column.full().T)[0]
        return self._node(column)

    def __getstate__(self) -> BlackBoxFunction:
        return self._function

    def __setstate__(self, black_box: BlackBoxFunction) -> None:
        self._function = black_box
        self._node = node_for(black_box)

    def __repr__(self) -> str:
        return (
            f"<BlackBox {self._function.name}: {self._function.inputs} -> {self._function.outputs}>"
        )


def _holds_pyomo(given: Any) -> bool:
    """Whether any argument is Pyomo's. This must not import Pyomo, which is slow."""
    if isinstance(given, np.ndarray):
        return given.dtype == object and any(map(_holds_pyomo, given.flat))
    if isinstance(given, list | tuple):
        return any(map(_holds_pyomo, given))
    return any(kind.__module__.startswith("pyomo.") for kind in type(given).__mro__)


def _column(given: Any) -> Any:
    if isinstance(given, np.ndarray) and given.dtype == object:
        given = given.ravel(order="F").tolist()
    return ca.vertcat(*map(_column, given)) if isinstance(given, list | tuple) else ca.vec(given)


class _PointCallback(BufferCallback):
    """Calls a black box one point at a time where it cannot be batched, as in an integrator."""

    def __init__(self, name: str, black_box: BlackBoxFunction) -> None:
        self.black_box = black_box
        self._derivative: BufferCallback | None = None

        def evaluate(arguments: list[Any], results: list[Any]) -> None:
            results[0][:] = BlackBoxSession.sample(black_box, arguments[0], derivative=False)

        dense = ca.Sparsity.dense
        super().__init__(
            name, {"x": dense(black_box.inputs)}, {"y": dense(black_box.outputs)}, evaluate
        )

    def has_jacobian(self) -> bool:
        return True

    def get_jacobian(self, name: str, inames: Any, onames: Any, opts: Any) -> ca.Function:
        black_box = self.black_box

        def evaluate(arguments: list[Any], results: list[Any]) -> None:
            results[0][:] = BlackBoxSession.sample(
                black_box, arguments[0], derivative=True
            ).T.ravel()

        if self._derivative is None:
            inputs = {inames[0]: self.sparsity_in(0), inames[1]: ca.Sparsity(black_box.outputs, 1)}
            outputs = {onames[0]: ca.Sparsity.dense(black_box.outputs, black_box.inputs)}
            self._derivative = BufferCallback(name, inputs, outputs, evaluate)
        return self._derivative


# Expressions do not keep a Python callback alive, so it is held here while any uses its node.
_living: dict[str, tuple[ca.WeakRef, _PointCallback]] = {}


def node_for(black_box: BlackBoxFunction) -> ca.Function:
    """Make the function that stands for a black box in CasADi's expression graphs."""
    for name, (reference, _) in list(_living.items()):
        if not reference.alive():
            _living.pop(name, None)
    name = f"{_PREFIX}{next(_numbers)}"
    callback = _PointCallback(f"{name}_call", black_box)
    x = ca.MX.sym("x", black_box.inputs)
    node = ca.Function(name, [x], [callback(x)], {"never_inline": True})
    _living[name] = (ca.WeakRef(node), callback)
    return node


def black_box_of(function: ca.Function) -> BlackBoxFunction | None:
    """Return the black box that `function` stands for, if `node_for` made it."""
    entry = _living.get(function.name())
    return entry[1].black_box if entry else None


def black_box_behind(function: ca.Function) -> BlackBoxFunction | None:
    """Return the black box whose node, callback or derivative `function` is."""
    match = re.search(rf"{_PREFIX}\d+", function.name())
    entry = _living.get(match.group()) if match else None
    return entry[1].black_box if entry else None

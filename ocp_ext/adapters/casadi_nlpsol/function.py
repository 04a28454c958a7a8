"""The `casadi.Function` that `nlpsol` gives."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, SupportsIndex

import casadi as ca
import numpy as np

from ocp_ext.adapters.casadi_nlpsol.calls import Calls
from ocp_ext.adapters.casadi_nlpsol.node import SolverNode
from ocp_ext.adapters.casadi_nlpsol.problems import as_dictionary
from ocp_ext.errors import ModelError, OptionError, unknown_name
from ocp_ext.frontends.casadi.nlp_dict import ARGUMENTS, DictProblem, unwrapped
from ocp_ext.nlp.callback import forget_unused
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.ipopt.standard import Ipopt
from ocp_ext.solution.solution import Solution

# A solver's outputs in their order, and which of x, f, g and p each has the shape of.
_OUTPUTS = {"x": "x", "f": "f", "g": "g", "lam_x": "x", "lam_g": "g", "lam_p": "p"}


def nlpsol(
    name: str,
    plugin: str | Plugin,
    problem: Mapping[str, Any] | ca.Function | ca.NlpBuilder | ca.Importer | str,
    options: Mapping[str, Any] | None = None,
) -> NlpSolver:
    """Make a solver that is called as one of `casadi.nlpsol` is.

    Args:
        name: The function's name.
        plugin: A name such as "ipopt" or "filter-sqp", or an object with options.
        problem: A dictionary of `x`, `f`, `g` and `p`, a Function from (x, p) to (f, g), an
            `NlpBuilder`, or a library that was compiled from `generate_dependencies`.
        options: CasADi's, such as `hess_lag` and `error_on_fail`; IPOPT's, in `"ipopt"` or as
            `"ipopt.name"`; the plugin's own; and `tol`, `max_iter`, `time_limit`, `strategy`,
            `progress` and `blocks`, as in `solve`.

    Returns:
        A `casadi.Function`, which can be part of an expression, and can be differentiated in the
        parameters and the bounds.

    Raises:
        ModelError: The problem or an option is wrong, or the plugin cannot take the problem.

    Warns:
        UserWarning: An option cannot be honoured, such as one of another of CasADi's solvers.

    Examples:
        >>> x = casadi.SX.sym("x")
        >>> p = casadi.SX.sym("p")
        >>> solver = ox.nlpsol("solver", "ipopt", {"x": x, "p": p, "f": (x - 2 * p) ** 2})
        >>> round(float(solver(p=3)["x"]), 6)
        6.0
    """
    if not isinstance(options, Mapping | None):
        raise ModelError(f"nlpsol was given the options {options!r:.60}. Expected a dictionary.")
    dictionary, own_options = as_dictionary(problem)
    options = {**own_options, **(options or {})}
    return NlpSolver(Calls(name, plugin, DictProblem(dictionary), options))


class NlpSolver(ca.Function):  # type: ignore[misc]
    """What `nlpsol` gives: a `casadi.Function` with the inputs and outputs of CasADi's solvers.

    A call with numbers goes straight to the solver, so that its exceptions reach the caller.
    Within an expression, the solver is a callback with derivatives of its own.

    Args:
        calls: The solver itself. Use `nlpsol` to make one.
    """

    def __init__(self, calls: Calls) -> None:
        self._calls = calls
        shapes = {**calls.problem.shapes, "f": (1, 1)}
        output_shapes = [_as_vector(shapes[owner]) for owner in _OUTPUTS.values()]
        self._unstack = _unstacking(output_shapes)
        inputs = [
            ca.MX.sym(name, _as_vector(shapes[owner])) for name, (owner, _) in ARGUMENTS.items()
        ]
        pattern = calls.problem.sparse_p
        inputs[1] = ca.MX.sym("p", shapes["p"] if pattern is None else pattern)
        self._input_shapes = {name: s.shape for name, s in zip(ARGUMENTS, inputs, strict=True)}
        columns = SolverNode(calls, inputs, output_shapes).in_graph(inputs)
        outputs = list(map(ca.reshape, columns, output_shapes))
        options = {"default_in": _defaults(list(ARGUMENTS)), "always_inline": True}
        name = ca.Function.fix_name(str(calls.name))
        super().__init__(name, inputs, outputs, list(ARGUMENTS), list(_OUTPUTS), options)

    @property
    def solution(self) -> Solution | None:
        """The last call's `Solution`, or None before the first."""
        return self._calls.solution

    def name(self) -> str:
        """The name that `nlpsol` was given."""
        return self._calls.name

    def stats(self) -> dict[str, Any]:
        """The figures of the last call, also of one within an expression.

        Returns:
            CasADi's entries, such as `success`, `return_status` and `iter_count`, and `message`.

        Raises:
            RuntimeError: Nothing has been solved yet.
        """
        return self._calls.statistics()

    def __call__(self, *ordered: Any, **arguments: Any) -> Any:
        """Keywords give a dictionary of results, and all eight arguments in order give a tuple."""
        if ordered and arguments:
            raise OptionError("Give the arguments by keyword or in order, but not both.")
        return tuple(self.call(ordered)) if ordered else self.call(arguments)

    def call(self, arguments: Mapping[str, Any] | Sequence[Any], *inlining: bool) -> Any:
        """Solve for numbers, or give expressions for symbols.

        Args:
            arguments: Any of x0, p, lbx, ubx, lbg, ubg, lam_x0 and lam_g0 by name, or all in order.
            *inlining: CasADi's flags `always_inline` and `never_inline`, which have no effect.

        Returns:
            x, f, g, lam_x, lam_g and lam_p: a dictionary for a dictionary, and a list for a list.

        Raises:
            ModelError: An argument is wrong.
            RuntimeError: The solve failed, and the option `error_on_fail` is set.

        Warns:
            ConvergenceWarning: The solve failed.
        """
        given = _by_name(arguments)
        if any(map(self._needs_graph, given, given.values())):
            found = super().call({key: _as_matrix(value) for key, value in given.items()})
            outputs = [found[name] for name in _OUTPUTS]
        else:
            outputs = self._unstack.call([np.concatenate(self._calls.solve(given)).tolist()])
        is_named = isinstance(arguments, Mapping)
        return dict(zip(_OUTPUTS, outputs, strict=True)) if is_named else outputs

    def factory(
        self,
        name: str,
        inputs: Sequence[str],
        outputs: Sequence[str],
        aux: Mapping[str, Sequence[str]] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ca.Function:
        """Make a function of derivatives, in which a bound that is left out is no bound.

        Args:
            name: The new function's name.
            inputs: Names of the solver's inputs.
            outputs: Such as "x", "jac:x:p" or "hess:f:p:p".
            aux: As in `casadi.Function.factory`.
            options: As in `casadi.Function.factory`.

        Returns:
            A function of those inputs. The solver's other inputs take their defaults.
        """
        names = list(dict.fromkeys([*inputs, *ARGUMENTS]))
        whole = super().factory(name, names, list(outputs), dict(aux or {}), dict(options or {}))
        symbols = whole.mx_in()[: len(inputs)]
        defaults = _defaults(names)
        return ca.Function(
            name,
            symbols,
            whole.call([*symbols, *map(ca.MX, defaults[len(inputs) :])], True, False),
            whole.name_in()[: len(inputs)],
            whole.name_out(),
            {**(options or {}), "default_in": defaults[: len(inputs)]},
        )

    def oracle(self) -> ca.Function:
        """The model, as a function from (x, p) to (f, g)."""
        return self._calls.problem.model

    def get_function(self, *name: str) -> ca.Function | list[str]:
        """One of the functions that CasADi derives for IPOPT.

        Args:
            *name: Such as "nlp_jac_g" or "nlp_hess_l". Without it, all the names are listed.
        """
        return self._calls.plain_ipopt.get_function(*name)

    def has_function(self, name: str) -> bool:
        """Whether `get_function` has a function.

        Args:
            name: Such as "nlp_jac_g".
        """
        return bool(self._calls.plain_ipopt.has_function(name))

    def generate_dependencies(self, *arguments: Any) -> str:
        """Write C code for the model and its derivatives, and return the file's name.

        Args:
            *arguments: The file's name and options, as CasADi takes them.
        """
        return str(self._calls.plain_ipopt.generate_dependencies(*arguments))

    def generate(self, *arguments: Any) -> str:
        """Write C code that runs plain IPOPT on the model, without our check or recovery.

        Args:
            *arguments: The file's name and options, as CasADi takes them.

        Returns:
            The file's name.

        Raises:
            ModelError: The plugin is written in Python.
        """
        return str(self._without_python().generate(*arguments))

    def serialize(self, *options: Mapping[str, Any]) -> str:
        """Plain IPOPT on the model as text, for `casadi.Function.deserialize`.

        Args:
            *options: As CasADi takes them.

        Raises:
            ModelError: The plugin is written in Python. Use `pickle`, which keeps everything.
        """
        return str(self._without_python().serialize(*options))

    def save(self, *arguments: Any) -> None:
        """Write plain IPOPT on the model to a file, for `casadi.Function.load`.

        Args:
            *arguments: The file's name and options, as CasADi takes them.

        Raises:
            ModelError: The plugin is written in Python. Use `pickle`, which keeps everything.
        """
        self._without_python().save(*arguments)

    def _without_python(self) -> ca.Function:
        plugin = self._calls.plugin
        if not isinstance(plugin, Ipopt):
            raise ModelError(
                f"{plugin.name!r} runs in Python, so CasADi cannot write it out. Use 'ipopt'."
            )
        return self._calls.plain_ipopt

    def _needs_graph(self, name: str, value: Any) -> bool:
        """Whether an argument is symbolic, or holds the values for several calls side by side."""
        if isinstance(value, list | tuple):
            return not {ca.MX, ca.SX}.isdisjoint(map(type, value))
        if isinstance(value, ca.DM | np.ndarray) and len(shape := value.shape) == 2:
            rows, columns = self._input_shapes[name]
            return bool(shape[0] == rows and shape[1] > columns > 0 and shape[1] % columns == 0)
        return isinstance(value, ca.MX | ca.SX)

    def __repr__(self) -> str:
        problem = self._calls.problem
        sizes = f"{problem.x.size} variables, {problem.g.numel()} constraints"
        return f"<nlpsol {self.name()} by {self._calls.plugin.name}: {sizes}>"

    __str__ = __repr__

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return NlpSolver, (self._calls,)

    def __copy__(self) -> NlpSolver:
        return NlpSolver(copy.copy(self._calls))

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> NlpSolver:
        return NlpSolver(copy.deepcopy(self._calls, memo))

    def __del__(self, forget: Callable[[], None] = forget_unused) -> None:
        # Dropping CasADi's function first lets the callback go too, unless an expression uses it.
        self.__dict__.pop("this", None)
        forget()


def _unstacking(shapes: Sequence[tuple[int, int]]) -> ca.Function:
    """Cuts one column into matrices, in a quarter of the time that converting each would take."""
    edges = np.cumsum([0, *(rows * columns for rows, columns in shapes)]).tolist()
    stacked = ca.MX.sym("stacked", edges[-1])
    matrices = list(map(ca.reshape, ca.vertsplit(stacked, edges), shapes))
    return ca.Function("unstack", [stacked], matrices)


def _defaults(inputs: Sequence[str]) -> list[float]:
    return [ARGUMENTS[name][1] if name in ARGUMENTS else 0.0 for name in inputs]


def _by_name(arguments: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    """A call's arguments, without the empty ones, for which CasADi takes the default."""
    if not isinstance(arguments, Mapping):
        if len(arguments) != len(ARGUMENTS):
            raise OptionError(f"Give keywords, or all of {', '.join(ARGUMENTS)} in that order.")
        arguments = dict(zip(ARGUMENTS, arguments, strict=True))
    if unknown := [key for key in arguments if key not in ARGUMENTS]:
        raise OptionError(unknown_name("argument", unknown[0], ARGUMENTS))
    given = {key: unwrapped(value) for key, value in arguments.items()}
    return {key: value for key, value in given.items() if not _is_empty(value)}


def _is_empty(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return not value
    return 0 in getattr(value, "shape", ())


def _as_matrix(value: Any) -> Any:
    return ca.vcat(value) if isinstance(value, list | tuple) else value


def _as_vector(shape: tuple[int, int]) -> tuple[int, int]:
    """A row for a row, as CasADi gives it, and otherwise a column."""
    rows, columns = shape
    return shape if rows == 1 and columns > 1 else (rows * columns, 1)

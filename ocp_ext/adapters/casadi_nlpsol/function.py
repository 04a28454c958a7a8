"""The `casadi.Function` that `nlpsol` gives."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, SupportsIndex

import casadi as ca
import numpy as np

from ocp_ext.adapters.casadi_nlpsol.calls import Calls
from ocp_ext.adapters.casadi_nlpsol.sensitivity import Sensitivity
from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError, OptionError, unknown_name
from ocp_ext.frontends.casadi.nlp_dict import ARGUMENTS, DictProblem, unwrapped
from ocp_ext.nlp.callback import BufferCallback, forget_unused, keep_alive
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.ipopt.standard import Ipopt
from ocp_ext.solution.solution import Solution

# A solver's outputs in their order, and which of x, f, g and p each has the shape of.
_OUTPUTS = {"x": "x", "f": "f", "g": "g", "lam_x": "x", "lam_g": "g", "lam_p": "p"}


def nlpsol(
    name: str,
    plugin: str | Plugin,
    problem: Mapping[str, Any] | ca.Function | ca.NlpBuilder,
    options: Mapping[str, Any] | None = None,
) -> NlpSolver:
    """Make a solver that is called as one of `casadi.nlpsol` is.

    Args:
        name: The function's name.
        plugin: A name such as "ipopt" or "filter-sqp", or an object with options.
        problem: A dictionary of `x`, `f`, `g` and `p`, a Function from (x, p) to (f, g), or
            an `NlpBuilder`.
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
    options = {} if options is None else options
    problem = _as_dictionary(problem)
    if not isinstance(problem, Mapping) or not isinstance(options, Mapping):
        raise ModelError(
            f"nlpsol was given a {type(problem).__name__} and a {type(options).__name__}. "
            "Expected a dictionary of x, f, g and p, and a dictionary of options."
        )
    return NlpSolver(Calls(name, plugin, DictProblem(problem), options))


def _as_dictionary(problem: Any) -> Any:
    if isinstance(problem, ca.NlpBuilder):
        return {"x": problem.x, "f": problem.f, "g": problem.g}
    if isinstance(problem, ca.Function) and (problem.n_in(), problem.n_out()) == (2, 2):
        symbols = problem.sx_in() if problem.is_a("SXFunction") else problem.mx_in()
        return dict(zip("xpfg", [*symbols, *problem.call(symbols)], strict=True))
    return problem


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
            ca.MX.sym(name, shapes[owner] if name == "p" else _as_vector(shapes[owner]))
            for name, (owner, _) in ARGUMENTS.items()
        ]
        columns = _SolverCallback(calls, inputs, output_shapes).in_graph(inputs)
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
        if any(map(_is_symbolic, given.values())):
            found = super().call({key: _as_matrix(value) for key, value in given.items()})
            outputs = [found[name] for name in _OUTPUTS]
        else:
            outputs = self._unstack.call([np.concatenate(self._calls.solve(given))])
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
        return self._calls.casadi_ipopt.solver.get_function(*name)

    def has_function(self, name: str) -> bool:
        """Whether `get_function` has a function.

        Args:
            name: Such as "nlp_jac_g".
        """
        return bool(self._calls.casadi_ipopt.solver.has_function(name))

    def generate_dependencies(self, *arguments: Any) -> str:
        """Write C code for the model and its derivatives, and return the file's name.

        Args:
            *arguments: The file's name and options, as CasADi takes them.
        """
        return str(self._calls.casadi_ipopt.solver.generate_dependencies(*arguments))

    def generate(self, *arguments: Any) -> str:
        """Write C code that runs plain IPOPT on the model, without our check or recovery.

        Args:
            *arguments: The file's name and options, as CasADi takes them.

        Returns:
            The file's name.

        Raises:
            ModelError: The plugin is written in Python.
        """
        plugin = self._calls.plugin
        if not isinstance(plugin, Ipopt):
            raise ModelError(f"{plugin.name!r} runs in Python, so it has no C code. Use 'ipopt'.")
        return str(self._calls.casadi_ipopt.solver.generate(*arguments))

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


class _SolverCallback(BufferCallback):
    """The solver as a node of a graph. Its inputs and outputs are columns.

    Its last input has no effect, but ties it to the graphs that call it: see `keep_alive`.
    """

    def __init__(
        self, calls: Calls, inputs: Sequence[ca.MX], output_shapes: Sequence[tuple[int, int]]
    ) -> None:
        def solve(arguments: list[Array], results: list[Array | None]) -> None:
            found = calls.solve(dict(zip(ARGUMENTS, arguments, strict=False)))
            for result, values in zip(results, found, strict=True):
                if result is not None:
                    result[:] = values

        self._sensitivity = Sensitivity(calls.problem)
        takes = {
            name: ca.Sparsity.dense(symbol.numel(), 1)
            for name, symbol in zip(ARGUMENTS, inputs, strict=True)
        }
        gives = {
            name: ca.Sparsity.dense(rows * columns, 1)
            for name, (rows, columns) in zip(_OUTPUTS, output_shapes, strict=True)
        }
        super().__init__("ocp_ext_nlpsol", {**takes, "tie": ca.Sparsity.dense(1)}, gives, solve)

    def in_graph(self, inputs: Sequence[ca.MX]) -> list[ca.MX]:
        """The outputs for these inputs. The callback lives as long as any graph holds them."""
        x0 = inputs[0]
        # CasADi would drop a call whose result is known to be zero.
        tie = ca.Function("tie", [x0], [ca.cos(x0[0])], {"never_inline": True})
        keep_alive(self, tie)
        return list(self.call([*map(ca.vec, inputs), tie(x0)]))

    def uses_output(self) -> bool:
        return True

    def has_forward(self, directions: int) -> bool:
        return True

    def has_reverse(self, directions: int) -> bool:
        return True

    def get_forward(
        self, directions: int, name: str, names_in: list[str], names_out: list[str], options: Any
    ) -> ca.Function:
        inputs = self.mx_in()
        outputs = self.mx_out()
        seeds = [ca.MX.sym("seed", symbol.numel(), directions) for symbol in inputs]
        changes = self._sensitivity.forward(inputs[:-1], outputs, seeds[:-1])
        return ca.Function(name, inputs + outputs + seeds, changes, names_in, names_out, options)

    def get_reverse(
        self, directions: int, name: str, names_in: list[str], names_out: list[str], options: Any
    ) -> ca.Function:
        inputs = self.mx_in()
        outputs = self.mx_out()
        seeds = [ca.MX.sym("seed", symbol.numel(), directions) for symbol in outputs]
        gradients = [*self._sensitivity.reverse(inputs[:-1], outputs, seeds), ca.MX(1, directions)]
        return ca.Function(name, inputs + outputs + seeds, gradients, names_in, names_out, options)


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


def _is_symbolic(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return not {ca.MX, ca.SX}.isdisjoint(map(type, value))
    return isinstance(value, ca.MX | ca.SX)


def _as_matrix(value: Any) -> Any:
    return ca.vcat(value) if isinstance(value, list | tuple) else value


def _as_vector(shape: tuple[int, int]) -> tuple[int, int]:
    """A row for a row, as CasADi gives it, and otherwise a column."""
    rows, columns = shape
    return shape if rows == 1 and columns > 1 else (rows * columns, 1)

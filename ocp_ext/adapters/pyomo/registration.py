"""Puts our solvers into Pyomo's factories: as "ocp_ext", and on request under IPOPT's names."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any, ClassVar, Self

import casadi as ca
import pyomo.environ as pyo  # which registers the real IPOPT, and must not do so after us
from pyomo.common.factory import Factory
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory

from ocp_ext.adapters.options import configured
from ocp_ext.adapters.pyomo.contrib import ContribSolver
from ocp_ext.adapters.pyomo.legacy import PyomoSolver
from ocp_ext.errors import ModelError
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.ipopt.standard import Ipopt
from ocp_ext.plugins.registry import AUTO, find_plugin

# Every CasADi that we support has an IPOPT of this series.
_IPOPT_SERIES = (3, 14, 0)


class _NamedIpopt:
    """What both interfaces have under IPOPT's name."""

    name = "ipopt"
    _named_ipopt: ClassVar[bool] = True

    def version(self) -> tuple[int, ...]:
        """Return the version of CasADi's IPOPT, by which callers choose their options."""
        description = Path(ca.__file__).parent / "pkgconfig" / "ipopt.pc"
        lines = description.read_text("utf-8").splitlines() if description.is_file() else []
        for line in lines:
            if line.startswith("Version:"):
                return tuple(map(int, line.removeprefix("Version:").split(".")))
        return _IPOPT_SERIES

    def has_linear_solver(self, linear_solver: str) -> bool:
        """Say whether IPOPT can load this linear solver."""
        try:
            with warnings.catch_warnings(action="ignore"):
                plugin, _ = configured(Ipopt(), {"linear_solver": linear_solver})
        except ModelError:
            return False
        return isinstance(plugin, Ipopt) and "linear_solver" in plugin.options


class _LegacyIpopt(_NamedIpopt, PyomoSolver):
    """`pyomo.environ.SolverFactory("ipopt")` and `("ipopt_v2")`."""


class _ContribIpopt(_NamedIpopt, ContribSolver):
    """The "ipopt" of `pyomo.contrib.solver`."""


class IpoptReplacement:
    """What `replace_ipopt` returns. Leaving its `with` block calls `restore`.

    Args:
        replaced: Each factory and name, with the solver and the description that it had.
    """

    def __init__(self, replaced: list[tuple[Factory, str, Any, str]]) -> None:
        self._replaced = replaced

    def restore(self) -> None:
        """Give the names back to the solvers that had them. A second call does nothing."""
        while self._replaced:
            _register(*self._replaced.pop())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.restore()


def replace_ipopt(plugin: str | Plugin = AUTO) -> IpoptReplacement:
    """Make Pyomo's solvers "ipopt" and "ipopt_v2" stand for ocp_ext, from now on.

    This is for programs that choose their solver themselves, such as parmest, MindtPy, Pyomo.DoE
    and IDAES. They get IPOPT's conventions: the last point is loaded even after a failure, the
    option file is read, and `output_file` is written in IPOPT's layout. Solver objects that were
    made before the call stay what they were.

    Args:
        plugin: The plugin that solves, by name or with its options.

    Returns:
        An object whose `restore()` undoes the call. It is also a context manager.

    Raises:
        ModelError: There is no such plugin.

    Examples:
        >>> import pyomo.environ as pyo
        >>> from ocp_ext.pyomo import replace_ipopt
        >>> with replace_ipopt():
        ...     pyo.SolverFactory("ipopt").available()
        True
    """
    if plugin != AUTO:
        find_plugin(plugin)  # so that a wrong name is reported here, and not deep in a client
    replaced = []
    for factory, name, solver in (
        (pyo.SolverFactory, "ipopt", _LegacyIpopt),
        (pyo.SolverFactory, "ipopt_v2", _LegacyIpopt),
        (ContribFactory, "ipopt", _ContribIpopt),
    ):
        if name in factory:
            replaced.append((factory, name, factory.get_class(name), factory.doc(name)))
            with_plugin = type(solver.__name__, (solver,), {"_default_plugin": plugin})
            _register(factory, name, with_plugin, "ocp_ext, in IPOPT's place")
    return IpoptReplacement(replaced)


def register() -> None:
    """Register the name "ocp_ext" with both of Pyomo's factories."""
    for factory, solver in ((pyo.SolverFactory, PyomoSolver), (ContribFactory, ContribSolver)):
        _register(factory, "ocp_ext", solver, "The solver plugins of ocp_ext")


def _register(factory: Factory, name: str, solver: Any, description: str) -> None:
    # The newer factory's own `register` would also overwrite a name in the older one.
    Factory.register(factory, name, description)(solver)

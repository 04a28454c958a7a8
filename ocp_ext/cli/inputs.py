"""From the command line's flags to a problem, a plugin and the keywords of a solve."""

from __future__ import annotations

import inspect
import runpy
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import ocp_ext as ox
from ocp_ext.driver.arguments import Meshes, Problem
from ocp_ext.errors import unknown_name
from ocp_ext.io.signals import Signals
from ocp_ext.modeling.mesh import Collocation, Mesh
from ocp_ext.modeling.ocp import own_mesh
from ocp_ext.plugins.base import Plugin
from ocp_ext.plugins.registry import find_plugin

MODELS = "ocp_ext.models"
SCHEMES = {
    "radau": "Radau",
    "gauss": "Gauss",
    "lobatto": "Lobatto",
    "multiple-shooting": "MultipleShooting",
    "single-shooting": "SingleShooting",
}

# The flags that are passed on under their own names, to `solve` and to `read_signals`.
_SOLVING = ("strategy", "tol", "max_iter", "time_limit", "progress")
_READING = ("names", "gaps", "time_format", "decimal", "encoding", "sheet")


class Prepared(NamedTuple):
    """What the flags ask for: the problem, a function that builds it anew, and how to solve it."""

    problem: Problem
    rebuild: Callable[[], Problem]
    keywords: dict[str, Any]


def prepare(options: Namespace) -> Prepared:
    """Read the files that the flags name, and build the problem."""
    build = _builder(options.model)
    settings = dict(options.set)
    takes_cycle = "cycle" in inspect.signature(build).parameters
    _check_reading_flags(options)
    if options.signals and takes_cycle:
        settings["cycle"] = _cycle(options, build)
    problem = call_with_settings(build, options.model, settings)
    if problem is None:
        raise ox.ModelError(f"build() in {options.model} returned nothing. Return the problem.")
    parameters = dict(options.parameter)
    if options.signals and not takes_cycle:
        parameters = {**_new_signals(options, problem), **parameters}
    keywords = {key: vars(options)[key] for key in _SOLVING if vars(options)[key] is not None}
    start = None if options.start is None else ox.load(options.start)
    keywords.update(mesh=_mesh(options, problem), parameters=parameters, start=start)
    return Prepared(problem, partial(_build, options.model, settings), keywords)


def call_with_settings(
    function: Callable[..., Any], owner: str, settings: dict[str, Any], *arguments: Any
) -> Any:
    """Call `function` with what --set gave. `owner` names it if a setting is not its own."""
    signature = inspect.signature(function)
    try:
        signature.bind(*arguments, **settings)
    except TypeError as error:
        takes = ", ".join(list(signature.parameters)[len(arguments) :]) or "nothing"
        raise ox.ModelError(f"{owner}: {error}. With --set it takes: {takes}.") from None
    return function(*arguments, **settings)


def configured_plugin(name: str, settings: dict[str, Any]) -> str | Plugin:
    """Return the plugin with what --option gave. What it does not know itself goes to IPOPT."""
    if not settings:
        return name
    if name == "auto":
        raise ox.ModelError("--option needs a named --plugin, since options differ between them.")
    plugin = type(find_plugin(name))
    own = {field.name for field in fields(plugin)}
    if "options" in own:
        passed = {key: settings.pop(key) for key in settings.keys() - own}
        settings["options"] = {**settings.get("options", {}), **passed}
    return plugin(**settings)


def _build(model: str, settings: dict[str, Any]) -> Any:
    return _builder(model)(**settings)


def _builder(model: str) -> Callable[..., Any]:
    """Return the `build` function of a case study, a Python file or an .nl file."""
    path = Path(model)
    if path.suffix.lower() not in (".py", ".nl"):
        known = import_module(MODELS).catalogue()
        name = model.replace("-", "_").lower()
        if name not in known:
            listed = "Run 'ocp-ext list', or give a .py or .nl file."
            raise ox.ModelError(f"{unknown_name('case study', model, known)} {listed}")
        build = import_module(f"{MODELS}.{name}").build
    elif not path.is_file():
        raise ox.ModelError(f"There is no file {model}.")
    elif path.suffix.lower() == ".nl":
        return lambda: ox.Nlp.from_nl(path)
    else:
        sys.path.insert(0, str(path.resolve().parent))  # as when the file is run, for its imports
        # Under this name a copy of a case study still finds its siblings.
        build = runpy.run_path(str(path), run_name=f"{MODELS}._file").get("build")
    if not callable(build):
        raise ox.ModelError(f"{path} has no build() function. Add one that returns the problem.")
    return build  # type: ignore[no-any-return]


def _check_reading_flags(options: Namespace) -> None:
    given = [key for key in ("column", "marker", *_READING) if vars(options)[key] not in (None, [])]
    if given and options.signals is None:
        flags = ", ".join(f"--{key.replace('_', '-')}" for key in given)
        raise ox.ModelError(f"Flags such as {flags} describe the file of --signals. Give one.")


def _cycle(options: Namespace, build: Callable[..., Any]) -> Signals:
    """Read the columns that the model's file lists in CYCLE_UNITS, with its CYCLE_MARKERS."""
    constants = build.__globals__ if inspect.isfunction(build) else {}
    units = constants.get("CYCLE_UNITS", {})
    names = [name for name in units if name != "time"]
    return _signals(options, names, constants.get("CYCLE_MARKERS", {}), units=units)


def _signals(
    options: Namespace, names: list[str], markers: dict[str, float], **checks: Any
) -> Signals:
    """Read these signals from the file of --signals, and print what was read."""
    headings = dict(options.column)
    time = headings.pop("time", None)
    if names and (unknown := [name for name in headings if name not in names]):
        raise ox.ModelError(f"--column: {unknown_name('signal', unknown[0], ['time', *names])}")
    columns = {**{name: name for name in names}, **headings}
    reading = {key: vars(options)[key] for key in _READING}
    reading["markers"] = {**markers, **dict(options.marker)}
    signals = ox.read_signals(options.signals, columns, time=time, **reading, **checks)
    print(f"{options.signals}: {signals}\n", flush=True)
    return signals


def _new_signals(options: Namespace, problem: Any) -> Signals:
    """Read new data for all of a model's signals, on its own horizon."""
    declared = problem._scope().signals if isinstance(problem, ox.Ocp | ox.Phases) else []
    names = [signal.name for signal in declared]
    if not names:
        raise ox.ModelError(
            f"{options.model} takes no --signals: it declares no signal, and its build() has "
            "no argument named cycle."
        )
    # A phase's own signal need cover only that phase, which the solve checks.
    is_fixed = isinstance(problem, ox.Ocp) and problem.tf.is_constant()
    horizon = (float(problem.t0), float(problem.tf)) if is_fixed else None
    return _signals(options, names, {}, horizon=horizon)


def _mesh(options: Namespace, problem: Problem) -> Meshes | None:
    """Return the model's own mesh with what the flags change, or None if they change nothing."""
    changes = {"intervals": options.intervals, "degree": options.degree}
    changes = {key: value for key, value in changes.items() if value is not None}
    if not changes and options.scheme is None:
        return None
    if isinstance(problem, ox.Phases):
        return {
            name: _changed(own_mesh(problem[name]), options.scheme, changes) for name in problem
        }
    mesh = own_mesh(problem) if isinstance(problem, ox.Ocp) else ox.Radau()
    return _changed(mesh, options.scheme, changes)


def _changed(mesh: Mesh, scheme: str | None, changes: dict[str, Any]) -> Mesh:
    """Return the mesh under this scheme, with these changes and what else it can keep."""
    kind = type(mesh) if scheme is None else getattr(ox, SCHEMES[scheme])
    known = {field.name for field in fields(kind)}
    if "degree" in changes and "degree" not in known:
        raise ox.ModelError(f"{kind.__name__} has no degree. Choose a collocation --scheme.")
    if "intervals" in changes and "degree" in known and isinstance(mesh, Collocation):
        changes = {"degree": int(mesh.degrees.max()), **changes}
    kept = known if {field.name for field in fields(mesh)} == known else {"intervals"}
    changed: Mesh = kind(**{**{key: getattr(mesh, key) for key in kept}, **changes})
    return changed

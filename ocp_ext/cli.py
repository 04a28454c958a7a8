"""The command line: `ocp-ext list`, `solve`, `compare` and `study`."""

from __future__ import annotations

import argparse
import ast
import inspect
import runpy
import sys
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import ocp_ext as ox
from ocp_ext.errors import unknown_name
from ocp_ext.plugins.registry import find_plugin, plugin_names

_SCHEMES = {"radau": "Radau", "gauss": "Gauss", "lobatto": "Lobatto"}
_MODELS = "ocp_ext.models"
FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits with 0 on success, 1 if a solve failed, and 2 on bad input."""
    options = _parser().parse_args(arguments)
    try:
        return int(options.run(options))
    except (ox.ModelError, OSError, ImportError) as error:
        print(f"ocp-ext: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("ocp-ext: interrupted", file=sys.stderr)
        return INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ocp-ext", description=ox.__doc__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Callable[[argparse.Namespace], int]) -> argparse.ArgumentParser:
        added = commands.add_parser(run.__name__[1:], help=run.__doc__, description=run.__doc__)
        added.set_defaults(run=run)
        return added

    def pairs(to: argparse.ArgumentParser, flag: str, text: str) -> None:
        to.add_argument(
            flag, type=_pair, action="append", default=[], metavar="NAME=VALUE", help=text
        )

    command(_list)
    solve, compare, study = command(_solve), command(_compare), command(_study)
    for each in (solve, compare):
        each.add_argument("model", help="a case study, a .py file with build(), or an .nl file")
        pairs(each, "--set", "an argument of the model's build()")
        pairs(each, "--parameter", "a new value for a parameter")
        each.add_argument("--scheme", choices=_SCHEMES)
        each.add_argument("--intervals", type=int)
        each.add_argument("--degree", type=int)
        each.add_argument("--tol", type=float)
        each.add_argument("--max-iter", type=int)
        each.add_argument("--time-limit", type=float, metavar="SECONDS")
        each.add_argument("--progress", action="store_true", help="show the iterations")
        each.add_argument("--plot", type=_writable, metavar="FILE", help="draw the result")
    solve.add_argument("--plugin", default="auto")
    pairs(solve, "--option", "an option of the plugin, or of IPOPT")
    compare.add_argument(
        "--plugin", "--plugins", nargs="+", action="extend", help="beside the baselines"
    )
    compare.add_argument("--csv", type=_writable, metavar="FILE", help="write the table")
    compare.add_argument("--json", type=_writable, metavar="FILE", help="write the table")
    study.add_argument("name")
    study.add_argument("--folder", type=Path, default=Path(), help="where the figures go")
    pairs(study, "--set", "an option of the study")
    return parser


def _pair(text: str) -> tuple[str, Any]:
    name, found, value = text.partition("=")
    if not found:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, but got {text!r}")
    try:
        return name, ast.literal_eval({"true": "True", "false": "False"}.get(value, value))
    except (ValueError, SyntaxError):
        return name, value


def _writable(text: str) -> Path:
    """Checked now, so that no solve is lost to a mistyped folder."""
    path = Path(text)
    if not path.parent.is_dir() or path.is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a file in a folder that exists")
    return path


def _list(options: argparse.Namespace) -> int:
    """List the case studies, the papers' studies and the plugins."""
    models = import_module(_MODELS)
    plugins = {"auto": "The best fit for the problem."}
    for name in plugin_names()[1:]:
        plugins[name] = (find_plugin(name).__doc__ or "").partition("\n")[0]
    sections = {"Case studies": models.catalogue(), "Studies": models.studies(), "Plugins": plugins}
    for title, entries in sections.items():
        print(title, *(f"  {name:<22}{about}" for name, about in entries.items()), "", sep="\n")
    return 0


def _solve(options: argparse.Namespace) -> int:
    """Solve a model with one plugin."""
    problem = _load(options)
    plugin = _configured(options.plugin, dict(options.option))
    solution = ox.Solver(problem, plugin, **_keywords(options, problem))._solve(None, None)
    print(ox.Comparison({solution.plugin: solution}))
    if options.plot:
        solution.plot(options.plot)
    return 0 if solution.success else FAILED


def _compare(options: argparse.Namespace) -> int:
    """Solve a model with stock IPOPT and with plugins, side by side."""
    problem = _load(options)
    default = getattr(type(problem), "default_plugin", "partitioned-bfgs")
    names = [name for given in options.plugin or [default] for name in given.split(",")]
    comparison = ox.compare(problem, names, **_keywords(options, problem))
    print(comparison)
    for file, write in (
        (options.csv, comparison.to_csv),
        (options.json, comparison.to_json),
        (options.plot, comparison.plot),
    ):
        if file:
            write(file)
    # A baseline that fails is a finding, and no failure of the command.
    return 0 if all(comparison[name].success for name in names) else FAILED


def _study(options: argparse.Namespace) -> int:
    """Regenerate a paper's tables and figures."""
    known, name = import_module(_MODELS).studies(), options.name.replace("-", "_")
    if name not in known:
        raise ox.ModelError(unknown_name("study", options.name, known))
    options.folder.mkdir(parents=True, exist_ok=True)
    run = import_module(f"{_MODELS}.studies.{name}").run
    print(_call(run, options.name, dict(options.set), options.folder))
    return 0


def _load(options: argparse.Namespace) -> Any:
    if options.plot:
        from ocp_ext.report.plots import check_format

        check_format(options.plot)
    path = Path(options.model)
    if path.suffix.lower() not in (".py", ".nl"):
        known, name = import_module(_MODELS).catalogue(), options.model.replace("-", "_")
        if name not in known:
            listed = "Run 'ocp-ext list', or give a .py or .nl file."
            raise ox.ModelError(f"{unknown_name('case study', options.model, known)} {listed}")
        return _call(import_module(f"{_MODELS}.{name}").build, name, dict(options.set))
    if not path.is_file():
        raise ox.ModelError(f"There is no file {options.model}.")
    if path.suffix.lower() == ".nl":
        return _call(lambda: ox.Nlp.from_nl(path), options.model, dict(options.set))
    sys.path.insert(0, str(path.resolve().parent))  # as when the file is run, for its own imports
    # Under this name a copy of a case study still finds its siblings.
    build = runpy.run_path(str(path), run_name=f"{_MODELS}._file").get("build")
    if not callable(build):
        raise ox.ModelError(f"{path} has no build() function. Add one that returns the problem.")
    return _call(build, options.model, dict(options.set))


def _call(
    function: Callable[..., Any], owner: str, settings: dict[str, Any], *arguments: Any
) -> Any:
    signature = inspect.signature(function)
    try:
        signature.bind(*arguments, **settings)
    except TypeError as error:
        takes = ", ".join(list(signature.parameters)[len(arguments) :]) or "nothing"
        raise ox.ModelError(f"{owner}: {error}. With --set it takes: {takes}.") from None
    return function(*arguments, **settings)


def _configured(name: str, settings: dict[str, Any]) -> Any:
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


def _keywords(options: argparse.Namespace, problem: Any) -> dict[str, Any]:
    keywords = {key: getattr(options, key) for key in ("tol", "max_iter", "time_limit", "progress")}
    return {**keywords, "mesh": _mesh(options, problem), "parameters": dict(options.parameter)}


def _mesh(options: argparse.Namespace, problem: Any) -> Any:
    """The model's own mesh, with what the flags change."""
    changes = {k: v for k in ("intervals", "degree") if (v := getattr(options, k)) is not None}
    if not changes and options.scheme is None:
        return None
    mesh = (problem.mesh if isinstance(problem, ox.Ocp) else None) or ox.Radau()
    if options.scheme is not None:
        kept = {"degree": mesh.degree} if isinstance(mesh, ox.Radau | ox.Gauss | ox.Lobatto) else {}
        mesh = getattr(ox, _SCHEMES[options.scheme])(mesh.intervals, **kept)
    if "degree" in changes and not hasattr(mesh, "degree"):
        raise ox.ModelError(f"{type(mesh).__name__} has no degree. Choose a --scheme as well.")
    return replace(mesh, **changes)

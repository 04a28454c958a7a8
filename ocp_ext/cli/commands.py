"""The commands: `ocp-ext list`, `solve`, `compare`, `sweep` and `study`."""

from __future__ import annotations

import argparse
import ast
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import ocp_ext as ox
from ocp_ext.cli.inputs import MODELS, SCHEMES, call, configured, prepare
from ocp_ext.errors import unknown_name
from ocp_ext.modeling.direct import DirectProblem
from ocp_ext.plugins.registry import find_plugin, plugin_names
from ocp_ext.report.tables import as_text

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

_OUTPUTS = ("save", "csv", "json", "plot")
_MOST_STEPS = 100_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits with 0 on success, 1 if a solve failed, and 2 on bad input."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if "run" not in options:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    try:
        _check_outputs(options)
        # The tables say what failed.
        with warnings.catch_warnings(action="ignore", category=ox.ConvergenceWarning):
            return int(options.run(options))
    except (ox.ModelError, OSError, ImportError) as error:
        print(f"ocp-ext: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("ocp-ext: interrupted", file=sys.stderr)
        return INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    example = "To begin: ocp-ext compare diesel --plot diesel.png"
    parser = argparse.ArgumentParser(prog="ocp-ext", description=ox.__doc__, epilog=example)
    parser.add_argument("--version", action="version", version=f"ocp_ext {version('ocp_ext')}")
    commands = parser.add_subparsers(metavar="COMMAND")

    def command(run: Callable[[argparse.Namespace], int]) -> argparse.ArgumentParser:
        added = commands.add_parser(run.__name__[1:], help=run.__doc__, description=run.__doc__)
        added.set_defaults(run=run)
        return added

    def output(to: argparse.ArgumentParser, flag: str, text: str) -> None:
        to.add_argument(flag, type=Path, metavar="FILE", help=text)

    command(_list)
    solve, compare, sweep, study = map(command, (_solve, _compare, _sweep, _study))
    for each in (solve, sweep):
        each.add_argument("--plugin", default="auto", help="see 'ocp-ext list'; default: auto")
        _pairs(each, "--option", "an option of the plugin, or of IPOPT")
    compare.add_argument(
        "--plugin", "--plugins", nargs="+", action="extend", help="those beside the baselines"
    )
    _pairs(sweep, "--over", "values, as A,B,C or FIRST:LAST:COUNT; repeat it for a grid", _values)
    sweep.add_argument("--starts", type=int, metavar="COUNT", help="the guess, then random starts")
    sweep.add_argument("--seed", type=int, default=0, help="of the random starts")
    sweep.add_argument("--workers", type=int, metavar="COUNT", help="default: one for each core")
    solve.add_argument(
        "--refine", type=float, metavar="ACCURACY", help="adapt the mesh to this, such as 1e-6"
    )
    solve.add_argument(
        "--verify", action="store_true", help="simulate, and show each state's error"
    )
    output(solve, "--save", "write the solution, for --start and ox.load")
    output(solve, "--csv", "write the trajectories")
    output(sweep, "--save", "write the best solution")
    for each in (compare, sweep):
        output(each, "--csv", "write the table")
    output(compare, "--json", "write the table")
    for each in (solve, compare):
        output(each, "--plot", "draw trajectories and convergence: .png, .pdf or .svg")
    for each in (solve, compare, sweep):
        _model_flags(each)
    study.add_argument("name", help="see 'ocp-ext list'")
    study.add_argument("--folder", type=Path, default=Path(), help="where the figures go")
    _pairs(study, "--set", "an option of the study")
    return parser


def _model_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a case study, a .py file with build(), or an .nl file")
    model = parser.add_argument_group("the model")
    _pairs(model, "--set", "an argument of the model's build()")
    _pairs(model, "--parameter", "a new value for a parameter, or for a state at the start")
    model.add_argument(
        "--signals", "--cycle", type=Path, metavar="FILE", help="CSV data, such as a drive cycle"
    )
    _pairs(model, "--column", "the heading in that file of a signal, or of time", str)
    model.add_argument("--decimal", choices=".,", metavar="MARK", help="'.' or ',', in that file")
    model.add_argument("--encoding", help="of that file, such as cp1252")
    solving = parser.add_argument_group("solving")
    solving.add_argument("--scheme", choices=SCHEMES, metavar="NAME", help=", ".join(SCHEMES))
    solving.add_argument("--intervals", type=int, metavar="COUNT", help="of the mesh")
    solving.add_argument("--degree", type=int, help="of the collocation polynomials")
    solving.add_argument("--start", type=Path, metavar="FILE", help="a solution that --save wrote")
    solving.add_argument("--tol", type=float, help="on the scaled optimality conditions")
    solving.add_argument("--max-iter", type=int, metavar="COUNT", help="for each solve")
    solving.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each solve")
    solving.add_argument("--progress", action="store_true", help="show it live")


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
    except (ValueError, SyntaxError, TypeError):
        return text


def _values(text: str) -> list[Any]:
    if ":" not in text:
        values = _literal(f"[{text}]")
        return values if isinstance(values, list) else list(map(_literal, text.split(",")))
    match list(map(_literal, text.split(":"))):
        case [int() | float() as first, int() | float() as last, int(count)] if (
            2 <= count <= _MOST_STEPS
        ):
            return list(np.linspace(first, last, count).tolist())
    raise argparse.ArgumentTypeError(
        f"expected FIRST:LAST:COUNT, with a count from 2 to {_MOST_STEPS}, but got {text!r}"
    )


def _pairs(to: Any, flag: str, text: str, read: Callable[[str], Any] = _literal) -> None:
    def pair(given: str) -> tuple[str, Any]:
        name, found, value = given.partition("=")
        if not found:
            raise argparse.ArgumentTypeError(f"expected NAME=VALUE, but got {given!r}")
        return name.strip(), read(value.strip())

    to.add_argument(flag, type=pair, action="append", default=[], metavar="NAME=VALUE", help=text)


def _check_outputs(options: argparse.Namespace) -> None:
    """Before solving, so that no result is lost to a mistyped name, and no input is overwritten."""
    given = vars(options)
    taken = {Path(given[key]).resolve(): key for key in ("model", "signals") if given.get(key)}
    taken = {path: key for path, key in taken.items() if path.is_file()}
    for flag in _OUTPUTS:
        if (file := given.get(flag)) is None:
            continue
        path = file.resolve()
        if not path.parent.is_dir() or path.is_dir():
            raise ox.ModelError(f"--{flag} {file} is not a file in a folder that exists.")
        if not os.access(path.parent, os.W_OK):
            raise ox.ModelError(f"--{flag} {file} is in a folder that cannot be written to.")
        if flag != "save" and given.get("start"):  # a start may be replaced by its successor
            taken.setdefault(options.start.resolve(), "start")
        if path in taken:
            raise ox.ModelError(f"--{flag} would overwrite {file}, the {taken[path]} file.")
        taken[path] = f"--{flag}"
    if given.get("plot"):
        from ocp_ext.report.plots import check_format

        check_format(options.plot)


def _report(
    options: argparse.Namespace, table: object, **writers: Callable[[Path], object]
) -> None:
    """A closed pipe does not cost the files, nor a full disk the table."""
    try:
        for flag, write in writers.items():
            if file := getattr(options, flag):
                write(file)
    finally:
        print(table)


def _list(options: argparse.Namespace) -> int:
    """List the case studies, the papers' studies and the plugins."""
    models = import_module(MODELS)
    plugins = {"auto": "The best fit for the problem."}
    for name in plugin_names()[1:]:
        try:
            plugins[name] = (find_plugin(name).__doc__ or "").partition("\n")[0]
        except Exception as error:  # another package's broken plugin must not hide the rest
            plugins[name] = f"Cannot be loaded: {error}"
    sections = {
        "Case studies": models.catalogue(),
        "Studies": models.study_catalogue(),
        "Plugins": plugins,
    }
    width = max(len(name) for entries in sections.values() for name in entries)
    for title, entries in sections.items():
        print(
            title, *(f"  {name:<{width}}  {text}" for name, text in entries.items()), "", sep="\n"
        )
    return 0


def _solve(options: argparse.Namespace) -> int:
    """Solve a model with one plugin."""
    plugin = configured(options.plugin, dict(options.option))
    _, problem, keywords = prepare(options)
    if options.refine is None:
        solution = ox.solve(problem, plugin, **keywords)
    else:
        solution = ox.refine(problem, plugin, accuracy=options.refine, **keywords)
        print(as_text([vars(each) for each in solution.rounds], {"objective": ".10g"}), end="\n\n")
    table = ox.Comparison({solution.plugin: solution})
    _report(options, table, save=solution.save, csv=solution.to_csv, plot=solution.plot)
    if options.verify:
        print(f"\n{solution.verify()}")
    return 0 if solution.success else FAILED


def _compare(options: argparse.Namespace) -> int:
    """Solve a model with stock IPOPT and with plugins, side by side."""
    _, problem, keywords = prepare(options)
    default = problem.default_plugin if isinstance(problem, DirectProblem) else "partitioned-bfgs"
    names = [name for given in options.plugin or [default] for name in given.split(",") if name]
    comparison = ox.compare(problem, names, **keywords)
    _report(
        options, comparison, csv=comparison.to_csv, json=comparison.to_json, plot=comparison.plot
    )
    # A baseline that fails is a finding, and no failure of the command.
    return 0 if all(comparison[name].success for name in names) else FAILED


def _sweep(options: argparse.Namespace) -> int:
    """Solve a model for many parameter values or from many starts, on every core."""
    if not options.over and options.starts is None:
        raise ox.ModelError("Give --over NAME=VALUES, --starts COUNT, or both.")
    if len(dict(options.over)) < len(options.over):
        raise ox.ModelError("--over names one parameter twice. List its values once, as A,B,C.")
    plugin = configured(options.plugin, dict(options.option))
    rebuild, _, keywords = prepare(options)
    keywords.update(starts=options.starts, seed=options.seed, workers=options.workers)
    try:
        results = ox.sweep(rebuild, dict(options.over), plugin, **keywords)
    except KeyboardInterrupt as interrupt:
        if hasattr(interrupt, "results"):
            _report_sweep(options, interrupt.results)
            print(*getattr(interrupt, "__notes__", ())[1:], file=sys.stderr)
        raise
    _report_sweep(options, results)
    return 0 if all(solution.success for solution in results.best_of_each_case()) else FAILED


def _report_sweep(options: argparse.Namespace, results: ox.Sweep) -> None:
    best = {"save": results.best.save} if any(each.success for each in results) else {}
    _report(options, results, csv=results.to_csv, **best)


def _study(options: argparse.Namespace) -> int:
    """Regenerate a paper's tables and figures."""
    known, name = import_module(MODELS).study_catalogue(), options.name.replace("-", "_")
    if name not in known:
        raise ox.ModelError(unknown_name("study", options.name, known))
    options.folder.mkdir(parents=True, exist_ok=True)
    run = import_module(f"{MODELS}.studies.{name}").run
    print(call(run, options.name, dict(options.set), options.folder))
    return 0

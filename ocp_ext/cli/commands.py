"""The commands: `ocp-ext list`, `solve`, `compare`, `sweep` and `study`."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path

import ocp_ext as ox
from ocp_ext.cli import console
from ocp_ext.cli.flags import build_parser
from ocp_ext.cli.inputs import MODELS, call_with_settings, configured_plugin, prepare
from ocp_ext.errors import unknown_name
from ocp_ext.modeling.direct import DirectProblem
from ocp_ext.plugins.registry import find_plugin, plugin_names
from ocp_ext.report.tables import as_text

# Exit codes.
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

_OUTPUTS = ("save", "csv", "json", "plot")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line.

    Args:
        arguments: The words after `ocp-ext`. By default, those of this process.

    Returns:
        The exit code: 0 on success, 1 if a solve failed, 2 on bad input and 130 after Ctrl-C.
    """
    console.tolerate_any_encoding()
    parser = build_parser(
        {"list": _list, "solve": _solve, "compare": _compare, "sweep": _sweep, "study": _study}
    )
    options = parser.parse_args(arguments)
    if "run" not in options:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    try:
        _check_outputs(options)
        # The tables and the summary say what failed, or is inaccurate.
        with warnings.catch_warnings(action="ignore", category=ox.ConvergenceWarning):
            warnings.simplefilter("ignore", ox.AccuracyWarning)
            return int(options.run(options))
    except (ox.ModelError, OSError, ImportError) as error:
        print(f"ocp-ext: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("ocp-ext: interrupted", file=sys.stderr)
        return INTERRUPTED


def _check_outputs(options: argparse.Namespace) -> None:
    """Refuse output files that cannot be written, or that would overwrite an input.

    This comes before solving, so that no result is lost to a mistyped name.
    """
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
    """Write the files that the flags ask for, and print the table, even if either fails."""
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
        print(title)
        for name, text in entries.items():
            print(f"  {name:<{width}}  {text}")
        print()
    return 0


def _solve(options: argparse.Namespace) -> int:
    """Solve a model with one plugin."""
    plugin = configured_plugin(options.plugin, dict(options.option))
    problem, _, keywords = prepare(options)
    if options.refine is None:
        solution = ox.solve(problem, plugin, **keywords)
    elif not isinstance(problem, ox.Ocp | ox.Phases):
        raise ox.ModelError("--refine adapts the mesh of an Ocp or of Phases. Leave it out.")
    else:
        solution = ox.refine(problem, plugin, accuracy=options.refine, **keywords)
        print(as_text([vars(each) for each in solution.rounds], {"objective": ".10g"}), end="\n\n")
    row = ox.Comparison({solution.plugin: solution})
    table = str(row).partition("\n\n")[0]  # without its message, which the summary gives
    text = f"{table}\n\n{solution.summary()}"
    _report(options, text, save=solution.save, csv=solution.to_csv, plot=solution.plot)
    if options.verify:
        print(f"\n{solution.verify()}")
    return 0 if solution.success else FAILED


def _compare(options: argparse.Namespace) -> int:
    """Solve a model with stock IPOPT and with plugins, side by side."""
    problem, _, keywords = prepare(options)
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
    plugin = configured_plugin(options.plugin, dict(options.option))
    _, rebuild, keywords = prepare(options)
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
    known = import_module(MODELS).study_catalogue()
    name = options.name.replace("-", "_")
    if name not in known:
        raise ox.ModelError(unknown_name("study", options.name, known))
    options.folder.mkdir(parents=True, exist_ok=True)
    study = import_module(f"{MODELS}.studies.{name}")
    settings = dict(options.set)
    if options.quick:
        settings = {**study.QUICK, **settings}
        duration = f"The quick form takes {study.QUICK_DURATION}."
    else:
        duration = f"The whole study takes {study.DURATION}, and --quick {study.QUICK_DURATION}."
    print(duration, file=sys.stderr, flush=True)
    with console.showing_log(study.__name__):
        print(call_with_settings(study.run, options.name, settings, options.folder))
    return 0

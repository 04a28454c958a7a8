"""The flags of each command, and how their values are read."""

from __future__ import annotations

import argparse
import ast
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, get_args

import numpy as np

import ocp_ext as ox
from ocp_ext.cli.inputs import SCHEMES
from ocp_ext.driver.arguments import Strategy

Command = Callable[[argparse.Namespace], int]

_MOST_STEPS = 100_000  # in one --over range; more is surely a slip


def build_parser(commands: Mapping[str, Command]) -> argparse.ArgumentParser:
    """Return the parser. The chosen command is `run` in what it parses."""
    example = "To begin: ocp-ext compare diesel --plot diesel.png"
    parser = argparse.ArgumentParser(prog="ocp-ext", description=ox.__doc__, epilog=example)
    parser.add_argument("--version", action="version", version=f"ocp_ext {ox.__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND")
    parsers = {}
    for name, run in commands.items():
        parsers[name] = subparsers.add_parser(name, help=run.__doc__, description=run.__doc__)
        parsers[name].set_defaults(run=run)
    _solve_flags(parsers["solve"])
    _compare_flags(parsers["compare"])
    _sweep_flags(parsers["sweep"])
    _study_flags(parsers["study"])
    return parser


def _solve_flags(parser: argparse.ArgumentParser) -> None:
    _plugin_flags(parser)
    add = parser.add_argument
    add("--refine", type=float, metavar="ACCURACY", help="adapt the mesh to this, such as 1e-6")
    add("--verify", action="store_true", help="simulate, and show each state's error")
    add("--save", **_file("write the solution, for --start and ox.load"))
    add("--csv", **_file("write the trajectories"))
    add("--plot", **_file("draw trajectories and convergence: .png, .pdf or .svg"))
    _model_flags(parser, strategy="auto")


def _compare_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--plugin", "--plugins", nargs="+", action="extend", help="those beside the baselines")
    add("--csv", **_file("write the table"))
    add("--json", **_file("write the table"))
    add("--plot", **_file("draw trajectories and convergence: .png, .pdf or .svg"))
    _model_flags(parser, strategy="direct")


def _sweep_flags(parser: argparse.ArgumentParser) -> None:
    _plugin_flags(parser)
    add = parser.add_argument
    add("--over", **_pairs("values, as A,B,C or FIRST:LAST:COUNT; repeat it for a grid", _values))
    add("--starts", type=int, metavar="COUNT", help="the guess, then random starts")
    add("--seed", type=int, default=0, help="of the random starts")
    add("--workers", type=int, metavar="COUNT", help="default: one for each core")
    add("--save", **_file("write the best solution"))
    add("--csv", **_file("write the table"))
    _model_flags(parser, strategy="auto")


def _study_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", help="see 'ocp-ext list'")
    add("--folder", type=Path, default=Path(), help="where the figures go")
    add("--quick", action="store_true", help="run a small form of it")
    add("--set", **_pairs("an option of the study"))


def _plugin_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plugin", default="auto", help="see 'ocp-ext list'; default: auto")
    parser.add_argument("--option", **_pairs("an option of the plugin, or of IPOPT"))


def _model_flags(parser: argparse.ArgumentParser, strategy: Strategy) -> None:
    """Add the flags that all solving commands share. `strategy` is the command's own default."""
    parser.add_argument("model", help="a case study, a .py file with build(), or an .nl file")
    add = parser.add_argument_group("the model").add_argument
    add("--set", **_pairs("an argument of the model's build()"))
    add("--parameter", **_pairs("a new value for a parameter, or for a state at the start"))

    add = parser.add_argument_group("data from a file").add_argument
    add("--signals", "--cycle", **_file("a CSV file or a workbook, such as a drive cycle"))
    add("--column", **_pairs("the heading of a signal, or of time", str))
    add("--names", type=_names, metavar="A,B,C", help="the columns of a file without a header")
    add("--gaps", type=_literal, metavar="HOW", help="linear, hold, drop or a number")
    add("--marker", **_pairs("the number that a text stands for; nan for a gap", _number))
    add("--time-format", metavar="FORMAT", help="such as day-first, month-first, h:mm or mm:ss")
    add("--decimal", choices=".,", metavar="MARK", help="'.' or ','")
    add("--encoding", help="such as cp1252")
    add("--sheet", help="of a workbook")

    add = parser.add_argument_group("solving").add_argument
    add("--scheme", choices=SCHEMES, metavar="NAME", help=", ".join(SCHEMES))
    add("--intervals", type=int, metavar="COUNT", help="of the mesh")
    add("--degree", type=int, help="of the collocation polynomials")
    add(
        "--strategy",
        choices=get_args(Strategy),
        help=f"auto tries other starts, direct only the guess; default: {strategy}",
    )
    add("--start", **_file("a solution that --save wrote"))
    add("--tol", type=float, help="on the scaled KKT residuals")
    add("--max-iter", type=int, metavar="COUNT", help="for each solve")
    add("--time-limit", type=float, metavar="SECONDS", help="for each solve")
    add("--progress", action="store_true", help="show it live")


def _file(text: str) -> dict[str, Any]:
    """Return the settings of a flag that names a file."""
    return {"type": Path, "metavar": "FILE", "help": text}


def _literal(text: str) -> Any:
    """Return the Python value that the text spells, or else the text."""
    try:
        return ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
    except (ValueError, SyntaxError, TypeError):
        return text


def _pairs(text: str, read: Callable[[str], Any] = _literal) -> dict[str, Any]:
    """Return the settings of a flag that gathers a list of NAME=VALUE pairs."""
    kind = partial(_pair, read)
    return {"type": kind, "action": "append", "default": [], "metavar": "NAME=VALUE", "help": text}


def _pair(read: Callable[[str], Any], given: str) -> tuple[str, Any]:
    name, found, value = given.partition("=")
    if not found:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, but got {given!r}")
    return name.strip(), read(value.strip())


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number, but got {text!r}") from None


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _values(text: str) -> list[Any]:
    """Return the values of A,B,C or of FIRST:LAST:COUNT."""
    if ":" not in text:
        values = _literal(f"[{text}]")
        return values if isinstance(values, list) else list(map(_literal, text.split(",")))
    match list(map(_literal, text.split(":"))):
        case [int() | float() as first, int() | float() as last, int(count)]:
            if 2 <= count <= _MOST_STEPS:
                return list(np.linspace(first, last, count).tolist())
    raise argparse.ArgumentTypeError(
        f"expected FIRST:LAST:COUNT, with a count from 2 to {_MOST_STEPS}, but got {text!r}"
    )

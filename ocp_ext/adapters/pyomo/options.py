"""Reads keywords and options as scripts for Pyomo's IPOPT interfaces write them."""

from __future__ import annotations

import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ocp_ext.errors import ModelError, OptionError, unknown_name

# The keywords of `ox.solve`, which Pyomo's interfaces take too.
SOLVE_KEYWORDS = (
    *("plugin", "mesh", "blocks", "start", "parameters"),
    *("strategy", "tol", "max_iter", "time_limit", "progress"),
)
# Pyomo's keywords and options about an external solver and its files, of which there are none.
WITHOUT_EFFECT = (
    *("executable", "validate", "solver_io", "keepfiles", "solnfile", "report_timing", "suffixes"),
    *("warmstart", "symbolic_solver_labels", "file_determinism", "skip_trivial_constraints"),
    *("export_nonlinear_variables", "export_defined_variables", "show_section_timing"),
    *("writer_config", "working_dir", "halt_on_ampl_error", "wantsol", "outlev"),
)
# Other names of options: "solver" is what follows the colon in "ocp_ext:filter-sqp".
_ALIASES = {"solver": "plugin", "maxit": "max_iter"}
# These options name files, so a value such as "2024" is no number.
_FILE_OPTIONS = ("output_file", "option_file_name")


def solve_keywords(keywords: Mapping[str, Any], others: Sequence[str] = ()) -> dict[str, Any]:
    """Pick out the keywords of `ox.solve`, and refuse unknown ones.

    Args:
        keywords: As the user gave them.
        others: Further valid names, to offer in the place of a misspelt one.
    """
    if unknown := [name for name in keywords if name not in (*SOLVE_KEYWORDS, *WITHOUT_EFFECT)]:
        raise OptionError(unknown_name("keyword", unknown[0], (*SOLVE_KEYWORDS, *others)))
    return {name: value for name, value in keywords.items() if name in SOLVE_KEYWORDS}


def merged_options(*layers: Mapping[str, Any] | None) -> dict[str, Any]:
    """Merge dictionaries of options, of which the later ones win, under their plain names."""
    merged = {}
    for layer in layers:
        for name, value in (layer or {}).items():
            name = name.removeprefix("OF_")  # Pyomo's mark for an option that it passes in a file
            if name not in WITHOUT_EFFECT:
                merged[_ALIASES.get(name, name)] = (
                    value if name in _FILE_OPTIONS else _number(value)
                )
    return merged


def parsed(text: str) -> dict[str, str]:
    """Read options from text such as "tol=1e-6 max_iter=100"."""
    options = {}
    for word in shlex.split(text):
        name, sign, value = word.partition("=")
        if not sign:
            raise ModelError(f"The option {name!r} has no value. Write options as name=value.")
        options[name] = value
    return options


def read_option_file(path: Path) -> dict[str, str]:
    """Read IPOPT's option file, in which names and values alternate and # begins a comment."""
    try:
        words = shlex.split(path.read_text(encoding="utf-8"), comments=True)
    except (OSError, ValueError) as error:
        raise ModelError(f"The option file {path} cannot be read: {error}.") from None
    if len(words) % 2:
        raise ModelError(
            f"An option in {path} has no value. Write one name and one value on each line."
        )
    return dict(zip(words[::2], words[1::2], strict=True))


def _number(value: Any) -> Any:
    """Convert text to a number where it is one. Pyomo passes every option on as text."""
    if isinstance(value, str):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(value)
    return value

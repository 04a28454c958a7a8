"""Case studies. Each is a module with a `build()` function, and uses only the public API."""

from __future__ import annotations

import ast
from importlib import import_module
from pathlib import Path
from typing import Any

from ocp_ext.errors import ModelError, unknown_name

CLASSIC = (
    "goddard",
    "shuttle",
    "bryson_denham",
    "brachistochrone",
    "robot_arm",
    "hypersensitive",
    "climb",
    "orbit_raising",
    "van_der_pol",
    "parallel_reactions",
    "cart_pole",
    "quadrotor",
)


def catalogue() -> dict[str, str]:
    """Each case study's name, and a line about it. Imports none, as some need extras."""
    return _modules_with("build", Path(__file__).parent)


def study_catalogue() -> dict[str, str]:
    """The same for the papers' studies."""
    return _modules_with("run", Path(__file__).parent / "studies")


def build(name: str, **options: Any) -> Any:
    """The named case study; `options` go to its own `build`."""
    module = name.replace("-", "_")
    exists = module.isidentifier() and (Path(__file__).parent / f"{module}.py").is_file()
    function = getattr(import_module(f"{__name__}.{module}"), "build", None) if exists else None
    if function is None or module.startswith("_"):
        raise ModelError(unknown_name("case study", name, catalogue()))
    return function(**options)


def _modules_with(function: str, folder: Path) -> dict[str, str]:
    found = {}
    for path in sorted(folder.glob("[!_]*.py")):
        source = path.read_text(encoding="utf-8")
        if f"\ndef {function}(" in source:
            found[path.stem] = (ast.get_docstring(ast.parse(source)) or "").partition("\n")[0]
    return found

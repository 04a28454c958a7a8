"""Programs written against a release keep working: its names, arguments and flags are all here.

`data/interface_RELEASE.json` gives each public name with its arguments. In those, `*` starts the
keyword-only ones and `=` marks one with a default. Never regenerate such a file.
"""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest

from ocp_ext.plugins import Plugin

RELEASED = [
    pair
    for file in sorted((Path(__file__).parent / "data").glob("interface_*.json"))
    for pair in json.loads(file.read_text()).items()
]


def parameters_of(thing):
    is_plugin = inspect.isclass(thing) and issubclass(thing, Plugin)
    found = inspect.signature(thing.__init__ if is_plugin else thing).parameters
    return {name: parameter for name, parameter in found.items() if name != "self"}


@pytest.mark.parametrize(("name", "arguments"), RELEASED, ids=[name for name, _ in RELEASED])
def test_a_released_name_takes_its_released_arguments(name, arguments):
    thing = pkgutil.resolve_name(name)
    if arguments is None:
        return
    now = parameters_of(thing)
    by_position = [p.name for p in now.values() if p.kind is not p.KEYWORD_ONLY]
    required = {
        p.name
        for p in now.values()
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    }
    positional = True
    for position, argument in enumerate(filter(None, arguments.split(", "))):
        if argument.startswith("*"):
            positional = False
            continue
        assert argument.rstrip("=") in now
        assert not positional or by_position[position] == argument.rstrip("=")
        required.discard(argument)
    assert not required

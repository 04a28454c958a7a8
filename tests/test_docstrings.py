"""Every public name has a docstring with an entry for each argument: the API reference's text."""

import dataclasses
import inspect
import re

import pytest

import ocp_ext as ox
from ocp_ext import conformance, plugins, pyomo


def entries(*owners):
    """The names under `Args:` and `Attributes:` in these objects' docstrings."""
    text = "\n".join(inspect.getdoc(owner) or "" for owner in owners)
    sections = re.findall(r"^(?:Args|Attributes):\n((?:(?: .*)?\n)+)", text + "\n", re.M)
    return set(re.findall(r"^    \**(\w+)(?: \(.*?\))?:", "".join(sections), re.M))


def missing(function, *owners):
    """The function's arguments that have no entry. `**unknown` only refuses misspelt keywords."""
    names = inspect.signature(function).parameters
    exempt = {"self", "cls", "unknown", *entries(*owners)}
    return [name for name in names if name not in exempt and not name.startswith("_")]


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("ocp_ext")


def faults(thing):
    """What a public function lacks, or a public class and its methods."""
    if not inspect.getdoc(thing):
        yield "a docstring"
    if not inspect.isclass(thing):
        yield from missing(thing, thing)
        return
    if thing is ox.Nlp:
        # docs/api.md promises only `from_nl`, `n` and `m`. The constructor and the other members
        # are internal, so a plain docstring is enough for them.
        yield from {"n", "m"} - entries(thing)
        yield from (f"from_nl: {fault}" for fault in faults(thing.from_nl))
        for name, member in vars(thing).items():
            if not name.startswith("_") and not inspect.getdoc(member):
                yield f"{name}: a docstring"
        return
    if is_ours(thing.__init__) or dataclasses.is_dataclass(thing):
        yield from missing(thing.__init__, thing.__init__, *filter(is_ours, thing.__mro__))
    for name, member in inspect.getmembers(thing, inspect.isroutine):
        if is_ours(member) and (not name.startswith("_") or name == "__call__"):
            yield from (f"{name}: {fault}" for fault in faults(member))


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (ox, pyomo, plugins, conformance)
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_argument_has_its_entry(name):
    assert list(faults(PUBLIC[name])) == []


def test_a_missing_or_grouped_entry_is_noticed():
    def example(a, b, c, d):
        """Do nothing.

        Args:
            a: One.
            b, c: Two in one entry.

        Returns:
            d: Not an argument's entry.
        """

    assert list(faults(example)) == ["b", "c", "d"]

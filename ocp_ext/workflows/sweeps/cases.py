"""The cases and starts of a sweep, checked and listed."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

from ocp_ext.errors import ModelError
from ocp_ext.solution.solution import Solution, name_of
from ocp_ext.workflows.sweeps.starts import RandomStart

MAX_RUNS = 1_000_000


def list_cases(given: Any) -> list[Mapping[str, Any]]:
    """Return the parameters of each case, from a list of them or from a grid's axes."""
    if given is None:
        return [{}]
    if isinstance(given, Mapping):
        axes = [_listed(f"cases[{name_of(name)!r}]", values) for name, values in given.items()]
        check_size(math.prod(map(len, axes)))
        given = [dict(zip(given, values, strict=True)) for values in itertools.product(*axes)]
    cases = _listed("cases", given)
    if wrong := [case for case in cases if not isinstance(case, Mapping)]:
        raise ModelError(f"The case {wrong[0]!r:.60} is not a dictionary of names and values.")
    return [{name_of(key): value for key, value in case.items()} for case in cases]


def list_starts(given: Any, seed: int) -> list[Any]:
    """Return each start, from a list of them or from a count. None is the model's own guess."""
    if given is None or isinstance(given, Solution):
        return [given]
    if not isinstance(given, numbers.Number):
        return _listed("starts", given)
    count = check_count("starts", given, 1)
    check_size(count)
    return [None, *(RandomStart(seed, number) for number in range(1, count))]


def _listed(what: str, given: Any) -> list[Any]:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        hint = " The plugin comes after the cases, or as plugin=." if what == "cases" else ""
        raise ModelError(f"{what} is {given!r:.60}, but must be a list.{hint}")
    items = list(itertools.islice(given, MAX_RUNS + 1))
    if not items:
        raise ModelError(f"{what} is empty. Give one or more.")
    return items


def check_count(name: str, value: Any, least: int) -> int:
    """Return the argument `name` as a whole number that is `least` or more."""
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{name}={value!r} must be a whole number, {least} or more.")
    return int(value)


def check_size(runs: int) -> None:
    """Refuse a sweep that is too large, before its runs are listed."""
    if runs > MAX_RUNS:
        raise ModelError(f"A sweep takes up to {MAX_RUNS:,} runs. Give fewer cases or starts.")

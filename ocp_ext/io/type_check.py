"""Checks values that were read from a file against the annotations of what will hold them."""

from __future__ import annotations

import dataclasses
import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from types import SimpleNamespace, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

Record = TypeVar("Record")


def checked_record(kind: type[Record], fields: Mapping[str, Any]) -> Record:
    """An instance of a dataclass. Raises `TypeError` for a field that is missing or mistyped."""
    assert dataclasses.is_dataclass(kind)
    _check_all(kind, fields)
    return kind(**fields)


def check_arguments(
    function: Callable[..., Any], arguments: Sequence[Any], keywords: Mapping[str, Any]
) -> None:
    """Raise `TypeError` unless the function could be called with these. It is not called."""
    _check_all(function, inspect.signature(function).bind(*arguments, **keywords).arguments)


def check_type(name: str, value: Any, annotation: Any) -> None:
    """Raise `TypeError` unless the value is of the annotated type."""
    if not _conforms(value, annotation):
        raise TypeError(f"{name} is {value!r:.40}")


@cache
def _annotations(owner: Any) -> dict[str, Any]:
    """The types of a class's fields, or of a function's arguments."""
    if isinstance(owner, type):
        return get_type_hints(owner)
    # The result's type, such as Matplotlib's Figure, may be imported only for type checkers.
    arguments = {name: hint for name, hint in owner.__annotations__.items() if name != "return"}
    return get_type_hints(SimpleNamespace(__annotations__=arguments), owner.__globals__)


def _check_all(owner: Any, values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        check_type(name.lstrip("_"), value, _annotations(owner).get(name, Any))


def _conforms(value: Any, annotation: Any) -> bool:
    """Whether a value is of a type, and its items too. An array must hold real numbers."""
    origin = get_origin(annotation) or annotation
    parts = get_args(annotation)
    if annotation is Any:
        return True
    if origin in (Union, UnionType):
        return any(_conforms(value, part) for part in parts)
    if origin is Literal:
        return isinstance(value, str) and value in parts
    if origin is float:
        return isinstance(value, numbers.Real)
    if not isinstance(value, origin):
        return False
    if origin is np.ndarray:
        return bool(value.dtype.kind in "biuf")
    if not parts:
        return True
    if isinstance(value, Mapping):
        key_type, item_type = parts
        return all(_conforms(k, key_type) and _conforms(v, item_type) for k, v in value.items())
    if origin is tuple and parts[-1] is not ...:
        return len(value) == len(parts) and all(map(_conforms, value, parts))
    return all(_conforms(item, parts[0]) for item in value)

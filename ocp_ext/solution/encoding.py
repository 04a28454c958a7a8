"""Results as JSON values, and back, with no pickle.

What JSON lacks is an object with one key, which starts with "$". Reading imports nothing but this
package's own modules, and calls none of their functions.
"""

from __future__ import annotations

import base64
import dataclasses
import inspect
import math
import re
from collections.abc import Mapping
from enum import Enum
from functools import partial, reduce
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ocp_ext.trajectory import Trajectory

_OWN = re.compile(r"ocp_ext(?!\.pyomo|\.models)(\.[a-z]\w*)+:[\w.]+")
# A file may name no function but one that only draws.
_DRAWING = re.compile(r"plot|figure|draw|overview")
_COLLECTIONS = {"$tuple": tuple, "$set": set, "$frozenset": frozenset}


class NotData(TypeError):
    """Something that only pickle could save."""


class Encoder:
    """Each array is kept once in `arrays`, and stands as its number there."""

    def __init__(self) -> None:
        self.arrays: list[NDArray[Any]] = []
        self._numbers: dict[int, int] = {}

    def __call__(self, value: Any) -> Any:
        match value:
            case Enum():
                return {"$enum": [_path(type(value)), value.name]}
            case np.generic() if value.dtype.kind in "biufU":
                return self(value.item())
            case float() if not math.isfinite(value):
                return {"$float": str(value)}
            case None | bool() | int() | float() | str():
                return value
            case np.ndarray() if value.dtype.kind in "biufcU":
                if id(value) not in self._numbers:
                    self._numbers[id(value)] = len(self.arrays)
                    self.arrays.append(value)
                return {"$array": self._numbers[id(value)]}
            case Trajectory():
                return {"$trajectory": {k.lstrip("_"): v for k, v in self.fields(value).items()}}
            case list():
                return list(map(self, value))
            case Mapping() if all(type(key) is str and key[:1] != "$" for key in value):
                return {key: self(item) for key, item in value.items()}
            case Mapping():
                return {"$pairs": [[self(key), self(item)] for key, item in value.items()]}
            case BaseException():
                return f"{type(value).__name__}: {value}"
        return self._other(value)

    def _other(self, value: Any) -> Any:
        if _is_record(type(value)) or isinstance(value, SimpleNamespace):
            return {"$record": [_path(type(value)), self.fields(value)]}
        for tag, kind in _COLLECTIONS.items():
            if isinstance(value, kind):
                return {tag: list(map(self, value))}
        if sparse.issparse(value):
            table = value.tocoo()
            return {"$sparse": self([value.format, table.shape, table.data, table.coords])}
        call = value if isinstance(value, partial) else partial(value) if callable(value) else None
        if call is not None:
            bound = [call.func.__self__] if inspect.ismethod(call.func) else []
            function = call.func.__func__ if inspect.ismethod(call.func) else call.func
            arguments = [*bound, *call.args]
            if inspect.isfunction(function) and _drawing(_path(function), arguments, call.keywords):
                return {"$drawing": self([_path(function), arguments, call.keywords])}
        raise NotData(f"a {type(value).__name__}")

    def fields(self, record: Any) -> dict[str, Any]:
        if dataclasses.is_dataclass(record):
            return {f.name: self(getattr(record, f.name)) for f in dataclasses.fields(record)}
        named = record._asdict() if hasattr(record, "_asdict") else vars(record)
        return {name: self(item) for name, item in named.items()}


def decode(value: Any, arrays: Mapping[int, NDArray[Any]]) -> Any:
    """Raises `ValueError`, `TypeError` or `LookupError` for what `Encoder` cannot have written."""
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    plain = {key: decode(item, arrays) for key, item in value.items()}
    if not any(key.startswith("$") for key in plain):
        return plain
    [(tag, content)] = plain.items()
    match tag:
        case "$float":
            return float(content)
        case "$array":
            return arrays[content]
        case "$pairs":
            return dict(content)
        case "$trajectory":
            return _trajectory(content)
        case "$record":
            return _record(*content)
        case "$enum":
            kind, name = _find(content[0]), content[1]
            is_enum = isinstance(kind, type) and issubclass(kind, Enum)
            return kind.__members__.get(name, name) if is_enum else name
        case "$sparse":
            layout, shape, data, coordinates = content
            table = sparse.coo_array((data, coordinates), shape=shape)
            # Row pointers take memory that the file's size does not bound.
            return (
                table.asformat(layout) if layout in ("csr", "csc") and max(shape) < 1e8 else table
            )
        case "$drawing":
            return _drawing(*content)
    return _COLLECTIONS[tag](content)


def array_as_json(array: NDArray[Any]) -> dict[str, Any]:
    little = array.astype(array.dtype.newbyteorder("<"), copy=False)
    data = base64.b64encode(little.tobytes()).decode("ascii")
    return {"dtype": little.dtype.str, "shape": array.shape, "base64": data}


def array_from_json(entry: Mapping[str, Any]) -> NDArray[Any]:
    if not re.fullmatch(r"[<|][biufcU]\d+", entry["dtype"]):
        raise ValueError(f"an array has the type {entry['dtype']!r:.20}")
    data = base64.b64decode(entry["base64"], validate=True)
    return np.frombuffer(data, dtype=entry["dtype"]).reshape(entry["shape"])


def _path(thing: Any) -> str:
    return f"{thing.__module__}:{thing.__qualname__}"


def _find(path: str) -> Any:
    """What is defined at this very place in the package, if anything still is."""
    if not _OWN.fullmatch(path):
        return None
    module, _, name = path.partition(":")
    try:
        found = reduce(getattr, name.split("."), import_module(module))
        return found if _path(found) == path else None
    except (ImportError, AttributeError):
        return None


def _is_record(kind: type) -> bool:
    return dataclasses.is_dataclass(kind) or (issubclass(kind, tuple) and hasattr(kind, "_fields"))


def _record(path: str, fields: dict[str, Any]) -> Any:
    """Another package's class, or one that has since changed, comes back as a namespace."""
    kind: Any = _find(path)
    if isinstance(kind, type) and _is_record(kind):
        if issubclass(kind, tuple) and list(fields) == list(vars(kind).get("_fields", ())):
            return tuple.__new__(kind, fields.values())
        if dataclasses.is_dataclass(kind) and {f.name for f in dataclasses.fields(kind)} == {
            *fields
        }:
            record = object.__new__(kind)
            for name, item in fields.items():
                object.__setattr__(record, name, item)
            return record
    return SimpleNamespace(**fields)


def _drawing(path: str, arguments: list[Any], keywords: dict[str, Any]) -> partial[Any] | None:
    function = _find(path)
    if not (inspect.isfunction(function) and _DRAWING.search(function.__name__)):
        return None
    try:
        given = inspect.signature(function).bind_partial(*arguments, **keywords).arguments
    except TypeError:
        return None
    return None if given.get("file") is not None else partial(function, *arguments, **keywords)


def _trajectory(fields: dict[str, Any]) -> Trajectory:
    path = Trajectory(*(fields[f.name.lstrip("_")] for f in dataclasses.fields(Trajectory)))
    intervals, _, size = path._coefficients.shape
    if path.breakpoints.shape != (intervals + 1,) or path.values.size != len(path.t) * size:
        raise ValueError(f"the arrays of {path.name!r} do not fit together")
    return path

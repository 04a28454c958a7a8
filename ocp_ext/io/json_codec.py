"""Converts results to JSON values and back, with no pickle.

A value that JSON lacks becomes an object with one key, which starts with "$". Classes and
functions are written as tags from a closed `Registry`, so a file cannot name code to import or run.
"""

from __future__ import annotations

import base64
import dataclasses
import inspect
import math
import pkgutil
import re
from collections.abc import Mapping
from enum import Enum
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ocp_ext.io.type_check import check_arguments, checked_record
from ocp_ext.trajectory import Trajectory

_COLLECTIONS = {"$tuple": tuple, "$set": set, "$frozenset": frozenset}
# Row pointers take memory that the file's size does not bound. A larger matrix stays as triplets.
_MAX_COMPRESSED_SIDE = 100_000_000


class NotData(TypeError):
    """A value that only pickle could save."""


@dataclasses.dataclass(frozen=True)
class Registry:
    """What a file may name. Each table maps a stable tag to a place, as "module:name".

    Attributes:
        enums: Enumerations.
        records: Dataclasses.
        drawings: Functions that only draw a figure. Reading a file never calls them.
        aliases: The tag for each name that an earlier format used.
    """

    enums: Mapping[str, str]
    records: Mapping[str, str]
    drawings: Mapping[str, str]
    aliases: Mapping[str, str]

    def find(self, table: Mapping[str, str], name: str | None) -> Any:
        """The class or function that a tag or an alias stands for. None if it is not listed."""
        if name is None:
            return None
        place = table.get(self.aliases.get(name, name))
        return None if place is None else pkgutil.resolve_name(place)


class Encoder:
    """Turns values into JSON values. Each array is kept once in `arrays`, and cited by position."""

    def __init__(self, registry: Registry) -> None:
        self.arrays: list[NDArray[Any]] = []
        self._positions: dict[int, int] = {}
        self._registry = registry

    def __call__(self, value: Any) -> Any:
        """The JSON value. Raises `NotData` if there is none."""
        match value:
            case Enum():
                return {"$enum": [_tag_of(type(value), self._registry.enums), value.name]}
            case np.generic() if value.dtype.kind in "biufU":
                return self(value.item())
            case float() if not math.isfinite(value):
                return {"$float": str(value)}
            case None | bool() | int() | float() | str():
                return value
            case np.ndarray() if value.dtype.kind in "biufcU":
                return {"$array": self._position(value)}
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
        return self._compound(value)

    def fields(self, record: Any) -> dict[str, Any]:
        """The encoded fields of a dataclass, a named tuple or a namespace."""
        if dataclasses.is_dataclass(record):
            return {f.name: self(getattr(record, f.name)) for f in dataclasses.fields(record)}
        named = record._asdict() if isinstance(record, tuple) else vars(record)  # type: ignore[attr-defined]
        return {name: self(item) for name, item in named.items()}

    def _position(self, array: NDArray[Any]) -> int:
        if id(array) not in self._positions:
            self._positions[id(array)] = len(self.arrays)
            self.arrays.append(array)
        return self._positions[id(array)]

    def _compound(self, value: Any) -> Any:
        if _is_record(value):
            return {"$record": [_tag_of(type(value), self._registry.records), self.fields(value)]}
        for key, kind in _COLLECTIONS.items():
            if isinstance(value, kind):
                return {key: list(map(self, value))}
        if sparse.issparse(value):
            table = value.tocoo()
            return {"$sparse": self([value.format, table.shape, table.data, table.coords])}
        if callable(value):
            return self._drawing(value)
        raise NotData(f"a {type(value).__name__}")

    def _drawing(self, value: Any) -> Any:
        call = partial(value)  # a partial of a partial is flattened
        function = call.func
        arguments = list(call.args)
        if inspect.ismethod(function):
            arguments.insert(0, function.__self__)
            function = function.__func__
        tag = _tag_of(function, self._registry.drawings) if inspect.isfunction(function) else None
        if tag is None:
            raise NotData(f"a {type(value).__name__}")
        return {"$drawing": self([tag, arguments, call.keywords])}


class Decoder:
    """Reverses `Encoder`.

    Raises `ValueError`, `TypeError` or `LookupError` for what `Encoder` cannot have written.
    """

    def __init__(self, registry: Registry, arrays: list[NDArray[Any]]) -> None:
        self._registry = registry
        self._arrays = dict(enumerate(arrays))

    def __call__(self, value: Any) -> Any:
        """The Python value."""
        if isinstance(value, list):
            return list(map(self, value))
        if not isinstance(value, dict):
            return value
        plain = {key: self(item) for key, item in value.items()}
        if not any(key.startswith("$") for key in plain):
            return plain
        [(key, content)] = plain.items()
        match key:
            case "$float":
                return float(content)
            case "$array":
                return self._arrays[content]
            case "$pairs":
                return dict(content)
            case "$trajectory":
                return _trajectory(content)
            case "$record":
                return self._record(*content)
            case "$enum":
                return self._member(*content)
            case "$sparse":
                return _sparse(*content)
            case "$drawing":
                return self._drawing(*content)
        return _COLLECTIONS[key](content)

    def _record(self, tag: str | None, fields: dict[str, Any]) -> Any:
        """A class that is not registered, such as another package's, gives a namespace."""
        kind = self._registry.find(self._registry.records, tag)
        return SimpleNamespace(**fields) if kind is None else checked_record(kind, fields)

    def _member(self, tag: str | None, name: str) -> Any:
        """An enumeration that is not registered gives the member's name."""
        kind = self._registry.find(self._registry.enums, tag)
        return name if kind is None else kind[name]

    def _drawing(self, tag: str, arguments: list[Any], keywords: dict[str, Any]) -> Any:
        """A function that is not registered gives None."""
        function = self._registry.find(self._registry.drawings, tag)
        if function is None:
            return None
        check_arguments(function, arguments, keywords)
        return partial(function, *arguments, **keywords)


def array_as_json(array: NDArray[Any]) -> dict[str, Any]:
    """The array's type code, its shape, and its little-endian bytes in base64."""
    little = array.astype(array.dtype.newbyteorder("<"), copy=False)
    data = base64.b64encode(little.tobytes()).decode("ascii")
    return {"dtype": little.dtype.str, "shape": array.shape, "base64": data}


def array_from_json(entry: Mapping[str, Any]) -> NDArray[Any]:
    """Reverses `array_as_json`."""
    if not re.fullmatch(r"[<|][biufcU]\d+", entry["dtype"]):
        raise ValueError(f"an array has the type {entry['dtype']!r:.20}")
    data = base64.b64decode(entry["base64"], validate=True)
    return np.frombuffer(data, dtype=entry["dtype"]).reshape(entry["shape"])


def _tag_of(thing: Any, table: Mapping[str, str]) -> str | None:
    place = f"{thing.__module__}:{thing.__qualname__}"
    return next((tag for tag, listed in table.items() if listed == place), None)


def _is_record(value: Any) -> bool:
    named_tuple = isinstance(value, tuple) and hasattr(value, "_fields")
    return (
        dataclasses.is_dataclass(type(value)) or named_tuple or isinstance(value, SimpleNamespace)
    )


def _sparse(layout: str, shape: tuple[int, ...], data: Any, coordinates: Any) -> Any:
    table = sparse.coo_array((data, coordinates), shape=shape)
    if layout in ("csr", "csc") and max(shape) < _MAX_COMPRESSED_SIDE:
        return table.asformat(layout)
    return table


def _trajectory(saved: dict[str, Any]) -> Trajectory:
    names = {field.name.lstrip("_"): field.name for field in dataclasses.fields(Trajectory)}
    path = checked_record(Trajectory, {names[key]: value for key, value in saved.items()})
    intervals, _, size = saved["coefficients"].shape
    bounds = [saved[key] for key in ("lower", "upper") if saved[key] is not None]
    if (
        path.breakpoints.shape != (intervals + 1,)
        or path.values.size != len(path.t) * size
        or any(bound.size not in (1, size) for bound in bounds)
    ):
        raise ValueError(f"the arrays of {path.name!r} do not fit together")
    return path

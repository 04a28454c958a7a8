"""The named quantities of a model, and checks of the numbers given for them."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError

# A number for each entry, NaN where none is given; or the same as an expression in parameters.
Setting = Any
SETTING_NAMES = {
    "lower": "lower bound",
    "upper": "upper bound",
    "guess": "guess",
    "scale": "scale",
    "initial": "initial value",
    "final": "final value",
}


@dataclass(frozen=True)
class Free:
    """A time that is optimised: `Ocp(tf=Free(guess=2, lower=0.5, upper=4))`.

    The default guess is midway between the bounds, or without an upper one, 1 after the earliest.
    """

    guess: float | None = None
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True, eq=False)
class Quantity:
    """Something that is optimised: a state, control, algebraic variable or constant."""

    name: str
    kind: str
    symbol: ca.MX
    lower: Setting
    upper: Setting
    guess: Setting | Callable[[float], Any]
    scale: Array
    initial: Setting
    final: Setting

    @classmethod
    def declare(cls, name: str, kind: str, symbol: ca.MX, **given: Any) -> Quantity:
        settings: dict[str, Any] = {}
        for key, label in SETTING_NAMES.items():
            value = given.get(key)
            keep = key == "guess" and callable(value) and kind != "variable"
            what = f"{label} of the {kind} {name!r}"
            settings[key] = value if keep else as_setting(value, symbol.numel(), what)
        scale = settings["scale"]
        if isinstance(scale, ca.MX) or np.any((scale <= 0) | np.isinf(scale)):
            raise ModelError(
                f"The scale of the {kind} {name!r} is {given['scale']!r}. "
                "Give its usual size as a positive number."
            )
        quantity = cls(name, kind, symbol, **settings)
        limits = [settings[key] for key in ("lower", "upper", "initial", "final")]
        unknown = np.full(quantity.size, np.nan)
        quantity.check_limits(*(unknown if isinstance(v, ca.MX) else v for v in limits))
        return quantity

    @cached_property
    def size(self) -> int:
        return int(self.symbol.numel())

    def entry_name(self, entry: int | np.intp) -> str:
        return self.name if self.size == 1 else f"{self.name}[{entry}]"

    def check_limits(self, lower: Array, upper: Array, initial: Array, final: Array) -> None:
        for entry in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            raise ModelError(
                f"The {self.kind} {self.entry_name(entry)!r} has crossed bounds: "
                f"lower = {lower[entry]:g} and upper = {upper[entry]:g}. Swap or correct them."
            )
        for key, value in (("initial", initial), ("final", final)):
            for entry in np.flatnonzero((value < lower) | (value > upper) | np.isinf(value)):
                low, high = np.fmax(lower[entry], -np.inf), np.fmin(upper[entry], np.inf)
                raise ModelError(
                    f"The {self.kind} {self.entry_name(entry)!r} has {key} = {value[entry]:g}, "
                    f"outside its bounds ({low:g}, {high:g}). Change the value or the bounds."
                )


@dataclass(frozen=True, eq=False)
class Parameter:
    name: str
    symbol: ca.MX
    value: Array  # flat, by columns

    @classmethod
    def declare(cls, name: str, value: Any) -> Parameter:
        array = as_numbers(value, f"value of the parameter {name!r}")
        if array.ndim > 2 or array.size == 0:
            raise ModelError(
                f"The parameter {name!r} has shape {array.shape}. Give a number, vector or matrix."
            )
        return cls(name, ca.MX.sym(name, *(array.shape or (1,))), array.ravel(order="F"))

    def checked(self, value: Any) -> Array:
        """A new value, flat."""
        array = as_numbers(value, f"value of the parameter {self.name!r}")
        if array.size == 1:
            return np.full(self.value.size, array.item())
        if array.squeeze().shape != tuple(n for n in self.symbol.shape if n != 1):
            raise ModelError(
                f"The parameter {self.name!r} was given {array.size} numbers of shape "
                f"{array.shape}, but is declared with shape {self.symbol.shape}."
            )
        return array.ravel(order="F")


def stack(expressions: Iterable[Any]) -> ca.MX:
    """The entries in one column. CasADi's wrappers are slow, so it is spared where it can be."""
    parts = [part if isinstance(part, ca.MX) else ca.MX(part) for part in expressions]
    parts = [part for part in parts if part.numel()]
    if len(parts) == 1 and parts[0].is_column():
        return parts[0]
    return ca.vvcat(parts) if parts else ca.MX(0, 1)


def as_numbers(given: Any, what: str) -> Array:
    """Finite numbers, as a new array."""
    try:
        if isinstance(given, ca.MX | ca.SX) or given is None or np.iscomplexobj(given):
            raise TypeError
        array = np.array(given.full() if isinstance(given, ca.DM) else given, dtype=float)
    except (TypeError, ValueError, RuntimeError):
        raise ModelError(f"The {what} is {given!r:.80}. Expected numbers.") from None
    for index in np.flatnonzero(~np.isfinite(array)):
        place = f" at entry {index}" if array.size > 1 else ""
        word = "NaN" if np.isnan(array.flat[index]) else "infinite"
        raise ModelError(f"The {what} is {word}{place}. Expected finite numbers.")
    return array


def as_setting(given: Any, size: int, what: str) -> Setting:
    """One value for each of `size` entries. A single one stands for all, and None for none."""
    if given is None or (type(given) in (int, float) and given == given):
        return np.full(size, np.nan if given is None else float(given))
    if isinstance(given, ca.DM):
        given = given.full()
    numeric = isinstance(given, np.ndarray) and given.dtype.kind in "fi"
    if numeric and given.size == size and not np.isnan(given).any():
        return np.array(given, dtype=float).ravel(order="F")
    if isinstance(given, ca.MX):
        items = ca.vertsplit(ca.vec(given))
    elif hasattr(given, "__array__"):
        items = np.ravel(given, order="F")  # a matrix goes by columns, as in ca.vec
    else:
        items = given if isinstance(given, list | tuple | range) else [given]
    if len(items) not in (1, size):
        raise ModelError(
            f"The {what} has {len(items)} entries, but its size is {size}. "
            "Give one number for all entries, or one for each."
            + " A guess that varies in time is a function of t."
            * what.startswith("guess")
        )
    items = list(items)
    for index, item in enumerate(items):
        if isinstance(item, ca.DM | np.ndarray) and np.size(item) == 1:
            items[index] = item = np.asarray(item).item()
        if isinstance(item, numbers.Real) and np.isnan(float(item)):
            raise ModelError(f"The {what} is NaN. Give a number, or None to leave it free.")
        symbolic = isinstance(item, ca.MX) and item.is_scalar()
        if not (symbolic or item is None or isinstance(item, numbers.Real)):
            raise ModelError(
                f"The {what} is {given!r:.80}. Expected numbers, None, or an expression in "
                "parameters." + " A limit that varies belongs in subject_to." * ("bound" in what)
            )
    items = [np.nan if item is None else item for item in items] * (size // len(items))
    if any(isinstance(item, ca.MX) for item in items):
        return ca.vertcat(*items)
    return np.array(items, dtype=float)


def __getattr__(name: str) -> Any:
    """Find `Signal` and `signals_at`, which live in `signals`, for those who import them here."""
    if name in ("Signal", "signals_at"):
        from ocp_ext.modeling import signals

        return getattr(signals, name)
    raise AttributeError(name)

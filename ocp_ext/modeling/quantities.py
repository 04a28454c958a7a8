"""The named quantities of a model, and checks of the numbers given for them."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError

# What a user may write where a formula is expected. A list is stacked into one column.
Expression: TypeAlias = "ca.MX | ca.DM | ArrayLike | Sequence[Expression]"
# What a user may give for a bound, a scale or a value at an end. None leaves an entry free.
Values: TypeAlias = "ca.MX | ca.DM | ArrayLike | Sequence[Values] | None"
# A guess may also be a Python function of time.
Guess: TypeAlias = "Values | Callable[[float], Values]"
# `Values` once checked: an array with NaN where none is given, or the same as an MX column.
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
    """A final time that is optimised.

    Attributes:
        guess: Where the solver starts. The default is midway between the bounds, or without an
            upper bound, 1 after the earliest time.
        lower: The earliest final time. It is never before the start.
        upper: The latest final time. Signals must cover the horizon up to it.

    Examples:
        >>> ocp = ox.Ocp(tf=ox.Free(guess=2, lower=0.5, upper=4))
    """

    guess: float | None = None
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True, eq=False)
class Quantity:
    """Something that is optimised. Each setting has one value for each entry.

    Attributes:
        name: Its name in results, with its phase's prefix.
        kind: How it is transcribed: "state", "control", "algebraic", "variable", or "auxiliary"
            for a constant that stands for an integral or an end value.
        symbol: The column that expressions hold.
        lower: The lower bound.
        upper: The upper bound.
        guess: Numbers, an expression in given data, or a Python function of time.
        scale: The scale factor that the user gave.
        initial: A state's value at the start.
        final: A state's value at the end.
        declared_kind: The kind that the user knows it by. A control whose rate is used is
            transcribed as a state.
        unit: The physical unit that labels it.
        periodic: The entries of a state that end where they start.
        helper: Whether the rewriting added it. Results do not show helpers.
        is_slack: Whether it is a helper that constraints hold above some expression.
    """

    name: str
    kind: str
    symbol: ca.MX
    lower: Setting
    upper: Setting
    guess: Setting | Callable[[float], Any]
    scale: Array
    initial: Setting
    final: Setting
    declared_kind: str
    unit: str = ""
    periodic: tuple[int, ...] = ()
    helper: bool = False
    is_slack: bool = False

    @classmethod
    def declare(cls, name: str, kind: str, symbol: ca.MX, **given: Any) -> Quantity:
        """Check the settings that `SETTING_NAMES` lists, and make the quantity."""
        settings: dict[str, Any] = {}
        for key, label in SETTING_NAMES.items():
            value = given.get(key)
            if key == "guess" and callable(value) and kind != "variable":
                settings[key] = value
            else:
                settings[key] = as_setting(value, symbol.numel(), f"{label} of the {kind} {name!r}")
        scale = settings["scale"]
        if isinstance(scale, ca.MX) or np.any((scale <= 0) | np.isinf(scale)):
            raise ModelError(
                f"The scale of the {kind} {name!r} is {given['scale']!r}. "
                "Give its usual size as a positive number."
            )
        quantity = cls(name, kind, symbol, declared_kind=kind, **settings)
        # Settings in parameters are checked at each solve, when their values are known.
        values = [settings[key] for key in ("lower", "upper", "initial", "final")]
        unknown = np.full(quantity.size, np.nan)
        quantity.check_limits(*(unknown if isinstance(v, ca.MX) else v for v in values))
        return quantity

    @cached_property
    def size(self) -> int:
        """The number of entries."""
        return int(self.symbol.numel())

    def entry_name(self, entry: int | np.intp) -> str:
        """One entry's name for messages, such as "x[1]"."""
        return self.name if self.size == 1 else f"{self.name}[{entry}]"

    def check_limits(self, lower: Array, upper: Array, initial: Array, final: Array) -> None:
        """Raise `ModelError` if the bounds cross, or an end value lies outside them."""
        crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if crossed.any():
            entry = crossed.argmax()
            raise ModelError(
                f"The {self.declared_kind} {self.entry_name(entry)!r} has crossed bounds: "
                f"lower = {lower[entry]:g} and upper = {upper[entry]:g}. Swap or correct them."
            )
        for key, value in (("initial", initial), ("final", final)):
            outside = (value < lower) | (value > upper) | np.isinf(value)
            if outside.any():
                entry = outside.argmax()
                low = np.fmax(lower[entry], -np.inf)
                high = np.fmin(upper[entry], np.inf)
                raise ModelError(
                    f"The {self.declared_kind} {self.entry_name(entry)!r} has {key} = "
                    f"{value[entry]:g}, outside its bounds ({low:g}, {high:g}). "
                    "Change the value or the bounds."
                )


@dataclass(frozen=True, eq=False)
class Parameter:
    """Given numbers that may change between solves.

    Attributes:
        name: Its name in `parameters=`, with its phase's prefix.
        symbol: What expressions hold, in the declared shape.
        value: The declared value, flat, column after column.
    """

    name: str
    symbol: ca.MX
    value: Array

    @classmethod
    def declare(cls, name: str, value: Any) -> Parameter:
        """Check the value, and make a symbol of its shape."""
        array = as_numbers(value, f"value of the parameter {name!r}")
        if array.ndim > 2 or array.size == 0:
            raise ModelError(
                f"The parameter {name!r} has shape {array.shape}. Give a number, vector or matrix."
            )
        return cls(name, ca.MX.sym(name, *(array.shape or (1,))), array.ravel(order="F"))

    def checked(self, value: Any) -> Array:
        """Check a new value against the declared shape, and return it flat."""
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
    """Put the entries of all the expressions in one column.

    A single column is returned as it is, since each call into CasADi is slow.
    """
    parts = [part if isinstance(part, ca.MX) else ca.MX(part) for part in expressions]
    parts = [part for part in parts if part.numel()]
    if len(parts) == 1 and parts[0].is_column():
        return parts[0]
    return ca.vvcat(parts) if parts else ca.MX(0, 1)


def as_numbers(given: Any, what: str) -> Array:
    """Convert to a new array of finite numbers. `what` names the input in the error."""
    try:
        if isinstance(given, ca.MX | ca.SX) or given is None or np.iscomplexobj(given):
            raise TypeError
        array = np.array(given.full() if isinstance(given, ca.DM) else given, dtype=float)
    except (TypeError, ValueError, RuntimeError):
        raise ModelError(f"The {what} is {given!r:.80}. Expected numbers.") from None
    finite = np.isfinite(array)
    if not finite.all():
        index = finite.argmin()
        place = f" at entry {index}" if array.size > 1 else ""
        word = "NaN" if np.isnan(array.flat[index]) else "infinite"
        raise ModelError(f"The {what} is {word}{place}. Expected finite numbers.")
    return array


def as_setting(given: Any, size: int, what: str) -> Setting:
    """Convert to one value for each of `size` entries, with NaN where None was given.

    A single value stands for all entries. A matrix is read column after column, as by `ca.vec`.
    The result is an MX column if any entry is symbolic, and otherwise an array.
    """
    if given is None:
        return np.full(size, np.nan)
    if type(given) in (int, float) and not np.isnan(given):
        return np.full(size, float(given))
    if isinstance(given, ca.DM):
        given = given.full()
    is_numeric = isinstance(given, np.ndarray) and given.dtype.kind in "fi"
    if is_numeric and given.size == size and not np.isnan(given).any():
        return np.array(given, dtype=float).ravel(order="F")
    entries = _entries(given, size)
    if len(entries) not in (1, size):
        is_guess = what.startswith("guess")
        hint = " A guess that varies in time is a function of t." if is_guess else ""
        raise ModelError(
            f"The {what} has {len(entries)} entries, but its size is {size}. "
            f"Give one number for all entries, or one for each.{hint}"
        )
    entries = [_checked_entry(entry, given, what) for entry in entries] * (size // len(entries))
    if any(isinstance(entry, ca.MX) for entry in entries):
        return ca.vertcat(*entries)
    return np.array(entries, dtype=float)


def _entries(given: Any, size: int) -> Sequence[Any]:
    """List the entries of a number, vector or matrix. A list of equal lists is a list of rows."""
    if isinstance(given, ca.MX):
        return list(ca.vertsplit(ca.vec(given)))
    if hasattr(given, "__array__"):
        return list(np.ravel(given, order="F"))
    if not isinstance(given, list | tuple | range):
        return [given]
    items: Sequence[Any] = given
    if len(items) <= size and all(map(_is_row, items)):
        lengths = {len(row) for row in items}
        if len(lengths) == 1 and lengths.pop() * len(items) in (1, size):
            return [entry for column in zip(*items, strict=True) for entry in column]
    return items


def _is_row(item: Any) -> bool:
    return isinstance(item, list | tuple | range) or (
        isinstance(item, np.ndarray) and item.ndim == 1
    )


def _checked_entry(entry: Any, given: Any, what: str) -> Any:
    """Return a number or a scalar MX, with NaN for None."""
    if entry is None:
        return np.nan
    if isinstance(entry, ca.DM | np.ndarray) and np.size(entry) == 1:
        entry = np.asarray(entry).item()
    if isinstance(entry, numbers.Real):
        if np.isnan(float(entry)):
            raise ModelError(f"The {what} is NaN. Give a number, or None to leave it free.")
        return entry
    if isinstance(entry, ca.MX) and entry.is_scalar():
        return entry
    hint = " A bound that varies belongs in subject_to." if "bound" in what else ""
    raise ModelError(
        f"The {what} is {given!r:.80}. Expected numbers, None, or an expression in "
        f"parameters.{hint}"
    )

"""The equations of a Model Exchange FMU, which CasADi's `DaeBuilder` loads and calls.

An FMU gives the rates ẋ = f(x, u, p, t) and the outputs y = g(x, u, p, t). Each becomes a black
box, so that the plugins learn its curvature from its first derivatives.
"""

from __future__ import annotations

import io
import sys
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.nlp.blackbox.symbolic import BlackBox

Equations = Callable[[ca.MX], ca.MX]

MAX_UNPACKED_BYTES = 2_000_000_000

# The folders of binaries/ in FMI 2 and FMI 3 start or end with these words.
_PLATFORMS = {
    "linux": ("linux", "linux"),
    "darwin": ("darwin", "darwin"),
    "win32": ("win", "windows"),
}
_STEP = np.finfo(float).eps ** (1 / 3)  # balances a central difference's truncation and rounding
_DERIVATIVE_TOL = 1e-3  # derivatives that differ from differences by this share are wrong


class Fmu:
    """An unpacked FMU. It pickles as the content of its file.

    Attributes:
        source: Names the file in messages.
        tool: The program that made it.
        dae: Its variables and its compiled equations.
    """

    def __init__(self, source: str, content: bytes) -> None:
        self.source = source
        self._content = content
        self._start_values: dict[str, float] = {}
        self._folder = tempfile.TemporaryDirectory(
            prefix="ocp-ext-fmu-", ignore_cleanup_errors=True
        )
        self.tool = self._unpack().get("generationTool", "")
        self.dae = self._load(symbolic=False)
        if self.dae.nz():
            raise ModelError(f"{source} has algebraic unknowns. Export it as an explicit ODE.")
        if not self.dae.nx():
            raise ModelError(f"{source} has no continuous states, so it has no dynamics.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Fmu, (self.source, self._content), self._start_values

    def __setstate__(self, start_values: Mapping[str, float]) -> None:
        for name, value in start_values.items():
            self.set_start(name, value)

    def set_start(self, name: str, value: float) -> None:
        """Give a variable the value with which the FMU is initialised."""
        self._start_values[name] = value
        self.dae.set(name, value)

    def start(self, name: str) -> float:
        """Return a variable's value once the FMU is initialised, which may calculate it."""
        if name in self._start_values:
            return self._start_values[name]
        if self.dae.category(name) != "x":
            return float(self.dae.start(name)[0])
        return self._initial_states[name]

    def equations(
        self, outputs: Sequence[str], parameters: Sequence[str], probe: Array
    ) -> Equations:
        """Return the function from the column (x, u, `parameters`, t) to these `outputs`.

        `probe` is such a column at which the FMU's derivatives are checked.
        """
        name = Path(self.source).stem
        if self._symbolic is not None:
            return self._symbolic_equations(outputs, parameters)
        call = _Call(self, outputs, parameters)
        has_derivatives = self.dae.provides_directional_derivatives()
        if has_derivatives and not call.derivatives_agree(probe):
            has_derivatives = False
            warnings.warn(
                f"The derivatives that {self.source} gives disagree with its values, so finite "
                "differences take their place.",
                stacklevel=3,
            )
        jacobian = call.jacobian if has_derivatives else None
        return BlackBox(
            call.values, len(probe), len(outputs), vectorized=True, jacobian=jacobian, name=name
        )

    @cached_property
    def _initial_states(self) -> dict[str, float]:
        try:
            return dict(zip(self.dae.x(), self.dae.get(self.dae.x()), strict=True))
        except RuntimeError as error:
            raise self._cannot_load(error) from error

    @cached_property
    def _symbolic(self) -> ca.DaeBuilder | None:
        """The equations as expressions, which an FMU that CasADi made may hold as well."""
        dae = self._load(symbolic=True) if self.tool == "CasADi" else self.dae
        return dae if dae.symbolic() else None

    def _symbolic_equations(self, outputs: Sequence[str], parameters: Sequence[str]) -> Equations:
        dae = self._symbolic
        assert dae is not None
        function = dae.create("fmu", ["x", "u", "p", "t"], ["ode", "y"])
        symbols = {name: ca.MX.sym(name) for name in (*dae.x(), *dae.u(), *parameters)}
        time = ca.MX.sym("t")
        arguments = [
            ca.vertcat(*(symbols[n] if n in symbols else self.start(n) for n in names))
            for names in (dae.x(), dae.u(), dae.p())
        ]
        results = ca.vertcat(*function(*arguments, time if dae.has_t() else []))
        names = [*self.dae.der(dae.x()), *dae.y()]
        column = ca.vertcat(*symbols.values(), time)
        chosen = results[[names.index(name) for name in outputs]]
        equations: Equations = ca.Function("fmu", [column], [chosen])
        return equations

    def _unpack(self) -> ElementTree.Element:
        """Unpack the file, refuse an FMU of the wrong kind, and return its description."""
        try:
            with zipfile.ZipFile(io.BytesIO(self._content)) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                    raise ModelError(f"{self.source} unpacks to over 2 GB, which is too large.")
                description = ElementTree.fromstring(archive.read("modelDescription.xml"))
                self._check_kind(description, archive.namelist())
                archive.extractall(self._folder.name)
        except (zipfile.BadZipFile, KeyError, ElementTree.ParseError, zlib.error) as error:
            raise ModelError(
                f"{self.source} is not an FMU, or is damaged. An FMU is a zip archive that holds "
                f"modelDescription.xml ({error})."
            ) from None
        return description

    def _check_kind(self, description: ElementTree.Element, members: Sequence[str]) -> None:
        version = description.get("fmiVersion", "unknown")
        if not version.startswith(("2.", "3.")):
            raise ModelError(f"{self.source} is of FMI version {version}. Export it as 2 or 3.")
        if description.find("ModelExchange") is None:
            raise ModelError(
                f"{self.source} is for co-simulation only, so it hides its states' rates. "
                "Export it for Model Exchange."
            )
        indicators = description.get("numberOfEventIndicators", "0")
        if indicators != "0" or description.find("ModelStructure/EventIndicator") is not None:
            raise ModelError(
                f"{self.source} has events, at which its equations switch, and an optimiser needs "
                "smooth ones. Smooth the switches, or export one FMU for each mode."
            )
        if description.find("ModelVariables/*/Dimension") is not None:
            raise ModelError(f"{self.source} has array variables. Export their entries as scalars.")
        paths = [member.split("/") for member in members]
        platforms = sorted({p[1] for p in paths if p[0] == "binaries" and len(p) > 2 and p[2]})
        start, end = _PLATFORMS.get(sys.platform, (sys.platform, sys.platform))
        if not any(name.startswith(start) or name.endswith(f"-{end}") for name in platforms):
            others = f", only for {', '.join(platforms)}" if platforms else ""
            raise ModelError(
                f"{self.source} has no binary for this platform ({end}){others}. "
                "Export it again on this platform, or compile its sources."
            )

    def _load(self, symbolic: bool) -> ca.DaeBuilder:
        try:
            return ca.DaeBuilder("fmu", self._folder.name, {"enable_ls_serialization": symbolic})
        except RuntimeError as error:
            raise self._cannot_load(error) from error

    def _cannot_load(self, error: RuntimeError) -> ModelError:
        reason = str(error).strip().splitlines()[-1]
        return ModelError(f"CasADi cannot load or initialise {self.source}: {reason}")


class _Call:
    """Some outputs of an FMU, and their Jacobian, at columns (x, u, p, t)."""

    def __init__(self, fmu: Fmu, outputs: Sequence[str], parameters: Sequence[str]) -> None:
        self._fmu = fmu
        self._outputs = list(outputs)
        self._parameters = list(parameters)
        self._moving = fmu.dae.nx() + fmu.dae.nu()  # the entries of x and u

    def __reduce__(self) -> tuple[Any, ...]:
        return _Call, (self._fmu, self._outputs, self._parameters)

    def values(self, columns: Array) -> Array:
        """Return the outputs, shaped (outputs, points)."""
        if self._fmu.tool != "CasADi" or not self._fmu.dae.has_t():
            return _at_each(self._functions[0], columns)
        # The code that CasADi exports repeats its last result if only the time has changed. So a
        # point with another state goes before each one.
        paired = np.repeat(columns, 2, axis=1)
        paired[0, ::2] = np.nextafter(columns[0], np.inf)
        return _at_each(self._functions[0], paired)[:, 1::2]

    def jacobian(self, columns: Array) -> Array:
        """Return (outputs, inputs, points): directional derivatives, then differences in p and t.

        An FMU lists what each rate depends on only among x and u, and need not differentiate in
        anything else.
        """
        points = columns.shape[1]
        exact = _at_each(self._functions[1], columns).reshape(self._moving, -1, points)
        differenced = self._differences(columns, range(self._moving, len(columns)))
        return np.concatenate([exact, differenced]).swapaxes(0, 1)

    def derivatives_agree(self, probe: Array) -> bool:
        """Return whether the directional derivatives match central differences at a point."""
        column = probe[:, None]
        exact = self.jacobian(column)[:, : self._moving, 0]
        differenced = self._differences(column, range(self._moving))[:, :, 0].T
        # Each entry is weighed by its input's size, and compared with the largest of its row.
        sizes = np.maximum(np.abs(probe), self._nominals)[: self._moving]
        largest = np.abs(differenced * sizes).max(axis=1, keepdims=True)
        rounding = _STEP * np.abs(self.values(column))
        return not (
            np.abs(exact - differenced) * sizes > _DERIVATIVE_TOL * largest + rounding
        ).any()

    def _differences(self, columns: Array, entries: range) -> Array:
        """Return central differences in these entries, shaped (entries, outputs, points)."""
        derivatives = []
        for entry in entries:
            step = _STEP * np.maximum(np.abs(columns[entry]), self._nominals[entry])
            ahead = columns.copy()
            behind = columns.copy()
            ahead[entry] += step
            behind[entry] -= step
            high = self.values(ahead)
            low = self.values(behind)
            derivative = (high - low) / (2 * step)
            if np.isnan(derivative).any():  # at the edge of the FMU's domain, one side must do
                centre = self.values(columns)
                one_sided = np.where(np.isnan(high), centre - low, high - centre) / step
                derivative = np.where(np.isnan(derivative), one_sided, derivative)
            derivatives.append(derivative)
        return np.array(derivatives)

    @cached_property
    def _nominals(self) -> Array:
        dae = self._fmu.dae
        nominals = [dae.nominal(name) for name in (*dae.x(), *dae.u())]
        # A parameter such as 1e-9 seldom has a nominal value, so its own value stands for one.
        nominals += [self._fmu.start(name) or dae.nominal(name) for name in self._parameters]
        return np.array([*map(abs, nominals), 1.0])

    @cached_property
    def _functions(self) -> tuple[ca.Function, ca.Function]:
        """The outputs, and their Jacobian in x and u as one column."""
        dae = self._fmu.dae
        time = [name for name in dae.all() if dae.category(name) == "t"]
        groups = {"moving": [*dae.x(), *dae.u()], "given": [*self._parameters, *time]}
        options = {
            "scheme_in": list(groups),
            "scheme_out": ["outputs"],
            "scheme": {**groups, "outputs": self._outputs},
        }
        column = ca.MX.sym("column", len(self._nominals))
        given = column[self._moving : None if time else -1]
        arguments = [column[: self._moving], ca.vec(given)]
        values = dae.create("fmu", list(groups), ["outputs"], options)
        jacobian = dae.create("fmu", list(groups), ["jac_outputs_moving"], options)
        return (
            ca.Function("values", [column], [values(*arguments)]),
            ca.Function("jacobian", [column], [ca.vec(ca.densify(jacobian(*arguments)))]),
        )


def _at_each(function: ca.Function, columns: Array) -> Array:
    """Return a column of results for each column, with NaN where the FMU reports an error."""
    try:
        return np.asarray(function(columns).full())
    except RuntimeError:
        if columns.shape[1] == 1:
            return np.full((function.numel_out(0), 1), np.nan)
        return np.hstack([_at_each(function, column[:, None]) for column in columns.T])

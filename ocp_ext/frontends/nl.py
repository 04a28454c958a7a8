"""AMPL `.nl` files."""

from __future__ import annotations

import codecs
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.frontends.graph import collector_paused
from ocp_ext.frontends.nl_text import NlText, Unreadable
from ocp_ext.frontends.program import FoundProgram, block_indices, lower_graph, position
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.scaling import Scaling


def read_nl(path: str | PathLike[str], blocks: Any = None) -> NlProgram:
    """Names come from the `.col` and `.row` files beside it, if there are any."""
    file = Path(path)
    try:
        content = file.read_bytes()
    except OSError as error:
        raise ModelError(f"The file {str(file)!r} cannot be opened: {error.strerror}.") from None
    if content[:1] == b"b" and content[1:2].isdigit():
        raise ModelError(
            f"{str(file)!r} is an .nl file in binary form. Write it as text, with "
            "'write gNAME;' in AMPL."
        )
    text = NlText(_lines(content))
    with collector_paused():
        try:
            text.read()
        except (Unreadable, ValueError, IndexError, TypeError) as error:
            found = text.current
            reason = error if isinstance(error, Unreadable) else f"{found!r:.60} is not expected"
            where = f" at line {text.line}" if text.line else ""
            raise ModelError(f"{str(file)!r} cannot be read{where}: {reason}.") from None
        if not content.rstrip(b"\0 ").endswith((b"\n", b"\r")):
            warnings.warn(
                f"{str(file)!r} ends in the middle of a line, so its last number may be cut short. "
                "Write it again, or end it with a line break if it is whole.",
                stacklevel=3,
            )
        return NlProgram(text, file, blocks)


def _lines(content: bytes) -> list[str]:
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if wide else "utf-8-sig", errors="replace").splitlines()


def _names(file: Path, count: int) -> list[str]:
    names = _lines(file.read_bytes()) if file.is_file() else []
    return names[:count] if len(names) >= count else []


class NlProgram(FoundProgram):
    def __init__(self, text: NlText, file: Path, blocks: Any) -> None:
        self.file = file
        self._variables = _names(file.with_suffix(".col"), text.n)
        self._rows = _names(file.with_suffix(".row"), text.m)
        rows = [text.graph.times(-1.0 if text.maximize else 1.0, text.rows[0]), *text.rows[1:]]
        indices = block_indices(blocks, lambda member: position(member, text.n, "indices"))
        lowered = lower_graph(text.graph, rows, indices, self.variable_name)
        super().__init__(lowered, maximize=text.maximize)
        limits = (text.lbx, text.ubx, text.lbg, text.ubg)
        self.default = self.filled(text.guess, limits, np.zeros(0))
        self._scales = text.scales

    def given_units(self) -> tuple[Array, Array]:
        variables, rows = super().given_units()
        for kind, units in enumerate((variables, rows[1:], rows[:1])):
            for index, factor in self._scales.get(kind, {}).items():
                units[index] = 1 / abs(factor) if factor else np.nan
        return variables, rows

    def scaling(self, evaluator: Evaluator, x: Array) -> Scaling:
        """As AMPL's IPOPT would scale it, unless the file has factors of its own."""
        owner = FoundProgram if self._scales else Nlp
        return owner.scaling(self, evaluator, x)

    def rescaling(self, evaluator: Evaluator, x: Array) -> Scaling | None:
        owner = FoundProgram if self._scales else Nlp
        return owner.rescaling(self, evaluator, x)

    def variable_name(self, index: int) -> str:
        return self._variables[index] if self._variables else super().variable_name(index)

    def row_name(self, index: int) -> str:
        return self._rows[index] if self._rows else super().row_name(index)

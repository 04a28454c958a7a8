"""AMPL `.nl` files."""

from __future__ import annotations

import codecs
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.frontends.ampl.header import Unreadable, check_complete, read_header
from ocp_ext.frontends.ampl.parser import NlText
from ocp_ext.frontends.base import SeparableNlp, block_indices, position, separate_graph
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.scaling import Scaling, gradient_scaling
from ocp_ext.separability.graph import collector_paused

_MOST_BYTES = 1 << 30


def read_nl(path: str | PathLike[str], blocks: Any = None) -> AmplNlp:
    """Names come from the `.col` and `.row` files beside it, if there are any."""
    if not isinstance(path, str | PathLike):
        raise ModelError(f"from_nl was given {path!r:.60}. Expected the path of an .nl file.")
    file = Path(path)
    with collector_paused():
        try:
            return AmplNlp(_parsed(file), file, blocks)
        except OSError as error:
            name = str(error.filename or file)
            raise ModelError(f"The file {name!r} cannot be opened: {error.strerror}.") from None
        except Unreadable as error:
            raise ModelError(f"{str(file)!r} cannot be read: {error}.") from None


def _parsed(file: Path) -> NlText:
    if (size := file.stat().st_size) > _MOST_BYTES:
        raise Unreadable(f"it has {size:,} bytes, and the limit is {_MOST_BYTES:,}")
    if not file.is_file():
        raise Unreadable("it is not a regular file")
    with _opened(file) as stream:
        header = read_header(stream)
        check_complete(stream, header)
        stream.seek(0)
        text = NlText(stream, header)
        try:
            text.read()
        except Unreadable as error:
            raise Unreadable(f"at line {text.line}, {error}") from None
        except (ValueError, LookupError, TypeError):
            found = text.current.strip()
            raise Unreadable(f"at line {text.line}, {found!r:.60} is not expected") from None
    return text


def _opened(file: Path) -> TextIO:
    with file.open("rb") as stream:
        wide = stream.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return file.open(encoding="utf-16" if wide else "utf-8-sig", errors="replace")


def _names(file: Path, count: int) -> list[str]:
    if not file.is_file() or file.stat().st_size > _MOST_BYTES:
        return []
    with _opened(file) as stream:
        names = [line.strip() for line in islice(stream, count)]
    return names if len(names) == count else []


class AmplNlp(SeparableNlp):
    def __init__(self, text: NlText, file: Path, blocks: Any) -> None:
        self.file = file.absolute()
        self._variables = _names(file.with_suffix(".col"), text.n)
        self._rows = _names(file.with_suffix(".row"), text.m)
        rows = [text.graph.times(-1.0 if text.maximize else 1.0, text.rows[0]), *text.rows[1:]]
        indices = block_indices(blocks, lambda member: position(member, text.n, "indices"))
        separable = separate_graph(text.graph, rows, indices, self.variable_name)
        super().__init__(separable, maximize=text.maximize)
        limits = (text.lbx, text.ubx, text.lbg, text.ubg)
        self.default = self.filled(text.guess, limits, np.zeros(0))
        self._scales = text.scales

    def given_scale_factors(self) -> tuple[Array, Array]:
        variables, rows = super().given_scale_factors()
        for kind, units in enumerate((variables, rows[1:], rows[:1])):
            for index, factor in self._scales.get(kind, {}).items():
                units[index] = 1 / abs(factor) if factor else np.nan
        return variables, rows

    def scaling(self, evaluator: Evaluator, x: Array) -> Scaling:
        """As AMPL's IPOPT would scale it, unless the file has factors of its own."""
        return super().scaling(evaluator, x) if self._scales else gradient_scaling(evaluator, x)

    def variable_name(self, index: int) -> str:
        return self._variables[index] if self._variables else super().variable_name(index)

    def constraint_name(self, index: int) -> str:
        return self._rows[index] if self._rows else super().constraint_name(index)

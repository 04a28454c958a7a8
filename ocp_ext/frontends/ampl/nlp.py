"""The nonlinear program of an AMPL `.nl` file."""

from __future__ import annotations

import codecs
from collections.abc import Sequence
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

# A larger file would not fit in memory as a graph.
_MOST_BYTES = 1 << 30


def read_nl(path: str | PathLike[str], blocks: Sequence[Any] | None = None) -> AmplNlp:
    """Read a file. Names come from the `.col` and `.row` files beside it, if there are any.

    Args:
        path: The `.nl` file, in text form.
        blocks: The user's Hessian blocks, as lists of indices.

    Raises:
        ModelError: The file cannot be opened, is damaged, or holds what cannot be solved.
    """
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
        is_utf16 = stream.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return file.open(encoding="utf-16" if is_utf16 else "utf-8-sig", errors="replace")


def _names(file: Path, count: int) -> list[str]:
    """The first `count` lines of a file of names. Empty if it is absent or too short."""
    if not file.is_file() or file.stat().st_size > _MOST_BYTES:
        return []
    with _opened(file) as stream:
        names = [line.strip() for line in islice(stream, count)]
    return names if len(names) == count else []


class AmplNlp(SeparableNlp):
    """The program of a file.

    Args:
        text: The file's content.
        file: Its path.
        blocks: The user's Hessian blocks, if any.
    """

    def __init__(self, text: NlText, file: Path, blocks: Sequence[Any] | None) -> None:
        self.file = file.absolute()
        self._variable_names = _names(file.with_suffix(".col"), text.n)
        self._constraint_names = _names(file.with_suffix(".row"), text.m)
        self._scales = text.scales
        objective, *constraints = text.functions
        functions = [text.graph.times(-1.0 if text.maximize else 1.0, objective), *constraints]
        indices = block_indices(blocks, lambda member: position(member, text.n, "indices"))
        separable = separate_graph(text.graph, functions, indices, self.variable_name)
        super().__init__(separable, maximize=text.maximize)
        self.default = self.filled(text.guess, text.bounds, np.zeros(0))

    def given_scale_factors(self) -> tuple[Array, Array]:
        """AMPL's factors multiply a quantity, and ours divide it."""
        variables, functions = super().given_scale_factors()
        for owner, factors in enumerate((variables, functions[1:], functions[:1])):
            for index, multiplier in self._scales.get(owner, {}).items():
                factors[index] = 1 / abs(multiplier) if multiplier else np.nan
        return variables, functions

    def scaling(self, evaluator: Evaluator, x: Array) -> Scaling:
        """As AMPL's IPOPT would scale it, unless the file has factors of its own."""
        return super().scaling(evaluator, x) if self._scales else gradient_scaling(evaluator, x)

    def variable_name(self, index: int) -> str:
        names = self._variable_names
        return names[index] if names else super().variable_name(index)

    def constraint_name(self, index: int) -> str:
        names = self._constraint_names
        return names[index] if names else super().constraint_name(index)

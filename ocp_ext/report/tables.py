"""Rows of plain data as text, CSV and JSON."""

from __future__ import annotations

import csv
import io
import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

Rows = Sequence[Mapping[str, Any]]


def _cells(rows: Rows, formats: Mapping[str, str]) -> list[list[str]]:
    columns = list(dict.fromkeys(key for row in rows for key in row))

    def cell(column: str, value: Any) -> str:
        if value is None:
            return "-"
        return format(value, formats.get(column, ".4g")) if isinstance(value, float) else str(value)

    return [columns, *([cell(column, row.get(column)) for column in columns] for row in rows)]


def as_text(rows: Rows, formats: Mapping[str, str] | None = None) -> str:
    """Aligned columns: words to the left, and numbers to the right."""
    header, *body = _cells(rows, formats or {})
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    words = [any(isinstance(row.get(column), str) for row in rows) for column in header]
    lines = [
        "  ".join(
            c.ljust(w) if left else c.rjust(w)
            for c, w, left in zip(line, widths, words, strict=True)
        )
        for line in (header, ["-" * width for width in widths], *body)
    ]
    return "\n".join(line.rstrip() for line in lines)


def as_markdown(rows: Rows, formats: Mapping[str, str] | None = None) -> str:
    header, *body = _cells(rows, formats or {})
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *body))


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula, marked so that it stays text."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def csv_text(header: Iterable[str], lines: Iterable[Iterable[Any]]) -> str:
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(itertools.chain([header], lines))
    text = stream.getvalue()
    return text if text.isascii() else f"\ufeff{text}"  # without the mark, Excel garbles "θ"


def as_csv(rows: Rows) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = ([_inert(row.get(column)) for column in columns] for row in rows)
    return csv_text(map(_inert, columns), lines)


def as_json(rows: Rows, format_version: int) -> str:
    """JSON has no NaN or infinity, so those become null."""
    plain = [
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
        for row in rows
    ]
    return json.dumps({"format_version": format_version, "rows": plain}, indent=2) + "\n"

"""Rows of plain data as text, Markdown, HTML, CSV, JSON and a pandas DataFrame.

A row is a dictionary from column to value. `formats` gives a column's format for floats.
"""

from __future__ import annotations

import csv
import html
import io
import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas

Rows = Sequence[Mapping[str, Any]]

_FORMULA_STARTS = tuple("=+-@\t\r")  # a spreadsheet runs a cell that starts so
_MOST_HTML_ROWS = 60  # a notebook shows the first and last rows of a longer table
# Notebooks typeset what stands between dollar signs, except in elements of these classes.
_NO_TYPESETTING = "tex2jax_ignore mathjax_ignore"


def as_text(rows: Rows, formats: Mapping[str, str] | None = None) -> str:
    """Return aligned columns, with words to the left and numbers to the right."""
    header, *body = _cells(rows, formats or {})
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    aligners = [str.ljust if _holds_words(rows, column) else str.rjust for column in header]
    rule = ["-" * width for width in widths]
    lines = []
    for line in (header, rule, *body):
        cells = zip(aligners, line, widths, strict=True)
        lines.append("  ".join(align(cell, width) for align, cell, width in cells).rstrip())
    return "\n".join(lines)


def as_markdown(rows: Rows, formats: Mapping[str, str] | None = None) -> str:
    """Return a Markdown table."""
    header, *body = _cells(rows, formats or {})
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *body))


def as_html(
    rows: Rows,
    formats: Mapping[str, str] | None = None,
    caption: str = "",
    notes: Sequence[str] = (),
) -> str:
    """Return a table for a notebook's `_repr_html_`, with `notes` as paragraphs under it.

    No name is read as markup or as a formula.
    """
    header, *body = _cells(rows, formats or {})
    sides = ["left" if _holds_words(rows, column) else "right" for column in header]
    if len(body) > _MOST_HTML_ROWS:
        half = _MOST_HTML_ROWS // 2
        body = [*body[:half], ["..."] * len(header), *body[-half:]]

    def line(tag: str, cells: Sequence[str]) -> str:
        marked = (
            f'<{tag} style="text-align: {side}">{_escaped(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(marked)}</tr>"

    title = f"<caption>{_escaped(caption)}</caption>" if caption else ""
    lines = "\n".join(line("td", cells) for cells in body)
    paragraphs = "".join(f'\n<p class="{_NO_TYPESETTING}">{_escaped(note)}</p>' for note in notes)
    return (
        f'<table class="{_NO_TYPESETTING}">{title}\n<thead>{line("th", header)}</thead>\n'
        f"<tbody>\n{lines}\n</tbody></table>{paragraphs}"
    )


def as_csv(rows: Rows) -> str:
    """Return CSV in which no text is taken for a formula."""
    columns = _columns(rows)
    lines = ([_without_formula(row.get(column)) for column in columns] for row in rows)
    return csv_text(map(_without_formula, columns), lines)


def csv_text(header: Iterable[str], lines: Iterable[Iterable[Any]]) -> str:
    """Return the cells as CSV, with a byte-order mark if they are not all ASCII."""
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(itertools.chain([header], lines))
    text = stream.getvalue()
    return text if text.isascii() else f"\ufeff{text}"  # without the mark, Excel garbles "θ"


def as_json(rows: Rows, format_version: int) -> str:
    """Return the rows as JSON. It has no NaN or infinity, so those become null."""
    plain = [
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
        for row in rows
    ]
    return json.dumps({"format_version": format_version, "rows": plain}, indent=2) + "\n"


def as_data_frame(data: Rows | Mapping[str, Any]) -> pandas.DataFrame:
    """Return rows, or a dictionary of columns, as a DataFrame."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas() needs pandas: pip install 'ocp_ext[pandas]'.") from None
    return pandas.DataFrame(data)


def _columns(rows: Rows) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))


def _holds_words(rows: Rows, column: str) -> bool:
    return any(isinstance(row.get(column), str) for row in rows)


def _cells(rows: Rows, formats: Mapping[str, str]) -> list[list[str]]:
    """Return the header, and then each row, as text."""
    columns = _columns(rows)

    def cell(column: str, value: Any) -> str:
        if value is None:
            return "-"
        return format(value, formats.get(column, ".4g")) if isinstance(value, float) else str(value)

    return [columns, *([cell(column, row.get(column)) for column in columns] for row in rows)]


def _escaped(text: str) -> str:
    # In an element of its own, a dollar sign cannot open a formula in any notebook.
    return html.escape(text).replace("$", "<span>$</span>")


def _without_formula(cell: Any) -> Any:
    """Mark text that a spreadsheet would run as a formula, so that it stays text."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell

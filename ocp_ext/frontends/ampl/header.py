"""The header of an `.nl` file, and a quick check that the rest is all there.

Both take little memory, so that a file which is too large or cut short is refused before any.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from typing import TextIO

from ocp_ext.size_limits import MAX_ENTRIES, MAX_VARIABLES

HEADER_LINES = 10
_LONGEST_LINE, _CHUNK = 1 << 16, 1 << 20
# The first line of a segment: its letter, and its second number. No other line starts so.
_SEGMENT = re.compile(r"\n[ \t]*([CJGOrbVSxdk])[ \t]*\d*[ \t]*(\d{0,18})")
_CONTENT = re.compile(r"\n(?=[ \t]*\d)")


class Unreadable(Exception):
    """Why the file cannot be read faithfully."""


@dataclass(frozen=True)
class Header:
    n: int
    m: int
    objectives: int
    jacobian_entries: int
    gradient_entries: int
    defined_variables: int


def read_header(stream: TextIO) -> Header:
    """Refuses what is no continuous nonlinear program of a size that can be solved."""
    lines: list[list[str]] = []
    while len(lines) < HEADER_LINES and (line := stream.readline(_LONGEST_LINE)):
        if words := line.partition("#")[0].split():
            lines.append(words)
    if not lines:
        raise Unreadable("it is empty")
    if re.match(r"b\d", lines[0][0]):
        raise Unreadable("it is in binary form. Write it as text, with 'write gNAME;' in AMPL")
    if not lines[0][0].startswith("g"):
        raise Unreadable("it does not start with 'g', as an .nl file in text form does")
    if len(lines) < HEADER_LINES:
        raise Unreadable("it ends within its header")
    for words in lines[1:]:
        if not all(re.fullmatch(r"[0-9]{1,18}", word) for word in words):
            raise Unreadable(f"its header has {' '.join(words)!r:.60}, where counts are expected")
    sizes, nonlinear, _, _, functions, discrete, entries, _, defined = (
        [*map(int, words), *[0] * 6] for words in lines[1:]
    )
    n, m, objectives, _, _, logical = sizes[:6]
    for count, most, what in (
        (n, MAX_VARIABLES, f"variables, and the limit is {MAX_VARIABLES:,}"),
        (m, MAX_VARIABLES, f"constraints, and the limit is {MAX_VARIABLES:,}"),
        (entries[0], MAX_ENTRIES, f"entries in its Jacobian, and the limit is {MAX_ENTRIES:,}"),
        (objectives, 1, "objectives; keep one"),
        (sum(discrete), 0, "integer or binary variables, and only continuous ones are solved"),
        (functions[1], 0, "external functions, whose code is not in the file"),
        (sum(nonlinear[2:4]), 0, "complementarity conditions; write them as ordinary constraints"),
        (logical, 0, "logical constraints; write them as ordinary constraints"),
    ):
        if count > most:
            raise Unreadable(f"it has {count:,} {what}")
    return Header(n, m, objectives, entries[0], entries[1], sum(defined))


def check_complete(stream: TextIO, header: Header) -> None:
    """Reads on to the end. A file cut between two segments would parse as another problem."""
    segments, entries = Counter[str](), Counter[str]()
    lines, lines_due, last_line = 0, 0, ""
    while chunk := stream.read(_CHUNK):
        chunk = "\n" + chunk + stream.readline(_LONGEST_LINE)
        lines, start = lines + chunk.count("\n") - 1, 0
        for found in _SEGMENT.finditer(chunk):
            letter, count, start = found[1], int(found[2] or 0), found.end()
            segments[letter] += 1
            entries[letter] += count
            lines_due = {"b": header.n, "r": header.m, "J": count, "G": count}.get(letter, 0)
        if lines_due > 0:
            lines_due -= len(_CONTENT.findall(chunk, start))
        last_line = chunk.rpartition("\n")[2]
    for found_count, promised, what in (
        (segments["C"] + segments["O"], header.m + header.objectives, "constraints and objectives"),
        (segments["b"] + segments["r"] * (header.m > 0), 1 + (header.m > 0), "lists of bounds"),
        (entries["J"], header.jacobian_entries, "entries of the Jacobian"),
        (entries["G"], header.gradient_entries, "entries of the gradient"),
    ):
        if found_count != promised:
            raise Unreadable(
                f"it has {found_count:,} {what} where its header promises {promised:,}, so it is "
                "incomplete or damaged"
            )
    if last_line.strip("\0\x1a \t") and "#" not in last_line:
        raise Unreadable(
            "it ends in the middle of a line, so its last number may be cut short. Write it "
            "again, or end it with a line break if it is whole"
        )
    if lines_due > 0 or lines < header.n + header.m:
        raise Unreadable("it ends too early")

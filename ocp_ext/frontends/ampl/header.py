"""The header of an `.nl` file, and a quick check that the rest is all there.

Both take little memory, so that a file which is too large or cut short is refused before it is
parsed.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from typing import TextIO

from ocp_ext.size_limits import MAX_ENTRIES, MAX_VARIABLES

HEADER_LINES = 10
# How many characters are read at a time, so that a damaged file cannot fill the memory.
_LONGEST_LINE = 1 << 16
_CHUNK = 1 << 20
# The first line of a segment: its letter, and its second number. No other line starts so.
_SEGMENT = re.compile(r"\n[ \t]*([CJGOrbVSxdk])[ \t]*\d*[ \t]*(\d{0,18})")
# The start of a line of numbers within a segment.
_CONTENT = re.compile(r"\n(?=[ \t]*\d)")


class Unreadable(Exception):
    """Why the file cannot be read faithfully, as a clause that can follow its name."""


@dataclass(frozen=True)
class Header:
    """The counts that a file promises.

    Attributes:
        n: Variables.
        m: Constraints.
        objectives: None or one.
        jacobian_entries: Nonzeros in the constraints' Jacobian.
        gradient_entries: Nonzeros in the objective's gradient.
        defined_variables: Named expressions, which are numbered after the variables.
    """

    n: int
    m: int
    objectives: int
    jacobian_entries: int
    gradient_entries: int
    defined_variables: int


def read_header(stream: TextIO) -> Header:
    """Read the header. Raises `Unreadable` unless it is that of a program that can be solved."""
    sizes, nonlinear, _, _, functions, discrete, entries, _, defined = _lines_of_counts(stream)
    n, m, objectives, _, _, logical = sizes[:6]
    complementarity = nonlinear[2] + nonlinear[3]  # linear and nonlinear ones are counted apart
    for count, most, what in (
        (n, MAX_VARIABLES, f"variables, and the limit is {MAX_VARIABLES:,}"),
        (m, MAX_VARIABLES, f"constraints, and the limit is {MAX_VARIABLES:,}"),
        (entries[0], MAX_ENTRIES, f"entries in its Jacobian, and the limit is {MAX_ENTRIES:,}"),
        (objectives, 1, "objectives; keep one"),
        (sum(discrete), 0, "integer or binary variables, and only continuous ones are solved"),
        (functions[1], 0, "external functions, whose code is not in the file"),
        (complementarity, 0, "complementarity conditions; write them as ordinary constraints"),
        (logical, 0, "logical constraints; write them as ordinary constraints"),
    ):
        if count > most:
            raise Unreadable(f"it has {count:,} {what}")
    return Header(n, m, objectives, entries[0], entries[1], sum(defined))


def _lines_of_counts(stream: TextIO) -> list[list[int]]:
    """The header's lines after the first. Counts that a writer left off at the end are zero."""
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
    return [[*map(int, words), *[0] * 6] for words in lines[1:]]


def check_complete(stream: TextIO, header: Header) -> None:
    """Read on to the end, and raise `Unreadable` if anything that the header promises is missing.

    A file that was cut between two segments would otherwise parse as another problem.
    """
    segments = Counter[str]()  # how many there are of each letter
    entries = Counter[str]()  # the sum of their second numbers
    lines = 0
    lines_due = 0  # what the latest segment still lacks
    last_line = ""
    while chunk := stream.read(_CHUNK):
        chunk = "\n" + chunk + stream.readline(_LONGEST_LINE)
        lines += chunk.count("\n") - 1
        start = 0
        for found in _SEGMENT.finditer(chunk):
            letter = found[1]
            count = int(found[2] or 0)
            start = found.end()
            segments[letter] += 1
            entries[letter] += count
            lines_due = {"b": header.n, "r": header.m, "J": count, "G": count}.get(letter, 0)
        if lines_due > 0:
            lines_due -= len(_CONTENT.findall(chunk, start))
        last_line = chunk.rpartition("\n")[2]
    has_constraints = header.m > 0
    for found_count, promised, what in (
        (segments["C"] + segments["O"], header.m + header.objectives, "constraints and objectives"),
        (segments["b"] + segments["r"] * has_constraints, 1 + has_constraints, "lists of bounds"),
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

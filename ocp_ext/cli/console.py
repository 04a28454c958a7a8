"""Output that survives any console encoding, and the progress lines of a study."""

from __future__ import annotations

import codecs
import io
import logging
import sys
import time
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager

_SPELL_OUT = "ocp_ext.spell_out"


def tolerate_any_encoding() -> None:
    """Make the standard streams spell out a character that their encoding lacks.

    Windows, for one, writes redirected output in a code page that has no Greek letters.
    """
    codecs.register_error(_SPELL_OUT, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_SPELL_OUT)


@contextmanager
def showing_log(name: str) -> Iterator[None]:
    """Print what this logger says to standard error, with the minutes and seconds so far."""
    started = time.monotonic()

    class Elapsed(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            minutes, seconds = divmod(int(time.monotonic() - started), 60)
            return f"[{minutes}:{seconds:02}] {record.getMessage()}"

    handler = logging.StreamHandler()
    handler.setFormatter(Elapsed())
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    """Return "rho" for ρ, "2" for ², "l" for ł, and Python's escape where there is no likeness."""
    plain = unicodedata.normalize("NFKD", character)[0]
    if plain.isascii():
        return plain
    match unicodedata.name(plain, "").split():
        case ["GREEK" | "LATIN", "SMALL", "LETTER", letter, *_]:
            return letter.lower()
        case ["GREEK" | "LATIN", "CAPITAL", "LETTER", letter, *_]:
            return letter.capitalize()
        case ["MINUS", "SIGN"] | [_, "DASH"]:
            return "-"
    return character.encode("ascii", "backslashreplace").decode()

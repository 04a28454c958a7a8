"""The user's names, made safe for C and kept apart from our own."""

from __future__ import annotations

import json
import re
import unicodedata
from collections.abc import Container, Iterable

_LONGEST = 56  # C99 tells 63 characters apart, and a suffix may follow

# The keywords of C and of C++, which may include the header, and the macros in lower or mixed case
# that standard headers and compilers define.
_RESERVED = frozenset(
    """
    alignas alignof and and_eq asm assert auto bitand bitor bool break case catch char char8_t
    char16_t char32_t class co_await co_return co_yield compl complex concept const const_cast
    consteval constexpr constinit continue decltype default delete do double dynamic_cast else enum
    errno explicit export extern false far float for friend goto i386 if imaginary inline int
    interface linux long math_errhandling mips mutable namespace near new noexcept noreturn not
    not_eq nullptr operator or or_eq pascal private protected public register reinterpret_cast
    requires restrict return short signed sizeof small sparc static static_assert static_cast stderr
    stdin stdout struct sun switch template this thread_local throw true try typedef typeid typename
    typeof typeof_unqual union unix unsigned using virtual void volatile wchar_t while xor xor_eq I
    """.split()  # noqa: SIM905
)
# Most macros are in capitals, and no list of them is complete. Short ones, as T or CA, are safe.
_LIKE_A_MACRO = re.compile(
    r"[A-Z][A-Z0-9_]{2,}|M_(E|PI|LN|LOG|SQRT|[12]_)\w*|L_\w{5,}|P_tmpdir|(PRI|SCN)\w+|casadi_\w*"
)


def unused_name(wanted: str, taken: Container[str]) -> str:
    """`wanted`, with as many underscores appended as make it new."""
    while wanted in taken:
        wanted += "_"
    return wanted


def c_identifiers(names: Iterable[str]) -> dict[str, str]:
    """A distinct C identifier for each name. A name that is a safe identifier stays as it is."""
    spelled = {name: _spelled(name) for name in names}
    taken = {name for name, identifier in spelled.items() if name == identifier}
    for name, stem in spelled.items():
        if name != stem:
            identifier = stem
            number = 1
            while identifier in taken:
                number += 1
                identifier = _spelled(f"{stem[: _LONGEST - 8].rstrip('_')}_{number}")
            taken.add(identifier)
            spelled[name] = identifier
    return spelled


def in_comment(text: str) -> str:
    """The text in quotes and in ASCII, such that it can neither end a C comment nor start one."""
    quoted = json.dumps(text)
    return re.sub(r"(?<=\*)/|/(?=\*)|(?<=\?)\?", lambda found: f"\\u{ord(found[0]):04x}", quoted)


def _spelled(name: str) -> str:
    letters = "".join(map(_in_ascii, unicodedata.normalize("NFKD", name)))
    identifier = re.sub("_+", "_", letters).lstrip("_")[:_LONGEST]
    if not identifier[:1].isalpha():
        identifier = f"n_{identifier}"
    is_unsafe = identifier in _RESERVED or _LIKE_A_MACRO.fullmatch(identifier)
    return f"{identifier}_" if is_unsafe and not identifier.endswith("_") else identifier


def _in_ascii(character: str) -> str:
    """Accents are dropped, Greek letters are spelled out, and other scripts go by number."""
    if character.isascii():
        return character if character.isalnum() else "_"
    if unicodedata.combining(character):
        return ""
    if greek := re.fullmatch(r"GREEK (\w+) LETTER (\w+)", unicodedata.name(character, "")):
        return greek[2].capitalize() if greek[1] == "CAPITAL" else greek[2].lower()
    return f"u{ord(character):04x}" if character.isalnum() else "_"

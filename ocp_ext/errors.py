"""The errors and warnings that users see."""

from __future__ import annotations

import difflib
from collections.abc import Iterable

# A longer list of the known names would bury the message.
_MAX_LISTED_CHOICES = 20


class ModelError(ValueError):
    """The problem, or what was asked of it, is wrong. It is raised before any solving."""


class OptionError(ModelError, TypeError):
    """A keyword does not exist. It is also a `TypeError`, which Python raises in that case."""


class ConvergenceWarning(UserWarning):
    """A solve ended at a point that does not pass the optimality check."""


class AccuracyWarning(UserWarning):
    """The discretised problem is solved, but the result is far from solving the model's equations.

    The mesh is too coarse, or the controls chatter. The message says which, and what to do.
    """


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """The message that there is no `kind` called `name`, with the closest of the `known` names."""
    choices = list(known)
    message = f"There is no {kind} {name!r}."
    folded = {choice.casefold(): choice for choice in choices}
    if close := difflib.get_close_matches(str(name).casefold(), folded, n=1):
        message += f" Did you mean {folded[close[0]]!r}?"
    if not choices:
        return message + " None is declared."
    if len(choices) <= _MAX_LISTED_CHOICES:
        message += f" Choose from: {', '.join(choices)}."
    return message

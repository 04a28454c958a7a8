"""Carries exceptions and Ctrl-C across a solver written in C++."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any


class Guard:
    """A context manager that holds a callback's exception until the solver has returned.

    Callbacks go through `run`. The first exception is held, later calls fail without running, and
    the exception is raised when the `with` block ends. Ctrl-C interrupts a callback at once.
    Elsewhere it is held too, since CasADi would turn it into an error of its own.
    """

    def __init__(self) -> None:
        self.error: BaseException | None = None
        self._running = False
        self._previous: Any = None

    def run(self, function: Callable[..., bool | None], *arguments: Any) -> bool:
        """Call `function`, and return whether it failed, by raising or by returning True."""
        if self.error is not None:
            return True
        # The outer `try` also catches a Ctrl-C that arrives during the `finally`.
        try:
            try:
                self._running = True
                return bool(function(*arguments))
            finally:
                self._running = False
        except BaseException as error:
            self.error = error
            return True

    def _on_interrupt(self, number: int, frame: FrameType | None) -> None:
        """Run the previous Ctrl-C handler. Outside a callback, hold what it raises."""
        try:
            self._previous(number, frame)
        except BaseException as error:
            if self._running:
                raise
            self.error = self.error or error

    def __enter__(self) -> Guard:
        previous = signal.getsignal(signal.SIGINT)
        # Python lets only the main thread set a signal handler.
        if callable(previous) and threading.current_thread() is threading.main_thread():
            self._previous = previous
            signal.signal(signal.SIGINT, self._on_interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        if self._previous is not None:
            signal.signal(signal.SIGINT, self._previous)
            self._previous = None
        error = self.error
        self.error = None
        if error is not None:
            raise error

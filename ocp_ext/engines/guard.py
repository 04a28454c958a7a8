"""Carries exceptions and Ctrl-C across a solver written in C++."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any


class Guard:
    """Within `with`, the first exception of a wrapped function is held, and raised at the end.

    Later calls fail without running. Ctrl-C interrupts a wrapped function at once; elsewhere it
    waits, since CasADi would turn it into an error of its own.
    """

    def __init__(self) -> None:
        self.error: BaseException | None = None
        self._running = False
        self._previous: Any = None

    def run(self, function: Callable[..., bool | None], *arguments: Any) -> bool:
        """Whether the call failed."""
        if self.error is not None:
            return True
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
        try:
            self._previous(number, frame)
        except BaseException as error:
            if self._running:
                raise
            self.error = self.error or error

    def __enter__(self) -> Guard:
        previous = signal.getsignal(signal.SIGINT)
        if callable(previous) and threading.current_thread() is threading.main_thread():
            self._previous = previous
            signal.signal(signal.SIGINT, self._on_interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        if self._previous is not None:
            signal.signal(signal.SIGINT, self._previous)
            self._previous = None
        error, self.error = self.error, None
        if error is not None:
            raise error

"""Calls on other processes, of which any may fail or die without harm to the rest."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from functools import partial
from typing import Any

import loky

# Takes a call's number, and its result or the exception that took the result's place.
Receiver = Callable[[int, Any], None]

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_IDLE_SECONDS = 60  # after which a worker whose parent was killed ends itself
_POLL_SECONDS = 0.5  # on Windows, Ctrl-C does not end a wait


def core_count() -> int:
    """Return the number of cores that this process may use, also in a container."""
    return int(loky.cpu_count())


def run_locally(calls: Sequence[Callable[[], Any]], workers: int, receive: Receiver) -> None:
    """Make the calls on new local processes, and hand each outcome to `receive`.

    A pool fails all its calls when one worker dies, so each worker is a pool of its own.
    """
    waiting = list(enumerate(calls))[::-1]
    pools = [_pool() for _ in range(min(workers, len(calls)))]
    running: dict[Future[Any], tuple[int, int]] = {}

    def feed(slot: int) -> None:
        """Give the next call to this worker, which is replaced if it has died."""
        if waiting:
            number, call = waiting.pop()
            try:
                future = pools[slot].submit(call)
            except loky.BrokenProcessPool:
                pools[slot].shutdown(kill_workers=True)
                pools[slot] = _pool()
                future = pools[slot].submit(call)
            running[future] = number, slot

    try:
        for slot in range(len(pools)):
            feed(slot)
        while running:
            for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                number, slot = running[future]
                receive(number, _outcome(future))
                del running[future]
                feed(slot)
    except KeyboardInterrupt:
        _salvage({future: number for future, (number, _) in running.items()}, receive)
        raise
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=True)


def run_on(executor: Executor, calls: Sequence[Callable[[], Any]], receive: Receiver) -> None:
    """Make the calls on the user's executor, and hand each outcome to `receive`.

    The executor stays open. Calls that have not started by the end are withdrawn.
    """
    running: dict[Future[Any], int] = {}
    try:
        for number, call in enumerate(calls):
            try:
                running[executor.submit(call)] = number
            except RuntimeError as error:  # it is broken, or shut down
                receive(number, error)
        while running:
            wait(running, _POLL_SECONDS, FIRST_COMPLETED)
            for future in [future for future in running if future.done()]:
                receive(running[future], _outcome(future))
                del running[future]
    except KeyboardInterrupt:
        _salvage(running, receive)
        raise
    finally:
        for future in running:
            future.cancel()


def _pool() -> Any:
    # Workers that each started a thread for every core would fight over them.
    threads = {name: os.environ.get(name, "1") for name in _THREADS}
    # Ctrl-C is the parent's to handle.
    ignore_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)
    return loky.ProcessPoolExecutor(
        1, timeout=_IDLE_SECONDS, initializer=ignore_ctrl_c, env=threads
    )


def _outcome(future: Future[Any]) -> Any:
    """Return a finished call's result, or the exception that took its place."""
    if future.cancelled():
        return RuntimeError("the executor cancelled the call")
    return future.exception() or future.result()


def _salvage(running: dict[Future[Any], int], receive: Receiver) -> None:
    """Hand over the results that were ready when Ctrl-C came."""
    for future, number in running.items():
        if future.done() and not isinstance(result := _outcome(future), BaseException):
            receive(number, result)

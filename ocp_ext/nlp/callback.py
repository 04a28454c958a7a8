"""A CasADi function whose body is Python code on NumPy views of its buffers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

# Takes the inputs' nonzeros, and fills those outputs that are not None. True means it failed.
Body = Callable[[list[Any], list[Any]], bool | None]


class BufferCallback(ca.Callback):  # type: ignore[misc]
    """A callback that copies nothing. Its methods are those that CasADi calls.

    Args:
        name: The function's name.
        inputs: The name and the sparsity of each input.
        outputs: The name and the sparsity of each output.
        body: Computes the outputs. Its arrays are valid only during the call.
    """

    def __init__(
        self,
        name: str,
        inputs: Mapping[str, ca.Sparsity],
        outputs: Mapping[str, ca.Sparsity],
        body: Body,
    ) -> None:
        super().__init__()
        self._inputs = list(inputs.items())
        self._outputs = list(outputs.items())
        self._sizes = [pattern.nnz() for pattern in inputs.values()]
        self.body = body
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_name_in(self, index: int) -> str:
        return self._inputs[index][0]

    def get_name_out(self, index: int) -> str:
        return self._outputs[index][0]

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return self._inputs[index][1]

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._outputs[index][1]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(
        self, arguments: Sequence[memoryview | None], results: Sequence[memoryview | None]
    ) -> int:
        # CasADi passes no buffer for an input of zeros, or for an output nobody wants.
        inputs = [
            np.frombuffer(buffer) if buffer else np.zeros(size)
            for buffer, size in zip(arguments, self._sizes, strict=True)
        ]
        outputs = [np.frombuffer(buffer) if buffer else None for buffer in results]
        return int(bool(self.body(inputs, outputs)))


_kept: dict[int, tuple[ca.WeakRef, ca.Callback]] = {}


def keep_alive(callback: ca.Callback, companion: ca.Function) -> None:
    """Hold a callback for as long as CasADi holds `companion`.

    A graph does not keep the Python object of a callback alive, and fails once that is gone. The
    companion is an ordinary function that is in every graph that calls the callback.
    """
    forget_unused()
    _kept[id(callback)] = (ca.WeakRef(companion), callback)


def forget_unused() -> None:
    """Release the callbacks of `keep_alive` whose companions are gone."""
    for key, (companion, _) in list(_kept.items()):
        if not companion.alive():
            _kept.pop(key, None)

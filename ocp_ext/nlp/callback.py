"""A CasADi function whose body is Python code on NumPy views of its buffers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

# Takes the inputs' nonzeros, and fills those outputs that are not None. True means it failed.
Body = Callable[[list[Any], list[Any]], bool | None]


class BufferCallback(ca.Callback):  # type: ignore[misc]
    def __init__(
        self,
        name: str,
        inputs: Mapping[str, ca.Sparsity],
        outputs: Mapping[str, ca.Sparsity],
        body: Body,
    ) -> None:
        super().__init__()
        self._inputs, self._outputs = list(inputs.items()), list(outputs.items())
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

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        # CasADi passes no buffer for an input of zeros, or for an output nobody wants.
        inputs = [
            np.frombuffer(buffer) if buffer else np.zeros(size)
            for buffer, size in zip(arguments, self._sizes, strict=True)
        ]
        outputs = [np.frombuffer(buffer) if buffer else None for buffer in results]
        return int(bool(self.body(inputs, outputs)))

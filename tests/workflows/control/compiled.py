"""Calls an exported controller from Python."""

import ctypes
import re

import numpy as np

COMPILE = ["cc", "-std=c99", "-shared", "-fPIC", "-o", "controller.so"]


def compiled_step(folder, move_size):
    """(time, the states) -> (the status, the move), with the exported parameters and signals."""
    library = ctypes.CDLL(str(folder / "controller.so"))
    # Every array of the header's structures has entries of eight bytes.
    header = (folder / "controller.h").read_text()
    room = 100 + sum(
        int(a) * int(b or 1) for a, b in re.findall(r"\[(\d+)\](?:\[(\d+)\])?;", header)
    )
    arrays = memory, inputs, outputs = np.zeros(room), np.zeros(room), np.zeros(move_size)
    to_memory, to_inputs, to_outputs = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
    library.controller_init(to_memory, to_inputs)

    def step(time, states):
        now = ctypes.c_double(time)
        inputs[: len(states)] = states
        library.controller_forecast(to_memory, now, to_inputs)
        return library.controller_step(to_memory, now, to_inputs, to_outputs), outputs.copy()

    step.memory = memory
    return step

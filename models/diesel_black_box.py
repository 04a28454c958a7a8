"""The diesel problem with the engine as NumPy code, which is the paper's real setting."""

from functools import partial
from typing import Any

import numpy as np

import ocp_ext as ox

from . import diesel
from .diesel_engine import engine

CYCLE_UNITS = diesel.CYCLE_UNITS
CYCLE_MARKERS = diesel.CYCLE_MARKERS


def numpy_engine(z: Any, clipped: bool = False) -> Any:
    with np.errstate(invalid="ignore"):  # NaN beyond the maps makes the solver step back
        out = engine(z[:5], z[5:9], z[9], np, clipped=clipped)
    return [*out.rates, *out[1:]]


def build(case: str = "b", cycle: Any = None) -> ox.Ocp:
    function = numpy_engine if cycle is None else partial(numpy_engine, clipped=True)
    return diesel.build(case, ox.BlackBox(function, 10, 10, vectorized=True), cycle)

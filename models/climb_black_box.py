"""The minimum time to climb, with SciPy's interpolators inside a black box."""

from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, RBFInterpolator

import ocp_ext as ox

from . import climb

OPTIMUM = climb.OPTIMUM
_TABLES = {name: CubicSpline(*table) for name, table in climb.TABLES.items()}
_THRUST = RBFInterpolator(*climb.thrust_samples(), kernel="cubic", degree=1)


def _thrust(mach: Any, h: Any) -> Any:
    return _THRUST(np.column_stack([mach, h]) / climb.THRUST_UNITS)


def aircraft(z: Any) -> Any:
    return climb.rates(z, _TABLES, _thrust, np)


def build() -> ox.Ocp:
    return climb.build(ox.BlackBox(aircraft, 5, 4, vectorized=True))

"""The dictionary that `casadi.nlpsol` takes, with the arguments of its call as further keys."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.nlp.element import Element
from ocp_ext.nlp.problem import Instance, Nlp


def from_dictionary(problem: Mapping[str, Any]) -> Nlp:
    """Takes x, f and g, and x0, lbx, ubx, lbg and ubg."""
    x = problem["x"]
    kind = type(x)
    outputs = ca.densify(ca.vertcat(kind(problem.get("f", 0)), problem.get("g", kind(0, 1))))
    n, m = x.numel(), outputs.numel() - 1

    def numbers(key: str, default: float, size: int) -> Array:
        return np.broadcast_to(np.ravel(problem.get(key, default)), size).astype(float)

    function = ca.Function("problem", [x, kind.sym("data", 0)], [outputs])
    weights = sparse.eye_array(1 + m, format="csr")
    element = Element("the problem", function, np.arange(n)[None], np.zeros((1, 0), int), weights)
    instance = Instance(
        numbers("x0", 0, n),
        numbers("lbx", -np.inf, n),
        numbers("ubx", np.inf, n),
        numbers("lbg", -np.inf, m),
        numbers("ubg", np.inf, m),
        np.zeros(0),
    )
    return Nlp(sparse.csr_array((1 + m, n)), [element], instance)

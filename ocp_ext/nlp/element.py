"""The element: a small function, evaluated at many index sets, that enters the rows linearly."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
from scipy import sparse

from ocp_ext.arrays import Indices


@dataclass(frozen=True, eq=False)
class Element:
    """Adds `weights @ concatenate([function(x[v], data[d]) for v, d in points])` to (f, g).

    Points may share variables, as they do on a free final time.
    """

    name: str
    function: ca.Function  # (variables, data) -> outputs, all dense columns
    variables: Indices  # (points, inputs), into x
    data: Indices  # (points, data inputs), into Instance.data
    weights: sparse.csr_array  # (1 + rows, points * outputs); row 0 is the objective
    expand: bool = True  # false for graphs that would be huge as scalar operations

    @property
    def points(self) -> int:
        return int(self.variables.shape[0])

    @property
    def inputs(self) -> int:
        return int(self.variables.shape[1])

    @property
    def outputs(self) -> int:
        return int(self.function.numel_out(0))

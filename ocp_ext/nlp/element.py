"""The element: a small function, evaluated at many index sets, that enters an NLP linearly."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
from scipy import sparse

from ocp_ext.arrays import Indices


@dataclass(frozen=True, eq=False)
class Element:
    """Adds `weights @ concatenate([function(x[v], data[d]) for v, d in points])` to (f, g).

    Points may share variables, as they do on a free final time.

    Attributes:
        name: What messages call it.
        function: (variables, data) -> outputs, all dense columns.
        variables: Indices into x, shaped (points, inputs).
        data: Indices into `Instance.data`, shaped (points, data inputs).
        weights: Shaped (1 + constraints, points × outputs). Its first row is the objective's.
        expand: Whether it may be expanded into scalar operations. Some graphs would be huge so.
    """

    name: str
    function: ca.Function
    variables: Indices
    data: Indices
    weights: sparse.csr_array
    expand: bool = True

    @property
    def points(self) -> int:
        """The number of index sets at which it is evaluated."""
        return int(self.variables.shape[0])

    @property
    def inputs(self) -> int:
        """The number of variables at each point."""
        return int(self.variables.shape[1])

    @property
    def outputs(self) -> int:
        """The number of outputs at each point."""
        return int(self.function.numel_out(0))

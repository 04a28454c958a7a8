"""The builder of an NLP that one or more phases add their parts to."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ocp_ext.arrays import Indices
from ocp_ext.modeling.quantities import Quantity
from ocp_ext.nlp.builder import Builder, Terms
from ocp_ext.size_limits import MAX_ENTRIES
from ocp_ext.transcription.size_check import check_size, estimated_entries

NONE = np.zeros(0, dtype=np.intp)  # no indices


class OcpBuilder(Builder):
    """A builder that also knows what the phases share, and keeps to the size limits.

    Args:
        link_names: The names of the constraints that join phases.

    Attributes:
        links: The indices of those constraints.
    """

    def __init__(self, link_names: Sequence[str] = ()) -> None:
        super().__init__()
        self.links = self.constraints.add((len(link_names),), link_names.__getitem__)
        self._constants: dict[str, Indices] = {}

    def constant(self, quantity: Quantity) -> Indices:
        """The variables of a quantity that is constant in time, which several phases may hold."""
        if quantity.name not in self._constants:
            indices = self.variables.add((quantity.size,), quantity.entry_name)
            self._constants[quantity.name] = indices
        return self._constants[quantity.name]

    def add_element(
        self,
        name: str,
        function: ca.Function,
        variables: Indices,
        data: Indices,
        terms: Sequence[Terms],
        *,
        expand: bool = True,
    ) -> int:
        if variables.size * function.numel_out(0) > MAX_ENTRIES:  # only then can it be too dense
            points = len(variables)
            what = f"{points:,} points"
            check_size(what, self.variables.size, points * estimated_entries(function))
            check_size(what, self.variables.size, points * function.jac_sparsity(0, 0).nnz())
        return super().add_element(name, function, variables, data, terms, expand=expand)

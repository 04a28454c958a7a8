"""Finds which entries of a column of symbols an expression such as `x[2:]` selects."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp_ext.arrays import Indices


def entries_of(column: ca.SX | ca.MX, selection: ca.SX | ca.MX) -> Indices | None:
    """Where the nonzeros of `selection` lie in `column`. None if it is not merely such entries."""
    picked = ca.Function("picked", [column], [selection], {"allow_free": True})
    if picked.has_free():
        return None
    # Entry i is given the value i. Arithmetic could give whole numbers too, but not also cos i.
    count = np.arange(column.numel())
    found, again = (np.array(picked(probe).nonzeros()) for probe in (count, np.cos(count)))
    is_selection = np.isin(found, count).all() and np.allclose(np.cos(found), again, 0, 1e-12)
    return found.astype(np.intp) if is_selection else None

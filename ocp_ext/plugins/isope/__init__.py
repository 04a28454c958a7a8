"""Dual ISOPE: the best set-points of a plant, from a wrong model and few measurements.

ISOPE stands for integrated system optimisation and parameter estimation. With set-points c, a cost
Q(c, y) and a model y = F(c, α), each iteration fits α to the last plant run cᵢ and solves

    minimise  Q(c, F(c, α)) − λᵀ(c − cᵢ) + ρ‖c − cᵢ‖²,

where the modifier λ is the model's gradient of the cost minus the plant's. The dual variant takes
the plant's gradient from the last n + 1 runs. It therefore confines c to the conditioning set,
in which the differences between those runs stay well conditioned.

By default a trust region and a fitted curvature take the place of ρ. One iteration passes through
the modules in this order:

1. `history` keeps the runs, and corrects the model by `estimation` and `mismatch`.
2. `trust_region` optimises the `corrected` model near the best run.
3. `stopping` tests whether that run is the plant's optimum.
4. `steps` and `placement` choose the next run, within the `region` and the `conditioning` set.

`planner` ties these together, and `campaign` keeps the `state` between runs.

Reference:
    W. Tadej and P. Tatjewski, "Analysis of an ISOPE-type dual algorithm for optimizing control and
    nonlinear optimization" (2001). Equation numbers in this package are that paper's.
"""

from ocp_ext.plugins.isope.plugin import Isope
from ocp_ext.plugins.isope.session import IsopeSession

__all__ = ["Isope", "IsopeSession"]

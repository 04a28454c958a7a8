"""`ox.nlpsol`, which is made and called as `casadi.nlpsol` is.

- `function` is the `casadi.Function` that users get, and `sensitivity` gives its derivatives.
- `options` sorts CasADi's options.
- `calls` answers a call with numbers. With the plugin "ipopt" it first tries `native`, which is
  CasADi's own IPOPT on the user's graph, and turns to the driver only if `check` rejects its point.
"""

from ocp_ext.adapters.casadi_nlpsol.function import NlpSolver, nlpsol

__all__ = ["NlpSolver", "nlpsol"]

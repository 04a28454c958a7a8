"""`ox.nlpsol`, which is made and called as `casadi.nlpsol` is.

- `function` is the `casadi.Function` that users get. In a graph it is a `node`, whose derivatives
  come from `sensitivity`.
- `problems` and `options` take what CasADi's `nlpsol` takes.
- `calls` answers a call with numbers. With the plugin "ipopt" it first tries `native`, which is
  CasADi's own IPOPT on the user's graph, and turns to the driver only if `check` rejects its point.
"""

from ocp_ext.adapters.casadi_nlpsol.function import NlpSolver, nlpsol

__all__ = ["NlpSolver", "nlpsol"]

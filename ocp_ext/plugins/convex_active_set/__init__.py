"""Generalised Newton with active sets, for controls that must lie in convex sets.

With a control cost γ/2 |u|² and the adjoint λ, a control is optimal when u = P(−λ/γ), where P is
the projection onto its set. Each outer iteration (`newton`) linearises the dynamics and keeps the
sets as they are. An inner method (`subproblem`) solves that linear-quadratic problem, with a
forward and an adjoint sweep for each product with the reduced Hessian. `reduced` declares what
these two need of a problem, and the `ocp_` and `pde_` modules supply it.

Reference: D. Wachsmuth, "Numerical solution of optimal control problems with convex control
constraints", Preprint 31-2005, Institut für Mathematik, TU Berlin.
"""

from ocp_ext.plugins.convex_active_set.plugin import ConvexActiveSet

__all__ = ["ConvexActiveSet"]

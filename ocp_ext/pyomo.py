"""Importing this module registers the solver "ocp_ext" with Pyomo.

It is then in `pyomo.environ.SolverFactory`, and in the factory of `pyomo.contrib.solver`.
`replace_ipopt` registers it under IPOPT's names as well.
"""

from ocp_ext.adapters.pyomo import registration as _registration
from ocp_ext.adapters.pyomo.legacy import PyomoSolver
from ocp_ext.adapters.pyomo.registration import replace_ipopt

__all__ = ["PyomoSolver", "replace_ipopt"]

_registration.register()

"""Optimal control for CasADi and Pyomo, with solver plugins compared against stock IPOPT."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ocp_ext.comparing import Comparison, compare
from ocp_ext.errors import ConvergenceWarning, ModelError
from ocp_ext.modeling.mesh import BSpline, Gauss, Lobatto, MultipleShooting, Radau, SingleShooting
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.modeling.phases import Phases
from ocp_ext.modeling.quantities import Free
from ocp_ext.modeling.sets import Ball, Box, PolarSet, Polytope, ProjectionSet, inside
from ocp_ext.nlp.blackbox import BlackBox
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.status import Status
from ocp_ext.solution.solution import Solution
from ocp_ext.solve import Solver, solve
from ocp_ext.trajectory import Trajectory

if TYPE_CHECKING:
    from ocp_ext.drop_in import nlpsol
    from ocp_ext.flow import limited_flow
    from ocp_ext.modeling.pde import NonlinearTerm, PdeProblem, Tracking
    from ocp_ext.modeling.setpoint import SetpointProblem
    from ocp_ext.modeling.signal_files import Signals, read_signals
    from ocp_ext.plugins.convex_active_set import ConvexActiveSet
    from ocp_ext.plugins.filter_sqp import FilterSQP
    from ocp_ext.plugins.ipopt import Ipopt, IpoptLBFGS
    from ocp_ext.plugins.isope import Isope, IsopeSession
    from ocp_ext.plugins.limited_integrator import LimitedIntegrator
    from ocp_ext.plugins.partitioned import PartitionedBFGS, PartitionedSecant
    from ocp_ext.refinement import refine
    from ocp_ext.solution.saving import load
    from ocp_ext.sweeping import Sweep, sweep

# Loaded on first use, to keep the import quick.
_LAZY = {
    "Ipopt": "plugins.ipopt",
    "IpoptLBFGS": "plugins.ipopt",
    "PartitionedBFGS": "plugins.partitioned",
    "PartitionedSecant": "plugins.partitioned",
    "SetpointProblem": "modeling.setpoint",
    "Isope": "plugins.isope",
    "IsopeSession": "plugins.isope",
    "PdeProblem": "modeling.pde",
    "NonlinearTerm": "modeling.pde",
    "Tracking": "modeling.pde",
    "ConvexActiveSet": "plugins.convex_active_set",
    "FilterSQP": "plugins.filter_sqp",
    "LimitedIntegrator": "plugins.limited_integrator",
    "limited_flow": "flow",
    "refine": "refinement",
    "nlpsol": "drop_in",
    "sweep": "sweeping",
    "Sweep": "sweeping",
    "Signals": "modeling.signal_files",
    "load": "solution.saving",
    "read_signals": "modeling.signal_files",
}

__all__ = [
    "BSpline",
    "Ball",
    "BlackBox",
    "Box",
    "Comparison",
    "ConvergenceWarning",
    "ConvexActiveSet",
    "FilterSQP",
    "Free",
    "Gauss",
    "Ipopt",
    "IpoptLBFGS",
    "Isope",
    "IsopeSession",
    "LimitedIntegrator",
    "Lobatto",
    "ModelError",
    "MultipleShooting",
    "Nlp",
    "NonlinearTerm",
    "Ocp",
    "PartitionedBFGS",
    "PartitionedSecant",
    "PdeProblem",
    "Phases",
    "PolarSet",
    "Polytope",
    "ProjectionSet",
    "Radau",
    "SetpointProblem",
    "Signals",
    "SingleShooting",
    "Solution",
    "Solver",
    "Status",
    "Sweep",
    "Tracking",
    "Trajectory",
    "compare",
    "inside",
    "limited_flow",
    "load",
    "nlpsol",
    "read_signals",
    "refine",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'ocp_ext' has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)

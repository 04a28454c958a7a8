"""Optimal control for CasADi and Pyomo, with solver plugins compared against stock IPOPT."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ocp_ext.errors import AccuracyWarning, ConvergenceWarning, ModelError
from ocp_ext.modeling.mesh import BSpline, Gauss, Lobatto, MultipleShooting, Radau, SingleShooting
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.modeling.phases import Phases
from ocp_ext.modeling.quantities import Free
from ocp_ext.modeling.sets import Ball, Box, PolarSet, Polytope, ProjectionSet, inside
from ocp_ext.nlp.blackbox.symbolic import BlackBox
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.status import Status
from ocp_ext.solution.solution import Solution, load
from ocp_ext.solve import Solver, solve
from ocp_ext.trajectory import Trajectory
from ocp_ext.workflows.comparison import Comparison, compare

if TYPE_CHECKING:
    from ocp_ext.adapters.casadi_nlpsol import nlpsol
    from ocp_ext.io.fmu import from_fmu
    from ocp_ext.io.signals import Signals, read_signals
    from ocp_ext.modeling.pde.problem import NonlinearTerm, PdeProblem, Tracking
    from ocp_ext.modeling.setpoint.problem import SetpointProblem
    from ocp_ext.plugins.convex_active_set import ConvexActiveSet
    from ocp_ext.plugins.filter_sqp import FilterSQP
    from ocp_ext.plugins.ipopt.partitioned import PartitionedBFGS, PartitionedSecant
    from ocp_ext.plugins.ipopt.standard import Ipopt, IpoptLBFGS, IpoptStock
    from ocp_ext.plugins.isope import Isope, IsopeSession
    from ocp_ext.plugins.limited_integrator import LimitedIntegrator
    from ocp_ext.workflows.control import ClosedLoop, Controller, Move
    from ocp_ext.workflows.fitting import Fit, fit
    from ocp_ext.workflows.gradient_flow import limited_flow
    from ocp_ext.workflows.mesh_refinement import refine
    from ocp_ext.workflows.open_loop import simulate
    from ocp_ext.workflows.sweeps import Sweep, sweep

__version__ = "0.2.0"

# Loaded on first use, to keep the import quick.
_LAZY = {
    "Ipopt": "plugins.ipopt.standard",
    "IpoptStock": "plugins.ipopt.standard",
    "IpoptLBFGS": "plugins.ipopt.standard",
    "PartitionedBFGS": "plugins.ipopt.partitioned",
    "PartitionedSecant": "plugins.ipopt.partitioned",
    "SetpointProblem": "modeling.setpoint.problem",
    "Isope": "plugins.isope",
    "IsopeSession": "plugins.isope",
    "PdeProblem": "modeling.pde.problem",
    "NonlinearTerm": "modeling.pde.problem",
    "Tracking": "modeling.pde.problem",
    "ConvexActiveSet": "plugins.convex_active_set",
    "FilterSQP": "plugins.filter_sqp",
    "LimitedIntegrator": "plugins.limited_integrator",
    "limited_flow": "workflows.gradient_flow",
    "refine": "workflows.mesh_refinement",
    "nlpsol": "adapters.casadi_nlpsol",
    "sweep": "workflows.sweeps",
    "Sweep": "workflows.sweeps",
    "Signals": "io.signals",
    "read_signals": "io.signals",
    "Controller": "workflows.control",
    "Move": "workflows.control",
    "ClosedLoop": "workflows.control",
    "fit": "workflows.fitting",
    "Fit": "workflows.fitting",
    "simulate": "workflows.open_loop",
    "from_fmu": "io.fmu",
}

__all__ = [
    "AccuracyWarning",
    "BSpline",
    "Ball",
    "BlackBox",
    "Box",
    "ClosedLoop",
    "Comparison",
    "Controller",
    "ConvergenceWarning",
    "ConvexActiveSet",
    "FilterSQP",
    "Fit",
    "Free",
    "Gauss",
    "Ipopt",
    "IpoptLBFGS",
    "IpoptStock",
    "Isope",
    "IsopeSession",
    "LimitedIntegrator",
    "Lobatto",
    "ModelError",
    "Move",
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
    "fit",
    "from_fmu",
    "inside",
    "limited_flow",
    "load",
    "nlpsol",
    "read_signals",
    "refine",
    "simulate",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'ocp_ext' has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)

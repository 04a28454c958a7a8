"""Gradient flow with anti-windup limits, for problems with bounds only.

After Zhang, Du, Hu and Huang, "An unconstrained-like control-based dynamic method for optimization
problems with simple bounds". Equation numbers in this folder are that paper's.
"""

from ocp_ext.plugins.limited_integrator.plugin import LimitedIntegrator

__all__ = ["LimitedIntegrator"]

"""Gradient flow with anti-windup limiters, for problems with bounds only.

The variables θ follow θ' = −K ∇f(θ) in a virtual time τ, with a positive definite gain K. A
variable that is at or beyond a bound, and is pushed outward, gets the rate −k (θ − bound) instead.
The flow comes to rest where the KKT conditions hold. `steady` goes to that point in long implicit
steps, and `tracing` follows the flow accurately.

Reference: Zhang, Du, Hu and Huang, "An unconstrained-like control-based dynamic method for
optimization problems with simple bounds". Equation numbers in this folder are that paper's.
"""

from ocp_ext.plugins.limited_integrator.plugin import LimitedIntegrator

__all__ = ["LimitedIntegrator"]

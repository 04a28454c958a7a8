"""A trust-region filter SQP method.

At the iterate x, with the Lagrangian's Hessian H and the constraints' Jacobian J, the step d solves

    min ∇fᵀd + ½ dᵀH d   with   lbg ≤ g + J d ≤ ubg,   lbx ≤ x + d ≤ ubx,   |d| ≤ Δ.

A filter of pairs (h, f), where h is the ℓ₁ violation, decides whether x + d becomes the iterate.

| Module | Job |
|---|---|
| `iteration` | The main phase: try a step, and adapt Δ to how it did |
| `proposal` | The step to try, relaxed if the linearised constraints cannot be met |
| `rescue` | Corrections and further steps, for a trial point that was rejected |
| `acceptance`, `filter` | The tests that a trial point must pass |
| `subproblem` | The step, from `newton` on a known active set or from a `convexified` QP |
| `restoration`, `elastic` | The phase that only lowers h, for when no step can |
| `published` | The paper's algorithm, without our safeguards |

Reference: E. Rafajłowicz, K. Styczeń and W. Rafajłowicz, "A modified filter SQP method as a tool
for optimal control of nonlinear systems with spatio-temporal dynamics", 2012.
"""

from ocp_ext.plugins.filter_sqp.plugin import FilterSQP

__all__ = ["FilterSQP"]

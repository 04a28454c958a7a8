"""The derivatives of an optimum in the parameters and the bounds, as CasADi expressions.

Let L = f + lam_gᵀ g, and let the active set stay as it is. The optimum then solves these equations:

    ∂L/∂xⱼ = 0 for a free variable,        xⱼ = its bound for one at a bound,
    gᵢ = its bound for an active constraint,   lam_gᵢ = 0 for an inactive one.

Differentiating them gives K dz = B dθ, where z = (x, lam_g) and θ = (p, lbx, ubx, lbg, ubg). The
solver's six outputs follow as C dz + D dθ. Forward mode solves with K, and reverse mode with Kᵀ.
Both take the optimum as an input, so nothing is solved again, and both can be differentiated.
K is regular if the active constraints are independent and the minimum is strict.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocp_ext.frontends.casadi.nlp_dict import ARGUMENTS, DictProblem

# The inputs that move the optimum. A guess does not.
_THETA = ("p", "lbx", "ubx", "lbg", "ubg")
# When a distance to a bound is compared with its multiplier, sizes up to this count as one.
_ORDINARY_SIZE = 100.0
# CasADi's default, QR, would take a badly scaled K for a singular one.
_SPARSE_LU = "csparse"


@dataclass(frozen=True, eq=False)
class _LinearSystem:
    """The matrices K, B, C and D of the module's formula."""

    k: ca.MX
    b: ca.MX
    c: ca.MX
    d: ca.MX


class Sensitivity:
    """Builds the forward and reverse derivatives of a solver of one problem.

    Args:
        problem: The model, which must have second derivatives.
    """

    def __init__(self, problem: DictProblem) -> None:
        self._problem = problem

    def forward(
        self, inputs: Sequence[ca.MX], outputs: Sequence[ca.MX], seeds: Sequence[ca.MX]
    ) -> list[ca.MX]:
        """The change of each output, for changes of the inputs with a column for each direction."""
        system = self._system(inputs, outputs)
        by_name = dict(zip(ARGUMENTS, seeds, strict=True))
        d_theta = ca.vertcat(*(by_name[name] for name in _THETA))
        d_z = ca.solve(system.k, ca.densify(system.b @ d_theta), _SPARSE_LU)
        return _split(system.c @ d_z + system.d @ d_theta, outputs)

    def reverse(
        self, inputs: Sequence[ca.MX], outputs: Sequence[ca.MX], seeds: Sequence[ca.MX]
    ) -> list[ca.MX]:
        """The gradient in each input, for weights on the outputs with a column for each sum."""
        system = self._system(inputs, outputs)
        weights = ca.vertcat(*seeds)
        adjoint = ca.solve(system.k.T, ca.densify(system.c.T @ weights), _SPARSE_LU)
        gradients = {
            name: ca.MX(value.size1(), weights.size2())
            for name, value in zip(ARGUMENTS, inputs, strict=True)
        }
        in_theta = system.b.T @ adjoint + system.d.T @ weights
        parts = _split(in_theta, [gradients[name] for name in _THETA])
        gradients.update(zip(_THETA, parts, strict=True))
        return list(gradients.values())

    @cached_property
    def _derivatives(self) -> ca.Function:
        """From (x, p, lam_g) to the Jacobian of (f, g) and the Hessian of L, both in (x, p)."""
        problem = self._problem
        x = problem.x.column
        p = problem.p.column
        both = ca.vertcat(x, p)
        lam_g = type(x).sym("lam_g", problem.g.numel())
        jacobian = ca.jacobian(ca.vertcat(problem.f, problem.g), both)
        hessian = ca.hessian(problem.f + ca.dot(lam_g, problem.g), both)[0]
        return ca.Function("derivatives", [x, p, lam_g], [jacobian, hessian])

    def _system(self, inputs: Sequence[ca.MX], outputs: Sequence[ca.MX]) -> _LinearSystem:
        _, p, lbx, ubx, lbg, ubg, _, _ = inputs
        x, _, g, lam_x, lam_g, _ = outputs
        n = x.numel()
        m = g.numel()
        jacobian, hessian = self._derivatives(x, p, lam_g)
        # The derivatives of f, g, ∂L/∂x and ∂L/∂p: first in z, and then in p.
        in_x, in_p = ca.horzsplit(ca.vertcat(jacobian, hessian), [0, n, n + p.numel()])
        in_z = ca.horzcat(in_x, ca.vertcat(ca.MX(1 + m, m), jacobian[1:, :].T))
        in_theta = ca.horzcat(in_p, ca.MX(in_p.size1(), 2 * (n + m)))
        edges = np.cumsum([0, 1, m, n, p.numel()]).tolist()
        f_z, g_z, lx_z, lp_z = ca.vertsplit(in_z, edges)
        f_theta, g_theta, lx_theta, lp_theta = ca.vertsplit(in_theta, edges)
        x_z, lam_g_z = ca.vertsplit(ca.MX.eye(n + m), [0, n, n + m])
        # The active set. A variable that nothing depends on is held, or K would be singular.
        x_at_lower, x_at_upper = _active_bounds(x, lam_x, lbx, ubx)
        g_at_lower, g_at_upper = _active_bounds(g, lam_g, lbg, ubg)
        is_unused = np.diff(jacobian.sparsity().colind())[:n] == 0
        held = ca.fmax(x_at_lower + x_at_upper, ca.DM(is_unused.astype(float)))
        active = g_at_lower + g_at_upper
        # The equations.
        k = ca.vertcat(
            ca.diag(1 - held) @ lx_z + ca.diag(held) @ x_z,
            ca.diag(active) @ g_z + ca.diag(1 - active) @ lam_g_z,
        )
        in_bounds = ca.diagcat(
            ca.horzcat(ca.diag(x_at_lower), ca.diag(x_at_upper)),
            ca.horzcat(ca.diag(g_at_lower), ca.diag(g_at_upper)),
        )
        b = ca.horzcat(ca.MX(n + m, p.numel()), in_bounds) - ca.vertcat(
            ca.diag(1 - held) @ lx_theta, ca.diag(active) @ g_theta
        )
        # The outputs x, f, g, lam_x = −∂L/∂x, lam_g and lam_p = −∂L/∂p.
        width = in_theta.size2()
        c = ca.vertcat(x_z, f_z, g_z, -lx_z, lam_g_z, -lp_z)
        d = ca.vertcat(ca.MX(n, width), f_theta, g_theta, -lx_theta, ca.MX(m, width), -lp_theta)
        return _LinearSystem(k, b, c, d)


def _active_bounds(
    value: ca.MX, multiplier: ca.MX, lower: ca.MX, upper: ca.MX
) -> tuple[ca.MX, ca.MX]:
    """Ones where the lower bound is active, and ones where the upper bound is.

    An interior-point method leaves neither a distance nor its multiplier at zero, but only their
    product. The bound is active if the multiplier is the larger of the two.
    """
    size = ca.fmax(ca.fabs(value) / _ORDINARY_SIZE, 1)
    reach = multiplier * size**2
    is_equation = lower == upper
    at_upper = ca.logic_and(multiplier > 0, ca.logic_or(is_equation, reach > upper - value))
    at_lower = ca.logic_and(multiplier <= 0, ca.logic_or(is_equation, -reach > value - lower))
    return at_lower, at_upper


def _split(stacked: ca.MX, parts: Sequence[ca.MX]) -> list[ca.MX]:
    """Cut a matrix into pieces with as many rows as `parts` have."""
    edges = np.cumsum([0, *(part.size1() for part in parts)]).tolist()
    return list(ca.vertsplit(ca.densify(stacked), edges))

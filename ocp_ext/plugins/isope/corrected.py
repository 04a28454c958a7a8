"""The model corrected by measurements: the plant as it is believed to be near one run.

The corrected outputs are F(c, α) + m(u − centre), where m is the fitted mismatch between plant and
model. The cost and the constraints are evaluated on those outputs.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.modeling.setpoint.data import Performance
from ocp_ext.plugins.isope.mismatch import Mismatch
from ocp_ext.plugins.isope.region import Region
from ocp_ext.plugins.isope.subproblem import VectorFunction

# Without noise, output constraints are aimed at from this share of the range inside.
_BACK_OFF = 1e-7
# The step of the differences that give second derivatives, as a share of the range.
_DIFFERENCE_STEP = 1e-4
# This small ridge in the multipliers' least squares shares the load between parallel constraints.
_RIDGE = 1e-5


class KktEstimate(NamedTuple):
    """Least-squares multipliers at a point, in CasADi's signs.

    Attributes:
        lam_g: The constraints' multipliers.
        lam_x: The multipliers of the set-points' bounds.
        residual: The norm of the Lagrangian's gradient with these multipliers.
        projector: Projects onto the directions that the active constraints leave free.
    """

    lam_g: Array
    lam_x: Array
    residual: float
    projector: Array


class Linearisation(NamedTuple):
    """The cost (entry 0) and the constraints at a point, and their Jacobian in the coordinates."""

    values: Array
    jacobian: Array


@dataclass(frozen=True)
class CorrectedModel:
    """The cost and the constraints, with the mismatch added to the model's outputs."""

    region: Region
    centre: Array
    parameters: Array
    mismatch: Mismatch

    def _evaluate(self, u: Array, margin: float = 0.0) -> tuple[Performance, Array]:
        problem = self.region.problem
        basis = self.region.basis
        setpoints = self.region.clipped(u, margin)
        model = problem.model(setpoints, self.parameters)
        correction, correction_jacobian = self.mismatch(u - self.centre)
        here = problem.performance(setpoints, model.outputs + correction)
        output_jacobian = model.by_setpoints @ basis + correction_jacobian
        return here, here.by_setpoints @ basis + here.by_outputs @ output_jacobian

    def __call__(self, u: Array) -> Linearisation:
        here, jacobian = self._evaluate(u)
        if not np.isfinite(jacobian).all():
            # A square root has a value on its bound, but a derivative only beside it.
            jacobian = self._evaluate(u, _DIFFERENCE_STEP)[1]
        return Linearisation(here.values, jacobian)

    @cached_property
    def at_centre(self) -> Linearisation:
        """The values and the Jacobian at the centre."""
        return self(self.centre)

    @property
    def cost_gradient(self) -> Array:
        """The gradient of the cost at the centre."""
        gradient: Array = self.at_centre.jacobian[0]
        return gradient

    @cached_property
    def hessians(self) -> Array:
        """The Hessians of the cost and of each constraint at the centre, by differences."""
        region = self.region
        slacks = region.slacks()
        columns = []
        for step in _DIFFERENCE_STEP * region.span * np.eye(region.size):
            # Step to the side that has more room.
            ahead, behind = (slacks(self.centre + s * step)[0].min(initial=0.0) for s in (1, -1))
            sign = 1 if ahead >= behind else -1
            change = self(self.centre + sign * step).jacobian - self.at_centre.jacobian
            columns.append(sign * change / step.max())
        hessians = np.nan_to_num(np.stack(columns, axis=-1), posinf=0.0, neginf=0.0)
        symmetric: Array = (hessians + hessians.mT) / 2
        return symmetric

    @cached_property
    def by_outputs(self) -> Array:
        """The derivatives of the cost and the constraints by each output, at the centre."""
        return np.nan_to_num(self._evaluate(self.centre)[0].by_outputs, posinf=0.0, neginf=0.0)

    @property
    def noise_effects(self) -> Array:
        """How one standard deviation of each output changes the cost and the constraints."""
        return self.by_outputs * self.mismatch.noise

    @cached_property
    def constraint_noise(self) -> Array:
        """The standard deviation of each measured constraint."""
        deviations: Array = np.linalg.norm(self.noise_effects[1:], axis=1)
        return deviations

    @cached_property
    def constraint_scales(self) -> Array:
        """Each constraint's change per unit of distance. Dividing by this gives a length."""
        values, jacobian = self.at_centre
        scales = np.linalg.norm(jacobian[1:], axis=1) + np.abs(values[1:]) / self.region.span
        return np.where(scales > 0, scales, 1.0)

    @cached_property
    def back_off(self) -> Array:
        """How far inside each output inequality to aim, so that the plant ends up within it."""
        margin = self.constraint_noise + _BACK_OFF * self.region.span * self.constraint_scales
        problem = self.region.problem
        return np.where(problem.needs_outputs & ~problem.is_equality, margin, 0.0)

    @cached_property
    def _soft_constraints(self) -> tuple[Indices, Array]:
        """The constraints on outputs, with signs. An equality is two opposite inequalities."""
        problem = self.region.problem
        soft = np.flatnonzero(problem.needs_outputs)
        mirrored = np.flatnonzero(problem.needs_outputs & problem.is_equality)
        return np.r_[soft, mirrored], np.r_[np.ones(soft.size), -np.ones(mirrored.size)]

    def cost_scale(self, length: float) -> float:
        """Return a bound on the norm of the cost's gradient within `length` of the centre."""
        bound = np.linalg.norm(self.cost_gradient) + length * np.linalg.norm(self.hessians[0], 2)
        return float(bound) if bound > 0 else 1.0

    def subproblem(
        self, length: float, cost: VectorFunction | None = None, extra_gradient: float = 0.0
    ) -> VectorFunction:
        """Return the cost and the output constraints as lengths, as `minimize` takes them.

        Args:
            length: The size of step to expect.
            cost: Replaces the corrected cost.
            extra_gradient: By how much the norm of that cost's gradient may be larger.
        """
        soft, signs = self._soft_constraints
        picked = np.r_[0, 1 + soft]
        cost_factor = 1 / (self.cost_scale(length) + extra_gradient)
        factors = np.r_[cost_factor, signs / self.constraint_scales[soft]]
        shifts = np.r_[-self.at_centre.values[0], self.back_off[soft]]

        def objective_and_soft(u: Array) -> tuple[Array, Array]:
            values, jacobian = self(u)
            if cost is not None:
                values[:1], jacobian[:1] = cost(u)
            return (values[picked] + shifts) * factors, jacobian[picked] * factors[:, None]

        return objective_and_soft

    @cached_property
    def output_inequalities(self) -> VectorFunction | None:
        """The inequalities on outputs as lengths, at most zero where met. None without any."""
        problem = self.region.problem
        chosen = np.flatnonzero(problem.needs_outputs & ~problem.is_equality)

        def inequalities(u: Array) -> tuple[Array, Array]:
            values, jacobian = self(u)
            scales = self.constraint_scales[chosen]
            backed_off = values[1:] + self.back_off
            return backed_off[chosen] / scales, jacobian[1 + chosen] / scales[:, None]

        return inequalities if chosen.size else None

    def kkt_estimate(self, u: Array, within: float, outward: Array | None = None) -> KktEstimate:
        """Estimate the multipliers at `u`, by non-negative least squares.

        Args:
            u: The point.
            within: Constraints and bounds nearer than this distance count as active.
            outward: The outward normal of the trust region, if `u` is on its boundary.
        """
        from scipy.optimize import nnls

        region = self.region
        problem = region.problem
        values, jacobian = self(u)
        setpoints = region.origin + region.basis @ u
        m = values.size - 1
        n = setpoints.size
        if not np.isfinite(jacobian).all():
            return KktEstimate(np.zeros(m), np.zeros(n), np.inf, np.eye(u.size))

        # Find the active constraints and bounds. Eliminated equalities take no part.
        normals = np.vstack([jacobian[1:], region.basis])
        lengths = np.linalg.norm(normals, axis=1)
        reach = within * lengths
        takes_part = np.r_[problem.needs_outputs | ~problem.is_equality, region.moving]
        takes_part &= lengths > 0
        at_upper = np.r_[values[1:] + self.back_off, setpoints - problem.upper] >= -reach
        at_lower = np.r_[np.zeros(m, bool), setpoints - problem.lower <= reach[m:]]
        equality = np.r_[problem.is_equality, np.zeros(n, bool)]
        upper = np.flatnonzero(takes_part & (at_upper | equality))
        lower = np.flatnonzero(takes_part & (at_lower | equality))
        active = np.r_[upper, lower]
        factors = np.r_[1 / lengths[upper], -1 / lengths[lower]]
        unit_normals = normals[active] * factors[:, None]
        if outward is not None:
            unit_normals = np.vstack([unit_normals, outward / np.linalg.norm(outward)])

        # Cancel as much of the cost's gradient as non-negative weights on their normals can.
        weights = np.zeros(len(unit_normals))
        multipliers = np.zeros(m + n)
        steepness = float(np.linalg.norm(jacobian[0]))
        if len(unit_normals) and steepness:
            matrix = np.vstack([unit_normals.T, _RIDGE * np.eye(len(unit_normals))])
            wanted = np.r_[-jacobian[0] / steepness, weights]
            weights = steepness * nnls(matrix, wanted, maxiter=1000)[0]
            np.add.at(multipliers, active, weights[: active.size] * factors)
        residual = float(np.linalg.norm(jacobian[0] + weights @ unit_normals))
        binding = unit_normals[weights > 0]
        projector = np.eye(u.size) - np.linalg.pinv(binding) @ binding
        return KktEstimate(multipliers[:m], multipliers[m:], residual, projector)

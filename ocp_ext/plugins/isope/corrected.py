"""The model corrected by measurements: the plant as it is believed to be near one run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.modeling.setpoint.data import Performance
from ocp_ext.plugins.isope.mismatch import Mismatch
from ocp_ext.plugins.isope.region import Region
from ocp_ext.plugins.isope.subproblem import Rows

# Without noise, output limits are aimed at from this share of the range inside.
_BACK_OFF = 1e-7
# The step for second derivatives, as a share of the range.
_DIFFERENCE = 1e-4


class Balance(NamedTuple):
    """Multipliers, in CasADi's signs, and the slope of the cost that they leave unbalanced."""

    rows: Array
    bounds: Array
    residual: float
    # Projects onto the directions that those limits leave free.
    free: Array


@dataclass(frozen=True)
class CorrectedModel:
    """The cost and constraints with the mismatch added to the model's outputs."""

    region: Region
    centre: Array
    parameters: Array
    mismatch: Mismatch

    def _evaluate(self, u: Array, margin: float = 0.0) -> tuple[Performance, Array]:
        problem, basis = self.region.problem, self.region.basis
        setpoints = self.region.clipped(u, margin)
        model = problem.model(setpoints, self.parameters)
        shift, slope = self.mismatch(u - self.centre)
        here = problem.performance(setpoints, model.outputs + shift)
        return here, here.by_setpoints @ basis + here.by_outputs @ (
            model.by_setpoints @ basis + slope
        )

    def __call__(self, u: Array) -> tuple[Array, Array]:
        """The cost, then every constraint row, and their Jacobian."""
        here, slopes = self._evaluate(u)
        if not np.isfinite(slopes).all():
            # A root has a value on its bound, but a slope only beside it.
            slopes = self._evaluate(u, _DIFFERENCE)[1]
        return here.values, slopes

    @cached_property
    def at_centre(self) -> tuple[Array, Array]:
        return self(self.centre)

    @cached_property
    def curvatures(self) -> Array:
        """The Hessians of the cost and of each row at the centre, by differences of slopes."""
        region, slopes = self.region, self.at_centre[1]
        columns, rows = [], region.rows()
        for step in _DIFFERENCE * region.span * np.eye(region.size):
            room = [rows(self.centre + s * step)[0].min(initial=0.0) for s in (1, -1)]
            sign = 1 if room[0] >= room[1] else -1
            columns.append(sign * (self(self.centre + sign * step)[1] - slopes) / step.max())
        hessians = np.nan_to_num(np.stack(columns, axis=-1), posinf=0.0, neginf=0.0)
        symmetric: Array = (hessians + hessians.mT) / 2
        return symmetric

    @cached_property
    def by_outputs(self) -> Array:
        """The effect of each output (columns) on the cost and the rows, at the centre."""
        return np.nan_to_num(self._evaluate(self.centre)[0].by_outputs, posinf=0.0, neginf=0.0)

    @property
    def noise_effects(self) -> Array:
        """The same for one standard deviation of each output."""
        return self.by_outputs * self.mismatch.noise

    @cached_property
    def row_noise(self) -> Array:
        """The standard deviation of each measured constraint row."""
        deviations: Array = np.linalg.norm(self.noise_effects[1:], axis=1)
        return deviations

    @cached_property
    def row_scales(self) -> Array:
        """For each row, its change per unit of distance: dividing by this gives a length."""
        values, slopes = self.at_centre
        scales = np.linalg.norm(slopes[1:], axis=1) + np.abs(values[1:]) / self.region.span
        return np.where(scales > 0, scales, 1.0)

    @cached_property
    def back_off(self) -> Array:
        """How far inside each output limit to aim, so that the plant ends up within it."""
        margin = self.row_noise + _BACK_OFF * self.region.span * self.row_scales
        problem = self.region.problem
        return np.where(problem.needs_outputs & ~problem.is_equality, margin, 0.0)

    @cached_property
    def soft_rows(self) -> tuple[Indices, Array]:
        """The rows that involve outputs, with signs: an equality is two opposite limits."""
        problem = self.region.problem
        rows = np.flatnonzero(problem.needs_outputs)
        mirrored = np.flatnonzero(problem.needs_outputs & problem.is_equality)
        return np.r_[rows, mirrored], np.r_[np.ones(rows.size), -np.ones(mirrored.size)]

    def cost_scale(self, length: float) -> float:
        """A bound on the cost's slope within `length` of the centre."""
        slope = np.linalg.norm(self.at_centre[1][0]) + length * np.linalg.norm(
            self.curvatures[0], 2
        )
        return float(slope) if slope > 0 else 1.0

    def goals(self, length: float, cost: Rows | None = None, steepness: float = 0.0) -> Rows:
        """The cost and the output limits as lengths, which is how `minimize` takes them.

        `cost` replaces the corrected cost, and is steeper by at most `steepness`.
        """
        rows, signs = self.soft_rows
        picked = np.r_[0, 1 + rows]
        factors = np.r_[1 / (self.cost_scale(length) + steepness), signs / self.row_scales[rows]]
        shifts = np.r_[-self.at_centre[0][0], self.back_off[rows]]

        def goals(u: Array) -> tuple[Array, Array]:
            values, slopes = self(u)
            if cost is not None:
                values[:1], slopes[:1] = cost(u)
            return (values[picked] + shifts) * factors, slopes[picked] * factors[:, None]

        return goals

    @cached_property
    def limits(self) -> Rows | None:
        """The inequalities on outputs as lengths, at most zero where met. None without any."""
        problem = self.region.problem
        rows = np.flatnonzero(problem.needs_outputs & ~problem.is_equality)

        def limits(u: Array) -> tuple[Array, Array]:
            (values, slopes), scales = self(u), self.row_scales[rows]
            return (values[1:] + self.back_off)[rows] / scales, slopes[1 + rows] / scales[:, None]

        return limits if rows.size else None

    def balance(self, u: Array, within: float, edge: Array | None = None) -> Balance:
        """Balance the cost's slope at `u` against the limits that lie `within` that distance.

        `edge` is the outward normal of the trust region, if `u` is on its boundary.
        """
        from scipy.optimize import nnls

        region, problem = self.region, self.region.problem
        (values, slopes), setpoints = self(u), region.origin + region.basis @ u
        count, size = values.size - 1, setpoints.size
        if not np.isfinite(slopes).all():
            return Balance(np.zeros(count), np.zeros(size), np.inf, np.eye(u.size))
        normals = np.vstack([slopes[1:], region.basis])
        lengths = np.linalg.norm(normals, axis=1)
        reach = within * lengths
        real = np.r_[problem.needs_outputs | ~problem.is_equality, region.moving] & (lengths > 0)
        above = np.r_[values[1:] + self.back_off, setpoints - problem.upper] >= -reach
        below = np.r_[np.zeros(count, bool), setpoints - problem.lower <= reach[count:]]
        both = np.r_[problem.is_equality, np.zeros(size, bool)]
        pushes, pulls = (np.flatnonzero(real & (side | both)) for side in (above, below))
        active = np.r_[pushes, pulls]
        factors = np.r_[1 / lengths[pushes], -1 / lengths[pulls]]
        columns = normals[active] * factors[:, None]
        if edge is not None:
            columns = np.vstack([columns, edge / np.linalg.norm(edge)])
        weights, multipliers = np.zeros(len(columns)), np.zeros(count + size)
        if len(columns) and (scale := float(np.linalg.norm(slopes[0]))):
            # The small ridge shares the load between parallel limits.
            ridge = 1e-5 * np.eye(len(columns))
            wanted = np.r_[-slopes[0] / scale, weights]
            weights = scale * nnls(np.vstack([columns.T, ridge]), wanted, maxiter=1000)[0]
            np.add.at(multipliers, active, weights[: active.size] * factors)
        residual = float(np.linalg.norm(slopes[0] + weights @ columns))
        holding = columns[weights > 0]
        free = np.eye(u.size) - np.linalg.pinv(holding) @ holding
        return Balance(multipliers[:count], multipliers[count:], residual, free)

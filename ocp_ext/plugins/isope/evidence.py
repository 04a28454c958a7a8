"""The runs made so far, and the corrected models that they support."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.modeling.setpoint import Measurement
from ocp_ext.plugins.isope import mismatch
from ocp_ext.plugins.isope.corrected import CorrectedModel
from ocp_ext.plugins.isope.estimation import estimate
from ocp_ext.plugins.isope.region import Region


class Evidence:
    """One row for each run: set-points, coordinates, outputs, and cost and constraint values."""

    def __init__(self, region: Region) -> None:
        self.region, self.problem = region, region.problem
        self.setpoints = np.empty((0, len(self.problem.setpoint_names)))
        self.points = np.empty((0, region.size))
        self.outputs = np.empty((0, len(self.problem.output_names)))
        self.values = np.empty((0, 1 + len(self.problem.constraint_names)))
        # Runs that may be built on: a set-point that was not asked for can be out of bounds.
        self.eligible: Mask = np.empty(0, dtype=bool)
        self._predictions: tuple[bytes, dict[int, Array]] = (b"", {})

    def __len__(self) -> int:
        return len(self.points)

    def add(self, run: Measurement) -> None:
        region, problem = self.region, self.problem
        point = region.coordinates(run.setpoints)
        model = problem.model(region.inside(run.setpoints), problem.parameter_guess)
        eligible = region.holds(run.setpoints) and all(np.isfinite(part).all() for part in model)
        values = problem.performance(*run).values
        self.setpoints = np.vstack([self.setpoints, run.setpoints])
        self.outputs = np.vstack([self.outputs, run.outputs])
        self.values = np.vstack([self.values, values])
        self.eligible = np.append(self.eligible, eligible)
        self.points = np.vstack([self.points, point])

    def fitted(self, centre: int, parameters: Array) -> tuple[CorrectedModel, Array]:
        """The model corrected by a fit to the runs near `centre`, and `values` without noise."""
        n, noise = self.region.size, self.problem.noise
        distances = np.linalg.norm(self.points - self.points[centre], axis=1)
        distances[centre] = -1.0
        # Twice as many as a quadratic has coefficients, and more to average noise over.
        runs = np.argsort(distances, kind="stable")[: 30 + (n + 1) * (n + 2)][::-1]
        parameters = self._estimate(runs[-1 - n - parameters.size :], parameters)
        runs, steps, residuals = self._residuals(runs, parameters)
        if len(runs) > n + 1 and np.linalg.matrix_rank(steps) == n:
            found = mismatch.fit(steps, residuals, self.region.span, noise)
        else:
            found = mismatch.through_points(steps, residuals)
            found = found if noise is None else replace(found, noise=noise)
        values = self.values.copy()
        if found.errors.any():
            for run, error in zip(runs, found.errors, strict=True):
                smooth = self.problem.performance(self.setpoints[run], self.outputs[run] - error)
                if np.isfinite(smooth.values).all():
                    values[run] = smooth.values
        return CorrectedModel(self.region, self.points[centre], parameters, found), values

    def secant(self, runs: Indices, parameters: Array) -> CorrectedModel:
        """The model corrected by equations 7 and 12 at the last of `runs`."""
        parameters = self._estimate(runs, parameters)
        plane = mismatch.through_points(*self._residuals(runs, parameters)[1:])
        return CorrectedModel(self.region, self.points[runs[-1]], parameters, plane)

    def _estimate(self, runs: Indices, previous: Array) -> Array:
        runs = runs[self.eligible[runs]]
        setpoints = self.region.inside(self.setpoints[runs])
        return estimate(self.problem, setpoints, self.outputs[runs], previous)

    def _residuals(self, runs: Indices, parameters: Array) -> tuple[Indices, Array, Array]:
        """The runs that the model can predict, their steps from the last, and plant − model."""
        if self._predictions[0] != parameters.tobytes():
            self._predictions = (parameters.tobytes(), {})
        known = self._predictions[1]
        for run in set(runs.tolist()) - set(known):
            setpoints = self.setpoints[run]
            setpoints = self.region.inside(setpoints) if self.eligible[run] else setpoints
            known[run] = self.problem.model(setpoints, parameters).outputs
        residuals = self.outputs[runs] - np.array([known[run] for run in runs.tolist()])
        usable = np.isfinite(residuals).all(axis=1)
        return runs[usable], (self.points[runs] - self.points[runs[-1]])[usable], residuals[usable]

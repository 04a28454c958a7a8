"""The runs made so far, and the corrected models that they support."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.modeling.setpoint.data import Measurement
from ocp_ext.plugins.isope import mismatch
from ocp_ext.plugins.isope.corrected import CorrectedModel
from ocp_ext.plugins.isope.estimation import estimate
from ocp_ext.plugins.isope.noise import NoiseRange, noise_range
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
        # For each run that was asked for as a repeat, the run that it repeats.
        self.repeats: dict[int, int] = {}
        self._predictions: tuple[bytes, dict[int, Array]] = (b"", {})

    def __len__(self) -> int:
        return len(self.points)

    def add(self, run: Measurement, repeats: int | None) -> None:
        if repeats is not None:
            self.repeats[len(self)] = repeats
        region, problem = self.region, self.problem
        point = region.coordinates(run.setpoints)
        model = problem.model(run.setpoints, problem.parameter_guess)
        eligible = region.holds(run.setpoints) and np.isfinite(model.outputs).all()
        values = problem.performance(*run).values
        self.setpoints = np.vstack([self.setpoints, run.setpoints])
        self.outputs = np.vstack([self.outputs, run.outputs])
        self.values = np.vstack([self.values, values])
        self.eligible = np.append(self.eligible, eligible)
        self.points = np.vstack([self.points, point])

    @property
    def path(self) -> Indices:
        """The runs that moved the plant: all but those that repeat the run just before."""
        return np.array([i for i in range(len(self)) if self.repeats.get(i) != i - 1], dtype=int)

    @property
    def noise_is_checked(self) -> bool:
        """Whether the noise is declared, or enough runs were repeated to put a ceiling on it."""
        return bool(np.isfinite(self._noise_range().most).all())

    def _noise_range(self) -> NoiseRange:
        if (declared := self.problem.noise) is not None:
            return NoiseRange(declared, declared)
        differences = self.outputs[list(self.repeats)] - self.outputs[list(self.repeats.values())]
        return noise_range(self.outputs, differences)

    def fitted(self, centre: int, parameters: Array) -> CorrectedModel:
        """The model corrected by a fit to the runs near `centre`."""
        n, noise = self.region.size, self._noise_range()
        distances = np.linalg.norm(self.points - self.points[centre], axis=1)
        distances[centre] = -1.0
        order = np.argsort(distances, kind="stable")
        # An exact repeat adds nothing, and would make the fit singular.
        runs_seen = np.hstack([self.points, self.outputs])[order]
        order = order[np.sort(np.unique(runs_seen, axis=0, return_index=True)[1])]
        # Twice as many as a quadratic has coefficients, and more to average noise over. Under
        # noise the nearest runs say little about slopes, so a sample of the rest is kept too.
        count = 30 + (n + 1) * (n + 2)
        farther = order[count:]
        runs = np.r_[order[:count], farther[:: 1 + farther.size // count]][::-1]
        parameters = self._estimate(runs[-1 - n - parameters.size :], parameters)
        steps, residuals = self._residuals(runs, parameters)
        if len(steps) > n + 1 and np.linalg.matrix_rank(steps) == n:
            found = mismatch.fit(steps, residuals, self.region.span, noise)
        else:
            found = replace(mismatch.through_points(steps, residuals), noise=noise.least)
        return CorrectedModel(self.region, self.points[centre], parameters, found)

    def predicted(self, model: CorrectedModel, runs: Indices) -> Array:
        """The `values` of these runs by the corrected model, which has averaged the noise out."""
        outputs = self._modelled(runs, model.parameters)
        outputs += [model.mismatch(step)[0] for step in self.points[runs] - model.centre]
        rows = zip(self.setpoints[runs], outputs, strict=True)
        return np.array([self.problem.performance(*row).values for row in rows])

    def secant(self, runs: Indices, parameters: Array) -> CorrectedModel:
        """The model corrected by equations 7 and 12 at the last of `runs`."""
        parameters = self._estimate(runs, parameters)
        plane = mismatch.through_points(*self._residuals(runs, parameters))
        return CorrectedModel(self.region, self.points[runs[-1]], parameters, plane)

    def _estimate(self, runs: Indices, previous: Array) -> Array:
        runs = runs[self.eligible[runs]]
        return estimate(self.problem, self.setpoints[runs], self.outputs[runs], previous)

    def _modelled(self, runs: Indices, parameters: Array) -> Array:
        if self._predictions[0] != parameters.tobytes():
            self._predictions = (parameters.tobytes(), {})
        known = self._predictions[1]
        for run in set(runs.tolist()) - set(known):
            known[run] = self.problem.model(self.setpoints[run], parameters).outputs
        return np.array([known[run] for run in runs.tolist()])

    def _residuals(self, runs: Indices, parameters: Array) -> tuple[Array, Array]:
        """For the runs that the model can predict: the steps from the last, and plant − model."""
        residuals = self.outputs[runs] - self._modelled(runs, parameters)
        usable = np.isfinite(residuals).all(axis=1)
        return (self.points[runs] - self.points[runs[-1]])[usable], residuals[usable]

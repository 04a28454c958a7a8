"""The plant runs made so far, and the corrected models that are fitted to them."""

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

# A fit takes twice as many runs as a quadratic has coefficients, and this many to average noise.
_RUNS_TO_AVERAGE = 30


class RunHistory:
    """Tables with one row for each plant run.

    Attributes:
        setpoints: In the user's units.
        points: The same in the region's coordinates.
        outputs: As measured.
        values: The cost and the constraints, from the measured outputs.
        eligible: Whether the model may be corrected around the run. A set-point that was not asked
            for can be out of bounds, or have no steady state in the model.
        repeats: For each run that was asked for as a repeat, the run that it repeats.
    """

    def __init__(self, region: Region) -> None:
        self.region = region
        self.problem = region.problem
        self.setpoints = np.empty((0, len(self.problem.setpoint_names)))
        self.points = np.empty((0, region.size))
        self.outputs = np.empty((0, len(self.problem.output_names)))
        self.values = np.empty((0, 1 + len(self.problem.constraint_names)))
        self.eligible: Mask = np.empty(0, dtype=bool)
        self.repeats: dict[int, int] = {}
        # The model's outputs by run, for the parameters that were last used.
        self._cached_parameters = b""
        self._cached_outputs: dict[int, Array] = {}

    def __len__(self) -> int:
        return len(self.points)

    def add(self, run: Measurement, repeats: int | None) -> None:
        """Add a run. `repeats` is the earlier run that it repeats, if there is one."""
        if repeats is not None:
            self.repeats[len(self)] = repeats
        problem = self.problem
        point = self.region.coordinates(run.setpoints)
        model = problem.model(run.setpoints, problem.parameter_guess)
        eligible = self.region.contains(run.setpoints) and np.isfinite(model.outputs).all()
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
    def in_initial_phase(self) -> bool:
        """Whether there are still too few runs to determine the plant's gradient."""
        return len(self) <= self.region.size

    @property
    def noise_is_checked(self) -> bool:
        """Whether the noise is declared, or enough runs were repeated to put a ceiling on it."""
        return bool(np.isfinite(self._noise_range().most).all())

    def _noise_range(self) -> NoiseRange:
        declared = self.problem.noise
        if declared is not None:
            return NoiseRange(declared, declared)
        differences = self.outputs[list(self.repeats)] - self.outputs[list(self.repeats.values())]
        return noise_range(self.outputs, differences)

    def fitted_model(self, centre: int, parameters: Array) -> CorrectedModel:
        """Correct the model by a fit to the runs near run `centre`, starting from `parameters`."""
        n = self.region.size
        noise = self._noise_range()
        runs = self._runs_to_fit(centre)
        parameters = self._estimate(runs[-1 - n - parameters.size :], parameters)
        steps, residuals = self._residuals(runs, parameters)
        if len(steps) > n + 1 and np.linalg.matrix_rank(steps) == n:
            found = mismatch.fit(steps, residuals, self.region.span, noise)
        else:
            found = replace(mismatch.through_points(steps, residuals), noise=noise.least)
        return CorrectedModel(self.region, self.points[centre], parameters, found)

    def _runs_to_fit(self, centre: int) -> Indices:
        """Return the runs nearest to `centre` and a sample of the rest, with `centre` last."""
        n = self.region.size
        distances = np.linalg.norm(self.points - self.points[centre], axis=1)
        distances[centre] = -1.0
        order = np.argsort(distances, kind="stable")
        # An exact repeat adds nothing, and would make the fit singular.
        table = np.hstack([self.points, self.outputs])[order]
        order = order[np.sort(np.unique(table, axis=0, return_index=True)[1])]
        # Under noise the nearest runs say little about the gradient, so some far ones are kept.
        count = _RUNS_TO_AVERAGE + (n + 1) * (n + 2)
        farther = order[count:]
        runs: Indices = np.r_[order[:count], farther[:: 1 + farther.size // count]][::-1]
        return runs

    def secant_model(self, runs: Indices, parameters: Array) -> CorrectedModel:
        """Correct the model as the paper does, by equations 7 and 12 at the last of `runs`."""
        parameters = self._estimate(runs, parameters)
        plane = mismatch.through_points(*self._residuals(runs, parameters))
        return CorrectedModel(self.region, self.points[runs[-1]], parameters, plane)

    def smoothed_values(self, model: CorrectedModel, runs: Indices) -> Array:
        """Return these runs' `values` by the corrected model, which averages the noise out."""
        outputs = self._model_outputs(runs, model.parameters)
        outputs += [model.mismatch(step)[0] for step in self.points[runs] - model.centre]
        pairs = zip(self.setpoints[runs], outputs, strict=True)
        return np.array([self.problem.performance(*pair).values for pair in pairs])

    def _estimate(self, runs: Indices, previous: Array) -> Array:
        runs = runs[self.eligible[runs]]
        return estimate(self.problem, self.setpoints[runs], self.outputs[runs], previous)

    def _model_outputs(self, runs: Indices, parameters: Array) -> Array:
        if self._cached_parameters != parameters.tobytes():
            self._cached_parameters = parameters.tobytes()
            self._cached_outputs = {}
        known = self._cached_outputs
        for run in set(runs.tolist()) - set(known):
            known[run] = self.problem.model(self.setpoints[run], parameters).outputs
        return np.array([known[run] for run in runs.tolist()])

    def _residuals(self, runs: Indices, parameters: Array) -> tuple[Array, Array]:
        """Return the steps from the last run, and plant − model, where the model has outputs."""
        residuals = self.outputs[runs] - self._model_outputs(runs, parameters)
        usable = np.isfinite(residuals).all(axis=1)
        return (self.points[runs] - self.points[runs[-1]])[usable], residuals[usable]

"""Estimation of the model's parameters from plant runs."""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.setpoint.data import SetpointData

# Matching the current run (equation 7) comes first. Where that leaves freedom, the other runs
# decide, and after them the nominal values.
_WEIGHT_OF_OTHER_RUNS = 1e-3
_WEIGHT_OF_NOMINAL = 1e-6


def estimate(problem: SetpointData, setpoints: Array, outputs: Array, previous: Array) -> Array:
    """Parameters with which the model matches the last of these runs, as well as it can."""
    from scipy.optimize import least_squares

    free = problem.parameter_lower < problem.parameter_upper
    if not free.any():
        return previous
    nominal = problem.parameter_guess
    output_sizes = np.abs(outputs).max(axis=0)
    output_sizes[output_sizes == 0] = 1.0
    # A parameter that is nominally zero is sized by the change that doubles an output.
    effect = np.abs(
        problem.model(setpoints[-1], nominal).by_parameters / output_sizes[:, None]
    ).max(axis=0)
    sizes = np.where(nominal != 0, np.abs(nominal), 1 / np.where(effect > 0, effect, 1.0))[free]
    weights = (
        np.append(np.full(len(outputs) - 1, _WEIGHT_OF_OTHER_RUNS), 1.0)[:, None] / output_sizes
    )
    cache: dict[bytes, tuple[Array, Array]] = {}

    def parameters(z: Array) -> Array:
        values = nominal.copy()
        values[free] += sizes * z
        return np.clip(values, problem.parameter_lower, problem.parameter_upper)

    def misfit(z: Array) -> tuple[Array, Array]:
        if (key := z.tobytes()) not in cache:
            predictions = [problem.model(c, parameters(z)) for c in setpoints]
            errors = weights * (np.array([p.outputs for p in predictions]) - outputs)
            slopes = weights[..., None] * np.array([p.by_parameters[:, free] for p in predictions])
            jacobian = np.vstack([*(slopes * sizes), _WEIGHT_OF_NOMINAL * np.eye(z.size)])
            residual = np.append(errors, _WEIGHT_OF_NOMINAL * z)
            cache[key] = residual if np.isfinite(jacobian).all() else residual * np.nan, jacobian
        return cache[key]

    def scaled(values: Array) -> Array:
        return (values - nominal)[free] / sizes

    for start in (previous, nominal):
        if np.isfinite(misfit(scaled(start))[0]).all():
            result = least_squares(
                lambda z: misfit(z)[0],
                scaled(start),
                lambda z: misfit(z)[1],
                bounds=(scaled(problem.parameter_lower), scaled(problem.parameter_upper)),
                method="dogbox",
                gtol=1e-15,
                max_nfev=25,
            )
            return parameters(result.x)
    return previous

"""Estimates the model's parameters from plant runs, by bounded least squares (equation 7)."""

from __future__ import annotations

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.setpoint.data import SetpointData

# Matching the current run (equation 7) comes first. Where that leaves freedom, the other runs
# decide, and after them the nominal values.
_WEIGHT_OF_OTHER_RUNS = 1e-3
_WEIGHT_OF_NOMINAL = 1e-6


def estimate(problem: SetpointData, setpoints: Array, outputs: Array, previous: Array) -> Array:
    """Return parameters with which the model matches the last of these runs, as well as it can.

    Args:
        problem: Holds the model, and the parameters' nominal values and bounds.
        setpoints: One row for each run.
        outputs: As measured in those runs.
        previous: The last estimate. It is the first start, and the result if the model fails.
    """
    from scipy.optimize import least_squares

    free = problem.parameter_lower < problem.parameter_upper
    if not free.any():
        return previous
    nominal = problem.parameter_guess
    output_sizes = np.abs(outputs).max(axis=0)
    output_sizes[output_sizes == 0] = 1.0
    # A parameter that is nominally zero is sized by the change that doubles an output.
    derivatives = problem.model(setpoints[-1], nominal).by_parameters
    effect = np.abs(derivatives / output_sizes[:, None]).max(axis=0)
    sizes = np.where(nominal != 0, np.abs(nominal), 1 / np.where(effect > 0, effect, 1.0))[free]
    run_weights = np.append(np.full(len(outputs) - 1, _WEIGHT_OF_OTHER_RUNS), 1.0)
    weights = run_weights[:, None] / output_sizes
    cache: dict[bytes, tuple[Array, Array]] = {}

    # The unknowns z are the free parameters' scaled distances from their nominal values.
    def parameters(z: Array) -> Array:
        values = nominal.copy()
        values[free] += sizes * z
        return np.clip(values, problem.parameter_lower, problem.parameter_upper)

    def misfit(z: Array) -> tuple[Array, Array]:
        if (key := z.tobytes()) not in cache:
            predictions = [problem.model(c, parameters(z)) for c in setpoints]
            errors = weights * (np.array([p.outputs for p in predictions]) - outputs)
            by_parameters = np.array([p.by_parameters[:, free] for p in predictions])
            weighted = weights[..., None] * by_parameters * sizes
            jacobian = np.vstack([*weighted, _WEIGHT_OF_NOMINAL * np.eye(z.size)])
            residual = np.append(errors, _WEIGHT_OF_NOMINAL * z)
            if not np.isfinite(jacobian).all():
                residual *= np.nan  # which makes the solver step back
            cache[key] = residual, jacobian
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

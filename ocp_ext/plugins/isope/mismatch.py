"""Plant minus model near one set-point: its value, slope and curvature, and the noise on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.plugins.isope.noise import NoiseRange

# The last term of the Taylor series. With fewer, a strongly curved plant is taken for a noisy one.
_ORDER = 7
# The hypotheses that the fit chooses from, for steps measured in whole ranges: over what distance
# the curvature changes, and how large the noise is against the curvature.
_NO_NOISE = 1e-13
_LENGTHS, _NOISE_RATIOS = np.array(
    [(length, _NO_NOISE) for length in (0.003, 0.02, 0.1, 0.3, 1.0, 4.0, 50.0)]
    + [(length, 10 ** (power / 2)) for length in (0.3, 2.0) for power in range(-18, 3)]
).T
# The log-likelihood by which noise must beat its absence before it is believed.
_EVIDENCE_FOR_NOISE = 2.0


@dataclass(frozen=True)
class Mismatch:
    """A quadratic in the step d for each output: value + slope @ d + d @ curvature @ d / 2.

    `noise` is that of one measurement. `slope_covariance` is due to both noise and misfit.
    """

    value: Array
    slope: Array
    curvature: Array
    noise: Array
    slope_covariance: Array

    def __call__(self, step: Array) -> tuple[Array, Array]:
        bend = self.curvature @ step
        return self.value + (self.slope + bend / 2) @ step, self.slope + bend


def through_points(steps: Array, residuals: Array) -> Mismatch:
    """The plane through the last point, whose step is zero, and the others.

    With n others this is equation 12 of the paper; with fewer, the least steep such plane.
    """
    n, m = steps.shape[1], residuals.shape[1]
    slope = np.linalg.lstsq(steps, residuals - residuals[-1], rcond=1e-10)[0].T
    return Mismatch(residuals[-1], slope, np.zeros((m, n, n)), np.zeros(m), np.zeros((m, n, n)))


def fit(steps: Array, residuals: Array, span: float, noise: NoiseRange) -> Mismatch:
    """Fit a quadratic to more than n + 1 residuals, trusting the near ones most.

    This is a Taylor series with random coefficients: nothing is assumed about value and slope,
    the higher derivatives are Gaussian, and the remainder grows as the next power of the step.
    Restricted maximum likelihood sets their sizes, and the noise within its range.
    """
    span = max(span, float(np.abs(steps).max()))
    d = steps / span
    count, n = d.shape
    offset = residuals[np.argmin(np.linalg.norm(d, axis=1))]
    gram = d @ d.T
    lengths, ratios = _LENGTHS, _NOISE_RATIOS
    growth = gram / lengths[:, None, None] ** 2
    term, covariance = gram**2, np.zeros_like(growth)
    for _ in range(2, _ORDER + 1):
        covariance += term
        term = term * growth
    diagonal = np.arange(count)
    covariance[:, diagonal, diagonal] *= 1 + 1e-11
    covariance[:, diagonal, diagonal] += term[:, diagonal, diagonal] + ratios[:, None] ** 2
    factor = np.linalg.cholesky(covariance)
    whitened = _solve_lower(factor, np.column_stack([np.ones(count), d, residuals - offset]))
    design, data = whitened[..., : n + 1], whitened[..., n + 1 :]
    # Householder QR needs the heavily weighted rows first.
    order = np.argsort(np.diag(gram), kind="stable")
    sorted_basis, triangle = np.linalg.qr(design[:, order])
    basis = sorted_basis[:, np.argsort(order)]
    explained = basis.mT @ data
    left_over = data - basis @ explained

    squares = np.maximum((left_over**2).sum(axis=1), 1e-300)
    freedom = count - n - 1
    noisy = ratios[:, None] > _NO_NOISE
    least, most = (bound / ratios[:, None] for bound in noise)
    amplitude = np.clip(np.sqrt(squares / freedom), least, np.where(noisy, most, np.inf))
    amplitude = np.maximum(amplitude, 1e-150) ** 2
    volume = _log_determinant(factor) + _log_determinant(triangle)
    with np.errstate(over="ignore"):
        surprise = volume[:, None] + (freedom * np.log(amplitude) + squares / amplitude) / 2
    handicap = np.where(noise.least > 0, 0.0, np.where(noise.most > 0, _EVIDENCE_FOR_NOISE, np.inf))
    surprise += np.where(noisy, handicap, 0.0)

    m = residuals.shape[1]
    plane, curvature = np.empty((m, n + 1)), np.empty((m, n, n))
    deviation, covariance = np.empty(m), np.empty((m, n, n))
    for j, best in enumerate(surprise.argmin(axis=0)):
        columns = np.maximum(np.linalg.norm(triangle[best], axis=0), 1e-300)
        inverse = np.linalg.pinv(triangle[best] / columns, rcond=1e-13) / columns[:, None]
        plane[j] = inverse @ explained[best, :, j]
        covariance[j] = amplitude[best, j] * inverse[1:] @ inverse[1:].T / span**2
        weights = _solve_lower(factor[best].T[None, ::-1, ::-1], left_over[best, ::-1, j, None])[
            0, ::-1, 0
        ]
        curvature[j] = 2 * (d.T * weights) @ d
        deviation[j] = noisy[best, 0] * ratios[best] * np.sqrt(amplitude[best, j])
    value, slope = offset + plane[:, 0], plane[:, 1:] / span
    return Mismatch(value, slope, curvature / span**2, np.clip(deviation, *noise), covariance)


def _solve_lower(factors: Array, right: Array) -> Array:
    from scipy.linalg.blas import dtrsm

    return np.array([dtrsm(1.0, factor, right, lower=1) for factor in factors])


def _log_determinant(triangles: Array) -> Array:
    pivots = np.abs(np.diagonal(triangles, axis1=1, axis2=2))
    logs: Array = np.log(np.maximum(pivots, 1e-300)).sum(axis=1)
    return logs

"""Fits plant minus model near one set-point: its value, gradient and Hessian, and its noise.

`fit` treats the mismatch at a step d as a Taylor series with random coefficients. Nothing is
assumed about its value and gradient. The higher derivatives are Gaussian, so that two residuals
have the covariance

    amplitude² · Σₖ (d · d')ᵏ / length^(2k − 4),  for k from 2 to the order.

Each residual also has a variance of its own: the next term of the series, and the noise. Near runs
thus count for more than far ones. Generalised least squares gives the plane, and restricted maximum
likelihood chooses the amplitude, the length and the noise from a fixed list of hypotheses.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.plugins.isope.noise import NoiseRange

# The last term of the Taylor series. With fewer, a strongly curved plant is taken for a noisy one.
_ORDER = 7
# The noise ratio that stands for none. It keeps the covariance positive definite.
_NO_NOISE = 1e-13
# The diagonal is raised by this share, so that round-off does not break the Cholesky factorisation.
_JITTER = 1e-11
# The hypotheses that the fit chooses from, for steps measured in whole ranges: over what distance
# the curvature changes, and how large the noise is against the curvature.
_LENGTHS, _NOISE_RATIOS = np.array(
    [(length, _NO_NOISE) for length in (0.003, 0.02, 0.1, 0.3, 1.0, 4.0, 50.0)]
    + [(length, 10 ** (power / 2)) for length in (0.3, 2.0) for power in range(-18, 3)]
).T
_HAS_NOISE = _NOISE_RATIOS > _NO_NOISE
# The log-likelihood by which noise must beat its absence before it is believed.
_EVIDENCE_FOR_NOISE = 2.0


@dataclass(frozen=True)
class Mismatch:
    """A quadratic in the step d for each output: value + gradient @ d + d @ hessian @ d / 2.

    `noise` is the standard deviation of one measurement. `gradient_covariance` is due to both
    noise and misfit.
    """

    value: Array
    gradient: Array
    hessian: Array
    noise: Array
    gradient_covariance: Array

    def __call__(self, step: Array) -> tuple[Array, Array]:
        """Return the mismatch of each output after `step`, and its Jacobian."""
        gradient_change = self.hessian @ step
        value = self.value + (self.gradient + gradient_change / 2) @ step
        return value, self.gradient + gradient_change


def through_points(steps: Array, residuals: Array) -> Mismatch:
    """Return the plane through the last point, whose step is zero, and the others.

    With n others this is equation 12 of the paper. With fewer, it is the least steep such plane.
    """
    n = steps.shape[1]
    m = residuals.shape[1]
    gradient = np.linalg.lstsq(steps, residuals - residuals[-1], rcond=1e-10)[0].T
    return Mismatch(residuals[-1], gradient, np.zeros((m, n, n)), np.zeros(m), np.zeros((m, n, n)))


def fit(steps: Array, residuals: Array, span: float, noise: NoiseRange) -> Mismatch:
    """Fit a quadratic to more than n + 1 residuals, trusting the near ones most.

    Args:
        steps: From the centre to each run, in rows.
        residuals: Plant minus model, with a row for each run and a column for each output.
        span: The length of a whole range.
        noise: What is known of each output's noise.
    """
    span = max(span, float(np.abs(steps).max()))
    d = steps / span
    count, n = d.shape
    m = residuals.shape[1]
    offset = residuals[np.argmin(np.linalg.norm(d, axis=1))]

    # Whiten the least-squares problem of the plane, under every hypothesis at once.
    gram = d @ d.T
    cholesky = np.asarray(np.linalg.cholesky(_covariances(gram)), dtype=float)
    whitened = _solve_lower(cholesky, np.column_stack([np.ones(count), d, residuals - offset]))
    design = whitened[..., : n + 1]
    data = whitened[..., n + 1 :]

    # Solve it by Householder QR, which needs the heavily weighted rows first.
    order = np.argsort(np.diag(gram), kind="stable")
    sorted_basis, triangle = np.linalg.qr(design[:, order])
    basis = sorted_basis[:, np.argsort(order)]
    explained = basis.mT @ data
    unexplained = data - basis @ explained

    # Choose the most likely hypothesis for each output.
    squares = np.maximum((unexplained**2).sum(axis=1), 1e-300)
    log_determinants = _log_determinant(cholesky) + _log_determinant(triangle)
    variances, scores = _likelihoods(squares, count - n - 1, log_determinants, noise)

    plane = np.empty((m, n + 1))
    hessian = np.empty((m, n, n))
    deviation = np.empty(m)
    covariance = np.empty((m, n, n))
    for output, best in enumerate(scores.argmin(axis=0)):
        variance = variances[best, output]
        norms = np.maximum(np.linalg.norm(triangle[best], axis=0), 1e-300)
        inverse = np.linalg.pinv(triangle[best] / norms, rcond=1e-13) / norms[:, None]
        plane[output] = inverse @ explained[best, :, output]
        covariance[output] = variance * inverse[1:] @ inverse[1:].T / span**2
        # The Hessian is the expected second-order term, given what the plane leaves unexplained.
        weights = _solve_transposed(cholesky[best], unexplained[best, :, output])
        hessian[output] = 2 * (d.T * weights) @ d
        deviation[output] = _HAS_NOISE[best] * _NOISE_RATIOS[best] * np.sqrt(variance)
    return Mismatch(
        value=offset + plane[:, 0],
        gradient=plane[:, 1:] / span,
        hessian=hessian / span**2,
        noise=np.clip(deviation, *noise),
        gradient_covariance=covariance,
    )


def _covariances(gram: Array) -> Array:
    """Return the residuals' covariance under each hypothesis, for an amplitude of one."""
    growth = gram / _LENGTHS[:, None, None] ** 2
    term = gram**2
    covariances: Array = np.zeros_like(growth)
    for _ in range(2, _ORDER + 1):
        covariances += term
        term = term * growth
    diagonal = np.arange(len(gram))
    covariances[:, diagonal, diagonal] *= 1 + _JITTER
    covariances[:, diagonal, diagonal] += term[:, diagonal, diagonal] + _NOISE_RATIOS[:, None] ** 2
    return covariances


def _likelihoods(
    squares: Array, freedom: int, log_determinants: Array, noise: NoiseRange
) -> tuple[Array, Array]:
    """Return the squared amplitude and the negative log-likelihood, by hypothesis and output."""
    has_noise = _HAS_NOISE[:, None]
    # The amplitude is the likeliest one that keeps the noise within its range.
    least = noise.least / _NOISE_RATIOS[:, None]
    most = np.where(has_noise, noise.most / _NOISE_RATIOS[:, None], np.inf)
    amplitudes = np.clip(np.sqrt(squares / freedom), least, most)
    variances = np.maximum(amplitudes, 1e-150) ** 2
    with np.errstate(over="ignore"):
        scores = log_determinants[:, None] + (freedom * np.log(variances) + squares / variances) / 2
    # Noise has no handicap if it is certain, and an infinite one if it is ruled out.
    handicap = np.where(noise.least > 0, 0.0, np.where(noise.most > 0, _EVIDENCE_FOR_NOISE, np.inf))
    return variances, scores + np.where(has_noise, handicap, 0.0)


def _solve_lower(factors: Array, right: Array) -> Array:
    """Solve L x = right for each lower triangle L."""
    from scipy.linalg.blas import dtrsm

    return np.array([dtrsm(1.0, factor, right, lower=1) for factor in factors])


def _solve_transposed(factor: Array, right: Array) -> Array:
    """Solve Lᵀ x = right. Reversing its rows and columns makes Lᵀ a lower triangle."""
    return _solve_lower(factor.T[None, ::-1, ::-1], right[::-1, None])[0, ::-1, 0]


def _log_determinant(triangles: Array) -> Array:
    pivots = np.abs(np.diagonal(triangles, axis1=1, axis2=2))
    logs: Array = np.log(np.maximum(pivots, 1e-300)).sum(axis=1)
    return logs

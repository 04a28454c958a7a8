"""Models and data for the fits, and SciPy's least squares on an accurate simulation."""

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import ocp_ext as ox

RATES = np.array([1.2, 0.5, 0.4, 0.9])
START = np.array([2.0, 1.0])
NOISE = 0.05


def predation(x, k):
    return [k[0] * x[0] - k[1] * x[0] * x[1], k[2] * x[0] * x[1] - k[3] * x[1]]


def simulated(rates, times, start):
    """The states of x' = rates(t, x) at these times, with a row for each."""
    options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-12, "dense_output": True}
    return solve_ivp(rates, (0, np.max(times)), start, **options).sol(times).T


def populations(k, times, start=START):
    return simulated(lambda _, x: predation(x, k), times, start)


def lotka_volterra(tf=20.0, initial=START, guess=0.5):
    ocp = ox.Ocp(tf=tf)
    k = ocp.variable("k", 4, guess=guess)
    x = ocp.state("x", 2, initial=initial)
    ocp.dynamics(x, predation(x, k))
    return ocp


def census(samples, tf=20.0, seed=0, noise=NOISE, start=START):
    """Times, and both populations there with noise."""
    times = np.linspace(0, tf, samples + 1)[1:]
    errors = np.random.default_rng(seed).normal(size=(samples, 2))
    return times, populations(RATES, times, start) + noise * errors


def by_scipy(residuals, guess, absolute=False):
    """Estimates and covariance. With `absolute`, the residuals are already divided by sigma."""
    found = least_squares(residuals, guess, jac="3-point", xtol=1e-12, ftol=1e-12, x_scale="jac")
    variance = 1.0 if absolute else 2 * found.cost / (len(found.fun) - len(guess))
    return found.x, variance * np.linalg.inv(found.jac.T @ found.jac)


def phase_for_each_sample(times, values):
    """The same fit as `Phases`, which needs neither `at` nor `fit`."""
    problem = ox.Phases()
    k = problem.variable("k", 4, guess=0.5)
    for index, (time, value) in enumerate(zip(times, values, strict=True)):
        phase = problem.phase(f"sample {index}", float(time), mesh=ox.Radau(1, 3))
        x = phase.state("x", 2, initial=None if index else START, guess=value)
        phase.dynamics(x, predation(x, k))
        phase.minimize(ca.sumsqr(phase.at_end(x) - value))
    return problem

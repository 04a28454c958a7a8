"""Small problems with known answers, for every part's tests."""

import numpy as np

import ocp_ext as ox

LQ_OPTIMUM = np.tanh(1)


def lq(rate=None, **control):
    """min ∫₀¹ x² + u² with x' = u and x(0) = 1. Returns the problem, x and u."""
    ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(10))
    x = ocp.state("x", initial=1)
    u = ocp.control("u", **control)
    ocp.dynamics(x, u if rate is None else rate(x, u))
    ocp.minimize(ocp.integral(x**2 + u**2))
    return ocp, x, u


def lq_state(t):
    return np.cosh(1 - t) / np.cosh(1)


def lq_control(t):
    return -np.sinh(1 - t) / np.cosh(1)

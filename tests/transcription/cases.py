"""Meshes of every kind, and problems with analytic solutions."""

import numpy as np
import pytest

import ocp_ext as ox

UNEVEN = np.array([0, 0.07, 0.2, 0.28, 0.5, 0.63, 0.85, 1])
SCHEMES = (ox.Radau, ox.Gauss, ox.Lobatto)
MESHES = {
    "radau": ox.Radau(UNEVEN, [3, 4, 3, 5, 4, 4, 4]),
    "gauss": ox.Gauss(8),
    "lobatto": ox.Lobatto(UNEVEN),
    "multiple": ox.MultipleShooting(12, controls=ox.BSpline(8), steps=2),
    "single": ox.SingleShooting(12, controls=ox.BSpline(8), steps=2),
}
on_every_mesh = pytest.mark.parametrize("mesh", MESHES.values(), ids=MESHES)
on_every_scheme = pytest.mark.parametrize("scheme", SCHEMES)


def lq_costate(t):
    return 2 * np.sinh(1 - t) / np.cosh(1)


def bilinear():
    """min −y(2) with y' = −y + y u − u² and y(0) = 1. Then u = y/2 and y' = −y + y²/4."""
    ocp = ox.Ocp(tf=2.0)
    y, u = ocp.state("y", initial=1), ocp.control("u", guess=0.3)
    ocp.dynamics(y, -y + y * u - u**2)
    ocp.minimize(-ocp.at_end(y))
    return ocp


def bilinear_state(t):
    return 4 / (1 + 3 * np.exp(t))


def bilinear_costate(t):
    """The Hamiltonian λ y' is constant, and λ(2) = −1."""
    y, last = bilinear_state(t), bilinear_state(2)
    return -(last**2 / 4 - last) / (y**2 / 4 - y)


def double_integrator(tf):
    """From rest at 0 to rest at 1, with |u| ≤ 1. The least time is 2."""
    ocp = ox.Ocp(tf=tf)
    x, v = ocp.state("x", initial=0, final=1), ocp.state("v", initial=0, final=0)
    u = ocp.control("u", lower=-1, upper=1)
    ocp.dynamics([x, v], [v, u])
    ocp.minimize(ocp.tf)
    return ocp


def observed_order(errors):
    """From errors on meshes that are each twice as fine as the last."""
    return np.log2(np.abs(errors[-2] / errors[-1]))

"""Swinging up a pole on a cart with the least effort. The control multiplies the state.

SI units. The optimum is ours: stock IPOPT's, on 40 Radau intervals.
"""

from typing import Any

import casadi as ca
import numpy as np

import ocp_ext as ox

OPTIMUM = 58.808
CART_MASS = 1.0  # kg
POLE_MASS = 0.3  # kg
LENGTH = 0.5  # m
GRAVITY = 9.81  # m/s²
MAX_FORCE = 20.0  # N


def rates(z: Any, lib: Any = np) -> list[Any]:
    """The dynamics, in NumPy or in CasADi."""
    _, q, speed, spin, force = z
    sin, cos = lib.sin(q), lib.cos(q)
    mass = CART_MASS + POLE_MASS * sin**2
    push = POLE_MASS * LENGTH * sin * spin**2 + force
    return [
        speed,
        spin,
        (push + POLE_MASS * GRAVITY * cos * sin) / mass,
        -(push * cos + (CART_MASS + POLE_MASS) * GRAVITY * sin) / (LENGTH * mass),
    ]


def build(box: Any = None) -> ox.Ocp:
    """`box`, if given, is called on a column of symbols in the place of `rates`."""
    ocp = ox.Ocp(tf=2.0, mesh=ox.Radau(40))
    x = ocp.state("x", 4, initial=0, final=[1, np.pi, 0, 0])  # position, angle, and their rates
    force = ocp.control("force", lower=-MAX_FORCE, upper=MAX_FORCE)

    z = ca.vertcat(x, force)
    ocp.dynamics(x, rates(ca.vertsplit(z), ca) if box is None else box(z))
    ocp.minimize(ocp.integral(force**2))
    return ocp

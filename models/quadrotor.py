"""A quadrotor flown from rest to rest: 12 states and 4 controls.

SI units, for a mass of 1 kg. The optimum is ours: stock IPOPT's, on 40 Radau intervals.
"""

from typing import Any

import casadi as ca
import numpy as np

import ocp_ext as ox

OPTIMUM = 0.176882
GRAVITY = 9.81  # m/s²
HOVER = (GRAVITY / 4) ** 0.5  # each rotor's thrust is the square of its control
DRAG = 0.1  # 1/s
ARM = 0.2  # m
YAW_MOMENT = 0.05  # m
INERTIA = (0.02, 0.02, 0.04)  # kg m²


def rates(z: Any, lib: Any = np) -> list[Any]:
    """The dynamics, in NumPy or in CasADi. Position does not enter them."""
    roll, pitch, yaw, vx, vy, vz, p, q, r, *rotors = z
    sin, cos = lib.sin, lib.cos
    f1, f2, f3, f4 = (rotor**2 for rotor in rotors)
    thrust, (jx, jy, jz) = f1 + f2 + f3 + f4, INERTIA
    tilted, turning = cos(roll) * sin(pitch), q * sin(roll) + r * cos(roll)
    return [
        vx,
        vy,
        vz,
        p + turning * lib.tan(pitch),
        q * cos(roll) - r * sin(roll),
        turning / cos(pitch),
        thrust * (tilted * cos(yaw) + sin(roll) * sin(yaw)) - DRAG * vx,
        thrust * (tilted * sin(yaw) - sin(roll) * cos(yaw)) - DRAG * vy,
        thrust * cos(roll) * cos(pitch) - GRAVITY - DRAG * vz,
        (ARM * (f2 - f4) - (jz - jy) * q * r) / jx,
        (ARM * (f3 - f1) - (jx - jz) * p * r) / jy,
        (YAW_MOMENT * (f1 - f2 + f3 - f4) - (jy - jx) * p * q) / jz,
    ]


def build(box: Any = None) -> ox.Ocp:
    """`box`, if given, is called on a column of symbols in the place of `rates`."""
    ocp = ox.Ocp(tf=2.5, mesh=ox.Radau(40))
    position = ocp.state("position", 3, initial=0, final=[3, 2, 1])
    attitude = ocp.state("attitude", 3, initial=0, final=[0, 0, 1.5])  # roll, pitch, yaw
    velocity = ocp.state("velocity", 3, initial=0, final=0)
    spin = ocp.state("spin", 3, initial=0, final=0)
    u = ocp.control("rotors", 4, lower=0, upper=2.5, guess=HOVER)

    z = ca.vertcat(attitude, velocity, spin, u)
    states = [position, attitude, velocity, spin]
    ocp.dynamics(states, rates(ca.vertsplit(z), ca) if box is None else box(z))
    ocp.minimize(ocp.integral(ca.sumsqr(u - HOVER) + 0.05 * ca.sumsqr(spin)))
    return ocp

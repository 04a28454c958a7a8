"""The minimum time for a supersonic aircraft to climb, from tabulated data.

Bryson's problem, with the table fits and the optimum of YAPSS; other fits give other optima.
Feet, slugs, pounds-force, seconds and radians.
"""

from typing import Any

import casadi as ca
import numpy as np

import ocp_ext as ox

OPTIMUM = 320.45
GRAVITY = 32.174  # ft/s²
AREA = 530.0  # ft²
SPECIFIC_IMPULSE = 1600.0  # s

HEIGHTS = np.arange(0, 90001, 5000.0)
E = 1e-5  # pairs of points this close together pin a spline's slope
_ = np.nan
# fmt: off
# For cubic splines: density and the speed of sound by height, then coefficients by Mach number.
TABLES = {
    "density": (HEIGHTS, 1e-6 * np.array([
        2377, 2048, 1756, 1496, 1267, 1066, 890.7, 738.2, 587.3, 462.3, 363.9, 286.5, 225.6,
        177.7, 139.2, 109.1, 85.71, 67.43, 53.15])),
    "sound": (HEIGHTS, [
        1116.5, 1097.1, 1077.4, 1057.4, 1036.9, 1016.1, 994.8, 973.1, *[968.1] * 6, 970.9, 974.3,
        977.6, 981.0, 984.3]),
    "lift": ([0, 0.4, 0.8, 0.84 - E, 0.84, 0.9, 1, 1.2, 1.4, 1.6, 1.8],
             [*[3.44] * 5, 3.58, 4.44, 3.44, 3.01, 2.86, 2.44]),
    "drag": ([0, 0.4, 0.8, 0.86 - E, 0.86, 0.9, 1, 1.2, 1.4, 1.6, 1.8],
             [*[0.013] * 5, 0.014, 0.031, 0.041, 0.039, 0.036, 0.035]),
    "induced": ([0, 0.4, 0.8 - E, 0.8, 0.9, 1, 1 + E, 1.2 - E, 1.2, 1.4, 1.6, 1.6 + E, 1.8 - E,
                 1.8],
                [*[0.54] * 4, 0.74, 0.79, 0.79 - E / 10, 0.78 + E / 10, 0.78, 0.89, *[0.93] * 4]),
}
THRUST_MACHS = np.linspace(0, 1.8, 10)
THRUST_HEIGHTS = 1000.0 * np.array([0, 5, 10, 15, 20, 25, 30, 40, 50, 70])
THRUST = 1000 * np.array([
    [24.2,    _,    _,    _,    _,    _,    _,    _,    _,   _],
    [28.0, 24.6, 21.1, 18.1, 15.2, 12.8, 10.7,    _,    _,   _],
    [28.3, 25.2, 21.9, 18.7, 15.9, 13.4, 11.2,  7.3,  4.4,   _],
    [30.8, 27.2, 23.8, 20.5, 17.3, 14.7, 12.3,  8.1,  4.9,   _],
    [34.5, 30.3, 26.6, 23.2, 19.8, 16.8, 14.1,  9.4,  5.6, 1.1],
    [37.9, 34.3, 30.4, 26.8, 23.3, 19.8, 16.8, 11.2,  6.8, 1.4],
    [36.1, 38.0, 34.9, 31.3, 27.3, 23.6, 20.1, 13.4,  8.3, 1.7],
    [   _, 36.6, 38.5, 36.1, 31.6, 28.1, 24.2, 16.2, 10.0, 2.2],
    [   _,    _,    _, 38.7, 35.7, 32.0, 28.1, 19.3, 11.9, 2.9],
    [   _,    _,    _,    _,    _, 34.6, 31.1, 21.7, 13.3, 3.1],
])
# fmt: on
THRUST_UNITS = np.array([1.8, 70000.0])


def thrust_samples() -> tuple[Any, Any]:
    """The tabulated (Mach, height) pairs, in `THRUST_UNITS`, and the thrust at each."""
    rows, columns = np.nonzero(np.isfinite(THRUST))
    places = np.column_stack([THRUST_MACHS[rows], THRUST_HEIGHTS[columns]]) / THRUST_UNITS
    return places, THRUST[rows, columns]


def rates(z: Any, tables: Any, thrust: Any, lib: Any) -> list[Any]:
    h, v, gamma, m, alpha = z
    mach = v / tables["sound"](h)
    pressure, force = 0.5 * AREA * tables["density"](h) * v**2, thrust(mach, h)
    lift_slope = tables["lift"](mach)
    lift = pressure * lift_slope * alpha
    drag = pressure * (tables["drag"](mach) + tables["induced"](mach) * lift_slope * alpha**2)
    return [
        v * lib.sin(gamma),
        (force * lib.cos(alpha) - drag) / m - GRAVITY * lib.sin(gamma),
        (force * lib.sin(alpha) + lift) / (m * v) - GRAVITY * lib.cos(gamma) / v,
        -force / (SPECIFIC_IMPULSE * GRAVITY),
    ]


def _symbolic_rates(z: ca.MX) -> list[Any]:
    places, values = thrust_samples()
    affine = np.column_stack([np.ones(len(places)), places])
    cubes = np.linalg.norm(places[:, None] - places, axis=2) ** 3
    system = np.block([[cubes, affine], [affine.T, np.zeros((3, 3))]])
    weights = np.linalg.solve(system, np.append(values, np.zeros(3)))

    def thrust(mach: ca.MX, h: ca.MX) -> ca.MX:
        """The cubic radial-basis interpolant."""
        a, b = mach / THRUST_UNITS[0], h / THRUST_UNITS[1]
        # The tiny term keeps derivatives finite on a tabulated point.
        squares = (a - ca.DM(places[:, 0])) ** 2 + (b - ca.DM(places[:, 1])) ** 2 + 1e-20
        return ca.dot(ca.DM(weights), ca.vertcat(squares * ca.sqrt(squares), 1, a, b))

    def spline(name: str, x: Any, y: Any) -> Any:
        table = ca.interpolant(name, "bspline", [x], y)
        return lambda at: table(ca.fmin(ca.fmax(at, x[0]), x[-1]))  # beyond its data it is zero

    return rates(ca.vertsplit(z), {n: spline(n, *xy) for n, xy in TABLES.items()}, thrust, ca)


def build(box: Any = None) -> ox.Ocp:
    """`box`, if given, maps the column of states and the control to their rates."""
    steepest = np.radians(40)
    ocp = ox.Ocp(tf=ox.Free(guess=300, lower=100, upper=800), mesh=ox.Radau(40))
    h = ocp.state("height", initial=0, final=65600, lower=0, upper=69000, unit="ft")
    v = ocp.state("speed", initial=424.26, final=968.148, lower=1, upper=2000, unit="ft/s")
    gamma = ocp.state("path angle", initial=0, final=0, lower=-steepest, upper=steepest, unit="rad")
    m = ocp.state("mass", initial=42000 / GRAVITY, lower=10, upper=45000 / GRAVITY, unit="slug")
    alpha = ocp.control("attack", lower=-np.pi / 4, upper=np.pi / 4, unit="rad")

    z = ca.vertcat(h, v, gamma, m, alpha)
    ocp.dynamics([h, v, gamma, m], _symbolic_rates(z) if box is None else box(z))
    ocp.minimize(ocp.tf)
    return ocp

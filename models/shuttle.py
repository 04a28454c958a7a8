"""Space-shuttle re-entry for the greatest cross-range, in degrees of latitude.

Betts's problem, with the optima that Dymos quotes. Feet, slugs, seconds and radians.
"""

from typing import Any

import casadi as ca
import numpy as np

import ocp_ext as ox

OPTIMUM = 34.1412
OPTIMUM_WITH_HEATING_LIMIT = 30.6255
DEGREE = np.pi / 180
EARTH_RADIUS = 20902900.0  # ft
GRAVITY_PARAMETER = 1.4076539e16  # ft³/s²
MASS = 203000 / 32.174  # slug
AREA = 2690.0  # ft²
SEA_LEVEL_DENSITY = 0.002378  # slug/ft³
SCALE_HEIGHT = 23800.0  # ft
HEATING_LIMIT = 70.0  # BTU/(ft² s)
DURATION = 2000.0  # s, guessed


def rates(z: Any, lib: Any = np) -> list[Any]:
    """The dynamics, in NumPy or in CasADi. Longitude does not enter them."""
    h, theta, v, gamma, psi, alpha, beta = z
    sin, cos = lib.sin, lib.cos
    r, a = EARTH_RADIUS + h, alpha / DEGREE
    g = GRAVITY_PARAMETER / r**2
    pressure = 0.5 * AREA * SEA_LEVEL_DENSITY * lib.exp(-h / SCALE_HEIGHT) * v**2
    lift = pressure * (-0.20704 + 0.029244 * a)
    drag = pressure * (0.07854 - 0.0061592 * a + 0.000621408 * a**2)
    eastward = v * cos(gamma) * sin(psi) / (r * cos(theta))
    return [
        v * sin(gamma),
        eastward,
        v * cos(gamma) * cos(psi) / r,
        -drag / MASS - g * sin(gamma),
        lift * cos(beta) / (MASS * v) + cos(gamma) * (v / r - g / v),
        lift * sin(beta) / (MASS * v * cos(gamma)) + eastward * sin(theta),
    ]


def build(heating_limit: bool = False, box: Any = None) -> ox.Ocp:
    """`box`, if given, is called on a column of symbols in the place of `rates`."""

    def line(first: float, last: float) -> Any:
        return lambda t: (first + (last - first) * t / DURATION) * DEGREE

    steep: dict[str, Any] = {"lower": -89 * DEGREE, "upper": 89 * DEGREE}
    ocp = ox.Ocp(tf=ox.Free(guess=DURATION), mesh=ox.Radau(40))
    h = ocp.state("height", initial=260000, final=80000, lower=0)
    phi = ocp.state("longitude", initial=0, guess=line(0, 75))
    theta = ocp.state("latitude", initial=0, guess=line(0, 25), **steep)
    v = ocp.state("speed", initial=25600, final=2500, lower=1)
    gamma = ocp.state("path angle", initial=-1 * DEGREE, final=-5 * DEGREE, **steep)
    psi = ocp.state("heading", initial=90 * DEGREE, guess=line(90, 10))
    alpha = ocp.control("attack", lower=-90 * DEGREE, upper=90 * DEGREE, guess=17.4 * DEGREE)
    beta = ocp.control("bank", lower=-89 * DEGREE, upper=1 * DEGREE, guess=line(-75, 0))

    z = [h, theta, v, gamma, psi, alpha, beta]
    ocp.dynamics(
        [h, phi, theta, v, gamma, psi], rates(z, ca) if box is None else box(ca.vertcat(*z))
    )
    if heating_limit:
        a, density = alpha / DEGREE, SEA_LEVEL_DENSITY * ca.exp(-h / SCALE_HEIGHT)
        shape = 1.0672181 - 0.019213774 * a + 2.1286289e-4 * a**2 - 1.0117249e-6 * a**3
        heating = 17700 * ca.sqrt(density) * (1e-4 * v) ** 3.07 * shape
        ocp.subject_to(heating <= HEATING_LIMIT, name="heating")
    ocp.maximize(ocp.at_end(theta) / DEGREE)
    return ocp

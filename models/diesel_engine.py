"""A mean-value model of a 12.7 litre, six-cylinder diesel engine with VGT and EGR.

The air path and the torque are Wahlström and Eriksson's (Proc. IMechE D 225(7), 2011). The
parameters are from the authors' data file and the equations from a transcription, both in the
repository vikle012/mpc_thesis. The actuators' lags are left out.

Their simulator clips its maps to the range in which they were fitted. That matters only without
boost, as in idling and motoring. `engine(..., clipped=True)` has those limits, with their corners
rounded so that Newton's method can cross them. The rounding, and the small positive floors under
roots and powers, are OURS. Under boost the clipped model is exactly the plain one.

The effect of injection timing, and the NOx and soot rates, are OURS: plausible in form and size,
and fitted to no engine.

SI units, except speed in rpm, fuel in mg per cycle and cylinder, valves in %, and the injection
advance in degrees.
"""

from math import pi
from typing import Any, NamedTuple

R_AIR, R_EXHAUST = 287.0, 286.0  # J/(kg K)
CP_AIR, CP_EXHAUST = 1011.0, 1332.0  # J/(kg K)
GAMMA_AIR, GAMMA_EXHAUST = 1011 / 724, 1332 / 1046
T_AMBIENT, T_INTAKE = 298.4636220, 300.6185732  # K
P_AMBIENT = 101111.3415  # Pa
DISPLACEMENT, V_INTAKE, V_EXHAUST = 0.01274, 0.022, 0.02  # m³
COMPRESSION_RATIO = 17.0
HEATING_VALUE = 42.9e6  # J/kg
STOICHIOMETRIC = 14.57
OXYGEN_IN_AIR = 0.2314
TURBO_INERTIA = 2e-4  # kg m²
WHEEL_RADIUS = 0.04  # m, of compressor and turbine
PIPE_CONDUCTANCE = 96.27545984 * pi * 0.1 * 2  # W/K
EGR_CHOKE = 0.6500040483  # pressure ratio

# At 1500 rpm and 800 Nm: p_im, p_em, X_im, X_em and the turbo speed; fuel, EGR and VGT.
STEADY_STATE = (
    156530.169403718,
    162544.519591941,
    0.228497904007297,
    0.120767676163110,
    6598.24892268606,
)
STEADY_INPUTS = (110.976447879888, 15.3657549771663, 70.8311084176616)

# Ours.
BEST_ADVANCE = 6.0  # degrees, for efficiency
NOX_PER_FUEL = 0.04  # kg/kg, without EGR or advance
SOOT_PER_FUEL = 5e-4  # kg/kg, at the smoke limit, without EGR or advance


class Outputs(NamedTuple):
    rates: list[Any]
    torque: Any  # Nm
    oxygen_ratio: Any
    fuel: Any  # kg/s
    nox: Any  # kg/s
    soot: Any  # kg/s


def rounded_max(value: Any, least: float, width: float, lib: Any) -> Any:
    """max(value, least), twice differentiable, and exact beyond `width` of its corner."""
    s = lib.fmin(lib.fmax((value - least) / width, -1), 1)
    corner = width * (1 + s) ** 3 * (3 - s) / 16
    return least + corner + lib.fmax(value - least - width, 0)


def _friction_pressure(n: Any) -> Any:
    return 1e5 * (0.9727227569 * (n / 1000) ** 2 - 0.6768830303 * n / 1000 + 0.5981891260)


def friction_torque(n: Any) -> Any:
    """In Nm, at a speed in rpm."""
    return DISPLACEMENT * _friction_pressure(n) / (4 * pi)


def engine(
    states: Any, inputs: Any, n: Any, lib: Any, passes: int = 1, *, clipped: bool = False
) -> Outputs:
    """The engine's rates, torque and emissions.

    Args:
        states: The intake and exhaust pressures, their oxygen fractions, and the turbo speed.
        inputs: The fuel, the EGR and VGT positions, and the injection advance.
        n: The engine's speed.
        lib: A module with `sqrt` and `exp`, and for the clipped model `fmin` and `fmax`.
        passes: Over the exhaust temperature. One leaves it about 2 K from its fixed point.
        clipped: Whether the maps are limited, so that the model also holds without boost.
    """
    p_im, p_em, x_im, x_em, w = states
    u_fuel, u_egr, u_vgt, advance = inputs
    sqrt, exp = lib.sqrt, lib.exp

    def at_least(value: Any, least: float, width: float) -> Any:
        return rounded_max(value, least, width, lib) if clipped else value

    def at_most(value: Any, most: float, width: float) -> Any:
        return -rounded_max(-value, -most, width, lib) if clipped else value

    # Cylinders
    volumetric = -2.081661984e-4 * sqrt(p_im) - 3.446515805e-3 * sqrt(n) + 1.149702102
    w_in = volumetric * p_im * n * DISPLACEMENT / (120 * R_AIR * T_INTAKE)
    w_fuel = 6e-6 * u_fuel * n / 120
    w_out = w_in + w_fuel
    burnt_oxygen = w_fuel * STOICHIOMETRIC * OXYGEN_IN_AIR
    # Without fuel the ratio would be infinite, so it counts at least 2 mg.
    counted_fuel = 6e-6 * at_least(u_fuel, 2, 2) * n / 120
    oxygen_ratio = w_in * x_im / (counted_fuel * STOICHIOMETRIC * OXYGEN_IN_AIR)
    x_out = (w_in * x_im - burnt_oxygen) / w_out
    timing = 1 + 4e-4 * (BEST_ADVANCE**2 - (advance - BEST_ADVANCE) ** 2)
    efficiency = 0.6893563004 * (1 - COMPRESSION_RATIO**-0.35) * timing
    friction = _friction_pressure(n)
    work = 6e-6 * u_fuel * HEATING_VALUE * efficiency - DISPLACEMENT * (p_em - p_im + friction)

    # Exhaust temperature
    back_pressure, squeeze = p_em / p_im, COMPRESSION_RATIO ** (GAMMA_AIR - 1)
    residual, t_start = 0.0, 300.6417882
    for _ in range(passes):
        heat = w_fuel * HEATING_VALUE * (1 - residual) / (w_out * CP_AIR * squeeze)
        residual = back_pressure ** (1 / GAMMA_AIR) / (COMPRESSION_RATIO * (1 + heat / t_start))
        t_out = 1.101529462 * back_pressure ** (1 - 1 / GAMMA_AIR) * (t_start + heat)
        t_start = residual * t_out + (1 - residual) * T_INTAKE
    t_em = T_AMBIENT + (t_out - T_AMBIENT) * exp(-PIPE_CONDUCTANCE / (w_out * CP_EXHAUST))

    # Compressor
    boost = at_least(p_im / P_AMBIENT, 1.0005, 0.01)
    head = CP_AIR * T_AMBIENT * (boost ** (1 - 1 / GAMMA_AIR) - 1)
    psi = 2 * head / (WHEEL_RADIUS * w) ** 2
    c1 = 1.088205105e-8 * w**2 - 1.731976036e-4 * w + 1.028616476
    c2 = -1.429778269e-8 * w**2 - 1.549881415e-3 * w + 29.64617215
    flow = sqrt(at_least(1 - c1 * psi**2, 1e-3, 0.02) / c2)
    w_c = P_AMBIENT * pi * WHEEL_RADIUS**3 * w * flow / (R_AIR * T_AMBIENT)
    a, b = w_c - 0.2753375746, (boost - 1) ** 0.2707594739 - 1.045517747
    eta_c = 0.7363607880 - (3.091897769 * a**2 - 2 * 2.482320138 * a * b + 2.147855962 * b**2)
    eta_c = at_least(eta_c, 0.2, 0.1)

    # Turbine
    expansion = at_most(P_AMBIENT / p_em, 0.9999, 0.005)
    root = sqrt(R_EXHAUST * t_em)
    drop = CP_EXHAUST * t_em * (1 - expansion ** (1 - 1 / GAMMA_EXHAUST))
    blade_speed = WHEEL_RADIUS * w / sqrt(2 * drop)
    fast = at_least(w - 2769.209202, 100, 100) ** 0.01000009874
    eta_t = 0.8180027269 - 1.356344068 * fast * (blade_speed - 0.9755203162) ** 2
    eta_t = at_least(eta_t, 0.2, 0.1)
    opening = -0.7763118933 + 1.947962700 * sqrt(1 - ((u_vgt - 117.1447469) / 126.8719357) ** 2)
    w_t = 8.455767263e-4 * p_em * sqrt(1 - expansion**2.890192661) * opening / root

    # EGR valve
    area = 4e-4 * (0.01778061229 * u_egr - 1.110423799e-4 * u_egr**2)
    ratio = at_most(at_least(p_im / p_em, EGR_CHOKE, 0.02), 1, 0.02)
    w_egr = area * p_em * (1 - ((1 - ratio) / (1 - EGR_CHOKE) - 1) ** 2) / root

    # Ours: EGR and late injection lower NOx and raise soot; spare air lowers soot.
    dilution = x_im / OXYGEN_IN_AIR
    nox = NOX_PER_FUEL * w_fuel * dilution**9 * exp(0.06 * advance)
    soot = SOOT_PER_FUEL * w_fuel * exp(-1.5 * (oxygen_ratio - 1.2) - 0.03 * advance) / dilution**6

    intake, exhaust = R_AIR * T_INTAKE / V_INTAKE, R_EXHAUST * t_em / V_EXHAUST
    rates = [
        intake * (w_c + w_egr - w_in),
        exhaust * (w_out - w_t - w_egr),
        intake * ((x_em - x_im) * w_egr + (OXYGEN_IN_AIR - x_im) * w_c) / p_im,
        exhaust * (x_out - x_em) * w_out / p_em,
        (w_t * drop * eta_t - w_c * head / eta_c) / (TURBO_INERTIA * w),
    ]
    return Outputs(rates, work / (4 * pi), oxygen_ratio, w_fuel, nox, soot)

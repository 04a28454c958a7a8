"""Seventeen published optimal-control problems, in their sources' raw units and without `scale=`.

`guess=True` gives the source's own rough guess, and `guess=False` none but a free final time's.
`OPTIMA` has each reference value with a relative tolerance. "(recalled)" marks a value that was not
checked against its source.
"""

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

import ocp_ext as ox

RAD = np.pi / 180


def _if(guess, value):
    return value if guess else None


def _line(start, end, t1, t0=0.0):
    start, end = np.asarray(start, float), np.asarray(end, float)
    return lambda t: start + (end - start) * (t - t0) / (t1 - t0)


def delta3(guess=True):
    """Delta III ascent to a transfer orbit in four phases (Benson 2005; yapss), SI units.
    Largest final mass: 7529.712287 kg."""
    mu, radius, spin = 3.986012e14, 6378145.0, 7.29211585e-5
    pad = radius * np.array([np.cos(28.5 * RAD), 0, np.sin(28.5 * RAD)])
    launch = np.r_[pad, 0, spin * pad[0], 0]
    a, e, tilt, node, perigee = 24361140.0, 0.7308, 28.5, 269.8, 130.5
    toward = np.array([np.cos(node * RAD), np.sin(node * RAD), 0])
    across = np.array(
        [-toward[1] * np.cos(tilt * RAD), toward[0] * np.cos(tilt * RAD), np.sin(tilt * RAD)]
    )
    c, s = np.cos(perigee * RAD), np.sin(perigee * RAD)
    arrival = np.r_[
        a * (1 - e) * (c * toward + s * across),
        np.sqrt(mu * (1 + e) / (a * (1 - e))) * (c * across - s * toward),
    ]
    booster, core, upper = (
        np.array([628500, 17010 / 75.2]),
        np.array([1083100, 95550 / 261]),
        np.array([110094, 16820 / 700]),
    )
    engines = [6 * booster + core, 3 * booster + core, core, upper]
    times, dropped = [0, 75.2, 150.4, 261, 961], [6 * 2280, 3 * 2280, 8830, 0]
    norm = lambda w: ca.sqrt(ca.sumsqr(w) + 1e-100)
    trip, full = ox.Phases(), 9 * 19290 + 104380 + 19300 + 4164.0
    box = np.repeat([2 * radius, 1e4], 3)
    for k, (force, flow) in enumerate(engines):
        last = k == 3
        o = trip.phase(
            f"burn{k}", tf=ox.Free(961, 261, 961) if last else times[k + 1], mesh=ox.Radau(10, 4)
        )
        empty = 4164 if last else full - flow * (times[k + 1] - times[k])
        x = o.state(
            "x",
            6,
            initial=launch if k == 0 else None,
            lower=-box,
            upper=box,
            guess=_if(guess, launch if k < 2 else arrival),
        )
        m = o.state(
            "m",
            initial=full,
            lower=empty - 10,
            upper=full + 10,
            guess=_if(guess, _line(full, empty, times[k + 1], times[k])),
        )
        u = o.control("u", 3, lower=-1.1, upper=1.1, guess=_if(guess, [0, 1, 0]))
        r, v = x[:3], x[3:]
        wind = v - spin * ca.vertcat(-r[1], r[0], 0)
        drag = 0.5 * 1.225 * ca.exp((radius - norm(r)) / 7200) * 0.5 * 4 * np.pi * norm(wind) * wind
        o.dynamics([x, m], ca.vertcat(v, -mu * r / norm(r) ** 3 + (force * u - drag) / m, -flow))
        o.subject_to(ca.sumsqr(u) == 1, "direction")
        o.subject_to(norm(r) >= radius, "ground")
        full = empty - dropped[k]
    h = ca.cross(r, v)
    n = ca.vertcat(-h[1], h[0], 0)
    ecc = ca.cross(v, h) / mu - r / norm(r)
    elements = ca.vertcat(
        1 / (2 / norm(r) - ca.sumsqr(v) / mu),
        norm(ecc),
        ca.acos(h[2] / norm(h)) / RAD,
        360 - ca.acos(n[0] / norm(n)) / RAD,
        ca.acos(ca.dot(n, ecc) / (norm(n) * norm(ecc))) / RAD,
    )
    o.subject_to(o.at_end(elements) == ca.DM([a, e, tilt, node, perigee]), "orbit")
    trip.maximize(o.at_end(m))
    return trip


def dynamic_soaring(guess=True):
    """Zhao's (2004) closed soaring loop in a linear wind shear (yapss), feet and slugs.
    Least wind gradient: 0.0635869566 per second."""
    o = ox.Ocp(tf=ox.Free(24, 10, 30))

    def loop(t):
        angle = 2 * np.pi * t / 24
        return [
            600 * (np.cos(angle) - 1),
            -200 * np.sin(angle),
            420 * (1 - np.cos(angle)),
            150,
            0,
            angle,
        ]

    ends = [0, 0, 0, None, None, None]
    x = o.state(
        "x",
        6,
        initial=ends,
        final=ends,
        lower=[-1500, -1000, 0, 10, -75 * RAD, -225 * RAD],
        upper=[1500, 1000, 1000, 350, 75 * RAD, 225 * RAD],
        guess=_if(guess, loop),
    )
    cl = o.control("cl", lower=0, upper=1.5, guess=_if(guess, 0.5))
    bank = o.control("bank", lower=-75 * RAD, upper=75 * RAD, guess=_if(guess, 45 * RAD))
    shear = o.variable("shear", guess=_if(guess, 0.08))
    _, _, h, v, climb, heading = ca.vertsplit(x)
    q = 0.5 * 0.002378 * 45.09703 * v**2 / 5.6
    gust = shear * v * ca.sin(climb)
    o.dynamics(
        x,
        ca.vertcat(
            v * ca.cos(climb) * ca.sin(heading) + shear * h,
            v * ca.cos(climb) * ca.cos(heading),
            v * ca.sin(climb),
            -q * (0.00873 + 0.045 * cl**2)
            - 32.2 * ca.sin(climb)
            - gust * ca.cos(climb) * ca.sin(heading),
            (q * cl * ca.cos(bank) - 32.2 * ca.cos(climb) + gust * ca.sin(climb) * ca.sin(heading))
            / v,
            (q * cl * ca.sin(bank) - gust * ca.cos(heading)) / (v * ca.cos(climb)),
        ),
    )
    o.subject_to([q * cl / 32.2 >= -2, q * cl / 32.2 <= 5], "load")
    o.subject_to(o.at_end(x[3:]) - o.at_start(x[3:]) == ca.DM([0, 0, 2 * np.pi]), "periodic")
    o.minimize(shear)
    return o


def reorientation(guess=True):
    """Fastest 150 degree turn of an asymmetric spacecraft, a DAE in the quaternion's last entry (Betts; PSOPT).
    Least time: 28.63041 s."""
    o = ox.Ocp(tf=ox.Free(35, 25, 35))
    inertia, half = ca.DM([5621, 4547, 2364]), 75 * RAD
    q = o.state("q", 3, initial=0, final=[np.sin(half), 0, 0], lower=-1, upper=1)
    w = o.state("w", 3, initial=0, final=0, lower=-0.5, upper=0.5)
    u = o.control("u", 3, lower=-50, upper=50, guess=_if(guess, 50))
    q4 = o.algebraic("q4", lower=-1, upper=1, guess=_if(guess, _line(1, np.cos(half), 35)))
    o.dynamics(
        [q, w],
        ca.vertcat(0.5 * (q4 * w + ca.cross(q, w)), (u - ca.cross(w, inertia * w)) / inertia),
    )
    o.subject_to(ca.sumsqr(q) + q4**2 == 1, "unit")
    o.minimize(o.tf)
    return o


def planar_lander(guess=True):
    """Planar lander with two thrusters, fastest hop to (5, 5) (Vanroye et al. 2023; CTDirect.jl's tests).
    Least time: 0.962 s as CTDirect.jl lists it."""
    o = ox.Ocp(tf=ox.Free(1, 0.1))
    x = o.state("x", 6, initial=0, final=[5, 5, 0, 0, None, None])
    f = o.control("f", 2, lower=0, upper=2 * 9.81, guess=_if(guess, 5))
    o.dynamics(
        x,
        ca.vertcat(
            x[2],
            x[3],
            -ca.sin(x[4]) * ca.sum1(f),
            ca.cos(x[4]) * ca.sum1(f) - 9.81,
            x[5],
            5 * (f[1] - f[0]),
        ),
    )
    o.minimize(o.tf)
    return o


def park_ramirez(guess=True):
    """Secreted protein in a fed batch, with two singular arcs (Park and Ramirez 1988; PROPT, which gives no guess).
    Most protein: 32.6867 (Luus; recalled)."""
    o = ox.Ocp(tf=15.0)
    x = o.state(
        "x", 5, initial=[0, 0, 1, 5, 1], lower=[None, None, 0, 0, 0.5], upper=[3, 3, 4, 10, 25]
    )
    u = o.control("u", lower=0, upper=2)
    secreted, total, cells, sugar, volume = ca.vertsplit(x)
    growth = 21.87 * sugar / ((sugar + 0.4) * (sugar + 62.5))
    made = ca.vertcat(
        4.75 * growth / (0.12 + growth) * (total - secreted),
        sugar * ca.exp(-5 * sugar) / (0.1 + sugar) * cells,
        growth * cells,
        -7.3 * growth * cells,
    )
    o.dynamics(x, ca.vertcat(made + u / volume * (ca.DM([0, 0, 0, 20]) - x[:4]), u))
    o.maximize(o.at_end(secreted * volume))
    return o


def penicillin(guess=True):
    """Penicillin fed batch over 132 h, stiff and singular (Banga et al. 2005; dt-qp-project).
    Most penicillin: 87.99 g (recalled)."""
    o = ox.Ocp(tf=132.0)
    x = o.state(
        "x",
        4,
        initial=[1.5, 0, 0, 7],
        lower=0,
        upper=[40, 50, 25, 10],
        guess=_if(guess, _line([1.5, 0, 0, 7], [30, 8.5, 0, 10], 132)),
    )
    u = o.control("u", lower=0, upper=50, guess=_if(guess, 10))
    cells, product, sugar, volume = ca.vertsplit(x)
    growth, making = (
        0.11 * sugar / (0.006 * cells + sugar),
        0.0055 * sugar / (1e-4 + sugar * (1 + 10 * sugar)),
    )
    made = ca.vertcat(
        growth * cells,
        making * cells - 0.01 * product,
        -cells * (growth / 0.47 + making / 1.2 + 0.029 * sugar / (1e-4 + sugar)),
    )
    o.dynamics(x, ca.vertcat(made + u / (500 * volume) * (ca.DM([0, 0, 500]) - x[:3]), u / 500))
    o.maximize(o.at_end(product * volume))
    return o


def lotka_fishing(guess=True):
    """Relaxed Lotka-Volterra fishing, which ends on a singular arc (Sager; mintoc, blockSQP2).
    Least deviation: 1.34408."""
    o = ox.Ocp(tf=12.0)
    x = o.state("x", 2, initial=[0.5, 0.7], lower=0, guess=_if(guess, [0.5, 0.7]))
    w = o.control("w", lower=0, upper=1, guess=_if(guess, 0))
    o.dynamics(x, x * ca.vertcat(1 - x[1] - 0.4 * w, x[0] - 1 - 0.2 * w))
    o.minimize(o.integral(ca.sumsqr(x - 1)))
    return o


def tuberculosis(guess=True):
    """Two-strain tuberculosis, an SEIR-type epidemic in head counts (Jung, Lenhart, Feng 2002; Betts; MAPTOR).
    Least cost: 5152.07310."""
    o = ox.Ocp(tf=5.0)
    start = np.array([19000, 250, 9000, 1000, 500, 250.0])
    x = o.state(
        "x",
        6,
        initial=start,
        guess=_if(guess, _line(start, start + [-1000, 50, -500, -200, -100, -50], 5)),
    )
    u = o.control("u", 2, lower=0.05, upper=0.95, guess=_if(guess, 0.5))
    well, treated, latent, sick, latent2, sick2 = ca.vertsplit(x)
    first, second, lapse = 13 * sick / 30000, 0.029 * sick2 / 30000, (1 - u[1]) * sick
    o.dynamics(
        x,
        -0.0143 * x
        + ca.vertcat(
            429 - (first + second) * well,
            2 * u[0] * latent + sick - 0.5 * lapse - (first + second) * treated,
            first * (well + treated) - (0.5 + 2 * u[0] + second) * latent + 0.4 * lapse,
            0.5 * latent - sick,
            0.1 * lapse - latent2 + second * (well + latent + treated),
            latent2,
        ),
    )
    o.minimize(o.integral(latent2 + sick2 + 25 * u[0] ** 2 + 250 * u[1] ** 2))
    return o


def hanging_chain(guess=True):
    """Chain of length 4 between heights 1 and 3 (COPS; PSOPT).
    Least potential energy: 5.068480."""
    o = ox.Ocp(tf=1.0)
    y = o.state("y", initial=1, final=3, lower=-10, upper=10)
    slope = o.control("slope", lower=-20, upper=20, guess=_if(guess, 2))
    o.dynamics(y, slope)
    o.subject_to(o.integral(ca.sqrt(1 + slope**2)) == 4, "length")
    o.minimize(o.integral(y * ca.sqrt(1 + slope**2)))
    return o


def alp_rider(guess=True):
    """Stiff linear system that must stay outside a ball with four narrow peaks (Betts; PSOPT, less its bound of 4 on the states, which binds).
    Least cost: 2030.85609 (Betts; recalled. PSOPT has 2026.36 on 120 nodes)."""
    edge = np.linspace(0, 0.02, 21)
    o = ox.Ocp(
        tf=20.0, mesh=ox.Radau(np.r_[edge, np.linspace(0.02, 0.98, 97)[1:-1], 1 - edge[::-1]], 4)
    )
    x = o.state(
        "x",
        4,
        initial=[2, 1, 2, 1],
        final=[2, 3, 1, -2],
        guess=_if(guess, _line([2, 2, 2, 1], [1, 3, 1, -2], 20)),
    )
    u = o.control("u", 2, lower=-500, upper=500, guess=_if(guess, 0))
    drift = ca.DM([[-10, 0, 0, 0], [0, -2, 0, 0], [0, 0, -3, 5], [0, 0, 5, -3]])
    o.dynamics(x, ca.sparsify(drift) @ x + ca.DM([[1, 1], [1, 2], [1, -1], [1, 3]]) @ u)
    peaks = sum(
        size * ca.exp(-sharp * (o.t - at) ** 2)
        for size, at, sharp in [(3, 3, 12), (3, 6, 10), (3, 10, 6), (8, 15, 4)]
    )
    o.subject_to(ca.sumsqr(x) >= peaks + 0.01, "terrain")
    o.minimize(o.integral(100 * ca.sumsqr(x) + 0.01 * ca.sumsqr(u)))
    return o


def two_link_arm(guess=True):
    """Fastest move of a two-link arm, bang-bang (Luus 2000; PSOPT).
    Least time: 2.98228 (Luus; recalled. PSOPT has 2.98866 on 40 nodes)."""
    o = ox.Ocp(tf=ox.Free(3, 1, 10))
    x = o.state(
        "x",
        4,
        initial=[0, 0, 0.5, 0],
        final=[0, 0, 0.5, 0.522],
        lower=-2,
        upper=2,
        guess=_if(guess, [0, 0, 0.5, 0.522]),
    )
    u = o.control("u", 2, lower=-1, upper=1, guess=_if(guess, 0))
    s, c, net = ca.sin(x[2]), ca.cos(x[2]), u[0] - u[1]
    torque = ca.vertcat(
        s * (2.25 * c * x[0] ** 2 + 2 * x[1] ** 2) + 4 / 3 * net - 1.5 * c * u[1],
        -s * (3.5 * x[0] ** 2 + 2.25 * c * x[1] ** 2) + 7 / 3 * u[1] - 1.5 * c * net,
    )
    o.dynamics(x, ca.vertcat(torque / (31 / 36 + 2.25 * s**2), x[1] - x[0], x[0]))
    o.minimize(o.tf)
    return o


def race_car(guess=True):
    """Flying lap of a four-tyre car on an oval, by distance, with a kink between brake and throttle (dymos).
    Lap time: 22.2657 s, which the source holds to 1%. Its spline curvature is here ramps of 5 m."""
    at, bend, s = [0.0], [0.0], 0.0
    for straight, radius in [(150, 50), (100, 90), (300, 50), (100, 90)]:
        s += straight
        at += [s - 2.5, s + 2.5, s + radius * np.pi / 2 - 2.5, s + radius * np.pi / 2 + 2.5]
        bend += [0, 1 / radius, 1 / radius, 0]
        s += radius * np.pi / 2
    o = ox.Ocp(tf=s + 155)
    kappa = o.signal("curvature", at + [s + 155], bend + [0])
    x = o.state(
        "x",
        7,
        lower=[-4] + 6 * [None],
        upper=[4] + 6 * [None],
        guess=_if(guess, [0, 20, 0, 0, 0, 0, 0]),
    )
    steer, pedal = (
        o.control("steer", guess=_if(guess, 0)),
        o.control("pedal", guess=_if(guess, 0.1)),
    )
    n, v, heading, slip, yaw, ax, ay = ca.vertsplit(x)
    mass, weight, front, rear, track = 800, 800 * 9.8, 1.8, 1.6, 0.73
    base, brake, down = front + rear, ca.fmax(-pedal, 0), 0.5 * 1.2 * 4 * v**2
    push_front, push_rear = (
        -weight / 2 * 0.62 * brake,
        weight / 2 * (ca.fmax(pedal, 0) - 0.38 * brake),
    )
    side_front = side_rear = 0
    for left in (1, -1):
        roll, pitch = left * mass / 4 * ay * 0.5 * 0.3 / track, mass / 4 * ax * 0.3 / base
        on_front = weight / 2 * rear / base - pitch + roll + down / 2 * (1 - 1.6 / base)
        on_rear = weight / 2 * front / base + pitch + roll + down / 2 * 1.6 / base
        grip_front = 44 * (slip + steer - yaw * (front + left * slip * track) / v)
        grip_rear = 44 * (slip + yaw * (rear - left * slip * track) / v)
        o.subject_to(
            ca.vertcat(
                (push_front / on_front) ** 2 + grip_front**2,
                (push_rear / on_rear) ** 2 + grip_rear**2,
            )
            / 1.68**2
            <= 1
        )
        side_front, side_rear = side_front + on_front * grip_front, side_rear + on_rear * grip_rear
    push = 2 * (push_front + push_rear)
    speed = v * ca.cos(heading - slip) / (1 - n * kappa)
    dv = (push - steer * side_front - 0.5 * 1.2 * 2 * v**2) / mass - yaw * v * slip
    dslip = yaw - dv * slip / v - (2 * steer * push_front + side_front + side_rear) / (mass * v)
    o.dynamics(
        x,
        ca.vertcat(
            v * ca.sin(heading - slip),
            dv,
            yaw - kappa * speed,
            dslip,
            (front * side_front - rear * side_rear) / 450,
            (dv + yaw * v * slip - ax) / 0.2,
            (yaw * v - v * dslip - dv * slip - ay) / 0.2,
        )
        / speed,
    )
    o.subject_to(v * push <= 960000, "power")
    o.subject_to(o.at_end(x) == o.at_start(x), "lap")
    o.minimize(o.integral(1 / speed))
    return o


def mine_extraction(guess=True):
    """Ore extraction over a lease, with a cost that rises as the mine empties (dt-qp-project).
    Largest profit, in closed form: 10/3."""
    o = ox.Ocp(tf=2.0)
    ore, rate = (
        o.state("ore", initial=10, lower=0, upper=10, guess=_if(guess, 10)),
        o.control("rate", guess=_if(guess, 0)),
    )
    o.dynamics(ore, -rate)
    o.maximize(o.integral(rate - rate**2 / ore))
    return o


def electric_car(guess=True):
    """Relaxed electric car: 100 m in 10 s, with current limits and a singular arc (Sager, Claeys, Messine 2015; blockSQP2).
    Least energy: 22763 J (recalled). The source's guess is a simulated ramp."""

    def rates(x, u):
        load = 250 * 9.81 * 0.03 + 0.5 * 1.293 * 2 * 0.4 * (0.033 * x[1]) ** 2
        return [
            (150 * u - 0.03 * x[0] - 0.27 * x[1]) / 0.05,
            (0.27 * x[0] - 0.033 * load) / (250 * 0.033**2),
            0.033 * x[1],
        ]

    ramp = lambda t: 0.1 + 0.09 * t
    o = ox.Ocp(tf=10.0, mesh=ox.Radau(100))
    path = solve_ivp(
        lambda t, x: rates(x, ramp(t)), (0, 10), [0, 0, 0], dense_output=True, rtol=1e-8
    ).sol
    x = o.state(
        "x",
        3,
        initial=0,
        final=[None, None, 100],
        lower=[-150, None, None],
        upper=[150, None, None],
        guess=_if(guess, lambda t: path(t)),
    )
    u = o.control("u", lower=-1, upper=1, guess=_if(guess, ramp))
    o.dynamics(x, ca.vertcat(*rates(x, u)))
    o.minimize(o.integral(150 * u * x[0] + 0.05 * x[0] ** 2))
    return o


def oil_shale(guess=True):
    """Oil shale pyrolysis with a free end, temperature in kelvin (Wen and Yen 1977; mintoc, blockSQP2).
    Most bitumen: 0.35382 (Luus; recalled)."""
    o = ox.Ocp(tf=ox.Free(20, 0.1, 20))
    x = o.state("x", 4, initial=[1, 0, 0, 0], lower=0, guess=_if(guess, [1, 0, 0, 0]))
    heat = o.control("T", lower=698.15, upper=748.15, guess=_if(guess, 698.15))
    k = ca.exp(
        ca.DM([8.86, 24.25, 23.67, 18.75, 20.7])
        - ca.DM([20.3, 37.4, 33.8, 28.2, 31.0]) / (1.9858775e-3 * heat)
    )
    both = x[0] * x[1]
    o.dynamics(
        x,
        ca.vertcat(
            -k[0] * x[0] - ca.sum1(k[2:]) * both,
            k[0] * x[0] - k[1] * x[1] + k[2] * both,
            k[1] * x[1] + k[3] * both,
            k[4] * both,
        ),
    )
    o.maximize(o.at_end(x[1]))
    return o


def jacobson(guess=True):
    """Double integrator with a bang arc and then a singular one (Jacobson, Gershwin, Lele 1970; Aly 1978; dt-qp-project).
    Least cost, in closed form: 0.37699193."""
    o = ox.Ocp(tf=5.0)
    x = o.state("x", 3, initial=[0, 1, 0], guess=_if(guess, _line([0, 1, 0], [0, 1, 1], 5)))
    u = o.control("u", lower=-1, upper=1, guess=_if(guess, -1))
    o.dynamics(x, ca.vertcat(x[1], u, ca.sumsqr(x[:2]) / 2))
    o.minimize(o.at_end(x[2]))
    return o


def _equinoctial(x, u, throttle):
    mu, earth = 1.407645794e16, 20925662.73
    p, f, g, h, k, lon, weight = ca.vertsplit(x)
    c, s = ca.cos(lon), ca.sin(lon)
    q, s2, out = 1 + f * c + g * s, 1 + h**2 + k**2, h * s - k * c
    r, z = p / q, 2 * out / s2
    zonal = [
        (2, 1082.639e-6, (3 * z**2 - 1) / 2, 3 * z),
        (3, -2.565e-6, (5 * z**3 - 3 * z) / 2, (15 * z**2 - 3) / 2),
        (4, -1.608e-6, (35 * z**4 - 30 * z**2 + 3) / 8, (35 * z**3 - 15 * z) / 2),
    ]
    up = mu / r**2 * sum((n + 1) * j * (earth / r) ** n * value for n, j, value, _ in zonal)
    north = -mu / r**2 * sum(j * (earth / r) ** n * slope for n, j, _, slope in zonal)
    thrust = 4.446618e-3 * (1 + 0.01 * throttle)
    a = (
        ca.vertcat(up, north * 2 * (h * c + k * s) / s2, north * (2 - s2) / s2)
        + 32.174 * thrust / weight * u
    )
    w = ca.sqrt(p / mu) / q
    return ca.vertcat(
        2 * p * w * a[1],
        w * (q * s * a[0] + ((q + 1) * c + f) * a[1] - g * out * a[2]),
        w * (-q * c * a[0] + ((q + 1) * s + g) * a[1] + f * out * a[2]),
        w * s2 * c * a[2] / 2,
        w * s2 * s * a[2] / 2,
        w * out * a[2] + ca.sqrt(mu * p) / r**2,
        -thrust / 450,
    )


def low_thrust(guess=True):
    """Low-thrust transfer of about eight revolutions to a Molniya-like orbit, with J2 to J4, in feet (Betts; PSOPT).
    Largest final weight: 0.2201791 lb (Betts; recalled. PSOPT has 0.220338 with |u|^2 up to 1.001). The guess is simulated."""
    start = [21837080.052835, 0, 0, -0.25396764647494, 0, np.pi, 1]
    path = steering = None
    if guess:
        y = ca.SX.sym("y", 7)
        along = ca.vertcat(
            y[1] * ca.sin(y[5]) - y[2] * ca.cos(y[5]),
            1 + y[1] * ca.cos(y[5]) + y[2] * ca.sin(y[5]),
            0,
        )
        law = ca.Function(
            "law", [y], [along / ca.norm_2(along), _equinoctial(y, along / ca.norm_2(along), -25)]
        )
        flown = solve_ivp(
            lambda t, y: law(y)[1].full().ravel(),
            (0, 86810),
            start,
            dense_output=True,
            rtol=1e-8,
            atol=1e-10,
        ).sol
        path, steering = lambda t: flown(t), lambda t: law(flown(t))[0].full().ravel()
    o = ox.Ocp(tf=ox.Free(86810, 50000, 100000), mesh=ox.Radau(100, 4))
    x = o.state(
        "x",
        7,
        initial=start,
        final=[40007346.015232] + 6 * [None],
        lower=[1e7, -0.2, -0.1, -1, -0.2, np.pi, 0],
        upper=[6e7, 0.2, 1, 1, 0.2, 20 * np.pi, 2],
        guess=path,
    )
    u = o.control("u", 3, lower=-1, upper=1, guess=steering)
    o.dynamics(
        x, _equinoctial(x, u, o.variable("throttle", lower=-50, upper=0, guess=_if(guess, -25)))
    )
    o.subject_to(ca.sumsqr(u) == 1, "direction")
    _, f, g, h, k, _, weight = ca.vertsplit(o.at_end(x))
    o.subject_to(
        [
            f**2 + g**2 == 0.73550320568829**2,
            h**2 + k**2 == 0.61761258786099**2,
            f * h + g * k == 0,
            g * h - k * f <= 0,
        ],
        "orbit",
    )
    o.maximize(weight)
    return o


OPTIMA = {
    low_thrust: (0.2201791, 1e-3),
    delta3: (7529.712287, 1e-5),
    dynamic_soaring: (0.0635869566, 1e-4),
    reorientation: (28.63041, 1e-3),
    planar_lander: (0.962, 2e-3),
    park_ramirez: (32.6867, 1e-3),
    penicillin: (87.99, 2e-3),
    lotka_fishing: (1.34408, 3e-4),
    tuberculosis: (5152.0731, 1e-5),
    hanging_chain: (5.068480, 1e-5),
    alp_rider: (2030.85609, 1e-3),
    two_link_arm: (2.98228, 1e-3),
    race_car: (22.2657, 1e-2),
    mine_extraction: (10 / 3, 1e-6),
    electric_car: (22763, 1e-3),
    oil_shale: (0.35382, 1e-3),
    jacobson: (0.37699193, 1e-4),
}

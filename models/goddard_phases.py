"""Goddard's rocket in three phases: full thrust, a singular arc, and a coast.

Feet, slugs and seconds. The constants and the optimum are those of YAPSS's example
`goddard_problem_3_phase`; the switching times are those that TrajectoLab's example `gdrd07` quotes.
The meshes and the guesses are ours.
"""

import casadi as ca

import ocp_ext as ox

OPTIMUM = 18550.87186  # ft
SWITCHING_TIMES = (13.751270, 21.987363, 42.887912)  # s

MAX_THRUST = 193.044  # lbf
GRAVITY = 32.174  # ft/s²
DRAG = 5.4915348492338101e-5  # slug/ft
EXHAUST_SPEED = 1580.9425279876559  # ft/s
SCALE_HEIGHT = 23800.0  # ft
FULL_MASS, DRY_MASS = 3.0, 1.0  # slug


def drag(h: ca.MX, v: ca.MX) -> ca.MX:
    return DRAG * v**2 * ca.exp(-h / SCALE_HEIGHT)


def fly(phase: ox.Ocp, thrust: ca.MX | float, *, launch: bool = False) -> tuple[ca.MX, ...]:
    """The rocket's states and dynamics, which all phases have."""
    h = phase.state("height", initial=0 if launch else None, guess=lambda t: 400 * t)
    v = phase.state("speed", initial=0 if launch else None, guess=500)
    m = phase.state("mass", initial=FULL_MASS if launch else None, guess=2)
    phase.dynamics(h, v)
    phase.dynamics(v, (thrust - drag(h, v)) / m - GRAVITY)
    phase.dynamics(m, -thrust / EXHAUST_SPEED)
    return h, v, m


def build() -> ox.Phases:
    flight = ox.Phases()

    boost = flight.phase("boost", tf=ox.Free(guess=15), mesh=ox.Radau(8, 4))
    fly(boost, MAX_THRUST, launch=True)

    singular = flight.phase("singular", tf=ox.Free(guess=25), mesh=ox.Radau(8, 4))
    h, v, m = fly(singular, singular.control("thrust", lower=0, upper=MAX_THRUST, guess=100))
    singular.subject_to(m * GRAVITY == (1 + v / EXHAUST_SPEED) * drag(h, v), "singular surface")

    coast = flight.phase("coast", tf=ox.Free(guess=45), mesh=ox.Radau(8, 4))
    h, v, m = fly(coast, 0.0)
    flight.subject_to(coast.at_end(m) == DRY_MASS, "fuel")
    flight.maximize(coast.at_end(h))
    return flight

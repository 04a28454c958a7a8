import importlib.util
import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import casadi as ca
import numpy as np

import ocp_ext as ox
from tests.benchmarks.control_plants import PLANTS
from tests.benchmarks.control_rivals import OPTIONS, do_mpc_controller, hand_written
from tests.benchmarks.measuring import as_markdown
from tests.workflows.control.compiled import COMPILE, compiled_step

SCHEMES = ("shooting", "collocation")
TURN = 10  # steps
EXPORTED = (("reactor", "collocation"), ("cart-pole", "shooting"), ("quadrotor", "collocation"))


def ours(plant, scheme, **options):
    controller = ox.Controller(plant.ocp(), plant.sample, mesh=plant.mesh(scheme), **options)

    def step(state):
        move = controller.step({"x": state})
        return move["u"], lambda: move.success

    return step


def side_by_side(plant, builds, steps):
    """The loops take turns, so that a change in the machine's speed meets them all alike."""
    loops = {name: closed_loop(plant, build, steps) for name, build in builds.items()}
    for _ in range(0, steps, TURN):
        for loop in loops.values():
            next(loop)
    return {name: next(loop) for name, loop in loops.items()}


def closed_loop(plant, build, steps):
    """Every controller meets the same disturbances, on an accurately integrated plant."""
    started = time.perf_counter()
    step = build()
    built = time.perf_counter() - started
    model = plant.function()
    x, u = model.sx_in()
    system = dict(zip(("ode", "quad"), model(x, u), strict=True), x=x, p=u)
    advance = ca.integrator(
        "plant", "rk", system, 0, plant.sample, {"number_of_finite_elements": 8}
    )
    random, state = np.random.default_rng(0), np.array(plant.start, dtype=float)
    seconds, cost, converged, states, moves = [], 0.0, 0, [], []
    for index in range(steps):
        if index % TURN == 0:
            yield None
        started = time.perf_counter()
        move, succeeded = step(state)
        seconds.append(time.perf_counter() - started)
        converged += bool(succeeded())
        states.append(state)
        moves.append(move)
        after = advance(x0=state, p=move)
        cost += float(after["qf"])
        state = after["xf"].full().ravel() + plant.noise * random.normal(size=len(state))
    median, slow = 1e3 * np.percentile(seconds, [50, 99])
    found = {"median": median, "slow": slow, "build": built, "cost": cost, "converged": converged}
    yield {**found, "states": states, "moves": moves}


def compared(plant, scheme, steps, has_do_mpc):
    builds = {name: partial(hand_written, plant, scheme, name) for name in OPTIONS}
    builds["ours"] = partial(ours, plant, scheme)
    builds["single"] = partial(ours, plant, scheme, iterations=1)
    if has_do_mpc:
        builds["do-mpc"] = partial(do_mpc_controller, plant)
    rivals = side_by_side(plant, builds, steps)
    own, single, do_mpc = (rivals.pop(name, None) for name in ("ours", "single", "do-mpc"))
    ipopt = rivals["ipopt"]
    best = min(
        (name for name, run in rivals.items() if run["converged"] >= ipopt["converged"]),
        key=lambda name: rivals[name]["median"],
    )
    label = {"plant": f"{plant.name} ({len(plant.start)})", "mesh": scheme}
    speed = {
        **label,
        "ours": own["median"],
        **{name: run["median"] for name, run in rivals.items()},
        "do-mpc": do_mpc and do_mpc["median"],
        "fastest that converges": best,
        "ours / fastest": own["median"] / rivals[best]["median"],
        "ours / do-mpc": do_mpc and own["median"] / do_mpc["median"],
    }
    rest = {
        **label,
        "optimal steps": f"{own['converged']} of {steps}",
        "99 %, ms": own["slow"],
        "the fastest's": rivals[best]["slow"],
        "build, s": own["build"],
        "the fastest's, s": rivals[best]["build"],
        "cost over IPOPT's, %": 100 * (own["cost"] / ipopt["cost"] - 1),
        "one iteration, ms": single["median"],
        "its cost, %": 100 * (single["cost"] / ipopt["cost"] - 1),
    }
    return speed, rest


def exported(plant, scheme, steps):
    """The C is given the states that the interpreted controller met."""
    *_, own = closed_loop(plant, partial(ours, plant, scheme), steps)
    controller = ox.Controller(plant.ocp(), plant.sample, mesh=plant.mesh(scheme))
    with tempfile.TemporaryDirectory() as folder:
        controller.export_c(folder)
        started = time.perf_counter()
        subprocess.run([*COMPILE, "-O2", "controller.c"], cwd=folder, check=True)
        compiling = time.perf_counter() - started
        step = compiled_step(Path(folder), len(plant.lower))
        seconds, gap = [], 0.0
        for index, (state, move) in enumerate(zip(own["states"], own["moves"], strict=True)):
            started = time.perf_counter()
            _, found = step(index * plant.sample, state)
            seconds.append(time.perf_counter() - started)
            gap = max(gap, np.abs(found - move).max())
    return {
        "plant": plant.name,
        "mesh": scheme,
        "compile, s": compiling,
        "C, ms": 1e3 * np.median(seconds),
        "interpreted, ms": own["median"],
        "largest difference in a move": gap,
    }


def table(rows):
    numbers = [key for key in rows[0] if any(isinstance(row[key], float) for row in rows)]
    return as_markdown(rows, dict.fromkeys(numbers, ".3g"))


def run(options, plants=PLANTS, steps=None):
    steps = steps or (300 if options.full else 100)
    has_do_mpc = importlib.util.find_spec("do_mpc") is not None
    ours(plants[0], "shooting")  # so that no build time holds an import
    rows = [compared(plant, scheme, steps, has_do_mpc) for plant in plants for scheme in SCHEMES]
    speeds, rests = zip(*rows, strict=True)
    cases = [(p, s) for p in plants for s in SCHEMES if options.full or (p.name, s) in EXPORTED]
    in_c = "No C compiler was found."
    if shutil.which("cc") and cases:
        in_c = table([exported(plant, scheme, steps) for plant, scheme in cases])
    return f"""## Predictive control

Closed loops of {steps} steps with a random disturbance of every state, on 20 intervals: one RK4 step each, or Radau collocation of degree 2. The number of states is in brackets. The hand-written controllers are expanded to SX, shifted, warm-started and called through buffers. `sqpmethod` uses `qrqp`, at its own tolerance of 1e-6; the others have 1e-8. A rival counts as converging if it does so in as many steps as IPOPT. do-mpc has only collocation, which both of its rows use{"" if has_do_mpc else " (it was not installed)"}.

Median milliseconds a step:

{table(speeds)}

The slow steps, the time to build and make a first plan, the closed-loop cost, and `iterations=1`:

{table(rests)}

Exported C, compiled with `cc -O2`:

{in_c}
"""

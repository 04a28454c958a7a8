"""The limited integrator on large problems, and on the bound-constrained CUTE problems."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import casadi as ca
import numpy as np

import ocp_ext as ox
from ocp_ext.models import genwood, obstacle
from ocp_ext.models.studies._box_solvers import BASELINES, ours, value_and_gradient, vector
from tests.benchmarks.measuring import as_markdown, fastest, geometric_mean

NAME = "limited-integrator"
SOLVERS = {NAME: ours, **{name: BASELINES[name] for name in ("stock IPOPT", "L-BFGS-B")}}


def projected_gradient(problem, x):
    lower, upper = vector(problem, "lbx"), vector(problem, "ubx")
    x = np.clip(x, lower, upper)
    return float(np.abs(np.clip(x - value_and_gradient(problem)(x)[1], lower, upper) - x).max())


def measure(build, arguments, name):
    """Runs in a process of its own, so that the peak memory is this solver's."""
    small = genwood.build(400)
    SOLVERS[name](small)(vector(small, "x0"))  # loads the libraries
    problem = build(*arguments)
    start = vector(problem, "x0")
    began = time.perf_counter()
    solve = SOLVERS[name](problem)
    x, iterations = solve(start)
    total = time.perf_counter() - began
    again = fastest(lambda: solve(start))[1] if total < 15 else None
    return {
        "solver": name,
        "iterations": iterations,
        "build and solve, s": total,
        "solve again, s": again,
        "peak MB": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024),
        "projected gradient": projected_gradient(problem, x),
    }


def large(full):
    cases = {
        "GENWOOD, 100": (genwood.build, (100, 0)),
        "GENWOOD, 100,000": (genwood.build, (100_000, 0)),
        "obstacle, 10,201": (obstacle.build, (100,)),
    }
    if full:
        cases["obstacle, 100,489"] = (obstacle.build, (316,))
    rows, ratios = [], []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for label, case in cases.items():
            own, *others = [pool.submit(measure, *case, name).result() for name in SOLVERS]
            rows += [{"problem, variables": label, **row} for row in (own, *others)]
            key = "build and solve, s"
            shares = [f"{own[key] / row[key]:.2f} of {row['solver']}'s" for row in others]
            ratios.append(f"- {label}: our time to build and solve is {' and '.join(shares)}.")
    formats = {"projected gradient": ".0e", "build and solve, s": ".3g", "solve again, s": ".3g"}
    return f"{as_markdown(rows, formats)}\n\n" + "\n".join(ratios)


def cute(folder):
    files, runs = sorted(folder.glob("*.nl")), {NAME: [], "ipopt": [], "ipopt-lbfgs": []}
    residuals = {name: [] for name in runs}
    for file in files:
        nl = ca.NlpBuilder()  # a second reader, so that the check shares nothing with the solver
        nl.import_nl(str(file))
        problem = {"x": ca.vertcat(*nl.x), "f": nl.f, "lbx": nl.x_lb, "ubx": nl.x_ub}
        nlp = ox.Nlp.from_nl(file)
        for name, solutions in runs.items():
            solutions.append(ox.solve(nlp, name, strategy="direct", max_iter=3000, time_limit=3))
            if solutions[-1].success:
                residuals[name].append(projected_gradient(problem, solutions[-1].x))
    both = [
        pair
        for pair in zip(files, runs[NAME], runs["ipopt"], strict=True)
        if all(s.success for s in pair[1:])
    ]
    rows = [
        {
            "solver": name,
            f"solved, of {len(files)}": len(residuals[name]),
            "worst projected gradient of those": max(residuals[name], default=None),
            "unsolved": ", ".join(
                file.stem for file, s in zip(files, solutions, strict=True) if not s.success
            ),
        }
        for name, solutions in runs.items()
    ]
    gaps = {f.stem: (a.objective - b.objective) / max(abs(b.objective), 1) for f, a, b in both}
    higher = ", ".join(name for name, gap in gaps.items() if gap > 1e-5) or "none"
    lower = ", ".join(name for name, gap in gaps.items() if gap < -1e-5) or "none"
    iterations = geometric_mean((a.iterations + 1) / (b.iterations + 1) for _, a, b in both)
    return f"""Bound-constrained CUTE problems, with at most 3000 iterations and 3 s each:

{as_markdown(rows, {"worst projected gradient of those": ".0e"})}

Where both succeed, we take {iterations:.2f} of IPOPT's iterations (geometric mean). Our local
minimum is higher than IPOPT's on: {higher}; and lower on: {lower}."""


def run(options):
    parts = [
        """## Limited integrator

Steady-state mode, beside `casadi.nlpsol` with IPOPT and SciPy's L-BFGS-B. All get the same CasADi
expressions, start and tolerance of 1e-8, each in its own process. The projected gradient is
measured afterwards, unscaled. GENWOOD starts at random.""",
        large(options.full),
    ]
    if options.nl:
        parts.append(cute(options.nl / "bound"))
    return "\n\n".join(parts)

import compileall
import json
import subprocess
import sys
import time
from pathlib import Path

import casadi as ca
import numpy as np

import ocp_ext as ox
from ocp_ext import models
from ocp_ext.engines.guard import Guard
from ocp_ext.nlp.callback import BufferCallback
from ocp_ext.nlp.mapped import Mapped
from tests.benchmarks.measuring import (
    as_markdown,
    fastest,
    geometric_mean,
    problem_on,
    profile_plot,
)

INTERVALS, FINE = 100, 400
OURS = "ocp_ext"
TUNED = {"expand": True, "detect_simple_bounds": True}


def job(name, solution):
    """The rivals get our units as their scales, as a careful user would supply."""
    horizon, units = solution._source.nlp.horizon, solution._source.scaling.variables
    entries = iter(units[np.append(horizon.states[0], horizon.controls[0])].tolist())
    quantities = (*horizon.form.states, *horizon.form.controls)
    return {
        "file": sys.modules[f"ocp_ext.models.{name}"].__file__,
        "scales": {q.name: [next(entries) for _ in range(q.size)] for q in quantities},
        "breakpoints": horizon.mesh.breakpoints.tolist(),
    }


def rival(python, name, jobs, options):
    """The objective, or None, and the seconds of each job."""
    request = json.dumps({"rival": name, "jobs": [{**job, "options": options} for job in jobs]})
    command = [python, "-P", str(Path(__file__).with_name("rivals.py"))]
    said = subprocess.run(command, input=request, stdout=subprocess.PIPE, text=True, check=True)
    return [json.loads(line[6:]) for line in said.stdout.splitlines() if line.startswith("RESULT")]


def python_share(name, plugin):
    """The share of a solve spent outside IPOPT and outside CasADi's evaluation of the model."""
    spent = {}
    targets = [
        (Guard, "__enter__"),
        (Guard, "__exit__"),
        (BufferCallback, "eval_buffer"),
        (Mapped, "__call__"),
    ]
    originals, depth = [getattr(*target) for target in targets], dict.fromkeys(targets, 0)

    def timed(target, original):
        def call(*arguments):
            started = spent[target[1], "at"] = time.perf_counter()
            depth[target] += 1
            result = original(*arguments)
            depth[target] -= 1
            spent[target[1]] = spent.get(target[1], 0) + (time.perf_counter() - started) * (
                not depth[target]
            )
            if target[1] == "__exit__":
                spent["solver"] = spent.get("solver", 0) + started - spent["__enter__", "at"]
            return result

        return call

    for target, original in zip(targets, originals, strict=True):
        setattr(*target, timed(target, original))
    try:
        total = ox.solve(problem_on(name, FINE), plugin, strategy="direct").times["total"]
    finally:
        for target, original in zip(targets, originals, strict=True):
            setattr(*target, original)
    return (total - spent["solver"] + spent["eval_buffer"] - spent["__call__"]) / total


def import_seconds(*statements):
    """The least time of each in a new process, taken in turns."""
    script = "import time; t = time.perf_counter(); {}; print(time.perf_counter() - t)"
    commands = [[sys.executable, "-c", script.format(statement)] for statement in statements]
    return np.min(
        [[float(subprocess.check_output(c)) for c in commands] for _ in range(15)], axis=0
    )


def run(options):
    ca.has_nlpsol("ipopt")
    ours = [
        fastest(lambda n=n: ox.solve(problem_on(n, INTERVALS), strategy="direct"), 2, 0.5)
        for n in models.CLASSIC
    ]
    jobs = [job(name, solution) for name, (solution, _) in zip(models.CLASSIC, ours, strict=True)]
    found = {OURS: [(solution.objective if solution.success else None, s) for solution, s in ours]}
    found["Opti loop"] = rival(sys.executable, "opti", jobs, {})
    found["tuned Opti loop"] = rival(sys.executable, "opti", jobs, TUNED)
    if options.rockit:
        found["rockit"] = rival(options.rockit, "rockit", jobs, {})

    def solved(label, index):
        objective, truth = found[label][index][0], found[OURS][index][0]
        return objective is not None and abs(objective - truth) < 1e-2 * abs(truth)

    indices = range(len(jobs))
    rows = [
        {
            "problem": name,
            **{k: f"{v[i][1]:.3f}{'' if solved(k, i) else ' ✗'}" for k, v in found.items()},
        }
        for i, name in enumerate(models.CLASSIC)
    ]
    means = {
        label: f"{geometric_mean(v[i][1] / ours[i][1] for i in indices if solved(label, i)):.1f}"
        for label, v in found.items()
    }
    costs = {k: [v[i][1] if solved(k, i) else np.inf for i in indices] for k, v in found.items()}
    profile_plot(costs, options.figures / "end_to_end_profile.png", "time")
    shares = []
    for plugin in ("ipopt", "partitioned-secant", "partitioned-bfgs"):
        each = {n: np.median([python_share(n, plugin) for _ in range(3)]) for n in models.CLASSIC}
        over = sorted((name for name in each if each[name] > 0.25), key=each.get, reverse=True)
        listed = ", ".join(f"{name} {each[name]:.0%}" for name in over) or "none"
        shares.append(
            {"plugin": plugin, "mean": np.mean([*each.values()]), "over a quarter": listed}
        )
    compileall.compile_dir(Path(ox.__file__).parent, quiet=1)  # as pip does on installing
    own, floor = import_seconds("import ocp_ext", "import casadi, scipy.sparse")
    return f"""## From declaration to result

Seconds on {INTERVALS} Radau intervals of degree 3, all with exact IPOPT, straight from the guess. The rivals run in their own process,
and are handed our scales for their variables and dynamics. The tuned loop sets `expand` and
`detect_simple_bounds`. rockit has one control for each interval, so its NLP is smaller. ✗ failed or
missed the optimum by over 1 %, and is left out of the mean.

{as_markdown([*rows, {"problem": "**time over ours, geometric mean**", **means}])}

![Performance profile](figures/end_to_end_profile.png)

Our own Python's share of building and solving on {FINE} intervals, which is all time outside IPOPT and
outside CasADi's evaluation of the model. Each is the median of three runs. The share is largest where the
model has one or two states, so that IPOPT's own work is least.

{as_markdown(shares, {"mean": ".0%"})}

`import ocp_ext` takes {own:.2f} s, which is {own / floor:.2f} times the import of CasADi and `scipy.sparse`.
"""

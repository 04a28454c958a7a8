"""What it costs to take in a Pyomo model, and whether the way of writing a problem matters."""

import gc
import tempfile
import time
import tracemalloc
from pathlib import Path

import ocp_ext as ox
from ocp_ext.driver.core import to_nlp
from ocp_ext.frontends.pyomo.discretization import discretise, notes_on
from tests.benchmarks.measuring import as_markdown, geometric_mean
from tests.three_ways import PROBLEMS, as_pyomo, solve_three_ways

INTERVALS = 30
VARIABLES_PER_INTERVAL = 15


def timed(function):
    gc.collect()
    started = time.perf_counter()
    return function(), time.perf_counter() - started


def translation(variables, folder, with_memory):
    model = as_pyomo(PROBLEMS["Van der Pol, free time"])
    discretise(model, ox.Radau(variables // VARIABLES_PER_INTERVAL + 1, 3))

    def translate():
        nlp = to_nlp(model, None)
        nlp.instance({})
        return nlp

    _, writing = timed(lambda: model.write(str(folder / "model.nl")))
    nlp, first = timed(translate)
    _, again = timed(translate)
    row = {
        "variables": nlp.n,
        "Pyomo writes .nl [s]": writing,
        "translated and partitioned [s]": first,
        "ratio": first / writing,
        "µs a variable": 1e6 * first / nlp.n,
        "next solve [s]": again,
        "peak kB a variable": "",
    }
    if with_memory:
        notes_on(model).program = None
        tracemalloc.start()
        translate()
        row["peak kB a variable"] = tracemalloc.get_traced_memory()[1] / nlp.n / 1e3
        tracemalloc.stop()
    return row


def three_ways(name, plugin):
    solutions = solve_three_ways(PROBLEMS[name], plugin, INTERVALS)
    counts = {way: solution.iterations for way, solution in solutions.items()}
    objectives = [solution.objective for solution in solutions.values()]
    return {
        "problem": name,
        "plugin": plugin,
        **counts,
        "most / fewest": max(counts.values()) / min(counts.values()),
        "solved": sum(solution.success for solution in solutions.values()),
        "spread of optima": (max(objectives) - min(objectives)) / abs(objectives[0]),
    }


def run(options):
    with tempfile.TemporaryDirectory() as folder:
        translation(300, Path(folder), False)  # so that no row pays for imports
        sizes = [
            translation(variables, Path(folder), options.full or variables < 50_000)
            for variables in (6_250, 25_000, 100_000)
        ]
    ways = [
        three_ways(name, plugin)
        for name in PROBLEMS
        for plugin in ("partitioned-bfgs", "partitioned-secant")
    ]
    ratios = [row["most / fewest"] for row in ways]
    return f"""## Pyomo and Opti models

A discretised pyomo.dae model with a free final time (Van der Pol, Radau of degree 3). Our time
covers translating it, finding its blocks and reading its numbers. "Next solve" is the same once the
translation is kept. Memory is the peak of Python's allocations, in a separate run.

{as_markdown(sizes)}

Iterations on the same problem as an `Ocp`, in pyomo.dae and as an Opti loop, with {INTERVALS} Radau
intervals and the same guess.

{as_markdown(ways)}

At {sizes[-1]["variables"]:,} variables, translating takes {sizes[-1]["ratio"]:.2f} times what \
Pyomo takes to write its file. The three ways are within 1.5 times in iterations on \
{sum(ratio <= 1.5 for ratio in ratios)} of {len(ways)} rows; the geometric mean is \
{geometric_mean(ratios):.2f}, and the worst {max(ratios):.2f}.
"""

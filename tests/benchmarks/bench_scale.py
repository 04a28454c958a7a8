import multiprocessing
import resource

import ocp_ext as ox
from ocp_ext.models import cart_pole
from tests.benchmarks.measuring import as_markdown

INTERVALS = (834, 1667, 3334, 6667)


def measure(intervals, plugin, black_box):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    box = ox.BlackBox(cart_pole.rates, 5, 4, vectorized=True) if black_box else None
    solution = ox.solve(cart_pole.build(box), plugin, mesh=ox.Radau(intervals))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = solution.times["total"]
    return {
        "plugin": plugin,
        "model": "black box" if black_box else "symbolic",
        "variables": len(solution.x),
        "status": solution.status.name.lower(),
        "iterations": solution.iterations,
        "seconds": seconds,
        "µs a variable": 1e6 * seconds / len(solution.x),
        "peak MB": round(peak / 1024),
        "kB added a variable": (peak - before) / len(solution.x),
    }


def run(options):
    methods = [("auto", False), ("auto", True), ("partitioned-secant", False)]
    cases = [(intervals, *method) for method in methods for intervals in INTERVALS]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(measure, cases, chunksize=1)
    return f"""## Growth with size

The cart-pole, each size in a new process. Times include the build and the coarse mesh.

{as_markdown(rows, dict.fromkeys(rows[0], ".3g"))}
"""

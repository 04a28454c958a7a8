"""A sweep of slow cases on one worker and on two."""

import time

import numpy as np

import ocp_ext as ox
from ocp_ext.models import diesel
from tests.benchmarks.measuring import as_markdown


def run(options):
    count = 48 if options.full else 24
    cases = {"nox_limit": np.linspace(3.5, 6, count)}
    ocp, mesh = diesel.build(), ox.Radau(144, 3)
    rows, results = [], []
    for workers in (1, 2):
        started = time.perf_counter()
        results.append(ox.sweep(ocp, cases, "partitioned-bfgs", mesh=mesh, workers=workers))
        seconds = time.perf_counter() - started
        rows.append(
            {
                "workers": workers,
                "solved": sum(solution.success for solution in results[-1]),
                "time in solves [s]": sum(each.times.get("solve", 0.0) for each in results[-1]),
                "wall time [s]": seconds,
            }
        )
    same = sum(np.array_equal(a.x, b.x) for a, b in zip(*results, strict=True))
    return f"""## Sweeps

Diesel case (b) on {mesh.count} intervals, for {count} NOx limits, with partitioned BFGS. The wall
time includes starting the processes and building a solver in each.

{as_markdown(rows)}

Two workers are {rows[0]["wall time [s]"] / rows[1]["wall time [s]"]:.2f} times as fast as one. \
The variables agree to the last bit in {same} of {count} cases.
"""

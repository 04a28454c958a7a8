"""The convex-active-set plugin on the Navier-Stokes problem, and beside stock IPOPT."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import ocp_ext as ox
from ocp_ext.models import navier_stokes
from tests.benchmarks.measuring import as_markdown, fastest, geometric_mean
from tests.plugins.convex_active_set.test_ocp import PROBLEMS

PLUGIN = "convex-active-set"


def beside_ipopt(name):
    problem = navier_stokes.build(2, name)
    ours, our_time = fastest(lambda: ox.solve(problem, PLUGIN))
    theirs = ox.solve(problem, "ipopt", strategy="direct")
    return {
        "set": name,
        "variables": ours.x.size,
        "both succeed": ours.success and theirs.success,
        "objectives differ by": abs(ours.objective / theirs.objective - 1),
        "ours [s]": our_time,
        "IPOPT [s]": theirs.times["total"],
        "times faster": theirs.times["total"] / our_time,
        "without IPOPT's build": theirs.times["solve"] / our_time,
    }


def on_mesh(refinements, name):
    problem = navier_stokes.build(refinements, name)
    solution = ox.solve(problem, PLUGIN, tol=1e-6)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "set": name,
        "triangles": problem.space.areas.size,
        "variables": solution.x.size,
        "status": solution.status.name.lower(),
        "outer iterations": solution.iterations,
        "sweeps": solution.sweeps,
        "peak memory [GB]": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
    }


def small_problems():
    """Our time over IPOPT's for each problem that both solve, and the names of the others."""
    ratios, failed = {}, []
    for name, build in PROBLEMS.items():
        (ours, our_time), (theirs, their_time) = (
            fastest(
                lambda b=build, p=plugin: ox.solve(b(), p, mesh=ox.Radau(50, 3), strategy="direct")
            )
            for plugin in (PLUGIN, "ipopt")
        )
        if ours.success and theirs.success:
            ratios[name] = our_time / their_time
        else:
            failed += [f"{name} ({s.plugin})" for s in (ours, theirs) if not s.success]
    return ratios, failed


def run(options):
    cases = [
        (r, name) for r in ((3, 4, 5) if options.full else (3,)) for name in navier_stokes.SETS
    ]
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:  # for each one's own peak
        meshes = [pool.submit(on_mesh, *case).result() for case in cases]
    ratios, failed = small_problems()
    worst = max(ratios, key=ratios.get)
    compared = [beside_ipopt(name) for name in navier_stokes.SETS]
    seconds = dict.fromkeys(("ours [s]", "IPOPT [s]"), ".2f")
    factors = dict.fromkeys(("times faster", "without IPOPT's build"), ".0f")
    return f"""## Convex control sets

Navier-Stokes control on 64 triangles and 25 time steps, which stock IPOPT, with the exact Hessian,
can still solve all at once. Both get the same discrete problem, start and tolerance.

{as_markdown(compared, {"objectives differ by": ".0e", **seconds, **factors})}

The paper's meshes, from u = 0 to a residual of 1e-6, each in a process of its own.

{as_markdown(meshes, {"variables": ",", "peak memory [GB]": ".2f"})}

On {len(ratios)} small `Ocp`s with 50 Radau intervals, where a sparse factorisation is cheap,
`{PLUGIN}` takes {geometric_mean(ratios.values()):.2f} times IPOPT's time in the geometric mean,
and {ratios[worst]:.1f} times at worst ({worst}). Failures: {", ".join(failed) or "none"}.
"""

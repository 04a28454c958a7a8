"""The filter SQP against its peers on optimal-control problems, cold and in re-solves."""

from functools import partial

import numpy as np

import ocp_ext as ox
from ocp_ext import models
from tests.benchmarks.measuring import SUITE, as_markdown, fastest, geometric_mean, problem_on
from tests.benchmarks.peers import run_peer

INTERVALS = 40
FINE_INTERVALS = 400
# Each is about one per cent from the model's own value.
CHANGES = {
    "van_der_pol": {"x": [0.01, 1.01]},
    "cart_pole": {"x": [0.01, 0.01, 0, 0]},
    "hypersensitive": None,
    "parallel_reactions": None,
    "quadrotor": None,
    "diesel": "nox_limit",
}


def _cell(solved, iterations, seconds):
    return f"{1e3 * seconds:.0f} ({iterations})" if solved else "failed"


def _cold(full):
    rows, ratios, limit = [], {}, 20 if full else 3
    for name in SUITE:
        problem, row, seconds = problem_on(name, INTERVALS), {"problem": name}, {}
        for plugin in ("filter-sqp", "ipopt"):
            solution, spent = fastest(
                ox.Solver(problem, plugin, strategy="direct", time_limit=60).solve
            )
            row[plugin] = _cell(solution.success, solution.iterations, spent)
            seconds[plugin] = spent if solution.success else np.inf
        for peer in ("uno", "sqpmethod"):
            run = run_peer(peer, solution, time_limit=limit)
            row[peer] = _cell(run.verified, run.iterations, run.seconds)
            seconds[peer] = run.seconds if run.verified else np.inf
        rows.append(row)
        for solver, spent in seconds.items():
            if np.isfinite(spent + seconds["filter-sqp"]):
                ratios.setdefault(solver, []).append(spent / seconds["filter-sqp"])
    solved = len(ratios.pop("filter-sqp", []))
    summary = "; ".join(
        f"{solver} {geometric_mean(own):.2f} over {len(own)} problems"
        for solver, own in ratios.items()
    )
    return f"""Milliseconds (iterations) on {INTERVALS} Radau intervals, without building.
All have exact Hessians, and make one attempt from the guess.
Uno's `filtersqp` preset and `sqpmethod` (PIQP, reflected eigenvalues) get the same scaled NLP and
start as CasADi expressions. They fail if they take over {limit} s with building, or if their result
misses our check at a tolerance of 1e-6.

{as_markdown(rows)}

The filter SQP solves {solved} of {len(rows)}. Geometric mean of a peer's time over the filter
SQP's, where both solve: {summary}."""


def _from_declaration(name, intervals, plugin):
    problem = models.build(name) if intervals is None else problem_on(name, intervals)
    return ox.solve(problem, plugin, time_limit=60)


def _against_ipopt():
    rows = {name: {"problem": name} for name in models.CLASSIC}
    summaries = []
    for mesh, intervals in (("own mesh", None), (f"{FINE_INTERVALS} intervals", FINE_INTERVALS)):
        ratios = {}
        for name, row in rows.items():
            seconds = {}
            for plugin in ("filter-sqp", "ipopt"):
                solve = partial(_from_declaration, name, intervals, plugin)
                solution, spent = fastest(solve, enough=0.5)
                row[f"{plugin}, {mesh}"] = _cell(solution.success, solution.iterations, spent)
                seconds[plugin] = spent if solution.success else np.inf
            ratios[name] = seconds["filter-sqp"] / seconds["ipopt"]
            row[f"ratio, {mesh}"] = f"{ratios[name]:.1f}"
        worst = max(ratios, key=ratios.get)
        mean = geometric_mean(ratios.values())
        summaries.append(f"{mesh} {mean:.2f}, and at most {ratios[worst]:.1f} ({worst})")
    return f"""Milliseconds (iterations) from declaration to result, under the default strategy.

{as_markdown(list(rows.values()))}

Geometric mean of the filter SQP's time over IPOPT's: {"; ".join(summaries)}."""


def _change(name, solution):
    """The parameters after a change of about one per cent."""
    given = CHANGES[name]
    if isinstance(given, dict):
        return given
    if given == "nox_limit":
        from ocp_ext.models.diesel import NOX_LIMIT

        return {given: 1.01 * NOX_LIMIT}
    state = next(iter(solution.trajectories))
    start = solution[state](0.0)
    return {state: start + 0.01 * np.maximum(np.abs(start), 0.1)}


def _warm():
    rows, ratios = [], []
    for name in CHANGES:
        problem, row, seconds = problem_on(name, INTERVALS), {"problem": name}, {}
        for plugin in ("filter-sqp", "ipopt"):
            solver = ox.Solver(problem, plugin, strategy="direct")
            first = solver.solve()
            again = partial(solver.solve, start=first, parameters=_change(name, first))
            solution, spent = fastest(again, repeats=7)
            seconds[plugin] = spent if solution.success else np.inf
            row[plugin] = (
                f"{1e3 * spent:.1f} ({solution.iterations})" if solution.success else "failed"
            )
        ratios.append(seconds["ipopt"] / seconds["filter-sqp"])
        rows.append({**row, "ratio": f"{ratios[-1]:.1f}"})
    return f"""Re-solves after a change of one per cent in an initial state or the NOx limit.
Each plugin starts from its own solution and multipliers; IPOPT also with a small barrier parameter.

{as_markdown(rows)}

Geometric mean of IPOPT's time over the filter SQP's: {geometric_mean(ratios):.1f}."""


def run(options):
    parts = ["## Filter SQP on optimal control", _against_ipopt(), _cold(options.full), _warm()]
    return "\n\n".join(parts)

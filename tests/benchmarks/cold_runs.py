"""Times one solver from declaration to result, on each problem of a request.

It is a script, so that any interpreter can run it, the release's too. It reads the request as JSON,
and prints one result a line. Each problem gets a forked process, which its time cap ends.
"""

import importlib
import json
import os
import signal
import sys
import time
import warnings
from pathlib import Path

import ocp_ext as ox
from ocp_ext import models

# Last, so that an interpreter's own ocp_ext is the one that is timed.
sys.path.append(str(Path(__file__).parents[2]))

from tests import published

PROBLEMS = {
    **{name: importlib.import_module(f"ocp_ext.models.{name}").build for name in models.CLASSIC},
    **{build.__name__: build for build in published.OPTIMA},
}


def declared(name, intervals):
    """The problem on this many intervals in all, graded where its model has a graded mesh."""
    build = PROBLEMS[name]
    ocp = build()
    if isinstance(ocp, ox.Phases):
        return ocp, ox.Radau(intervals // 4)  # the one such problem has four
    ocp.mesh = getattr(sys.modules[build.__module__], "graded_mesh", ox.Radau)(intervals)
    return ocp, None


def prepared(solver, name, intervals, factors):
    """What is timed: a function that returns the objective or None, and the solution if ours."""
    if solver in ("auto", "ipopt-stock"):

        def solve():
            ocp, mesh = declared(name, intervals)
            solution = ox.solve(ocp, solver, mesh=mesh)
            return solution.objective if solution.success else None, solution

        return solve
    from tests.benchmarks import experts

    statement = experts.Statement(declared(name, intervals)[0], factors)
    return lambda: (getattr(experts, solver)(statement), None)


def measured(request, name):
    solve = prepared(request["solver"], name, request["intervals"], request["factors"].get(name))
    signal.setitimer(signal.ITIMER_PROF, request["cap"])
    started = time.process_time()
    objective, solution = solve()
    result = {"objective": objective, "seconds": time.process_time() - started}
    signal.setitimer(signal.ITIMER_PROF, 0)
    if request["wants_factors"] and solution.success:
        from ocp_ext.solution.solution import Internals

        context = Internals(solution).context
        result["factors"] = [context.scaling.variables.tolist(), context.scaling.functions.tolist()]
        result["maximize"] = context.nlp.maximize
    return result


def main():
    request = json.load(sys.stdin)
    warnings.simplefilter("ignore")
    prepared(request["solver"], "cart_pole", 100, None)()  # imports are not timed
    for name in request["names"]:
        if (child := os.fork()) == 0:
            print("\nRESULT", json.dumps([name, measured(request, name)]), flush=True)
            return
        if os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGPROF:
            print("\nRESULT", json.dumps([name, {"capped": True}]), flush=True)


if __name__ == "__main__":
    main()

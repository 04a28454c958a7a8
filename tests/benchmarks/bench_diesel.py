import warnings
from functools import partial

import ocp_ext as ox
from ocp_ext.models import diesel, diesel_black_box, diesel_cycles
from tests.benchmarks.measuring import as_markdown, fastest

PLUGINS = ("ipopt", "ipopt-lbfgs", "partitioned-bfgs", "partitioned-secant")
TIME_LIMIT = 300.0  # s, for each solve on a cycle


def run(options):
    with warnings.catch_warnings():
        # The tables show failures and mesh errors.
        warnings.simplefilter("ignore", ox.ConvergenceWarning)
        warnings.simplefilter("ignore", ox.AccuracyWarning)
        return f"## The diesel engine\n\n{_cases()}\n{_cycles(options)}"


def _solve(build, plugin, **options):
    return ox.solve(build(), plugin, strategy="direct", **options)


def _cases():
    rows, found = [], {}
    for label, build, plugins in (
        ("(a)", partial(diesel.build, "a"), PLUGINS),
        ("(b)", partial(diesel.build, "b"), PLUGINS),
        ("(b), black box", partial(diesel_black_box.build, "b"), PLUGINS[1:]),
    ):
        for plugin in plugins:
            solution, seconds = fastest(partial(_solve, build, plugin))
            found[label, plugin] = solution.iterations, seconds
            rows.append(
                {
                    "case": label,
                    "plugin": plugin,
                    "status": solution.status.name.lower(),
                    "fuel [g]": solution.objective,
                    "iterations": solution.iterations,
                    "time [s]": seconds,
                }
            )
    ours, stock = found["(b)", "partitioned-bfgs"], found["(b)", "ipopt-lbfgs"]
    return f"""From declaration to result, with `strategy="direct"` and otherwise default options.

{as_markdown(rows, {"fuel [g]": ".4f", "time [s]": ".3f"})}

On case (b), partitioned BFGS takes {ours[0] / stock[0]:.2f} of the iterations of IPOPT's L-BFGS and \
{ours[1] / stock[1]:.2f} of its time.
"""


def _first_rows(cycle, rows):
    times, speeds, demands = (column[:rows] for column in cycle)
    return {"speed": (times, speeds), "torque": (times, demands)}


def _cycles(options):
    cycles = {"stop-and-go, 20 s": "stop-and-go"}
    file = options.data and options.data / "whtc.txt"
    if options.full and file and file.is_file():
        whole = diesel_cycles.own_cycle(file)
        cycles["WHTC, first 300 s"] = _first_rows(whole, 300)
        cycles["WHTC, 1,800 s"] = _first_rows(whole, None)
    rows = [
        _on_cycle(label, cycle, model, plugin)
        for label, cycle in cycles.items()
        for model, plugin in (
            (diesel, "ipopt-stock"),
            (diesel, "ipopt"),
            (diesel, "partitioned-bfgs"),
            (diesel_black_box, "partitioned-bfgs"),
        )
        if "1,800" not in label or (model is diesel and plugin != "ipopt")
    ]
    formats = {"cost [g]": ".2f", "fuel [g]": ".2f", "mesh error [%]": ".2f", "time [s]": ".1f"}
    source = (
        "The WHTC is the World Harmonised Transient Cycle, from the repository vikle012/mpc_thesis."
        if len(cycles) > 1
        else "With `--full`, and `--data` naming a folder that holds `whtc.txt`, it also runs the "
        "World Harmonised Transient Cycle."
    )
    return f"""On [drive cycles](diesel.md), each solver has the same mesh, guess and tolerance, \
and {TIME_LIMIT:g} s. The cost is the fuel plus the prices of a shortfall and of moving the valves.
{source}

{as_markdown(rows, formats)}
"""


def _on_cycle(label, cycle, model, plugin):
    def solve():
        ocp = model.build(cycle=cycle)
        return ocp, ox.solve(ocp, plugin, strategy="direct", time_limit=TIME_LIMIT)

    (ocp, solution), seconds = fastest(solve, repeats=1)
    row = {
        "cycle": label,
        "variables": len(solution.x),
        "plugin": plugin + (", black box" if model is diesel_black_box else ""),
        "status": solution.status.name.lower(),
        "cost [g]": None,
        "fuel [g]": None,
        "mesh error [%]": None,
        "iterations": solution.iterations,
        "time [s]": seconds,
    }
    if solution.success:
        row["cost [g]"] = solution.objective
        row["fuel [g]"] = float(solution.value(ocp.integral(ocp["fuel flow"])))
        row["mesh error [%]"] = 100 * solution.mesh_error
    return row

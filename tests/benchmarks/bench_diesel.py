import ocp_ext as ox
from ocp_ext.models import diesel, diesel_black_box
from tests.benchmarks.measuring import as_markdown, fastest

PLUGINS = ("ipopt", "ipopt-lbfgs", "partitioned-bfgs", "partitioned-secant")


def run(options):
    rows, found = [], {}
    for label, build, case in (
        ("(a)", diesel.build, "a"),
        ("(b)", diesel.build, "b"),
        ("(b), black box", diesel_black_box.build, "b"),
    ):
        for plugin in PLUGINS[build is diesel_black_box.build :]:
            solution, seconds = fastest(lambda b=build, c=case, p=plugin: ox.solve(b(c), p))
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
    return f"""## The diesel engine

From declaration to result, with default options.

{as_markdown(rows, {"fuel [g]": ".4f", "time [s]": ".3f"})}

On case (b), partitioned BFGS takes {ours[0] / stock[0]:.2f} of stock L-BFGS's iterations and \
{ours[1] / stock[1]:.2f} of its time.
"""

"""The automatic strategy on published problems, and what it costs where it is not needed."""

from functools import partial

import ocp_ext as ox
from ocp_ext import models
from ocp_ext.solution.solution import Internals
from tests import published
from tests.benchmarks.measuring import as_markdown, fastest, geometric_mean

SECONDS = 30
COLUMNS = {
    "direct": ("auto", "direct", True),
    "auto": ("auto", "auto", True),
    "auto, no guess": ("auto", "auto", False),
    "partitioned-bfgs": ("partitioned-bfgs", "auto", True),
    "filter-sqp": ("filter-sqp", "auto", True),
}


def outcome(problem, plugin, strategy, guess):
    """Whether it reached the optimum, and the table's cell."""
    optimum, tolerance = published.OPTIMA[problem]
    try:
        solution = ox.solve(problem(guess), plugin, strategy=strategy, time_limit=SECONDS)
    except ox.ModelError:
        return False, "refused"
    if not solution.success:
        return False, "failed"
    error = abs(solution.objective / optimum - 1)
    warned = ", warned" if Internals(solution).accuracy.inaccurate else ""
    if error > tolerance:
        return False, f"{100 * error:.2g} % off{warned}"
    return True, f"{solution.times['total']:.1f} s{warned}"


def run(options):
    rows, reached = [], dict.fromkeys(COLUMNS, 0)
    for problem in published.OPTIMA:
        rows.append({"problem": problem.__name__})
        for title, case in COLUMNS.items():
            good, rows[-1][title] = outcome(problem, *case)
            reached[title] += good
    rows.append({"problem": "**reached**", **{k: f"**{v}**" for k, v in reached.items()}})
    ratios = {}
    for name in models.CLASSIC:
        solve = partial(ox.solve, models.build(name))
        direct = fastest(partial(solve, strategy="direct"), 5)[1]
        ratios[name] = fastest(solve, 5)[1] / direct
    worst = max(ratios, key=ratios.get)
    return f"""## The automatic strategy

Seventeen published problems (`tests/published.py`), in raw units, with {SECONDS} s for each solve. A time means that the published
optimum was reached, within that problem's tolerance. "Warned" is an `AccuracyWarning`. The first column has `strategy="direct"`,
and all but the third start from the source's own guess. The rules were chosen with these problems in view.

{as_markdown(rows, {})}

On the classic suite, where a direct solve is enough, the strategy takes **{geometric_mean(ratios.values()):.2f} times** as long
(geometric mean). The most is {ratios[worst]:.1f} times, on `{worst}`.
"""

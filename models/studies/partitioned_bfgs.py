"""Convergence of exact, dense BFGS and partitioned BFGS Hessians on the diesel engine.

The two studies of Asprion, Chinellato and Guzzella (2014): their Figure 1, and their Table 1 on the
initial multiple of the identity, which here applies to the scaled problem.
"""

import logging
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import ocp_ext as ox
from ocp_ext.report.tables import as_markdown

from .. import diesel

MULTIPLES = (1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0)
TOLERANCE = 1e-6
MAX_ITERATIONS = 500

DURATION = "about 20 minutes"
QUICK = {"cases": "a", "multiples": (1e-3, 1.0)}
QUICK_DURATION = "about 15 seconds"

log = logging.getLogger(__name__)


def _solve(case: str, plugin: Any, seconds: float) -> ox.Solution:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ox.ConvergenceWarning)  # a failure is a finding here
        warnings.simplefilter("ignore", ox.AccuracyWarning)  # the meshes are the paper's
        limits: dict[str, Any] = {"max_iter": MAX_ITERATIONS, "time_limit": seconds}
        return ox.solve(diesel.build(case), plugin, tol=TOLERANCE, strategy="direct", **limits)


def _count(solution: ox.Solution) -> str:
    ending = "" if solution.success else f" ({solution.status.name.lower().replace('_', ' ')})"
    return f"{solution.iterations}{ending}"


def _variants(initial: float) -> dict[str, Any]:
    return {
        "dense BFGS": ox.PartitionedBFGS(dense=True, initial=initial),
        "partitioned, as published": ox.PartitionedBFGS(published=True, initial=initial),
    }


def run(
    folder: Path,
    *,
    cases: str = "ab",
    seconds: float = 900.0,
    multiples: Sequence[float] = MULTIPLES,
) -> str:
    """`seconds` limits each solve; only dense BFGS on case (b) reaches it."""
    sweep = {}
    for multiple in multiples:
        log.info("case (a), from %g times the identity", multiple)
        variants = _variants(multiple).items()
        sweep[multiple] = {name: _solve("a", plugin, seconds) for name, plugin in variants}
    # Both start from the multiple that suits the dense matrix best.
    dense = {multiple: found["dense BFGS"] for multiple, found in sweep.items()}
    best = min(
        dense, key=lambda multiple: (not dense[multiple].success, dense[multiple].iterations)
    )
    plugins = {"exact": "ipopt", **_variants(best), "partitioned, default": "partitioned-bfgs"}
    runs: dict[str, dict[str, ox.Solution]] = {case: {} for case in cases}
    for case in cases:
        for name, plugin in plugins.items():
            log.info("case (%s), %s", case, name)
            runs[case][name] = _solve(case, plugin, seconds)

    figure = Figure(figsize=(4.2 * len(runs), 3.6), layout="constrained")
    for index, (case, solutions) in enumerate(runs.items()):
        ax = figure.add_subplot(1, len(runs), index + 1, title=f"case ({case})", xlabel="iteration")
        for name, solution in solutions.items():
            steps = solution.history
            ax.semilogy([s.iteration for s in steps], [s.optimality for s in steps], label=name)
        ax.set_ylabel("optimality error")
        ax.grid(alpha=0.3)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=len(runs) * 2)
    figure.savefig(folder / "partitioned_bfgs.png", dpi=100)

    by_case = [
        {"case": f"({c})", **{n: _count(s) for n, s in found.items()}} for c, found in runs.items()
    ]
    by_multiple = [
        {"initial multiple": multiple, **{name: _count(s) for name, s in found.items()}}
        for multiple, found in sweep.items()
    ]
    if "b" in cases:
        for row, multiple in zip(by_multiple, multiples, strict=True):
            log.info("case (b), from %g times the identity", multiple)
            published = ox.PartitionedBFGS(published=True, initial=multiple)
            row["the same on case (b)"] = _count(_solve("b", published, seconds))
    return "\n\n".join(
        [
            f"Iterations to a tolerance of {TOLERANCE:g}, from {best:g} times the identity:",
            as_markdown(by_case),
            "Iterations on case (a), by the initial multiple of the identity:",
            as_markdown(by_multiple),
        ]
    )

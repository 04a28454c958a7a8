"""The filter SQP on Perona-Malik diffusion: three starts, the filter, and each modification.

Table 1 and Figures 2 to 7 of Rafajłowicz, Styczeń and Rafajłowicz (2012), in form but not in value:
the paper omits the horizon, the bounds and the starts, and its final objectives, 8.7 to 9.1, are
about what no control at all gives here.
"""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import ocp_ext as ox
from ocp_ext.errors import unknown_name
from ocp_ext.report.tables import as_markdown

from .. import perona_malik as model

DURATION = "about 6 minutes"
QUICK = {"starts": ["easy"], "max_iter": 3, "modifications": False}
QUICK_DURATION = "about 15 seconds"

PAPER_SOLVES = {"easy": 1372, "far": 2237, "wild": 3008}
MAX_ITERATIONS = 400
MODIFICATIONS: dict[str, dict[str, Any]] = {
    "with 1: a feasible start": {"feasible_start": True},
    "with 2: f + νh": {"restore_with_objective": True},
    "without 3: ℓ₁ restoration": {"restoration": "l1"},
    "without 4: no inner steps": {"inner_steps": 1},
}

log = logging.getLogger(__name__)


def pde_solves(solution: ox.Solution, *, each_direction: bool = True) -> int:
    """Count the sweeps through the horizon. A Jacobian or a Hessian takes one a coefficient.

    Without `each_direction`, all directions that are carried along together count as one sweep.
    """
    counts = solution.evaluations
    width = len(solution.x) if each_direction else 1
    return counts["function"] + width * (counts["jacobian"] + counts["hessian"])


def _solve(start: str, limit: float, plugin: Any, most: int) -> ox.Solution:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ox.ConvergenceWarning)  # a failure is a finding here
        log.info("the %s start with ω = %g, for up to %d iterations", start, limit, most)
        # The study is of the method from these starts, so no other start may be tried.
        return ox.solve(model.build(start, limit), plugin, max_iter=most, strategy="direct")


def _row(solution: ox.Solution, **labels: Any) -> dict[str, Any]:
    return {
        **labels,
        "first J": f"{solution.history[0].objective:.3g}",
        "final J": f"{solution.objective:.4f}",
        "violation": f"{solution.violation:.0e}",
        "status": solution.status.name.lower().replace("_", " "),
        "iterations": solution.iterations,
        "sweeps": pde_solves(solution, each_direction=False),
        "sweeps by direction": pde_solves(solution),
    }


def _draw_solution(solution: ox.Solution, file: Path) -> None:
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    (controls, field, ends), (objective, violation, front) = figure.subplots(2, 3)
    times = solution["q"].t
    q = np.pad(solution["q"].values, ((0, 0), (1, 1)))  # with its zeros on the boundary
    inputs = model.splines(times) @ solution.x.reshape(model.COEFFICIENTS, model.ZONES)
    controls.plot(times, inputs, label=["left", "centre", "right"])
    controls.set(title="Controls (Fig. 2)", xlabel="t")
    controls.legend()
    figure.colorbar(field.pcolormesh(model.GRID, times, q))
    field.set(title="State (Fig. 3)", xlabel="χ", ylabel="t")
    ends.plot(model.GRID, q[[0, -1]].T, label=["initial", "final"])
    ends.axhline(model.TARGET, color="grey", linestyle=":")
    ends.set(title="Initial and final state (Fig. 5)", xlabel="χ")
    ends.legend()
    _draw_history(solution, objective, violation)
    objective.set_title("Objective (Fig. 4)")
    violation.set_title("Violation (Fig. 4)")
    solution.filter.draw(front)
    front.set_title("Final filter (Fig. 6)")
    figure.savefig(file, dpi=80)


def _draw_history(solution: ox.Solution, objective: Any, violation: Any, label: str = "") -> None:
    steps = [step.iteration for step in solution.history]
    objective.semilogy(steps, [step.objective for step in solution.history], ".-", label=label)
    violation.plot(steps, [step.violation for step in solution.history], ".-")
    objective.set(xlabel="iteration", ylabel="J")
    violation.set(xlabel="iteration", ylabel="largest violation")
    violation.set_yscale("symlog", linthresh=1e-6)


def _restoration(folder: Path) -> list[dict[str, Any]]:
    """Figure 7: the published algorithm from the wild start, with and without modification 2."""
    figure = Figure(figsize=(8, 3), layout="constrained")
    rows = []
    objective, violation = figure.subplots(1, 2)
    for label, weighted in (("restoring h", False), ("restoring f + νh", True)):
        # Modification 1 would leave no restoration to compare.
        plugin = ox.FilterSQP.paper(feasible_start=False, restore_with_objective=weighted)
        solution = _solve("wild", model.SLOPE_LIMITS[0], replace(plugin, radius=1.0), 25)
        _draw_history(solution, objective, violation, label)
        rows.append(_row(solution, variant=label))
    objective.legend()
    figure.savefig(folder / "perona_malik_restoration.png", dpi=80)
    return rows


def run(
    folder: Path,
    *,
    starts: Sequence[str] = tuple(PAPER_SOLVES),
    max_iter: int = MAX_ITERATIONS,
    modifications: bool = True,
) -> str:
    """Write the figures into `folder`, and return the tables.

    The last of the `starts` is drawn, and is the one from which the `modifications` are compared.
    Each solve stops after `max_iter` iterations.
    """
    starts = [starts] if isinstance(starts, str) else list(starts)
    if unknown := [start for start in starts or [""] if start not in model.STARTS]:
        raise ox.ModelError(unknown_name("start", unknown[0], model.STARTS))
    last = starts[-1]
    loose = model.SLOPE_LIMITS[0]
    runs = {
        (start, limit): _solve(start, limit, "filter-sqp", max_iter)
        for limit in model.SLOPE_LIMITS
        for start in starts
    }
    _draw_solution(runs[last, loose], folder / "perona_malik.png")
    table = [
        {**_row(solution, start=start, ω=f"{limit:g}"), "paper's solves": PAPER_SOLVES[start]}
        for (start, limit), solution in runs.items()
    ]
    parts = [
        "## Perona-Malik diffusion",
        "The default filter SQP (the paper's Table 1). A sweep is one pass through the horizon for "
        "values or derivatives; by direction, a Jacobian or a Hessian counts 30 times.",
        as_markdown(table),
        f"![The solution from the {last} start](perona_malik.png)",
    ]
    if modifications:
        variants = {name: ox.FilterSQP(**options) for name, options in MODIFICATIONS.items()}
        rows = [_row(runs[last, loose], variant="default")]
        rows += [
            _row(_solve(last, loose, plugin, max_iter), variant=n) for n, plugin in variants.items()
        ]
        rows.append(_row(_solve(last, loose, ox.FilterSQP.paper(), 25), variant="paper's preset"))
        parts += [
            f"Each modification, from the {last} start with ω = {loose:g}:",
            as_markdown(rows),
            "The paper's preset for 25 iterations, with and without modification 2 (its Figure 7):",
            as_markdown(_restoration(folder)),
            "![Restoration with and without the objective](perona_malik_restoration.png)",
        ]
    return "\n\n".join(parts)

"""Dual ISOPE: the studies of a and ρ in Tadej and Tatjewski (2001), and Williams-Otto.

The paper gives neither its start nor its first step γ. Ours are the model's optimum, and γ = 0.1.
For the study of a it is γ = 0.01, since only a short first step shows the paper's failure.
"""

from __future__ import annotations

import logging
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import ocp_ext as ox
from ocp_ext.report.tables import as_markdown

from .. import isope_example as example
from .. import williams_otto

DURATION = "about half a minute"
QUICK = {"most_runs": 12, "reactor": False}
QUICK_DURATION = "about 10 seconds"

MOST_RUNS = 60
RANGE = 2.0  # of each set-point in the example
NAMES = {"linearized": "ISOPEDL", "dual": "ISOPED", "classic": "classic ISOPE"}

Trials = Mapping[str, ox.Solution]

log = logging.getLogger(__name__)


def published(
    variant: Any, rho: float, a: float = 10, gamma: float = 0.1, most_runs: int = MOST_RUNS
) -> ox.Solution:
    """Solve the example by the paper's algorithm. Some settings are meant to fail."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        options = ox.Isope(
            variant=variant, rho=rho, condition_limit=a, first_step=gamma / RANGE, scaled=False
        )
        return ox.solve(example.build(), options, max_iter=most_runs)


def run(folder: Path, *, most_runs: int = MOST_RUNS, reactor: bool = True) -> str:
    """Write the figures into `folder`, and return the tables.

    The published algorithm gets `most_runs` runs of the plant. `reactor` adds Williams-Otto.
    """
    log.info("the condition limit a")
    by_limit = {
        f"{NAMES[variant]}, ρ = {rho}": {
            f"a = {a}": published(variant, rho, a, 0.01, most_runs) for a in (4, 3, 2)
        }
        for variant, rho in (("linearized", 1), ("dual", 0.2))
    }
    log.info("the weight ρ")
    by_weight = {
        f"ρ = {rho}": {
            name: published(variant, rho, most_runs=most_runs) for variant, name in NAMES.items()
        }
        for rho in (1, 0.5, 0.2)
    }
    defaults = {
        name: ox.solve(example.build(), ox.Isope(variant=variant))  # type: ignore[arg-type]
        for variant, name in NAMES.items()
    }
    log.info("the figures")
    _draw(by_limit, folder / "isope-condition-limit.png")
    _draw(by_weight, folder / "isope-rho.png")
    defaults["ISOPED"].plot(folder / "isope-example.png")
    sections = [
        "### The condition limit a (the paper's figures 5, 6, 11 and 12)",
        _table(by_limit),
        "### The weight ρ, with a = 10 (figures 7 to 10), and the self-tuning default",
        _table({**by_weight, "default": defaults}),
    ]
    for case in ("classic", "constrained") if reactor else ():
        log.info("Williams-Otto, %s case", case)
        comparison = ox.compare(williams_otto.build(case == "constrained"), ["isope"])
        comparison.plot(folder / f"isope-williams-otto-{case}.png")
        sections += [
            f"### Williams-Otto, {case} case",
            as_markdown(comparison.rows(), {"true cost": ".4f"}),
        ]
    return "\n\n".join(sections)


def _table(groups: Mapping[str, Trials]) -> str:
    rows = []
    for group, trials in groups.items():
        for label, solution in trials.items():
            errors = np.abs(solution.runs.setpoints - example.PLANT_OPTIMUM).max(axis=1)
            within = np.flatnonzero(errors <= 1e-3)
            rows.append(
                {
                    "setting": f"{group}, {label}",
                    "status": solution.status.name.lower(),
                    "plant runs": len(solution.runs),
                    "first run within 1e-3": int(within[0]) + 1 if within.size else None,
                    "final error": float(np.abs(solution.x - example.PLANT_OPTIMUM).max()),
                }
            )
    return as_markdown(rows, {"final error": ".0e"})


def _draw(groups: Mapping[str, Trials], file: Path) -> None:
    """Draw a column for each group: the plant's cost above, and the set-point path below."""
    figure = Figure(figsize=(3.4 * len(groups), 5.4), layout="constrained")
    columns = figure.subplots(2, len(groups), squeeze=False).T
    for (costs, path), (title, trials) in zip(columns, groups.items(), strict=True):
        for label, solution in trials.items():
            excess = np.maximum(solution.runs.costs - example.LEAST_COST, 1e-6)
            costs.semilogy(np.arange(1, excess.size + 1), excess, linewidth=1, label=label)
            path.plot(*solution.runs.setpoints.T, ".-", linewidth=0.7, markersize=3)
        path.plot(*example.PLANT_OPTIMUM, "k*")
        costs.set(title=title, xlabel="plant run", ylabel="cost above the least")
        path.set(xlabel="c[0]", ylabel="c[1]")
        costs.legend(fontsize="small")
    figure.savefig(file, dpi=90)

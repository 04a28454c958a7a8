"""The diesel engine's fuel against its NOx limit, by a sweep. The study is ours."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ocp_ext as ox
from ocp_ext.report.tables import as_markdown

from .. import diesel

LIMITS = (3.0, 3.5, 4.0, 5.0, 6.0, 7.0, 8.0, 10.0)  # g/kWh

DURATION = "about 15 seconds"
QUICK = {"case": "a", "limits": (4.0, 6.0, 8.0), "workers": 1}
QUICK_DURATION = "about 3 seconds"

log = logging.getLogger(__name__)


def run(
    folder: Path,
    *,
    case: str = "b",
    cycle: str | None = None,
    limits: Sequence[float] = LIMITS,
    plugin: str = "partitioned-bfgs",
    workers: int | None = None,
) -> str:
    ocp = diesel.build(case, cycle=cycle)
    log.info("solving for %d limits on NOx", len(limits))
    results = ox.sweep(ocp, {"nox_limit": limits}, plugin, workers=workers)
    fuel = results.objectives
    extra = 100 * (fuel / results.best.objective - 1)

    figure = Figure(figsize=(5.2, 3.2), layout="constrained")
    ax = figure.add_subplot(xlabel="NOx limit [g/kWh]", ylabel="least fuel [g]")
    ax.plot(limits, fuel, marker="o")
    ax.grid(alpha=0.3)
    figure.savefig(folder / "diesel_tradeoff.png", dpi=100)

    rows = [
        {
            "NOx limit [g/kWh]": float(limit),
            "status": solution.status.name.lower(),
            "fuel [g]": None if np.isnan(grams) else grams,
            "above the least [%]": None if np.isnan(grams) else percent,
        }
        for limit, solution, grams, percent in zip(limits, results, fuel, extra, strict=True)
    ]
    return as_markdown(rows, {"fuel [g]": ".2f", "above the least [%]": ".2f"})

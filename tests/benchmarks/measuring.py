"""What the benchmarks share."""

import importlib
import time

import numpy as np

import ocp_ext as ox
from ocp_ext import models
from ocp_ext.report.tables import as_markdown

__all__ = ["SUITE", "as_markdown", "fastest", "geometric_mean", "problem_on", "profile_plot"]

SUITE = (*models.CLASSIC, "diesel")


def problem_on(name, intervals, **options):
    """A case study with this many Radau intervals as its mesh."""
    module = importlib.import_module(f"ocp_ext.models.{name}")
    ocp = module.build(**options)
    ocp.mesh = getattr(module, "graded_mesh", ox.Radau)(intervals)
    return ocp


def fastest(function, repeats=3, enough=1.0):
    """The result and the least time of some calls. No more are made after `enough` seconds."""
    times = []
    while len(times) < repeats and sum(times) < enough:
        started = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - started)
    return result, min(times)


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def profile_plot(costs, file, label):
    """Dolan and Moré's performance profile. `costs` has a list by solver, infinite for failures."""
    from matplotlib.figure import Figure

    table = np.array(list(costs.values()), dtype=float)
    with np.errstate(invalid="ignore"):
        ratios = np.nan_to_num(table / table.min(axis=0), nan=np.inf, posinf=np.inf)
    factors = np.geomspace(1, 1.2 * ratios[np.isfinite(ratios)].max(), 400)
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    ax = figure.add_subplot(xscale="log", ylim=(0, 1.02), ylabel="share of problems solved")
    for name, own in zip(costs, ratios, strict=True):
        ax.plot(factors, (own[:, None] <= factors).mean(axis=0), label=name)
    ax.set_xlabel(f"within this factor of the least {label}")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3 if len(costs) > 4 else 4, frameon=False)
    figure.savefig(file, dpi=100)

"""Tables 1 and 3 and Figures 1 to 3 of Wachsmuth's paper on convex control constraints."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import ocp_ext as ox
from ocp_ext.files import write_atomically
from ocp_ext.report.tables import as_markdown

from .. import navier_stokes

DURATION = "about 10 minutes, nearly all on the finest mesh"
QUICK = {"coarsest": 1, "finest": 2}
QUICK_DURATION = "about 5 seconds"

TOL = 1e-6  # the paper's last residuals are just below this
SETS = tuple(navier_stokes.SETS)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Case:
    """What is kept of the solves on one mesh with one set."""

    refinements: int
    name: str
    sizes: tuple[int, int, int]  # triangles, velocity nodes, pressure nodes
    step: float
    errors: dict[str, float]
    steps: dict[str, list[dict[str, Any]]]  # the outer iterations, by inner solver


def _log_iteration(step: Any) -> None:
    log.info("  iteration %d: residual %.1e", step.iteration, step.optimality)


def solve_case(refinements: int, name: str, both: bool, progress: bool, ax: Any = None) -> Case:
    """Solve from u = 0, as the paper does. With `both`, also by Algorithm 4.1."""
    problem = navier_stokes.build(refinements, name)
    papers = [ox.ConvexActiveSet(inner="active-set")] if both else []
    steps: dict[str, Any] = {}
    for plugin in [*papers, ox.ConvexActiveSet()]:
        log.info("%d cells a side, the %s set, %s", 2**refinements, name, plugin.inner)
        solution = ox.solve(problem, plugin, tol=TOL, progress=progress or _log_iteration)
        if not solution.success:
            raise RuntimeError(f"The {name} case with {plugin.inner!r} failed. {solution.message}")
        steps[plugin.inner] = solution.steps
    if ax is not None:
        problem.plot_control(solution, 0.05, ax).set_title(name)
    space = problem.space
    sizes = (problem.space.areas.size, space.nodes.shape[1], space.mesh.p.shape[1])
    return Case(refinements, name, sizes, problem.step, problem.errors(solution), steps)


def run(folder: Path, *, coarsest: int = 3, finest: int = 5, progress: bool = False) -> str:
    """Write the figures into `folder`, and return the tables.

    The meshes have 2^coarsest to 2^finest cells a side. The tables so far are written to
    navier-stokes.md after each mesh, so a run that is stopped leaves them behind.
    """
    if not 1 <= coarsest < finest:
        raise ox.ModelError(
            f"coarsest={coarsest} and finest={finest} give no two meshes. Expected "
            "1 <= coarsest < finest."
        )
    folder.mkdir(parents=True, exist_ok=True)
    snapshots = Figure(figsize=(9, 3.8), layout="constrained")
    axes = dict(zip(SETS, snapshots.subplots(1, 2), strict=True))
    cases = []
    for refinements in range(coarsest, finest + 1):
        is_finest = refinements == finest
        for name in SETS:
            ax = axes[name] if is_finest else None
            cases.append(solve_case(refinements, name, not is_finest, progress, ax))
        text = report(cases, folder)
        write_atomically(folder / "navier-stokes.md", text)
    snapshots.savefig(folder / "navier-stokes-controls.png", dpi=80)
    return text


def report(cases: list[Case], folder: Path) -> str:
    """Draw the errors of these cases into `folder`, and return their tables."""
    _plot_errors(cases, "", folder / "navier-stokes-errors.png")
    _plot_errors(cases, "post ", folder / "navier-stokes-postprocessed.png")
    box, polar = [case for case in cases if "active-set" in case.steps][-2:]
    return "\n\n".join(
        [
            "### Meshes (Table 1)",
            _table(
                ["Triangles", "Velocity nodes", "Pressure nodes", "h", "τ"],
                [[*c.sizes, 2.0**-c.refinements, f"{c.step:g}"] for c in cases[:: len(SETS)]],
            ),
            f"### Iterations on {box.sizes[0]:,} triangles (Table 3)",
            _table(
                ["Set, inner solver", "Outer iteration", "Largest change in u", "Inner residuals"],
                _iterations("box, primal-dual", box.steps["semismooth"])
                + _iterations("polar, Algorithm 4.1", polar.steps["active-set"]),
            ),
            "### Outer iterations and sweeps",
            _table(
                ["Set", "Triangles", "Semismooth", "Last residual", "Algorithm 4.1", "Sweep ratio"],
                [_effort(case) for case in sorted(cases, key=lambda case: case.name)],
            ),
            "### Controls (Figure 1)",
            "![The controls at t = 0.05](navier-stokes-controls.png)",
            "### Control errors (Figures 2 and 3)",
            "In brackets is the order in h from the mesh before.",
            _table(
                [
                    "Set",
                    "Triangles",
                    "L²",
                    "Largest",
                    "L², post-processed",
                    "Largest, post-processed",
                ],
                [row for name in SETS for row in _orders([c for c in cases if c.name == name])],
            ),
            "![Errors of the control](navier-stokes-errors.png)",
            "![Errors of the post-processed control](navier-stokes-postprocessed.png)",
        ]
    )


def _table(header: list[str], rows: list[list[Any]]) -> str:
    return as_markdown([dict(zip(header, map(str, row), strict=True)) for row in rows])


def _iterations(label: str, steps: list[dict[str, Any]]) -> list[list[Any]]:
    return [
        [label * (k == 1), k, f"{s['change']:.1e}", ", ".join(f"{r:.1e}" for r in s["inner"])]
        for k, s in enumerate(steps[1:], 1)
    ]


def _effort(case: Case) -> list[Any]:
    def counts(steps: list[dict[str, Any]]) -> str:
        return f"{len(steps) - 1} outer, {steps[-1]['sweeps']} sweeps"

    ours = case.steps["semismooth"]
    papers = case.steps.get("active-set")
    row = [case.name, case.sizes[0], counts(ours), f"{ours[-1]['error']:.1e}"]
    if papers is None:
        return [*row, "not run", ""]
    return [*row, counts(papers), f"{ours[-1]['sweeps'] / papers[-1]['sweeps']:.2f}"]


def _orders(cases: list[Case]) -> list[list[Any]]:
    rows = [[cases[0].name, cases[0].sizes[0], *(f"{e:.2e}" for e in cases[0].errors.values())]]
    for coarse, fine in pairwise(cases):
        cells = [f"{e:.2e} ({np.log2(coarse.errors[k] / e):.2f})" for k, e in fine.errors.items()]
        rows.append([fine.name, fine.sizes[0], *cells])
    return rows


def _plot_errors(cases: list[Case], kind: str, file: Path) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for name, ax in zip(SETS, figure.subplots(1, 2, sharey=True), strict=True):
        own = [case for case in cases if case.name == name]
        h = np.array([2.0**-case.refinements for case in own])
        for norm, label, marker in (("max", "largest", "v"), ("L2", "L²", "^")):
            ax.loglog(h, [case.errors[kind + norm] for case in own], marker=marker, label=label)
        for order, style, label in ((1, "--", "order 1"), (2, ":", "order 2")):
            guide = 0.7 * own[0].errors[kind + "L2"] * (h / h[0]) ** order
            ax.loglog(h, guide, style, color="grey", label=label)
        ax.set_xticks(h, [f"1/{1 / value:g}" for value in h])
        ax.set_xticks([], minor=True)
        ax.invert_xaxis()
        ax.set(title=name, xlabel="mesh size h")
    figure.axes[0].set_ylabel(f"error of the {'post-processed ' * bool(kind)}control")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(file, dpi=80)

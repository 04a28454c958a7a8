"""The limited integrator's four examples: the paper's nine figures and two tables.

After Zhang, Du, Hu and Huang. SciPy's solvers and stock IPOPT stand in for MATLAB's, and SciPy's
RK45 and BDF for ode45 and ode15s.
"""

import logging
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import ocp_ext as ox
from ocp_ext.report.tables import as_markdown

from .. import box_degenerate, box_quadratic, genwood, heat_shield
from ._box_solvers import BASELINES, Problem, Solve, Vector, ours, vector

DURATION = "about 5 minutes"
QUICK = {"starts": 1, "baselines": False}
QUICK_DURATION = "about 20 seconds"

# The paper's tolerances for its integrators.
TRACING: dict[str, Any] = {"mode": "trajectory", "rtol": 1e-3, "atol": 1e-6}
# A run that ends further than this from the minimiser, in any variable, has failed.
MISS = 1e-3

log = logging.getLogger(__name__)


def _path(problem: Problem, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ox.ConvergenceWarning)  # a horizon may come first
        plugin = ox.LimitedIntegrator(mode="trajectory", **options)
        return ox.solve(problem, plugin, strategy="direct").path


def _panels(*titles: str) -> tuple[Figure, list[Axes]]:
    columns = min(len(titles), 2)
    rows = len(titles) // columns
    figure = Figure(figsize=(4.4 * columns, 3.2 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(titles))]
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, fontsize=10)
    return figure, axes


def _curves(ax: Axes, tau: Vector, x: Vector, label: str = "", style: str = "-") -> None:
    for index, column in enumerate(x.T):
        ax.plot(tau, column, style, color=f"C{index}", label=f"θ{index + 1}{label}", markersize=4)
    ax.set_xlabel("τ")
    ax.legend(fontsize=8)


def _contours(ax: Axes, problem: Problem, low: float, high: float) -> None:
    line = np.linspace(low, high, 80)
    grid = np.stack(np.meshgrid(line, line))
    values = ca.Function("f", [problem["x"]], [problem["f"]])(grid.reshape(2, -1)).full()
    ax.contour(*grid, values.reshape(grid.shape[1:]), 18, colors="0.75", linewidths=0.7)
    ax.set(xlabel="θ1", ylabel="θ2")


def _box(ax: Axes, low: float, high: float, color: str = "k") -> None:
    ax.plot([low, high, high, low, low], [low, low, high, high, low], color=color, linewidth=0.8)


def _unsafe_limiter(gain: Any) -> Any:
    """Trace example 1 by the plain limiter with a coupled gain, which the plugin refuses."""

    def rate(_: float, theta: Vector) -> Vector:
        inside = np.clip(theta, 0, 10)
        free = -np.asarray(gain) @ (2 * (inside - [-1, 2]))
        limited = ((theta <= 0) & (free <= 0)) | ((theta >= 10) & (free >= 0))
        return np.where(limited, inside - theta, free)

    return solve_ivp(rate, (0, 100), [5, 5], rtol=1e-8, atol=1e-10)


def _point(x: Vector) -> str:
    return f"({', '.join(f'{round(value, 4) + 0:g}' for value in x)})"


def _example_1(folder: Path) -> str:
    figure, (geometry, methods, starts, coupled) = _panels(
        "1. The minimum", "2. Both methods, diagonal gain", "3. Other starts", "4. A coupled gain"
    )
    problem = box_quadratic.build()
    gain = box_quadratic.GAIN
    for ax in (geometry, starts):
        _contours(ax, problem, -2, 11)
        _box(ax, 0, 10)
        ax.plot(*box_quadratic.MINIMISER, "r*", markersize=11, zorder=3)
    limiter, general = (_path(problem, gain=gain, method=m) for m in ("limiter", "general"))
    times = np.linspace(0, 6, 19)
    _curves(methods, limiter.tau, limiter.x, ", limiter")
    _curves(methods, times, general(times), ", general", "o")
    for start in [(5, 5), (1, 9), (5, 10), (10, 10), (10, 4), (9, 0), (1, 0)]:
        starts.plot(*_path(box_quadratic.build(start), gain=gain).x.T, "o-", markevery=[0])
    wrong = _unsafe_limiter(box_quadratic.COUPLED_GAIN)
    right = _path(problem, gain=box_quadratic.COUPLED_GAIN, method="general")
    _curves(coupled, wrong.t, wrong.y.T, ", limiter")
    _curves(coupled, right.tau, right.x, ", general", "--")
    for ax in (methods, coupled):
        ax.set_xlim(0, 6)
    figure.savefig(folder / "limited-integrator-example-1.png", dpi=80)
    gap = np.abs(limiter.x - general(limiter.tau)).max()
    return (
        f"Example 1 ends at {_point(limiter.x[-1])}; the two methods' paths differ by {gap:.1e}. "
        f"With the coupled gain the plain limiter rests at {_point(wrong.y[:, -1])}, and the "
        f"general method at {_point(right.x[-1])}."
    )


def _example_2(folder: Path) -> str:
    figure, (motion, plane) = _panels("5. Two boxes", "6. Their paths")
    _contours(plane, box_degenerate.build(), -0.05, 1.05)
    ends = []
    for lower, style in ((0.0, "-"), (0.1, "--")):
        path = _path(box_degenerate.build(lower), gain=box_degenerate.GAIN)
        times = np.linspace(0, 8, 400)
        _curves(motion, times, path(times), f" in [{lower:g}, 1]", style)
        _box(plane, lower, 1, "0.3")
        plane.plot(*path.x.T, style, marker="*", markevery=[-1], markersize=11)
        ends.append(_point(path.x[-1]))
    motion.set_xlim(0, 8)
    figure.savefig(folder / "limited-integrator-example-2.png", dpi=80)
    return f"Example 2 ends at {ends[0]}, and in the smaller box at {ends[1]}."


def _example_3(folder: Path) -> str:
    figure, [ax] = _panels("7. GENWOOD's 100 variables")
    path = _path(genwood.build(), gain=1, horizon=10)
    ax.plot(path.tau, path.x, linewidth=1)
    ax.set(xlim=(0, 0.06), xlabel="τ")
    figure.savefig(folder / "limited-integrator-example-3.png", dpi=80)
    return f"GENWOOD ends at {_point(path.x[-1, :4])} repeated, with f = {path.objective[-1]:.6f}."


def _example_4(folder: Path) -> tuple[str, Vector]:
    figure, (motion, curve) = _panels("8. The parameters", "9. The conductivity, W/(m K)")
    path = _path(heat_shield.build(), gain=1, horizon=200)
    _curves(motion, path.tau, path.x)
    motion.set_xscale("symlog", linthresh=1e-4)
    motion.set_xlim(left=0)
    temperatures = np.linspace(heat_shield.COLD, heat_shield.HOT, 101)
    found = path.x[-1]
    for theta, label, style in ((heat_shield.TRUTH, "true", "-"), (found, "identified", "--")):
        curve.plot(temperatures, heat_shield.conductivity(theta, temperatures), style, label=label)
    curve.set_xlabel("T, K")
    curve.legend()
    figure.savefig(folder / "limited-integrator-example-4.png", dpi=80)
    text = (
        f"The conductivity's parameters end at {_point(found)}. The largest error in k is "
        f"{heat_shield.largest_error(found):.4f} W/(m K). The paper, on data of its own, reports "
        f"0.0247; from ours, any unbiased fit errs by {_least_deviation():.2f} (one standard "
        "deviation) where k is least certain."
    )
    return text, found


def _least_deviation() -> float:
    """Return the Cramér-Rao bound on k, at the node where it is largest."""
    theta = ca.MX.sym("theta", 5)
    jacobian = ca.Function("readings", [theta], [ca.jacobian(heat_shield.readings(theta), theta)])
    fit = np.tri(5) @ np.linalg.pinv(jacobian(heat_shield.TRUTH).full())
    return float(heat_shield.NOISE * np.linalg.norm(fit, axis=1).max())


def _table(
    problem: Problem,
    methods: dict[str, Callable[[Problem], Solve]],
    starts: Sequence[Vector],
    minimiser: Vector,
) -> str:
    """Return each method's times, iterations and failures, from the paper's start and `starts`."""
    rows = []
    for name, build in methods.items():
        log.info("%d variables: %s", len(minimiser), name)
        solve = build(problem)
        runs = []
        solve(minimiser)  # so that no time holds what is built on first use
        for start in [vector(problem, "x0"), *starts]:
            began = time.perf_counter()
            x, iterations = solve(start)
            runs.append((time.perf_counter() - began, iterations, np.abs(x - minimiser).max()))
        seconds, counts, errors = np.transpose(runs)
        rows.append(
            {
                "method": name,
                "paper's start, s": seconds[0],
                "random starts, mean s": seconds[1:].mean(),
                "mean iterations": counts[1:].mean(),
                f"failures in {len(starts)}": int(np.count_nonzero(~(errors[1:] <= MISS))),
            }
        )
    return as_markdown(rows, dict.fromkeys(rows[0], ".3g"))


def run(folder: Path, *, starts: int = 50, seed: int = 0, baselines: bool = True) -> str:
    """Write the figures into `folder`, and return the findings and the tables.

    Each table has this many random `starts`, drawn from `seed`. `baselines` adds SciPy and IPOPT.
    """
    if not isinstance(starts, int) or starts < 1:
        raise ox.ModelError(f"starts={starts!r} must be a whole number, 1 or more.")
    random = np.random.default_rng(seed)
    others = BASELINES if baselines else {}
    log.info("examples 1 to 3")
    findings = [_example_1(folder), _example_2(folder), _example_3(folder)]
    log.info("example 4")
    finding, identified = _example_4(folder)
    tracing = partial(ours, gain=1, **TRACING)
    first = _table(
        genwood.build(),
        {"steady state": ours, "trajectory": partial(tracing, horizon=10), **others},
        list(random.uniform(genwood.LOWER, genwood.UPPER, (starts, 100))),
        np.tile(genwood.MINIMISER, 25),
    )
    methods: dict[str, Callable[[Problem], Solve]] = {
        "steady state": ours,
        "trajectory": partial(tracing, horizon=200),
        "trajectory, general method": partial(tracing, horizon=200, method="general"),
    }
    second = _table(
        heat_shield.build(),
        {**methods, **others},
        list(random.uniform(0, 2, (starts, 5))),
        identified,
    )
    return "\n\n".join(
        [
            "# The limited integrator",
            *findings,
            finding,
            f"A run fails if it ends more than {MISS:g} from the minimiser. Times omit the build.",
            "## Table 1. GENWOOD, 100 variables",
            first,
            "## Table 2. Conductivity",
            second,
        ]
    )

from dataclasses import replace

import numpy as np

import ocp_ext as ox
from tests.benchmarks.measuring import (
    SUITE,
    as_markdown,
    fastest,
    geometric_mean,
    problem_on,
    profile_plot,
)

SIZES = (25, 100, 400)
PATIENCE = 10  # L-BFGS is stopped after this many times the exact Hessian's time
PERTURBATION = 0.1
SECANT, LBFGS, RECALC = "partitioned-secant", "ipopt-lbfgs", "ipopt-lbfgs, recalc_y"
PLUGINS = {
    "ipopt": "ipopt",
    SECANT: SECANT,
    "partitioned-bfgs": "partitioned-bfgs",
    LBFGS: LBFGS,
    RECALC: ox.IpoptLBFGS(options={"recalc_y": "yes"}),
}


def perturbed_start(ocp, seed):
    """The guess, with each quantity multiplied by a smooth random factor near one."""
    guess = ox.solve(ocp, "ipopt-lbfgs", max_iter=0, strategy="direct")
    horizon, rng, x = guess._source.nlp.horizon, np.random.default_rng(seed), guess.x.copy()
    for block in (horizon.states, horizon.controls, horizon.constants[None]):
        size, phase = rng.uniform(-1, 1, (2, block.shape[1]))
        wave = np.cos(np.pi * (np.linspace(0, 1, len(block))[:, None] + phase))
        x[block] *= 1 + PERTURBATION * size * wave
    return replace(guess, x=x, lam_x=0 * guess.lam_x, lam_g=0 * guess.lam_g)


def compare(name, size, seed, labels):
    """For each plugin, its solution and its seconds."""
    ocp = problem_on(name, size)
    start = None if seed is None else perturbed_start(ocp, seed)
    found = {}
    for label in labels:
        limit = max(PATIENCE * found["ipopt"][1], 1.0) if label in (LBFGS, RECALC) else 60.0

        def solve(label=label, limit=limit):
            return ox.solve(ocp, PLUGINS[label], start=start, time_limit=limit, strategy="direct")

        found[label] = fastest(solve, repeats=2, enough=0.2)
    return found


def ratios(runs, label, against):
    """Of iterations and of time, on the runs that the exact Hessian solves."""
    kept = [run for run in runs if run["ipopt"][0].success]
    counts = [run[label][0].iterations / run[against][0].iterations for run in kept]
    return counts, [run[label][1] / run[against][1] for run in kept]


def summary(size, starts, runs):
    for label in runs[0]:
        counts, times = ratios(runs, label, "ipopt")
        yield {
            "intervals": size,
            "starts": starts,
            "plugin": label,
            "solved": f"{sum(run[label][0].success for run in runs)} of {len(runs)}",
            "iterations / exact": geometric_mean(counts),
            "worst": max(counts),
            "time / exact": geometric_mean(times),
            "time / L-BFGS": geometric_mean(ratios(runs, label, LBFGS)[1])
            if LBFGS in runs[0]
            else None,
        }


def run(options):
    rows, stated, everything = [], {}, {}
    for size in SIZES:
        stated[size] = [compare(name, size, None, PLUGINS) for name in SUITE]
        rows += summary(size, "as stated", stated[size])
        everything |= {
            (name, size, "as stated"): r for name, r in zip(SUITE, stated[size], strict=True)
        }
        seeds = range(3 if options.full and size < max(SIZES) else 1)
        moved = {
            (n, size, f"seed {s}"): compare(n, size, s, ("ipopt", SECANT))
            for n in SUITE
            for s in seeds
        }
        rows += summary(size, "perturbed", list(moved.values()))
        everything |= moved

    def count(solution):
        return f"{solution.iterations}{'' if solution.success else '✗'}"

    details = [
        {
            "problem": name,
            **{
                p: " / ".join(count(stated[n][index][p][0]) for n in SIZES)
                for p in list(PLUGINS)[:4]
            },
        }
        for index, name in enumerate(SUITE)
    ]
    losses = [
        f"{name} at {size} intervals, {start} ({count(ours)} against {count(exact)})"
        for (name, size, start), found in everything.items()
        for exact, ours in [(found["ipopt"][0], found[SECANT][0])]
        if exact.success and (not ours.success or ours.iterations > 2 * exact.iterations)
    ]
    runs = [found for size in SIZES for found in stated[size]]
    costs = {p: [r[p][1] if r[p][0].success else np.inf for r in runs] for p in PLUGINS}
    profile_plot(costs, options.figures / "secant_profile.png", "time")
    probes = geometric_mean(
        r[SECANT][0].evaluations["jacobian"] / r[SECANT][0].iterations for r in runs
    )
    return f"""## Learned Hessians on the classic suite and the diesel

Geometric means over the runs that the exact Hessian solves. A perturbed start multiplies each quantity
by a smooth random factor within {PERTURBATION:.0%} of one. L-BFGS is stopped after {PATIENCE} times the exact
Hessian's time, or one second, and a failure counts what it had spent, which flatters it.

{as_markdown(rows, dict.fromkeys(rows[0], ".2f"))}

![Performance profile](figures/secant_profile.png)

Iterations at {" / ".join(map(str, SIZES))} intervals; ✗ did not finish. With their probes, the secant blocks
take {probes:.1f} Jacobians an iteration.

{as_markdown(details)}

Where the secant blocks fail or take over twice the exact Hessian's iterations: \
{"; ".join(losses) or "nowhere"}.
"""

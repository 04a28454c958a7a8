"""The filter SQP against its peers on the Hock-Schittkowski problems, and each modification."""

import numpy as np

import ocp_ext as ox
from tests.benchmarks.measuring import SUITE, as_markdown, geometric_mean, problem_on, profile_plot
from tests.benchmarks.peers import run_peer

MAX_ITERATIONS = 500
VARIANTS = {
    "default": ox.FilterSQP(),
    "with modification 1, a feasible start": ox.FilterSQP(feasible_start=True),
    "with modification 2, f + νh": ox.FilterSQP(restore_with_objective=True),
    "without modification 3: ℓ₁": ox.FilterSQP(restoration="l1"),
    "modification 3 by quasi-Newton": ox.FilterSQP(restoration="quasi-newton"),
    "without modification 4": ox.FilterSQP(inner_steps=1),
    "without corrections": ox.FilterSQP(corrections=0),
    "secant blocks": ox.FilterSQP(hessian="partitioned-secant"),
    "dense BFGS": ox.FilterSQP(hessian="dense-bfgs"),
    "the paper's preset": ox.FilterSQP.paper(),
}


def _solutions(problems, plugin):
    limits = {"max_iter": MAX_ITERATIONS, "time_limit": 20}
    return [ox.solve(problem, plugin, strategy="direct", **limits) for problem in problems]


def _counts(solutions):
    return np.array([s.evaluations["function"] if s.success else np.inf for s in solutions])


def _row(name, counts, ours):
    both = np.isfinite(counts + ours)
    return {
        "solver": name,
        "solved": f"{np.isfinite(counts).sum()} of {len(counts)}",
        "evaluations": f"{geometric_mean(counts[both]):.2f}",
        "default filter SQP on the same": f"{geometric_mean(ours[both]):.2f}",
    }


def _variants(problems):
    counts = {name: _counts(_solutions(problems, plugin)) for name, plugin in VARIANTS.items()}
    return as_markdown([_row(name, own, counts["default"]) for name, own in counts.items()])


def run(options):
    if options.nl is None:
        return "## Filter SQP on Hock-Schittkowski problems\n\nNot run: it needs `--nl`."
    problems = [ox.Nlp.from_nl(file) for file in sorted((options.nl / "hs").glob("*.nl"))]
    ours = _solutions(problems, "filter-sqp")
    counts, false = (
        {"filter-sqp": _counts(ours), "ipopt": _counts(_solutions(problems, "ipopt"))},
        {},
    )
    for peer in ("uno", "sqpmethod"):
        runs = [run_peer(peer, solution, time_limit=10) for solution in ours]
        counts[peer] = np.array([run.evaluations if run.verified else np.inf for run in runs])
        false[peer] = sum(run.claimed and not run.verified for run in runs)
    rows = [
        {**_row(name, own, counts["filter-sqp"]), "claimed but not verified": false.get(name, 0)}
        for name, own in counts.items()
    ]
    profile_plot(counts, options.figures / "filter_sqp_profile.png", "objective evaluations")
    text = f"""## Filter SQP on Hock-Schittkowski problems

Objective evaluations, as geometric means over the problems that both a solver and the default
filter SQP solve. Uno's `filtersqp` preset and `sqpmethod` run in CasADi on the same scaled NLP and
start; their results must pass our check at a tolerance of 1e-6, and the plugins' at 1e-8. The
plugins' counts include the fresh evaluation for that check, which is not added to the peers'.

{as_markdown(rows)}

![Performance profile](figures/filter_sqp_profile.png)

One change at a time, with at most {MAX_ITERATIONS} iterations:

{_variants(problems)}"""
    if options.full:
        suite = [problem_on(name, 15) for name in SUITE]
        text += "\n\nThe same on the classic problems and the diesel, with 15 intervals:\n\n"
        text += _variants(suite)
    return text

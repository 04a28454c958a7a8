"""Dual ISOPE, counted in plant runs: the paper's example, Williams-Otto, and random plants."""

import warnings

import numpy as np

import ocp_ext as ox
from ocp_ext.models import isope_example, williams_otto
from tests.benchmarks.measuring import as_markdown
from tests.setpoint_plants import KINDS, ROUGHNESS, RandomPlant, RoughPlant

CASES = {"Williams-Otto, classic": False, "Williams-Otto, constrained": True}
CLASSIC = ox.Isope(variant="classic")


def run(options):
    with warnings.catch_warnings(action="ignore", category=ox.ConvergenceWarning):
        sections = [
            "## Dual ISOPE",
            "Default options throughout. The cost that counts is the plant run, so nothing is "
            "timed. Runs include those that verify the optimum. Classic ISOPE has the same fit, "
            "trust region and stopping test, but takes n extra runs per iteration.",
            as_markdown(_case_studies(), {"error": ".0e"}),
            "With Gaussian noise of 0.1 % on each output, which the solver is not told of, over "
            "50 seeds. The loss is the true profit missed by the last ten set-points.",
            as_markdown([_noisy(name, constrained) for name, constrained in CASES.items()]),
            "Random plants in units from 1e-4 to 1e6, with wrong models: free, or with active "
            "bounds, limits or equalities. Solved means success within 1e-3 of the range from the "
            "optimum that IPOPT finds on the plant's own equations.",
            as_markdown(_random_plants(options.full), {"worst error": ".0e"}),
            "Plants without noise that have a kink, a cusp or a jump at the optimum. A false "
            "success is one more than 1e-3 of the range from it.",
            as_markdown([_rough_plants(n, options.full) for n in (1, 2)]),
        ]
    return "\n\n".join(sections)


def _case_studies():
    studies = {"the paper's example": (isope_example.build, (), isope_example.PLANT_OPTIMUM)}
    for name, constrained in CASES.items():
        studies[name] = (
            williams_otto.build,
            (constrained,),
            williams_otto.PLANT_OPTIMUM[constrained],
        )
    rows = []
    for name, (build, arguments, optimum) in studies.items():
        problem = build(*arguments)
        table = ox.compare(problem, ["isope", CLASSIC])
        alone, _, dual, classic = table.rows()
        rows.append(
            {
                "problem": name,
                "runs": dual["plant runs"],
                "classic runs": classic["plant runs"],
                "error": float(np.abs(table["isope"].x - optimum).max()),
                "true cost": f"{dual['true cost']:.4f}",
                "with IPOPT on the model": f"{alone['true cost']:.4f}",
                "cumulative loss": dual["cumulative loss"],
                "classic loss": classic["cumulative loss"],
            }
        )
    return rows


def _noisy(name, constrained):
    plant, best = williams_otto.Plant(), williams_otto.BEST_PROFIT[constrained]
    losses, runs, successes = [], [], 0
    for seed in range(50):
        solution = ox.solve(williams_otto.build(constrained, noise=1e-3, seed=seed))
        last = solution.runs.setpoints[-10:]
        profit = np.mean([williams_otto.profit(c, plant(c), constrained) for c in last])
        losses.append(100 * (1 - profit / best))
        runs.append(len(solution.runs))
        successes += solution.success
    return {
        "problem": name,
        "successes": successes,
        "median runs": float(np.median(runs)),
        "most runs": max(runs),
        "mean loss [%]": round(float(np.mean(losses)), 2),
        "worst seed [%]": round(float(np.max(losses)), 2),
    }


def _rough_plants(n, full):
    plants = [RoughPlant(seed, n, kind) for kind in ROUGHNESS for seed in range(8 if full else 1)]
    solutions = [ox.solve(plant.problem) for plant in plants]
    near = np.array([p.error(s.x) <= 1e-3 for p, s in zip(plants, solutions, strict=True)])
    success = np.array([solution.success for solution in solutions])
    return {
        "set-points": n,
        "plants": len(plants),
        "solved": int(np.sum(success & near)),
        "found, not verified": int(np.sum(~success & near)),
        "false successes": int(np.sum(success & ~near)),
    }


def _random_plants(full):
    rows = []
    for n in (1, 2, 3, 6):
        seeds = range(1, 6 if full else 2 if n > 1 else 3)
        # One set-point leaves no room for a blend; six take long.
        kinds = KINDS[:4] if n == 1 else KINDS[:3] if n == 6 and not full else KINDS
        cases = [(seed, n, kind) for kind in kinds for seed in seeds]
        row = {"set-points": n, "plants": len(cases)}
        for label, plugin in (("", "isope"), ("classic ", CLASSIC)):
            if label and n > 3 and not full:
                continue
            plants = [RandomPlant(*case) for case in cases]
            solutions = [ox.solve(plant.problem, plugin) for plant in plants]
            errors = [plant.error(s.x) for plant, s in zip(plants, solutions, strict=True)]
            solved = [s.success and e <= 1e-3 for s, e in zip(solutions, errors, strict=True)]
            row[f"{label}solved"] = int(np.sum(solved))
            row[f"{label}median runs"] = float(np.median([len(s.runs) for s in solutions]))
            if not label:
                row["worst error"] = float(max(errors))
        rows.append(row)
    return rows

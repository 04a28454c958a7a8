"""Cold solves on a fine mesh, against the strongest baselines that we know."""

import json
import math
import subprocess
import sys
from pathlib import Path

import ocp_ext as ox
from tests.benchmarks.cold_runs import PROBLEMS
from tests.benchmarks.measuring import as_markdown, geometric_mean, profile_plot

INTERVALS = 400
CAP, FULL_CAP = 2.0, 60.0
OURS, BEST = "ocp_ext", "best expert"
# An objective that is worse than the best one found by this share is another, poorer optimum.
SAME_OPTIMUM = 1e-2


def timed(python, solver, names, cap, factors=None, wants_factors=False):
    """Each problem's result by name. It is empty where the solver raised an error."""
    request = {
        "solver": solver,
        "names": names,
        "intervals": INTERVALS,
        "cap": cap,
        "factors": factors or {},
        "wants_factors": wants_factors,
    }
    command = [python, "-P", str(Path(__file__).with_name("cold_runs.py"))]
    said = subprocess.run(
        command, input=json.dumps(request), stdout=subprocess.PIPE, text=True, check=True
    )
    lines = (line[6:] for line in said.stdout.splitlines() if line.startswith("RESULT"))
    return {name: {} for name in names} | dict(map(json.loads, lines))


def seconds_if_solved(found):
    """By solver and problem. They are infinite after a failure, a cap or a poorer optimum."""
    seconds = {label: dict.fromkeys(results, math.inf) for label, results in found.items()}
    for name, ours in found[OURS].items():
        sign = -1 if ours.get("maximize") else 1
        reached = {
            label: sign * objective
            for label, results in found.items()
            if (objective := results.get(name, {}).get("objective")) is not None
        }
        best = min(reached.values(), default=0.0)
        for label, objective in reached.items():
            if OURS not in reached or objective <= best + SAME_OPTIMUM * abs(best):
                seconds[label][name] = found[label][name]["seconds"]
    return seconds


def cell(result, seconds):
    if seconds is None:
        return "-"
    if seconds < math.inf:
        return f"{seconds:.2f}"
    if result.get("capped"):
        return "cap"
    return "✗" if result.get("objective") is None else "poorer"


def mean_ratio(theirs, ours):
    """The geometric mean of their time over ours, on the problems where both have a time."""
    return geometric_mean(
        time / ours[name] for name, time in theirs.items() if time + ours[name] < math.inf
    )


def run(options, names=tuple(PROBLEMS)):
    cap = FULL_CAP if options.full else CAP
    found = {OURS: timed(sys.executable, "auto", names, cap, wants_factors=True)}
    factors = {name: result.get("factors") for name, result in found[OURS].items()}
    if options.release:
        found["release b33980a"] = timed(options.release, "auto", names, cap)
    found["ipopt-stock"] = timed(sys.executable, "ipopt-stock", names, cap)
    experts = {
        "CasADi, IPOPT": (sys.executable, "casadi_ipopt"),
        "CasADi, Fatrop": (sys.executable, "casadi_fatrop"),
        **({"YAPSS": (options.yapss, "yapss")} if options.yapss else {}),
    }
    of_one_phase = [name for name in names if isinstance(PROBLEMS[name](), ox.Ocp)]
    for label, (python, solver) in experts.items():
        found[label] = timed(python, solver, of_one_phase, cap, factors)
    seconds = seconds_if_solved(found)
    costs = {label: [own[name] for name in of_one_phase] for label, own in seconds.items()}
    profile_plot(costs, options.figures / "cold_profile.png", "time")
    rows = [
        {"problem": name, **{k: cell(found[k].get(name), seconds[k].get(name)) for k in found}}
        for name in names
    ]
    with_caps = {
        label: {name: cap if found[label][name].get("capped") else own[name] for name in own}
        for label, own in seconds.items()
    }
    for times in (seconds, with_caps):
        times[BEST] = {name: min(times[label][name] for label in experts) for name in of_one_phase}
    summary = [
        {
            "solver": label,
            "solved": f"{sum(time < math.inf for time in own.values())} of {len(own)}",
            "time over ours": mean_ratio(own, seconds[OURS]),
            "with caps": mean_ratio(with_caps[label], with_caps[OURS]),
        }
        for label, own in seconds.items()
    ]
    return f"""## Cold solves against experts

Processor seconds from declaration to result, on {INTERVALS} Radau intervals of degree 3, from the same
guess to a tolerance of 1e-8. The problems are the classic suite and the published ones. The CasADi baselines
map one expanded function over the intervals. They and YAPSS are handed the model's functions, and the
scale factors that our solve ended with; only their own build and solve are timed. They solve on the one mesh,
whereas our default starts on a coarser one, and they are written for one phase (-). "cap" is over {cap:g} s,
✗ failed, and "poorer" ended over {SAME_OPTIMUM:.0%} from the best optimum found.

{as_markdown(rows)}

Each ratio is a geometric mean over the problems that both solved; "with caps" also counts each capped run,
as {cap:g} s. Much of Fatrop's time is CasADi's building of the solver. The {BEST} is the fastest of
{"; ".join(experts)}, chosen for each problem after the event. The cap leaves out
the hard problems. On those the gain over the release is smaller, and on alp_rider and penicillin it is a loss; `--full` includes them.

{as_markdown(summary, {"time over ours": ".2f", "with caps": ".2f"})}

![Performance profile](figures/cold_profile.png)
"""

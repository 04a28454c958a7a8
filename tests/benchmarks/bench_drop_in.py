"""ox.nlpsol beside CasADi's own, under do-mpc, and the default beside stock IPOPT on .nl files."""

import time
from importlib.util import find_spec

import casadi as ca
import numpy as np

import ocp_ext as ox
from tests.benchmarks.measuring import as_markdown, geometric_mean
from tests.three_ways import PROBLEMS, as_opti

QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
MAKERS = {"CasADi": ca.nlpsol, "ocp_ext": ox.nlpsol}


def collocation(name, intervals):
    opti = as_opti(PROBLEMS[name], intervals)
    call = {
        "x0": opti.value(opti.x, opti.initial()),
        "lbg": opti.value(opti.lbg),
        "ubg": opti.value(opti.ubg),
    }
    return {"x": opti.x, "f": opti.f, "g": opti.g}, {"expand": True}, call


def shooting(intervals, kind):
    """Van der Pol's oscillator by multiple shooting. The parameter is the initial state."""
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    rate = ca.Function("rate", [x, u], [ca.vertcat((1 - x[1] ** 2) * x[0] - x[1] + u, x[0])])
    h = 5 / intervals
    step = ca.Function("step", [x, u], [x + h * rate(x + h / 2 * rate(x, u), u)])
    states, controls = kind.sym("X", 2, intervals + 1), kind.sym("U", 1, intervals)
    start = kind.sym("start", 2)
    gaps = states - ca.horzcat(start, step.map(intervals)(states[:, :-1], controls))
    problem = {
        "x": ca.veccat(states, controls),
        "p": start,
        "f": h * (ca.sumsqr(states) + ca.sumsqr(controls)),
        "g": ca.vec(gaps),
    }
    reach = np.r_[np.full(states.numel(), np.inf), np.full(intervals, 0.75)]
    return problem, {}, {"p": [0, 1], "lbx": -reach, "ubx": reach, "lbg": 0, "ubg": 0}


def chain(masses):
    """A chain of springs that hangs onto a sloping floor."""
    z = ca.SX.sym("z", 2, masses)
    points = ca.horzcat([-2, 1], z, [2, 1])
    energy = 35 * masses * ca.sumsqr(ca.diff(points, 1, 1)) + 392 / masses * ca.sum2(z[1, :])
    floor = z[1, :] - 0.1 * z[0, :] - 0.05 * ca.cos(3 * z[0, :])
    return {"x": ca.vec(z), "f": energy, "g": floor.T}, {}, {"lbg": 0.5}


def rosenbrock(n):
    x = ca.SX.sym("x", n)
    f = 100 * ca.sumsqr(x[1:] - x[:-1] ** 2) + ca.sumsqr(1 - x)
    return {"x": x, "f": f}, {}, {"x0": 3, "lbx": 1.5 * (np.arange(n) % 3 == 0), "ubx": 100}


def charges(count):
    """Equal charges on a sphere."""
    z = ca.SX.sym("z", 3, count)
    first, second = (pairs.tolist() for pairs in np.triu_indices(count, 1))
    energy = ca.sum2(1 / ca.sqrt(ca.sum1((z[:, first] - z[:, second]) ** 2)))
    guess = np.random.default_rng(0).normal(size=(count, 3))
    guess /= np.linalg.norm(guess, axis=1, keepdims=True)
    call = {"x0": guess.ravel(), "lbg": 1, "ubg": 1}
    return {"x": ca.vec(z), "f": energy, "g": ca.sum1(z**2).T}, {}, call


def hs071():
    x, p = ca.SX.sym("x", 4), ca.SX.sym("p")
    f = x[0] * x[3] * (x[0] + x[1] + x[2]) + p * x[2]
    g = ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x))
    call = {"x0": [1, 5, 5, 1], "p": 1, "lbx": 1, "ubx": 5, "lbg": [25, 40], "ubg": [np.inf, 40]}
    return {"x": x, "p": p, "f": f, "g": g}, {}, call


def least_squares():
    x, p = ca.SX.sym("x", 28), ca.SX.sym("p")
    problem = {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": x[1:19] - 0.9 * x[:18]}
    return problem, {}, {"p": 1, "lbg": 0, "ubg": 0}


def large_problems():
    for name in ("Van der Pol", "heater in SI units", "brachistochrone", "car, least time"):
        yield f"{name}, collocation", collocation(name, 30)
    yield "multiple shooting, SX", shooting(40, ca.SX)
    yield "multiple shooting, MX", shooting(400, ca.MX)
    yield "hanging chain", chain(60)
    yield "Rosenbrock with bounds", rosenbrock(1000)
    yield "charges on a sphere", charges(35)


def small_problems():
    yield "least squares", least_squares()
    yield "Hock-Schittkowski 71", hs071()
    yield "multiple shooting", shooting(10, ca.SX)


def least_seconds(tasks, rounds):
    """The least processor time of each task. They take turns, so that they share any disturbance."""
    seconds = dict.fromkeys(tasks, np.inf)
    for _ in range(rounds):
        for name, task in tasks.items():
            started = time.process_time()
            task()
            seconds[name] = min(seconds[name], time.process_time() - started)
    return seconds


def timing_row(name, problem, seconds, solvers):
    statistics = [solver.stats() for solver in solvers.values()]
    return {
        "problem": name,
        "variables": problem["x"].numel(),
        **{f"{maker}, ms": f"{1e3 * seconds[maker]:.2f}" for maker in MAKERS},
        "ratio": f"{seconds['ocp_ext'] / seconds['CasADi']:.2f}",
        "iterations": " / ".join(str(each["iter_count"]) for each in statistics),
        "solved": " / ".join("yes" if each["success"] else "no" for each in statistics),
    }


def made_and_called(name, problem, options, call):
    solvers = {}

    def task(maker):
        solvers[maker] = MAKERS[maker]("s", "ipopt", problem, QUIET | options)
        solvers[maker](**call)

    seconds = least_seconds({maker: lambda maker=maker: task(maker) for maker in MAKERS}, 5)
    return timing_row(name, problem, seconds, solvers)


def called_again(name, problem, options, call, calls=20):
    solvers = {maker: MAKERS[maker]("s", "ipopt", problem, QUIET | options) for maker in MAKERS}
    tasks = {
        maker: lambda solver=solver: [solver(**call) for _ in range(calls)]
        for maker, solver in solvers.items()
    }
    seconds = {maker: total / calls for maker, total in least_seconds(tasks, 5).items()}
    return timing_row(name, problem, seconds, solvers)


def heated_tank():
    """do-mpc's controller and simulator for a tank whose inflow and heater hold two set-points.

    The model and its numbers are ours. The outflow is uncertain, and the set-point steps.
    """
    import do_mpc

    model = do_mpc.model.Model("continuous")
    level, temperature = (model.set_variable("_x", name) for name in ("level", "temperature"))
    inflow, heat = (model.set_variable("_u", name) for name in ("inflow", "heat"))
    valve = model.set_variable("_p", "valve")
    target = model.set_variable("_tvp", "target")
    model.set_rhs("level", inflow - valve * ca.sqrt(level))
    model.set_rhs("temperature", (inflow * (15 - temperature) + heat) / level)
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=10, n_robust=1, t_step=0.5)
    mpc.settings.supress_ipopt_output()
    miss = 100 * (level - 1) ** 2 + (temperature - target) ** 2
    mpc.set_objective(lterm=miss, mterm=miss)
    mpc.set_rterm(inflow=1, heat=0.01)
    mpc.bounds["lower", "_x", "level"] = 0.2
    for name, top in (("inflow", 1), ("heat", 25)):
        mpc.bounds["lower", "_u", name] = 0
        mpc.bounds["upper", "_u", name] = top
    mpc.set_nl_cons("hot", temperature, ub=58, soft_constraint=True, penalty_term_cons=100)
    mpc.set_uncertainty_values(valve=np.array([0.4, 0.35, 0.45]))
    targets = mpc.get_tvp_template()

    def set_point(now):
        targets["_tvp", :, "target"] = 60 if now // 20 % 2 else 40
        return targets

    mpc.set_tvp_fun(set_point)
    mpc.setup()

    plant = do_mpc.simulator.Simulator(model)
    plant.set_param(t_step=0.5)
    valves, unused = plant.get_p_template(), plant.get_tvp_template()
    valves["valve"] = 0.42
    plant.set_p_fun(lambda now: valves)
    plant.set_tvp_fun(lambda now: unused)
    plant.setup()
    mpc.x0 = plant.x0 = np.array([0.6, 20.0])
    mpc.set_initial_guess()
    return mpc, plant


def closed_loop(plugin, steps):
    """The states of a run, and its row. Without a plugin, do-mpc keeps CasADi's IPOPT."""
    mpc, plant = heated_tank()
    if plugin is not None:
        mpc.S = ox.nlpsol("S", plugin, mpc.nlp, mpc.settings.nlpsol_opts)
    states, solved, iterations, seconds = [np.array([[0.6], [20.0]])], 0, 0, 0.0
    for _ in range(steps):
        started = time.process_time()
        move = mpc.make_step(states[-1])
        seconds += time.process_time() - started
        solved += mpc.solver_stats["success"]
        iterations += mpc.solver_stats["iter_count"]
        states.append(plant.make_step(move))
    return np.hstack(states), {
        "solver": "CasADi's IPOPT" if plugin is None else f'`ox.nlpsol`, "{plugin}"',
        "steps solved": f"{solved} of {steps}",
        "iterations a step": f"{iterations / steps:.1f}",
        "ms a step": f"{1e3 * seconds / steps:.1f}",
    }


def under_do_mpc(steps=300):
    if find_spec("do_mpc") is None:
        return "Not run: it needs do-mpc."
    runs = [closed_loop(plugin, steps) for plugin in (None, "ipopt", "filter-sqp")]
    truth = runs[0][0]
    return as_markdown(
        [{**row, "largest gap in a state": f"{abs(x - truth).max():.0e}"} for x, row in runs]
    )


def beside_stock(folder):
    """The default gets each problem where stock IPOPT reports success, whatever our check says."""
    if folder is None:
        return "Not run: it needs `--nl`."
    rows = []
    for group in ("hs", "bound"):
        problems = {f.stem: ox.Nlp.from_nl(f) for f in sorted((folder / group).glob("*.nl"))}
        stock = {name: ox.solve(each, "ipopt-stock") for name, each in problems.items()}
        claims = (ox.Status.SUCCESS, ox.Status.NOT_VERIFIED)
        claimed = [name for name, solution in stock.items() if solution.status in claims]
        missed = [name for name in claimed if not ox.solve(problems[name]).success]
        rows.append(
            {
                "set": group,
                "problems": len(problems),
                "stock IPOPT reports success": len(claimed),
                "and passes the check": sum(solution.success for solution in stock.values()),
                "the default solves, of those reported": len(claimed) - len(missed),
                "it misses": ", ".join(missed) or "none",
            }
        )
    return as_markdown(rows)


def run(options):
    large = [made_and_called(name, *case) for name, case in large_problems()]
    small = [called_again(name, *case) for name, case in small_problems()]
    return f"""## In the place of CasADi's IPOPT

Making `nlpsol(..., "ipopt")` and calling it once, in processor time. Both get the same problem and options. Pairs are CasADi's and then ours.

{as_markdown(large)}

The geometric mean of the ratios is {geometric_mean(float(row["ratio"]) for row in large):.2f}. A further call on a small problem:

{as_markdown(small)}

do-mpc's robust control of a heated tank, in closed loop. The gap is from the run with CasADi's IPOPT.

{under_do_mpc()}

The default strategy beside stock IPOPT, on AMPL files from their own starts:

{beside_stock(options.nl)}
"""

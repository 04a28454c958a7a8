"""An `Ocp` of one phase as experts solve it: by CasADi with mapped functions, and by YAPSS.

`Statement` holds what such a user starts from, and is not timed: the model's functions, its bounds,
the guess and the scale factors. Each baseline builds its own Radau collocation of degree 3 from it.
"""

import casadi as ca
import numpy as np

from ocp_ext.driver.core import to_nlp
from ocp_ext.nlp.evaluator import Evaluator

DEGREE = 3
TAU = ca.collocation_points(DEGREE, "radau")
TOL = 1e-8
# Nothing is printed, and no function is built that the solve does not need. `expand` is left off:
# on these meshes it costs more to build than it saves.
LEAN = {"print_time": False, "show_eval_warnings": False, "no_nlp_grad": True, "calc_lam_p": False}


class Statement:
    """A problem's functions and numbers, with each variable and constraint scaled.

    Attributes:
        point: (x, u, v, t) -> the rates, the path constraints and the integrands of the totals.
        ends: (first x, last x, v) -> the totals without their integrals, the objective first.
        x, u, v: The guess, the lower bound and the upper bound, with a row for each time.
    """

    def __init__(self, ocp, factors):
        nlp = to_nlp(ocp, None)
        phase, instance = nlp.horizon, nlp.instance({})
        form = phase.form
        if factors is None:
            scaling = nlp.scaling(Evaluator(nlp, instance), instance.guess)
            factors = scaling.variables, scaling.functions
        of_variables, of_functions = map(np.array, factors)
        numbers = np.array([instance.guess, instance.lbx, instance.ubx]) / of_variables
        self.x, self.u, self.v = (
            numbers[:, indices] for indices in (phase.states, phase.controls, phase.constants)
        )
        once = phase.boundary_constraints
        rows = np.array(
            [row for track in phase.constraint_blocks for row in track.indices[-1]], int
        )
        bounds = np.array([instance.lbg, instance.ubg]) / of_functions[1:]
        self.path_bounds, self.end_bounds = bounds[:, rows], bounds[:, once]
        self.edges = phase.mesh.breakpoints
        self.objective_factor = of_functions[0] * (-1 if nlp.maximize else 1)

        x_factors, u_factors, v_factors, total_factors = map(
            ca.DM,
            (
                of_variables[phase.states[0]],
                of_variables[phase.controls[0]],
                of_variables[phase.constants],
                of_functions[np.append(0, once + 1)],
            ),
        )
        x, last, u, v, t = (
            ca.MX.sym("z", size.numel()) for size in (form.x, form.x, form.u, form.v, ca.DM(0))
        )
        t0, tf = form.horizon(v * v_factors)
        tables = [
            ca.interpolant("signal", "linear", [signal.times], signal.values.ravel())
            for signal in form.model.signals
        ]

        def inputs(state, control, fraction):
            time = t0 + (tf - t0) * fraction
            signals = ca.vertcat(ca.MX(0, 1), *(table(time) for table in tables))
            return [state * x_factors, control, v * v_factors, time, signals, ca.DM(0, 1)]

        path = ca.vertcat(ca.MX(0, 1), *(constraint.expression for constraint in form.path))
        integrands = ca.MX(total_factors.numel(), 1)
        integrands[form.integral_rows] = form.integrands
        model = form.function("model", [form.rates, path, integrands])
        rates, path, integrands = model(*inputs(x, u * u_factors, t))
        outputs = [
            (tf - t0) * rates / x_factors,
            path / ca.DM(of_functions[rows + 1]),
            (tf - t0) * integrands / total_factors,
        ]
        self.point = ca.Function("point", [x, u, v, t], outputs).expand()
        totals = form.end_totals(inputs(x, u_factors, 0), inputs(last, u_factors, 1), ca.MX(0, 1))
        self.ends = ca.Function("ends", [x, last, v], [totals / total_factors]).expand()
        self.sizes = x.numel(), u.numel(), v.numel()


def _interval(problem):
    """(x, the states at the points, the controls there, v, its ends) -> constraints, integrals."""
    nx, nu, nv = problem.sizes
    x, v, span = ca.SX.sym("x", nx), ca.SX.sym("v", nv), ca.SX.sym("span", 2)
    xs, us = ca.SX.sym("xs", nx, DEGREE), ca.SX.sym("us", nu, DEGREE)
    derivative, _, weights = ca.collocation_coeff(TAU)
    width = span[1] - span[0]
    rates, path, integrands = problem.point.map(DEGREE)(xs, us, v, span[0] + width * ca.DM(TAU).T)
    defects = ca.horzcat(x, xs) @ derivative - width * rates
    outputs = [ca.vertcat(ca.vec(defects), ca.vec(path)), width * integrands @ weights]
    bounds = np.hstack([np.zeros((2, nx * DEGREE)), np.tile(problem.path_bounds, DEGREE)])
    spans = np.array([problem.edges[:-1], problem.edges[1:]])
    return ca.Function("interval", [x, xs, us, v, span], outputs), spans, bounds


def _solve(problem, solver, numbers, bounds):
    found = solver(x0=numbers[0], lbx=numbers[1], ubx=numbers[2], lbg=bounds[0], ubg=bounds[1])
    return float(found["f"]) * problem.objective_factor if solver.stats()["success"] else None


def casadi_ipopt(problem):
    """One expanded function for an interval, mapped over the mesh, with bounds as bounds."""
    nx, nu, nv = problem.sizes
    interval, spans, bounds = _interval(problem)
    count = spans.shape[1]
    xs = ca.MX.sym("xs", nx, count * DEGREE + 1)
    us, v = ca.MX.sym("us", nu, count * DEGREE), ca.MX.sym("v", nv)
    g, integrals = interval.map(count)(xs[:, :-1:DEGREE], xs[:, 1:], us, v, spans)
    totals = problem.ends(xs[:, 0], xs[:, -1], v) + ca.sum2(integrals)
    nlp = {"x": ca.veccat(xs, us, v), "f": totals[0], "g": ca.veccat(g, totals[1:, 0])}
    options = {"print_level": 0, "sb": "yes", "tol": TOL}
    solver = ca.nlpsol("solver", "ipopt", nlp, {**LEAN, "ipopt": options})
    numbers = np.hstack([part.reshape(3, -1) for part in (problem.x, problem.u, problem.v)])
    return _solve(problem, solver, numbers, np.hstack([np.tile(bounds, count), problem.end_bounds]))


def casadi_fatrop(problem):
    """The same by stages, whose controls are the collocation variables.

    Its states are x, the constants, and where the totals need them, the first x and the integrals.
    """
    nx, nu, nv = problem.sizes
    interval, spans, bounds = _interval(problem)
    count = spans.shape[1]
    kept = sorted(set(problem.ends.jac_sparsity(0, 0).get_col()))
    summed = [row for row in problem.point.sparsity_out(2).row() if row]
    edges = np.cumsum([0, nx, nv, len(kept), len(summed), nx * DEGREE, nu * DEGREE]).tolist()
    size = edges[4]

    z, following, span = ca.SX.sym("z", edges[-1]), ca.SX.sym("next", size), ca.SX.sym("span", 2)
    x, v, first, sums, xs, us = ca.vertsplit(z, edges)
    xs = xs.reshape((nx, DEGREE))
    g, integrals = interval(x, xs, us.reshape((nu, DEGREE)), v, span)
    gap = following - ca.vertcat(xs[:, -1], v, first, sums + integrals[summed, 0])
    stage = ca.Function("stage", [z, following, span], [ca.vertcat(gap, g), integrals[0]])
    opening = ca.Function("opening", [z], [ca.vertcat(first - x[kept, 0], sums)])
    x, v, first, sums = ca.vertsplit(following, edges[:5])
    start = ca.SX.zeros(nx)
    start[kept, 0] = first
    totals = problem.ends(start, x, v)
    totals[summed, 0] += sums
    closing = ca.Function("closing", [following], [totals])

    zs, last = ca.MX.sym("zs", edges[-1], count), ca.MX.sym("last", size)
    g, costs = stage.map(count)(zs, ca.horzcat(zs[:size, 1:], last), spans)
    totals = closing(last)
    g = ca.veccat(g[:, 0], opening(zs[:, 0]), g[:, 1:], totals[1:, 0])
    bounds = np.hstack([np.zeros((2, size)), bounds])
    opened = np.zeros((2, len(kept) + len(summed)))
    bounds = np.hstack([bounds, opened, np.tile(bounds, count - 1), problem.end_bounds])
    # A variable that is a copy of another has its guess, and no bounds.
    guess = np.hstack([problem.v[0], problem.x[0, 0, kept], np.zeros(len(summed))])
    states = np.hstack([problem.x[0, ::DEGREE], np.tile(guess, (count + 1, 1))])
    states = np.array([states, np.full_like(states, -np.inf), np.full_like(states, np.inf)])
    states[:, 0, : nx + nv] = np.hstack([problem.x[:, 0], problem.v])
    inner = [part.reshape(3, count, -1) for part in (problem.x[:, 1:], problem.u)]
    stages = np.concatenate([states[:, :-1], *inner], axis=2)
    numbers = np.hstack([stages.reshape(3, -1), states[:, -1]])
    options = {
        **LEAN,
        "no_nlp_grad": False,  # Fatrop's interface calls it
        "structure_detection": "auto",
        "equality": (bounds[0] == bounds[1]).tolist(),
        "fatrop": {"print_level": 0, "tol": TOL, "mu_init": 0.1},
    }
    nlp = {"x": ca.veccat(zs, last), "f": totals[0] + ca.sum2(costs), "g": g}
    return _solve(problem, ca.nlpsol("solver", "fatrop", nlp, options), numbers, bounds)


def yapss(problem):
    """YAPSS with automatic second derivatives. Its Radau points include each interval's start."""
    from yapss import Problem
    from yapss.math.wrapper import SXW

    nx, nu, nv = problem.sizes
    summed = problem.point.sparsity_out(2).row()
    sizes = {"nx": [nx], "nu": [nu], "nq": [len(summed)], "nh": [problem.path_bounds.shape[1]]}
    ocp = Problem(name="benchmark", ns=nv, nd=problem.end_bounds.shape[1], **sizes)

    def column(values):
        return ca.vertcat(ca.SX(0, 1), *(np.ravel(value)[0]._value for value in values))

    def entries(vector):
        return [SXW(vector[index]) for index in range(vector.numel())]

    def totals(arg):
        phase = arg.phase[0]
        found = problem.ends(*map(column, (phase.initial_state, phase.final_state, arg.parameter)))
        found[summed, 0] += column(phase.integral)
        return entries(found)

    def objective(arg):
        arg.objective = totals(arg)[0]

    def discrete(arg):
        arg.discrete = totals(arg)[1:]

    def continuous(arg):
        phase = arg.phase[0]
        inputs = map(column, (phase.state, phase.control, arg.parameter, [phase.time]))
        rates, path, integrands = problem.point(*inputs)
        outputs = (phase.dynamics, phase.path, phase.integrand)
        for output, values in zip(outputs, (rates, path, integrands[summed, 0]), strict=True):
            if values.numel():
                output[:] = entries(values)

    ocp.functions.objective, ocp.functions.continuous = objective, continuous
    if ocp.nd:
        ocp.functions.discrete = discrete
    own = ocp.bounds.phase[0]
    for bounds, (lower, upper) in (
        (own.initial_time, (0.0, 0.0)),
        (own.final_time, (1.0, 1.0)),
        (own.initial_state, problem.x[1:, 0]),
        (own.state, problem.x[1:, 1]),
        (own.final_state, problem.x[1:, -1]),
        (own.control, problem.u[1:, 1]),
        (own.path, problem.path_bounds),
        (ocp.bounds.parameter, problem.v[1:]),
        (ocp.bounds.discrete, problem.end_bounds),
    ):
        bounds.lower, bounds.upper = lower, upper
    widths = np.diff(problem.edges)
    guess = ocp.guess.phase[0]
    guess.time = np.append(0, problem.edges[:-1, None] + widths[:, None] * TAU)
    guess.state = problem.x[0].T
    guess.control = np.vstack([problem.u[0, :1], problem.u[0]]).T
    ocp.guess.parameter = problem.v[0]
    ocp.mesh.phase[0].collocation_points = (DEGREE,) * len(widths)
    ocp.mesh.phase[0].fraction = tuple(widths.tolist())
    ocp.spectral_method = "lgr"
    ocp.derivatives.method, ocp.derivatives.order = "auto", "second"
    ocp.ipopt_options.print_level, ocp.ipopt_options.sb, ocp.ipopt_options.tol = 0, "yes", TOL
    solution = ocp.solve()
    solved = solution.nlp_info.ipopt_status in (0, 1)
    return float(solution.objective) * problem.objective_factor if solved else None

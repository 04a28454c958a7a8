"""Predictive controllers as an expert would write them in CasADi and in do-mpc.

Each is a function from the measured state to (the move, whether its solver converged).
"""

import casadi as ca
import numpy as np

TOL = 1e-8
_QUIET_QP = {"print_header": False, "print_iter": False, "print_info": False}
OPTIONS = {
    "sqpmethod": {
        "qpsol": "qrqp",
        "qpsol_options": {**_QUIET_QP, "error_on_fail": False},
        "print_header": False,
        "print_iteration": False,
        "print_status": False,
        # Its own tolerances of 1e-6 are kept. They are unscaled, and it often cannot reach 1e-8.
    },
    "fatrop": {
        "structure_detection": "auto",
        "fatrop": {"print_level": 0, "tol": TOL, "mu_init": 1e-5},
    },
    "ipopt": {
        "ipopt": {
            "print_level": 0,
            "sb": "yes",
            "tol": TOL,
            "warm_start_init_point": "yes",
            "mu_init": 1e-6,
            "warm_start_bound_push": 1e-8,
            "warm_start_mult_bound_push": 1e-8,
        }
    },
}


def _stage(plant, scheme):
    """(x, the stage's other variables) -> the next state, the stage's equations, and its cost."""
    model, h = plant.function(), plant.sample
    x, u = model.sx_in()
    if scheme == "shooting":
        k1, c1 = model(x, u)
        k2, c2 = model(x + h / 2 * k1, u)
        k3, c3 = model(x + h / 2 * k2, u)
        k4, c4 = model(x + h * k3, u)
        after = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        outputs = [after, ca.SX(0, 1), h / 6 * (c1 + 2 * c2 + 2 * c3 + c4)]
        return ca.Function("stage", [x, u], outputs, {"cse": True})
    inner = ca.SX.sym("inner", x.numel(), 2)
    slopes, ends, weights = ca.collocation_coeff(ca.collocation_points(2, "radau"))
    rates, costs = model.map(2)(inner, u)
    nodes = ca.horzcat(x, inner)
    outputs = [nodes @ ends, ca.vec(nodes @ slopes - h * rates), h * costs @ weights]
    return ca.Function("stage", [x, ca.vertcat(u, ca.vec(inner))], outputs, {"cse": True})


def hand_written(plant, scheme, solver):
    """Expanded to SX, ordered by stages, shifted, warm-started, and called through buffers."""
    stage, count = _stage(plant, scheme), plant.intervals
    nx, nu = len(plant.start), len(plant.lower)
    copies = (stage.numel_in(1) - nu) // nx
    width = nx + stage.numel_in(1)
    z = ca.SX.sym("z", count * width + nx)
    cost, constraints = 0, []
    for k in range(count):
        after, equations, own = stage(*ca.vertsplit(z[k * width : (k + 1) * width], [0, nx, width]))
        constraints += [z[(k + 1) * width : (k + 1) * width + nx] - after, equations]
        cost += own
    g = ca.vertcat(*constraints)
    options = {**OPTIONS[solver], "print_time": False, "calc_lam_p": False, "calc_lam_x": False}
    if solver == "fatrop":
        options["equality"] = [True] * g.numel()
    function = ca.nlpsol("mpc", solver, {"x": z, "f": cost, "g": g}, options)

    def stacked(state, control, node=None):
        node = state if node is None else node
        one = np.concatenate([node, control, *[state] * copies])
        return np.concatenate([*[one] * count, node]).astype(float)

    free = np.full(nx, np.inf)
    highest = free if plant.state_upper is None else plant.state_upper
    given = {
        "x0": stacked(plant.start, plant.guess),
        "lbx": stacked(-free, plant.lower),
        # The last Radau point is the next node, and its bound is not to be given twice.
        "ubx": stacked(highest, plant.upper, free if copies else highest),
        "lbg": np.zeros(g.numel()),
        "ubg": np.zeros(g.numel()),
        "lam_x0": np.zeros(z.numel()),
        "lam_g0": np.zeros(g.numel()),
    }
    found = {name: np.zeros(function.numel_out(name)) for name in ("x", "lam_x", "lam_g")}
    # The first plan is made in advance, as ours is.
    first = ca.nlpsol("first", "ipopt", {"x": z, "f": cost, "g": g}, _COLD)
    given["lbx"][:nx] = given["ubx"][:nx] = plant.start
    result = first(**given)
    for name in found:
        given[f"{name}0"][:] = result[name].full().ravel()
    given["lam_x0"][np.abs(given["lam_x0"]) < 1e-6] = 0
    buffer, evaluate = function.buffer()
    for name, array in given.items():
        buffer.set_arg(function.index_in(name), array.data)
    for name, array in found.items():
        buffer.set_res(function.index_out(name), array.data)
    strides = {"x": width, "lam_x": width, "lam_g": g.numel() // count}

    def step(state):
        given["x0"][:nx] = given["lbx"][:nx] = given["ubx"][:nx] = state
        evaluate()
        for name, stride in strides.items():
            start = given[f"{name}0"]
            start[:] = found[name]
            start[:-stride] = found[name][stride:]
        given["lam_x0"][:nx] = 0
        return found["x"][nx : nx + nu].copy(), lambda: buffer.stats()["success"]

    step.keep = function
    return step


_COLD = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}


def do_mpc_controller(plant):
    """do-mpc has only collocation. It gets the same points, and its default tolerance is ours."""
    import do_mpc

    model = do_mpc.model.Model("continuous", "SX")
    x = model.set_variable("_x", "x", (len(plant.start), 1))
    u = model.set_variable("_u", "u", (len(plant.lower), 1))
    model.set_rhs("x", plant.rates(x, u))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon = plant.intervals
    mpc.settings.t_step = plant.sample
    mpc.settings.collocation_deg = 2
    mpc.settings.store_lagr_multiplier = False
    mpc.settings.supress_ipopt_output()
    running = plant.sample * plant.cost(model.x["x"], model.u["u"])
    mpc.set_objective(lterm=running, mterm=ca.DM(0))
    mpc.set_rterm(u=np.zeros(len(plant.lower)))
    mpc.bounds["lower", "_u", "u"] = np.array(plant.lower)
    mpc.bounds["upper", "_u", "u"] = np.array(plant.upper)
    if plant.state_upper is not None:
        mpc.bounds["upper", "_x", "x"] = np.array(plant.state_upper)
    mpc.setup()
    mpc.x0 = np.array(plant.start, dtype=float)
    mpc.u0 = np.array(plant.guess, dtype=float)
    mpc.set_initial_guess()

    def step(state):
        return mpc.make_step(state).ravel(), lambda: mpc.solver_stats["success"]

    return step

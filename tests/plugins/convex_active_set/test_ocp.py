import pickle

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox

PLUGIN = "convex-active-set"
MESH = ox.Radau(12, 3)
EGG = ox.PolarSet([1.0, 1.0, 0.64, 0.44, 0.4, 0.44, 0.64, 1.0])


def lq(gamma=1.0, growth=0.0, tf=1.0, state=None, extra=None, **bounds):
    ocp = ox.Ocp(tf, mesh=MESH)
    x, u = ocp.state("x", initial=1, **(state or {})), ocp.control("u", **bounds)
    ocp.dynamics(x, growth * x + u)
    ocp.minimize(ocp.integral(x**2 + gamma * u**2))
    if extra:
        ocp.subject_to(extra(ocp, x, u), "extra")
    return ocp


def puck(*regions, weights=(0.1, 0.1), final=None, tf=4.0, **bounds):
    """A mass with drag, steered to the origin. A region may be made from the Ocp."""
    ocp = ox.Ocp(tf, mesh=MESH)
    p = ocp.state("p", 2, initial=[2, 1], final=final)
    v = ocp.state("v", 2, initial=[0, 1], final=final)
    u = ocp.control("u", 2, **bounds)
    ocp.dynamics(p, v)
    ocp.dynamics(v, u - 0.2 * v * ca.sqrt(1 + ca.sumsqr(v)))
    for region in regions:
        ocp.subject_to(ox.inside(u, region(ocp) if callable(region) else region))
    ocp.minimize(ocp.integral(ca.sumsqr(p) + ca.dot(ca.DM(weights), u**2)) + 3 * ocp.tf)
    return ocp


def tumbling():
    ocp = ox.Ocp(3.0, mesh=MESH)
    w, u, inertia = ocp.state("w", 3, initial=[1, -2, 1.5]), ocp.control("u", 3), ca.DM([1, 2, 3])
    ocp.dynamics(w, (u - ca.cross(w, inertia * w)) / inertia)
    corners = np.vstack([np.eye(3), -np.eye(3)])  # four faces meet in each
    ocp.subject_to(ox.inside(u, ox.Polytope.from_vertices(3 * corners)))
    ocp.minimize(ocp.integral(ca.sumsqr(w) + 0.05 * ca.sumsqr(u)))
    return ocp


def van_der_pol():
    ocp = ox.Ocp(20.0, mesh=ox.Radau(30, 3))
    x, u = ocp.state("x", 2, initial=[0, 1]), ocp.control("u", lower=-0.3, upper=1)
    ocp.dynamics(x, ca.vertcat((1 - x[1] ** 2) * x[0] - x[1] + u, x[0]))
    ocp.minimize(ocp.integral(ca.sumsqr(x) + u**2))
    return ocp


def swing_up():
    ocp = ox.Ocp(6.0, mesh=ox.Radau(25, 3))
    x = ocp.state("x", 2, initial=[0.1, 0], final=[np.pi, 0])
    u = ocp.control("u", lower=-2, upper=2)
    ocp.dynamics(x, ca.vertcat(x[1], u - 4 * ca.sin(x[0])))
    ocp.minimize(ocp.integral(1 + ca.cos(x[0]) + 0.1 * u**2))
    return ocp


def periodic():
    ocp = ox.Ocp(2.0, mesh=MESH)
    x, u = ocp.state("x"), ocp.control("u", lower=-1, upper=1)
    offset = ocp.variable("offset", upper=0.1)
    ocp.dynamics(x, u - x + offset)
    ocp.subject_to(ocp.at_start(x) == ocp.at_end(x))
    ocp.subject_to(ocp.integral(u) == -0.6)
    ocp.minimize(ocp.integral((x - ca.sin(np.pi * ocp.t)) ** 2 + 0.01 * u**2))
    return ocp


def implicit():
    ocp = ox.Ocp(2.0, mesh=MESH)
    x, z, u = ocp.state("x", initial=1), ocp.algebraic("z"), ocp.control("u", lower=-0.5)
    ocp.dynamics(x, z)
    ocp.subject_to(z + z**3 == u - x)
    ocp.minimize(ocp.integral(x**2 + z**2 + 0.1 * u**2))
    return ocp


def cost_in_a_state():
    ocp = ox.Ocp(1.0, mesh=MESH)
    x, cost, u = ocp.state("x", initial=1), ocp.state("cost", initial=0), ocp.control("u")
    ocp.dynamics(ca.vertcat(x, cost), ca.vertcat(u, x**2 + u**2))
    ocp.subject_to(-2 * u <= 1 - ocp.t)
    ocp.maximize(-ocp.at_end(cost))
    return ocp


def in_watts():
    ocp = ox.Ocp(3600.0, mesh=MESH)
    kelvin, heat = ocp.state("T", initial=290), ocp.control("u", 2)
    ocp.dynamics(kelvin, (heat[0] + 0.5 * heat[1] - 200 * (kelvin - 280)) / 1e6)
    ocp.subject_to(ox.inside(heat, ox.Ball(5e3)))
    ocp.minimize(ocp.integral((kelvin - 295) ** 2 + 1e-6 * ca.sumsqr(heat)))
    return ocp


PROBLEMS = {
    "ball": lambda: puck(ox.Ball(1)),
    "box": lambda: puck(ox.Box(-1, [None, 0.2])),
    "box without bounds": lambda: puck(ox.Box()),
    "polar": lambda: puck(EGG),
    "polytope": tumbling,
    "uneven weights": lambda: puck(ox.Ball(1), weights=(0.1, 10)),
    "nearly bang-bang": lambda: puck(ox.Ball(1), weights=(1e-4, 1e-4)),
    "ball and bound": lambda: puck(ox.Ball(1), lower=[-0.5, None]),
    "polytope and bound": lambda: puck(ox.Polytope([[-1, -1]], 1), lower=-0.8),
    "radius in time": lambda: puck(lambda ocp: ox.Ball(1 + 0.5 * ca.sin(ocp.t))),
    "radius that vanishes": lambda: puck(ox.Ball(lambda t: 1 - t / 4)),
    "center from a signal": lambda: puck(lambda o: ox.Ball(1, [o.signal("s", [0, 4], [0, 1]), 0])),
    "final state": lambda: puck(ox.Ball(1.5), final=0),
    "free final time": lambda: puck(ox.Ball(1.5), final=0, tf=ox.Free(4, lower=2)),
    "unstable": lambda: lq(growth=3.0, tf=5.0, lower=-6, upper=6),
    "long horizon": van_der_pol,
    "swing-up": swing_up,
    "periodic": periodic,
    "algebraic": implicit,
    "cost in a state": cost_in_a_state,
    "units": in_watts,
}


def assert_agrees_with_ipopt(ocp, plugin=PLUGIN, **keywords):
    ours, theirs = ox.solve(ocp, plugin, **keywords), ox.solve(ocp, "ipopt", tol=1e-10, **keywords)
    assert ours.success
    assert ours.objective == pytest.approx(theirs.objective, rel=2e-6)
    size = abs(theirs["u"].values).max()
    assert ours["u"].values == pytest.approx(theirs["u"].values, abs=5e-3 * size)
    return ours


@pytest.mark.parametrize("name", PROBLEMS)
def test_same_optimum_as_ipopt(name):
    assert_agrees_with_ipopt(PROBLEMS[name]())


@pytest.mark.parametrize(
    "mesh",
    [
        ox.Gauss(8, 3),
        ox.Lobatto(8, 4),
        ox.Radau([0, 0.1, 0.5, 1], [2, 5, 3]),
        ox.Radau(8, 2, controls="constant"),
        ox.MultipleShooting(8),
        ox.MultipleShooting(8, controls="linear"),
    ],
    ids=repr,
)
def test_meshes(mesh):
    ocp = puck(lambda ocp: ox.Ball(ocp.parameter("r", 9.0)), lower=[-0.7, None])
    assert_agrees_with_ipopt(ocp, mesh=mesh, parameters={"r": 1.0})


@pytest.mark.parametrize(("inner", "region"), [("active-set", EGG), ("primal-dual", ox.Box(-1, 1))])
def test_the_papers_inner_solvers(inner, region):
    assert_agrees_with_ipopt(puck(region, weights=(3, 3)), ox.ConvexActiveSet(inner=inner))


def test_analytic_optimum_control_and_costate():
    solution = ox.solve(lq(), PLUGIN)
    assert solution.objective == pytest.approx(np.tanh(1), abs=1e-8)
    assert solution["u"](0) == pytest.approx(-np.tanh(1), abs=1e-4)
    assert solution.costate("x")([0, 1]) == pytest.approx([2 * np.tanh(1), 0], abs=1e-4)


def test_a_users_projection_gives_the_optimum_of_the_built_in_set():
    def disc(v, t):
        return v / max(1, np.linalg.norm(v) / (1 + t / 4))

    solution = ox.solve(puck(lambda ocp: disc))
    assert solution.plugin == PLUGIN
    truth = ox.solve(puck(ox.Ball(lambda t: 1 + t / 4)), "ipopt", tol=1e-10)
    assert solution.objective == pytest.approx(truth.objective, rel=1e-7)


def test_states_are_simulated_where_their_linearisation_explodes():
    ocp = ox.Ocp(8.0, mesh=ox.Radau(40, 3))
    x, u = ocp.state("x", initial=0.01), ocp.control("u", lower=-1e-3, upper=1e-3)
    ocp.dynamics(x, 4 * x - x**3 + u)
    ocp.minimize(ocp.integral((x - 1.9) ** 2 + u**2))
    solution = ox.solve(ocp, PLUGIN)
    assert ("states simulated",) in [step["safeguards"] for step in solution.steps]
    assert solution["x"](8) == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize(
    "mesh", [ox.Radau(30, 3), ox.Gauss(30, 3), ox.MultipleShooting(30)], ids=repr
)
def test_dynamics_that_grow_beyond_all_precision_are_stabilised(mesh):
    assert_agrees_with_ipopt(lq(growth=5.0, tf=10.0, lower=-7), mesh=mesh)


def test_cuts_are_given_up_where_the_control_cannot_close_them():
    ocp = ox.Ocp(8.0, mesh=ox.Radau(40, 3))
    x, u = ocp.state("x", initial=0.01), ocp.control("u", lower=-1, upper=1)
    ocp.dynamics(x, 4 * x - x**3 + u)
    ocp.minimize(ocp.integral((x - 1.9) ** 2 + u**2))
    assert_agrees_with_ipopt(ocp)


def test_vertices_that_miss_a_line_by_rounding_give_a_segment():
    sliver, segment = (
        ox.solve(puck(ox.Polytope.from_vertices(vertices)), PLUGIN)
        for vertices in ([[-1, -1], [0, 1e-11], [1, 1]], [[-1, -1], [1, 1]])
    )
    assert sliver.objective == pytest.approx(segment.objective, rel=1e-7)


def test_opaque_dynamics_and_their_exceptions():
    calls = []

    def rate(z):
        calls.append(z)
        if len(calls) == fail_at:
            raise KeyError("mine")
        return z[1:]

    ocp = ox.Ocp(1.0, mesh=MESH)
    x, u = ocp.state("x", initial=1), ocp.control("u")
    ocp.dynamics(x, ox.BlackBox(rate, 2, 1)(ca.vertcat(x, u)))
    ocp.minimize(ocp.integral(x**2 + u**2))
    fail_at = 5
    with pytest.raises(KeyError, match="mine"):
        ox.solve(ocp, PLUGIN)
    assert len(calls) == 5
    assert ox.solve(ocp, PLUGIN).objective == pytest.approx(np.tanh(1), abs=1e-6)


@pytest.mark.parametrize("name", ["polar", "final state"])
def test_warm_starts(name):
    ocp = PROBLEMS[name]()
    for plugin in (PLUGIN, "ipopt"):
        assert ox.solve(ocp, PLUGIN, start=ox.solve(ocp, plugin)).iterations <= 3


def test_nothing_is_left_over_between_solves():
    solver = ox.Solver(puck(lambda ocp: ox.Ball(ocp.parameter("r", 1.0))), PLUGIN)
    first, other, again = (solver.solve(parameters={"r": r}) for r in (1, 2, 1))
    assert first.steps == again.steps
    assert np.linalg.norm(other["u"].values, axis=1).max() == pytest.approx(2)
    assert pickle.loads(pickle.dumps(first)).sweeps == first.sweeps


@pytest.mark.parametrize(
    ("ocp", "limits", "status"),
    [
        (lambda: puck(ox.Ball(0.1), final=0), {}, ox.Status.INFEASIBLE),
        (van_der_pol, {"max_iter": 1}, ox.Status.MAX_ITERATIONS),
        (van_der_pol, {"time_limit": 1e-9}, ox.Status.TIME_LIMIT),
    ],
)
def test_failures_are_reported(ocp, limits, status):
    with pytest.warns(ox.ConvergenceWarning):
        assert ox.solve(ocp(), PLUGIN, **limits).status is status


@pytest.mark.parametrize(
    ("ocp", "reason"),
    [
        (lambda: lq(gamma=0.0), "γ > 0.*u at t = .* zero"),
        (lambda: lq(gamma=-1.0, lower=-1, upper=1), "γ > 0.*negative"),
        (lambda: lq(state={"lower": 0.8}), "bound on x at t.*state constraint.*'ipopt'"),
        (lambda: lq(extra=lambda o, x, u: x >= 0.8), "'extra' is a state constraint"),
        (lambda: lq(extra=lambda o, x, u: x + u >= 0), "'extra' is a state constraint"),
        (lambda: lq(extra=lambda o, x, u: o.at_end(x) >= 0.8), "'extra' is a state constraint"),
        (lambda: lq(extra=lambda o, x, u: x + u == 0), "state constraint"),
        (lambda: lq(extra=lambda o, x, u: ox.inside(x, ox.Ball(2))), "state constraint"),
        (lambda: lq(extra=lambda o, x, u: ox.inside(u, ox.Ball(x))), "state constraint"),
        (lambda: lq(extra=lambda o, x, u: u**2 <= 1), "'extra'.*ox.inside"),
        (lambda: lq(extra=lambda o, x, u: ca.fabs(u) <= 1), "'extra'.*ox.inside"),
        (lambda: lq(extra=lambda o, x, u: u >= 2, upper=1), "empty"),
        (lambda: puck(ox.Ball(lambda t: 1 - t)), "empty at t = 1"),
        (lambda: puck(ox.Ball(1), lower=2), "empty"),
        (lambda: puck(EGG, lower=0), "cannot project"),
        (lambda: puck(ox.Ball(lambda t: 1 + t), tf=ox.Free(4)), "free final time"),
        (lambda: {"x": (x := ca.SX.sym("x")), "f": x**2}, "needs a PdeProblem, or an Ocp"),
    ],
)
def test_what_it_cannot_take_is_refused_with_the_reason(ocp, reason):
    with pytest.raises(ox.ModelError, match=reason):
        ox.solve(ocp(), PLUGIN)


def test_wrong_options_are_refused():
    for options in ({"inner": "newton"}, {"cg_reduction": 1.0}, {"max_cg": 0}, {"max_inner": None}):
        with pytest.raises(ox.ModelError, match=next(iter(options))):
            ox.ConvexActiveSet(**options)
    with pytest.raises(ox.ModelError, match="only boxes"):
        ox.solve(puck(EGG), ox.ConvexActiveSet(inner="primal-dual"))


def test_values_at_given_times_are_refused():
    ocp = ox.Ocp(tf=1, mesh=ox.Radau(4))
    x, u = ocp.state("x", initial=1), ocp.control("u", lower=-1, upper=1)
    ocp.dynamics(x, u)
    ocp.minimize(ocp.integral(u**2) + ocp.at(0.3, x) ** 2)
    with pytest.raises(ox.ModelError, match="values at given times"):
        ox.solve(ocp, "convex-active-set")

import pickle

import casadi as ca
import numpy as np
import pytest
from scipy import linalg

import ocp_ext as ox
from ocp_ext import models
from tests.problems import LQ_OPTIMUM, lq, lq_control, lq_state
from tests.transcription import cases
from tests.transcription.cases import UNEVEN

both = pytest.mark.parametrize("kind", [ox.MultipleShooting, ox.SingleShooting])
T = np.linspace(0, 1, 29)


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("rk4", 4), ("radau", 5)])
def test_integrators_converge_at_their_order(integrator, order):
    ocp = ox.Ocp(tf=2.0)
    y = ocp.state("y", initial=1)
    ocp.dynamics(y, -y + ca.cos(ocp.t) * y**2)
    ocp.minimize(ocp.at_end(y))
    exact = 2 / (np.exp(2) + np.cos(2) - np.sin(2))
    meshes = [ox.MultipleShooting(8, integrator=integrator, steps=steps) for steps in (4, 8)]
    errors = [ox.solve(ocp, mesh=mesh, tol=1e-14).objective - exact for mesh in meshes]
    assert cases.observed_order(errors) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize(("controls", "order"), [("constant", 2), ("linear", 4)])
def test_the_objective_converges_at_twice_the_controls_order(controls, order):
    meshes = [ox.MultipleShooting(n, controls=controls, steps=8) for n in (6, 12)]
    errors = [ox.solve(lq()[0], mesh=mesh).objective - LQ_OPTIMUM for mesh in meshes]
    assert cases.observed_order(errors) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize(
    ("kind", "integrator"),
    [(ox.SingleShooting, "rk4"), (ox.SingleShooting, "radau"), (ox.MultipleShooting, "cvodes")],
)
def test_spline_controls(kind, integrator):
    sol = ox.solve(lq()[0], mesh=kind(4, integrator=integrator, controls=ox.BSpline(7, 3)))
    assert sol.objective == pytest.approx(LQ_OPTIMUM, abs=1e-6)
    assert sol["u"](T) == pytest.approx(lq_control(T), abs=1e-4)
    assert sol["x"](T) == pytest.approx(lq_state(T), abs=1e-5)
    assert sol["u"].values == pytest.approx(sol["u"](sol["u"].t))


@pytest.mark.parametrize("controls", ["constant", "linear", ox.BSpline(5, 2), ox.BSpline(3, 0)])
def test_single_and_multiple_shooting_agree(controls):
    ocp = ox.Ocp(tf=ox.Free(1, 0.5, 3))
    x = ocp.state("x", 3, initial=[0, None, 0], final=[1, None, 0.2], upper=[None, 1.1, 5])
    u, k = ocp.control("u", 2, lower=-2, upper=2), ocp.variable("k", guess=1)
    wind = ocp.signal("wind", [0, 3], [0, 1])
    ocp.dynamics(x, [x[1] + wind, u[0] - k * ca.sin(x[0]), u[1]])
    ocp.subject_to(u[1] + x[0] <= 1)
    ocp.subject_to(ocp.integral(x[0]) >= 0.45)
    ocp.minimize(ocp.tf + (k - 1) ** 2 + ocp.integral(ca.sumsqr(u)) + ocp.at_start(x[1]) ** 2 / 9)
    single, multiple = (
        ox.solve(ocp, mesh=kind(6, controls=controls, steps=1), tol=1e-10)
        for kind in (ox.SingleShooting, ox.MultipleShooting)
    )
    assert single.objective == pytest.approx(multiple.objective, abs=1e-8)
    assert single["x"].values == pytest.approx(multiple["x"].values, abs=1e-6)
    assert single.costate("x").values == pytest.approx(multiple.costate("x").values, abs=1e-5)


@pytest.mark.parametrize("name", ["van_der_pol", "goddard", "orbit_raising", "robot_arm"])
def test_the_defaults_solve_classic_problems(name):
    reference = ox.solve(models.build(name)).objective
    sol = ox.solve(models.build(name), mesh=ox.MultipleShooting(40))
    assert sol.objective == pytest.approx(reference, rel=2e-3)


@both
@pytest.mark.parametrize("plugin", ["partitioned-bfgs", "partitioned-secant", "filter-sqp"])
def test_every_general_plugin(kind, plugin):
    sol = ox.solve(cases.double_integrator(ox.Free(3)), plugin, mesh=kind(6, steps=1))
    assert sol.objective == pytest.approx(2, abs=1e-6)


def test_single_shooting_with_only_bounds_has_no_rows():
    ocp, mesh = lq(lower=-0.5)[0], ox.SingleShooting(8, steps=1)
    solver = ox.Solver(ocp, "limited-integrator", mesh=mesh)
    sol = solver.solve(parameters={"x": 0.9})
    assert (len(sol.x), len(sol.g), sol["x"](0)) == (8, 0, pytest.approx(0.9))
    reference = ox.solve(ocp, mesh=ox.MultipleShooting(8, steps=1), parameters={"x": 0.9})
    assert sol.objective == pytest.approx(reference.objective, abs=1e-7)
    with pytest.raises(ox.ModelError, match="initial value of 'x' is fixed"):
        solver.solve(parameters={"x": None})


@pytest.mark.parametrize("integrator", ["auto", "cvodes"])
def test_stiff_models(integrator):
    ocp = ox.Ocp(tf=1.0)
    x, lag, u = ocp.state("x", initial=1), ocp.state("lag", initial=0), ocp.control("u")
    ocp.dynamics([x, lag], [lag, 1e6 * (u - lag)])
    ocp.minimize(ocp.integral(x**2 + u**2))
    sol = ox.solve(ocp, mesh=ox.MultipleShooting(4, integrator=integrator, controls="linear"))
    assert sol.objective == pytest.approx(LQ_OPTIMUM, abs=1e-5)
    assert sol["x"](T) == pytest.approx(lq_state(T), abs=1e-3)


def test_stiffness_that_the_guess_hides_is_found():
    """Robertson's reactions, whose first species is at 0.715827 when t = 40."""
    ocp = ox.Ocp(tf=40.0)
    y = ocp.state("y", 3, initial=[1, 0, 0], lower=0)
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    ocp.dynamics(y, [-slow, slow - fast, fast])
    sol = ox.solve(ocp, mesh=ox.MultipleShooting(20), max_iter=50)
    assert sol["y"](40)[0] == pytest.approx(0.715827, abs=1e-4)


def test_an_unstable_explicit_step_is_explained():
    with pytest.raises(ox.ModelError, match="integrator='radau'"):
        ox.solve(lq(lambda x, u: u - 1e4 * x**3)[0], mesh=ox.MultipleShooting(5, integrator="rk4"))


@pytest.mark.parametrize(
    ("rate", "integrator", "steps"), [(1, "rk4", 4), (75, "rk4", 8), (1000, "radau", None)]
)
def test_the_default_integrator_suits_the_model(rate, integrator, steps):
    sol = ox.solve(lq(lambda x, u: rate * (u - x))[0], mesh=ox.MultipleShooting(10))
    assert sol.mesh == ox.MultipleShooting(10, integrator=integrator, steps=steps)
    assert sol["x"].values == pytest.approx(sol.verify().simulated["x"](sol["x"].t), abs=2e-3)


@pytest.mark.parametrize("integrator", ["radau", "cvodes"])
def test_an_integrator_that_gives_up_is_silent(integrator, capfd):
    ocp = lq(lambda x, u: u + 50 * x**2)[0]
    with pytest.raises(ox.ModelError, match="NaN"):
        ox.solve(ocp, mesh=ox.SingleShooting(2, integrator=integrator))
    assert capfd.readouterr() == ("", "")


def heat(size=21):
    """Implicit Euler steps of a rod that is heated at its middle."""
    second = (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)) * (size + 1) ** 2
    source = np.eye(size)[size // 2]
    ocp = ox.Ocp(tf=0.2)
    q, u = ocp.state("q", size, initial=1), ocp.control("u")
    system = ca.DM.eye(size) - ocp.dt * ca.sparsify(ca.DM(second))
    ocp.step(q, ca.solve(system, q + ocp.dt * source * u, "ldl"))
    ocp.minimize(ocp.at_end(ca.sumsqr(q - 1)) + 1e-3 * ocp.integral(u**2))
    return ocp, second, source


@both
def test_a_users_implicit_step_matches_least_squares(kind):
    (ocp, second, source), steps = heat(), 8
    dt = 0.2 / steps
    advance = linalg.inv(np.eye(21) - dt * second)
    powers = [np.linalg.matrix_power(advance, steps - k) for k in range(steps)]
    effect = np.column_stack([dt * power @ source for power in powers])
    matrix = np.vstack([effect, np.sqrt(1e-3 * dt) * np.eye(steps)])
    best, cost, *_ = linalg.lstsq(matrix, np.append(1 - powers[0].sum(axis=1), np.zeros(steps)))
    sol = ox.solve(ocp, mesh=kind(steps))
    assert sol.objective == pytest.approx(cost)
    assert sol["u"].values == pytest.approx(best, rel=1e-6)
    assert sol["q"].values.shape == (steps + 1, 21)
    assert sol.costate("q")(0.2) == pytest.approx(2 * (sol["q"](0.2) - 1), abs=1e-7)


def test_a_stepped_state_is_held_while_the_others_are_integrated():
    ocp = ox.Ocp(tf=3.0)
    count, area = ocp.state("count", initial=0), ocp.state("area", initial=0)
    ocp.step(count, count + 1)
    ocp.dynamics(area, count * ocp.t)
    sol = ox.solve(ocp, mesh=ox.MultipleShooting(3))
    assert sol["area"].values == pytest.approx([0, 0, 1.5, 6.5])
    with pytest.raises(ox.ModelError, match=r"'count' is given by ocp\.step"):
        ox.solve(ocp, mesh=ox.Radau(3))


def test_costates_do_not_call_a_black_box_beyond_the_controls_bounds():
    seen = []
    box = ox.BlackBox(lambda z: seen.append(z[1]) or z[1] - z[0] / 9, 2, 1)
    mesh = ox.MultipleShooting(4, steps=2)
    costate = ox.solve(lq(box, lower=-0.4)[0], mesh=mesh).costate("x")
    reference = ox.solve(lq(lambda x, u: u - x / 9, lower=-0.4)[0], mesh=mesh).costate("x")
    assert costate(T) == pytest.approx(reference(T), abs=1e-6)
    assert min(seen) >= -0.4


def test_black_boxes_are_called_for_all_intervals_at_once():
    widths = []
    box = ox.BlackBox(
        lambda z: widths.append(z.shape[1]) or z[1:] - z[:1] ** 3, 2, 1, vectorized=True
    )
    mesh = ox.MultipleShooting(20, steps=1)
    sol = ox.solve(lq(box)[0], mesh=mesh)
    reference = ox.solve(lq(lambda x, u: u - x**3)[0], mesh=mesh)
    assert sol.objective == pytest.approx(reference.objective, abs=1e-8)
    assert max(widths) >= 20
    assert len(widths) < sol.evaluations["black_box"] / 10


def test_single_shooting_takes_all_differences_in_one_call():
    widths = []
    box = ox.BlackBox(
        lambda z: widths.append(z.shape[1]) or z[1:] - z[:1] ** 3, 2, 1, vectorized=True
    )
    mesh = ox.SingleShooting(5, steps=1)
    reference = ox.solve(lq(lambda x, u: u - x**3)[0], mesh=mesh).objective
    assert ox.solve(lq(box)[0], mesh=mesh).objective == pytest.approx(reference, abs=1e-8)
    assert max(widths) >= 5 * 4 * 2  # intervals, stages and inputs


@pytest.mark.parametrize(
    "mesh", [ox.SingleShooting(3, steps=1), ox.MultipleShooting(3, integrator="radau", steps=1)]
)
def test_black_boxes_where_they_cannot_be_batched(mesh):
    class Broken(Exception):
        pass

    def rate(z):
        if broken:
            raise Broken
        return z[1:]

    broken, ocp = False, lq(ox.BlackBox(rate, 2, 1))[0]
    reference = ox.solve(lq()[0], mesh=mesh).objective
    assert ox.solve(ocp, mesh=mesh).objective == pytest.approx(reference, abs=1e-8)
    broken = True
    with pytest.raises(Broken):
        ox.solve(ocp, mesh=mesh)


@both
def test_bounds_hold_for_a_spline_at_all_times(kind):
    ocp, _, u = lq(lower=-0.5)
    sol = ox.solve(ocp, mesh=kind(UNEVEN, controls=ox.BSpline(6, 2)))
    assert sol.value(u).values.min() >= -0.5
    assert sol["u"](0) == pytest.approx(-0.5, abs=1e-6)


@both
def test_a_used_solver_can_be_pickled(kind):
    solver = ox.Solver(lq()[0], mesh=kind(3, integrator="radau"))
    objective = solver.solve().objective
    assert pickle.loads(pickle.dumps(solver)).solve().objective == pytest.approx(objective)


def test_algebraic_equations_must_determine_their_variables():
    ocp, x, _ = lq()
    z = ocp.algebraic("z", 2)
    ocp.subject_to(z[0] + z[1] == x)
    with pytest.raises(ox.ModelError, match=r"algebraic variables \(z\)"):
        ox.solve(ocp, mesh=ox.MultipleShooting(4))


def test_a_state_that_nothing_uses_must_still_be_finite():
    ocp, x, _ = lq()
    ocp.dynamics(ocp.state("spill", initial=0), ca.sqrt(x - 0.75 - ocp.parameter("p", 0)))
    solver = ox.Solver(ocp, mesh=ox.SingleShooting(4, steps=1), max_iter=20)
    with pytest.raises(ox.ModelError, match=r"'spill' is no longer finite at t = 0\.25"):
        solver.solve(parameters={"p": 1})
    with pytest.warns(ox.ConvergenceWarning):  # the optimum ends at x = 0.65
        assert np.isfinite(solver.solve()["spill"].values).all()


@both
def test_an_algebraic_variable_that_nothing_uses_must_still_have_a_root(kind):
    ocp, x, _ = lq()
    ocp.subject_to(ocp.algebraic("z") ** 2 == -1 - x**2)
    with pytest.raises(ox.ModelError, match=r"value of z at t = 0 is NaN"):
        ox.solve(ocp, mesh=kind(2, steps=1))


def test_cvodes_with_rates_that_hold_no_state():
    """x(1) = ∫u, so the best u is 1/2 throughout."""
    ocp = ox.Ocp(tf=1.0)
    x, u = ocp.state("x", initial=0), ocp.control("u")
    ocp.dynamics(x, u)
    ocp.minimize(ocp.integral(u**2) + ocp.at_end(x - 1) ** 2)
    sol = ox.solve(ocp, mesh=ox.SingleShooting(2, integrator="cvodes"))
    assert sol["u"].values == pytest.approx(0.5)
    assert sol.costate("x").values == pytest.approx(-1)


def test_cvodes_takes_a_black_box():
    mesh = ox.MultipleShooting(1, integrator="cvodes")
    sol = ox.solve(lq(ox.BlackBox(lambda z: z[1], 2, 1))[0], mesh=mesh)
    assert sol.objective == pytest.approx(13 / 16)  # 1 + u + 4u²/3 at its least

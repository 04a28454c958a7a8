import gc

import casadi as ca
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.integrate import solve_ivp

import ocp_ext as ox
from ocp_ext.models import box_degenerate, box_quadratic, genwood, obstacle
from tests.problems import LQ_OPTIMUM, lq

TIMES = np.array([0.5, 1, 2, 4, 30])
EXACT = np.stack([np.maximum(6 * np.exp(-TIMES) - 1, 0), 2 + 3 * np.exp(-2 * TIMES)])


def opaque_example():
    box, x = ox.BlackBox(lambda z: (z[0] + 1) ** 2 + (z[1] - 2) ** 2, 2, 1), ca.MX.sym("x", 2)
    return {**box_quadratic.build(), "x": x, "f": box(x)}


@pytest.mark.parametrize("method", ["limiter", "general"])
@pytest.mark.parametrize("build", [box_quadratic.build, opaque_example])
def test_scipy_and_casadi_both_trace_the_exact_path(build, method):
    flow = ox.limited_flow(build(), gain=[0.5, 1], method=method)
    run = solve_ivp(
        flow.rhs, (0, 30), flow.x0, "BDF", TIMES, jac=flow.jacobian, rtol=1e-7, atol=1e-9
    )
    assert run.y == pytest.approx(EXACT, abs=1e-5)
    end = run.y[:, -1]
    assert flow.multipliers(end) == pytest.approx([-2, 0], abs=1e-5)
    assert (flow.objective(end), flow.residual(end)) == pytest.approx((1, 0), abs=1e-6)
    integrator = ca.integrator("flow", "cvodes", flow.dae, 0, TIMES)
    del flow, run
    gc.collect()
    _ = ox.limited_flow(build(), method=method).dae
    assert integrator(x0=[5, 5])["xf"].full() == pytest.approx(EXACT, abs=1e-4)


@pytest.mark.parametrize(
    "model", [box_degenerate.build(), box_degenerate.build(0.1), obstacle.build(8)]
)
def test_stiff_integrators_survive_a_long_rest_on_the_bounds(model):
    flow = ox.limited_flow(model)
    run = solve_ivp(flow.rhs, (0, 300), flow.x0, "BDF", jac=flow.jacobian)
    end = ca.integrator("flow", "cvodes", flow.dae, 0, 300)(x0=flow.x0)["xf"]
    assert run.success and max(flow.residual(run.y[:, -1]), flow.residual(end)) < 1e-6


def test_the_limiter_is_equation_40():
    flow = ox.limited_flow(
        {**box_quadratic.build((-3, 7)), "ubx": [10, 1]},
        limiting_gain=[3, 4],
        upper_limiting_gain=5,
    )
    assert flow.x0.tolist() == [0, 1]
    rate = ca.Function("rate", [flow.dae["x"]], [flow.dae["ode"]])
    for state, expected in [
        ([1, 0.5], [-4, 3]),  # inside
        ([0, 1], [0, 0]),  # on the bounds, pushing out
        ([-2, 3], [6, -10]),  # beyond them, pushing out
        ([12, -1], [-22, 4]),  # beyond them, pushing in, with the slope at the clipped point
    ]:
        assert flow.rhs(0, state) == pytest.approx(expected)
        assert rate(state).full().ravel() == pytest.approx(expected)


@pytest.mark.parametrize("method", ["limiter", "general"])
@pytest.mark.parametrize("seed", range(3))
def test_the_jacobian_is_the_rates_derivative(seed, method):
    random = np.random.default_rng(seed)
    root = random.normal(size=(8, 8))
    gain = root @ root.T + np.eye(8) if method == "general" else random.uniform(1, 2, 8)
    flow = ox.limited_flow(genwood.build(8), gain=gain, limiting_gain=3, method=method)
    state = random.uniform(0.7, 2.5, 8)
    jacobian = flow.jacobian(0, state)
    differences = optimize.approx_fprime(state, lambda x: flow.rhs(0, x), 1e-7)
    assert jacobian.toarray() == pytest.approx(differences, rel=1e-4, abs=1e-2)
    theta = flow.dae["x"]
    symbolic = ca.Function("j", [theta], [ca.jacobian(flow.dae["ode"], theta)])
    assert symbolic(state).full() == pytest.approx(jacobian.toarray())


@pytest.mark.parametrize("seed", range(5))
def test_the_general_rate_solves_the_papers_qp(seed):
    random = np.random.default_rng(seed)
    root, slope = random.normal(size=(6, 6)), random.normal(size=6)
    gain, x = root @ root.T + 0.1 * np.eye(6), ca.SX.sym("x", 6)
    model = {"x": x, "f": ca.dot(slope, x), "lbx": 0, "ubx": 1}
    rate = ox.limited_flow(model, gain=gain, method="general").rhs(0, [0, 0, 0.5, 0.5, 1, 1])
    factor = np.linalg.cholesky(np.linalg.inv(gain)).T
    cone = np.repeat([0, -np.inf, -np.inf], 2), np.repeat([np.inf, np.inf, 0], 2)
    truth = optimize.lsq_linear(factor, -factor @ gain @ slope, cone, method="bvls", tol=1e-14).x
    assert rate == pytest.approx(truth, abs=1e-8)


def test_both_jacobians_are_sparse():
    flow = ox.limited_flow(genwood.build(400, seed=0))
    jacobian = flow.jacobian(0, flow.x0)
    assert sparse.issparse(jacobian) and jacobian.nnz == 1000
    assert ca.jacobian_sparsity(flow.dae["ode"], flow.dae["x"]).nnz() == 1000


def test_an_ocp_under_single_shooting():
    flow = ox.limited_flow(lq(lower=-2)[0], mesh=ox.SingleShooting(20), gain="auto")
    end = ca.integrator("flow", "cvodes", flow.dae, 0, 100)(x0=flow.x0)["xf"]
    assert flow.objective(end) == pytest.approx(LQ_OPTIMUM, abs=5e-4)


def test_parameters_and_a_state_of_the_wrong_size():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    flow = ox.limited_flow({"x": x, "p": p, "f": (x - p) ** 2}, parameters={"p": 3})
    assert flow.rhs(0, [1]) == pytest.approx([4])
    with pytest.raises(ox.ModelError, match="2 entries"):
        flow.rhs(0, [1, 2])

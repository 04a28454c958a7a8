import pickle
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy import optimize

import ocp_ext as ox
from ocp_ext.models import box_degenerate, box_quadratic, genwood, obstacle
from ocp_ext.plugins.limited_integrator import matrices
from ocp_ext.plugins.limited_integrator.matrices import SparseMatrix

NAME = "limited-integrator"
INF = np.inf


def problem(objective, x0, lower=-INF, upper=INF, kind=ca.SX):
    x = kind.sym("x", np.size(x0))
    return {"x": x, "f": objective(x), "x0": x0, "lbx": lower, "ubx": upper}


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def failing(*arguments, **keywords):
    with pytest.warns(ox.ConvergenceWarning):
        return ox.solve(*arguments, **keywords)


@pytest.mark.parametrize("mode", ["steady-state", "trajectory"])
@pytest.mark.parametrize("method", ["limiter", "general"])
@pytest.mark.parametrize(
    ("model", "minimiser", "multipliers"),
    [
        (box_quadratic.build(), (0, 2), (-2, 0)),
        (box_degenerate.build(), (0, 0), (-1, 0)),
        (box_degenerate.build(0.1), (0.1, 0.1), (-0.88, -0.09)),
    ],
)
def test_the_small_examples(model, minimiser, multipliers, mode, method):
    solution = ox.solve(model, ox.LimitedIntegrator(mode=mode, method=method, gain=[0.5, 1]))
    assert solution.x == pytest.approx(minimiser, abs=1e-7)
    assert solution.lam_x == pytest.approx(multipliers, abs=1e-7)
    assert np.diff(solution.path.objective).max() <= 0


@pytest.mark.parametrize("seed", [None, 0, 1])
@pytest.mark.parametrize("hessian", ["exact", "secant", "bfgs", "limited-memory"])
def test_genwood(seed, hessian):
    solution = ox.solve(genwood.build(100, seed), ox.LimitedIntegrator(hessian=hessian))
    assert solution.objective == pytest.approx(genwood.OPTIMUM, abs=1e-6)
    assert solution.x == pytest.approx(np.tile(genwood.MINIMISER, 25), abs=1e-6)
    assert np.diff([step.objective for step in solution.history]).max() <= 1e-12


def test_genwoods_optimum_follows_from_its_linear_conditions():
    b, d = np.linalg.solve([[220.2, 19.8], [19.8, 200.2]], [200 * 1.21 + 40, 180 * 1.21 + 40])
    block = 100 * (b - 1.21) ** 2 + 90 * (d - 1.21) ** 2 + 10 * (b + d - 2) ** 2
    block += 0.1 * (b - d) ** 2 + 0.02
    assert (b, d) == pytest.approx(genwood.MINIMISER[1::2], abs=1e-6)
    assert 1 + 25 * block == pytest.approx(genwood.OPTIMUM, abs=1e-6)


def test_the_obstacle_problem_tends_to_its_exact_solution_in_few_solves(monkeypatch):
    solves, solve = [], SparseMatrix.solve
    monkeypatch.setattr(SparseMatrix, "solve", lambda *given: solves.append(1) or solve(*given))
    errors = []
    for cells in (16, 64):
        solves.clear()
        exact = obstacle.exact_height(obstacle.radii(cells)).ravel()
        errors.append(np.abs(ox.solve(obstacle.build(cells), NAME).x - exact).max())
    assert errors[1] < min(errors[0] / 8, 1e-3)
    assert len(solves) <= 20


def test_a_contact_edge_far_from_its_start_is_not_found_a_node_at_a_time(monkeypatch):
    solves, solve = [], SparseMatrix.solve
    monkeypatch.setattr(SparseMatrix, "solve", lambda *given: solves.append(1) or solve(*given))
    n = 3999
    h, t = 1 / (n + 1), np.linspace(0, 1, n + 2)[1:-1]

    def energy(x):
        return ca.sumsqr(ca.diff(ca.vertcat(0, x, 0))) / (2 * h) + 8 * h * ca.sum1(x)

    solution = ox.solve(problem(energy, np.zeros(n), -0.25, kind=ca.MX), NAME)
    exact = 4 * np.maximum(np.abs(t - 0.5) - 0.25, 0) ** 2 - 0.25
    assert solution.x == pytest.approx(exact, abs=1e-6)
    assert len(solves) <= 60


@pytest.mark.parametrize("seed", range(12))
def test_badly_scaled_least_squares_agree_with_scipy(seed):
    random = np.random.default_rng(seed)
    n = int(random.integers(2, 25))
    units = 10 ** random.uniform(-3, 3, n)
    matrix, target = random.normal(size=(n + 3, n)), 3 * random.normal(size=n + 3)
    lower = np.where(random.random(n) < 0.7, -random.random(n), -INF)
    upper = np.where(random.random(n) < 0.7, random.random(n), INF)
    truth = optimize.lsq_linear(matrix, target, (lower, upper), method="bvls", tol=1e-14).x
    root = random.normal(size=(n, n)) * units
    plugin = ox.LimitedIntegrator(method="general", gain=root.T @ root + np.diag(units**2))
    model = problem(
        lambda x: ca.sumsqr(matrix @ (x / units) - target),
        3 * random.normal(size=n) * units,
        lower * units,
        upper * units,
    )
    solution = ox.solve(model, plugin if seed % 2 else NAME)
    assert solution.x / units == pytest.approx(truth, abs=1e-6)
    assert (solution.path.x >= lower * units).all() and (solution.path.x <= upper * units).all()


@pytest.mark.parametrize("seed", range(10))
def test_indefinite_quadratics_end_at_local_minima(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(12, 12))
    matrix += matrix.T + 2 * np.eye(12)
    linear = random.normal(size=12) * (seed % 2)  # without it, the start is a saddle
    model = problem(lambda x: ca.bilin(matrix, x) / 2 + ca.dot(linear, x), np.zeros(12), -1, 1)
    x = ox.solve(model, NAME).x
    assert np.clip(x - matrix @ x - linear, -1, 1) == pytest.approx(x, abs=1e-6)
    free = np.abs(x) < 1
    assert np.linalg.eigvalsh(matrix[np.ix_(free, free)]).min(initial=1) > 0


@pytest.mark.parametrize("copies", [1, 100])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_saddle_is_left(start, copies):
    def objective(x):
        return ca.sumsqr(x[::2]) + ca.sumsqr(x[1::2] ** 2 - 1)

    solution = ox.solve(problem(objective, np.tile([start, 0], copies), -2, 2), NAME)
    assert solution.objective == pytest.approx(0, abs=1e-12)
    assert "saddle" in solution.message


def test_a_maximum_on_a_bound_is_left_but_a_degenerate_minimum_is_kept():
    assert ox.solve(problem(lambda x: -(x**2), 0, 0, 1), NAME).x == [1]
    corner = ox.solve(problem(lambda x: x[0] * x[1], [0, 0], 0, 1), NAME)
    assert (corner.objective, corner.iterations) == (0, 0)


@pytest.mark.parametrize("mode", ["steady-state", "trajectory"])
@pytest.mark.parametrize(
    "objective",
    [
        lambda x: -x,
        lambda x: -(x**2),
        lambda x: -(x**3),
        lambda x: -ca.exp(x),
        lambda x: -ca.log(x),
    ],
)
def test_an_unbounded_problem_ends_quickly(objective, mode):
    solution = failing(problem(objective, 2, lower=1), ox.LimitedIntegrator(mode=mode))
    assert solution.status is ox.Status.UNBOUNDED
    assert solution.iterations < (100 if mode == "steady-state" else 3000)


def test_a_straight_valley_without_an_end_is_unbounded():
    solution = failing(problem(lambda x: (x[0] - 3 * x[1]) ** 2 - x[0], [0, 5], lower=0), NAME)
    assert solution.status is ox.Status.UNBOUNDED and solution.iterations < 30


def test_a_limit_in_an_endless_curved_valley_names_the_variable_that_is_leaving():
    def valley(x):
        return (x[1] - x[0] ** 2) ** 2 - x[0]

    message = failing(problem(valley, [0, 1], lower=0), NAME, max_iter=60).message
    assert "x_1 has gone from 1 to" in message and "may be unbounded" in message
    assert "unbounded" not in failing(problem(valley, [0, 1], 0, 1e9), NAME, max_iter=60).message


def test_a_wide_mesh_reuses_its_factors(monkeypatch):
    banded = ox.solve(obstacle.build(40), NAME)
    factors, factor = [], SparseMatrix._factor
    monkeypatch.setattr(SparseMatrix, "_factor", lambda *given: factors.append(1) or factor(*given))
    monkeypatch.setattr(matrices, "_STORAGE", replace(matrices._STORAGE, widest_band=8))
    solver = ox.Solver(obstacle.build(40), NAME)
    first = solver.solve()
    assert first.x == pytest.approx(banded.x, abs=1e-6)
    assert 1 <= len(factors) <= 5
    assert np.array_equal(solver.solve().x, first.x)


def test_a_pole_on_a_bound_is_unbounded_but_a_deep_minimum_is_not():
    assert failing(problem(ca.log, 1, 0, 2), NAME).status is ox.Status.UNBOUNDED
    assert ox.solve(problem(lambda x: -ca.exp(x), 0, 0, 60), NAME).x == [60]


@pytest.mark.parametrize("mode", ["steady-state", "trajectory"])
def test_bounds_on_which_the_model_fails(mode):
    costs, plugin = np.array([-3, 0, 2, 9, 20]), ox.LimitedIntegrator(mode=mode)
    entropy = problem(lambda x: ca.sum1(x * ca.log(x) + costs * x), np.full(5, 0.5), 0, 1)
    assert ox.solve(entropy, plugin).x == pytest.approx(np.minimum(np.exp(-1 - costs), 1), rel=1e-5)
    for bound in (0, 3):
        root = problem(lambda x, b=bound: ca.sqrt(x[0] - b) + (x[1] - 9) ** 4, [5, 5], bound)
        assert ox.solve(root, plugin).x[0] == pytest.approx(bound, abs=1e-11)


@pytest.mark.parametrize("factor", [1e-10, 1, 1e10])
def test_the_objectives_unit_does_not_matter(factor):
    solution = ox.solve(problem(lambda x: factor * rosenbrock(x), [-1.2, 1], -2, 2), NAME)
    assert solution.x == pytest.approx([1, 1], abs=1e-3)


def test_a_narrow_curved_valley_takes_few_steps():
    def valley(x):
        return 1e6 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    model = problem(valley, [-1.2, 1], -2, 2)
    solution = ox.solve(model, NAME)
    assert solution.x == pytest.approx([1, 1], abs=1e-6)
    assert solution.iterations < ox.solve(model, "ipopt").iterations / 2


def test_the_path_starts_at_the_projected_guess_and_outlives_the_solver(tmp_path):
    solution = ox.solve(box_quadratic.build((-7, 40)), NAME)
    solution.save(tmp_path / "run.npz")
    for copy in (pickle.loads(pickle.dumps(solution)), ox.load(tmp_path / "run.npz")):
        assert copy.path(0) == pytest.approx([0, 10])
        assert copy.path([1e300])[0] == pytest.approx(solution.x)
    assert [ax.get_title() for ax in copy.plot(tmp_path / "path.png").axes] == [
        "variables",
        "objective",
        "path",
    ]


def test_a_long_path_is_thinned_but_keeps_its_ends(monkeypatch):
    monkeypatch.setattr("ocp_ext.plugins.limited_integrator.path._MOST_NUMBERS", 40)
    solution = ox.solve(box_quadratic.build(), ox.LimitedIntegrator(mode="trajectory"))
    assert 8 <= len(solution.path.tau) <= 20 < solution.iterations
    assert solution.path.x[[0, -1]].tolist() == [[5, 5], solution.x.tolist()]

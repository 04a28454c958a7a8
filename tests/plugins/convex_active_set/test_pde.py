import pickle

import casadi as ca
import numpy as np
import pytest
from scipy import sparse

import ocp_ext as ox
from ocp_ext.models import semilinear_heat
from ocp_ext.plugins.convex_active_set.pde_sweeps import PdeExpansion, PdeSweeps

N = 6
X = np.linspace(0, 1, N)


def rod(**changes):
    """Nothing here is symmetric or uniform, so that a wrong transpose or weight shows."""
    random = np.random.default_rng(0)
    settings = {
        "mass": np.eye(N) + 0.1 * random.random((N, N)),
        "stiffness": sparse.diags_array([-3.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(N, N)),
        "nonlinear": lambda y: y**3 + 0.5 * y * y[::-1][0],
        "actuation": random.normal(size=(N, 2 * N)),
        "source": lambda t: np.sin(3 * t + X),
        "initial": X,
        "tf": 1.0,
        "steps": 8,
        "gamma": 0.1,
        "running": [ox.Tracking(np.diag(1 + X), lambda t: t * X), ox.Tracking([[2]], 1, observe=X)],
        "terminal": ox.Tracking(np.eye(N) + 0.1 * np.eye(N, k=1), -1),
        "control_set": ox.Ball(lambda t, x: 0.1 + 0.2 * t * x[0]),
        "control_size": 2,
        "control_weights": 1 + X,
        "control_points": X,
    }
    return ox.PdeProblem(**{**settings, **changes})


class Cube(ox.NonlinearTerm):
    def value(self, y):
        return y**3

    def derivative(self, y, dy):
        return 3 * y**2 * dy

    def adjoint(self, y, w):
        return 3 * y**2 * w


def flow():
    pytest.importorskip("skfem")
    from ocp_ext.models import navier_stokes

    return navier_stokes.build(1, alpha_t=0.5, alpha_r=0.01)


@pytest.mark.parametrize(("build", "size"), [(rod, 0.3), (flow, 10.0)])
def test_taylor_remainders_of_the_gradient_and_the_hessian_product(build, size):
    sweeps = PdeSweeps(build()._model)
    control, direction, other = size * np.random.default_rng(1).normal(
        size=(3, sweeps.weights.size)
    )
    here = PdeExpansion(sweeps, control, *sweeps.simulate(control))

    def hessian(d):
        return here.weights * (d + here.coupling(d, 1.0))

    slope, bend = here.weights * (control - here.target(1.0)) @ direction, hessian(direction)
    h = 0.02 / 2.0 ** np.arange(3)
    rise = np.array([sweeps.simulate(control + step * direction)[1] for step in h]) - here.cost
    for remainder, order in (
        (rise - h * slope, 2),
        (rise - h * slope - h**2 / 2 * (bend @ direction), 3),
    ):
        assert -np.diff(np.log2(abs(remainder))) == pytest.approx(order, abs=0.1)
    assert other @ bend == pytest.approx(direction @ hessian(other), rel=1e-9)


@pytest.mark.parametrize(
    "build",
    [
        rod,
        lambda: rod(control_set=None, nonlinear=None, steps=1),
        lambda: semilinear_heat.build(5, 8),
    ],
)
def test_same_optimum_and_adjoint_as_ipopt_on_the_whole_problem(build):
    problem = build()
    ours, theirs = ox.solve(problem), ox.solve(problem, "ipopt", tol=1e-11)
    assert ours.plugin == "convex-active-set"
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-8)
    for name in ("y", "u"):
        assert ours[name].values == pytest.approx(theirs[name].values, abs=1e-4)
    assert ours.costate("y").values == pytest.approx(theirs.costate("y").values, abs=1e-6)
    assert ox.solve(problem, start=theirs).iterations <= 2
    assert ox.solve(problem, "ipopt", start=ours).objective == pytest.approx(
        ours.objective, rel=1e-5
    )


def test_a_scalar_equation_tends_to_the_analytic_optimum():
    one = [[1.0]]
    problem = ox.PdeProblem(
        mass=one,
        stiffness=[[0]],
        actuation=one,
        initial=1,
        tf=1,
        steps=200,
        gamma=2,
        running=ox.Tracking([[2]]),
    )
    solution = ox.solve(problem)
    assert solution.objective == pytest.approx(np.tanh(1), abs=3e-3)
    assert solution.costate("y")(0) == pytest.approx(2 * np.tanh(1), abs=1e-2)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_the_controls_unit_does_not_matter(unit):
    plain = rod(control_set=ox.Ball(0.2))
    scaled = rod(
        control_set=ox.Ball(0.2 * unit),
        actuation=plain._model.actuation / unit,
        gamma=0.1 / unit**2,
    )
    assert ox.solve(scaled)["u"].values / unit == pytest.approx(
        ox.solve(plain)["u"].values, abs=1e-6
    )


def test_a_target_that_needs_no_control():
    free = ox.solve(rod(running=(), terminal=()))["y"]
    solution = ox.solve(rod(running=ox.Tracking(np.eye(N), free), terminal=()))
    assert solution.iterations == 0
    assert not solution["u"].values.any()


def test_hand_written_terms_and_projections_agree_with_the_built_in_ones():
    disc = ox.ProjectionSet(lambda v: v / np.maximum(1, 5 * np.hypot(*v)), vectorized=True)
    own = rod(nonlinear=Cube(), control_set=disc)
    built_in = rod(nonlinear=lambda y: y**3, control_set=ox.Ball(0.2))
    assert ox.solve(own).x == pytest.approx(ox.solve(built_in).x, abs=1e-7)
    with pytest.raises(ox.ModelError, match="Cube has no `expression`"):
        ox.solve(own, "ipopt")


def test_a_step_into_a_blow_up_is_shortened():
    one = [[1.0]]
    problem = ox.PdeProblem(
        mass=one,
        stiffness=one,
        actuation=one,
        nonlinear=lambda y: -(y**3),
        tf=2,
        steps=40,
        gamma=0.1,
        running=ox.Tracking(one, 1.5),
    )
    solution = ox.solve(problem)
    assert min(step["length"] for step in solution.steps) < 1
    assert solution.objective == pytest.approx(ox.solve(problem, "ipopt").objective, rel=1e-7)


def test_start_from_a_coarser_mesh():
    coarse, fine = ox.solve(semilinear_heat.build(6, 5)), semilinear_heat.build(12, 10)
    warm, cold = ox.solve(fine, start=coarse), ox.solve(fine)
    assert warm.history[0].objective < cold.history[0].objective / 2
    assert warm.objective == pytest.approx(cold.objective, rel=1e-9)
    with pytest.raises(ox.ModelError, match=r"25 values.*control_points"):
        ox.solve(rod(), start=coarse)


def test_limits_keep_an_admissible_control():
    for limits, status in (
        ({"max_iter": 1}, "MAX_ITERATIONS"),
        ({"time_limit": 1e-9}, "TIME_LIMIT"),
    ):
        with pytest.warns(ox.ConvergenceWarning):
            solution = ox.solve(rod(), **limits)
        assert solution.status.name == status
        assert solution.violation < 1e-12


def test_numbers_and_vectors_stand_for_matrices():
    shared = {"control_size": 1, "control_weights": 1, "control_points": None, "control_set": None}
    short = rod(
        mass=1 + X, stiffness=2, actuation=X, running=ox.Tracking(3, 1, observe=X), **shared
    )
    full = rod(
        mass=np.diag(1 + X),
        stiffness=2 * np.eye(N),
        actuation=X[:, None],
        running=ox.Tracking([[3]], 1, observe=X[None]),
        **shared,
    )
    assert np.array_equal(ox.solve(short).x, ox.solve(full).x)


def test_a_ball_may_bound_a_whole_field_but_a_huge_polytope_is_refused():
    def field(region, n=3000):
        one = sparse.eye_array(n)
        cost = {"gamma": 0.1, "terminal": ox.Tracking(1, 1), "tf": 1, "steps": 25}
        return ox.PdeProblem(
            mass=one, stiffness=0, actuation=one, control_size=n, control_set=region, **cost
        )

    assert ox.solve(field(ox.Ball(20)))["u"].values == pytest.approx(20 / np.sqrt(3000))
    with pytest.raises(ox.ModelError, match="too large"):
        ox.solve(field(ox.Polytope(np.ones((1, 3000)), 1)))


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        ({"running": ox.Tracking(-1e3)}, "UNBOUNDED", "without limit"),
        ({"mass": np.ones(N), "stiffness": -7.9}, "STALLED", "-fold.*'ipopt'"),
    ],
)
def test_a_failure_gives_its_cause(changes, status, words):
    with pytest.warns(ox.ConvergenceWarning, match=words):
        solution = ox.solve(rod(nonlinear=None, control_set=None, **changes))
    assert solution.status.name == status
    assert solution.iterations < 100


def test_ctrl_c_within_a_sweep_reaches_the_caller_and_leaves_the_solver_whole():
    class Interrupted(Cube):
        calls = 0

        def adjoint(self, y, w):
            self.calls += 1
            if self.calls == 20:
                raise KeyboardInterrupt
            return super().adjoint(y, w)

    solver = ox.Solver(rod(nonlinear=Interrupted()))
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    assert solver.solve().steps == ox.solve(rod(nonlinear=Cube())).steps


def test_problems_and_results_can_be_pickled_saved_and_plotted(tmp_path):
    solver = ox.Solver(rod())
    first = solver.solve()
    assert solver.solve().steps == first.steps
    assert pickle.loads(pickle.dumps(solver)).solve().objective == first.objective
    first.save(tmp_path / "rod.json")
    loaded = ox.load(tmp_path / "rod.json")
    assert ox.solve(rod(), start=loaded).iterations == 0
    assert loaded.plot(tmp_path / "rod.png").axes[1].get_title() == "largest |u|"


def wrong(method, function):
    return type("Wrong", (Cube,), {method: function})()


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"gamma": 0}, "`gamma` is 0.*-λ/γ"),
        ({"gamma": -1.0}, "`gamma` is -1"),
        ({"steps": 2.5}, "`steps`"),
        ({"steps": 10**9}, "beyond the limits"),
        ({"mass": sparse.coo_array((10**10, 10**10))}, "The limit is"),
        ({"source": lambda t, x: 0}, "function of time alone"),
        ({"nonlinear": lambda y: ca.MX.sym("k") * y}, "the symbol 'k'"),
        ({"nonlinear": ox.BlackBox(np.sin, N, N)}, "Subclass NonlinearTerm"),
        ({"stiffness": np.eye(3)}, r"`stiffness` has shape \(3, 3\). Expected \(6, 6\)"),
        ({"mass": "heavy"}, "`mass`"),
        ({"mass": np.zeros((N, N)), "stiffness": np.ones((N, N))}, "singular"),
        ({"control_size": 5}, "12 columns"),
        ({"control_weights": X}, "control_weights"),
        ({"control_points": np.ones((N, 2))}, "a column of coordinates"),
        ({"control_points": None}, "control_points"),
        ({"control_set": (0, 1)}, "Expected a Box"),
        ({"control_set": ox.Box(lambda t, x: x[0], 0.7)}, r"empty at t = 0.0625, x = \(0.8\)"),
        ({"source": lambda t: np.nan if t > 0.5 else 0}, "`source` at t = 0.625"),
        ({"running": np.eye(N)}, "Expected Tracking"),
        ({"terminal": ox.Tracking(np.eye(N), [1, 2])}, "target in `terminal`"),
        ({"nonlinear": lambda y: y[:2]}, r"shape \(2, 1\)"),
        ({"nonlinear": lambda y: -100 * y**3, "steps": 20}, "NaN or infinite at t = .*`steps`"),
        ({"nonlinear": wrong("derivative", lambda _, y, dy: 2 * y**2 * dy)}, "derivative is wrong"),
        ({"nonlinear": wrong("adjoint", lambda _, y, w: 3 * y * w)}, "adjoint is wrong"),
        ({"nonlinear": wrong("curvature", lambda _, y, w, dy: w * dy)}, "curvature is wrong"),
    ],
)
def test_a_wrong_problem_is_refused_with_the_reason(changes, reason):
    with pytest.raises(ox.ModelError, match=reason):
        ox.solve(rod(**changes))

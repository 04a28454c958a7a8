"""Callbacks, black boxes, tables and integrators within dictionaries and Opti."""

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox

LEARNING = ["auto", "partitioned-bfgs", "partitioned-secant"]


class Formula(ca.Callback):
    def __init__(self, name, inputs, outputs, formula, slope=None):
        super().__init__()
        self.inputs, self.outputs, self.formula, self.slope = inputs, outputs, formula, slope
        self.construct(name, {})

    def get_n_in(self):
        return len(self.inputs)

    def get_sparsity_in(self, index):
        return self.inputs[index]

    def get_sparsity_out(self, index):
        return self.outputs

    def eval(self, arguments):
        return [self.formula(arguments[0].full().ravel())]

    def has_jacobian(self):
        return self.slope is not None

    def get_jacobian(self, name, *_):
        shape = ca.Sparsity.dense(self.outputs.numel(), self.inputs[0].numel())
        self.kept = Formula(
            name, [*self.inputs, ca.Sparsity(*self.outputs.shape)], shape, self.slope
        )
        return self.kept


def rosenbrock_callback():
    def gradient(z):
        bend = z[1] - z[0] ** 2
        return np.array([[2 * (z[0] - 1) - 400 * z[0] * bend, 200 * bend]])

    def value(z):
        return (1 - z[0]) ** 2 + 100 * (z[1] - z[0] ** 2) ** 2

    return Formula("rosenbrock", [ca.Sparsity.dense(2)], ca.Sparsity.dense(1), value, gradient)


@pytest.mark.parametrize("plugin", [*LEARNING, "filter-sqp"])
def test_a_callback_with_only_a_gradient(plugin):
    callback, x = rosenbrock_callback(), ca.MX.sym("x", 2)
    solver = ox.nlpsol("s", plugin, {"x": x, "f": callback(x)})
    np.testing.assert_allclose(solver(x0=[-1.2, 1])["x"], [[1], [1]], atol=1e-5)
    assert solver.stats()["n_call_nlp_hess_l"] == 0


def shooting(step, steps=20):
    """LQ by multiple shooting. `step` maps (x, u) to the next x and the interval's cost."""
    opti = ca.Opti()
    x, u = opti.variable(steps + 1), opti.variable(steps)
    ends = [step(ca.vertcat(x[k], u[k])) for k in range(steps)]
    opti.subject_to([x[0] == 1, *(x[k + 1] == ends[k][0] for k in range(steps))])
    opti.minimize(sum(end[1] for end in ends))
    return opti


def exact_step(z, h=1 / 20):
    x, u = z[0], z[1]
    return [x + h * u, h * (x**2 + x * u * h + u**2 * (1 + h**2 / 3))]


@pytest.fixture(scope="module")
def symbolic_optimum():
    objective = ox.solve(shooting(exact_step)).objective
    assert objective == pytest.approx(np.tanh(1), abs=2e-4)
    return objective


@pytest.mark.parametrize("plugin", LEARNING)
def test_a_black_box_is_called_for_all_intervals_at_once(plugin, symbolic_optimum):
    widths = []

    def step(z):
        widths.append(z.shape[1])
        return np.array(exact_step(z))

    solution = ox.solve(shooting(ox.BlackBox(step, 2, 2, vectorized=True)), plugin)
    assert solution.objective == pytest.approx(symbolic_optimum, abs=1e-7)
    assert solution.partition == {2: 20}
    assert sum(widths) >= 10 * len(widths)


@pytest.mark.parametrize("method", ["rk", "cvodes"])
def test_an_integrator_gives_a_block_for_each_interval(method, symbolic_optimum):
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    options = {"abstol": 1e-12, "reltol": 1e-12, "quad_err_con": True} if method == "cvodes" else {}
    dae = {"x": x, "p": u, "ode": u, "quad": x**2 + u**2}
    flow = ca.integrator("flow", method, dae, 0, 1 / 20, options)

    def step(z):
        end = flow(x0=z[0], p=z[1])
        return end["xf"], end["qf"]

    solution = ox.solve(shooting(step), "partitioned-secant", tol=1e-6)
    assert solution.objective == pytest.approx(symbolic_optimum, abs=1e-6)
    assert solution.partition == {2: 20}


@pytest.mark.parametrize("plugin", [*LEARNING, "filter-sqp"])
def test_a_lookup_table_needs_no_option(plugin):
    grid, x = np.linspace(-2, 4, 13), ca.MX.sym("x")
    table = ca.interpolant("table", "bspline", [grid], (grid - 1) ** 2)
    assert ox.solve({"x": x, "f": table(x)}, plugin).x == pytest.approx(1, abs=1e-6)


def test_a_black_box_is_never_called_beyond_a_bound_written_as_a_constraint():
    def power(z):
        assert z[0] >= 0
        return z**1.5 + z

    opti = ca.Opti()
    x = opti.variable()
    opti.minimize(ox.BlackBox(power, 1, 1)(x))
    opti.subject_to(x >= 0)
    opti.set_initial(x, 1)
    assert ox.solve(opti).value(x) == pytest.approx(0, abs=1e-6)


def test_a_black_box_of_parameters_alone_is_data():
    x, p = ca.MX.sym("x"), ca.MX.sym("p")
    solver = ox.nlpsol("s", "ipopt", {"x": x, "p": p, "f": (x - ox.BlackBox(np.exp, 1, 1)(p)) ** 2})
    assert float(solver(p=1)["x"]) == pytest.approx(np.e)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_the_users_exception_reaches_the_caller(error):
    calls = []

    def model(z):
        calls.append(z)
        if len(calls) == 5:
            raise error
        return (z - 1) ** 2

    x = ca.MX.sym("x")
    solver = ox.nlpsol("s", "auto", {"x": x, "f": ox.BlackBox(model, 1, 1)(x)})
    with pytest.raises(error):
        solver(x0=3)
    assert len(calls) == 5
    assert float(solver(x0=3)["x"]) == pytest.approx(1, abs=1e-6)

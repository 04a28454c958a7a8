import gc
import os
import signal
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.models import cart_pole, van_der_pol
from tests.problems import LQ_OPTIMUM, lq


class Recorded:
    """A function that keeps the points it is called at."""

    def __init__(self, fun):
        self.fun, self.points, self.calls = fun, [], 0

    def __call__(self, z):
        self.calls += 1
        self.points += map(tuple, np.reshape(z, (len(z), -1)).T)
        return self.fun(z)


def swing_up(fun=cart_pole.rates, plugin="auto", **options):
    return ox.solve(cart_pole.build(ox.BlackBox(fun, 5, 4, **options)), plugin, mesh=ox.Radau(10))


@pytest.fixture(scope="module")
def exact():
    return ox.solve(cart_pole.build(), "ipopt", mesh=ox.Radau(10))


@pytest.mark.parametrize("vectorized", [False, True])
def test_matches_the_symbolic_model_and_repeats_no_point(exact, vectorized):
    fun = Recorded(cart_pole.rates)
    solution = swing_up(fun, vectorized=vectorized)
    assert solution.plugin == "partitioned-secant"
    assert solution.objective == pytest.approx(exact.objective, rel=1e-8)
    assert solution.iterations <= 2 * exact.iterations
    assert len(set(fun.points)) == len(fun.points) == solution.evaluations["black_box"]
    assert fun.calls < len(fun.points) / 20 if vectorized else fun.calls == len(fun.points)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_given_jacobian_replaces_differences(exact, vectorized):
    z = ca.SX.sym("z", 5)
    slopes = ca.Function("J", [z], [ca.jacobian(ca.vertcat(*cart_pole.rates(z.nonzeros(), ca)), z)])

    def jacobian(v):
        return np.stack([slopes(p).full() for p in v.T], axis=2) if vectorized else slopes(v).full()

    solution = swing_up(jacobian=jacobian, vectorized=vectorized)
    assert solution.objective == pytest.approx(exact.objective, rel=1e-9)
    assert solution.evaluations["black_box_jacobian"] > 0
    assert (
        solution.evaluations["black_box"] < swing_up(vectorized=True).evaluations["black_box"] / 2
    )


def test_an_executor_runs_the_calls(exact):
    threads = set()

    def fun(z):
        threads.add(threading.get_ident())
        return cart_pole.rates(z)

    with ThreadPoolExecutor(2) as pool:
        assert swing_up(fun, executor=pool).objective == pytest.approx(exact.objective, rel=1e-8)
    assert threads and threading.get_ident() not in threads


@pytest.mark.parametrize("noise", [1e-10, 1e-7])
def test_a_declared_noise_level_is_seen_through(exact, noise):
    rng = np.random.default_rng(0)

    def noisy(z):
        return np.array(cart_pole.rates(z)) * (1 + noise * rng.uniform(-1, 1, (4, z.shape[1])))

    solution = swing_up(noisy, vectorized=True, noise=noise)
    assert solution.objective == pytest.approx(exact.objective, rel=1e-3)


@pytest.mark.parametrize(
    "blur",
    [
        lambda f: f.astype(np.float32),
        lambda f: np.round(f, 6),
        lambda f: f * (1 + 1e-9 * np.sin(1e13 * f)),
    ],
    ids=["single precision", "six decimals", "jitter"],
)
def test_noise_that_was_not_declared_is_found(exact, blur):
    solution = swing_up(lambda z: blur(np.array(cart_pole.rates(z))), vectorized=True, name="rig")
    assert solution.objective == pytest.approx(exact.objective, rel=1e-3)
    assert "'rig' has noise" in solution.message


def test_a_steep_function_or_a_table_is_not_taken_for_noise():
    x, knots = ca.MX.sym("x"), np.linspace(-2, 2, 41)
    for fun in (lambda v: np.exp(-200 * v) + v, lambda v: np.interp(v, knots, knots) + v**2):
        solution = ox.solve({"x": x, "f": ox.BlackBox(fun, 1, 1)(x), "lbx": -1, "ubx": 1})
        assert "noise" not in solution.message


@pytest.mark.parametrize("plugin", ["partitioned-secant", "partitioned-bfgs"])
def test_boxes_nest_and_mix_with_symbols_anywhere(plugin):
    def build(cube, square):
        ocp = ox.Ocp(tf=ox.Free(1, 0.5, 2), mesh=ox.Radau(6))
        x, u, k = ocp.state("x", initial=1), ocp.control("u"), ocp.variable("k", guess=1)
        inner = ca.MX.sym("inner")
        wrapped = ca.Function("wrapped", [inner], [cube(inner)])
        ocp.dynamics(x, u - k * wrapped(ca.sin(square(x) + ocp.t)))
        ocp.subject_to(square(u) <= 0.3)
        ocp.subject_to(ocp.at_end(cube(x)) <= 0.1)
        ocp.minimize(ocp.integral(square(x) + u**2) + square(k - 1) + square(ocp.tf - 1))
        return ocp

    truth = ox.solve(build(lambda v: v**3, lambda v: v**2), "ipopt")
    boxes = ox.BlackBox(lambda v: v**3, 1, 1, vectorized=True), ox.BlackBox(np.square, 1, 1)
    assert ox.solve(build(*boxes), plugin).x == pytest.approx(truth.x, abs=1e-5)


def test_steps_suit_inputs_of_any_size():
    def build(unit):
        ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(8))
        x, u = ocp.state("x", initial=unit), ocp.control("u")
        box = ox.BlackBox(lambda v: v[1] - unit * np.sin(v[0] / unit), 2, 1, vectorized=True)
        ocp.dynamics(x, box(ca.vertcat(x, u)))
        ocp.minimize(ocp.integral(x**2 + u**2) / unit**2)
        return ocp

    objectives = [ox.solve(build(unit)).objective for unit in (1, 1e-7, 1e8)]
    assert objectives == pytest.approx([objectives[0]] * 3, rel=1e-7)


def test_a_box_inside_an_integrator():
    y, p = ca.MX.sym("y"), ca.MX.sym("p")
    box = ox.BlackBox(lambda v: -v[0] * v[1], 2, 1)
    flow = ca.integrator("flow", "rk", {"x": y, "p": p, "ode": box(ca.vertcat(y, p))}, 0, 1)
    solution = ox.solve({"x": p, "f": (flow(x0=1, p=p)["xf"] - 0.5) ** 2})
    assert solution.x == pytest.approx(np.log(2), abs=1e-5)


def test_a_box_works_in_plain_casadi_and_on_numbers():
    box, x = ox.BlackBox(lambda v: [v[0] * v[1], v[0] ** 2], 2, 2), ca.MX.sym("x", 2)
    assert box([3, 4]) == pytest.approx([12, 9])
    jacobian = ca.Function("J", [x], [ca.jacobian(box(x), x)])([3, 4]).full()
    assert jacobian == pytest.approx(np.array([[4, 3], [6, 0]]), abs=1e-8)


def test_an_exact_hessian_names_the_box():
    def kinetics(v):
        return v

    with pytest.raises(ox.ModelError, match=r"'kinetics'.*partitioned-secant"):
        ox.solve(lq(lambda x, u: ox.BlackBox(kinetics, 1, 1)(u))[0], "ipopt")
    assert ox.solve(van_der_pol.build(), mesh=ox.Radau(5)).plugin == "ipopt"


@pytest.mark.parametrize(
    ("result", "vectorized", "words"),
    [
        (lambda v: [1.0, 2.0], False, r"shape \(2,\).*shape \(1,\)"),
        (lambda v: None, False, "returned None"),
        (lambda v: "one", False, "returned 'one'"),
        (lambda v: np.zeros((2, v.shape[1])), True, "a column for each point"),
        (lambda v: [np.nan], False, r"dynamics of x.*NaN.*'pump' gave no finite result"),
    ],
)
def test_a_bad_result_names_the_box(result, vectorized, words):
    box = ox.BlackBox(result, 1, 1, vectorized=vectorized, name="pump")
    with pytest.raises(ox.ModelError, match=words) as caught:
        ox.solve(lq(lambda x, u: box(u))[0])
    assert "'pump'" in str(caught.value)


def test_bad_declarations():
    with pytest.raises(ox.ModelError, match="given 1 inputs, but is declared with 2"):
        ox.BlackBox(np.sum, 2, 1)(ca.MX.sym("x"))
    with pytest.raises(ox.ModelError, match="lower = 2 above upper = 1"):
        ox.BlackBox(np.sum, 2, 1, lower=2, upper=[3, 1])
    with pytest.raises(ox.ModelError, match="inputs=0"):
        ox.BlackBox(np.sum, 0, 1)


def test_nan_on_the_way_shortens_the_step():
    x, box = ca.MX.sym("x"), ox.BlackBox(lambda v: v - np.log(v) if v[0] > 0 else np.nan, 1, 1)
    assert ox.solve({"x": x, "f": box(x), "x0": 10}).x == pytest.approx(1, abs=1e-6)


def test_an_expression_is_kept_out_of_the_domain_too():
    fun = Recorded(lambda v: v - np.log(v))
    x, box = ca.MX.sym("x"), ox.BlackBox(fun, 1, 1, lower=1e-3)
    assert ox.solve({"x": x, "f": box(2 * x), "x0": 10}).x == pytest.approx(0.5, abs=1e-6)
    assert min(fun.points)[0] >= 1e-3


def test_a_function_may_change_its_argument_and_reuse_its_result():
    result = np.zeros(1)

    def careless(v):
        result[:] = v
        v[:] = 99
        return result

    solution = ox.solve(lq(lambda x, u: ox.BlackBox(careless, 1, 1)(u))[0])
    assert solution.objective == pytest.approx(LQ_OPTIMUM, abs=1e-7)


def test_nothing_is_remembered_from_one_solve_to_the_next():
    target, x = [1.0], ca.MX.sym("x")
    solver = ox.Solver({"x": x, "f": ox.BlackBox(lambda v: (v - target[0]) ** 2, 1, 1)(x)})
    first = solver.solve()
    target[0] = 2.0
    assert solver.solve(start=first).x == pytest.approx(2, abs=1e-6)


def test_ctrl_c_interrupts_a_slow_call():
    calls = []

    def slow(v):
        calls.append(v)
        if len(calls) == 5:
            threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGINT)).start()
            time.sleep(60)
        return v

    box, handler = ox.BlackBox(slow, 1, 1, vectorized=True), signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        ox.solve(lq(lambda x, u: box(u))[0])
    assert len(calls) == 5
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_box_lives_as_long_as_its_expressions_and_no_longer():
    fun = Recorded(lambda v: v)
    reference, ocp = weakref.ref(fun), lq(lambda x, u, fun=fun: ox.BlackBox(fun, 1, 1)(u))[0]
    del fun
    gc.collect()
    assert ox.solve(ocp).objective == pytest.approx(LQ_OPTIMUM, abs=1e-7)
    del ocp
    gc.collect()
    ox.BlackBox(np.sin, 1, 1)  # a new box clears out those that nothing uses
    gc.collect()
    assert reference() is None


class Cube(ca.Callback):
    def __init__(self, options, fail_at=None):
        super().__init__()
        self.calls, self.fail_at = 0, fail_at
        self.construct("cube", options)

    def eval(self, arguments):
        self.calls += 1
        if self.calls == self.fail_at:
            raise ZeroDivisionError("the user's own")
        return [arguments[0] + arguments[0] ** 3]


def test_a_callback_with_casadis_differences():
    cube = Cube({"enable_fd": True})
    solution = ox.solve(lq(lambda x, u: cube(u))[0], mesh=ox.Radau(3))
    truth = ox.solve(lq(lambda x, u: u + u**3)[0], mesh=ox.Radau(3))
    assert solution.plugin == "partitioned-secant"
    assert solution.objective == pytest.approx(truth.objective, abs=1e-6)


def test_a_callback_without_derivatives_is_named():
    cube = Cube({})
    with pytest.raises(ox.ModelError, match=r"'cube'.*BlackBox"):
        ox.solve(lq(lambda x, u: cube(u))[0])


@pytest.mark.parametrize("fail_at", [5, 300])
def test_a_callbacks_exception_reaches_the_caller(fail_at):
    cube = Cube({"enable_fd": True}, fail_at)
    with pytest.raises(ZeroDivisionError, match="the user's own"):
        ox.solve(lq(lambda x, u: cube(u))[0], mesh=ox.Radau(3))
    assert cube.calls == fail_at


def lq_through(fun, **keywords):
    box = ox.BlackBox(fun, 2, 1, name="rate", **keywords)
    return lq(lambda x, u: box(ca.vertcat(x, u)))[0]


@pytest.mark.parametrize(
    ("slopes", "words"),
    [([0, 2], "by input 1 is given as 2, but differences give 1"), ([0.3, 1], "by input 0")],
)
def test_a_wrong_jacobian_is_no_success(slopes, words):
    with pytest.warns(ox.ConvergenceWarning, match=f"'rate'.*{words}"):
        assert not ox.solve(lq_through(lambda v: v[1], jacobian=lambda v: [slopes])).success


@pytest.mark.parametrize(
    ("fun", "slope", "x0", "lower"),
    [
        (lambda v: 1e9 + (v - 1) ** 2, lambda v: 2 * (v - 1), 3, None),
        (lambda v: np.cosh(40 * v), lambda v: 40 * np.sinh(40 * v), 0.1, None),
        (lambda v: v**1.5 + v, lambda v: 1.5 * v**0.5 + 1, 1, 0),
        (lambda v: np.maximum(v, 0) ** 2, lambda v: 2 * np.maximum(v, 0), 1, None),
        (lambda v: np.float32(2 + (v - 1) ** 2), lambda v: 2 * (v - 1), 3, None),
        (lambda v: 2 + (v - 1) ** 2 + 1e-7 * np.sin(1e9 * v), lambda v: 2 * (v - 1), 3, None),
    ],
)
def test_a_right_jacobian_is_never_doubted(fun, slope, x0, lower):
    x = ca.MX.sym("x")
    box = ox.BlackBox(fun, 1, 1, jacobian=slope, lower=lower)
    assert ox.solve({"x": x, "f": box(x), "x0": x0}).success


def test_a_vectorised_box_that_mixes_its_points_is_named():
    ocp = lq_through(lambda v: v[1] + 0.1 * v[0] * np.linalg.norm(v), vectorized=True)
    with pytest.warns(ox.ConvergenceWarning, match="'rate' is vectorised.*axis=0"):
        ox.solve(ocp, max_iter=3)


def test_outputs_with_two_decimals_are_not_taken_for_flat():
    with pytest.warns(ox.ConvergenceWarning, match="has noise"):
        solution = ox.solve(lq_through(lambda v: round(v[1], 2)), max_iter=10)
    assert solution.objective == pytest.approx(LQ_OPTIMUM, abs=0.01)


@pytest.mark.parametrize("knee", np.linspace(0, 0.2, 9))
def test_an_output_that_is_saturated_at_the_guess_is_not_taken_for_noise(knee):
    solution = ox.solve(lq_through(lambda v: v[1] + max(v[1] - knee, 0) ** 2), mesh=ox.Radau(3))
    assert "noise" not in solution.message


def test_stop_iteration_is_an_exception_like_any_other():
    with pytest.raises(StopIteration):
        ox.solve(lq_through(lambda v: next(iter(()))))


def test_a_box_takes_an_array_of_symbols_and_refuses_nonsense():
    box, x = ox.BlackBox(np.cumsum, 2, 2), ca.MX.sym("x")
    doubled = ca.Function("f", [x], [box(np.array([x, 2 * x], dtype=object))])
    assert doubled(1.0).full().ravel() == pytest.approx([1, 3])
    for wrong, words in (
        (lambda: box("ab"), "Expected numbers"),
        (lambda: ox.BlackBox(abs, 1, 1, noise="1e-3"), "relative error"),
        (lambda: ox.BlackBox(abs, 10**9, 1), "limited to"),
    ):
        with pytest.raises(ox.ModelError, match=words):
            wrong()

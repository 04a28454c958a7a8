"""Elements found in dictionaries: they add up to the problem, in its true blocks."""

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.driver.core import to_nlp
from ocp_ext.frontends.casadi import tape
from ocp_ext.hessian.curvature import ExactHessian
from ocp_ext.nlp.evaluator import Evaluator


def assert_same_problem(problem, nlp, rng):
    """Against CasADi's own values, Jacobian and Hessian."""
    x, p = problem["x"], problem.get("p", type(problem["x"])(0, 1))
    rows = ca.vertcat(problem["f"], problem.get("g", []))
    at, values, lam = rng.uniform(0.5, 1, nlp.n), rng.uniform(0.5, 1, p.numel()), rng.random(nlp.m)
    hessian = ca.hessian(ca.dot(ca.DM([1, *lam]), rows), x)[0]
    truth = ca.Function("truth", [x, p], [rows, ca.jacobian(rows, x), hessian])(at, values)
    evaluator = Evaluator(nlp, nlp.instance({"p": values}))
    found = (
        np.hstack(evaluator.values(at))[:, None],
        np.vstack([evaluator.derivatives(at)[0], evaluator.jacobian(at).toarray()]),
        ExactHessian(evaluator).matrix(at, 1.0, lam).toarray(),
    )
    for own, true in zip(found, truth, strict=True):
        np.testing.assert_allclose(own, true.full(), rtol=1e-9, atol=1e-9)


def structure(problem, **keywords):
    nlp = to_nlp(problem, None, **keywords)
    assert_same_problem(problem, nlp, np.random.default_rng(0))
    return nlp, nlp.details()["partition"], nlp.details()["linking"]


@pytest.mark.parametrize("seed", range(24))
def test_random_graphs_with_shared_parts_add_up(seed):
    rng = np.random.default_rng(seed)
    kind = ca.SX if seed % 2 else ca.MX
    x, p = kind.sym("x", int(rng.choice([3, 50]))), kind.sym("p", 2)
    pool = [*ca.vertsplit(x), *ca.vertsplit(p) * 3, kind(2.5)]
    operations = [
        *[lambda a, b: a + b, lambda a, b: a - 0.3 * b, lambda a, b: 1.5 - a] * 2,
        lambda a, b: a * b,
        lambda a, b: x[0] * a,
        lambda a, b: a / p[0],
        lambda a, b: a / (1 + b**2),
        lambda a, b: ca.sin(a),
        lambda a, b: ca.tanh(a) ** 3,
        lambda a, b: ca.if_else(a > 0.7, b, a),
    ]
    for _ in range(150):
        a, b = (pool[i] for i in rng.integers(len(pool), size=2))
        pool.append(operations[rng.integers(len(operations))](a, b))
    g = ca.vcat([pool[i] for i in rng.integers(len(pool), size=40)])
    structure({"x": x, "p": p, "f": sum(pool[-30:]), "g": g})


def rocket(steps, scheme, order=None):
    """A free final time, with the variables in any order."""
    tf, z = ca.SX.sym("tf"), ca.SX.sym("z", 3, steps + 1)
    rates = ca.vertcat(z[1, :], z[2, :] - z[1, :] ** 2 * ca.exp(-z[0, :]))
    mean = rates[:, :-1] if scheme == "euler" else (rates[:, :-1] + rates[:, 1:]) / 2
    x = ca.vertcat(tf, ca.vec(z))
    g = ca.vec(z[:2, 1:] - z[:2, :-1] - tf / steps * mean)
    rng = np.random.default_rng(order)
    if order is not None:
        x, g = x[rng.permutation(x.numel())], g[rng.permutation(g.numel())]
    return {"x": x, "f": tf * ca.sumsqr(z[2, :]), "g": g}


@pytest.mark.parametrize("order", [None, 1])
@pytest.mark.parametrize("scheme", ["euler", "trapezoid"])
def test_a_free_final_time_links_small_blocks(scheme, order):
    nlp, partition, linking = structure(rocket(40, scheme, order))
    assert linking == ("tf",)
    assert max(partition) <= 4
    assert len(nlp.elements) <= 4


def test_estimated_parameters_link_the_measurements():
    theta, y = ca.SX.sym("theta", 3), ca.SX.sym("y", 60)
    t = np.linspace(0, 1, 60)
    g = theta[0] * ca.exp(theta[1] * y) + theta[2] * y - t
    nlp, partition, linking = structure({"x": ca.vertcat(y, theta), "f": ca.sumsqr(y - t), "g": g})
    assert linking == ("theta_0", "theta_1", "theta_2")
    assert partition == {4: 60}
    assert len(nlp.elements) <= 2


def test_a_chain_falls_into_overlapping_blocks():
    x = ca.SX.sym("x", 100)
    f = 100 * ca.sumsqr(x[1:] - x[:-1] ** 2) + ca.sumsqr(1 - x[:-1])
    nlp, partition, linking = structure({"x": x, "f": f})
    assert (partition, linking) == ({2: 99}, ())
    assert len(nlp.elements) <= 3


def test_coupling_in_the_objective_alone_makes_a_block():
    x, y, z = (ca.SX.sym(name) for name in "xyz")
    problem = {"x": ca.vertcat(x, z, y), "f": (x - y) ** 2 + (x - 1) ** 2 + z**2}
    solution = ox.solve({**problem, "g": ca.vertcat(x, y), "ubg": 5}, "partitioned-bfgs")
    np.testing.assert_allclose(solution.x, [1, 0, 1], atol=1e-6)
    assert sorted(solution.blocks.toarray().tolist()) == [[0, 1, 0], [1, 0, 1]]


def test_irregular_terms_share_few_elements():
    x = ca.SX.sym("x", 60)
    nlp, partition, _ = structure({"x": x, "f": sum(x[i] ** (i + 2) for i in range(60))})
    assert partition == {1: 60}
    assert len(nlp.elements) <= 16


def test_single_shooting_with_parameters_does_not_blow_up():
    u, a = ca.SX.sym("u", 230), ca.SX.sym("a", 2, 2)
    state, linear, rows = ca.SX.ones(2), ca.SX.ones(2), []
    for k in range(230):
        state = state + 0.01 * ca.vertcat(state[1], u[k] - ca.sin(state[0]))
        linear = 0.6 * a @ linear + u[k]
        rows += [state[0], linear[0]] * (k % 40 == 0)
    rows = ca.vertcat(ca.sumsqr(state), *rows)
    nlp = to_nlp({"x": u, "p": ca.vec(a), "f": rows[0], "g": rows[1:]}, None)
    at, values = np.linspace(0, 1, 230), [0.9, 0.1, 0.2, 0.7]
    found = np.hstack(Evaluator(nlp, nlp.instance({"p": values})).values(at))
    np.testing.assert_allclose(found[:, None], ca.Function("f", [u, ca.vec(a)], [rows])(at, values))
    assert sum(element.function.n_instructions() for element in nlp.elements) < 30_000


@pytest.mark.parametrize("style", ["loop", "map", "accumulate"])
def test_a_long_step_is_read_once(style, monkeypatch):
    rng, steps, sizes = np.random.default_rng(0), 20, []
    state, inputs = ca.MX.sym("state", 2), ca.MX.sym("inputs", 2)
    hidden = ca.tanh(ca.DM(rng.random((12, 4))) @ ca.vertcat(state, inputs))
    outputs = [state + ca.DM(rng.random((2, 12))) @ hidden / 20, ca.sumsqr(hidden), state[0]]
    step = ca.Function("step", [state, inputs], outputs)
    x, u, tf, p = (
        ca.MX.sym("x", 2, steps),
        ca.MX.sym("u", 1, steps),
        ca.MX.sym("tf"),
        ca.MX.sym("p", 2),
    )
    before, given = ca.horzcat(p, x[:, :-1]), ca.vertcat(u, ca.repmat(tf, 1, steps))
    if style == "loop":
        parts = zip(*(step(before[:, k], given[:, k]) for k in range(steps)), strict=True)
        after, costs, _ = map(ca.hcat, parts)
    else:
        after, costs, _ = (
            step.map(steps)(before, given) if style == "map" else step.mapaccum(steps)(p, given)
        )
    original = tape.separate_graph
    monkeypatch.setattr(
        tape, "separate_graph", lambda g, *a: sizes.append(len(g)) or original(g, *a)
    )
    problem = {"x": ca.veccat(x, u, tf), "p": p, "f": ca.sum2(costs), "g": ca.vec(after - x)}
    _, partition, linking = structure(problem)
    assert sizes[0] < 20 * steps
    if style != "accumulate":
        assert (partition, linking) == ({2: 1, 4: steps - 1}, ("tf",))


def test_what_only_mx_can_do_is_left_whole():
    x = ca.MX.sym("x", 3)
    problem = {"x": x, "f": ca.logsumexp(x) + ca.sumsqr(x)}
    assert structure(problem)[1] == {3: 1}
    np.testing.assert_allclose(ox.solve(problem, "partitioned-secant").x, -1 / 6, atol=1e-7)


def test_a_dense_product_is_not_expanded():
    x, matrix = ca.MX.sym("x", 210), np.random.default_rng(0).random((210, 210))
    nlp = to_nlp({"x": x, "f": ca.sumsqr(ca.DM(matrix) @ x - 1)}, None)
    assert nlp.details()["partition"] == {210: 1}
    assert nlp.elements[0].function.n_instructions() < 100


def test_a_long_vectorised_objective_keeps_its_bounds():
    opti = ca.Opti()
    x = opti.variable(3000)
    opti.minimize(ca.sumsqr(x - 2))
    opti.subject_to(2 * x + 1 <= 3)
    nlp = to_nlp(opti, None)
    assert (nlp.m, nlp.elements[0].points) == (0, 1)
    assert (nlp.instance({}).ubx == 1).all()


def test_given_blocks_take_the_place_of_those_found():
    problem = rocket(12, "euler")
    pairs = [range(1 + 6 * k, min(7 + 6 * k, 40)) for k in range(7)]
    for blocks in (pairs, [problem["x"][list(own)] for own in pairs]):
        _, partition, linking = structure(problem, blocks=blocks)
        assert (partition, linking) == ({7: 6, 2: 1}, ("tf",))


@pytest.mark.parametrize(
    ("blocks", "message"),
    [([[0], [1]], "couples x_0 with x_1"), ([[0, 7]], "from 0 to 1"), (3, "must be a list")],
)
def test_wrong_blocks_are_refused(blocks, message):
    x = ca.SX.sym("x", 2)
    with pytest.raises(ox.ModelError, match=message):
        ox.solve({"x": x, "f": (x[0] - x[1]) ** 2}, blocks=blocks)

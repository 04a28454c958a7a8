import pickle

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox

c, y, k = ca.MX.sym("c", 2), ca.MX.sym("y"), ca.MX.sym("k")
x, stray = ca.MX.sym("x"), ca.MX.sym("stray")


def declare(**changes):
    given = {"setpoints": c, "outputs": y, "cost": y + ca.sumsqr(c), "model": c[0] - c[1]}
    return ox.SetpointProblem(**{**given, "lower": -1, "upper": [1, 3], **changes})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"setpoints": 2 * c}, "setpoints must be plain symbols"),
        ({"outputs": ca.SX.sym("y")}, "outputs must be a CasADi MX"),
        ({"outputs": c}, "symbol twice"),
        ({"outputs": []}, "at least one"),
        ({"cost": c}, "cost has 2 entries"),
        ({"cost": y + stray}, "cost depends on stray"),
        ({"cost": y + k, "parameters": k}, "cost depends on k"),
        ({"model": y}, "model depends on y"),
        ({"model": c}, "model has 2 entries.*: y"),
        ({"model": None}, "Give a model"),
        ({"model": ca.log(c[0])}, "model gives y = -inf"),
        ({"model": None, "equations": [y - c[0], y]}, "2 equations for 1 unknowns"),
        ({"model": None, "equations": y**2 + 1}, "no isolated solution"),
        ({"model": None, "equations": y <= c[0]}, "inequality"),
        ({"plant": 3}, "plant is 3"),
        ({"lower": [0, 0, 0]}, r"one for each of c\[0\], c\[1\]"),
        ({"lower": [2, 0]}, r"bounds of c\[0\]"),
        ({"lower": np.nan}, "NaN"),
        ({"guess": [0, 4]}, r"guess of c\[1\] is 4"),
        ({"move_limit": [1, 0]}, r"move_limit of c\[1\]"),
        ({"noise": -1}, "noise of y"),
        ({"scale": 0}, r"scale of c\[0\]"),
        ({"constraints": [y - 1]}, r"constraints\[0\].*relation"),
        ({"constraints": [False]}, "never hold"),
        ({"constraints": {"purity": y <= stray}}, "purity depends on stray"),
        ({"constraints": [c[0] * c[1] == 1]}, "nonlinear equality"),
    ],
)
def test_a_wrong_declaration_is_explained(changes, message):
    with pytest.raises(ox.ModelError, match=message):
        declare(**changes)


def test_defaults():
    problem = declare(lower=[2, -1], upper=[None, 3])
    assert problem.guess.tolist() == [2, 1]
    assert problem._data.scale.tolist() == [2, 4]
    for model, neutral in ((c[0] + k, 0), (c[0] * k, 1), (c[0] / k, 1)):
        assert declare(model=model, parameters=k)._data.parameter_guess == neutral


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_every_form_of_relation_gives_rows_that_are_at_most_zero(kind):
    c, y = kind.sym("c", 2), kind.sym("y")
    relations = [c <= 1, y >= 2, (y >= -3) <= 4, ca.vertcat(c[0] == c[1], y <= c[0])]
    problem = declare(setpoints=c, outputs=y, cost=y, model=c[0], constraints=relations)._data
    rows = problem.performance(np.array([3.0, 5.0]), np.array([10.0])).values[1:]
    assert problem.violations(rows).tolist() == [2, 4, 0, 0, 6, 2, 7]
    assert problem.needs_outputs.tolist() == [False, False, True, True, True, False, True]


@pytest.mark.parametrize(
    "implicit",
    [
        {"model": None, "equations": 1e8 * (y**2 - k * ca.exp(c[0] + 3 * c[1]))},
        {"model": None, "equations": [ca.log(y) == (ca.log(k) + c[0] + 3 * c[1]) / 2]},
        {"model": 1e-6 * x, "states": x, "equations": x**2 - 1e12 * k * ca.exp(c[0] + 3 * c[1])},
    ],
)
def test_equations_give_the_outputs_and_slopes_of_the_explicit_model(implicit):
    model = declare(parameters=k, parameter_guess=2, state_lower=0, **implicit)._data.model
    for setpoints in np.random.default_rng(0).uniform(-1, [1, 3], (10, 2)):
        value = np.sqrt(3 * np.exp(setpoints @ [1, 3]))
        found = model(setpoints, np.array([3.0]))
        assert found.outputs == pytest.approx([value], rel=1e-9)
        assert found.by_setpoints[0] == pytest.approx([value / 2, 3 * value / 2], rel=1e-9)
        assert found.by_parameters[0] == pytest.approx([value / 6], rel=1e-9)


def test_a_missing_steady_state_is_nan_and_silent(capfd):
    model = declare(model=None, equations=y**2 - c[0] - 0.5)._data.model
    assert np.isnan(model(np.array([-1.0, 0.0]), np.zeros(0)).outputs).all()
    assert capfd.readouterr() == ("", "")


def test_other_plugins_and_casadi_solve_the_model_alone():
    problem = declare(model=None, equations=y - c[0] + c[1], constraints=[y >= -0.5])
    assert ox.solve(problem, "ipopt").x == pytest.approx([-0.25, 0.25, -0.5], abs=1e-6)
    arguments = problem.to_nlp()
    nlp = {key: arguments.pop(key) for key in "xfg"}
    solver = ca.nlpsol("s", "ipopt", nlp, {"ipopt.print_level": 0, "print_time": False})
    assert float(solver(**arguments)["f"]) == pytest.approx(-0.375, abs=1e-6)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_results_are_read_by_name_and_by_symbol(kind):
    c, y, k = kind.sym("c", 2), kind.sym("y"), kind.sym("k")
    problem = declare(
        setpoints=c,
        outputs=y,
        parameters=k,
        cost=y + ca.sumsqr(c),
        model=c[0] + k,
        plant=lambda c: c[0] - 2 * c[1],
        constraints={"cap": c[1] <= 0.5},
    )
    solution = ox.solve(problem)
    assert solution.value(c) == pytest.approx([-0.5, 0.5], abs=1e-3)
    assert np.array_equal(solution["c"], solution.x) and solution[c] is solution["c"]
    assert solution.value(y + ca.sumsqr(c)) == pytest.approx(solution.objective)
    assert (float(solution[y]), solution.value(k)) == pytest.approx((-1.5, -1), abs=1e-3)
    assert float(solution.multiplier("cap")) == pytest.approx(1, abs=1e-2)
    with pytest.raises(ox.ModelError, match="z are not set-points"):
        solution.value(kind.sym("z"))
    assert ox.solve(problem, "ipopt").value(c) == pytest.approx([-0.5, 0], abs=1e-6)


def test_a_problem_and_its_result_can_be_pickled():
    problem = declare(model=None, equations=y - c[0], plant=lambda c: c[0] - 2 * c[1])
    solution = pickle.loads(pickle.dumps(ox.solve(pickle.loads(pickle.dumps(problem)))))
    assert solution.x == pytest.approx([-0.5, 1], abs=1e-3)
    assert len(solution.runs) == solution.iterations

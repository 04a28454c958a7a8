import pickle

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from tests.three_ways import PROBLEMS, as_opti, solve_three_ways


def stock(opti):
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    return opti.solve()


def small():
    opti = ca.Opti()
    x = opti.variable(2, 2)
    y = opti.variable()
    top = opti.parameter()
    rules = [
        opti.bounded(0, ca.vec(x), top),
        -2 * y >= 1,
        x[0, 0] == 0.25,
        x[1, 0] ** 2 + y**2 <= 0.5,
        y + 3 == x[0, 1] + x[1, 1] + x[1, 0],
    ]
    opti.subject_to(rules)
    opti.minimize(ca.sumsqr(x - np.array([[1, 4], [2, 0.1]])) + (y - top) ** 2)
    opti.set_value(top, 1.5)
    return opti, x, y, top, rules


@pytest.mark.parametrize("plugin", ["auto", "partitioned-bfgs", "filter-sqp"])
def test_values_and_duals_are_optis_own(plugin):
    opti, x, y, top, rules = small()
    spare = opti.parameter(2)
    opti.set_value(spare, [1, 2])
    solution, truth = ox.solve(opti, plugin), stock(opti)
    for expression in (x, x[0, :], y * top * spare, opti.f, opti.lam_g, *map(opti.dual, rules)):
        assert np.shape(solution.value(expression)) == np.shape(truth.value(expression))
        np.testing.assert_allclose(solution.value(expression), truth.value(expression), atol=1e-5)
    for rule in rules:
        np.testing.assert_allclose(solution.dual(rule), truth.value(opti.dual(rule)), atol=1e-5)
    np.testing.assert_allclose(solution.g, truth.value(opti.g), atol=1e-6)
    np.testing.assert_allclose(solution.lam_g, truth.value(opti.lam_g), atol=1e-5)
    assert not solution.lam_x.any()


def test_parameters_change_without_a_rebuild():
    opti, x, _, top, _ = small()
    solver = ox.Solver(opti)
    for key in (top, "top"):
        assert solver.solve(parameters={key: 2}).value(x[0, 1]) == pytest.approx(2)
    opti.set_value(top, 1.2)
    assert solver.solve().value(x[0, 1]) == pytest.approx(1.2)
    with pytest.raises(ox.ModelError, match=r"x\[0, 0\] must be at least 0.25 and at most 0.1"):
        solver.solve(parameters={top: 0.1})


def test_a_slice_of_a_parameter_can_be_changed():
    opti = ca.Opti()
    x, target = opti.variable(2, 2), opti.parameter(2, 2)
    opti.minimize(ca.sumsqr(x - target))
    opti.set_value(target, ca.DM([[1, 2], [3, 4]]))
    solution = ox.solve(opti, parameters={target[0, :]: [5, 6]})
    np.testing.assert_allclose(solution.value(x), [[5, 6], [3, 4]])
    with pytest.raises(ox.ModelError, match="nor a slice"):
        ox.solve(opti, parameters={target[0, 1] + 1: 5})


@pytest.mark.parametrize("change", ["add", "replace", "objective"])
def test_a_changed_opti_is_seen(change):
    opti, _, y, _, rules = small()
    solver, later = ox.Solver(opti), y <= -3
    solution = solver.solve()
    if change == "replace":
        opti.subject_to()
        opti.subject_to(rules[1:])
    opti.minimize(y**2) if change == "objective" else opti.subject_to(later)
    with pytest.raises(ox.ModelError, match="have changed"):
        solver.solve()
    with pytest.raises(ox.ModelError, match="not a constraint"):
        solution.dual(later)


def test_warm_starts():
    opti, *_ = small()
    solver = ox.Solver(opti)
    cold = solver.solve()
    assert cold.iterations > 3
    assert solver.solve(start=cold).iterations <= 3
    assert ox.solve(opti, start=cold).iterations <= 3
    opti.set_initial(opti.x, cold.x)
    opti.set_initial(opti.lam_g, cold.lam_g)
    assert ox.solve(opti).iterations <= 3


def test_a_plugin_for_bounds_takes_bounds_written_as_constraints():
    opti = ca.Opti()
    x = opti.variable(2)
    opti.minimize(ca.sumsqr(x - [3, 0.5]))
    opti.subject_to(opti.bounded(0, x, 1))
    np.testing.assert_allclose(ox.solve(opti, "limited-integrator").value(x), [1, 0.5], atol=1e-6)


def test_conflicting_rows_are_named_by_their_lines():
    opti = ca.Opti()
    x = opti.variable()
    opti.subject_to(x >= 1)
    opti.subject_to(x <= 0)
    with pytest.warns(ox.ConvergenceWarning):
        solution = ox.solve(opti)
    assert solution.violation >= 0.5
    assert "x >= 1" in solution.message
    assert "x <= 0" in solution.message


def test_a_measured_state_beyond_its_limit_is_infeasible_and_no_error():
    opti = ca.Opti()
    x, measured = opti.variable(3), opti.parameter()
    opti.subject_to([x <= 1, x[0] == measured])
    opti.minimize(ca.sumsqr(x))
    opti.set_value(measured, 0.5)
    with pytest.warns(ox.ConvergenceWarning):
        assert ox.Solver(opti).solve(parameters={measured: 2}).status is ox.Status.INFEASIBLE


def test_wrong_models_are_refused_by_name():
    opti = ca.Opti()
    with pytest.raises(ox.ModelError, match="empty"):
        ox.solve(opti)
    count = opti.variable()
    price = opti.parameter()
    opti.minimize((count - price) ** 2)
    with pytest.raises(ox.ModelError, match="price has no value"):
        ox.solve(opti)
    solution = ox.solve(opti, parameters={price: 2})
    with pytest.raises(ox.ModelError, match="not a constraint"):
        solution.dual(count >= 0)
    with pytest.raises(ox.ModelError, match="stranger is not part"):
        solution.value(ca.MX.sym("stranger"))
    opti.set_domain(count, "integer")
    with pytest.raises(ox.ModelError, match="count is integer"):
        ox.solve(opti)


def test_a_semidefinite_constraint_is_refused():
    opti = ca.Opti("conic")
    x = opti.variable(2, 2, "symmetric")
    opti.minimize(ca.trace(x))
    opti.subject_to(x >= ca.DM.eye(2))
    with pytest.raises(ox.ModelError, match="is a semidefinite constraint"):
        ox.solve(opti)


def test_the_users_scales_are_used():
    opti = ca.Opti()
    x = opti.variable()
    opti.set_linear_scale(x, 1024, 100)
    opti.set_initial(x, 500)
    opti.minimize((x - 3) ** 2)
    solver = ox.Solver(opti)
    instance = solver._driver.nlp.instance({})
    assert instance.guess == [500]
    assert solver._driver.nlp.given_scale_factors()[0] == [1024]
    assert solver.solve().value(x) == pytest.approx(3, abs=1e-5)


def test_compare_and_pickling():
    opti, *_ = small()
    table = ox.compare(opti, ["partitioned-bfgs"])
    objective = table["ipopt"].objective
    assert table["partitioned-bfgs"].objective == pytest.approx(objective)
    copy = pickle.loads(pickle.dumps(ox.Solver(opti)))
    assert copy.solve(parameters={"top": 1.5}).objective == objective


@pytest.mark.parametrize("plugin", ["partitioned-bfgs", "partitioned-secant"])
@pytest.mark.parametrize(
    "name", ["Van der Pol", "heater in SI units", "brachistochrone", "car, least time"]
)
def test_three_ways_of_writing_a_problem_agree(name, plugin):
    solutions = solve_three_ways(PROBLEMS[name], plugin, 15).values()
    objectives, iterations = zip(*((s.objective, s.iterations) for s in solutions), strict=True)
    assert objectives == pytest.approx([objectives[0]] * 3, rel=2e-6)
    assert max(iterations) <= 1.5 * min(iterations)
    assert all(max(solution.partition) <= 4 for solution in solutions)


def test_a_loop_gives_as_many_elements_at_any_length():
    problem = PROBLEMS["Van der Pol, free time"]
    short, long = (ox.Solver(as_opti(problem, count))._driver.nlp for count in (8, 24))
    assert len(short.elements) == len(long.elements) <= 2
    assert long.details()["linking"] == ("tf",)

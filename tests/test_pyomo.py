"""Pyomo models through `ox.solve` and `SolverFactory`."""

import copy
import gc
import io
import pickle
import weakref

import numpy as np
import pyomo.environ as pyo
import pytest

import ocp_ext as ox
import ocp_ext.pyomo
from ocp_ext.frontends.pyomo import nlp as pyomo_program
from ocp_ext.solution.solution import Internals

GENERAL = ["auto", "ipopt-lbfgs", "partitioned-bfgs", "partitioned-secant", "filter-sqp"]
HS071 = 17.0140173


def with_suffixes(m):
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    m.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.ipopt_zU_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def hs071():
    m = pyo.ConcreteModel()
    x = m.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.radius = pyo.Param(initialize=40, mutable=True)
    m.squares = pyo.Expression(expr=sum(x[i] ** 2 for i in x))
    m.part = pyo.Block()
    m.part.product = pyo.Constraint(expr=pyo.prod(x.values()) >= 25)
    m.sphere = pyo.Constraint(expr=m.squares == m.radius)
    m.goal = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    return with_suffixes(m)


def values(m):
    return [variable.value for variable in m.component_data_objects(pyo.Var)]


@pytest.mark.parametrize("plugin", GENERAL)
def test_the_factory_loads_values_and_multipliers(plugin, capfd):
    m = hs071()
    results = pyo.SolverFactory("ocp_ext").solve(m, plugin=plugin)
    pyo.assert_optimal_termination(results)
    assert m.goal() == pytest.approx(HS071) == results.ocp_ext.objective
    assert [m.dual[m.part.product], m.dual[m.sphere]] == pytest.approx([0.552294, -0.161469], 1e-4)
    assert m.ipopt_zL_out[m.x[0]] == pytest.approx(1.087871, 1e-4)
    assert capfd.readouterr() == ("", "")
    results.write(ostream=io.StringIO())


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_each_multiplier_is_the_objectives_slope_in_its_limit(sense):
    def solved(limits):
        m = with_suffixes(pyo.ConcreteModel())
        m.x = pyo.Var(range(6))
        m.x[0].setlb(limits[0])
        m.x[1].setub(limits[1])
        m.one = pyo.Constraint(expr=-2 * m.x[2] >= limits[2])
        m.pinned = pyo.Constraint(expr=3 * m.x[3] == limits[3])
        m.ranged = pyo.Constraint(expr=(-9, m.x[4] + m.x[5] ** 3, limits[4]))
        distance = (m.x[0] + 3) ** 2 + sum((m.x[i] - 3) ** 2 for i in range(1, 6))
        m.goal = pyo.Objective(expr=int(sense) * distance, sense=sense)
        return m, ox.solve(m, tol=1e-10)

    m, solution = solved(np.ones(5))
    slopes = [(solved(1 + step)[1].objective - m.goal()) / 1e-5 for step in 1e-5 * np.eye(5)]
    duals = [m.dual[row] for row in (m.one, m.pinned, m.ranged)]
    assert [m.ipopt_zL_out[m.x[0]], m.ipopt_zU_out[m.x[1]], *duals] == pytest.approx(slopes, 1e-3)
    assert solution.dual(m.ranged) == m.dual[m.ranged]


def test_the_signs_of_duals_in_two_known_cases():
    m = with_suffixes(pyo.ConcreteModel())
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.row, m.goal = pyo.Constraint(expr=m.x - m.y**2 == 0), pyo.Objective(expr=m.x)
    ox.solve(m)
    assert m.dual[m.row] == pytest.approx(1)
    m = with_suffixes(pyo.ConcreteModel())
    m.x, m.y = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    m.rows = pyo.Constraint([0, 1], rule=lambda m, i: (m.x + m.y <= 4, m.x <= 3)[i])
    m.goal = pyo.Objective(expr=3 * m.x + 2 * m.y, sense=pyo.maximize)
    solution = ox.solve(m)
    assert solution.objective == pytest.approx(11)
    assert (
        solution.dual(m.rows)
        == pytest.approx({0: 2, 1: 1})
        == {i: m.dual[m.rows[i]] for i in (0, 1)}
    )


@pytest.fixture
def translations(monkeypatch):
    made, original = [], pyomo_program.Translation
    monkeypatch.setattr(pyomo_program, "Translation", lambda m: made.append(1) or original(m))
    return made


def test_changed_numbers_need_no_new_translation(translations):
    m, factory = hs071(), pyo.SolverFactory("ocp_ext")
    m.x[0].fix(1)
    factory.solve(m)
    m.radius, m.x[0] = 30, 1.5
    m.x[3].setlb(1.7)
    factory.solve(m)
    assert (m.squares(), m.x[0].value, m.x[3].value) == pytest.approx((30, 1.5, 1.7))
    solution = ox.solve(m, parameters={"radius": 35, "x[0]": 1.2})
    assert (solution.value(m.squares), solution.value(m.radius)) == pytest.approx((35, 35))
    assert (m.radius.value, m.x[0].value) == (30, 1.5)
    assert len(translations) == 1


def test_a_parameters_value_is_that_of_the_solve():
    m = hs071()
    m.x[0].fix(1)
    parts = Internals(ox.solve(m, parameters={"radius": 35})).require_context("solve")
    m.x[0] = 2
    assert parts.nlp.parameter_value(m.radius, parts.instance) == 35
    assert parts.nlp.parameter_value("x[0]", parts.instance) == 1


CHANGES = {
    "deactivate": lambda m: m.part.deactivate(),
    "add": lambda m: m.add_component("more", pyo.Constraint(expr=m.x[1] + m.x[0] <= 5)),
    "fix": lambda m: m.x[1].fix(4),
    "named": lambda m: m.squares.set_value(m.squares.expr + m.x[1]),
    "row": lambda m: m.sphere.set_value(m.squares == 30),
    "objective": lambda m: m.goal.set_value(m.goal.expr + m.x[1]),
    "sense": lambda m: m.goal.set_sense(pyo.maximize),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_structure_is_seen(change):
    m = hs071()
    solver = ox.Solver(m)
    first = solver.solve()
    CHANGES[change](m)
    fresh = m.clone()
    with pytest.raises(ox.ModelError, match="has changed"):
        solver.solve()
    assert ox.solve(m).objective == ox.solve(fresh).objective != pytest.approx(HS071)
    if change != "fix":
        assert ox.solve(m, start=first).success


def test_a_change_before_the_first_solve_is_seen():
    m = hs071()
    solver = ox.Solver(m)
    m.part.deactivate()
    with pytest.raises(ox.ModelError, match="has changed"):
        solver.solve()


def test_one_solver_starts_from_the_users_guess_each_time():
    solver = ox.Solver(hs071(), "partitioned-bfgs")
    runs = [solver.solve(parameters={"radius": radius}).history for radius in (40, 30, 40)]
    assert [step.objective for step in runs[0]] == [step.objective for step in runs[2]]


def test_ipopts_suffixes_give_a_warm_start():
    m = hs071()
    ox.solve(m)
    for side in "LU":
        m.add_component(f"ipopt_z{side}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
        m.component(f"ipopt_z{side}_in").update(m.component(f"ipopt_z{side}_out"))
    assert ox.solve(m).iterations <= 3


def test_a_failed_solve_leaves_the_model_as_it_was():
    m = hs071()
    m.x[2] = None
    before, factory = values(m), pyo.SolverFactory("ocp_ext")
    factory.options["max_iter"] = 2
    conditions = []
    for keywords in ({}, {"options_string": "max_iter=99", "timelimit": 1e-9}):
        with pytest.warns(ox.ConvergenceWarning):
            conditions.append(factory.solve(m, **keywords).solver.termination_condition)
    m.radius = 200
    with pytest.warns(ox.ConvergenceWarning, match="sphere"):
        conditions.append(factory.solve(m, options={"max_iter": 500}).solver.termination_condition)
    assert conditions == ["maxIterations", "maxTimeLimit", "infeasible"]
    assert values(m) == before
    assert not m.dual


def test_a_parameter_that_makes_two_limits_conflict_gives_infeasibility():
    m = hs071()
    m.least = pyo.Param(initialize=1, mutable=True)
    m.floor = pyo.Constraint(expr=m.x[0] >= m.least)
    ox.solve(m)
    m.least = 6
    with pytest.warns(ox.ConvergenceWarning, match="floor"):
        assert ox.solve(m).status is ox.Status.INFEASIBLE


def test_results_can_be_loaded_later():
    m = hs071()
    before = values(m)
    results = pyo.SolverFactory("ocp_ext", plugin="filter-sqp").solve(m, load_solutions=False)
    assert values(m) == before
    m.solutions.load_from(results)
    assert m.goal() == pytest.approx(HS071)
    assert m.dual[m.sphere] == pytest.approx(-0.161469, 1e-4)
    assert m.ipopt_zL_out[m.x[0]] == pytest.approx(1.087871, 1e-4)


def test_tee_and_options(capsys):
    with pyo.SolverFactory("ocp_ext") as factory:
        assert factory.available()
        options = {"mu_strategy": "adaptive", "tol": "1e-9", "pairs": 3}
        results = factory.solve(hs071(), plugin="partitioned-bfgs", tee=True, options=options)
        assert len(capsys.readouterr().out.splitlines()) == results.solver.iterations + 4
        with pytest.raises(ox.ModelError, match="no IPOPT option 'maxiter'"):
            factory.solve(hs071(), options={"maxiter": 1})
        with pytest.raises(ox.ModelError, match="Did you mean 'timelimit'"):
            factory.solve(hs071(), timelimt=1)


def test_what_scripts_for_pyomos_ipopt_interface_say(tmp_path, capfd):
    m, log = hs071(), tmp_path / "solve.log"
    m.unused = pyo.Var(initialize=1)
    factory = pyo.SolverFactory("ocp_ext:partitioned-bfgs", executable="ipopt", validate=False)
    factory.options.update({"halt_on_ampl_error": "yes", "OF_mu_init": 0.01, "max_iter": 1e3})
    results = factory.solve(
        m, logfile=log, file_determinism=10, options={"max_iter": 1}, options_string="max_iter=99"
    )
    assert results.ocp_ext.plugin == "partitioned-bfgs"
    assert len(log.read_text().splitlines()) == results.solver.iterations + 4
    assert (m.unused.stale, m.x[0].stale) == (True, False)
    m.solutions.store_to(results)
    assert (
        results.solution(0).variable["x[1]"]["Value"] == m.x[1].value == pytest.approx(4.743, 1e-4)
    )
    assert capfd.readouterr() == ("", "")
    with pytest.raises(ox.ModelError, match="Did you mean 'plugin'"):
        pyo.SolverFactory("ocp_ext", plugn="ipopt").solve(m)


@pytest.mark.parametrize("mutable", [False, True])
def test_a_power_law_is_fitted_to_data_that_include_zero(mutable):
    m = pyo.ConcreteModel()
    m.a, m.n = pyo.Var(initialize=1), pyo.Var(initialize=1.5)
    m.x = pyo.Param(range(4), initialize=lambda _, i: i, mutable=mutable)
    m.misfit = pyo.Objective(expr=sum((m.a * m.x[i] ** m.n - 3 * i**2) ** 2 for i in range(4)))
    assert ox.solve(m).objective < 1e-12
    assert values(m) == pytest.approx([3, 2])


def test_a_block_is_solved_by_itself():
    m = hs071()
    m.part.goal = pyo.Objective(expr=m.squares)
    pyo.SolverFactory("ocp_ext").solve(m.part)
    assert values(m) == pytest.approx([5**0.5] * 4)


def test_no_objective_is_a_feasibility_problem():
    m = hs071()
    m.goal.deactivate()
    m.unused, m.idle = pyo.Var(), pyo.Var(initialize=1)
    assert ox.solve(m).objective == 0
    assert (m.idle.stale, m.x[0].stale) == (True, False)
    assert m.squares() == pytest.approx(40)
    assert m.unused.value is None


def test_scaling_factors_are_used_and_results_stay_in_the_users_units():
    m = hs071()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x, 0.25), (m.x[1], 0.5), (m.sphere, 1 / 64), (m.goal, 1 / 16)])
    solution = ox.solve(m)
    context = Internals(solution).context
    scaling, program = context.scaling, context.nlp
    assert dict(zip(map(str, program.variables), scaling.variables, strict=True)) == {
        f"x[{i}]": 2 if i == 1 else 4 for i in range(4)
    }
    assert (scaling.objective, scaling.functions[1]) == (16, 64)
    assert (solution.objective, m.dual[m.sphere]) == pytest.approx((HS071, -0.161469), 1e-4)


def test_blocks_may_be_pyomo_components():
    m = pyo.ConcreteModel()
    m.unit = pyo.Block(range(3))
    for unit in m.unit.values():
        unit.a, unit.b = pyo.Var(), pyo.Var()
    m.goal = pyo.Objective(expr=sum((u.a - 1) ** 2 + (u.b - 2) ** 2 for u in m.unit.values()))
    assert ox.solve(m).partition == {1: 6}
    assert ox.solve(m, "partitioned-bfgs", blocks=list(m.unit.values())).blocks.shape == (3, 6)


def spoil_integer(m):
    m.x[2].domain = pyo.Integers


def spoil_objectives(m):
    m.second = pyo.Objective(expr=m.x[0])


def spoil_coefficient(m):
    m.price = pyo.Param([1, 2], mutable=True)
    m.budget = pyo.Constraint(expr=m.price[2] * m.x[0] <= 3)


def spoil_limit(m):
    m.cap = pyo.Param(mutable=True)
    m.budget = pyo.Constraint(expr=m.x[0] <= 2 * m.cap)


def spoil_bound(m):
    m.cap = pyo.Param(mutable=True)
    m.x[0].setub(m.cap)


def spoil_fixed(m):
    m.x[1].fix(None)


def spoil_expression(m):
    m.squares.set_value(None)


def spoil_sets(m):
    m.choose = pyo.SOSConstraint(var=m.x, sos=1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (spoil_integer, r"x\[2\] has the discrete domain"),
        (spoil_objectives, "goal, second"),
        (spoil_coefficient, r"price\[2\] has no value"),
        (spoil_limit, "cap has no value"),
        (spoil_bound, "cap has no value"),
        (spoil_fixed, r"fixed variable x\[1\] has no value"),
        (spoil_expression, "sphere holds an Expression"),
        (lambda m: m.x.fix(), "no free variable"),
        (spoil_sets, "choose is a SOSConstraint"),
    ],
)
def test_a_wrong_model_is_refused_by_name(spoil, message, capfd, caplog):
    m = hs071()
    spoil(m)
    with pytest.raises(ox.ModelError, match=message):
        pyo.SolverFactory("ocp_ext").solve(m)
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


def test_abstract_models_and_unknown_parameters_are_refused():
    with pytest.raises(ox.ModelError, match="'plant' is abstract"):
        ox.solve(pyo.AbstractModel("plant"))
    with pytest.raises(ox.ModelError, match="Did you mean 'radius'"):
        ox.solve(hs071(), parameters={"radios": 1})


def test_rows_without_variables_are_checked():
    m = hs071()
    m.sane = pyo.Constraint(expr=m.radius <= 50)
    assert ox.solve(m).objective == pytest.approx(HS071)
    with pytest.warns(ox.ConvergenceWarning, match="sane"):
        ox.solve(m, parameters={"radius": 51})


def test_a_fixed_integer_is_data():
    m = hs071()
    m.x[0].domain = pyo.Integers
    m.x[0].fix(1)
    assert ox.solve(m).objective == pytest.approx(HS071)


def test_compare_gives_each_plugin_the_same_start():
    m = hs071()
    before, table = values(m), ox.compare(m, ["filter-sqp"])
    assert [table[name].objective for name in ("ipopt", "filter-sqp")] == pytest.approx([HS071] * 2)
    assert values(m) == before


def test_a_solved_model_can_be_copied_pickled_and_freed():
    m = hs071()
    solution = ox.solve(m)
    for other in (copy.deepcopy(m), pickle.loads(pickle.dumps(m))):
        other.radius = 30
        assert ox.solve(other).value(other.squares) == pytest.approx(30)
    assert pickle.loads(pickle.dumps(ox.Solver(m))).solve().objective == pytest.approx(HS071)
    assert np.array(pickle.loads(pickle.dumps(solution))["x"]) == pytest.approx(values(m))
    reference = weakref.ref(m)
    del m, solution
    gc.collect()
    assert reference() is None

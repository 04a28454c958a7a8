"""Pyomo's newer solver interface, IPOPT's names, and the algorithms that call a solver."""

import copy
import io
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.contrib.parmest.experiment import Experiment
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.gdp import Disjunction

import ocp_ext as ox
from ocp_ext.pyomo import replace_ipopt
from tests.test_pyomo import HS071, hs071, values

# Multipliers of Hock and Schittkowski's problem 71, in the signs of IPOPT's interface.
SPHERE_DUAL = -0.161469
BOUND_DUAL = 1.087871


@pytest.fixture
def as_ipopt(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with replace_ipopt():
        yield


def test_the_newer_interface_loads_values_and_multipliers(capfd):
    m = hs071()
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver = ContribFactory("ocp_ext", plugin="filter-sqp")
    results = solver.solve(m, solver_options={"tol": 1e-9})
    assert solver.available()
    assert results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
    assert results.solution_status is SolutionStatus.optimal
    assert m.goal() == pytest.approx(HS071) == results.incumbent_objective
    assert (m.dual[m.sphere], m.rc[m.x[0]]) == pytest.approx((SPHERE_DUAL, BOUND_DUAL), 1e-4)
    assert results.extra_info.solution.plugin == "filter-sqp"
    assert capfd.readouterr() == ("", "")
    results.display(ostream=io.StringIO())
    with pytest.raises(ox.ModelError, match="Did you mean 'time_limit'"):
        solver.solve(m, timelimit=1)


def test_the_newer_interface_loads_on_request():
    m = hs071()
    before = values(m)
    loader = ContribFactory("ocp_ext").solve(m, load_solutions=False).solution_loader
    assert values(m) == before
    assert loader.get_primals([m.x[1]])[m.x[1]] == pytest.approx(4.743, 1e-4)
    assert loader.get_duals([m.sphere]) == pytest.approx({m.sphere: SPHERE_DUAL}, 1e-4)
    assert loader.get_reduced_costs()[m.x[0]] == pytest.approx(BOUND_DUAL, 1e-4)
    loader.load_vars([m.x[1]])
    assert values(m) == pytest.approx([1, 4.743, 5, 1], 1e-4)


def test_the_newer_interface_raises_at_a_limit_unless_told_not_to():
    m = hs071()
    before = values(m)
    solver = ContribFactory("ocp_ext")
    solver.config.solver_options["max_iter"] = 2
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(m)
    assert values(m) == before
    results = solver.solve(m, raise_exception_on_nonoptimal_result=False)
    assert results.termination_condition is TerminationCondition.iterationLimit
    assert values(m) == list(results.extra_info.solution.value(m.x).values()) != before
    assert results.extra_info.iteration_count == 2


def test_the_older_interface_heeds_its_config():
    m = hs071()
    solver = pyo.SolverFactory("ocp_ext", writer_config={"scale_model": True})
    solver = pickle.loads(pickle.dumps(solver))
    solver.config.writer_config.linear_presolve = True
    solver.config.solver_options["max_iter"] = 2
    with pytest.warns(ox.ConvergenceWarning):
        assert copy.deepcopy(solver).solve(m).solver.iterations == 2
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(m, raise_exception_on_nonoptimal_result=True)
    pyo.assert_optimal_termination(solver.solve(m, solver_options={"max_iter": 99}))


def test_ipopts_names_are_taken_only_on_request_and_given_back():
    def registered():
        return [
            *map(pyo.SolverFactory.get_class, ("ipopt", "ipopt_v2")),
            ContribFactory.get_class("ipopt"),
        ]

    before = registered()
    assert all(solver.__module__.startswith("pyomo") for solver in before)
    with pytest.raises(ox.ModelError, match="Did you mean 'filter-sqp'"):
        replace_ipopt("filter-sq")
    with replace_ipopt("filter-sqp") as outer:
        inner = replace_ipopt(ox.PartitionedBFGS(pairs=3))
        assert pyo.SolverFactory("ipopt_v2").solve(hs071()).ocp_ext.plugin == "partitioned-bfgs"
        inner.restore()
        assert pyo.SolverFactory("ipopt").solve(hs071()).ocp_ext.plugin == "filter-sqp"
        assert ContribFactory("ipopt").solve(hs071()).extra_info.solution.plugin == "filter-sqp"
    outer.restore()
    assert registered() == before


@pytest.mark.usefixtures("as_ipopt")
class TestUnderIpoptsName:
    def test_it_describes_itself_as_ipopt_does(self):
        for solver in (pyo.SolverFactory("ipopt"), ContribFactory("ipopt")):
            assert solver.available()
            assert solver.version()[:2] == (3, 14)
            assert solver.has_linear_solver("mumps")
            assert not solver.has_linear_solver("wsmp")

    @pytest.mark.parametrize("limit", [{"max_iter": 2}, {"maxit": "2"}, {"max_cpu_time": 1e-9}])
    def test_the_point_is_loaded_at_a_limit(self, limit):
        m = hs071()
        m.x[2] = None
        results = pyo.SolverFactory("ipopt").solve(m, options=limit)
        assert results.solver.termination_condition == "maxIterations"
        assert values(m) == list(results.ocp_ext.value(m.x).values())

    def test_the_option_file_is_read(self, tmp_path):
        (tmp_path / "ipopt.opt").write_text("# a comment\nmax_iter 2\nmu_strategy adaptive\n")
        (tmp_path / "other.opt").write_text("max_iter 3  # why not\n")
        (tmp_path / "broken.opt").write_text("max_iter\n")
        solver = pyo.SolverFactory("ipopt")
        assert solver.solve(hs071()).solver.iterations == 2
        results = solver.solve(hs071(), options={"option_file_name": "other.opt"})
        assert results.solver.iterations == 3
        with pytest.raises(ox.ModelError, match="has no value"):
            solver.solve(hs071(), options={"option_file_name": "broken.opt"})

    def test_pyomos_parsers_read_the_output(self, capsys):
        from pyomo.contrib.parmest.utils import ipopt_solve_with_stats

        solver = pyo.SolverFactory("ipopt")
        results, solved, iterations, seconds, _ = ipopt_solve_with_stats(hs071(), solver)
        assert solved
        assert iterations == results.solver.iterations
        assert seconds == pytest.approx(results.solver.time, abs=2e-3)
        printed = capsys.readouterr().out
        assert printed.endswith("EXIT: Optimal Solution Found.\n")
        assert f"Number of Iterations....: {iterations}" in printed

    def test_integrality_is_ignored_with_a_warning(self):
        m = pyo.ConcreteModel()
        m.on = pyo.Var(within=pyo.Binary)
        m.count = pyo.Var(within=pyo.Integers)
        m.cost = pyo.Objective(expr=(m.on - 2) ** 2 + (m.count - 2.5) ** 2)
        with pytest.warns(UserWarning, match="integrality of 2 variables"):
            pyo.SolverFactory("ipopt").solve(m)
        assert values(m) == pytest.approx([1, 2.5])
        assert (m.on.domain, m.count.domain) == (pyo.Binary, pyo.Integers)

    def test_a_model_that_cannot_start_gets_a_status(self):
        m = hs071()
        m.x[0].setlb(6)
        solver = pyo.SolverFactory("ipopt")
        assert solver.solve(m).solver.termination_condition == "infeasible"
        m = hs071()
        m.undefined = pyo.Constraint(expr=pyo.log(m.x[0] - 3) <= 1)
        assert solver.solve(m, load_solutions=False).solver.status == "error"
        with pytest.raises(ox.ModelError, match=r"bad status: error.*undefined is NaN"):
            solver.solve(m)


def two_branches(right):
    """The left branch has its optimum, 2.3, at x = -1. The right one has nothing better."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-5, 5), initialize=3)
    m.y = pyo.Var(bounds=(-5, 5), initialize=0.5)
    m.t = pyo.Var(bounds=(-10, 100))
    m.cost = pyo.Objective(expr=m.t)
    left = [m.x <= -1, m.t >= 1.3 + m.x**2 + m.y**2]
    m.side = Disjunction(expr=[[m.x >= 0, right(m)], left])
    return m


@pytest.mark.parametrize("name", ["ocp_ext", "ipopt"])
@pytest.mark.parametrize(
    ("right", "limit"),
    [
        (lambda m: m.t >= 3 + abs(m.x - 1.3) + m.y**2, 30),
        (lambda m: m.t >= 3 + pyo.sqrt(abs(m.x - 1.3)) + m.y**2, 300),
        (lambda m: m.t >= 3 + pyo.sqrt(m.y - 4), 30),
    ],
    ids=["kink", "cusp", "undefined"],
)
def test_gdpopt_survives_a_branch_that_does_not_converge(name, right, limit, as_ipopt):
    m = two_branches(right)
    results = pyo.SolverFactory("gdpopt.enumerate").solve(
        m, nlp_solver=name, nlp_solver_args={"options": {"max_iter": limit}}
    )
    assert results.solver.termination_condition == "optimal"
    assert (m.t.value, m.x.value) == pytest.approx((2.3, -1), abs=1e-6)


class OxygenDemand(Experiment):
    def __init__(self, hour, measured):
        self.hour, self.measured = hour, measured

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.asymptote, m.rate, m.y = (pyo.Var(initialize=guess) for guess in (15, 0.5, 10))
        m.response = pyo.Constraint(expr=m.y == m.asymptote * (1 - pyo.exp(-m.rate * self.hour)))
        m.experiment_outputs = pyo.Suffix(direction=pyo.Suffix.LOCAL)
        m.experiment_outputs[m.y] = self.measured
        m.unknown_parameters = pyo.Suffix(direction=pyo.Suffix.LOCAL)
        m.unknown_parameters.update((v, pyo.ComponentUID(v)) for v in (m.asymptote, m.rate))
        return m


def test_parmest_finds_rooney_and_bieglers_estimates(as_ipopt):
    pytest.importorskip("pandas")
    from pyomo.contrib.parmest.parmest import Estimator

    experiments = list(map(OxygenDemand, [1, 2, 3, 4, 5, 7], [8.3, 10.3, 19, 16, 15.6, 19.8]))
    _, theta = Estimator(experiments, obj_function="SSE").theta_est()
    assert (theta["asymptote"], theta["rate"]) == pytest.approx((19.1426, 0.5311), 1e-4)

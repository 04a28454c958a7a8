import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.models import williams_otto as reactor

both_cases = pytest.mark.parametrize("constrained", [False, True])


def loss(setpoints, constrained):
    profit = reactor.profit(setpoints, reactor.Plant()(setpoints), constrained)
    return 1 - profit / reactor.BEST_PROFIT[constrained]


@both_cases
def test_the_stated_optima_are_those_that_ipopt_finds(constrained):
    problem = reactor.build(constrained)
    assert ox.solve(problem, "ipopt").x[:2] == pytest.approx(problem.guess, abs=1e-4)
    opti = ca.Opti()
    setpoints, x = opti.variable(2), opti.variable(6)
    opti.subject_to(reactor.plant_balances(setpoints[0], setpoints[1], x) == 0)
    opti.subject_to(opti.bounded(problem.lower, setpoints, problem.upper))
    if constrained:
        opti.subject_to([x[0] <= 0.12, x[5] <= 0.08])
    opti.minimize(-reactor.profit(setpoints, x[[0, 1, 3, 4, 5]], constrained))
    opti.set_initial(setpoints, [5, 85])
    opti.set_initial(x, list(reactor.TYPICAL.values()))
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0})
    found = opti.solve()
    assert found.value(setpoints) == pytest.approx(reactor.PLANT_OPTIMUM[constrained], abs=1e-4)
    assert -found.value(opti.f) == pytest.approx(reactor.BEST_PROFIT[constrained], abs=1e-4)


@both_cases
@pytest.mark.parametrize("estimate_rates", [False, True])
def test_the_best_profit_in_at_most_25_runs(constrained, estimate_rates):
    solution = ox.solve(reactor.build(constrained, estimate_rates=estimate_rates))
    assert len(solution.runs) <= 25 and abs(loss(solution.x, constrained)) < 1e-4
    a, *_, g = reactor.Plant()(solution.x)
    assert not constrained or (a <= 0.12 and g <= 0.08)


@both_cases
@pytest.mark.parametrize("seed", [100, 101])
def test_under_noise_the_last_ten_set_points_lose_at_most_2_percent(constrained, seed):
    solution = ox.solve(reactor.build(constrained, noise=1e-3, seed=seed))
    assert np.mean([abs(loss(c, constrained)) for c in solution.runs.setpoints[-10:]]) <= 0.02

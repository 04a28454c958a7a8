"""Large problems are refused early, and long tables cost no more at each point."""

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.transcription.nlp import transcribe
from ocp_ext.transcription.size_check import estimated_entries


@pytest.mark.parametrize("mesh", [ox.Radau(150_000), ox.MultipleShooting(450_000)])
def test_the_variables_of_all_phases_count_together(mesh):
    trip = ox.Phases()
    for k in range(12):
        phase = trip.phase(f"p{k}", tf=k + 1, mesh=mesh)
        phase.dynamics(phase.state("x", initial=1), phase.control("u"))
    with pytest.raises(ox.ModelError, match=r"in 12 phases give this model 10,800,0\d\d variables"):
        ox.Solver(trip)


@pytest.mark.parametrize("mesh", [ox.Radau(200), ox.MultipleShooting(600)])
def test_densely_coupled_states_are_refused(mesh):
    ocp = ox.Ocp(tf=1, mesh=mesh)
    x = ocp.state("x", 600, initial=1)
    ocp.dynamics(x, -x * ca.sum1(x))
    with pytest.raises(ox.ModelError, match="beyond the limits"):
        ox.Solver(ocp)


def test_one_dense_column_does_not_make_a_sparse_pattern_look_dense():
    x = ca.MX.sym("x", 70)
    assert estimated_entries(ca.Function("f", [x], [ca.sin(x) * ca.sum1(x[:2])])) == 70


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("mesh", [ox.Radau(4), ox.MultipleShooting(4)])
def test_a_long_signal_on_a_free_horizon_is_no_data_but_can_be_changed(mesh, hold):
    times = np.linspace(0, 6, 3000)
    ocp = ox.Ocp(tf=ox.Free(4, 1, 5), mesh=mesh)
    x = ocp.state("x", initial=0, final=6)
    ocp.dynamics(x, ocp.signal("flow", times, np.full(3000, 2.0), hold=hold))
    assert max(element.data.shape[1] for element in transcribe(ocp, None).elements) < 50
    solver = ox.Solver(ocp)
    first = solver.solve()
    assert solver.solve(parameters={"flow": np.full(3000, 3.0)}).tf == pytest.approx(2)
    assert solver.solve().tf == pytest.approx(3)
    assert first["x"](1) == pytest.approx(2)

"""The diesel engine on cycles that idle, coast, and ask for more than it can give."""

import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.models import diesel, diesel_black_box, diesel_cycles
from ocp_ext.models.diesel_engine import STEADY_INPUTS, STEADY_STATE, engine, rounded_max

pytestmark = pytest.mark.filterwarnings("ignore::ocp_ext.AccuracyWarning")


def test_a_rounded_corner_is_smooth_and_local():
    x = np.linspace(-3, 3, 6001)
    y = rounded_max(x, 1.0, 0.5, np)
    far = np.abs(x - 1) >= 0.5
    assert y[far] == pytest.approx(np.maximum(x, 1)[far], abs=1e-15)
    assert (y >= np.maximum(x, 1) - 1e-15).all()
    assert np.abs(np.diff(y, 3)).max() < 1e-8  # no jump in the second derivative


def test_the_clips_change_nothing_under_boost():
    plain, clipped = (
        np.hstack(engine(STEADY_STATE, [*STEADY_INPUTS, 2], 1400, np, clipped=choice))
        for choice in (False, True)
    )
    assert clipped == pytest.approx(plain, rel=1e-11)


@pytest.mark.parametrize(("speed", "torque"), [(600, 0), (1200, -150), (1500, 800), (2000, 1200)])
def test_a_cycle_starts_steady_at_its_first_row(speed, torque):
    cycle = diesel_cycles.Cycle(np.array([5.0, 6.0]), np.array([speed, 900]), np.array([torque, 0]))
    *states, fuel = diesel.plainly_driven(cycle)[1][0]
    out = engine(states, [fuel, *STEADY_INPUTS[1:], 0], speed, np, passes=10, clipped=True)
    assert np.abs(np.array(out.rates) / states).max() < 1e-6
    assert out.torque == pytest.approx(torque, abs=1e-6) or (fuel == 0 and out.torque > torque)
    assert speed != 1500 or states == pytest.approx(STEADY_STATE, rel=1e-6)


def test_a_file_in_per_cents_with_motoring(tmp_path):
    file = tmp_path / "cycle.txt"
    file.write_text("Time\tSpeed\tTorque\ns\t%\t%\n1\t0\t0\n2\t50\t50\n3\t100\tm\n")
    cycle = diesel_cycles.own_cycle(file)
    assert cycle.speeds == pytest.approx([600, 1300, 2000])
    assert cycle.demands[:2] == pytest.approx([0, 950])
    assert -400 < cycle.demands[2] < -300  # just below the engine's drag
    assert diesel.build(cycle=file).mesh == ox.Radau(4)


def test_uneven_rows_are_breakpoints():
    times = [0, 0.7, 2.7]
    ocp = diesel.build(cycle={"speed": (times, [900] * 3), "torque": (times, [0] * 3)})
    assert 2.7 * ocp.mesh.breakpoints == pytest.approx([0, 0.7, 0.7 + 2 / 3, 0.7 + 4 / 3, 2.7])


def test_stop_and_go_symbolically_and_as_a_black_box():
    sol = ox.solve(diesel.build(cycle="stop-and-go"), "partitioned-bfgs")
    box = ox.solve(diesel_black_box.build(cycle="stop-and-go"), "partitioned-bfgs", start=sol)
    assert sol.success
    assert box.success
    assert box.objective == pytest.approx(sol.objective, rel=1e-5)
    assert sol.mesh_error < 0.01
    assert sol.verify().worst < 0.03
    # It idles on a little fuel, lags in the hard pull, and coasts on none.
    assert sol["engine torque"](19.5) == pytest.approx(0, abs=0.1)
    assert 3 < sol["fuel"](19.5) < 15
    assert sol["shortfall"](8.0) > 10
    assert sol["shortfall"](11.0) < 0.1
    assert sol["fuel"]([14, 15, 16]).max() < 0.01
    assert sol["turbo speed"].unit == "rad/s"

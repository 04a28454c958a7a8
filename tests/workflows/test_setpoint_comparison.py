import csv
import dataclasses

import numpy as np
import pytest
from matplotlib.patches import Ellipse

import ocp_ext as ox
from ocp_ext.models import isope_example as example
from ocp_ext.models import williams_otto
from tests.setpoint_plants import RandomPlant


def test_the_table_shows_the_plant_beside_the_model_alone(tmp_path):
    problem = example.build()
    table = ox.compare(problem, ["isope", ox.Isope(variant="classic")])
    alone, _, dual, classic = table.rows()
    assert (alone["plant runs"], alone["objective"]) == (0, pytest.approx(-0.63))
    assert alone["true cost"] == pytest.approx(-2.637895, abs=1e-6)
    assert dual["true cost"] == pytest.approx(-2.740825, abs=1e-6)
    # The first run is at the model's optimum, so the baselines cost no further run.
    assert len(problem.measurements) == dual["plant runs"] + classic["plant runs"]
    assert alone["cumulative loss"] == pytest.approx(classic["plant runs"] * 0.10293, rel=1e-4)
    losses = table["isope"].runs.costs + 2.740825
    assert dual["cumulative loss"] == pytest.approx(losses.sum(), abs=1e-5)
    assert "cumulative loss" in str(table)
    table.to_csv(tmp_path / "table.csv")
    assert len(list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))) == 4
    assert len(table.plot(tmp_path / "table.png").axes) == 2


def test_the_models_optimum_is_approached_within_the_move_limit_and_breaks_a_limit():
    problem = williams_otto.build(True, move_limit=[0.2, 1.5])
    problem._data = dataclasses.replace(problem._data, guess=np.array([4.4, 81.0]))
    alone = ox.compare(problem, ["isope"]).rows()[0]
    assert alone["true cost"] == pytest.approx(-40.8811, abs=1e-3)
    assert alone["true violation"] == pytest.approx(0.0072, abs=1e-4)
    asked = np.array([run.setpoints for run in problem.measurements])
    assert np.all(np.abs(np.diff(asked, axis=0)) <= [0.2, 1.5])


def test_a_failing_plant_leaves_the_baselines():
    problem = example.build()
    problem.plant = lambda c: 1 / 0
    table = ox.compare(problem, ["isope"])
    assert table["ipopt"].success and table["isope"].status is ox.Status.ERROR
    assert "ipopt: not measured on the plant. ZeroDivisionError" in str(table)


def test_each_run_is_drawn_within_one_of_its_discs(tmp_path):
    solution = ox.solve(williams_otto.build())
    drawn = solution.plot(tmp_path / "runs.png").axes[1].findobj(Ellipse)
    assert len(drawn) >= 6
    for setpoints, *pair in zip(solution.runs.setpoints[2:], drawn[::2], drawn[1::2], strict=False):
        offsets = [2 * (setpoints - disc.center) / (disc.width, disc.height) for disc in pair]
        assert np.linalg.norm(offsets, axis=1).min() <= 1


@pytest.mark.parametrize("n", [1, 3])
def test_other_numbers_of_set_points_get_a_panel_each(tmp_path, n):
    problem = RandomPlant(1, n).problem
    assert len(ox.compare(problem, ["isope"], tol=1e-2).plot(tmp_path / "runs.png").axes) == 1 + n

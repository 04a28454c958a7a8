import csv
import json

import casadi as ca
import pytest

import ocp_ext as ox
from tests.problems import LQ_OPTIMUM, lq


@pytest.fixture(scope="module")
def comparison():
    box = ox.BlackBox(lambda v: v, 1, 1, vectorized=True, name="valve")
    plugins = ["partitioned-bfgs", ox.PartitionedBFGS(pairs=3), "ipopt-lbfgs", "auto"]
    return ox.compare(lq(lambda x, u: box(u))[0], plugins)


def test_the_baselines_are_added_and_a_failure_is_survived(comparison):
    names = ["ipopt", "ipopt-lbfgs", "partitioned-bfgs", "partitioned-bfgs (2)", "auto"]
    assert list(comparison) == names
    assert not comparison["ipopt"].success
    assert "'valve'" in comparison["ipopt"].message
    assert [comparison[name].objective for name in names[1:]] == pytest.approx([LQ_OPTIMUM] * 4)


def test_the_table_has_every_figure(comparison):
    header, _, _, lbfgs, *_ = str(comparison).splitlines()
    for word in ("status", "objective", "violation", "iterations", "evals", "time"):
        assert word in header
    assert lbfgs.split()[:3] == ["ipopt-lbfgs", "success", f"{LQ_OPTIMUM:.8g}"]
    assert "'valve'" in str(comparison)


def test_files(comparison, tmp_path):
    comparison.to_csv(tmp_path / "table.csv")
    comparison.to_json(tmp_path / "table.json")
    comparison.plot(tmp_path / "figure.png")
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    saved = json.loads((tmp_path / "table.json").read_text())
    assert float(rows[2]["objective"]) == comparison["partitioned-bfgs"].objective
    assert saved["format_version"] == 1
    assert [row["objective"] for row in saved["rows"][:2]] == [
        None,
        comparison["ipopt-lbfgs"].objective,
    ]
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_the_figure_draws_each_quantity_and_the_convergence(comparison, tmp_path):
    figure = comparison.plot(tmp_path / "figure.svg")
    assert [ax.get_title() for ax in figure.axes] == ["x", "u", "violation", "optimality"]
    assert all(len(ax.lines) == 4 for ax in figure.axes)


def test_a_wrong_model_is_an_error_and_no_table():
    ocp = ox.Ocp(tf=1)
    ocp.state("level")
    with pytest.raises(ox.ModelError, match="'level' has no dynamics"):
        ox.compare(ocp, ["partitioned-bfgs"])


def test_stock_ipopt_can_be_named_and_the_table_goes_to_pandas_and_notebooks():
    pytest.importorskip("pandas")
    x = ca.MX.sym("x")
    comparison = ox.compare({"x": x, "f": (x - 1) ** 2 + 3}, ["ipopt-stock", "isope"])
    frame = comparison.to_pandas()
    assert list(frame.index) == ["ipopt", "ipopt-lbfgs", "ipopt-stock", "isope"]
    assert frame["objective"].tolist() == pytest.approx([3, 3, 3, float("nan")], nan_ok=True)
    page = comparison._repr_html_()
    assert ">ipopt-stock</td>" in page and "cannot take this problem" in page

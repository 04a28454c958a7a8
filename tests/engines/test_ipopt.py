"""What we rely on in CasADi's IPOPT, so that a release which changes it is noticed."""

import re
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.engines import ipopt
from ocp_ext.models import van_der_pol

x = ca.MX.sym("x", 2)
# At the optimum (0.25, 0.75) the row's multiplier is 2.5 and the bound's is 1.
CORNER = {"x": x, "f": ca.sumsqr(x - 2), "g": ca.sum1(x), "ubg": 1, "ubx": [0.25, np.inf]}


def test_the_statuses_that_we_translate_exist():
    header = next(Path(ca.__file__).parent.rglob("IpReturnCodes_inc.h")).read_text()
    assert set(ipopt.STATUSES) <= set(re.findall(r"(\w+) += -?\d+", header))


@pytest.mark.parametrize(
    "options",
    [{}, {"obj_scaling_factor": 50.0}, {"nlp_scaling_constr_target_gradient": 20.0}],
)
def test_iterates_and_result_have_casadis_signs_whatever_ipopt_scales(options):
    solution = ox.solve(CORNER, ox.Ipopt(options=options))
    assert [*solution.lam_g, *solution.lam_x] == pytest.approx([2.5, 1, 0], abs=1e-6)
    assert solution.history[-1].optimality < 1e-7


def test_a_stray_options_file_changes_nothing(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    before = ox.solve(van_der_pol.build(), mesh=ox.Radau(5))
    Path("ipopt.opt").write_text("mu_strategy adaptive\ntol 0.01\n")
    after = ox.solve(van_der_pol.build(), mesh=ox.Radau(5))
    assert np.array_equal(after.x, before.x)
    assert capfd.readouterr() == ("", "")


def test_an_options_file_is_read_when_named(tmp_path):
    (tmp_path / "mine.opt").write_text("mu_init 1000\n")
    named = ox.Ipopt(options={"option_file_name": str(tmp_path / "mine.opt")})
    direct = ox.Ipopt(options={"mu_init": 1000.0})
    paths = [[s.objective for s in ox.solve(CORNER, p).history] for p in (named, direct, "ipopt")]
    assert paths[0] == paths[1] != paths[2]


def test_a_tolerance_among_the_options_is_the_one_checked():
    loose = ox.solve(CORNER, ox.Ipopt(options={"tol": 1e-3}))
    assert loose.success
    assert loose.optimality > 1e-7


@pytest.mark.parametrize("plugin", ["ipopt", "filter-sqp"])
def test_limits_of_1e20_are_none_even_in_large_units(plugin):
    def solve(limit):
        ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(5))
        state = ocp.state("x", initial=1e5, lower=-limit, upper=limit)
        u = ocp.control("u", lower=-limit, upper=limit)
        ocp.dynamics(state, u)
        ocp.minimize(ocp.integral(state**2 + u**2))
        return ox.solve(ocp, plugin)

    assert np.array_equal(solve(1e20).x, solve(np.inf).x)


@pytest.mark.parametrize(
    ("plugin", "options", "words"),
    [
        (ox.PartitionedBFGS, {"hessian_approximation": "limited-memory"}, "supplies the Hessian"),
        (ox.IpoptLBFGS, {"hessian_approximation": "exact"}, "supplies the Hessian"),
        (ox.Ipopt, {"obj_scaling_factor": -1}, "turn the objective's sign"),
        (ox.Ipopt, {"linear_solver": "ma57"}, r"options \{'linear_solver': 'ma57'\}\..*library"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(plugin, options, words):
    with pytest.raises(ox.ModelError, match=words):
        ox.solve(CORNER, plugin(options=options))

"""What programs written for `Opti` declare, and what they do with its result."""

import runpy

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from tests.frontends.casadi.test_opti import small, stock


def test_the_result_has_what_optis_own_has():
    opti, x, y, top, rules = small()
    opti.set_linear_scale(y, 4, 1)
    opti.minimize(opti.f, 8)
    truth = stock(opti.copy())
    solution = ox.solve(opti)
    assert solution.stats()["success"]
    assert solution.stats()["iter_count"] == solution.iterations
    for result in (solution.opti, opti, opti.debug):
        for expression in (x, y * top, opti.lam_g, opti.dual(rules[3])):
            np.testing.assert_allclose(result.value(expression), truth.value(expression), atol=1e-5)
    for substitutions in ([y == 3], opti.initial(), [top == 2, y == 7]):
        expected = truth.value(x * y + top, substitutions)
        np.testing.assert_allclose(solution.value(x * y + top, substitutions), expected, atol=1e-5)
    opti.set_initial(solution.value_variables())
    np.testing.assert_allclose(opti.value(x, opti.initial()), solution.value(x))


def test_a_result_keeps_its_own_parameters():
    opti, x, _, top, _ = small()
    usual = ox.solve(opti)
    other = ox.solve(opti, parameters={top: 2})
    assert (other.opti.value(top), other.opti.value(x[0, 1])) == pytest.approx((2, 2))
    assert opti.value(x[0, 1]) == pytest.approx(usual.value(x[0, 1]))
    opti.set_value(other.value_parameters())
    assert opti.value(top) == 2
    assert usual.opti.value(top) == 1.5


def test_only_an_optis_result_has_an_opti():
    x = ca.SX.sym("x")
    solution = ox.solve({"x": x, "f": x**2})
    assert solution.stats()["return_status"] == "Solve_Succeeded"
    with pytest.raises(ox.ModelError, match="not the solution of a casadi"):
        solution.value_variables()
    opti, x, *_ = small()
    with pytest.raises(ox.ModelError, match=r"such as \[x == 3\]"):
        ox.solve(opti).value(x, [x])


@pytest.mark.parametrize("plugin", ["auto", "filter-sqp"])
def test_empty_sparse_symmetric_and_foreign_symbols(plugin, tmp_path):
    opti = ca.Opti()
    none, no_value, unused = opti.variable(0), opti.parameter(0, 3), opti.variable()
    own, gain = opti.variable(ca.MX.sym("own", 2)), opti.parameter(ca.Sparsity.diag(2))
    triangle = opti.variable(ca.Sparsity.lower(2))
    symmetric = opti.variable(2, 2, "symmetric")
    target = ca.DM([[1, 2], [4, 3]])
    opti.set_value(gain, ca.diag(ca.DM([1, 2])))
    opti.set_initial(unused, 7)
    opti.subject_to(triangle[1, 1] <= 2)
    misses = [gain @ own - 1, triangle - target, symmetric - target, none, no_value]
    opti.minimize(sum(map(ca.sumsqr, misses)))
    solver = ox.Solver(opti, plugin)
    solution = solver.solve()
    np.testing.assert_allclose(solution.value(own), [1, 0.5], atol=1e-6)
    np.testing.assert_allclose(solution.value(triangle), [[1, 0], [4, 2]], atol=1e-6)
    np.testing.assert_allclose(solution.value(symmetric), [[1, 3], [3, 3]], atol=1e-6)
    assert solution.value(unused) == 7
    assert solution.value(none).size == 0
    changed = solver.solve(parameters={gain: np.diag([4, 5])})
    np.testing.assert_allclose(changed.value(own), [0.25, 0.2], atol=1e-6)
    solution.to_csv(tmp_path / "x.csv")
    assert "[1, 1]" in (tmp_path / "x.csv").read_text()


def test_a_constraint_may_be_added_twice():
    opti = ca.Opti()
    x = opti.variable(2)
    floor = x >= [2, 3]
    opti.minimize(ca.sumsqr(x - 1))
    for constraint in (floor, x[0] <= 9, floor):
        opti.subject_to(constraint)
    solution = ox.solve(opti)
    np.testing.assert_allclose(solution.value(x), [2, 3], atol=1e-6)
    np.testing.assert_allclose(solution.dual(floor), [2, 4], atol=1e-6)


def test_foreign_parameters_may_share_a_name():
    opti = ca.Opti()
    x, targets = opti.variable(2), [opti.parameter(ca.MX.sym("p")) for _ in range(2)]
    opti.minimize(ca.sumsqr(x - ca.vcat(targets)))
    opti.set_value(ca.vcat(targets), [1, 2])
    solution = ox.solve(opti, parameters={targets[0]: 5})
    np.testing.assert_allclose(solution.value(x), [5, 2])
    assert solution.sensitivity(targets[1]).objective == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("encoding", ["cp1252", "shift_jis", "utf-8"])
def test_names_come_from_a_program_in_any_encoding(encoding, tmp_path):
    lines = [
        f"# coding: {encoding}",
        "import casadi",
        "opti = casadi.Opti()",
        "heat = opti.variable()  # in °C",
        "opti.subject_to(casadi.log(heat) <= 1)  # in °C",
    ]
    (script := tmp_path / "model.py").write_bytes("\n".join(lines).encode(encoding))
    with pytest.raises(ox.ModelError, match=r"line 5: .*in °C.* heat = 0"):
        ox.solve(runpy.run_path(str(script))["opti"])


def test_naming_every_variable_lists_the_symbols_once(tmp_path, monkeypatch):
    opti = ca.Opti()
    opti.minimize(sum(ca.sumsqr(opti.variable(2) - k) for k in range(30)))
    solution, searches, symvar = ox.solve(opti), [], ca.symvar
    monkeypatch.setattr(ca, "symvar", lambda column: searches.append(column) or symvar(column))
    solution.to_csv(tmp_path / "x.csv")
    assert len(searches) <= 1
    assert len(set((tmp_path / "x.csv").read_text().splitlines())) == 61


def test_stock_ipopt_gets_the_constraints_as_they_were_written():
    opti, *_ = small()
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    truth, solution = opti.solve(), ox.solve(opti, "ipopt-stock")
    assert solution.iterations == truth.stats()["iter_count"]
    np.testing.assert_allclose(solution.x, truth.value(opti.x), atol=1e-9)


def test_sensitivities_take_the_keys_of_parameters():
    opti = ca.Opti()
    x, target = opti.variable(2), opti.parameter(2)
    opti.minimize(ca.sumsqr(x) + ca.sumsqr(x - target))
    opti.set_value(target, [1, 3])
    assert ox.solve(opti).sensitivity(target[1]).objective == pytest.approx(3)
    y, p = ca.SX.sym("y"), ca.SX.sym("p")
    solution = ox.solve({"x": y, "p": p, "f": (y - p) ** 2, "ubx": 1}, parameters={p: 3})
    for key, slope in ((p, 4), ("p", 4), ("ubx", -4)):
        assert solution.sensitivity(key).objective == pytest.approx(slope, abs=1e-5)

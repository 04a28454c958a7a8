import importlib
import sys

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox

pytest.importorskip("skfem")
from ocp_ext.models import navier_stokes, taylor_hood
from ocp_ext.models.studies import navier_stokes as study


def test_the_coarse_mesh_is_that_of_table_1():
    problem = navier_stokes.build(3, "box")
    space = problem.space
    assert (problem.space.areas.size, space.nodes.shape[1], space.mesh.p.shape[1]) == (
        256,
        545,
        145,
    )
    assert problem.step == pytest.approx(0.01)


def test_convection_agrees_with_scikit_fem_and_with_its_symbolic_form():
    import skfem

    space = taylor_hood.TaylorHood(2)
    term, y = taylor_hood.Convection(space), np.random.default_rng(0).normal(size=space.size)
    first, second = (space.basis.interpolate(part) for part in (space.field @ y).reshape(2, -1))
    assembled = [
        skfem.LinearForm(lambda v, _, c=c: (first * c.grad[0] + second * c.grad[1]) * v).assemble(
            space.basis
        )
        for c in (first, second)
    ]
    assert term.value(y) == pytest.approx(space.field.T @ np.ravel(assembled), abs=1e-13)
    assert ca.evalf(term.expression(ca.MX(y))).full().ravel() == pytest.approx(
        term.value(y), abs=1e-13
    )


@pytest.mark.parametrize("name", navier_stokes.SETS)
def test_the_same_optimum_as_ipopt(name):
    results = ox.compare(navier_stokes.build(1, name), ["convex-active-set"], tol=1e-10)
    ours, theirs = results["convex-active-set"], results["ipopt"]
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-8)
    assert ours["u"].values == pytest.approx(theirs["u"].values, abs=1e-5)


@pytest.mark.parametrize("name", navier_stokes.SETS)
def test_few_outer_iterations_and_fewer_sweeps_by_semismooth_newton(name):
    problem = navier_stokes.build(2, name)
    ours, papers = (
        ox.solve(problem, ox.ConvexActiveSet(inner=i)) for i in ("semismooth", "active-set")
    )
    assert max(ours.iterations, papers.iterations) <= 5
    assert not any(step["safeguards"] for step in papers.steps)
    assert ours.sweeps <= 0.75 * papers.sweeps
    assert ours.x == pytest.approx(papers.x, abs=1e-6)


def test_orders_of_convergence_with_every_term_of_the_cost():
    errors, solution = [], None
    for refinements in (2, 3):
        problem = navier_stokes.build(refinements, "box", alpha_t=0.5, alpha_q=2.0, alpha_r=0.002)
        solution = ox.solve(problem, tol=1e-5, start=solution)
        errors.append(problem.errors(solution))
    coarse, fine = errors
    assert np.log2(coarse["L2"] / fine["L2"]) == pytest.approx(1, abs=0.2)
    assert np.log2(coarse["post L2"] / fine["post L2"]) > 1.8


def test_the_study_writes_its_tables_and_figures(tmp_path):
    text = study.run(tmp_path, coarsest=1, finest=2)
    assert "| 64 | 145 | 41 | 0.25 | 0.04 |" in text
    assert "Algorithm 4.1 | 1 |" in text
    assert [file.name in text for file in tmp_path.glob("*.png")] == [True] * 3


def test_wrong_arguments_and_a_missing_extra_are_explained(monkeypatch):
    for arguments in (
        {"control_set": "disc"},
        {"gamma": 0.0},
        {"alpha_r": -1.0},
        {"refinements": 9},
    ):
        with pytest.raises(ox.ModelError, match=next(iter(arguments)).replace("l_s", "l s")):
            navier_stokes.build(**{"refinements": 1, **arguments})
    monkeypatch.setitem(sys.modules, "skfem", None)
    monkeypatch.delitem(sys.modules, taylor_hood.__name__)
    with pytest.raises(ImportError, match="pip install scikit-fem"):
        importlib.import_module(taylor_hood.__name__)

import threading

import numpy as np
import pytest

from ocp_ext.engines.kkt import DenseFactors, SparseFactors
from ocp_ext.engines.qp import Qp, QpSolver


@pytest.mark.parametrize("kind", [DenseFactors, SparseFactors])
@pytest.mark.parametrize("seed", range(5))
def test_factors_solve_and_count_negative_eigenvalues(kind, seed):
    rng = np.random.default_rng(seed)
    rows, columns = np.nonzero(np.triu((rng.random((12, 12)) < 0.3) | np.eye(12, dtype=bool)))
    factors = kind(12, rows, columns)
    for _ in range(2):  # the second use is a refactorisation
        upper = np.zeros((12, 12))
        upper[rows, columns] = rng.normal(size=len(rows))
        matrix, right = upper + np.triu(upper, 1).T, rng.normal(size=12)
        negative = factors.factorise(upper[rows, columns])
        assert negative == np.count_nonzero(np.linalg.eigvalsh(matrix) < 0)
        assert matrix @ factors.solve(right) == pytest.approx(right, abs=1e-8)


@pytest.mark.parametrize("kind", [DenseFactors, SparseFactors])
def test_a_singular_matrix_is_reported_and_the_next_one_works(kind, capfd):
    factors = kind(2, np.array([0, 0, 1]), np.array([0, 1, 1]))
    assert factors.factorise(np.array([1.0, 1.0, 1.0])) is None
    assert factors.factorise(np.array([1.0, 1.0, -1.0])) == 1
    assert capfd.readouterr() == ("", "")


def _on_lines(count, total, upper):
    """Copies of min x² + y²/2 with x + y = total, 0 ≤ x, y ≤ upper. Entries are out of order."""
    backwards, ones = np.arange(2 * count)[::-1], np.ones(2 * count)
    solver = QpSolver((count, 2 * count), (backwards, backwards), (backwards // 2, backwards))
    hessian = np.tile([1.0, 2.0], count)
    return solver, Qp(hessian, 0 * ones, ones, np.full(count, total), 0 * ones, upper * ones)


@pytest.mark.parametrize("count", [1, 6000], ids=["short", "in a thread"])
def test_the_qp_has_casadis_signs(count):
    solver, qp = _on_lines(count, 3.0, upper=1.75)
    found = solver.solve(qp, lambda: None)
    assert found.solved
    assert found.x[-2:] == pytest.approx([1.25, 1.75], abs=1e-6)
    assert found.lam_g[-1] == pytest.approx(-2.5, abs=1e-5)
    assert found.lam_x[-2:] == pytest.approx([0, 0.75], abs=1e-5)


@pytest.mark.parametrize("feasible", [False, True])
def test_an_infeasible_qp_is_not_solved(feasible, capfd):
    solver, qp = _on_lines(1, 3.0, upper=1.0)
    assert not solver.solve(qp, lambda: None, feasible=feasible).solved
    assert capfd.readouterr() == ("", "")


def test_a_long_qp_can_be_given_up_and_the_next_one_is_right(monkeypatch):
    monkeypatch.setattr("ocp_ext.engines.qp._POLL_SECONDS", 0.0)
    solver, infeasible = _on_lines(6000, 3.0, upper=1.0)
    before = set(threading.enumerate())

    def interrupt_once_running():
        if set(threading.enumerate()) - before:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solver.solve(infeasible, interrupt_once_running)
    found = solver.solve(_on_lines(6000, 3.0, upper=1.75)[1], lambda: None)
    assert found.x[-2:] == pytest.approx([1.25, 1.75], abs=1e-6)

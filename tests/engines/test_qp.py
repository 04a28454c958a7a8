import numpy as np
import pytest

from ocp_ext.engines.kkt import DenseFactors, SparseFactors
from ocp_ext.engines.qp import QpSolver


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


def _on_a_line(total, upper):
    """min x² + y²/2 with x + y = total and 0 ≤ x, y ≤ upper. Entries are given out of order."""
    backwards = np.array([1, 0])
    solver = QpSolver((1, 2), (backwards, backwards), (np.zeros(2, dtype=int), backwards))
    zeros, right = np.zeros(2), np.array([total])
    return solver.solve(np.array([1.0, 2.0]), zeros, np.ones(2), right, zeros, np.full(2, upper))


def test_the_qp_has_casadis_signs():
    found = _on_a_line(3.0, upper=1.75)
    assert found.solved
    assert found.x == pytest.approx([1.25, 1.75], abs=1e-7)
    assert found.lam_rows == pytest.approx([-2.5], abs=1e-6)
    assert found.lam_x == pytest.approx([0, 0.75], abs=1e-6)


def test_an_infeasible_qp_is_not_solved(capfd):
    assert not _on_a_line(3.0, upper=1.0).solved
    assert capfd.readouterr() == ("", "")

import numpy as np
import pytest
from scipy import sparse

from ocp_ext.nlp.sparsity import Pattern
from ocp_ext.plugins.limited_integrator.matrices import DenseMatrix, HessianStructure, LowRankMatrix


def links(kind, n, random):
    nodes = np.arange(n)
    if kind == "shuffled band":
        nodes = random.permutation(n)
    if kind == "arrow":
        return nodes[:-1], np.full(n - 1, n - 1)
    if kind == "random":
        return np.tile(nodes, 3), random.integers(n, size=3 * n)
    return nodes[:-1], nodes[1:]


@pytest.mark.parametrize(
    ("kind", "n", "way"),
    [
        ("band", 30, "dense"),
        ("band", 300, "banded"),
        ("shuffled band", 300, "banded"),
        ("arrow", 400, "has_full_row"),
        ("random", 600, "fills_in"),
    ],
)
def test_each_form_solves_on_the_free_variables_and_detects_indefiniteness(kind, n, way):
    random = np.random.default_rng(0)
    rows, columns = links(kind, n, random)
    half = sparse.coo_array((random.normal(size=len(rows)), (rows, columns)), (n, n)).toarray()
    whole, free, right = half + half.T, random.random(n) < 0.8, random.normal(size=n)
    np.fill_diagonal(whole, random.random(n))
    free[-1] = True
    rows, columns = np.nonzero(np.triu(whole))
    count = len(rows)
    pattern = Pattern((n, n), rows, columns, np.arange(count), np.ones(count), count)
    layout = HessianStructure(pattern)
    matrix = layout.matrix(pattern.nonzeros(whole[rows, columns]))
    assert getattr(layout, way)
    assert matrix.times(right) == pytest.approx(whole @ right)
    assert matrix.magnitude_times(right) == pytest.approx(np.abs(whole) @ right)
    block = whole[np.ix_(free, free)]
    edge = -np.linalg.eigvalsh(block)[0]
    assert matrix.solve(np.full(n, 0.95 * edge), free, right) is None
    found = matrix.solve(np.full(n, 1.05 * edge), free, right)
    assert block @ found[free] + 1.05 * edge * found[free] == pytest.approx(right[free], abs=1e-7)
    assert not found[~free].any()


def test_the_low_rank_form_agrees_with_the_dense_one():
    random = np.random.default_rng(0)
    matrix = LowRankMatrix(
        3.0, random.normal(size=(20, 4)) * [1, 0.1, 1, 0.1], np.tile([1.0, -1.0], 2)
    )
    given = random.random(20), random.random(20) < 0.7, random.normal(size=20)
    assert matrix.solve(*given) == pytest.approx(
        DenseMatrix(matrix.explicit().toarray()).solve(*given)
    )

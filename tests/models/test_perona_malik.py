import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.models import perona_malik as model


def simulate(kappa):
    """The same scheme in NumPy. Returns the objective and the final slopes."""
    q, dt = 0.5 * np.exp(-(model.INTERIOR**2) / 12.5), model.HORIZON / model.STEPS
    difference = np.diff(np.eye(model.POINTS), axis=0)[:, 1:-1] / model.SPACING
    inputs = model.splines(dt * np.arange(model.STEPS)) @ kappa.reshape(-1, model.ZONES)
    for u in inputs[:, (3 * model.INTERIOR).astype(int)]:
        a = 1 / (1 + (difference @ q / 30) ** 2)
        q = np.linalg.solve(np.eye(len(q)) + dt * (difference.T * a) @ difference, q + dt * u)
    return model.SPACING * ((np.pad(q, 1) - 3) ** 2).sum(), difference @ q


def test_the_starts_are_as_far_as_the_papers():
    firsts = [simulate(np.full(30, value))[0] for value in model.STARTS.values()]
    assert firsts == pytest.approx([49.7, 6.9e3, 6.7e5], rel=0.02)


def test_the_wild_start_is_brought_near_the_optimum_of_the_same_scheme():
    """Without the exact Hessian, which takes most of a full solve's time."""
    with pytest.warns(ox.ConvergenceWarning):
        solution = ox.solve(model.build("wild"), ox.FilterSQP(hessian="dense-bfgs"), max_iter=20)
    objective, slopes = simulate(solution.x)
    assert solution.objective == pytest.approx(objective)
    assert solution.g[-200:] == pytest.approx(slopes, abs=1e-6)
    assert solution.objective < 2 * model.OPTIMUM


def test_an_unknown_start_is_refused():
    with pytest.raises(ox.ModelError, match="easy, far, wild"):
        model.build("mild")

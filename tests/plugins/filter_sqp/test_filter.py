import pickle

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.plugins.filter_sqp.filter import Filter, Trial


def pair(h, f):
    return Trial(np.zeros(0), f, np.zeros(0), h)


def test_the_envelope():
    held = Filter(beta=0.9, gamma=0.01, ceiling=100)
    held.add(pair(1.0, 5.0))
    assert held.accepts(pair(0.89, 1e9))
    assert held.accepts(pair(2.0, 4.97))
    assert not held.accepts(pair(0.95, 4.995))
    assert not held.accepts(pair(101.0, -1e9))
    assert not held.accepts(pair(np.inf, np.inf))


def test_the_entries_are_the_pairs_that_none_dominates():
    pairs, held = np.random.default_rng(0).random((200, 2)), Filter(0.9, 0.01, 100)
    for h, f in pairs:
        held.add(pair(h, f))
    best = {tuple(own) for own in pairs if not (pairs < own).all(axis=1).any()}
    assert {(entry.h, entry.f) for entry in held.entries} == best


def test_the_result_has_the_filter_in_the_users_units(tmp_path):
    v = ca.SX.sym("v", 2)
    problem = {"x": v, "f": 1e4 * ca.sum1(v), "g": 1e3 * ca.sumsqr(v), "x0": [-3, -2], "ubg": 2e3}
    solution = ox.solve({**problem, "lbg": -np.inf}, "filter-sqp")
    found = solution.filter
    assert len(found) > 3
    assert (np.diff(found.violations) > 0).all() and (np.diff(found.objectives) < 0).all()
    assert found.objectives == pytest.approx(1e4 * found.points.sum(axis=1))
    squares = 1e3 * (found.points**2).sum(axis=1)
    assert found.violations == pytest.approx(np.maximum(squares - 2e3, 0), abs=1e-9)
    assert found.points[0] == pytest.approx([-1, -1])

    [line] = found.plot(tmp_path / "filter.png").axes[0].lines
    assert line.get_ydata() == pytest.approx(found.objectives)
    solution.save(tmp_path / "solution.npz")
    for copy in (pickle.loads(pickle.dumps(solution)), ox.load(tmp_path / "solution.npz")):
        assert copy.filter.points == pytest.approx(found.points)


def test_old_entries_that_keep_barring_good_steps_are_dropped_only_so_often():
    held, here, good, dropped = Filter(0.9, 0.01, 100), pair(0.1, 9.0), pair(2.0, 7.0), []
    for _ in range(30):
        held.add(pair(1.0, 5.0))
        held.note(good, here)
        dropped.append(held.accepts(good))
    assert dropped == [False, False, True] * 5 + [False] * 15

"""Earlier solutions as starts, on the same mesh and on others."""

import pickle

import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext import models
from ocp_ext.transcription.nlp import transcribe
from tests.problems import lq
from tests.transcription.cases import MESHES, on_every_mesh


def carried(ocp, mesh, earlier):
    nlp = transcribe(ocp, mesh)
    return nlp.start_from(earlier._point, earlier._reading, nlp.instance({}))


def constrained():
    """Every kind of multiplier, and all of them smooth."""
    ocp = ox.Ocp(tf=1.0)
    x, u = ocp.state("x", initial=1), ocp.control("u")
    w, k = ocp.control("w", lower=1), ocp.variable("k", upper=0)
    y = ocp.state("y", initial=0)
    ocp.dynamics([x, y], [u, w + x - k])
    ocp.subject_to(u + x >= 2, "mixed")
    ocp.subject_to(ocp.integral(u) <= 100)
    ocp.minimize(ocp.integral(x**2 + u**2) + ocp.at_end(y))
    return ocp


@pytest.mark.parametrize("source", ["radau", "gauss", "lobatto"])
@pytest.mark.parametrize("target", [ox.Radau(9, 4), ox.Gauss(9, 4), ox.Lobatto(9, 4)])
def test_variables_and_multipliers_carry_over(source, target):
    ocp = constrained()
    point = carried(ocp, target, ox.solve(ocp, mesh=MESHES[source], tol=1e-11))
    exact = ox.solve(ocp, mesh=target, tol=1e-11)
    free = np.arange(len(exact.x)) > 1  # the initial states' multipliers follow from the others
    assert point.x == pytest.approx(exact.x, abs=1e-3)
    assert point.lam_g == pytest.approx(exact.lam_g, abs=1e-3)
    assert point.lam_x[free] == pytest.approx(exact.lam_x[free], abs=1e-3)


@on_every_mesh
def test_a_start_on_the_same_mesh_is_kept_exactly(mesh):
    ocp = lq(lower=-0.5)[0]
    sol = pickle.loads(pickle.dumps(ox.solve(ocp, mesh=mesh)))
    assert np.array_equal(carried(ocp, mesh, sol).lam_x, sol.lam_x)
    assert ox.solve(ocp, mesh=mesh, start=sol).iterations <= 3


@pytest.mark.parametrize("mesh", [ox.Gauss(21), ox.MultipleShooting(20, controls="linear")])
def test_a_start_from_another_mesh_saves_iterations(mesh):
    ocp = models.build("brachistochrone")
    cold = ox.solve(ocp, mesh=mesh)
    warm = ox.solve(ocp, mesh=mesh, start=ox.solve(ocp, mesh=ox.Radau(8)))
    assert warm.objective == pytest.approx(cold.objective, abs=1e-7)
    assert warm.iterations <= cold.iterations / 2


def test_meshes_of_equal_size_are_told_apart():
    ocp, other = lq()[0], ox.Radau([0, 0.1, 1], 5)
    point = carried(ocp, other, ox.solve(ocp, mesh=ox.Radau(2, 5)))
    assert point.x == pytest.approx(ox.solve(ocp, mesh=other).x, abs=1e-4)


def test_what_a_start_lacks_is_guessed():
    ocp, mesh = lq()[0], ox.Radau(4)
    earlier = ox.solve(ocp, mesh=mesh)
    ocp.variable("new", guess=7)
    assert carried(ocp, mesh, earlier).x == pytest.approx(np.append(earlier.x, 7))


def test_a_start_of_another_model_is_refused():
    earlier = ox.solve(lq()[0])
    for name, size, message in (("x", 2, "'x' has size 1"), ("y", 1, "shares no names")):
        ocp = ox.Ocp(tf=1.0)
        state = ocp.state(name, size, initial=1)
        ocp.dynamics(state, -state)
        with pytest.raises(ox.ModelError, match=message):
            ox.solve(ocp, start=earlier)


@pytest.mark.parametrize("guess", [2.4, 24])
def test_a_free_time_recovers_from_a_collapse(guess):
    """From rest to rest, the least effort is 12/tf³, so the best tf is √6."""
    ocp = ox.Ocp(tf=ox.Free(guess), mesh=ox.MultipleShooting(20, steps=1))
    x, u = ocp.state("x", 2, initial=0, final=[1, 0]), ocp.control("u")
    ocp.dynamics(x, [x[1], u])
    ocp.minimize(ocp.tf + ocp.integral(u**2))
    assert ox.solve(ocp).tf == pytest.approx(6**0.5, rel=1e-3)

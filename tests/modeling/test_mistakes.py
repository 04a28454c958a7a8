"""Each mistake gets a ModelError that names the thing."""

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from tests.problems import lq
from tests.transcription.cases import on_every_mesh


def stranger():
    return ox.Ocp(tf=1.0).state("stranger")


def solved(declare, **keywords):
    def mistake(ocp, x, u):
        declare(ocp, x, u)
        ox.solve(ocp, **keywords)

    return mistake


def fresh():
    return ox.Ocp(tf=1.0)


MISTAKES = [
    (solved(lambda o, x, u: o.state("heat")), "'heat' has no dynamics"),
    (solved(lambda o, x, u: o.dynamics(o.state("y", 2)[0], u)), r"'y\[1\]' has no dynamics"),
    (solved(lambda o, x, u: o.algebraic("flow")), "'flow' is in no constraint"),
    (lambda o, x, u: o.dynamics(x, u), "'x' are given twice"),
    (lambda o, x, u: o.step(x, u), "'x' are given twice"),
    (lambda o, x, u: o.dynamics(u, x), "u, which is not a state"),
    (lambda o, x, u: o.dynamics(2 * x, u), "not a state"),
    (lambda o, x, u: o.dynamics(o.state("y"), o.dt), r"'y' holds ocp\.dt"),
    (lambda o, x, u: o.dynamics(o.state("y"), None), "The dynamics of 'y' is None"),
    (lambda o, x, u: o.dynamics(o.state("y"), ca.SX.sym("s")), "'y' is an SX expression"),
    # Shapes
    (lambda o, x, u: o.dynamics(o.state("y", 2), u), r"'y' got shape \(1, 1\).*\(2, 1\)"),
    (lambda o, x, u: o.state("y", 2, initial=[1, 2, 3]), "value of the state 'y' has 3 entries"),
    (lambda o, x, u: o.state("y", [0, 1]), r"'y' has size \[0, 1\]"),
    (lambda o, x, u: o.control("w", guess=np.ones(5)), "'w' has 5 entries.*function of t"),
    (solved(lambda o, x, u: o.control("w", guess=lambda t: [t, t])), "'w' at t = .* has 2 entries"),
    (lambda o, x, u: fresh().minimize([1, 2]), r"objective has shape \(2, 1\)"),
    (
        solved(lambda o, x, u: o.parameter("p", [1, 2]), parameters={"p": [1, 2, 3]}),
        "'p' was given",
    ),
    (lambda o, x, u: o.signal("s", [0, 1], [1, 2, 3]), "'s' has 2 times"),
    # Symbols of another model
    (lambda o, x, u: o.dynamics(o.state("y"), stranger()), "'stranger', which belongs to another"),
    (lambda o, x, u: o.subject_to(x <= stranger(), "cap"), "'cap' holds the symbol 'stranger'"),
    (lambda o, x, u: o.integral(stranger()), "'stranger'"),
    (lambda o, x, u: o.state("y", upper=stranger()), "upper bound of the state 'y'.*'stranger'"),
    (lambda o, x, u: ox.solve(o).value(stranger()), "'stranger'"),
    (lambda o, x, u: ox.solve(o).value(o.control("late")), "'late', which was no part"),
    # Bounds
    (lambda o, x, u: o.control("w", 2, lower=[0, 3], upper=1), r"'w\[1\]' has crossed bounds"),
    (lambda o, x, u: o.state("y", initial=-1, lower=0), "'y' has initial = -1, outside"),
    (lambda o, x, u: o.state("y", lower=x), "lower bound of the state 'y' is x"),
    (lambda o, x, u: o.state("y", lower=np.sin), "belongs in subject_to"),
    (lambda o, x, u: o.state("y", scale=0), "scale of the state 'y'"),
    (solved(lambda o, x, u: o.subject_to((u >= 1) <= -1, "band")), "band at t = .*lower bound 1"),
    (solved(lambda o, x, u: o.control("w", lower=o.parameter("p", 2), upper=1)), "'w' has crossed"),
    (lambda o, x, u: ox.Ocp(tf=ox.Free(2, lower=3, upper=1)), "'tf' has crossed bounds"),
    (lambda o, x, u: ox.Ocp(tf=1, t0=2), "tf = 1 is not after t0 = 2"),
    (lambda o, x, u: ox.Ocp(tf=None), r"ox\.Free"),
    # Names
    (lambda o, x, u: o.parameter("u", 1), "'u' is already that of a control"),
    (lambda o, x, u: o.state(3), "non-empty string"),
    (lambda o, x, u: [o.subject_to(x <= n, "cap") for n in (2, 3)], "constraint named 'cap'"),
    (lambda o, x, u: o.subject_to(x <= 2, u <= 2), "several relations go in one list"),
    (solved(lambda o, x, u: o.parameter("gain", 1), parameters={"gian": 2}), "mean 'gain'"),
    # NaN
    (lambda o, x, u: o.control("w", guess=np.nan), "guess of the control 'w' is NaN"),
    (solved(lambda o, x, u: o.control("w", guess=lambda t: np.nan)), "'w' at t = .* is NaN"),
    (solved(lambda o, x, u: o.control("w", guess=ca.sqrt(-o.t - 1))), "'w' at t = .* is NaN"),
    (
        solved(lambda o, x, u: o.control("w", lower=ca.sqrt(o.parameter("p", -1)))),
        "lower bound of 'w' is NaN",
    ),
    (lambda o, x, u: o.signal("s", [0, 1], [0, np.nan]), "signal 's' is NaN at entry 1"),
    # Signals
    (lambda o, x, u: o.signal("s", [0, 2, 1], [0, 0, 0]), "2 .* is followed by 1"),
    (solved(lambda o, x, u: o.signal("s", [0, 0.5], [0, 0])), "'s' is given from t = 0 to 0.5"),
    # The objective and relations
    (lambda o, x, u: o.minimize(1), "given twice"),
    (lambda o, x, u: (other := fresh()).minimize(other.state("y")), "'y', which varies in time"),
    (lambda o, x, u: (other := fresh()).minimize(other.variable("k") <= 1), "is a relation"),
    (lambda o, x, u: o.subject_to(u, "cap"), "'cap' is u, which is not a relation"),
    (lambda o, x, u: o.subject_to(True), "not a relation"),
    (lambda o, x, u: o.subject_to(u**2 < 0, "cap"), "'cap' can never hold"),
    # Meshes
    (lambda o, x, u: ox.Ocp(tf=1, mesh=20), "mesh=20 is not a mesh"),
    (lambda o, x, u: ox.solve(o, mesh=ox.Radau), "is not a mesh"),
    (lambda o, x, u: ox.Radau(0), "0 intervals"),
    (lambda o, x, u: ox.Radau(2.5), "whole number"),
    (lambda o, x, u: ox.Gauss([0, 2, 5]), "run from 0 to 5"),
    (lambda o, x, u: ox.Gauss([0, 0.6, 0.4, 1]), "0.6 is followed by 0.4"),
    (lambda o, x, u: ox.Lobatto(3, [2, 2]), "3 intervals but 2 degrees"),
    (lambda o, x, u: ox.Radau(3, 0), "degree=0"),
    (lambda o, x, u: ox.Radau(3, controls="linear"), "controls='linear'"),
    (lambda o, x, u: ox.SingleShooting(3, integrator="rk45"), "Did you mean 'rk4'"),
    (lambda o, x, u: ox.SingleShooting(3, steps=0), "steps=0"),
    (lambda o, x, u: ox.MultipleShooting(3, controls="cubic"), r"ox\.BSpline"),
    (lambda o, x, u: ox.BSpline(3, degree=3), "coefficients=3"),
    (
        solved(lambda *_: None, mesh=ox.MultipleShooting(2, controls=ox.BSpline(99))),
        "only 17",
    ),
    (lambda o, x, u: o.parameter("p", np.array([1j])), "'p' is .* Expected numbers"),
    # Sizes that would take minutes or gigabytes
    (lambda o, x, u: ox.Radau(10**9), "1,000,000,000 intervals"),
    (lambda o, x, u: ox.Radau(range(10**10)), "9,999,999,999 intervals"),
    (lambda o, x, u: ox.Radau(3, 10**9), "from 1 to 200"),
    (lambda o, x, u: ox.MultipleShooting(1, steps=10**6), "from 1 to 10,000"),
    (lambda o, x, u: o.state("y", 10**6), "from 1 to 100,000"),
    (lambda o, x, u: o.state("y", 2, initial=range(10**10)), "has 10000000000 entries"),
    (solved(lambda *_: None, mesh=ox.Radau(10**6, 200)), "400,000,000 variables"),
    (solved(lambda *_: None, mesh=ox.SingleShooting(10**5)), "couples all 100,000 values"),
    (
        solved(
            lambda o, x, u: o.dynamics(y := o.state("y", 500), y * ca.sum1(y)), mesh=ox.Radau(300)
        ),
        "900 points .* matrix entries",
    ),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[pair[1] for pair in MISTAKES])
def test_the_error_names_the_thing(mistake, message):
    with pytest.raises(ox.ModelError, match=message):
        mistake(*lq())


@on_every_mesh
def test_nan_at_the_guess_names_the_constraint(mesh):
    ocp, _, u = lq()
    ocp.subject_to(ca.sqrt(u - 1) <= 5, "pressure drop")
    with pytest.raises(
        ox.ModelError, match=r"pressure drop at t = .* is NaN, where u( at t = .*)? = 0"
    ):
        ox.solve(ocp, mesh=mesh)


def test_a_refused_declaration_leaves_the_model_sound():
    ocp, x, u = lq()
    y = ocp.state("y", initial=0)
    for mistake in (
        lambda: ocp.dynamics([y, x], [u, u]),
        lambda: ocp.subject_to([u >= 0, u <= stranger()]),
        lambda: ocp.control("w", lower=x),
    ):
        with pytest.raises(ox.ModelError):
            mistake()
    ocp.dynamics(y, u)
    assert ox.solve(ocp).objective == pytest.approx(np.tanh(1))

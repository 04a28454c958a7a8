import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm

import ocp_ext as ox
from tests.problems import LQ_OPTIMUM, lq, lq_control, lq_state

T = np.linspace(0, 2, 41)


def lag(rate=1.0, **state):
    ocp = ox.Ocp(tf=2.0)
    x = ocp.state("x", **{"initial": 0, **state})
    ocp.dynamics(x, ocp.parameter("k", rate) * (ocp.control("u", upper=0.1) - x))
    return ocp


@pytest.mark.parametrize(
    ("control", "expected"),
    [
        (2, 2 * (1 - np.exp(-T))),
        (np.sin, (np.sin(T) - np.cos(T) + np.exp(-T)) / 2),
        (lambda t: t >= 0.777, np.maximum(1 - np.exp(0.777 - T), 0)),
        (lambda t: 1.0 if t > 1 else 0.0, np.maximum(1 - np.exp(1 - T), 0)),
        (([0, 2], [0, 2]), T - 1 + np.exp(-T)),
    ],
)
def test_each_kind_of_control_gives_the_analytic_response(control, expected):
    assert ox.simulate(lag(), controls={"u": control})["x"](T) == pytest.approx(expected, abs=1e-9)


def test_a_fast_transient_of_a_tiny_state_is_resolved_between_the_points():
    found = ox.simulate(lag(upper=0), {"u": 1e-12}, {"k": 1e5, "x": 3e-12})
    t = np.geomspace(1e-7, 2, 50)
    assert 1e12 * found["x"](t) == pytest.approx(1 + 2 * np.exp(-1e5 * t), abs=1e-7)


def test_random_linear_systems_follow_their_matrix_exponential():
    rng = np.random.default_rng(0)
    for size in (2, 4):
        matrix, start = 2 * rng.normal(size=(size, size)), rng.normal(size=size)
        ocp = ox.Ocp(t0=1, tf=2.0)
        x = ocp.state("x", size, initial=start)
        ocp.dynamics(x, matrix @ x)
        assert ox.simulate(ocp)[x](1.7) == pytest.approx(expm(0.7 * matrix) @ start, rel=1e-8)


def test_the_optimal_control_achieves_the_optimum():
    ocp = lq()[0]
    for controls in ({"u": lq_control}, ox.solve(ocp)):
        found = ox.simulate(ocp, controls)
        assert found.objective == pytest.approx(LQ_OPTIMUM, abs=1e-9)
        assert found["x"](0.4) == pytest.approx(lq_state(0.4), abs=1e-6)


def test_variables_signals_algebraics_outputs_rates_and_penalties():
    ocp = ox.Ocp(tf=ox.Free(1, upper=3))
    x, u, z = ocp.state("x", initial=0, unit="m"), ocp.control("u"), ocp.algebraic("z")
    ocp.output("speed", ocp.rate(x))
    ocp.subject_to(z == ocp.variable("gain", guess=5) * u)
    ocp.dynamics(x, z + ocp.signal("wind", [0, 1, 3], [0, 1, 1], hold=True))
    ocp.output("highest", ocp.peak(x * (2 - ocp.t)))
    ocp.subject_to(ocp.t <= 1, "late", penalty=10)
    ocp.minimize(ocp.integral(ocp.rate(u) ** 2))
    found = ox.simulate(ocp, {"u": lambda t: t**2}, {"gain": 3, "tf": 2})
    assert [found["x"](2), found["z"](0.5), found["speed"](1.5)] == pytest.approx([9, 0.75, 7.75])
    highest = max((t**3 + t - 1) * (2 - t) for t in np.linspace(1, 2, 10001))
    assert float(found["highest"]) == pytest.approx(highest, rel=1e-6)
    assert found.objective == pytest.approx(32 / 3 + 5)
    assert (found["x"].unit, float(found["tf"])) == ("m", 2)


def test_a_step_model_takes_the_meshs_steps():
    ocp = ox.Ocp(tf=3.0, mesh=ox.MultipleShooting(3))
    x = ocp.state("x", initial=1)
    ocp.step(x, 2 * x + ocp.control("u"))
    ocp.minimize(ocp.integral(x))
    found = ox.simulate(ocp, {"u": lambda t: t})
    assert found["x"].values == pytest.approx([1, 2, 5, 12])
    assert found.objective == pytest.approx(8)


def test_a_black_box(tmp_path):
    ocp = ox.Ocp(tf=1.0, mesh=ox.Radau(3))
    x = ocp.state("x", initial=1)
    ocp.dynamics(x, ox.BlackBox(lambda x: -(x**2), 1, 1)(x))
    found = ox.simulate(ocp)
    assert found["x"](0.5) == pytest.approx(1 / 1.5)
    found.to_csv(tmp_path / "run.csv", [0, 1])
    assert ox.read_signals(tmp_path / "run.csv")["x"].values == pytest.approx([1, 0.5])
    assert found.plot().axes


def test_a_failure_says_when(capfd):
    ocp = ox.Ocp(tf=1.0)
    x = ocp.state("x", initial=1 / 0.51)
    ocp.dynamics(x, x**2)
    with pytest.warns(ox.ConvergenceWarning, match=r"between t = 0\.5 and 0\.52"):
        found = ox.simulate(ocp)
    assert not found.success
    assert found["x"](0.26) == pytest.approx(4)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lag(),), "control 'u' is not given"),
        ((lag(), {"uu": 1}), "Did you mean 'u'"),
        ((lag(), {"u": [1, 2, 3]}), "3 entries"),
        ((lag(), {"u": lambda t: np.nan if t > 1 else 0}), "at t = 1 holds NaN"),
        ((lag(), {"u": ([0, 1], [0, 1])}), "from t = 0 to 1"),
        ((lag(), {"u": 1}, {"kk": 1}), "Did you mean 'k'"),
        ((lag(initial=None), {"u": 1}), "'x' has no initial value"),
        ((ca.Opti(),), "takes an ox.Ocp"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ox.ModelError, match=message):
        ox.simulate(*arguments)

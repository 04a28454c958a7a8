"""Fits against SciPy's least squares on an accurate simulation, and against known truth."""

import pickle

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from tests.benchmarks.fit_problems import (
    RATES,
    by_scipy,
    census,
    lotka_volterra,
    populations,
    simulated,
)

TIMES = np.linspace(0.2, 4, 20)
NOISE = np.random.default_rng(1).normal(size=20)
DECAY = 2 * np.exp(-0.7 * TIMES) + 0.02 * NOISE


def decay(initial=None, **options):
    ocp = ox.Ocp(tf=4, **options)
    x = ocp.state("x", initial=initial)
    ocp.dynamics(x, -ocp.variable("k", guess=0.2) * x)
    return ocp


def decay_by_scipy():
    return by_scipy(lambda p: p[1] * np.exp(-p[0] * TIMES) - DECAY, [1, 1])


def agrees(fit, reference, rel=1e-3):
    estimates, covariance = reference
    deviations = np.sqrt(covariance.diagonal())
    assert fit.success, fit.message
    assert np.all(np.abs(fit.values - estimates) < 10 * rel * deviations)
    scale = np.outer(deviations, deviations)
    assert fit.covariance / scale == pytest.approx(covariance / scale, abs=2 * rel)


def test_lotka_volterra_from_a_poor_guess_with_gaps_and_a_free_start():
    times, values = census(200)
    values[np.random.default_rng(0).random(values.shape) < 0.2] = np.nan
    fit = ox.fit(lotka_volterra(initial=[2, None]), {"x": (times, values)})
    present = ~np.isnan(values)

    def residuals(p):
        return (populations(p[:4], times, [2, p[4]]) - values)[present]

    agrees(fit, by_scipy(residuals, [*RATES, 1]))
    assert fit.names == ("k[0]", "k[1]", "k[2]", "k[3]", "x[1]")
    assert fit.estimates["x"][0] == 2
    assert fit.std["x"][0] == 0
    assert fit.sigma["x"] == pytest.approx(0.05, rel=0.1)
    assert fit.solutions[0].verify().worst < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mesh": ox.Gauss(10, 4)},
        {"mesh": ox.Lobatto(10, 4)},
        {"mesh": ox.MultipleShooting(7)},
        {"mesh": ox.SingleShooting(7)},
        {"plugin": "filter-sqp"},
        {"plugin": "partitioned-bfgs"},
    ],
    ids=str,
)
def test_every_scheme_and_plugin_gives_the_same_fit(options):
    agrees(ox.fit(decay(), {"x": (TIMES[::-1], DECAY[::-1])}, **options), decay_by_scipy())


def test_a_hidden_state_and_a_guess_from_which_the_raw_data_lead_nowhere():
    times, values = census(200)
    fit = ox.fit(lotka_volterra(guess=2), {"x[0]": (times, values[:, 0])})
    assert fit.success
    assert np.all(np.abs(fit.values - RATES) < 3 * fit.std["k"])
    assert fit.iterations < 60


def test_a_wrong_model_shows_in_the_message():
    times = np.linspace(0, 4, 60)
    data = {"x": (times, 1 / (1 + times) ** 2 + 0.1)}
    assert "Successive residuals of 'x'" in ox.fit(decay(), data).message
    assert "times its sigma" in ox.fit(decay(), data, sigma=1e-3).message
    assert "residuals" not in ox.fit(decay(), {"x": (TIMES, DECAY)}, sigma=0.02).message


def test_what_the_model_does_long_after_the_samples_does_not_matter():
    ocp = ox.Ocp(tf=40)
    x = ocp.state("x", initial=0.5)
    ocp.dynamics(x, ocp.variable("k", guess=0.1) * x**2)  # with k = 1, it blows up at t = 2
    times = np.linspace(0, 1.5, 10)
    assert ox.fit(ocp, {"x": (times, 1 / (2 - times))}).estimates["k"] == pytest.approx(1)


def test_a_periodic_model_keeps_its_horizon():
    ocp = ox.Ocp(tf=2 * np.pi)
    x = ocp.state("x", periodic=True)
    ocp.dynamics(x, ca.sin(ocp.t) - ocp.variable("k", guess=2) * x)
    fit = ox.fit(ocp, {"x": (TIMES, (np.sin(TIMES) - np.cos(TIMES)) / 2)})
    assert fit.values == pytest.approx([1, -0.5], abs=1e-5)


def test_a_black_box():
    box = ox.BlackBox(lambda z: -z[0] * z[1], inputs=2, outputs=1)
    ocp = ox.Ocp(tf=4)
    x = ocp.state("x")
    ocp.dynamics(x, box(ca.vertcat(x, ocp.variable("k", guess=0.2))))
    agrees(ox.fit(ocp, {"x": (TIMES, DECAY)}), decay_by_scipy())


def test_a_step_model_and_an_algebraic_measurement():
    ocp = ox.Ocp(tf=4, mesh=ox.MultipleShooting(20))
    x, z = ocp.state("x"), ocp.algebraic("z")
    ocp.step(x, x * ca.exp(-ocp.variable("k", guess=0.2) * ocp.dt))
    ocp.subject_to(z == x)
    agrees(ox.fit(ocp, {"z": (TIMES, DECAY)}), decay_by_scipy())


def test_a_given_sigma_is_absolute_and_may_differ_by_sample():
    sigma = np.linspace(0.01, 0.1, 20)
    fit = ox.fit(decay(), {"x": (TIMES, DECAY)}, sigma={"x": sigma})
    agrees(fit, by_scipy(lambda p: (p[1] * np.exp(-p[0] * TIMES) - DECAY) / sigma, [1, 1], True))


def test_channels_in_different_units_each_get_their_own_noise():
    ocp = decay()
    ocp.output("pressure", 1e5 * ocp["x"] ** 2)
    pressure = 4e5 * np.exp(-1.4 * TIMES) + 100 * NOISE[::-1]
    fit = ox.fit(ocp, {"x": (TIMES, DECAY), "pressure": (TIMES, pressure)})
    assert fit.sigma["x"] == pytest.approx(0.02 * NOISE.std(), rel=0.2)
    assert fit.sigma["pressure"] == pytest.approx(100 * NOISE.std(), rel=0.2)

    def residuals(p):
        x = p[1] * np.exp(-p[0] * TIMES)
        return np.append(
            (x - DECAY) / fit.sigma["x"], (1e5 * x**2 - pressure) / fit.sigma["pressure"]
        )

    agrees(fit, by_scipy(residuals, [0.7, 2], True))


def test_experiments_share_variables_and_have_their_own_inputs_and_starts(tmp_path):
    ocp = ox.Ocp(tf=4)
    x, u = ocp.state("x"), ocp.control("u", upper=0.1)
    k, gain = ocp.variable("k", guess=1), ocp.variable("gain", guess=1)
    ocp.dynamics(x, -k * x + gain * u + ocp.parameter("feed", 0))
    ocp.subject_to(ocp.integral(u) <= 0)
    ocp.minimize(ocp.at_end(x))

    def response(p, start, switch, feed):
        stepped = p[1] / p[0] * (1 - np.exp(-p[0] * np.maximum(TIMES - switch, 0)))
        return feed / p[0] + (start - feed / p[0]) * np.exp(-p[0] * TIMES) + stepped

    def responses(p):
        return [response(p, p[2], 1.03, 0), response(p, 0.5, 2.5, 1), response(p, p[3], 0.7, 0)]

    noise = np.random.default_rng(2).normal(0, 0.01, (3, 20))
    measured = responses([0.7, 2, 1, -1]) + noise
    data = [
        {"x": (TIMES, values), "u": ([0, switch], [0, 1])}
        for values, switch in zip(measured, [1.03, 2.5, 0.7], strict=True)
    ]
    before = repr(ocp), ocp["u"]
    fit = ox.fit(ocp, data, parameters=[{}, {"feed": 1, "x": 0.5}, {}])
    agrees(fit, by_scipy(lambda p: np.ravel(responses(p) - measured), [1, 1, 1, 1]))
    assert fit.names == ("k", "gain", "x in experiment 1", "x in experiment 3")
    assert fit.estimates["x"] == pytest.approx([1, 0.5, -1], abs=0.05)
    for solution, own, values in zip(fit.solutions, fit.residuals, measured, strict=True):
        assert solution.success
        assert solution["x"](TIMES) + own["x"].values == pytest.approx(values, abs=1e-6)
    assert repr(ocp) == before[0]
    assert len(fit.plot(tmp_path / "fit.png").axes) == 2


def test_the_mesh_is_refined_for_dynamics_that_the_samples_do_not_show():
    def rates(t, x, k=1.5, sin=np.sin):
        return -k * x + 20 * sin(25 * t)

    ocp = ox.Ocp(tf=4)
    x = ocp.state("x", initial=2)
    ocp.dynamics(x, rates(ocp.t, x, ocp.variable("k", guess=1), ca.sin))
    data = {"x": (TIMES, simulated(rates, TIMES, [2.0]))}
    assert ox.fit(ocp, data).estimates["k"] == pytest.approx(1.5, rel=1e-5)
    with pytest.warns(ox.AccuracyWarning, match="those of the mesh"):
        ox.fit(ocp, data, mesh=ox.Radau(10))


def test_unknowns_that_cannot_be_told_apart_are_named():
    ocp = ox.Ocp(tf=4)
    x = ocp.state("x")
    a, b = ocp.variable("a", guess=1), ocp.variable("b", guess=2)
    ocp.variable("idle", guess=1)
    ocp.dynamics(x, -a * b * x)
    with pytest.warns(UserWarning, match="cannot tell 'a' and 'b' apart.*nothing of 'idle'"):
        fit = ox.fit(ocp, {"x": (TIMES, DECAY)})
    (k, _), covariance = decay_by_scipy()
    assert fit.unidentifiable == ("a", "b", "idle")
    assert fit.std["a"] == fit.std["idle"] == np.inf
    assert fit.estimates["a"] * fit.estimates["b"] == pytest.approx(k, rel=1e-5)
    assert fit.std["x"] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-3)


def test_an_equality_among_the_unknowns_narrows_the_covariance():
    ocp = ox.Ocp(tf=4)
    x = ocp.state("x")
    a, b = ocp.variable("a", guess=1), ocp.variable("b", guess=2)
    ocp.dynamics(x, -(a + b) * x)
    ocp.subject_to(b == 3 * a)
    fit = ox.fit(ocp, {"x": (TIMES, DECAY)})
    assert not fit.unidentifiable
    assert fit.std["a"] == pytest.approx(decay_by_scipy()[1][0, 0] ** 0.5 / 4, rel=1e-3)


def test_a_bound_that_restricts_the_fit_is_named():
    ocp = decay()
    ocp.subject_to(ocp["k"] <= 0.5, "slow")
    assert "restricts the fit, at 'slow'" in ox.fit(ocp, {"x": (TIMES, DECAY)}).message
    assert "restricts" not in ox.fit(decay(), {"x": (TIMES, DECAY)}).message


def test_the_intervals_cover_the_truth():
    random = np.random.default_rng(3)
    covered = 0
    for _ in range(15):
        data = {"x": (TIMES, 2 * np.exp(-0.7 * TIMES) + random.normal(0, 0.02, 20))}
        fit = ox.fit(decay(), data, sigma=0.02, mesh=ox.Radau(4, 4))
        covered += np.sum(np.abs(fit.values - [0.7, 2]) < 1.96 * np.sqrt(fit.covariance.diagonal()))
    assert 25 <= covered < 30


def test_a_log_as_a_file_or_a_data_frame_and_then_a_plan(tmp_path):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"time": TIMES, "X": DECAY, "other": 1.0, "note": "fine"})
    frame.to_csv(tmp_path / "log.csv", index=False)
    ocp = decay()
    for data in (frame, frame.set_index("time"), ox.read_signals(tmp_path / "log.csv")):
        fit = ox.fit(ocp, data)
        agrees(fit, decay_by_scipy())
    assert list(fit.to_pandas()["name"]) == ["k", "x"]
    assert "standard error" in repr(fit) and "<table" in fit._repr_html_()
    assert pickle.loads(pickle.dumps(fit)).solutions[0]["x"](1) == fit.solutions[0]["x"](1)
    plan = fit.model()
    plan.minimize(plan.at_end(plan["x"]))
    assert ox.solve(plan).objective == pytest.approx(fit.solutions[0]["x"](4), rel=1e-5)
    ocp.minimize(0)  # the user's own model still has no objective


def test_a_limit_gives_no_success_and_no_standard_errors():
    with pytest.warns(ox.ConvergenceWarning):
        fit = ox.fit(decay(), {"x": (TIMES, DECAY)}, max_iter=1)
    assert not fit.success
    assert fit.iterations == 1
    assert np.isnan(fit.std["k"])


def test_too_few_samples_leave_the_noise_unknown():
    fit = ox.fit(decay(initial=1), {"x": (2.0, 0.5)})
    assert fit.estimates["k"] == pytest.approx(np.log(2) / 2, rel=1e-5)
    assert np.isnan(fit.std["k"])
    assert "Give sigma=" in fit.message


GOOD = {"x": (TIMES, DECAY)}


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"X": (TIMES, DECAY)}, {}, "Did you mean 'x'"),
        ({"x": DECAY}, {}, r"Give \(times, values\)"),
        ({"x": (TIMES, DECAY[1:])}, {}, "20 times"),
        ({"x": (TIMES + 1, DECAY)}, {}, "horizon is from 0 to 4"),
        ({"x": (TIMES, DECAY * np.inf)}, {}, "infinite at t = 0.2"),
        ({"x": (TIMES * np.nan, DECAY)}, {}, "finite numbers"),
        ({"x": (TIMES, DECAY * np.nan)}, {}, "no measured value"),
        ([GOOD, {"x": (TIMES, "a")}], {}, "In experiment 2"),
        ([], {}, "no experiment"),
        ("log.csv", {}, "read_signals"),
        (GOOD, {"sigma": {"y": 1}}, "no measurement 'y'"),
        (GOOD, {"sigma": {"x": 0}}, "positive"),
        (GOOD, {"sigma": [1, 2]}, "list of 2"),
        (GOOD, {"parameters": {"k": 1}}, "no parameter, input or state 'k'"),
        (GOOD, {"sigmas": 1}, "Did you mean 'sigma'"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(ox.ModelError, match=message):
        ox.fit(decay(), data, **options)


def test_a_model_must_have_unknowns_and_data_for_its_inputs():
    ocp = ox.Ocp(tf=4)
    x = ocp.state("x", initial=1)
    ocp.dynamics(x, ocp.control("u"))
    with pytest.raises(ox.ModelError, match="control 'u' has no data"):
        ox.fit(ocp, GOOD)
    with pytest.raises(ox.ModelError, match="'u' has a gap at t = 1"):
        ox.fit(ocp, {**GOOD, "u": ([0, 1, 4], [0, np.nan, 1])})
    with pytest.raises(ox.ModelError, match="nothing to estimate"):
        ox.fit(ocp, {**GOOD, "u": ([0, 4], [0, 1])})

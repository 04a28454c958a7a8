"""Fits: beside SciPy and phases, their growth and coverage, and a laboratory board's log."""

from pathlib import Path

import casadi as ca
import numpy as np

import ocp_ext as ox
from tests.benchmarks.fit_problems import (
    RATES,
    by_scipy,
    census,
    lotka_volterra,
    phase_for_each_sample,
    populations,
)
from tests.benchmarks.measuring import as_markdown, fastest


def beside_others(samples=200):
    times, values = census(samples)

    def residuals(k):
        return (populations(k, times) - values).ravel()

    def row(method, rates, seconds):
        error = np.abs(np.ravel(rates) / RATES - 1).max()
        return {"method": method, "largest relative error": error, "time [s]": seconds}

    fit, ours = fastest(lambda: ox.fit(lotka_volterra(), {"x": (times, values)}))
    phased, by_phases = fastest(
        lambda: ox.solve(phase_for_each_sample(times, values), strategy="direct")
    )
    (lost, _), from_guess = fastest(lambda: by_scipy(residuals, np.full(4, 0.5)), repeats=1)
    (rates, covariance), from_truth = fastest(lambda: by_scipy(residuals, RATES), repeats=1)
    rows = [
        row("`ox.fit`", fit.values, ours),
        row("a phase for each sample", phased["k"].values, by_phases),
        row("SciPy on a simulation", lost, from_guess),
        row("SciPy, started at the true rates", rates, from_truth),
    ]
    deviations = np.sqrt(covariance.diagonal())
    return (
        f"Lotka-Volterra with {samples} noisy samples of both species, which start at 2 and 1, from "
        f"a guess of 0.5 for each rate.\n\n{as_markdown(rows)}\n\n`fit` takes {ours / by_phases:.2g} of the phases' "
        f"time. Its estimates are within {np.abs((fit.values - rates) / deviations).max():.1g} "
        "standard errors of SciPy's from the true rates, and its standard errors are within "
        f"{100 * np.abs(fit.std['k'] / deviations - 1).max():.1g} % of SciPy's."
    )


def growth(counts=(100, 1000, 10_000)):
    rows = []
    for samples in counts:
        data = {"x": census(samples)}
        fit, seconds = fastest(lambda data=data: ox.fit(lotka_volterra(), data))
        rows.append(
            {
                "samples": samples,
                "success": fit.success,
                "iterations": fit.iterations,
                "time [s]": seconds,
                "per sample [ms]": 1000 * seconds / samples,
            }
        )
    return f"The same model with more samples.\n\n{as_markdown(rows)}"


def coverage(trials=200):
    covered = []
    for seed in range(trials):
        fit = ox.fit(lotka_volterra(tf=10.0), {"x": census(50, tf=10.0, seed=seed)})
        covered.append(fit.success & (np.abs(fit.values - RATES) <= 1.96 * fit.std["k"]))
    shares = ", ".join(f"{100 * share:.1f}" for share in np.mean(covered, axis=0))
    return (
        f"Over {trials} seeded trials of 50 samples, with the noise estimated, the 95 % intervals "
        f"cover the four true rates {shares} % of the time."
    )


def heated_board(tf, room):
    """Two bodies, warmed by lagging heaters, that lose heat to the room and to each other."""
    ocp = ox.Ocp(tf=tf)
    setting = ca.vertcat(*(ocp.control(n, lower=0, upper=100, unit="%") for n in ("Q1", "Q2")))
    temperature = ca.vertcat(*(ocp.state(name, unit="degC") for name in ("T1", "T2")))
    power = ocp.state("power", 2, initial=0, unit="%")
    gain = ocp.variable("gain", 2, lower=0, guess=0.005)  # K/s for each per cent
    loss = ocp.variable("loss", 2, lower=0, guess=0.01)  # 1/s
    coupling = ocp.variable("coupling", lower=0, guess=0.001)  # 1/s
    lag = ocp.variable("lag", lower=1, guess=20)  # s
    ambient = ocp.variable("ambient", guess=room)
    exchange = coupling * (temperature[::-1] - temperature)
    ocp.dynamics(power, (setting - power) / lag)
    ocp.dynamics(temperature, gain * power - loss * (temperature - ambient) + exchange)
    return ocp


def laboratory(file):
    headings = {"Q1": "Heater 1", "Q2": "Heater 2", "T1": "Temperature 1", "T2": "Temperature 2"}
    log = ox.read_signals(file, headings)
    board = heated_board(log.times[-1], room=log["T1"].values[0])
    fit, seconds = fastest(lambda: ox.fit(board, log))
    deviations = np.sqrt(fit.covariance.diagonal())
    estimates = [
        {"unknown": name, "estimate": float(value), "standard error": float(deviation)}
        for name, value, deviation in zip(fit.names, fit.values, deviations, strict=True)
    ]
    residuals = [
        {
            "sensor": name,
            "range [K]": np.ptp(log[name].values),
            "RMS residual [K]": np.sqrt(np.mean(errors**2)),
            "largest [K]": np.abs(errors).max(),
            "correlation with the next": np.corrcoef(errors[1:], errors[:-1])[0, 1],
        }
        for name, (_, errors) in fit.residuals[0].items()
    ]

    plan = fit.model()
    plan.subject_to([plan["T1"] <= 40.5, plan["T2"] <= 35.5], "overshoot")
    moves = plan.rate(plan["Q1"]) ** 2 + plan.rate(plan["Q2"]) ** 2
    plan.minimize(plan.integral((plan["T1"] - 40) ** 2 + (plan["T2"] - 35) ** 2 + moves))
    best = ox.solve(plan)
    return (
        f"A heat balance fitted to {len(log.times)} rows of `tclab.txt` (APMonitor/arduino, Apache "
        f"2.0) in {seconds:.2g} s. {fit.message}\n\n{as_markdown(estimates)}\n\n"
        f"{as_markdown(residuals)}\n\nThe standard errors assume independent noise, so correlated "
        "residuals make them too small. A plan for 40 and 35 degC on the fitted model ends with "
        f"status {best.status.name.lower()}, at {best['T1'](best.tf):.2f} and "
        f"{best['T2'](best.tf):.2f} degC."
    )


def run(options):
    sections = [beside_others(), growth(), coverage()]
    if options.data is not None and (Path(options.data) / "tclab.txt").exists():
        sections.append(laboratory(Path(options.data) / "tclab.txt"))
    return "\n\n".join(["## Fitting", *sections])

"""FMUs that CasADi exports and a C compiler builds, against the same equations as symbols."""

import contextlib
import pickle
import shutil
import zipfile
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ocp_ext as ox

pytestmark = pytest.mark.skipif(shutil.which("gcc") is None, reason="needs a C compiler")

MESH = ox.Radau(8)


def export(dae, folder, serialized=False):
    headers = {"include_dirs": [str(Path(__file__).parent / "fmi")]}
    with contextlib.chdir(folder):
        files = dae.export_fmu({"no_warning": True, "with_serialization": serialized})
        return folder / dae.pack_fmu(dae.compile_fmu(files, headers))


def acceleration(angle, torque, k, t):
    return -k * ca.sin(angle) + 3 * torque + 0.1 * t


def pendulum():
    dae = ca.DaeBuilder("pendulum")
    t = dae.add("t", "independent")
    limits = {"min": -5.0, "nominal": 2.0, "unit": "rad"}
    angle = dae.add("angle", {"start": 1.0, "initial": "exact", **limits})
    speed = dae.add("body.speed", {"start": 0.5})  # only its code knows this start
    torque = dae.add("torque", "input", {"min": -0.2, "max": 1.0})
    k = dae.add("k", "parameter", "tunable", {"start": 2.0, "min": 0.1})
    dae.add("mass", "parameter", "fixed", {"start": 3.0})
    dae.eq(dae.der(angle), speed)
    dae.eq(dae.der(speed), acceleration(angle, torque, k, t))
    dae.eq(dae.add("power", "output", {"unit": "W"}), speed * torque)
    return dae


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return export(pendulum(), tmp_path_factory.mktemp("fmu"))


def by_hand(tf=2, k_is_free=False, initial=1):
    ocp = ox.Ocp(tf, mesh=MESH)
    angle = ocp.state("angle", initial=initial, lower=-5)
    speed = ocp.state("body.speed", initial=0.5)
    torque = ocp.control("torque", lower=-0.2, upper=1)
    k = ocp.variable("k", lower=0.1, guess=2) if k_is_free else ocp.parameter("k", 2)
    ocp.dynamics(angle, speed)
    ocp.dynamics(speed, acceleration(angle, torque, k, ocp.t))
    ocp.output("power", speed * torque)
    return ocp


def with_objective(ocp):
    running = ocp["angle"] ** 2 + ocp["torque"] ** 2 + ocp["power"] ** 2
    ocp.minimize(ocp.integral(running) + (ocp["k"] - 2) ** 2 + (ocp.tf - 2) ** 2)
    return ocp


def assert_same(found, wanted):
    assert found.objective == pytest.approx(wanted.objective, rel=1e-6)
    for name in ("angle", "torque", "power"):
        assert found[name](0.7) == pytest.approx(wanted[name](0.7), abs=1e-4)


@pytest.mark.filterwarnings("error")
def test_an_fmu_solves_as_its_equations_do(file):
    ocp = with_objective(ox.from_fmu(file, tf=2, mesh=MESH))
    solution = ox.solve(ocp, parameters={"k": 3})
    assert_same(solution, ox.solve(with_objective(by_hand()), parameters={"k": 3}))
    assert solution.plugin.startswith("partitioned") and not solution.evaluations.get("hessian")
    assert solution["torque"].values.min() == pytest.approx(-0.2)
    assert (solution["angle"].unit, solution["power"].unit) == ("rad", "W")
    twin = pickle.loads(pickle.dumps(ocp))
    assert ox.solve(twin, parameters={"k": 3}).objective == pytest.approx(solution.objective)


def test_parameters_and_time_have_derivatives_too(file):
    ocp = ox.from_fmu(file, ox.Free(2, 1, 3), mesh=MESH, variables=["k"])
    assert_same(
        ox.solve(with_objective(ocp)), ox.solve(with_objective(by_hand(ox.Free(2, 1, 3), True)))
    )


def test_start_values_and_signals(file):
    start_values = {"angle": 0.5, "k": 1.0}
    torque = {"torque": ([0, 2], [0.1, 0.1])}
    ocp = ox.from_fmu(file, 2, start_values=start_values, signals=torque, parameters=[])
    ocp.minimize(0)
    wanted = by_hand(initial=0.5)
    wanted.minimize(wanted.integral((wanted["torque"] - 0.1) ** 2))
    end = ox.solve(wanted, parameters={"k": 1})["angle"](2)
    assert ox.solve(pickle.loads(pickle.dumps(ocp)))["angle"](2) == pytest.approx(end, abs=1e-3)
    free = with_objective(ox.from_fmu(file, 2, mesh=MESH, start_values={"angle": None}))
    assert_same(ox.solve(free), ox.solve(with_objective(by_hand(initial=None))))


def test_serialised_equations_give_exact_second_derivatives(tmp_path):
    ocp = ox.from_fmu(export(pendulum(), tmp_path, serialized=True), 2, mesh=MESH)
    assert_same(ox.solve(with_objective(ocp), "ipopt"), ox.solve(with_objective(by_hand())))


def test_wrong_derivatives_give_way_to_differences(tmp_path):
    """The code that CasADi exports differentiates at t = 0, which is wrong for this model."""
    dae = ca.DaeBuilder("decay")
    t = dae.add("t", "independent")
    x = dae.add("x", {"start": 1.0, "initial": "exact"})
    dae.eq(dae.der(x), -t * x)
    with pytest.warns(UserWarning, match="disagree with its values"):
        ocp = ox.from_fmu(export(dae, tmp_path), 1, mesh=MESH)
    ocp.minimize(0)
    assert ox.solve(ocp)["x"](1) == pytest.approx(np.exp(-0.5), rel=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<ModelExchange", "<CoSimulation", "co-simulation only"),
        ("</ModelStructure>", '<EventIndicator valueReference="6"/></ModelStructure>', "events"),
        ('valueReference="1"/>', 'valueReference="1"><Dimension start="2"/></Float64>', "array"),
        ('fmiVersion="3.0"', 'fmiVersion="1.0"', "FMI version 1.0"),
        ("binaries/", "binaries/riscv-plan9/", "no binary for this platform .* only for riscv"),
        ("modelDescription.xml", "notes.xml", "is not an FMU"),
        ('modelIdentifier="pendulum"', 'modelIdentifier="other"', "cannot load"),
    ],
)
def test_an_fmu_of_the_wrong_kind_is_refused(file, tmp_path, old, new, message):
    with zipfile.ZipFile(file) as source, zipfile.ZipFile(tmp_path / "other.fmu", "w") as target:
        for name in source.namelist():
            content = source.read(name)
            if name.endswith(".xml"):
                content = content.decode().replace(old, new)
            target.writestr(name.replace(old, new), content)
    with pytest.raises(ox.ModelError, match=message):
        ox.from_fmu(tmp_path / "other.fmu", 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tf": None}, "no default stop time"),
        ({"variables": ["K"]}, "no tunable parameter 'K'. Did you mean 'k'"),
        ({"variables": ["mass"]}, "'mass' is fixed"),
        ({"start_values": {"mass": 1}}, "compiles a fixed parameter"),
        ({"start_values": {"angle": [1, 2]}}, "Give a finite number"),
        ({"signals": {"angle": ([0, 1], [0, 1])}}, "no input 'angle'"),
        ({"file": __file__}, "is not an FMU"),
        ({"file": "absent.fmu"}, "no file"),
    ],
)
def test_wrong_arguments_are_refused(file, options, message):
    with pytest.raises(ox.ModelError, match=message):
        ox.from_fmu(**{"file": file, "tf": 1, **options})


def test_the_manuals_example(tmp_path, monkeypatch):
    dae = ca.DaeBuilder("tank")
    level = dae.add("level", {"start": 1.0, "initial": "exact", "min": 0.0})
    inflow, demand = dae.add("inflow", "input", {"min": 0.0}), dae.add("demand", "input")
    area = dae.add("area", "parameter", "tunable", {"start": 1.0})
    dae.eq(dae.der(level), (inflow - demand) / area)
    dae.eq(dae.add("pressure", "output"), 2 * level)
    monkeypatch.chdir(export(dae, tmp_path).parent)
    page = (Path(__file__).parents[2] / "docs" / "fmu.md").read_text(encoding="utf-8")
    names = {}
    exec(page.split("```python")[1].split("```")[0], names)
    assert names["solution"]["level"](30) == pytest.approx(1.5, abs=1e-3)


def test_a_parameter_of_an_fmu_is_fitted(file):
    times = np.linspace(0, 2, 15)
    truth = solve_ivp(
        lambda t, x: [x[1], float(acceleration(x[0], 0.1, 3.0, t))],
        (0, 2),
        [1, 0.5],
        t_eval=times,
        rtol=1e-10,
    )
    ocp = ox.from_fmu(file, 2, signals={"torque": ([0, 2], [0.1, 0.1])}, variables=["k"])
    fit = ox.fit(ocp, {"angle": (times, truth.y[0])}, sigma={"angle": 0.01})
    assert fit.estimates["k"] == pytest.approx(3, abs=1e-3)

"""Programs that call Pyomo's "ipopt" themselves, and pyomo.dae models with hidden dynamics."""

import logging
from importlib.metadata import version
from importlib.util import find_spec

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction
from scipy.integrate import solve_ivp

import ocp_ext as ox
from ocp_ext.pyomo import replace_ipopt
from tests.benchmarks.measuring import as_markdown, fastest, geometric_mean
from tests.pyomo_twins import HIDDEN, twin
from tests.three_ways import PROBLEMS

INTERVALS = 20
# The inputs of the ten experiments of parmest's semibatch example: the usual ones, and each
# experiment's departures from them.
USUAL_INPUTS = {"Ca0": 0, "Cb0": 0, "Cc0": 0, "Fa1": 0.003, "Fa2": 0.0, "Tc1": 320, "Tc2": 320}
EXPERIMENTS = (
    {},
    {"Fa1": 0.001, "Fa2": 0.001, "Tc1": 310, "Tc2": 340},
    {"Tc1": 310, "Tc2": 340},
    {"Cb0": 2},
    {"Cc0": 2},
    {"Ca0": 2},
    *[{}] * 4,
)
# Pyomo's package leaves the example's readings out, so they are simulated. This noise is ours.
NOISE = {"Ca": 0.17, "Cb": 0.17, "Cc": 0.17, "Tr": 1.0}


def semibatch_readings(inputs, random):
    """The reactor with the true parameters, read 21 times."""

    def rates(t, state):
        a, b, _, temperature, volume = state
        half = "1" if t < 10800 else "2"
        feed, coolant = inputs[f"Fa{half}"], inputs[f"Tc{half}"]
        first = 15.01 * np.exp(-30000 / (8.314 * temperature)) * a
        second = 85.01 * np.exp(-40000 / (8.314 * temperature)) * b
        heat = 195 * feed / volume * (300 - temperature) + 6.1 * (coolant - temperature)
        heat += 40000 * first + 50000 * second
        return [feed / volume - first, first - second, second, heat / 3900, 0.05 * feed]

    times = np.linspace(0, 21600, 21)
    initial = [inputs["Ca0"], inputs["Cb0"], inputs["Cc0"], 300, 1]
    states = solve_ivp(rates, times[[0, -1]], initial, t_eval=times, rtol=1e-8).y
    return {
        f"{name}_meas": {
            str(t): v + noise * random.normal() for t, v in zip(times, row, strict=True)
        }
        for (name, noise), row in zip(NOISE.items(), states, strict=False)
    }


def parmest():
    from pyomo.contrib.parmest.examples.semibatch.semibatch import SemiBatchExperiment
    from pyomo.contrib.parmest.parmest import Estimator

    random = np.random.default_rng(0)
    experiments = []
    for number, departures in enumerate(EXPERIMENTS, 1):
        inputs = {**USUAL_INPUTS, **departures, "experiment": number}
        experiments.append(SemiBatchExperiment({**inputs, **semibatch_readings(inputs, random)}))
    return Estimator(experiments).theta_est()[0]


def doe():
    from pyomo.contrib.doe.examples.rooney_biegler_doe_example import run_rooney_biegler_doe

    return run_rooney_biegler_doe()["optimization"]["value"]


def mindtpy():
    from pyomo.contrib.mindtpy.tests.eight_process_problem import EightProcessFlowsheet

    m = EightProcessFlowsheet(convex=True)
    pyo.SolverFactory("mindtpy").solve(m, strategy="OA", mip_solver="appsi_highs")
    return pyo.value(m.objective)


def gdpopt():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-5, 5), initialize=3)
    m.y = pyo.Var(bounds=(-5, 5), initialize=0.5)
    m.t = pyo.Var(bounds=(-10, 100))
    m.cost = pyo.Objective(expr=m.t)
    kinked = [m.x >= 0, m.t >= 3 + abs(m.x - 1.3) + m.y**2]
    m.side = Disjunction(expr=[kinked, [m.x <= -1, m.t >= 1.3 + m.x**2 + m.y**2]])
    limit = {"options": {"max_iter": 200}}
    results = pyo.SolverFactory("gdpopt.enumerate").solve(m, nlp_solver_args=limit)
    pyo.assert_optimal_termination(results)
    return pyo.value(m.cost)


def idaes():
    """Heat benzene and toluene for the most vapour that is 60 % benzene."""
    from idaes.core import FlowsheetBlock
    from idaes.core.solvers import get_solver
    from idaes.core.util.initialization import propagate_state
    from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import (
        BTXParameterBlock,
    )
    from idaes.models.unit_models import Flash, Heater
    from pyomo.network import Arc

    m = pyo.ConcreteModel()
    fs = m.fs = FlowsheetBlock(dynamic=False)
    fs.mixture = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
    fs.heater = Heater(property_package=fs.mixture)
    fs.flash = Flash(property_package=fs.mixture)
    fs.stream = Arc(source=fs.heater.outlet, destination=fs.flash.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    fs.heater.inlet.flow_mol.fix(1)
    fs.heater.inlet.temperature.fix(350)
    fs.heater.inlet.pressure.fix(101325)
    fs.heater.inlet.mole_frac_comp.fix(0.5)
    fs.heater.heat_duty.fix(15000)
    fs.flash.heat_duty.fix(0)
    fs.flash.deltaP.fix(0)
    fs.heater.initialize(outlvl=logging.ERROR)
    propagate_state(fs.stream)
    fs.flash.initialize(outlvl=logging.ERROR)
    pyo.assert_optimal_termination(get_solver().solve(m))

    fs.heater.heat_duty.unfix()
    m.purity = pyo.Constraint(expr=fs.flash.vap_outlet.mole_frac_comp[0, "benzene"] >= 0.6)
    m.vapour = pyo.Objective(expr=fs.flash.vap_outlet.flow_mol[0], sense=pyo.maximize)
    pyo.assert_optimal_termination(get_solver().solve(m))
    return pyo.value(m.vapour)


# Each program, with the optional modules that it needs.
CLIENTS = {
    "parmest: semibatch reactor, ten experiments": (parmest, ("pandas",)),
    "Pyomo.DoE: Rooney and Biegler, D-optimal": (doe, ("pandas",)),
    "MindtPy: eight processes": (mindtpy, ("highspy",)),
    "GDPopt: a branch with a kink": (gdpopt, ()),
    "IDAES: heater and flash": (idaes, ("idaes",)),
}


def client_row(name, program):
    row = {"program": name}
    for plugin in ("ipopt-stock", "auto"):
        try:
            with replace_ipopt(plugin):
                objective, seconds = fastest(program, repeats=2, enough=10.0)
            row[f"objective, {plugin}"] = f"{objective:.7g}"
            row[f"seconds, {plugin}"] = f"{seconds:.1f}"
        except Exception as error:
            row[f"objective, {plugin}"] = f"fails: {type(error).__name__}"
            row[f"seconds, {plugin}"] = ""
    return row


def twin_rows(problems, intervals):
    """The table of iterations, and each hidden solve's ratio to its symbolic twin."""
    rows, ratios = [], []
    for name, problem in problems.items():
        symbolic = ox.solve(twin(problem, None, intervals), "ipopt")
        row = {"problem": name, "symbolic": symbolic.iterations}
        for hidden in HIDDEN:
            solution = ox.solve(twin(problem, hidden, intervals))
            same = solution.success and np.isclose(solution.objective, symbolic.objective, 1e-5)
            row[hidden] = solution.iterations if same else "fails"
            ratios.append(solution.iterations / symbolic.iterations if same else np.inf)
        rows.append(row)
    return rows, ratios


def run(options):
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    clients, absent = [], []
    for name, (program, needs) in CLIENTS.items():
        if all(map(find_spec, needs)):
            clients.append(client_row(name, program))
        else:
            absent.append(f"{name} was skipped, as it needs {' and '.join(needs)}.")
    notes = [f"IDAES is version {version('idaes-pse')}."] if find_spec("idaes") else []
    twins, ratios = twin_rows(PROBLEMS, INTERVALS)
    return f"""## Under Pyomo's clients

Each program runs unchanged under `replace_ipopt`, with stock IPOPT and with the default. Times include
building the model. The semibatch readings are
simulated, with the inputs of parmest's example. The design of experiments is maximised, and has two local optima.
The other objectives are minimised, except IDAES's. {" ".join([*notes, *absent])}

{as_markdown(clients)}

Iterations on pyomo.dae models with {INTERVALS} Radau intervals, whose dynamics are symbolic or hidden. The symbolic
twin has exact Hessians, and the others learn theirs. They take {geometric_mean(ratios):.2f} times its iterations
(geometric mean), and at most {max(ratios):.2f} times.

{as_markdown(twins)}
"""

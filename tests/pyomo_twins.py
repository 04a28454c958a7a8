"""The pyomo.dae models of `three_ways`, with their dynamics hidden in each way that Pyomo has."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy import sparse

import ocp_ext as ox
from ocp_ext.frontends.pyomo.discretization import discretise
from tests.three_ways import as_pyomo


class Rates(ExternalGreyBoxModel):
    """The rates at `count` times, from the states and the control at each. No derivatives."""

    def __init__(self, function, count=1):
        self.function = function
        self.count = count
        self.calls = 0

    def input_names(self):
        return [f"in{i}" for i in range(self.count * self.function.numel_in(0))]

    def output_names(self):
        return [f"out{i}" for i in range(self.count * self.function.numel_out(0))]

    def set_input_values(self, values):
        self.calls += 1
        self.rates, self.jacobians = self.function(np.reshape(values, (self.count, -1)).T)

    def evaluate_outputs(self):
        return self.rates.full().ravel("F")


class RatesWithJacobian(Rates):
    def evaluate_jacobian_outputs(self):
        """Entries that happen to be zero are not stored."""
        blocks = np.hsplit(self.jacobians.full(), self.count)
        return sparse.block_diag([sparse.coo_array(block) for block in blocks], "coo")


def _inputs(m, t):
    return [*m.x[t, :], m.u[t]]


def _grey_box_at_each_time(m, function, kind=RatesWithJacobian):
    m.grey = ExternalGreyBoxBlock(m.t)
    for t in m.t:
        m.grey[t].set_external_model(kind(function), inputs=_inputs(m, t))
    return {t: list(m.grey[t].outputs.values()) for t in m.t}


def _one_grey_box(m, function):
    m.grey = ExternalGreyBoxBlock()
    inputs = [variable for t in m.t for variable in _inputs(m, t)]
    m.grey.set_external_model(RatesWithJacobian(function, len(m.t)), inputs=inputs)
    outputs = iter(m.grey.outputs.values())
    return {t: [next(outputs) for _ in m.x[t, :]] for t in m.t}


def _external_function(m, function):
    m.rate = pyo.ExternalFunction(lambda i, *inputs: function(inputs)[0].nonzeros()[i])
    return {t: [m.rate(i, *_inputs(m, t)) for i in range(function.numel_out(0))] for t in m.t}


def _black_box(m, function):
    sizes = function.numel_in(0), function.numel_out(0)
    hidden = ox.BlackBox(lambda columns: function(columns)[0].full(), *sizes, vectorized=True)
    return {t: hidden(m.x[t, :], m.u[t]) for t in m.t}


HIDDEN = {
    "a grey box at each time": _grey_box_at_each_time,
    "the same, no Jacobian": lambda m, function: _grey_box_at_each_time(m, function, Rates),
    "one grey box": _one_grey_box,
    "ExternalFunction": _external_function,
    "ox.BlackBox": _black_box,
}


def twin(problem, hidden, intervals):
    """A discretised model. `hidden` is a key of `HIDDEN`, or None for symbolic dynamics."""
    m = as_pyomo(problem)
    discretise(m, ox.Radau(intervals, 3))
    if hidden is not None:
        z = ca.SX.sym("z", len(problem.initial) + 1)
        rates = ca.densify(ca.vcat(problem.rates(ca.vertsplit(z[:-1]), z[-1], ca)))
        found = HIDDEN[hidden](m, ca.Function("rates", [z], [rates, ca.jacobian(rates, z)]))
        for t, i in m.ode:
            m.ode[t, i].set_value(m.dx[t, i] == m.tf * found[t][i])
    return m

"""One step in time, as a CasADi function: explicit, implicit, adaptive, or the user's own.

The methods are Euler's, the classical Runge-Kutta method of order 4, the three-stage Radau IIA
method of order 5, and CVODES. Each carries the integrals along as further states.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.mesh import Gauss, Radau, Shooting
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.blackbox.symbolic import black_box_behind
from ocp_ext.nlp.compiled import callees
from ocp_ext.nlp.tables import is_table, with_polynomial_tables
from ocp_ext.transcription.jumps import AT, inner_sides
from ocp_ext.transcription.quadrature import lagrange, rule
from ocp_ext.transcription.standard_form import Formulation

_QUIET = {"show_eval_warnings": False}
# Inner iterations must be far more exact than the NLP, or their noise stalls its solver.
_NEWTON = {"abstol": 1e-14, "abstolStep": 1e-12, "max_iter": 50, "error_on_fail": False}
CVODES = {"reltol": 1e-11, "abstol": 1e-12, "disable_internal_warnings": True, **_QUIET}
_CONVERGED = 1e-14  # the largest square of a Newton correction, relative to the unknowns'
_NEGLIGIBLE = 1e-100  # a factor that adds a dependence but changes no value

# The shares of a step through which its curve passes: a cubic, or a line for a method of order 1.
CUBIC = np.array([0, 0.25, 0.75, 1])
STRAIGHT = np.array([0.0, 1.0])


@dataclass(frozen=True, eq=False)
class StepSymbols:
    """What a method works on. It returns the change of the states and of the integrals.

    Attributes:
        rates: (x, a column of `inputs`, constants) -> the rates, and then the integrands.
        nodes: The shares of the step at which the method takes its inputs.
        x: The states at the step's start.
        inputs: A column (u, t, signals) for each node.
        constants: The variables that are constant in time, and the parameters.
        dt: The step's length.
        scale: The states' usual sizes.
    """

    rates: ca.Function
    nodes: Array
    x: ca.MX
    inputs: ca.MX
    constants: ca.MX
    dt: ca.MX
    scale: Array

    def rates_at(self, node: int, x: ca.MX) -> ca.MX:
        """The rates and integrands at these states, with the inputs of one node."""
        return self.rates(x, self.inputs[:, node], self.constants)


def _euler(step: StepSymbols) -> ca.MX:
    return step.dt * step.rates_at(0, step.x)


def _rk4(step: StepSymbols) -> ca.MX:
    size = step.x.numel()
    stages = [step.rates_at(0, step.x)]
    for node in (1, 1, 2):
        moved = (step.nodes[node] * step.dt) * stages[-1][:size, :]
        stages.append(step.rates_at(node, step.x + moved))
    return (step.dt / 6) * (stages[0] + 2 * (stages[1] + stages[2]) + stages[3])


def _radau(step: StepSymbols) -> ca.MX:
    size = step.x.numel()
    points = step.nodes[1:]
    # The unknowns are the states' moves up to each point, relative to their sizes.
    unknowns = ca.MX.sym("moves", size * len(points))
    sizes = ca.repmat(ca.fabs(step.x) + step.scale, 1, len(points))
    moves = sizes * ca.reshape(unknowns, size, len(points))
    # Each must equal the integral of the rates up to its point.
    stages = [step.rates_at(1 + i, step.x + moves[:, i]) for i in range(len(points))]
    changes = step.dt * ca.horzcat(*stages) @ lagrange(points, points, -1).T
    residual = ca.vec((changes[:size, :] - moves) / sizes)
    given = stack([step.x, step.inputs, step.constants, step.dt])
    found = solve_for(unknowns, residual, given, np.zeros(unknowns.numel())) if size else unknowns
    # The states come from the unknowns, as stiff rates would magnify Newton's last error.
    return ca.substitute(stack([moves[:, -1], changes[size:, -1]]), unknowns, found)


def _cvodes(step: StepSymbols) -> ca.MX:
    size = step.x.numel()
    points = step.nodes[1:]
    y = ca.MX.sym("y", step.rates.numel_out(0))
    along = ca.MX.sym("along")
    # The inputs follow the polynomial through their values at the points.
    powers = ca.vertcat(*(along**power for power in range(len(points))))
    inputs = step.inputs[:, 1:] @ (np.linalg.inv(np.vander(points, increasing=True)).T @ powers)
    given = stack([step.inputs, step.constants, step.dt])
    ode = step.dt * step.rates(y[:size, :], inputs, step.constants)
    # CasADi's sensitivities read unset memory where the rates are structurally free of the states.
    system = {"x": y, "t": along, "p": given, "ode": ode + _NEGLIGIBLE * y}
    start = stack([step.x, ca.MX.zeros(y.numel() - size)])
    # The correction needs second derivatives, and only speeds up Newton's method.
    options = {**CVODES, "second_order_correction": not has_black_box(step.rates)}
    return ca.integrator("cvodes", "cvodes", system, 0, 1, options)(x0=start, p=given)["xf"] - start


def solve_for(unknowns: ca.MX, residual: ca.MX, given: ca.MX, guess: ca.MX | Array) -> ca.MX:
    """The root of `residual`, in the symbols `given`. The unknowns should be of size one.

    It is NaN where Newton's method fails, since CasADi's own way to fail would print.
    """
    equations = scalar_form(ca.Function("equations", [unknowns, given], [residual]))
    root = ca.rootfinder("newton", "newton", equations, {**_NEWTON, **_QUIET})(guess, given)
    left = equations(unknowns, given)
    jacobian = ca.jacobian(left, unknowns)
    # Unlike ca.solve of a diagonal matrix, this can be serialised.
    correction = ca.Linsol("correction", "qr", jacobian.sparsity()).solve(jacobian, left)
    converged = ca.Function(
        "converged",
        [unknowns, given],
        [ca.sumsqr(correction) <= _CONVERGED * (1 + ca.sumsqr(unknowns))],
        {"is_diff_in": [False, False], "is_diff_out": [False]},
    )
    return root + ca.if_else(converged(root, given), 0, np.nan)


def has_black_box(function: ca.Function) -> bool:
    """Whether it calls an `ox.BlackBox`, at any depth."""
    return any(map(black_box_behind, callees(function)))


def scalar_form(function: ca.Function) -> ca.Function:
    """The function in SX, which is quicker, if it is only arithmetic and tables."""
    if all(
        is_table(f) or f.class_name() in ("SXFunction", "MXFunction") for f in callees(function)
    ):
        with suppress(RuntimeError):
            return with_polynomial_tables(function.expand())
    return function


class Stepper:
    """Builds the step of a shooting mesh.

    Attributes:
        steps: How many steps make an interval.
        nodes: The shares of a step, from 0 to 1, at which it takes controls, time and signals.
        sides: For each node, the side of a jump that it takes: that which is inside the step.
        curve_nodes: The shares of a step through which the states' curve is drawn.
    """

    def __init__(self, form: Formulation, mesh: Shooting, control_degree: int) -> None:
        self._form = form
        # Each method, with its nodes and its default number of steps.
        methods: dict[str, tuple[Callable[[StepSymbols], ca.MX], Array, int]] = {
            "euler": (_euler, np.zeros(1), 1),
            "rk4": (_rk4, np.array([0, 0.5, 1]), 4),
            "radau": (_radau, rule(Radau, 3).nodes, 2),
            "cvodes": (_cvodes, rule(Gauss, max(4, control_degree + 1)).nodes[:-1], 1),
        }
        self._method, nodes, steps = methods["euler" if form.discrete else mesh.integrator]
        self.steps = int(mesh.steps or (1 if form.stepped else steps))
        self.curve_nodes = STRAIGHT if len(nodes) == 1 else CUBIC
        self._method_nodes = self.nodes = nodes
        self.sides = inner_sides(nodes)
        self._update_node = 0
        if form.stepped and form.has_sides:  # A step of the user's sees the very time of its start.
            self._update_node = len(nodes)
            self.nodes = np.append(nodes, 0.0)
            self.sides = np.append(self.sides, AT)

    def function(self, integrands: ca.MX) -> ca.Function:
        """(x, inputs, constants, dt) -> the next states, and then the integrals over the step.

        `inputs` is (u, t, signals) for each node in turn, and `constants` is (v, parameters).
        """
        form = self._form
        own = [
            form.x,
            stack([form.u, form.model.t, form.signals]),
            stack([form.v, form.parameters]),
        ]
        rates = scalar_form(ca.Function("rates", own, [stack([form.rates, integrands])]))
        x = ca.MX.sym("x", own[0].numel())
        flat = ca.MX.sym("inputs", own[1].numel() * len(self.nodes))
        constants = ca.MX.sym("constants", own[2].numel())
        dt = ca.MX.sym("dt")
        inputs = ca.reshape(flat, -1, len(self.nodes))
        scale = np.nan_to_num(np.concatenate([[], *(s.scale for s in form.states)]), nan=1.0)
        after = stack([x, ca.MX.zeros(integrands.numel())])
        if after.numel():
            nodes = self._method_nodes
            step = StepSymbols(rates, nodes, x, inputs[:, : len(nodes)], constants, dt, scale)
            after += self._method(step)
        if form.stepped:
            update = ca.Function("update", [*own, form.model.dt], [form.updates])
            after[form.stepped] = update(x, inputs[:, self._update_node], constants, dt)
        return scalar_form(ca.Function("step", [x, flat, constants, dt], [ca.densify(after)]))

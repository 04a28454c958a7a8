"""One step in time, as a CasADi function: explicit, implicit, adaptive, or the user's own."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.mesh import Gauss, Radau, Shooting
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.blackbox.symbolic import box_behind
from ocp_ext.nlp.compiled import callees
from ocp_ext.transcription.quadrature import lagrange, rule
from ocp_ext.transcription.standard_form import Formulation

_NEWTON = {"abstol": 1e-14, "abstolStep": 1e-12, "max_iter": 50, "error_on_fail": False}
_QUIET = {"show_eval_warnings": False}
_NEGLIGIBLE = 1e-100
CVODES = {"reltol": 1e-11, "abstol": 1e-12, "disable_internal_warnings": True, **_QUIET}


@dataclass(frozen=True, eq=False)
class Step:
    """What a method works on. `inputs` has a column (u, t, signals) for each of its nodes."""

    slope: ca.Function  # (x, inputs, constants) -> the rates, and then the integrands
    nodes: Array
    x: ca.MX
    inputs: ca.MX
    constants: ca.MX
    dt: ca.MX
    scale: Array

    def slope_at(self, node: int, x: ca.MX) -> ca.MX:
        return self.slope(x, self.inputs[:, node], self.constants)


def _euler(step: Step) -> ca.MX:
    return step.dt * step.slope_at(0, step.x)


def _rk4(step: Step) -> ca.MX:
    size, slopes = step.x.numel(), [step.slope_at(0, step.x)]
    for node in (1, 1, 2):
        moved = (step.nodes[node] * step.dt) * slopes[-1][:size, :]
        slopes.append(step.slope_at(node, step.x + moved))
    return (step.dt / 6) * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])


def _radau(step: Step) -> ca.MX:
    size, points = step.x.numel(), step.nodes[1:]
    moves = ca.MX.sym("moves", size * len(points))
    unit = ca.repmat(ca.fabs(step.x) + step.scale, 1, len(points))
    moved = unit * ca.reshape(moves, size, len(points))
    slopes = [step.slope_at(1 + i, step.x + moved[:, i]) for i in range(len(points))]
    changes = step.dt * ca.horzcat(*slopes) @ lagrange(points, points, -1).T
    given = stack([step.x, step.inputs, step.constants, step.dt])
    residual = ca.vec((changes[:size, :] - moved) / unit)
    found = solve_for(moves, residual, given, np.zeros(moves.numel())) if size else moves
    # The states come from the unknowns, as a stiff slope would magnify Newton's last error.
    return ca.substitute(stack([moved[:, -1], changes[size:, -1]]), moves, found)


def _cvodes(step: Step) -> ca.MX:
    size, points = step.x.numel(), step.nodes[1:]
    y, along = ca.MX.sym("y", step.slope.numel_out(0)), ca.MX.sym("along")
    powers = ca.vertcat(*(along**power for power in range(len(points))))
    inputs = step.inputs[:, 1:] @ (np.linalg.inv(np.vander(points, increasing=True)).T @ powers)
    given = stack([step.inputs, step.constants, step.dt])
    ode = step.dt * step.slope(y[:size, :], inputs, step.constants)
    # CasADi's sensitivities read unset memory where the rates are structurally free of the states.
    system = {"x": y, "t": along, "p": given, "ode": ode + _NEGLIGIBLE * y}
    start = stack([step.x, ca.MX.zeros(y.numel() - size)])
    # The correction needs second derivatives, and only speeds up Newton's method.
    options = {**CVODES, "second_order_correction": not has_black_box(step.slope)}
    return ca.integrator("cvodes", "cvodes", system, 0, 1, options)(x0=start, p=given)["xf"] - start


def solve_for(unknowns: ca.MX, residual: ca.MX, given: ca.MX, guess: ca.MX | Array) -> ca.MX:
    """The root, in the symbols `given`, or NaN if Newton's method fails. Unknowns are of size one.

    CasADi's own way to fail would print.
    """
    equations = scalar_form(ca.Function("equations", [unknowns, given], [residual]))
    root = ca.rootfinder("newton", "newton", equations, {**_NEWTON, **_QUIET})(guess, given)
    left = equations(unknowns, given)
    slopes = ca.jacobian(left, unknowns)
    # Unlike ca.solve of a diagonal matrix, this can be serialised.
    correction = ca.Linsol("correction", "qr", slopes.sparsity()).solve(slopes, left)
    converged = ca.Function(
        "converged",
        [unknowns, given],
        [ca.sumsqr(correction) <= 1e-14 * (1 + ca.sumsqr(unknowns))],
        {"is_diff_in": [False, False], "is_diff_out": [False]},
    )
    return root + ca.if_else(converged(root, given), 0, np.nan)


def has_black_box(function: ca.Function) -> bool:
    return any(map(box_behind, callees(function)))


def scalar_form(function: ca.Function) -> ca.Function:
    """The function in SX, which is quicker, if it is only arithmetic."""
    if all(f.class_name() in ("SXFunction", "MXFunction") for f in callees(function)):
        with suppress(RuntimeError):
            return function.expand()
    return function


class Stepper:
    """`nodes` are the places in a step, from 0 to 1, at which controls and signals are taken."""

    def __init__(self, form: Formulation, mesh: Shooting, control_degree: int) -> None:
        self._form = form
        discrete = bool(form.stepped) and len(form.stepped) == form.x.numel()
        methods: dict[str, tuple[Callable[[Step], ca.MX], Array, int]] = {
            "euler": (_euler, np.zeros(1), 1),
            "rk4": (_rk4, np.array([0, 0.5, 1]), 4),
            "radau": (_radau, rule(Radau, 3).nodes, 2),
            "cvodes": (_cvodes, rule(Gauss, max(4, control_degree + 1)).nodes[:-1], 1),
        }
        self._method, self.nodes, steps = methods["euler" if discrete else mesh.integrator]
        self.steps = int(mesh.steps or (1 if form.stepped else steps))

    def function(self, integrands: ca.MX) -> ca.Function:
        """(x, inputs, constants, dt) -> the next states, and then the integrals over the step.

        `inputs` is (u, t, signals) for each node in turn, and `constants` is (v, parameters).
        """
        form, model = self._form, self._form.model
        own = [form.x, stack([form.u, model.t, form.signals]), stack([form.v, form.parameters])]
        slope = scalar_form(ca.Function("slope", own, [stack([form.rates, integrands])]))
        x, constants = ca.MX.sym("x", own[0].numel()), ca.MX.sym("constants", own[2].numel())
        flat, dt = ca.MX.sym("inputs", own[1].numel() * len(self.nodes)), ca.MX.sym("dt")
        inputs = ca.reshape(flat, -1, len(self.nodes))
        scale = np.nan_to_num(np.concatenate([[], *(s.scale for s in form.states)]), nan=1.0)
        after = stack([x, ca.MX.zeros(integrands.numel())])
        if after.numel():
            after += self._method(Step(slope, self.nodes, x, inputs, constants, dt, scale))
        if form.stepped:
            update = ca.Function("update", [*own, model.dt], [form.updates])
            after[form.stepped] = update(x, inputs[:, 0], constants, dt)
        return scalar_form(ca.Function("step", [x, flat, constants, dt], [ca.densify(after)]))

"""Prepares a copy of the user's model, and a mesh, for a horizon that moves with the plant.

The program is transcribed once, on the horizon as it was declared. What moves is its data: the
user's `ocp.t` becomes one more signal, and every signal is sampled anew at each step.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.base import declarations_of, with_declarations
from ocp_ext.modeling.declarations import Declarations, symbols_in
from ocp_ext.modeling.dynamics import rate_name
from ocp_ext.modeling.horizon import checked_time
from ocp_ext.modeling.mesh import (
    Collocation,
    Mesh,
    MultipleShooting,
    Radau,
    Shooting,
    SingleShooting,
    checked_mesh,
)
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.modeling.quantities import stack
from ocp_ext.modeling.signals import Signal

CLOCK = "(plant time)"  # the name of the signal that stands for `ocp.t`
INTERVAL_END = "(end of the interval)"  # the name of a signal that is the same at every step
SAME_TIME = 1e-9  # times that differ by this share of the horizon differ only by rounding
_DEFAULT_DEGREE = 3


@dataclass(frozen=True, eq=False)
class Receding:
    """What is transcribed for a controller.

    Attributes:
        ocp: The copy of the model. Its signals cover only the horizon, and include `CLOCK`.
        declared: The user's own declarations, as they were when the controller was built.
        mesh: With controls that are held.
        span: The first and the last time of the declared horizon.
        sample: The time between two steps.
    """

    ocp: Ocp
    declared: Declarations
    mesh: Mesh
    span: tuple[float, float]
    sample: float


def receding(ocp: Ocp, sample: float | None, mesh: Mesh | None) -> Receding:
    """Check that the model suits a controller, and prepare it. `ocp` is not changed."""
    if not isinstance(ocp, Ocp):
        raise ModelError(f"A Controller takes an ox.Ocp, but was given a {type(ocp).__name__}.")
    declared = declarations_of(ocp).snapshot()
    if declared.shared is not None:
        raise ModelError("A Controller takes a whole ox.Ocp, and not one phase of a problem.")
    if not ocp.tf.is_constant():
        raise ModelError("A Controller looks a fixed time ahead, but tf is free. Give a number.")
    if not declared.of_kind("control"):
        raise ModelError("The model has no control to move. Declare one with ocp.control.")
    span = float(ocp.t0), float(ocp.tf)
    length = span[1] - span[0]
    given = ocp.mesh if mesh is None else mesh
    if sample is None and given is None:
        raise ModelError("Give sample=, the time between two moves, or a mesh to take it from.")
    if sample is None:
        sample = length * float(checked_mesh(given).breakpoints[1])
    sample = checked_time("sample", sample)
    if not 0 < sample <= length * (1 + SAME_TIME):
        raise ModelError(
            f"sample={sample:g} must be positive, and no longer than the horizon of {length:g}."
        )
    chosen = _one_interval_a_sample(declared, sample / length) if given is None else _held(given)
    first_interval = length * chosen.breakpoints[1]
    is_one_sample = abs(first_interval - sample) <= SAME_TIME * length
    if declared.updates and not is_one_sample:
        raise ModelError(
            f"sample={sample:g}, but the model is given by ocp.step, and the mesh's first interval "
            f"is {first_interval:g} long. Make them equal, or leave one of the two out."
        )
    model = _in_plant_time(declared, span)
    holds = isinstance(chosen, Collocation | Shooting) and chosen.controls == "constant"
    if holds and is_one_sample and not declared.updates:
        _hold_between_moves(model, span[0] + length * chosen.breakpoints)
    return Receding(with_declarations(ocp, model), declared, chosen, span, sample)


def _one_interval_a_sample(model: Declarations, share: float) -> Mesh:
    """The default mesh. What is left of the horizon after whole samples joins the last one."""
    count = math.floor(1 / share + 1e-6)
    whole = abs(count * share - 1) < 1e-6 * share
    intervals = count if whole else np.append(share * np.arange(count), 1.0)
    if model.updates:
        return MultipleShooting(intervals)
    return Radau(intervals, _DEFAULT_DEGREE, controls="constant")


def _held(given: Mesh) -> Mesh:
    """The same discretisation, in a form that predicts held moves and can be shifted."""
    mesh = checked_mesh(given)
    if isinstance(mesh, Collocation):
        return replace(mesh, controls="constant")
    if isinstance(mesh, SingleShooting):
        # The optimum is the same, and the plan then holds the states that the next step needs.
        return MultipleShooting(**{field.name: getattr(mesh, field.name) for field in fields(mesh)})
    return mesh


def _in_plant_time(declared: Declarations, span: tuple[float, float]) -> Declarations:
    """A copy whose signals cover just the horizon, so that no jump of theirs shapes the mesh."""
    model = declared.snapshot()
    ends = np.array(span)
    model.signals = [
        replace(signal, times=ends, values=signal.at(ends)) for signal in declared.signals
    ]
    model.signals.append(Signal(CLOCK, declared.t, ends, ends[:, None]))
    model.t = ca.MX.sym("t")
    return model


def _hold_between_moves(model: Declarations, edges: Array) -> None:
    """Let the model see a control that has a rate as the plant will: held, and not as a ramp.

    Such a control u is a state, which ramps at its rate r from one move to the next. Over the whole
    interval, u + r (end - t) is the move that it ramps to. So r is the change between two moves,
    divided by the sample, as in the usual form of predictive control.
    """
    rates = model.rate_symbols
    ramps = [
        control
        for control in model.of_kind("control")
        if control.name in rates and rate_name(control.name) not in rates
    ]
    if not ramps:
        return
    ends = np.append(edges[1:], edges[-1])[:, None]
    end = Signal(INTERVAL_END, ca.MX.sym("end"), edges, ends, hold=True)
    model.signals.append(end)
    symbols = [control.symbol for control in ramps]
    moves = [control.symbol + rates[control.name] * (end.symbol - model.t) for control in ramps]
    own = symbols_in(stack([*symbols, *rates.values(), *(p.symbol for p in model.parameters)]))

    def held(expression: ca.MX) -> ca.MX:
        return ca.substitute([expression], symbols, moves)[0]

    model.rates = {key: held(rate) for key, rate in model.rates.items()}
    model.outputs = {name: held(output) for name, output in model.outputs.items()}
    model.functionals = [
        each if each.kind == "at_start" else replace(each, expression=held(each.expression))
        for each in model.functionals
    ]
    # A constraint on these controls alone holds along the ramp, and so for the moves at its ends.
    model.constraints = [
        c if symbols_in(c.expression) <= own else replace(c, expression=held(c.expression))
        for c in model.constraints
    ]

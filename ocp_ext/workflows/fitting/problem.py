"""Writes a fit as an optimal-control problem, with a horizon for each experiment.

Each horizon is a copy of the user's model, in which the inputs are signals and the objective is

    the sum over the samples of (weight · (model's value - measured value))².

The horizons share the model's variables, and nothing else. All the states are unknowns that start
from the data, so a poor guess of the constants cannot lead them astray as it does a simulation.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.base import declarations_of, with_declarations
from ocp_ext.modeling.declarations import Declarations, symbols_in
from ocp_ext.modeling.dynamics import rate_name
from ocp_ext.modeling.horizon import widest_span
from ocp_ext.modeling.mesh import Mesh, Radau, checked_mesh
from ocp_ext.modeling.ocp import Ocp, own_mesh
from ocp_ext.modeling.quantities import Parameter, as_setting, stack
from ocp_ext.modeling.rewriting import rewritten
from ocp_ext.modeling.signals import Signal
from ocp_ext.transcription.default_mesh import inner_fractions, required_breakpoints
from ocp_ext.transcription.nlp import OcpNlp
from ocp_ext.transcription.phase_links import prepare
from ocp_ext.transcription.standard_form import Formulation
from ocp_ext.workflows.fitting.data import Experiment, Measurement
from ocp_ext.workflows.fitting.guesses import guess_from_data

# The first mesh must follow the data, but not its noise. Refinement sees to the accuracy.
_DEGREE = 4
_SAMPLES_PER_INTERVAL = 5
_FEWEST_INTERVALS = 20
# The horizon may outlast the samples by this share of their span, as after a last, random sample.
_LONGEST_TAIL = 0.25


@dataclass(frozen=True, eq=False)
class Term:
    """One measurement's part of the objective.

    Attributes:
        measurement: The data.
        samples: The symbol for the model's values, with a column for each time.
        weight: The name of the parameter that weights each entry, besides 1 / sigma.
    """

    measurement: Measurement
    samples: ca.MX
    weight: str


@dataclass(frozen=True, eq=False)
class Horizon:
    """One experiment as an optimal-control problem.

    Attributes:
        ocp: Has the user's names and symbols.
        terms: One for each measurement.
    """

    ocp: Ocp
    terms: list[Term]


def horizon_of(
    ocp: Ocp, experiment: Experiment, number: int, mesh: Mesh | None, *, hold: bool
) -> Horizon:
    """Copy the user's model, and give it an experiment's inputs, objective and guesses."""
    model = independent_copy(declarations_of(ocp))
    _apply_inputs(model, experiment, hold=hold)
    _apply_settings(model, experiment)
    model.constraints = [c for c in model.constraints if c.penalty is None]
    drop_settled_constraints(model)
    t0 = float(ocp.t0)
    tf = _final_time(ocp, model, experiment, mesh)
    if ocp.tf.is_symbolic():
        fix_variables(model, {ocp.tf.name(): np.array([tf])})
        drop_settled_constraints(model)
    model.objective = None
    model.maximize = False
    guess_from_data(model, experiment.measurements, (t0, tf))

    own = with_declarations(Ocp(tf, t0=t0), model)
    terms = []
    objective = ca.MX(0)
    for measurement in experiment.measurements:
        name = f"the weight of {measurement.name} in experiment {number}"
        weight = own.parameter(name, np.ones(measurement.expression.numel()))
        samples = own.at(measurement.times, measurement.expression)
        factors = measurement.present / (1.0 if measurement.sigma is None else measurement.sigma)
        residuals = (samples - np.nan_to_num(measurement.values).T) * factors.T
        objective += ca.sumsqr(ca.repmat(weight, 1, len(measurement.times)) * residuals)
        terms.append(Term(measurement, samples, name))
    own.minimize(objective)
    return Horizon(own, terms)


def kept_mesh(ocp: Ocp, mesh: Mesh | None) -> Mesh | None:
    """Return the mesh that the user or the model gave. None if the fit may choose its own."""
    if mesh is not None:
        return checked_mesh(mesh)
    return own_mesh(ocp) if ocp.mesh is not None or declarations_of(ocp).updates else None


def joint_nlp(horizons: Sequence[Horizon], mesh: Mesh | None) -> OcpNlp:
    """Transcribe all the experiments into one program. Without a mesh, each gets its own."""
    scheme = mesh or Radau()
    phases = []
    for index, horizon in enumerate(horizons):
        own = horizon.ocp
        model = declarations_of(rewritten(own, [scheme]))
        if len(horizons) > 1:
            _rename(model, prefix_of(index))
        if index:  # what holds for the shared variables alone is imposed once
            drop_settled_constraints(model, shared_are_known=True)
        prepare(model, own, scheme, float(own.t0))
        form = Formulation(model, own.t0, own.tf)
        phases.append((form, mesh or _first_mesh(form, horizon)))
    return OcpNlp(phases, [declarations_of(horizon.ocp) for horizon in horizons])


def prefix_of(index: int) -> str:
    """Return what an experiment's own names start with in the joint program."""
    return f"experiment {index + 1}."


def independent_copy(model: Declarations) -> Declarations:
    """Copy declarations, so that nothing declared on the copy reaches the original."""
    twin = model.snapshot()
    twin.all_functionals = twin.functionals
    return twin


def fix_variables(model: Declarations, values: Mapping[str, Array]) -> None:
    """Turn the named variables into parameters, which keep their symbols."""
    fixed = [quantity for quantity in model.of_kind("variable") if quantity.name in values]
    model.quantities = [quantity for quantity in model.quantities if quantity not in fixed]
    model.parameters += [Parameter(q.name, q.symbol, np.ravel(values[q.name])) for q in fixed]


def drop_settled_constraints(model: Declarations, *, shared_are_known: bool = False) -> None:
    """Remove the constraints that hold nothing to optimise, such as those on given inputs."""
    quantities = [q for q in model.quantities if not (shared_are_known and q.kind == "variable")]
    unknown = {hash(quantity.symbol) for quantity in quantities}
    unknown.update(map(hash, model.rate_symbols.values()))
    for functional in model.functionals:
        if not unknown.isdisjoint(symbols_in(functional.expression)):
            unknown.add(hash(functional.symbol))
    model.constraints = [
        constraint
        for constraint in model.constraints
        if constraint.name in model.memberships  # a set may have no inequalities, only a projection
        or not unknown.isdisjoint(symbols_in(constraint.expression))
    ]


def _apply_inputs(model: Declarations, experiment: Experiment, *, hold: bool) -> None:
    """Give the signals their data, and turn the controls into signals."""
    inputs = experiment.inputs
    model.signals = [s.replaced(inputs[s.name]) if s.name in inputs else s for s in model.signals]
    for control in model.of_kind("control"):
        given = inputs.get(control.name)
        if not (isinstance(given, tuple | list) and len(given) == 2):
            raise ModelError(
                f"The control {control.name!r} has no data, so fit cannot know what was applied. "
                f"Add {control.name!r}: (times, values) to the data."
            )
        signal = Signal.declare(control.name, given[0], given[1], hold)
        if signal.symbol.numel() != control.size:
            raise ModelError(
                f"The control {control.name!r} has size {control.size}, but its data has "
                f"{signal.symbol.numel()} values at each time."
            )
        model.quantities.remove(control)
        model.signals.append(replace(signal, symbol=control.symbol))
        # Its rates are the differences of the data.
        while (symbol := model.rate_symbols.pop(signal.name, None)) is not None:
            rates = np.diff(signal.values, axis=0) / np.diff(signal.times)[:, None]
            rates = np.vstack([rates, rates[-1:]])
            signal = Signal(rate_name(signal.name), symbol, signal.times, rates, hold=True)
            model.signals.append(signal)
    model.memberships = {}


def _apply_settings(model: Declarations, experiment: Experiment) -> None:
    """Give the parameters and the initial states this experiment's values."""
    given = experiment.settings
    model.parameters = [
        replace(parameter, value=parameter.checked(given[parameter.name]))
        if parameter.name in given
        else parameter
        for parameter in model.parameters
    ]
    for index, state in enumerate(model.quantities):
        if state.name in given:
            what = f"initial value of the state {state.name!r}"
            initial = as_setting(given[state.name], state.size, what)
            model.quantities[index] = replace(state, initial=initial)


def _final_time(ocp: Ocp, model: Declarations, experiment: Experiment, mesh: Mesh | None) -> float:
    """Check the samples' times, and choose when the experiment's horizon ends.

    It is the model's own, unless that is free, an input's data ends sooner, or the samples end
    much sooner. What the model would do long after them, such as blow up, must not sway the fit.
    """
    t0, latest = widest_span(declarations_of(ocp), ocp.t0, ocp.tf)
    for measurement in experiment.measurements:
        times = measurement.times
        margin = 4 * np.spacing(np.abs(times).max())  # for rounding
        if times[0] < t0 - margin or times[-1] > latest + margin:
            raise ModelError(
                f"{measurement.name!r} was measured from t = {times[0]:g} to {times[-1]:g}, but "
                f"the model's horizon is from {t0:g} to {latest:g}. Extend the horizon, or leave "
                "those samples out."
            )
    last_sample = min(max(float(each.times[-1]) for each in experiment.measurements), latest)
    if model.updates:  # the horizon sets the length of a step
        if ocp.tf.is_symbolic():
            raise ModelError("A model with a step needs a fixed tf to be fitted. Give a number.")
        return latest
    if not ocp.tf.is_symbolic() and _depends_on_its_end(model):
        return latest
    is_far = mesh is None and latest - last_sample > _LONGEST_TAIL * (last_sample - t0)
    ends = [float(s.times[-1]) for s in model.signals if s.name in experiment.inputs and not s.hold]
    tf = last_sample if ocp.tf.is_symbolic() or is_far else max(last_sample, min([latest, *ends]))
    if tf <= t0:
        raise ModelError(f"All the samples are at t = {t0:g}. A fit needs some at later times.")
    return tf


def _depends_on_its_end(model: Declarations) -> bool:
    """Whether a shorter horizon would change the meaning of a condition or an output."""
    states = model.of_kind("state")
    if any(
        state.periodic or not np.isnan(model.at_defaults(state.final)).all() for state in states
    ):
        return True
    constraints = [constraint.expression for constraint in model.constraints]
    used = symbols_in(stack([*model.rates.values(), *model.outputs.values(), *constraints]))
    return any(each.kind != "at_start" and hash(each.symbol) in used for each in model.functionals)


def _rename(model: Declarations, prefix: str) -> None:
    """Put a prefix before the names of all that belongs to one experiment."""
    model.prefix = prefix
    model.quantities = [
        q if q.kind == "variable" and not q.helper else replace(q, name=prefix + q.name)
        for q in model.quantities
    ]
    model.constraints = [replace(c, name=prefix + c.name) for c in model.constraints]
    model.rates = {(prefix + name, entry): rate for (name, entry), rate in model.rates.items()}
    model.updates = {(prefix + name, entry): new for (name, entry), new in model.updates.items()}
    model.outputs = {}


def _first_mesh(form: Formulation, horizon: Horizon) -> Radau:
    """Place breakpoints where the inputs jump, and densely where the samples are dense."""
    times = np.unique(np.concatenate([term.measurement.times for term in horizon.terms]))
    required = np.concatenate([[0.0], required_breakpoints(form), [1.0]])
    by_data = inner_fractions(times[_SAMPLES_PER_INTERVAL::_SAMPLES_PER_INTERVAL], form.times(None))
    # Of the breakpoints by the data, keep those that leave no sliver beside a required one.
    after = np.searchsorted(required, by_data)
    room = np.minimum(required[after] - by_data, by_data - required[after - 1])
    edges = np.union1d(required, by_data[room > np.diff(by_data, prepend=0.0) / 2])
    # Divide the intervals that are still long.
    parts = np.ceil(np.diff(edges) * _FEWEST_INTERVALS - 1e-9).clip(min=1)
    counted = np.append(0, np.cumsum(parts))
    return Radau(np.interp(np.arange(counted[-1] + 1), counted, edges), _DEGREE)

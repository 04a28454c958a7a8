"""`ox.simulate`: what a model does under given controls, with nothing optimised.

It uses the integrator of `Solution.verify`. The controls are first fitted by polynomials, on pieces
that are cut until the fit is exact, which also finds their jumps. The pieces are then cut further
until polynomials follow the simulated states too, so that the result is accurate at any time.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ConvergenceWarning, ModelError, unknown_name
from ocp_ext.files import write_atomically
from ocp_ext.io import csv_writer
from ocp_ext.modeling.base import declarations_of
from ocp_ext.modeling.declarations import Declarations, Functional, symbols_in
from ocp_ext.modeling.dynamics import rate_name
from ocp_ext.modeling.mesh import Mesh, checked_mesh
from ocp_ext.modeling.ocp import Ocp, own_mesh
from ocp_ext.modeling.quantities import Quantity, stack
from ocp_ext.nlp.problem import Instance, Point
from ocp_ext.nlp.user_input import checked_vector
from ocp_ext.report.tables import as_data_frame, as_html
from ocp_ext.solution.integration import (
    RULE,
    Inputs,
    Run,
    Simulator,
    piece_edges,
    sampled,
    step_edges,
)
from ocp_ext.solution.names import look_up, name_of
from ocp_ext.solution.simulated_values import Functionals, SimulatedPhase, SimulatedValues
from ocp_ext.solution.solution import Solution
from ocp_ext.solution.summary import quantity_rows
from ocp_ext.trajectory import Trajectory, constant_trajectory
from ocp_ext.transcription.numeric_values import Resolver
from ocp_ext.transcription.results import Result
from ocp_ext.transcription.shooting.algebraic import eliminate, equations
from ocp_ext.transcription.standard_form import Formulation, entry_names, slices
from ocp_ext.workflows.open_loop_controls import (
    MOST_PIECES,
    GivenControls,
    cut,
    time_derivative,
    unresolved,
)

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_STATE_TOLERANCE = 1e-9  # of the polynomials through the states, relative to their sizes
_MOST_PASSES = 10  # each cuts the pieces that miss that tolerance
_SCALE_RATIO = 1e3  # a pass is repeated if a state is this much smaller than it was taken to be


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """What `ox.simulate` gives. Index it by a name or a symbol, as in `simulation["x"](2.5)`.

    Attributes:
        trajectories: The states, controls, algebraic variables, outputs and variables, by name.
        objective: What the controls achieve, with the user's sign and any penalties.
        integrals: The value of each `ocp.integral`, named "integral 1" and so on.
        success: Whether the integrator reached the final time. If not, the rest is NaN.
    """

    trajectories: Mapping[str, Trajectory]
    objective: float
    integrals: Mapping[str, float | Array]
    success: bool

    def __getitem__(self, name: object) -> Trajectory:
        return look_up(self.trajectories, name, "state, control or output")

    def __contains__(self, name: object) -> bool:
        return name_of(name) in self.trajectories

    def __iter__(self) -> Iterator[str]:
        return iter(self.trajectories)

    def plot(self, file: str | PathLike[str] | None = None) -> Figure:
        """Draw the trajectories.

        Args:
            file: Where to save the figure, if anywhere.

        Returns:
            The Matplotlib figure.
        """
        from ocp_ext.report import plots

        return plots.finish(plots.overview({"simulation": (self.trajectories, ())}), file)

    def to_csv(self, file: str | PathLike[str], times: ArrayLike | None = None) -> None:
        """Write a row for each time.

        Args:
            file: Where to write.
            times: The default is the edges of the simulation's pieces.
        """
        write_atomically(file, csv_writer.trajectory_table(self.trajectories, times))

    def to_pandas(self, times: ArrayLike | None = None) -> pandas.DataFrame:
        """Make the table of `to_csv` as a DataFrame.

        Args:
            times: The default is the edges of the simulation's pieces.

        Returns:
            A frame indexed by time.
        """
        columns = csv_writer.trajectory_columns(self.trajectories, times)
        return as_data_frame(columns).set_index(next(iter(columns)))

    def __repr__(self) -> str:
        ending = f"objective {self.objective:.8g}" if self.success else "failed"
        return f"<Simulation of {', '.join(self.trajectories)}: {ending}>"

    def _repr_html_(self) -> str:
        return as_html(quantity_rows(self.trajectories))


def simulate(
    problem: Ocp,
    controls: Mapping[Any, Any] | Solution | None = None,
    parameters: Mapping[Any, Any] | None = None,
    *,
    mesh: Mesh | None = None,
) -> Simulation:
    """Integrate a model under given controls. Bounds and constraints are not enforced.

    Args:
        problem: The model. Its algebraic equations must determine its algebraic variables.
        controls: For each control by name: a constant, a function of time, a `Trajectory`, or
            `(times, values)` to be joined by straight lines. A `Solution` gives its controls, and
            its variables and free initial states too.
        parameters: Values by name, as for `solve`. They may also set each `variable`, and a free
            `tf`. Those otherwise take their guesses.
        mesh: For a model with `ocp.step`, whose steps are the mesh's. The default is the model's.

    Returns:
        The trajectories, accurate to about 1e-8 of their sizes, and the objective.

    Raises:
        ModelError: A control or an initial state is missing, or a name is unknown.

    Warns:
        ConvergenceWarning: The integrator gave up before the final time.

    Examples:
        >>> ocp = ox.Ocp(tf=2.0)
        >>> x = ocp.state("x", initial=0)
        >>> ocp.dynamics(x, ocp.control("u") - x)
        >>> step = ox.simulate(ocp, controls={"u": lambda t: t > 1})
        >>> round(float(step["x"](2)), 6)
        0.632121
    """
    if not isinstance(problem, Ocp) or declarations_of(problem).shared is not None:
        raise ModelError(
            f"simulate takes an ox.Ocp, but was given a {type(problem).__name__}. For phases, "
            "solution.verify().simulated holds a simulation of each."
        )
    declared = declarations_of(problem)
    model = declared.snapshot()
    objective = _with_penalties(model)
    form = _plant(model, problem)
    earlier = controls if isinstance(controls, Solution) else None
    result, first = _numbers(form, parameters or {}, earlier)
    mesh = own_mesh(problem) if mesh is None else checked_mesh(mesh)
    given = GivenControls(declared.of_kind("control"), controls, result.span)

    steps = step_edges(form, mesh)
    edges = piece_edges(result, steps if form.stepped else mesh.breakpoints, given.corners)
    paths, edges = given.fitted(edges, adapt=not form.discrete)
    for name in declared.rate_symbols:
        if name in paths:
            paths[rate_name(name)] = time_derivative(paths[name], held=form.discrete)
    controls_at = partial(sampled, [paths[control.name] for control in form.controls], result)

    functionals = Functionals(form, lambda expression: expression)
    inputs = Inputs(edges, steps, controls_at, len(RULE.nodes))
    run = _accurate_run(result, inputs, functionals, first)
    success = bool(np.isfinite(run.states).all())
    if not success:
        _warn_of_failure(run)
    values = SimulatedValues([SimulatedPhase(run, functionals)])
    own = {control.name: paths[control.name] for control in declared.of_kind("control")}
    trajectories = _trajectories(run, functionals, values, own)
    return Simulation(
        trajectories, float(values.constant(objective)[0]), values.integrals(), success
    )


def _with_penalties(model: Declarations) -> ca.MX:
    """The objective, with the cost of missing the soft constraints. Integrals join `model`."""
    objective = ca.MX(0) if model.objective is None else model.objective
    for constraint in model.constraints:
        if constraint.penalty is not None:
            value = constraint.expression
            missed = ca.fmax(ca.fmax(constraint.lower - value, value - constraint.upper), 0)
            cost = ca.dot(constraint.penalty, missed)
            if model.varies(cost):
                model.functionals.append(Functional("integral", ca.MX.sym("penalty"), cost))
                cost = model.functionals[-1].symbol
            objective = objective - cost if model.maximize else objective + cost
    return objective


def _plant(model: Declarations, problem: Ocp) -> Formulation:
    """The model's equations alone, with no objective, bounds or other constraints."""
    algebraic = equations(model)
    if algebraic.z.numel() and not algebraic.solvable:
        names = ", ".join(quantity.name for quantity in model.of_kind("algebraic"))
        raise ModelError(
            f"The equations of the algebraic variables ({names}) do not determine them, so the "
            "model cannot be simulated. Give one equation for each entry, or make them controls."
        )
    eliminate(model, float(problem.t0))
    model.objective = None
    model.constraints = []
    model.memberships = {}
    model.quantities = list(map(_unbounded, model.quantities))  # it may start outside its bounds
    for name, symbol in model.rate_symbols.items():
        keys = [(name, entry) for entry in range(symbol.numel())]
        if keys[0] in model.rates or keys[0] in model.updates:
            model.definitions.append((symbol, stack(model.rates.get(key, np.nan) for key in keys)))
        else:
            model.quantities.append(Quantity.declare(rate_name(name), "control", symbol))
    for symbol, value in model.definitions:
        model.rates = {key: ca.substitute(rate, symbol, value) for key, rate in model.rates.items()}
    form = Formulation(model, problem.t0, problem.tf)
    if form.lifted:
        raise ModelError(
            f"The dynamics hold {form.lifted[0].symbol.name()}, which is not known until the "
            "simulation has ended. Use ox.solve, or make it a parameter."
        )
    return form


def _unbounded(quantity: Quantity) -> Quantity:
    """A state without its bounds and final value. Any other quantity stays as it is."""
    if quantity.kind != "state":
        return quantity
    unset = np.full(quantity.size, np.nan)
    return replace(quantity, lower=unset, upper=unset, final=unset)


def _numbers(
    form: Formulation, parameters: Mapping[Any, Any], earlier: Solution | None
) -> tuple[Result, Array]:
    """The parameters, signals and variables of the simulation, and its first state."""
    model = form.model
    changes = {name_of(key): value for key, value in parameters.items()}
    items: list[Any] = [*model.parameters, *model.signals, *form.states, *form.constants]
    names = [item.name for item in items]
    if unknown := changes.keys() - set(names):
        raise ModelError(unknown_name("parameter, signal, state or variable", min(unknown), names))
    settings = Resolver(form).resolve(changes)
    known = {} if earlier is None else earlier.trajectories

    constants = settings.guess(form.constants, np.zeros(1), 0, 1)[0]
    for name, entries in slices(form.constants).items():
        if name in changes or name in known:
            value = changes[name] if name in changes else known[name].values
            size = len(constants[entries])
            constants[entries] = checked_vector(f"The variable {name!r}", value, size, finite=True)
    span = form.times(constants)
    if not span[1] > span[0]:
        raise ModelError(f"tf = {span[1]:g} is not after t0 = {span[0]:g}. Give a later time.")
    for signal in settings.signals:
        signal.check_covers(*span)

    first = settings.joined(form.states, "initial")
    for name, entries in slices(form.states).items():
        if name in known:
            solved = known[name].sample(known[name].breakpoints[:1])[0]
            first[entries] = np.where(np.isnan(first[entries]), solved, first[entries])
    if np.isnan(first).any():
        raise ModelError(
            f"The state {entry_names(form.states)[np.isnan(first).argmax()]!r} has no initial "
            "value to simulate from. Give it one in parameters=, under the state's name."
        )
    # A simulation has no nonlinear program, and so an empty point.
    empty = np.zeros(0)
    instance = Instance(empty, empty, empty, empty, empty, empty)
    return Result(Point(empty, empty, empty), instance, settings, span, constants, form), first


def _accurate_run(result: Result, inputs: Inputs, functionals: Functionals, first: Array) -> Run:
    """Simulate, on shorter pieces and with better scales, until the states are resolved."""
    form = result.form
    rates = stack([form.rates, functionals.integrands])
    free = np.full(form.u.numel(), np.inf)
    sizes = np.append(np.abs(first), np.zeros(functionals.integrands.numel()))
    scales = np.where(sizes > 0, sizes, 1.0)
    for _ in range(_MOST_PASSES):
        starts = np.full((len(inputs.edges) - 1, len(first)), np.nan)
        starts[0] = first
        run = Simulator(result, inputs, rates, scales, (-free, free)).run(starts)
        sizes = np.append(np.abs(run.states).max(axis=(0, 1)), np.abs(run.integrals))
        if form.discrete or not np.isfinite(sizes).all():
            break
        used = scales
        scales = np.where(sizes > 0, sizes, scales)
        tails = unresolved(RULE.nodes, run.shown_states() / scales[: len(first)])
        too_long = (tails > _STATE_TOLERANCE) & (len(inputs.edges) < MOST_PIECES)
        # An integral may vanish by cancellation, so only the states' scales are checked.
        if not too_long.any() and (used < _SCALE_RATIO * scales)[: len(first)].all():
            break
        scales[len(first) :] = np.maximum(scales, used / _SCALE_RATIO)[len(first) :]
        inputs = replace(inputs, edges=cut(inputs.edges, too_long))
    return run


def _warn_of_failure(run: Run) -> None:
    piece = np.isfinite(run.states).all(axis=(1, 2)).argmin()
    t0, tf = run.result.span
    first, last = t0 + (tf - t0) * run.inputs.edges[[piece, piece + 1]]
    warnings.warn(
        f"The simulation fails between t = {first:g} and {last:g}, and is NaN from there. A state "
        "may grow without limit, or the model may leave its domain.",
        ConvergenceWarning,
        stacklevel=3,
    )


def _trajectories(
    run: Run, functionals: Functionals, values: SimulatedValues, controls: Mapping[str, Trajectory]
) -> dict[str, Trajectory]:
    """Everything that has a name, with its unit."""
    form = run.result.form
    model = form.model
    shown = run.shown_states()
    found = {
        name: run.curve(name, "state", shown[..., entries])
        for name, entries in slices(form.states).items()
    }
    found.update(controls)
    named = [(q.name, q.kind, root) for q, root in model.solved]
    named += [(name, "output", expression) for name, expression in model.outputs.items()]
    named += [(q.name, "constant", q.symbol) for q in form.constants]
    varying = symbols_in(stack([form.x, form.u, model.t, form.signals]))
    for name, kind, expression in named:
        column = values.without_functionals(functionals.in_inputs(expression))
        if varying.isdisjoint(symbols_in(column)):
            found[name] = constant_trajectory(name, values.constant(column), *run.result.span)
        else:
            found[name] = run.curve(name, kind, run.evaluate(column, run.samples))
    units = {q.name: q.unit for q in (*form.states, *form.constants, *dict(model.solved))}
    units.update(model.output_units)
    return {name: replace(path, unit=units.get(name, path.unit)) for name, path in found.items()}

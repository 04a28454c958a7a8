"""Checks a solution against an accurate simulation of its controls."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Mask, excess
from ocp_ext.errors import ModelError
from ocp_ext.modeling.quantities import Quantity, stack
from ocp_ext.nlp.problem import Point
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.report.tables import as_text
from ocp_ext.solution.context import SolveContext
from ocp_ext.solution.integration import (
    RULE,
    Inputs,
    Run,
    Simulator,
    piece_edges,
    sampled,
    step_edges,
)
from ocp_ext.solution.simulated_values import Functionals, SimulatedPhase, SimulatedValues
from ocp_ext.trajectory import Trajectory, unbounded
from ocp_ext.transcription.basis import within
from ocp_ext.transcription.error_estimate import state_scales
from ocp_ext.transcription.nlp import OcpNlp
from ocp_ext.transcription.phase import PhaseTranscription
from ocp_ext.transcription.results import Result, Samples, evaluate_rows
from ocp_ext.transcription.shooting.algebraic import equations
from ocp_ext.transcription.standard_form import slices


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """What a solution's controls really do. `Solution.verify` makes it.

    Errors and violations are by name: the largest over time and over the entries. They are infinite
    if the simulation fails, and the objective is then NaN.

    Attributes:
        errors: Between the solution and a simulation from its first state, in the user's units.
        relative_errors: The same, divided by each entry's largest magnitude.
        local_errors: Relative too, but restarted from the solution at each breakpoint. Where these
            are small and the others are not, the mesh is good and the system is unstable.
        violations: By which the simulation misses the states' bounds and the constraints.
        simulated: The simulation's states.
        objective: What the simulation achieves, with the user's sign.
        integrals: Its value of each `ocp.integral`, named "integral 1" and so on in the order of
            their declaration.
    """

    errors: Mapping[str, float]
    relative_errors: Mapping[str, float]
    local_errors: Mapping[str, float]
    violations: Mapping[str, float]
    simulated: Mapping[str, Trajectory]
    objective: float = np.nan
    integrals: Mapping[str, float | Array] = field(default_factory=dict)

    @property
    def worst(self) -> float:
        """The largest relative error."""
        return max(self.relative_errors.values(), default=0.0)

    def __repr__(self) -> str:
        columns = {
            "error": self.errors,
            "relative": self.relative_errors,
            "local": self.local_errors,
            "violation": self.violations,
        }
        rows = [
            {"name": name, **{title: column.get(name) for title, column in columns.items()}}
            for name in {**self.errors, **self.violations}
        ]
        table = as_text(rows, dict.fromkeys(columns, ".2e")) if rows else "There are no states."
        return f"{table}\nThe simulated objective is {self.objective:.10g}."


def verify(context: SolveContext, point: Point) -> Verification:
    """Simulate the controls, as `solution[name](t)` gives them. Each phase has its own start."""
    if not isinstance(context.nlp, OcpNlp):
        raise ModelError("Only the solution of an Ocp or of Phases has dynamics to verify.")
    checks = [
        _PhaseCheck(phase, result, context.scaling)
        for phase, result in context.nlp.phases(point, context.instance)
    ]
    values = SimulatedValues([check.whole for check in checks])
    errors = {}
    relative_errors = {}
    local_errors = {}
    violations: dict[str, float] = {}
    simulated = {}
    for check in checks:
        run = check.whole.run
        states = run.result.form.states
        gaps = check.gaps(run)
        local_gaps = check.gaps(check.restarted)
        shown = run.shown_states()
        for state, entries in zip(states, slices(states).values(), strict=True):
            if not state.helper:
                errors[state.name] = float(gaps[entries].max())
                relative_errors[state.name] = float((gaps / check.scales)[entries].max())
                local_errors[state.name] = float((local_gaps / check.scales)[entries].max())
                simulated[state.name] = run.curve(state.name, "state", shown[..., entries])
        violations.update(check.violations(values))
    objective = _objective([check.whole.run.result for check in checks], values)
    return Verification(
        errors, relative_errors, local_errors, violations, simulated, objective, values.integrals()
    )


class _PhaseCheck:
    """The two simulations of one phase: from its first state, and restarted at each breakpoint."""

    def __init__(self, phase: PhaseTranscription, result: Result, scaling: Scaling) -> None:
        form = phase.form
        paths = phase.trajectories(result)
        controls = [paths[control.name] for control in form.controls]
        steps = step_edges(form, phase.mesh)
        required = steps if form.stepped else phase.mesh.breakpoints
        edges = piece_edges(result, required, [path.breakpoints for path in controls])
        terms = max([2, *(path.degree + 1 for path in controls)])
        applied = Inputs(edges, steps, partial(sampled, controls, result), terms)
        # The integrator gets the plain polynomials, and keeps them within the bounds itself.
        polynomials = partial(sampled, list(map(unbounded, controls)), result)
        lower = result.settings.joined(form.controls, "lower")
        upper = result.settings.joined(form.controls, "upper")

        states = [unbounded(paths[state.name]) for state in form.states]
        self._claimed = sampled(states, result, within(edges, RULE.nodes).ravel())
        self._breakpoints = np.isin(edges[:-1], phase.mesh.breakpoints)
        self.scales = state_scales(phase, self._claimed, scaling)

        with_roots = _root_substitution(phase, result)
        functionals = Functionals(form, with_roots)
        integrands = functionals.integrands
        along = Samples(applied.fractions, self._claimed, applied.controls(applied.fractions))
        sizes = evaluate_rows(form.function("sizes", [integrands]), result.arguments(along))
        sizes = np.nan_to_num(np.abs(sizes), posinf=0).max(axis=0) * np.diff(result.span)
        simulator = Simulator(
            result,
            Inputs(edges, steps, polynomials, terms),
            stack([with_roots(form.rates), integrands]),
            np.append(self.scales, np.where(sizes > 0, sizes, 1.0)),
            (lower, upper),
        )

        def simulated(restarts: Mask) -> Run:
            starts = self._claimed[:: len(RULE.nodes)]
            run = simulator.run(np.where(restarts[:, None], starts, np.nan))
            return Run(result, applied, run.states, run.integrals)

        self.whole = SimulatedPhase(simulated(edges[:-1] == 0), functionals)
        self.restarted = simulated(self._breakpoints)

    def gaps(self, run: Run) -> Array:
        """For each entry of the states, the largest difference between a run and the solution."""
        return _largest(run.shown_states().reshape(self._claimed.shape) - self._claimed)

    def violations(self, values: SimulatedValues) -> Iterator[tuple[str, float]]:
        """By name, how far the whole simulation misses each bound and constraint."""
        run = self.whole.run
        form = run.result.form
        settings = run.result.settings
        samples = run.samples
        if form.stepped:  # such a model holds its constraints only at the breakpoints
            samples = run.at(np.append(run.inputs.edges[:-1][self._breakpoints], 1.0))
        for state, entries in zip(form.states, slices(form.states).values(), strict=True):
            given = settings.quantities[state.name]
            if not state.helper and np.isfinite([given.lower, given.upper]).any():
                missed = excess(samples.states[:, entries], given.lower, given.upper)
                yield state.name, float(_largest(missed).max())
        for constraint in form.model.constraints:
            if constraint.helper or not constraint.size:
                continue
            if constraint in form.path:
                found = run.evaluate(values.without_functionals(constraint.expression), samples)
                if form.stepped and not form.only_holds(constraint.expression, states=True):
                    found = found[:-1]  # there is no move at tf
            else:
                found = values.constant(constraint.expression)[None]
            missed = excess(found, *settings.limits[constraint.name])
            yield constraint.name, float(_largest(missed).max())


def _objective(results: Sequence[Result], values: SimulatedValues) -> float:
    """In the user's own terms, where slacks have taken the place of some."""
    models = [result.form.model for result in results]
    stated = models[0].stated_objective
    terms = [model.objective for model in models] if stated is None else [stated]
    return float(sum(values.constant(term)[0] for term in terms if term is not None))


def _largest(values: Array) -> Array:
    """Each column's largest magnitude, which is infinite if it holds NaN."""
    return np.asarray(np.where(np.isnan(values), np.inf, np.abs(values)).max(axis=0))


def _root_substitution(phase: PhaseTranscription, result: Result) -> Callable[[ca.MX], ca.MX]:
    """Gives an expression with the algebraic variables solved for, from the solution's values.

    Where their equations do not determine them, they are applied like controls.
    """
    model = phase.form.model.snapshot()
    model.quantities = [quantity for quantity in model.quantities if not _is_slack(quantity)]
    algebraic = equations(model)
    if not (algebraic.z.numel() and algebraic.solvable):
        return lambda expression: expression
    controls = phase.form.controls
    chosen = [q.kind == "algebraic" and not q.helper for q in controls for _ in range(q.size)]
    sizes = np.abs(result.point.x[phase.controls[:, chosen]]).max(axis=0)
    root = algebraic.root(algebraic.z, np.where(sizes > 0, sizes, 1.0))
    return lambda expression: ca.substitute(expression, algebraic.z, root)


def _is_slack(quantity: Quantity) -> bool:
    return quantity.helper and quantity.kind == "algebraic"

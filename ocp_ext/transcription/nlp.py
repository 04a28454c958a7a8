"""An optimal-control problem as a nonlinear program, and its results in the user's names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.declarations import Declarations
from ocp_ext.modeling.mesh import Collocation, Mesh, MultipleShooting, Shooting, checked_mesh
from ocp_ext.modeling.ocp import Ocp, declarations_of, own_mesh
from ocp_ext.modeling.phases import Phases, phases_of
from ocp_ext.modeling.rewriting import rewritten
from ocp_ext.modeling.sets.base import projector_at
from ocp_ext.modeling.sets.data import Places
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, NamedResults, Point, SetMembership
from ocp_ext.transcription import auxiliary, trajectories
from ocp_ext.transcription.basis import times_at
from ocp_ext.transcription.builder import OcpBuilder
from ocp_ext.transcription.collocation.transcription import CollocationTranscription
from ocp_ext.transcription.default_mesh import fitted_to
from ocp_ext.transcription.numeric_values import Resolver, Settings
from ocp_ext.transcription.phase import PhaseTranscription
from ocp_ext.transcription.phase_links import linked, prepare
from ocp_ext.transcription.point_data import is_compiled_in
from ocp_ext.transcription.results import Samples
from ocp_ext.transcription.scaling import ScaledByDynamics
from ocp_ext.transcription.shooting.multiple import MultipleShootingTranscription
from ocp_ext.transcription.shooting.single import SingleShootingTranscription
from ocp_ext.transcription.shooting.stiffness import with_integrator
from ocp_ext.transcription.size_check import check_phases
from ocp_ext.transcription.slacks import scale_slacks
from ocp_ext.transcription.standard_form import Formulation, entry_names, slices

_EXPLICIT = ("rk4", "euler")
# A start within this relative distance of its own resampled trajectories is on the same mesh.
_SAME_MESH = 1e-9


def transcribe(problem: Ocp | Phases, mesh: Mesh | Mapping[str, Mesh] | None) -> OcpNlp:
    """The problem as an NLP. For phases, `mesh` is one for all, or some of theirs by name."""
    if isinstance(problem, Phases):
        phases: Sequence[Ocp] = list(phases_of(problem).values())
        given = _meshes_by_phase(problem, mesh)
    elif declarations_of(problem).shared is not None:
        raise ModelError(
            f"{declarations_of(problem).prefix[:-1]!r} is one phase of a larger problem. "
            "Solve the ox.Phases that it belongs to."
        )
    else:
        phases = [problem]
        given = [mesh]
    pairs = list(zip(phases, given, strict=True))
    meshes = [own_mesh(phase) if own is None else checked_mesh(own) for phase, own in pairs]
    defaults = [own is None and phase.mesh is None for phase, own in pairs]

    symbols = [declarations_of(phase) for phase in phases]
    links: Sequence[Constraint] = ()
    if isinstance(problem, Phases):
        symbols.insert(0, declarations_of(problem))
        forms, links = linked(rewritten(problem, meshes), meshes)
    else:
        model = declarations_of(rewritten(problem, meshes))
        prepare(model, problem, meshes[0], float(problem.t0))
        forms = [Formulation(model, problem.t0, problem.tf)]
    fitted = [
        (form, fitted_to(form, own) if default else own)
        for form, own, default in zip(forms, meshes, defaults, strict=True)
    ]
    return OcpNlp(fitted, symbols, links, defaults)


def _meshes_by_phase(problem: Phases, mesh: Mesh | Mapping[str, Mesh] | None) -> list[object]:
    """What `mesh=` gives each phase, in order, or None."""
    names = phases_of(problem)
    if not isinstance(mesh, Mapping):
        return [mesh] * len(names)
    if unknown := mesh.keys() - names.keys():
        raise ModelError(unknown_name("phase", unknown.pop(), names))
    return [mesh.get(name) for name in names]


def _discretise(builder: OcpBuilder, form: Formulation, mesh: Mesh) -> PhaseTranscription:
    if isinstance(mesh, Collocation):
        return CollocationTranscription(builder, form, mesh)
    assert isinstance(mesh, Shooting)
    if isinstance(mesh, MultipleShooting):
        return MultipleShootingTranscription(builder, form, with_integrator(form, mesh))
    return SingleShootingTranscription(builder, form, with_integrator(form, mesh))


@dataclass(frozen=True, eq=False)
class OcpInstance(Instance):
    """The numbers of one solve, with each phase's `settings` that they came from."""

    settings: Sequence[Settings] = ()


class OcpNlp(ScaledByDynamics):
    """The NLP of one or more phases.

    Args:
        phases: Each one's formulation and mesh.
        symbols: The user's declarations, whose names `parameters=` and `value` understand.
        links: The constraints that join phases. Each phase has its own terms in them.
        default_meshes: For each phase, whether neither the user nor the model gave its mesh.

    Attributes:
        horizons: The transcription of each phase.
        horizon: The only one of them, or None if there are several.
    """

    def __init__(
        self,
        phases: Sequence[tuple[Formulation, Mesh]],
        symbols: Sequence[Declarations],
        links: Sequence[Constraint] = (),
        default_meshes: Sequence[bool] = (),
    ) -> None:
        check_phases(phases)
        builder = OcpBuilder(entry_names(links))
        self.horizons = [_discretise(builder, form, mesh) for form, mesh in phases]
        self.horizon = self.horizons[0] if len(phases) == 1 else None
        self.default_meshes = list(default_meshes or [False] * len(phases))
        self._symbols = symbols
        self._link_constraints = links
        self._links = {name: builder.links[at] for name, at in slices(links).items()}
        self._resolvers = [Resolver(form, links) for form, _ in phases]
        self._changeable = [
            name
            for model in symbols
            for name in (*(p.name for p in model.parameters), *(s.name for s in model.signals))
        ]
        # A state's plain name stands for it in the first phase that has it.
        self._full_names = {
            alias: state
            for form, _ in reversed(phases)
            for name, state in form.model.initial_names().items()
            for alias in (name, name.removeprefix(form.model.prefix))
        } | {name: name for name in self._changeable}
        self._variables = builder.variables
        self._constraints = builder.constraints
        self._set_owners = {m: phase for phase in self.horizons for m in phase.memberships()}
        self.sets = list(self._set_owners)
        blank = _blank(builder.variables.size, builder.constraints.size, builder.data.size, {}, ())
        super().__init__(*builder.finish(), blank, maximize=phases[0][0].model.maximize)

    # Names and messages

    def variable_name(self, index: int) -> str:
        return self._variables.name(index)

    def constraint_name(self, index: int) -> str:
        return self._constraints.name(index)

    def advice(self, evaluator: Evaluator, x: Array) -> str:
        unscaled = x * evaluator.scaling.variables
        remarks = [
            phase.state_fault(evaluator, unscaled)
            for phase in self.horizons
            if isinstance(phase, SingleShootingTranscription)
        ]
        if any(isinstance(mesh, Shooting) and mesh.integrator in _EXPLICIT for mesh in self.meshes):
            remarks.append(
                "The integrator's steps may also be too long for this model: give the mesh more "
                "intervals or steps, or integrator='radau' if the model is stiff."
            )
        return " ".join(filter(None, remarks))

    def details(self) -> dict[str, Any]:
        """`mesh` is as `mesh=` takes it, with every default filled in."""
        meshes = {p.form.model.prefix.removesuffix("."): p.mesh for p in self.horizons}
        return {"mesh": meshes.get("", meshes)}

    # The numbers of one solve

    def instance(self, parameters: Mapping[str, Any]) -> Instance:
        parameters = {_name_of(key): value for key, value in parameters.items()}
        if unknown := parameters.keys() - self._full_names.keys():
            raise ModelError(unknown_name("parameter or signal", unknown.pop(), self._changeable))
        changes = {self._full_names[name]: value for name, value in parameters.items()}
        settings = [resolver.resolve(changes) for resolver in self._resolvers]
        instance = _blank(self.n, self.m, len(self.default.data), parameters, settings)
        reached: dict[str, Array] = {}
        for phase, own in zip(self.horizons, settings, strict=True):
            phase.fill(instance, own, reached)
            phase.fill_data(instance, own)
            if phase is not self.horizons[-1]:
                reached = phase.guessed_end(instance, own, reached)
        for name, indices in self._links.items():
            instance.lbg[indices], instance.ubg[indices] = settings[0].limits[name]
        self.define_auxiliaries(instance.guess, instance)
        return instance

    def define_auxiliaries(self, x: Array, instance: Instance) -> None:
        """Give the variables that stand for integrals and sampled values what `x` implies."""
        auxiliary.define_auxiliaries(self, self.horizons, x, instance)

    def for_parameters(self, parameters: Mapping[str, Any]) -> OcpNlp:
        """This NLP, or a new one if the parameters change a table that is compiled into it."""
        given = {_name_of(key): value for key, value in parameters.items()}
        forms = []
        for form in (phase.form for phase in self.horizons):
            signals = list(form.model.signals)
            for index, signal in enumerate(signals):
                if signal.name in given and is_compiled_in(form, signal):
                    new = signal.replaced(given[signal.name])
                    if new.has_times_of(signal) and not np.array_equal(new.values, signal.values):
                        signals[index] = new
            forms.append(form if signals == form.model.signals else form.with_signals(signals))
        if forms == [phase.form for phase in self.horizons]:
            return self
        phases = list(zip(forms, self.meshes, strict=True))
        return OcpNlp(phases, self._symbols, self._link_constraints, self.default_meshes)

    def parameter_value(self, key: Any, instance: Instance) -> Array:
        """The numbers in this instance of a parameter, a signal, or a state's initial value."""
        assert isinstance(instance, OcpInstance)
        name = self._full_names.get(_name_of(key))
        for phase, settings in zip(self.horizons, instance.settings, strict=True):
            first = 0
            for parameter in phase.form.model.parameters:
                last = first + parameter.symbol.numel()
                if parameter.name == name:
                    flat = settings.parameters[first:last]
                    return np.reshape(flat, parameter.symbol.shape, order="F")
                first = last
            for signal in settings.signals:
                if signal.name == name:
                    return signal.values
            if name in settings.quantities:
                return settings.quantities[name].initial
        what = "parameter, signal or state"
        raise ModelError(unknown_name(what, _name_of(key), self._full_names))

    def projector(self, member: SetMembership, instance: Instance) -> Any:
        phase = self._set_owners[member]
        point = Point(instance.guess, np.zeros(self.n), np.zeros(self.m))
        result = dict(self.phases(point, instance))[phase]
        states = np.zeros((len(member.fractions), phase.form.x.numel()))
        samples = Samples(member.fractions, states, instance.guess[phase.controls])

        def evaluate(data: ca.MX) -> Array:
            return phase.evaluate(result, ca.vec(data), samples).T

        places = Places(times_at(member.fractions, result.span), evaluate=evaluate)
        return projector_at(member.set, member.variables.shape[1], places)

    # Scale factors

    def variable_factors(self, evaluator: Evaluator, x: Array) -> Array:
        factors = super().variable_factors(evaluator, x)
        auxiliary.scale_samples(self.horizons, evaluator, x, factors)
        scale_slacks(self.horizons, self._links, evaluator, x, factors)
        return factors

    def quantities(self, instance: Instance) -> Indices:
        labels = super().quantities(instance).copy()
        for sampling in (sampling for phase in self.horizons for sampling in phase.samples):
            labels[sampling.variables] = labels.max(initial=0) + 1 + np.arange(sampling.size)
        return labels

    # Other meshes

    @property
    def meshes(self) -> list[Mesh]:
        """Each phase's mesh."""
        return [phase.mesh for phase in self.horizons]

    def on_meshes(self, meshes: Sequence[Mesh]) -> OcpNlp:
        """The same problem on other meshes of the same schemes, one for each phase."""
        forms = [phase.form for phase in self.horizons]
        return OcpNlp(list(zip(forms, meshes, strict=True)), self._symbols, self._link_constraints)

    def start_from(self, point: Point, earlier: NamedResults, instance: Instance) -> Point:
        x = trajectories.carried_variables(self.horizons, earlier, instance.guess)
        known = ~np.isnan(x)
        if (len(point.x), len(point.lam_g)) == (self.n, self.m):
            tolerance = _SAME_MESH * np.maximum(np.abs(x[known]), 1e-3 * np.abs(x[known]).max())
            if (np.abs(x[known] - point.x[known]) <= tolerance).all():
                return point
        x = np.where(known, x, instance.guess)
        self.define_auxiliaries(x, instance)
        start = trajectories.carried_multipliers(self.horizons, self._links, earlier, x, instance)
        auxiliary.define_sample_multipliers(self, self.horizons, start, instance)
        return start

    # Results

    def phases(self, point: Point, instance: Instance) -> list[trajectories.Phase]:
        """Each phase's transcription, with its view of the point."""
        assert isinstance(instance, OcpInstance)
        pairs = zip(self.horizons, instance.settings, strict=True)
        return [(phase, phase.result(point, instance, own)) for phase, own in pairs]

    def read(self, point: Point, instance: Instance) -> NamedResults:
        phases = self.phases(point, instance)
        return trajectories.OcpResults(phases, self._links, partial(Evaluator, self, instance))

    def reported_objective(self, objective: float, point: Point, instance: Instance) -> float:
        if self.horizons[0].form.model.stated_objective is None:
            return objective
        return trajectories.stated_objective(self.phases(point, instance))

    def value(self, expression: Any, point: Point, instance: Instance) -> Any:
        everything = self._symbols[0].merged(self._symbols[1:])
        return trajectories.evaluate(self.phases(point, instance), everything, expression)


def _name_of(key: Any) -> Any:
    return key.name() if isinstance(key, ca.MX) and key.is_symbolic() else key


def _blank(
    n: int, m: int, data: int, parameters: Mapping[str, Any], settings: Sequence[Settings]
) -> OcpInstance:
    guess, lbx, ubx = np.zeros((3, n))
    lbg, ubg = np.zeros((2, m))
    return OcpInstance(
        guess, lbx, ubx, lbg, ubg, np.zeros(data), parameters=dict(parameters), settings=settings
    )

"""An optimal-control problem as a nonlinear program, and its results in the user's names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.declarations import Declarations
from ocp_ext.modeling.mesh import Collocation, Mesh, MultipleShooting, Shooting, checked_mesh
from ocp_ext.modeling.ocp import Ocp, declarations_of, own_mesh
from ocp_ext.modeling.phases import Phases, phases_of
from ocp_ext.modeling.sets.data import Places
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, NamedResults, Point, SetMembership
from ocp_ext.transcription import auxiliary as lifted
from ocp_ext.transcription import trajectories as reading
from ocp_ext.transcription.basis import times_at
from ocp_ext.transcription.collocation.transcription import CollocationTranscription
from ocp_ext.transcription.numeric_values import Resolver, Settings
from ocp_ext.transcription.phase import Layout, PhaseTranscription, Samples
from ocp_ext.transcription.phase_links import linked
from ocp_ext.transcription.scaling import ScaledByDynamics
from ocp_ext.transcription.shooting.algebraic import eliminate
from ocp_ext.transcription.shooting.multiple import MultipleShootingTranscription
from ocp_ext.transcription.shooting.single import SingleShootingTranscription
from ocp_ext.transcription.shooting.stiffness import settled
from ocp_ext.transcription.standard_form import Formulation, entry_names, slices

_EXPLICIT = ("rk4", "euler")


def transcribe(problem: Ocp | Phases, mesh: Mesh | Mapping[str, Mesh] | None) -> OcpNlp:
    """For phases, `mesh` is one for all of them, or some of theirs by name."""
    if isinstance(problem, Phases):
        given = mesh if isinstance(mesh, Mapping) else dict.fromkeys(phases_of(problem), mesh)
        for name in given.keys() - phases_of(problem).keys():
            raise ModelError(unknown_name("phase", name, phases_of(problem)))
        meshes = [_mesh_for(phase, given.get(name)) for name, phase in phases_of(problem).items()]
        forms, links = linked(problem, meshes)
        symbols = [declarations_of(part) for part in (problem, *phases_of(problem).values())]
        defaults = [
            given.get(name) is None and phase.mesh is None
            for name, phase in phases_of(problem).items()
        ]
        return OcpNlp(list(zip(forms, meshes, strict=True)), symbols, links, defaults)
    if declarations_of(problem).shared is not None:
        raise ModelError(
            f"{declarations_of(problem).prefix[:-1]!r} is one phase of a larger problem. "
            "Solve the ox.Phases that it belongs to."
        )
    chosen, model = _mesh_for(problem, mesh), declarations_of(problem).snapshot()
    if isinstance(chosen, Shooting):
        eliminate(model, float(problem.t0))
    form = Formulation(model, problem.t0, problem.tf)
    default = mesh is None and problem.mesh is None
    return OcpNlp([(form, chosen)], [declarations_of(problem)], (), [default])


def _mesh_for(ocp: Ocp, mesh: object) -> Mesh:
    return own_mesh(ocp) if mesh is None else checked_mesh(mesh)


def _discretise(layout: Layout, form: Formulation, mesh: Mesh) -> PhaseTranscription:
    if isinstance(mesh, Collocation):
        return CollocationTranscription(layout, form, mesh)
    assert isinstance(mesh, Shooting)
    kind = (
        MultipleShootingTranscription
        if isinstance(mesh, MultipleShooting)
        else SingleShootingTranscription
    )
    return kind(layout, form, settled(form, mesh))


@dataclass(frozen=True, eq=False)
class OcpInstance(Instance):
    settings: Sequence[Settings] = ()  # of each horizon


class OcpNlp(ScaledByDynamics):
    """`links` are the constraints that join phases; each phase has its own terms in them."""

    def __init__(
        self,
        phases: Sequence[tuple[Formulation, Mesh]],
        symbols: Sequence[Declarations],
        links: Sequence[Constraint] = (),
        default_meshes: Sequence[bool] = (),
    ) -> None:
        layout, names = Layout(), entry_names(links)
        layout.links = layout.constraints.add((len(names),), names.__getitem__)
        self._links = {name: layout.links[at] for name, at in slices(links).items()}
        self.horizons = [_discretise(layout, form, mesh) for form, mesh in phases]
        self.horizon = self.horizons[0] if len(phases) == 1 else None
        self._resolvers = [Resolver(form, links) for form, _ in phases]
        self._symbols = symbols
        self._link_constraints = links
        # For each phase, whether neither the user nor the model gave its mesh.
        self.default_meshes = list(default_meshes or [False] * len(phases))
        changeable: list[Any] = [item for s in symbols for item in (*s.parameters, *s.signals)]
        self._changeable = [item.name for item in changeable]
        # A state's plain name stands for it in the first phase that has it.
        self._full_names = {
            name: state.name
            for form, _ in reversed(phases)
            for state in form.states
            for name in (state.name, state.name.removeprefix(form.model.prefix))
        } | {name: name for name in self._changeable}
        self._variables, self._rows = layout.variables, layout.constraints
        self._set_owners = {m: h for h in self.horizons for m in h.memberships()}
        self.sets = list(self._set_owners)
        blank = _blank(layout.variables.size, layout.constraints.size, layout.data.size, {}, ())
        super().__init__(*layout.finish(), blank, maximize=phases[0][0].model.maximize)

    def variable_name(self, index: int) -> str:
        return self._variables.name(index)

    def constraint_name(self, index: int) -> str:
        return self._rows.name(index)

    def advice(self, evaluator: Evaluator, x: Array) -> str:
        raw, simulated = x * evaluator.scaling.variables, SingleShootingTranscription
        remarks = [h.state_fault(evaluator, raw) for h in self.horizons if isinstance(h, simulated)]
        if any(getattr(h.mesh, "integrator", None) in _EXPLICIT for h in self.horizons):
            remarks.append(
                "The integrator's steps may also be too long for this model: give the mesh more "
                "intervals or steps, or integrator='radau' if the model is stiff."
            )
        return " ".join(filter(None, remarks))

    def details(self) -> dict[str, Any]:
        """`mesh` is as `mesh=` takes it, with every default filled in."""
        meshes = {h.form.model.prefix.removesuffix("."): h.mesh for h in self.horizons}
        return {"mesh": meshes.get("", meshes)}

    def instance(self, parameters: Mapping[str, Any]) -> Instance:
        parameters = {_name_of(key): value for key, value in parameters.items()}
        for name in parameters.keys() - self._full_names.keys():
            raise ModelError(unknown_name("parameter or signal", name, self._changeable))
        changes = {self._full_names[name]: value for name, value in parameters.items()}
        settings = [resolver.resolve(changes) for resolver in self._resolvers]
        instance = _blank(self.n, self.m, len(self.default.data), parameters, settings)
        reached: dict[str, Array] = {}
        for horizon, own in zip(self.horizons, settings, strict=True):
            horizon.fill(instance, own, reached)
            horizon.fill_data(instance, own)
            if horizon is not self.horizons[-1]:
                reached = horizon.guessed_end(instance, own, reached)
        for name, rows in self._links.items():
            instance.lbg[rows], instance.ubg[rows] = settings[0].limits[name]
        lifted.settle(self, self.horizons, instance.guess, instance)
        return instance

    @property
    def meshes(self) -> list[Mesh]:
        """Each phase's mesh."""
        return [horizon.mesh for horizon in self.horizons]

    def on_meshes(self, meshes: Sequence[Mesh]) -> OcpNlp:
        """The same problem on other meshes of the same schemes, one for each phase."""
        forms = [horizon.form for horizon in self.horizons]
        return OcpNlp(list(zip(forms, meshes, strict=True)), self._symbols, self._link_constraints)

    def projector(self, member: SetMembership, instance: Instance) -> Any:
        horizon = self._set_owners[member]
        point = Point(instance.guess, np.zeros(self.n), np.zeros(self.m))
        result = dict(self.phases(point, instance))[horizon]
        states = np.zeros((len(member.fractions), horizon.form.x.numel()))
        samples = Samples(member.fractions, states, instance.guess[horizon.controls])

        def evaluate(data: ca.MX) -> Array:
            return horizon.evaluate(result, ca.vec(data), samples).T

        times = times_at(member.fractions, result.span)
        return member.set._at(member.variables.shape[1], Places(times, evaluate=evaluate))

    def phases(self, point: Point, instance: Instance) -> list[reading.Phase]:
        """Each horizon, with its view of the point."""
        assert isinstance(instance, OcpInstance)
        pairs = zip(self.horizons, instance.settings, strict=True)
        return [(horizon, horizon.result(point, instance, own)) for horizon, own in pairs]

    def start_from(self, point: Point, earlier: NamedResults, instance: Instance) -> Point:
        x = reading.carried_variables(self.horizons, earlier, instance.guess)
        known = ~np.isnan(x)
        if (len(point.x), len(point.lam_g)) == (self.n, self.m) and np.allclose(
            x[known], point.x[known], rtol=1e-9, atol=1e-12 * np.abs(x[known]).max()
        ):
            return point  # the same mesh
        x = np.where(known, x, instance.guess)
        lifted.settle(self, self.horizons, x, instance)
        return reading.carried_multipliers(self.horizons, self._links, earlier, x, instance)

    def read(self, point: Point, instance: Instance) -> NamedResults:
        phases = self.phases(point, instance)
        return reading.OcpResults(phases, self._links, partial(Evaluator, self, instance))

    def value(self, expression: Any, point: Point, instance: Instance) -> Any:
        everything = self._symbols[0].merged(self._symbols[1:])
        return reading.evaluate(self.phases(point, instance), everything, expression)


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

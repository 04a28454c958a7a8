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
from ocp_ext.modeling.declarations import Declarations
from ocp_ext.modeling.mesh import Collocation, Mesh, MultipleShooting, Shooting, checked_mesh
from ocp_ext.modeling.ocp import Ocp, own_mesh
from ocp_ext.modeling.phases import Phases
from ocp_ext.modeling.relations import Constraint
from ocp_ext.modeling.sets.data import Places
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Instance, Nlp, Point, Reading, SetMembership
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.transcription import lifted, reading, units
from ocp_ext.transcription.algebraic import eliminate
from ocp_ext.transcription.collocation import CollocatedHorizon
from ocp_ext.transcription.formulation import Formulation, entry_names, slices
from ocp_ext.transcription.horizon import Horizon, Layout, Samples
from ocp_ext.transcription.linking import linked
from ocp_ext.transcription.multiple_shooting import MultipleShotHorizon
from ocp_ext.transcription.settings import Resolver, Settings
from ocp_ext.transcription.single_shooting import SingleShotHorizon
from ocp_ext.transcription.sites import times_at
from ocp_ext.transcription.stiffness import settled

_EXPLICIT = ("rk4", "euler")
_LEAST_SHARE = 0.25  # of a free horizon, that one solve of a second attempt leaves


def transcribe(problem: Ocp | Phases, mesh: Mesh | Mapping[str, Mesh] | None) -> OcpProgram:
    """For phases, `mesh` is one for all of them, or some of theirs by name."""
    if isinstance(problem, Phases):
        given = mesh if isinstance(mesh, Mapping) else dict.fromkeys(problem._phases, mesh)
        for name in given.keys() - problem._phases.keys():
            raise ModelError(unknown_name("phase", name, problem._phases))
        meshes = [_mesh_for(phase, given.get(name)) for name, phase in problem._phases.items()]
        forms, links = linked(problem, meshes)
        symbols = [part._declarations for part in (problem, *problem._phases.values())]
        return OcpProgram(list(zip(forms, meshes, strict=True)), symbols, links)
    if problem._declarations.shared is not None:
        raise ModelError(
            f"{problem._declarations.prefix[:-1]!r} is one phase of a larger problem. "
            "Solve the ox.Phases that it belongs to."
        )
    chosen, model = _mesh_for(problem, mesh), problem._declarations.snapshot()
    if isinstance(chosen, Shooting):
        eliminate(model, float(problem.t0))
    form = Formulation(model, problem.t0, problem.tf)
    return OcpProgram([(form, chosen)], [problem._declarations])


def _mesh_for(ocp: Ocp, mesh: object) -> Mesh:
    return own_mesh(ocp) if mesh is None else checked_mesh(mesh)


def _discretise(layout: Layout, form: Formulation, mesh: Mesh) -> Horizon:
    if isinstance(mesh, Collocation):
        return CollocatedHorizon(layout, form, mesh)
    assert isinstance(mesh, Shooting)
    kind = MultipleShotHorizon if isinstance(mesh, MultipleShooting) else SingleShotHorizon
    return kind(layout, form, settled(form, mesh))


@dataclass(frozen=True, eq=False)
class OcpInstance(Instance):
    settings: Sequence[Settings] = ()  # of each horizon


class OcpProgram(Nlp):
    """`links` are the constraints that join phases; each phase has its own terms in them."""

    def __init__(
        self,
        phases: Sequence[tuple[Formulation, Mesh]],
        symbols: Sequence[Declarations],
        links: Sequence[Constraint] = (),
    ) -> None:
        layout, names = Layout(), entry_names(links)
        layout.links = layout.rows.add((len(names),), names.__getitem__)
        self._links = {name: layout.links[at] for name, at in slices(links).items()}
        self.horizons = [_discretise(layout, form, mesh) for form, mesh in phases]
        self.horizon = self.horizons[0] if len(phases) == 1 else None
        self._resolvers = [Resolver(form, links) for form, _ in phases]
        self._symbols = symbols
        changeable: list[Any] = [item for s in symbols for item in (*s.parameters, *s.signals)]
        self._changeable = [item.name for item in changeable]
        # A state's plain name stands for it in the first phase that has it.
        self._full_names = {
            name: state.name
            for form, _ in reversed(phases)
            for state in form.states
            for name in (state.name, state.name.removeprefix(form.model.prefix))
        } | {name: name for name in self._changeable}
        self._variables, self._rows = layout.variables, layout.rows
        self._set_owners = {m: h for h in self.horizons for m in h.memberships()}
        self.sets = list(self._set_owners)
        blank = _blank(layout.variables.size, layout.rows.size, layout.data.size, {}, ())
        super().__init__(*layout.finish(), blank, maximize=phases[0][0].model.maximize)

    def variable_name(self, index: int) -> str:
        return self._variables.name(index)

    def row_name(self, index: int) -> str:
        return self._rows.name(index)

    def advice(self, evaluator: Evaluator, x: Array) -> str:
        raw, simulated = x * evaluator.scaling.variables, SingleShotHorizon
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

    def scaling(self, evaluator: Evaluator, x: Array) -> Scaling:
        found = units.scaling(self.horizons, evaluator, x)
        typical = lifted.at_typical_sizes(self.horizons, evaluator, x, found.variables)
        return found if typical is None else units.scaling(self.horizons, evaluator, typical)

    def rescaling(self, evaluator: Evaluator, x: Array) -> Scaling | None:
        if units.outgrown(self.horizons, evaluator, x):
            return self.scaling(evaluator.with_scaling(None), x * evaluator.scaling.variables)
        return super().rescaling(evaluator, x)

    def floors(self, x: Array) -> Array:
        """A horizon of no length cannot move, so a solver that steps there may never leave."""
        floors, first = np.full(self.n, -np.inf), self.horizons[0]
        origin = first.form.times(x[first.constants])[0]
        for horizon in self.horizons:
            if horizon.form.tf.is_symbolic():
                end = horizon.constants[slices(horizon.form.constants)[horizon.form.tf.name()]]
                floors[end] = origin + _LEAST_SHARE * (x[end] - origin)
        return floors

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

    def start_from(self, point: Point, earlier: Reading, instance: Instance) -> Point:
        x = reading.carried_variables(self.horizons, earlier, instance.guess)
        known = ~np.isnan(x)
        if (len(point.x), len(point.lam_g)) == (self.n, self.m) and np.allclose(
            x[known], point.x[known], rtol=1e-9, atol=1e-12 * np.abs(x[known]).max()
        ):
            return point  # the same mesh
        x = np.where(known, x, instance.guess)
        lifted.settle(self, self.horizons, x, instance)
        return reading.carried_multipliers(self.horizons, self._links, earlier, x, instance)

    def read(self, point: Point, instance: Instance) -> Reading:
        phases = self.phases(point, instance)
        return reading.OcpReading(phases, self._links, partial(Evaluator, self, instance))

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

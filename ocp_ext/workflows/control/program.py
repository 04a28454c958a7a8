"""The controller's nonlinear program, whose data and bounds are a CasADi function of its inputs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.modeling.dynamics import rate_name
from ocp_ext.modeling.mesh import Collocation
from ocp_ext.nlp.graph import gathered, times
from ocp_ext.nlp.problem import Instance
from ocp_ext.nlp.validation import checked_instance
from ocp_ext.transcription.nlp import OcpInstance, OcpNlp
from ocp_ext.transcription.standard_form import slices
from ocp_ext.workflows.control.branching import is_finite
from ocp_ext.workflows.control.inputs import InputLayout
from ocp_ext.workflows.control.receding import SAME_TIME, Receding

INPUTS = "(inputs of a step)"  # as a name in `parameters=`, it gives the whole vector


class RecedingNlp(OcpNlp):
    """A transcribed model that takes any measurement as its initial state.

    A measurement is a fact. So the bounds do not hold for it, and nor do the constraints that
    depend on it alone: no move could change them.

    Attributes:
        layout: Of the vector of inputs.
        numbers: Maps that vector to the data, the lower bounds and the upper bounds. The bounds
            are the variables' and then the constraints', in the user's units. An initial state
            that is NaN is left free.
        initial_states: The variables of the states at the first time.
        tied_at_start: Which of them are in a constraint that holds once, as periodic states are.
    """

    def __init__(self, problem: Receding, nlp: OcpNlp) -> None:
        vars(self).update(vars(nlp), cache={})
        self.layout = InputLayout(problem, nlp)
        horizon = self.horizons[0]
        self.initial_states = horizon.states[0]
        pattern = self.jacobian_pattern.rows
        uses = sparse.csr_array(pattern.matrix(np.ones(len(pattern.rows))))
        once = uses[horizon.boundary_constraints][:, self.initial_states]
        self.tied_at_start: Mask = once.sum(axis=0) > 0
        inputs = ca.MX.sym("inputs", self.layout.size)
        outputs = [self.layout.data(inputs), *self._bounds(inputs, uses)]
        self.numbers = ca.Function("numbers", [inputs], outputs)

    def instance(self, parameters: Mapping[str, Any]) -> Instance:
        """As for any `Ocp`, or from a step's vector of inputs under the name `INPUTS`."""
        if INPUTS not in parameters:
            return super().instance(parameters)
        vector = parameters[INPUTS]
        named = self.layout.as_parameters(vector)
        horizon = self.horizons[0]
        initial = vector[self.layout.states]
        # The ordinary way refuses an initial state outside its bounds, and gives only the guess.
        settings = self._resolvers[0].resolve(named)
        lower, upper = (settings.joined(horizon.form.states, key) for key in ("lower", "upper"))
        inside = np.clip(initial, lower, upper)
        for name, entries in slices(horizon.form.states).items():
            if not np.isnan(inside[entries]).all():
                named[name] = [None if np.isnan(value) else value for value in inside[entries]]
        instance = super().instance(named)
        data, lower, upper = (column.full().ravel() for column in self.numbers(vector))
        lbx, lbg = np.split(lower, [self.n])
        ubx, ubg = np.split(upper, [self.n])
        guess = np.clip(instance.guess, lbx, ubx)
        return replace(instance, guess=guess, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg, data=data)

    def check(self, inputs: Array) -> None:
        """Raise `ModelError` if these inputs make a bound NaN, or cross two bounds."""
        checked_instance(self, self.instance({INPUTS: inputs}))

    def declared_initial_states(self) -> Array:
        """As the model gives them, with NaN for those that it leaves free."""
        return self._resolvers[0].resolve({}).joined(self.horizons[0].form.states, "initial")

    def setting(self, value: ca.MX | Array, inputs: ca.MX) -> ca.MX:
        """A bound or the like, which may hold parameters, for a symbolic vector of inputs."""
        function = ca.Function("setting", [self.horizons[0].form.parameters], [ca.MX(value)])
        return function.call([inputs[self.layout.parameter_place, :]], True, False)[0]

    def _bounds(self, inputs: ca.MX, uses: sparse.csr_array) -> list[ca.MX]:
        instance = super().instance({})
        assert isinstance(instance, OcpInstance)
        states = self.horizons[0].form.states
        # Constraints beside a jump are idle where the declared signals have none, but jumps move.
        for track in self.horizons[0].constraint_blocks:
            limits = instance.settings[0].limits[track.item.name]
            instance.lbg[track.indices], instance.ubg[track.indices] = limits
        initial = inputs[self.layout.states, :]
        is_given = is_finite(initial)
        # The constraints that depend on initial states alone lapse once all of those are given.
        at_start = uses[:, self.initial_states]
        counts = uses.sum(axis=1)
        rows = np.flatnonzero((counts > 0) & (at_start.sum(axis=1) == counts))
        lapsed = times(at_start[rows], 1 - is_given) == 0
        found = []
        sides = [
            ("lower", -np.inf, np.append(instance.lbx, instance.lbg)),
            ("upper", np.inf, np.append(instance.ubx, instance.ubg)),
        ]
        for side, none, numbers in sides:
            numbers[self.initial_states] = instance.settings[0].joined(states, side)
            bounds = _Overwritten(numbers)
            for places, value in self._in_parameters(side, instance):
                bounds.put(places, self.setting(value, inputs))
            bounds.put(self._inside_ramps(), ca.MX(none))
            bounds.put(
                self.initial_states, ca.if_else(is_given, initial, bounds[self.initial_states])
            )
            bounds.put(self.n + rows, ca.if_else(lapsed, none, bounds[self.n + rows]))
            found.append(bounds[np.arange(len(numbers))])
        return found

    def _inside_ramps(self) -> Indices:
        """The variables of controls that are straight between breakpoints, at the points between.

        Their bounds follow from those at the breakpoints. Kept, they would make the active
        constraints dependent whenever such a control rests on a bound.
        """
        horizon = self.horizons[0]
        held = {control.name for control in horizon.form.controls}
        found = [np.zeros(0, dtype=np.intp)]
        for track in horizon.variable_blocks:
            name = track.item.name
            is_ramp = name in horizon.form.model.first_values and rate_name(name) in held
            if is_ramp and isinstance(horizon.mesh, Collocation):
                gaps = np.abs(track.sites.fractions[:, None] - horizon.mesh.breakpoints)
                found.append(track.indices[gaps.min(axis=1) > SAME_TIME].ravel())
        return np.concatenate(found)

    def _in_parameters(self, side: str, instance: OcpInstance) -> Iterator[tuple[Indices, ca.MX]]:
        """Each entry of a lower or upper bound that holds a parameter, with its places."""
        horizon = self.horizons[0]
        form = horizon.form
        blocks = [(track.item, track.indices) for track in horizon.variable_blocks]
        blocks += [(track.item, self.n + track.indices) for track in horizon.constraint_blocks]
        for items, places in (
            (form.constants, horizon.constants),
            (form.boundary_constraints, self.n + horizon.boundary_constraints),
        ):
            own = slices(items)
            blocks += [(item, places[None, own[item.name]]) for item in items]
        settings = [(getattr(item, side), places) for item, places in blocks]
        ends = horizon.states[-1]
        final = instance.settings[0].joined(form.states, "final")
        settings += [(q.final, ends[None, slices(form.states)[q.name]]) for q in form.states]
        for index, (value, places) in enumerate(settings):
            if not isinstance(value, ca.MX) or value.is_constant():
                continue
            for entry in np.flatnonzero(ca.which_depends(value, form.parameters, 1, True)):
                own_places = places[:, entry]
                if index < len(blocks):  # a final value stands in the place of the last bound
                    own_places = np.setdiff1d(own_places, ends[~np.isnan(final)])
                yield own_places, value[int(entry)]


class _Overwritten:
    """A column of numbers, some of which give way to expressions."""

    def __init__(self, numbers: Array) -> None:
        self._values = ca.MX(ca.DM(numbers))
        self._sources = np.arange(len(numbers))

    def put(self, places: Indices, values: ca.MX) -> None:
        """`values` has one entry for each place, or one for all."""
        self._sources[places] = self._values.numel() + np.arange(values.numel())
        self._values = ca.vertcat(self._values, ca.densify(values))

    def __getitem__(self, places: Indices) -> ca.MX:
        return gathered(self._values, self._sources[places])

"""Which of an `Ocp`'s variables are chosen, which follow from them, and what cannot be taken."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp_ext.arrays import Indices
from ocp_ext.errors import ModelError
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.declarations import symbols_in
from ocp_ext.modeling.mesh import BSpline
from ocp_ext.modeling.quantities import stack
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import SetMembership
from ocp_ext.transcription.collocation.transcription import CollocationTranscription
from ocp_ext.transcription.shooting.multiple import MultipleShootingTranscription

_INSTEAD = "Use 'ipopt' or 'filter-sqp'."


class Refusal(ModelError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"'convex-active-set' cannot take this problem: {reason}")
        self.reason = reason

    def __reduce__(self) -> tuple[type[Refusal], tuple[str]]:
        return Refusal, (self.reason,)


class Roles:
    """Indices into the program's variables and rows.

    Attributes:
        controls: Each once, though points may share one.
        constants: Chosen like controls: free initial states, and variables constant in time.
        dependent, equations: States and algebraic quantities, and the rows that determine them,
            both in order of time.
        nodes, tracks: For each of `dependent`, its node, and which of `initial` it continues.
        simple: Rows that are only bounds on one control.
        end_rows, end_states: Equalities that hold once, and states with a fixed final value.
        edges: The nodes between two intervals.
        members: The sets, each with whether it varies in time.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        horizon = getattr(evaluator.nlp, "horizon", None)
        if not isinstance(horizon, CollocationTranscription | MultipleShootingTranscription):
            raise Refusal(
                "it needs a PdeProblem, or an Ocp of one phase with collocation or multiple "
                f"shooting, to tell controls from states. {_INSTEAD}"
            )
        self._horizon, quantities = horizon, horizon.form.controls
        chosen = np.array([q.kind == "control" for q in quantities for _ in range(q.size)], bool)
        self.controls = np.unique(horizon.controls[:, chosen])
        if not self.controls.size:
            raise Refusal(f"it has no control. {_INSTEAD}")
        fixed = evaluator.lbx == evaluator.ubx
        constants = np.append(horizon.states[0], horizon.constants)
        self.constants = constants[~fixed[constants]]
        self.end_states = horizon.states[-1, fixed[horizon.states[-1]]]
        self.end_rows = horizon.boundary_constraints[
            evaluator.lbg[horizon.boundary_constraints]
            == evaluator.ubg[horizon.boundary_constraints]
        ]
        self.members = [self._checked(member) for member in evaluator.nlp.sets]
        self.simple, definitions = self._path_rows()
        self._order_in_time(horizon.controls[:, ~chosen], definitions)
        self._check_states()
        nodes = np.arange(len(horizon.states))
        self.edges = (
            horizon.grid.edges if isinstance(horizon, CollocationTranscription) else nodes
        )[1:-1]

    def cut_at(self, edges: Indices) -> Roles:
        """With the states at these edges chosen freely, and their equations among `end_rows`."""
        cut, other = np.isin(self.dependent, self._horizon.states[edges]), copy(self)
        other.constants = np.append(self.constants, self.dependent[cut])
        other.end_rows = np.append(self.end_rows, self.equations[cut])
        other.dependent, other.equations = self.dependent[~cut], self.equations[~cut]
        other.nodes, other.tracks = self.nodes[~cut], self.tracks[~cut]
        other.edges = np.setdiff1d(self.edges, edges)
        return other

    def _checked(self, member: SetMembership) -> tuple[SetMembership, bool]:
        form = self._horizon.form
        data = stack(form.model.memberships[member.name]._expressions)
        known = symbols_in(stack([form.model.t, form.signals, form.parameters]))
        if not symbols_in(data) <= known or not np.isin(member.variables, self.controls).all():
            raise Refusal(_state_constraint(f"the set in {member.name!r}"))
        self._check_sites(member.name)
        varies = member.set._calls_time or not form.model.is_fixed(data)
        if varies and form.free_horizon:
            raise Refusal(
                f"the set in {member.name!r} varies in time, and so with the free final time. "
                + _INSTEAD
            )
        if varies and self._horizon.mesh.controls:
            raise Refusal(
                f"the set in {member.name!r} varies in time, but controls span whole intervals on "
                "this mesh. Use one such as ox.Radau(50, 3)."
            )
        _, first = np.unique(member.variables[:, 0], return_index=True)
        distinct = replace(
            member, variables=member.variables[first], fractions=member.fractions[first]
        )
        return member if varies else distinct, varies

    def _check_sites(self, name: str) -> None:
        if isinstance(self._horizon.mesh.controls, BSpline):
            raise Refusal(
                f"{name!r} holds for the values of a spline, and it can project only its "
                f"coefficients. Use constant or linear controls. {_INSTEAD}"
            )

    def _path_rows(self) -> tuple[Indices, list[Indices]]:
        """The rows that are bounds on one control, and the rows of each equality."""
        evaluator, sets = self._evaluator, {member.name for member, _ in self.members}
        simple, equalities = [np.zeros(0, np.intp)], []
        for track in self._horizon.row_tracks:
            if track.item.name in sets or not isinstance(track.item, Constraint):
                continue
            for entry, rows in enumerate(track.indices.T):
                if evaluator.lbg[rows[0]] == evaluator.ubg[rows[0]]:
                    equalities.append(rows)
                else:
                    self._check_is_bound(track.item, entry, rows[0])
                    simple.append(rows)
        return np.unique(np.concatenate(simple)), equalities

    def _check_is_bound(self, constraint: Constraint, entry: int, row: int) -> None:
        pattern, form = self._evaluator.pattern, self._horizon.form
        name, expression = constraint.entry_name(entry), constraint.expression[entry]
        variables = pattern.columns[pattern.rows == row]
        if not variables.size or not np.isin(variables, self.controls).all():
            raise Refusal(_state_constraint(repr(name)))
        self._check_sites(name)
        if not _is_linear_in_one_control(form.function("row", [expression])):
            raise Refusal(
                f"{name!r} is an inequality in the controls that it cannot project onto. Write "
                f"it as ox.inside(u, set). {_INSTEAD}"
            )

    def _order_in_time(self, algebraics: Indices, definitions: list[Indices]) -> None:
        horizon, (points, count) = self._horizon, algebraics.shape
        if len(definitions) != count or any(len(rows) != points for rows in definitions):
            raise Refusal(
                f"it has {len(definitions)} equalities along the path and {count} algebraic "
                "quantities, which must pair up. Any further equality is a state constraint, or "
                f"belongs in a set such as a Polytope. {_INSTEAD}"
            )
        states = horizon.states[1:]
        nodes, tracks = np.indices(states.shape).reshape(2, -1) + np.array([[1], [0]])
        equations = horizon.defects.ravel()
        if count and isinstance(horizon, CollocationTranscription):
            nodes = np.append(nodes, np.repeat(horizon.grid.point_nodes, count))
            tracks = np.append(tracks, states.shape[1] + np.tile(np.arange(count), points))
            equations = np.append(equations, np.column_stack(definitions))
        order = np.argsort(nodes, kind="stable")
        self.nodes, self.tracks, self.equations = nodes[order], tracks[order], equations[order]
        self.dependent = np.append(states, algebraics)[order]
        self.initial = np.append(horizon.states[0], algebraics[0])

    def _check_states(self) -> None:
        evaluator, nlp = self._evaluator, self._evaluator.nlp
        free = self.dependent[~np.isin(self.dependent, self.end_states)]
        for index in free[np.isfinite(evaluator.lbx[free]) | np.isfinite(evaluator.ubx[free])]:
            raise Refusal(_state_constraint(f"the bound on {nlp.variable_name(index)}"))
        for row in np.setdiff1d(self._horizon.boundary_constraints, self.end_rows):
            raise Refusal(_state_constraint(repr(nlp.constraint_name(row))))


def _is_linear_in_one_control(function: ca.Function) -> bool:
    """`function` is one of the formulation's, so its second argument is the control."""
    try:
        scalar = function.expand()
    except RuntimeError:
        return False
    arguments = scalar.sx_in()
    slopes = ca.jacobian(scalar.call(arguments)[0], arguments[1])
    return bool(slopes.nnz() == 1 and not symbols_in(slopes) & symbols_in(arguments[1]))


def _state_constraint(what: str) -> str:
    return (
        f"{what} is a state constraint, and the only inequalities it takes are sets of controls. "
        + _INSTEAD
    )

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
from ocp_ext.modeling.sets.base import has_time_function
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import SetMembership
from ocp_ext.transcription.collocation.transcription import CollocationTranscription
from ocp_ext.transcription.nlp import OcpNlp
from ocp_ext.transcription.shooting.multiple import MultipleShootingTranscription

_INSTEAD = "Use 'ipopt' or 'filter-sqp'."


class RefusalError(ModelError):
    """The problem is not of the kind that this plugin takes."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"'convex-active-set' cannot take this problem: {reason}")
        self.reason = reason

    def __reduce__(self) -> tuple[type[RefusalError], tuple[str]]:
        return RefusalError, (self.reason,)


class Roles:
    """The part that each of the program's variables and constraints plays, as indices.

    Attributes:
        controls: Each once, though points may share one.
        constants: Chosen like controls: free initial states, and variables constant in time.
        dependent: The states and algebraic quantities, in order of time.
        equations: The constraints that determine them, in the same order.
        initial: The first value of each state and algebraic quantity.
        nodes: For each of `dependent`, its node.
        tracks: For each of `dependent`, which of `initial` it continues.
        simple_bounds: The constraints that are only bounds on one control.
        end_constraints: The equalities that hold once.
        end_states: The states with a fixed final value.
        edges: The nodes between two intervals.
        members: The sets, each with whether it varies in time.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        horizon = evaluator.nlp.horizon if isinstance(evaluator.nlp, OcpNlp) else None
        if not isinstance(horizon, CollocationTranscription | MultipleShootingTranscription):
            raise RefusalError(
                "it needs a PdeProblem, or an Ocp of one phase with collocation or multiple "
                f"shooting, to tell controls from states. {_INSTEAD}"
            )
        if horizon.samples:
            raise RefusalError(f"it has values at given times, from `ocp.at`. {_INSTEAD}")
        self._horizon = horizon
        # What is chosen: the controls, and the constants that are not fixed.
        quantities = horizon.form.controls
        chosen = np.array([q.kind == "control" for q in quantities for _ in range(q.size)], bool)
        self.controls = np.unique(horizon.controls[:, chosen])
        if not self.controls.size:
            raise RefusalError(f"it has no control. {_INSTEAD}")
        fixed = evaluator.lbx == evaluator.ubx
        constants = np.append(horizon.states[0], horizon.constants)
        self.constants = constants[~fixed[constants]]
        # What must hold at the ends.
        self.end_states = horizon.states[-1, fixed[horizon.states[-1]]]
        boundary = horizon.boundary_constraints
        self.end_constraints = boundary[evaluator.lbg[boundary] == evaluator.ubg[boundary]]
        # What must hold along the path.
        self.members = [self._checked(member) for member in evaluator.nlp.sets]
        self.simple_bounds, definitions = self._path_constraints()
        self._order_in_time(horizon.controls[:, ~chosen], definitions)
        self._check_states()
        if isinstance(horizon, CollocationTranscription):
            self.edges = horizon.grid.edges[1:-1]
        else:
            self.edges = np.arange(1, len(horizon.states) - 1)

    def cut_at(self, edges: Indices) -> Roles:
        """A copy with the states at these edges chosen freely, and their equations as end ones."""
        cut = np.isin(self.dependent, self._horizon.states[edges])
        other = copy(self)
        other.constants = np.append(self.constants, self.dependent[cut])
        other.end_constraints = np.append(self.end_constraints, self.equations[cut])
        other.dependent = self.dependent[~cut]
        other.equations = self.equations[~cut]
        other.nodes = self.nodes[~cut]
        other.tracks = self.tracks[~cut]
        other.edges = np.setdiff1d(self.edges, edges)
        return other

    def _checked(self, member: SetMembership) -> tuple[SetMembership, bool]:
        """A set that can be projected onto, with whether it varies in time. Refuses any other."""
        form = self._horizon.form
        data = stack(form.model.memberships[member.name].expressions)
        known = symbols_in(stack([form.model.t, form.signals, form.parameters]))
        if not symbols_in(data) <= known or not np.isin(member.variables, self.controls).all():
            raise RefusalError(_state_constraint(f"the set in {member.name!r}"))
        self._check_sites(member.name)
        varies = has_time_function(member.set) or not form.model.is_fixed(data)
        if varies and form.free_horizon:
            raise RefusalError(
                f"the set in {member.name!r} varies in time, and so with the free final time. "
                + _INSTEAD
            )
        if varies and self._horizon.mesh.controls:
            raise RefusalError(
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
            raise RefusalError(
                f"{name!r} holds for the values of a spline, and it can project only its "
                f"coefficients. Use constant or linear controls. {_INSTEAD}"
            )

    def _path_constraints(self) -> tuple[Indices, list[Indices]]:
        """The constraints that are bounds on one control, and those of each equality."""
        evaluator = self._evaluator
        sets = {member.name for member, _ in self.members}
        simple_bounds = [np.zeros(0, np.intp)]
        equalities = []
        for track in self._horizon.constraint_blocks:
            if track.item.name in sets or not isinstance(track.item, Constraint):
                continue
            for entry, rows in enumerate(track.indices.T):
                if evaluator.lbg[rows[0]] == evaluator.ubg[rows[0]]:
                    equalities.append(rows)
                else:
                    self._check_is_bound(track.item, entry, rows[0])
                    simple_bounds.append(rows)
        return np.unique(np.concatenate(simple_bounds)), equalities

    def _check_is_bound(self, constraint: Constraint, entry: int, row: int) -> None:
        pattern = self._evaluator.pattern
        form = self._horizon.form
        name = constraint.entry_name(entry)
        expression = constraint.expression[entry]
        variables = pattern.columns[pattern.rows == row]
        if not variables.size or not np.isin(variables, self.controls).all():
            raise RefusalError(_state_constraint(repr(name)))
        self._check_sites(name)
        if not _is_linear_in_one_control(form.function("row", [expression])):
            raise RefusalError(
                f"{name!r} is an inequality in the controls that it cannot project onto. Write "
                f"it as ox.inside(u, set). {_INSTEAD}"
            )

    def _order_in_time(self, algebraics: Indices, definitions: list[Indices]) -> None:
        """Pair each dependent variable with its equation, so that the Jacobian is banded."""
        horizon = self._horizon
        points, count = algebraics.shape
        if len(definitions) != count or any(len(rows) != points for rows in definitions):
            raise RefusalError(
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
        self.nodes = nodes[order]
        self.tracks = tracks[order]
        self.equations = equations[order]
        self.dependent = np.append(states, algebraics)[order]
        self.initial = np.append(horizon.states[0], algebraics[0])

    def _check_states(self) -> None:
        """Refuse bounds on states, and inequalities at the ends."""
        evaluator = self._evaluator
        nlp = evaluator.nlp
        free = self.dependent[~np.isin(self.dependent, self.end_states)]
        bounded = free[np.isfinite(evaluator.lbx[free]) | np.isfinite(evaluator.ubx[free])]
        if bounded.size:
            raise RefusalError(_state_constraint(f"the bound on {nlp.variable_name(bounded[0])}"))
        inequalities = np.setdiff1d(self._horizon.boundary_constraints, self.end_constraints)
        if inequalities.size:
            raise RefusalError(_state_constraint(repr(nlp.constraint_name(inequalities[0]))))


def _is_linear_in_one_control(function: ca.Function) -> bool:
    """Whether a function of the standard form, whose second argument is u, is a u_i + b."""
    try:
        scalar = function.expand()
    except RuntimeError:
        return False
    arguments = scalar.sx_in()
    derivatives = ca.jacobian(scalar.call(arguments)[0], arguments[1])
    return bool(derivatives.nnz() == 1 and not symbols_in(derivatives) & symbols_in(arguments[1]))


def _state_constraint(what: str) -> str:
    return (
        f"{what} is a state constraint, and the only inequalities it takes are sets of controls. "
        + _INSTEAD
    )

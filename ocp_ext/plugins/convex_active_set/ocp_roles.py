"""Which of an `Ocp`'s variables are chosen, which follow from them, and what cannot be taken."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp_ext.arrays import Indices
from ocp_ext.errors import ModelError
from ocp_ext.modeling.declarations import symbols_in
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.transcription.collocation import CollocatedHorizon
from ocp_ext.transcription.formulation import slices, stack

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
        controls: Shaped (points, entries).
        constants: Chosen like controls: free initial states, and variables constant in time.
        dependent, equations: States and algebraic quantities, and the rows that determine them,
            both in order of time.
        tracks: For each of `dependent`, which entry of which quantity it is.
        simple: Rows that are only bounds on one control.
        end_rows, end_states: Equalities that hold once, and states with a fixed final value.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, nlp = evaluator, evaluator.nlp
        horizon = getattr(nlp, "horizon", None)
        if not isinstance(horizon, CollocatedHorizon):
            raise Refusal(
                "it needs a PdeProblem, or a single Ocp on a Radau, Gauss or Lobatto mesh, to "
                f"tell controls from states. {_INSTEAD}"
            )
        self._horizon, form = horizon, horizon.form
        algebraic = np.array(
            [q.kind != "control" for q in form.controls for _ in range(q.size)], bool
        )
        self.controls, algebraics = horizon.controls[:, ~algebraic], horizon.controls[:, algebraic]
        if not self.controls.size:
            raise Refusal(f"it has no control. {_INSTEAD}")
        fixed = evaluator.lbx == evaluator.ubx
        constants = np.append(horizon.states[0], horizon.constants)
        self.constants = constants[~fixed[constants]]
        self.end_states = horizon.states[-1, fixed[horizon.states[-1]]]
        self.end_rows = horizon.once[evaluator.lbg[horizon.once] == evaluator.ubg[horizon.once]]
        self._check_sets()
        self.simple, definitions = self._path_rows()
        if definitions.shape[1] != algebraics.shape[1]:
            raise Refusal(
                f"it has {definitions.shape[1]} equalities along the path and "
                f"{algebraics.shape[1]} algebraic quantities, and they must pair up. Any further "
                "equality is a state constraint, or belongs in a set such as a Polytope. "
                + _INSTEAD
            )
        states = horizon.states[1:]
        nodes = np.append(
            np.repeat(np.arange(len(states)) + 1, states.shape[1]),
            np.repeat(horizon.grid.point_nodes, algebraics.shape[1]),
        )
        order = np.argsort(nodes, kind="stable")
        self.nodes = nodes[order]
        self.dependent = np.append(states, algebraics)[order]
        self.equations = np.append(horizon.defects, definitions)[order]
        tracks = np.indices(states.shape)[1], states.shape[1] + np.indices(algebraics.shape)[1]
        self.tracks = np.append(*tracks)[order]
        self.initial = np.append(horizon.states[0], algebraics[0])
        self._check_states()

    def _check_sets(self) -> None:
        form = self._horizon.form
        model = form.model
        known = symbols_in(stack([model.t, form.signals, form.parameters]))
        for member in self._evaluator.nlp.sets:
            data = stack(model.memberships[member.name].expressions)
            if not symbols_in(data) <= known or not np.isin(member.variables, self.controls).all():
                raise Refusal(
                    f"the set in {member.name!r} involves more than controls, time and given data, "
                    f"so it is a state constraint. {_INSTEAD}"
                )
            if form.free_horizon and (member.set._calls_time or not model.is_fixed(data)):
                raise Refusal(
                    f"the set in {member.name!r} varies in time, and so with the free final time. "
                    + _INSTEAD
                )

    def _path_rows(self) -> tuple[Indices, Indices]:
        """The rows that are bounds on one control, and the equalities, as (points, rows)."""
        evaluator, horizon, form = self._evaluator, self._horizon, self._horizon.form
        sets = {member.name for member in evaluator.nlp.sets}
        simple, equalities = [], []
        for constraint, where in zip(form.path, slices(form.path).values(), strict=True):
            for entry in range(constraint.size * (constraint.name not in sets)):
                column = where.start + entry
                row, expression = horizon.path[0, column], constraint.expression[entry]
                if evaluator.lbg[row] == evaluator.ubg[row]:
                    equalities.append(column)
                elif self._bounds_one_control(row, expression, constraint.entry_name(entry)):
                    simple.append(column)
                else:
                    raise Refusal(
                        f"{constraint.entry_name(entry)!r} is an inequality in the controls that it "
                        f"cannot project onto. Write it as ox.inside(u, set). {_INSTEAD}"
                    )
        return horizon.path[:, simple].ravel(), horizon.path[:, equalities]

    def _bounds_one_control(self, row: int, expression: ca.MX, name: str) -> bool:
        pattern, form = self._evaluator.pattern, self._horizon.form
        variables = pattern.columns[pattern.rows == row]
        if not variables.size or not np.isin(variables, self.controls).all():
            raise Refusal(_state_constraint(f"{name!r}"))
        return (
            variables.size == 1
            and not ca.depends_on(ca.jacobian(expression, form.u), form.u)
            and (_is_smooth(form.function("row", [expression])))
        )

    def _check_states(self) -> None:
        evaluator, nlp = self._evaluator, self._evaluator.nlp
        free = self.dependent[~np.isin(self.dependent, self.end_states)]
        for index in free[np.isfinite(evaluator.lbx[free]) | np.isfinite(evaluator.ubx[free])]:
            raise Refusal(_state_constraint(f"the bound on {nlp.variable_name(index)}"))
        for row in np.setdiff1d(self._horizon.once, self.end_rows):
            raise Refusal(_state_constraint(repr(nlp.row_name(row))))


def _is_smooth(function: ca.Function) -> bool:
    """Without a kink such as that of fabs, which has no curvature and yet is not linear."""
    try:
        scalar = function.expand()
    except RuntimeError:
        return False
    return bool(scalar.call(scalar.sx_in())[0].is_smooth())


def _state_constraint(what: str) -> str:
    return (
        f"{what} is a state constraint, and its only inequalities are sets of controls. {_INSTEAD}"
    )

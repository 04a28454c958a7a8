"""An `Ocp`'s bounds and sets as projections, and their normals as the program's multipliers."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.modeling.sets import Projector
from ocp_ext.modeling.sets.ball import BallProjector
from ocp_ext.modeling.sets.base import projector_at
from ocp_ext.modeling.sets.box import BoxProjector
from ocp_ext.modeling.sets.data import Places
from ocp_ext.modeling.sets.intersection import intersect
from ocp_ext.nlp.bound_constraints import BoundConstraints
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Point, SetMembership
from ocp_ext.plugins.convex_active_set.ocp_roles import RefusalError, Roles
from ocp_ext.plugins.convex_active_set.reduced import AdmissibleSet, SetBlock

_Group = list[tuple[SetMembership, Projector]]  # sets on the same controls


class OcpSets:
    """The sets of all that is chosen.

    Attributes:
        variables: The program's variables that make up the control vector, in its order.
        factors: Their scale factors. The control vector is in the user's units, where the sets
            are Euclidean.
        admissible: The product of the sets, which acts on that vector.
    """

    def __init__(self, evaluator: Evaluator, roles: Roles, x: Array) -> None:
        self._evaluator = evaluator
        nlp = evaluator.nlp
        self._lower = evaluator.instance.lbx.copy()
        self._upper = evaluator.instance.ubx.copy()
        self._take_in_simple_bounds(roles.simple_bounds, x)
        groups = self._groups(roles)
        chosen = np.append(roles.controls, roles.constants)
        crossed = chosen[self._lower[chosen] > self._upper[chosen]]
        if crossed.size:
            index = crossed[0]
            raise ModelError(
                f"The set of {nlp.variable_name(index)} is empty: it must be at least "
                f"{self._lower[index]:g} and at most {self._upper[index]:g}."
            )
        # Each group of sets is a block, and all that is left forms one box.
        parts = [group[0][0].variables.T for group in groups]
        projectors = [self._joined(group) for group in groups]
        grouped = np.concatenate([[], *(part.ravel() for part in parts)])
        if (rest := np.setdiff1d(chosen, grouped)[None]).size:
            parts.append(rest)
            projectors.append(BoxProjector(self._lower[rest], self._upper[rest]))
        pairs = zip(parts, projectors, strict=True)
        self.admissible = AdmissibleSet(
            [SetBlock(len(p), p.shape[1], project) for p, project in pairs]
        )
        self.variables: Indices = np.concatenate([part.ravel() for part in parts])
        self.factors = evaluator.scaling.variables[self.variables]
        # Entries that are projected together share a label.
        self._cells = np.concatenate([np.tile(part[0], len(part)) for part in parts])
        of_sets = [member.rows.ravel() for member in nlp.sets if member.rows is not None]
        self._constraints = np.unique(np.concatenate([roles.simple_bounds, *of_sets]))

    def _take_in_simple_bounds(self, constraints: Indices, x: Array) -> None:
        """Narrow the bounds by these constraints, each of which is linear in one variable."""
        if not constraints.size:
            return
        evaluator = self._evaluator
        jacobian = evaluator.jacobian(x).tocsr()[constraints]
        jacobian.eliminate_zeros()
        entries = jacobian.tocoo()
        simple = BoundConstraints(constraints[entries.row], entries.col, entries.data)
        # With the values at x as offsets, the implied bounds are on the move from x.
        moves = simple.implied_bounds(evaluator.lbg, evaluator.ubg, evaluator.values(x)[1])
        factors = evaluator.scaling.variables[simple.variables]
        lower, upper = ((x[simple.variables] + move) * factors for move in moves)
        self._lower, self._upper = simple.tightest(self._lower, self._upper, lower, upper)

    def _placed(self, member: SetMembership, varies: bool) -> Projector:
        """A set's projector at the times where it holds."""
        nlp = self._evaluator.nlp
        instance = self._evaluator.instance
        if varies:
            return cast(Projector, nlp.projector(member, instance))
        anywhere = Point(instance.guess, np.zeros(nlp.n), np.zeros(nlp.m))

        def evaluate(data: ca.MX) -> Array:
            return np.reshape(nlp.value(data, anywhere, instance), (-1, 1))

        points, size = member.variables.shape
        return projector_at(member.set, size, Places(np.zeros(points), evaluate=evaluate))

    def _groups(self, roles: Roles) -> list[_Group]:
        """Gather the sets by their controls. Boxes go into the bounds."""
        evaluator = self._evaluator
        groups = dict[tuple[int, ...], _Group]()
        for member, varies in roles.members:
            projector = self._placed(member, varies)
            where = member.variables.T
            if isinstance(projector, BoxProjector):
                self._lower[where] = np.maximum(self._lower[where], projector.lower)
                self._upper[where] = np.minimum(self._upper[where], projector.upper)
                continue
            if isinstance(projector, BallProjector):
                # A ball that has shrunk to a point has no multiplier; one just larger does.
                least = 1e-7 * np.abs(projector.center).max(axis=0)
                least = least + 1e-12 * evaluator.scaling.variables[where].min(axis=0)
                radius = np.where(projector.radius > 0, projector.radius, least)
                projector = replace(projector, radius=radius)
            key = tuple(where[:, 0])
            for other, group in groups.items():
                if other != key and set(other) & set(key):
                    raise RefusalError(
                        f"{member.name!r} and {group[0][0].name!r} share some controls but not "
                        "all, in the same order. Join them in one set, or use 'ipopt'."
                    )
            groups.setdefault(key, []).append((member, projector))
        return list(groups.values())

    def _joined(self, group: _Group) -> Projector:
        """The projector onto what a group's sets and its controls' bounds have in common."""
        members = [member for member, _ in group]
        parts = [projector for _, projector in group]
        where = members[0].variables.T
        names = [repr(member.name) for member in members]
        if np.isfinite([self._lower[where], self._upper[where]]).any():
            parts.append(BoxProjector(self._lower[where], self._upper[where]))
            names.append("the bounds on the same controls")
        if len(parts) == 1:
            return parts[0]
        joined = None
        if all(member.rows is not None for member in members):
            try:
                joined = intersect(parts, len(where), Places(members[0].fractions))
            except ModelError:
                raise ModelError(f"What {' and '.join(names)} have in common is empty.") from None
        if joined is None:
            raise RefusalError(
                f"it cannot project onto what {' and '.join(names)} have in common. Remove one, "
                "or give the common part as one ProjectionSet."
            )
        return joined

    def shared(self, curvature: Array) -> Array:
        """The least curvature among the entries of each point, as a Euclidean projection needs."""
        least = np.full(self._evaluator.n, np.inf)
        np.minimum.at(least, self._cells, curvature)
        return np.take(least, self._cells)

    def multipliers(self, x: Array, nearest: Array, normal: Array) -> tuple[Array, Array]:
        """lam_x and lam_g that add up to `normal`, the sets' outward normal at `nearest`."""
        evaluator = self._evaluator
        variables = self.variables
        lam_x = np.zeros(evaluator.n)
        lam_g = np.zeros(evaluator.m)
        normal = normal * self.factors
        if not self._constraints.size:
            lam_x[variables] = normal
            return lam_x, lam_g
        # List the sets' constraints and the bounds together.
        jacobian = evaluator.jacobian(x)[:, variables].tocsr()[self._constraints]
        jacobian.eliminate_zeros()
        jacobian = sparse.vstack([jacobian, sparse.eye_array(variables.size)], format="csr")
        values = np.append(evaluator.values(x)[1][self._constraints], x[variables])
        lower = np.append(evaluator.lbg[self._constraints], evaluator.lbx[variables])
        upper = np.append(evaluator.ubg[self._constraints], evaluator.ubx[variables])
        # What is active at `nearest` may be this far from active at x.
        reach = abs(jacobian) @ (2 * np.abs(nearest / self.factors - x[variables]) + 1e-10)
        pressed = abs(jacobian) @ np.abs(normal) > 0
        above, below = (
            np.flatnonzero(pressed & (gap <= reach)) for gap in (upper - values, values - lower)
        )
        # Write the normal as a combination of the active ones' outward gradients.
        outward = sparse.vstack([jacobian[above], -jacobian[below]], format="csr")
        forces = _nonnegative_fit(outward, normal, self._cells)
        shares = np.zeros(len(values))
        shares[above] = forces[: above.size]
        shares[below] -= forces[above.size :]
        lam_g[self._constraints], lam_x[variables] = np.split(shares, [self._constraints.size])
        for member in evaluator.nlp.sets:
            if member.rows is None:
                own = np.isin(variables, member.variables)
                lam_x[variables[own]] = normal[own]
        return lam_x, lam_g


def _nonnegative_fit(directions: sparse.csr_array, wanted: Array, cells: Indices) -> Array:
    """Factors, none negative, that combine the rows to `wanted`. Each row stays in one cell."""
    from scipy.sparse.linalg import spsolve

    if not directions.shape[0]:
        return np.zeros(0)
    lengths = np.sqrt((directions * directions).sum(axis=1))
    unit = (sparse.diags_array(1 / lengths) @ directions).tocsr()
    gram = unit @ unit.T + 1e-12 * sparse.eye_array(len(lengths))
    factors = np.atleast_1d(spsolve(gram.tocsc(), unit @ wanted))
    # At a degenerate vertex the shortest combination can have negative factors.
    cell_of = cells[unit.indices[unit.indptr[:-1]]]
    for cell in np.unique(cell_of[factors < -1e-10]):
        from scipy.optimize import nnls

        rows = np.flatnonzero(cell_of == cell)
        entries = np.flatnonzero(cells == cell)
        factors[rows] = nnls(unit[rows][:, entries].toarray().T, wanted[entries])[0]
    return np.asarray(np.maximum(factors, 0) / lengths)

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
from ocp_ext.modeling.sets.box import BoxProjector
from ocp_ext.modeling.sets.data import Places
from ocp_ext.modeling.sets.intersection import intersect
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Point, SetMembership
from ocp_ext.plugins.convex_active_set.ocp_roles import Refusal, Roles
from ocp_ext.plugins.convex_active_set.reduced import Admissible, Block

_Group = list[tuple[SetMembership, Projector]]  # sets on the same controls


class OcpSets:
    """The control vector is `x[variables]` in the user's units, where the sets are Euclidean."""

    def __init__(self, evaluator: Evaluator, roles: Roles, x: Array) -> None:
        self._evaluator, nlp = evaluator, evaluator.nlp
        self._lower, self._upper = evaluator.instance.lbx.copy(), evaluator.instance.ubx.copy()
        self._narrow_to_rows(roles.simple, x)
        groups = self._groups(roles)
        chosen = np.append(roles.controls, roles.constants)
        for index in chosen[self._lower[chosen] > self._upper[chosen]]:
            raise ModelError(
                f"The set of {nlp.variable_name(index)} is empty: it must be at least "
                f"{self._lower[index]:g} and at most {self._upper[index]:g}."
            )
        parts = [group[0][0].variables.T for group in groups]
        projectors = [self._joined(group) for group in groups]
        grouped = np.concatenate([[], *(part.ravel() for part in parts)])
        if (rest := np.setdiff1d(chosen, grouped)[None]).size:
            parts.append(rest)
            projectors.append(BoxProjector(self._lower[rest], self._upper[rest]))
        pairs = zip(parts, projectors, strict=True)
        self.admissible = Admissible([Block(len(p), p.shape[1], project) for p, project in pairs])
        self.variables: Indices = np.concatenate([part.ravel() for part in parts])
        self.units = evaluator.scaling.variables[self.variables]
        # Entries that are projected together share a label.
        self._cells = np.concatenate([np.tile(part[0], len(part)) for part in parts])
        with_rows = [member.rows.ravel() for member in nlp.sets if member.rows is not None]
        self._rows = np.unique(np.concatenate([roles.simple, *with_rows]))

    def _narrow_to_rows(self, rows: Indices, x: Array) -> None:
        """Turn rows that are linear in one variable into bounds."""
        if not rows.size:
            return
        evaluator = self._evaluator
        slopes = evaluator.jacobian(x).tocsr()[rows]
        slopes.eliminate_zeros()
        slopes = slopes.tocoo()
        rows, variables = rows[slopes.row], slopes.col
        room = np.array([evaluator.lbg[rows], evaluator.ubg[rows]]) - evaluator.values(x)[1][rows]
        ends = (x[variables] + room / slopes.data) * evaluator.scaling.variables[variables]
        np.maximum.at(self._lower, variables, ends.min(axis=0))
        np.minimum.at(self._upper, variables, ends.max(axis=0))

    def _placed(self, member: SetMembership, varies: bool) -> Projector:
        nlp, instance = self._evaluator.nlp, self._evaluator.instance
        if varies:
            return cast(Projector, nlp.projector(member, instance))
        anywhere = Point(instance.guess, np.zeros(nlp.n), np.zeros(nlp.m))

        def evaluate(data: ca.MX) -> Array:
            return np.reshape(nlp.value(data, anywhere, instance), (-1, 1))

        points, size = member.variables.shape
        return cast(Projector, member.set._at(size, Places(np.zeros(points), evaluate=evaluate)))

    def _groups(self, roles: Roles) -> list[_Group]:
        """Gather the sets by their controls. Boxes go into the bounds."""
        evaluator, groups = self._evaluator, dict[tuple[int, ...], _Group]()
        for member, varies in roles.members:
            projector, where = self._placed(member, varies), member.variables.T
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
                    raise Refusal(
                        f"{member.name!r} and {group[0][0].name!r} share some controls but not "
                        "all, in the same order. Join them in one set, or use 'ipopt'."
                    )
            groups.setdefault(key, []).append((member, projector))
        return list(groups.values())

    def _joined(self, group: _Group) -> Projector:
        members, parts = [member for member, _ in group], [projector for _, projector in group]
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
            raise Refusal(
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
        """Share `normal`, the outward normal at `nearest`, among the bounds and the sets' rows."""
        evaluator, variables = self._evaluator, self.variables
        lam_x, lam_g = np.zeros(evaluator.n), np.zeros(evaluator.m)
        normal = normal * self.units
        if not self._rows.size:
            lam_x[variables] = normal
            return lam_x, lam_g
        slopes = evaluator.jacobian(x)[:, variables].tocsr()[self._rows]
        slopes.eliminate_zeros()
        slopes = sparse.vstack([slopes, sparse.eye_array(variables.size)], format="csr")
        values = np.append(evaluator.values(x)[1][self._rows], x[variables])
        lower = np.append(evaluator.lbg[self._rows], evaluator.lbx[variables])
        upper = np.append(evaluator.ubg[self._rows], evaluator.ubx[variables])
        # What is active at `nearest` may be this far from active at x.
        reach = abs(slopes) @ (2 * np.abs(nearest / self.units - x[variables]) + 1e-10)
        pressed = abs(slopes) @ np.abs(normal) > 0
        above, below = (
            np.flatnonzero(pressed & (gap <= reach)) for gap in (upper - values, values - lower)
        )
        outward = sparse.vstack([slopes[above], -slopes[below]], format="csr")
        forces, shares = _nonnegative_fit(outward, normal, self._cells), np.zeros(len(values))
        shares[above] = forces[: above.size]
        shares[below] -= forces[above.size :]
        lam_g[self._rows], lam_x[variables] = np.split(shares, [self._rows.size])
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

        rows, entries = np.flatnonzero(cell_of == cell), np.flatnonzero(cells == cell)
        factors[rows] = nnls(unit[rows][:, entries].toarray().T, wanted[entries])[0]
    return np.asarray(np.maximum(factors, 0) / lengths)

"""A solution in a few lines: how it ended, how accurate it is, and which bounds hold it back."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.modeling.mesh import Collocation, Mesh, Shooting
from ocp_ext.nlp.problem import Point
from ocp_ext.report.tables import as_text
from ocp_ext.solution.accuracy import Accuracy
from ocp_ext.solution.context import SolveContext
from ocp_ext.solution.records import Attempt
from ocp_ext.trajectory import Trajectory
from ocp_ext.transcription.basis import Basis, times_at
from ocp_ext.transcription.nlp import OcpNlp
from ocp_ext.transcription.phase import PhaseTranscription

# A bound counts as reached within this scaled distance. An interior-point method may stay further
# off, but then the multiplier exceeds the distance.
_REACHED = 1e-6
_MOST_LINES = 20  # of active bounds and constraints
_MOST_ARCS = 3  # of time, on one line


def active_bounds(context: SolveContext, point: Point, g: Array) -> tuple[str, ...]:
    """A line for each inequality that holds with equality. `point` and `g` are a solution's."""
    nlp = context.nlp
    sides = _active_sides(context, point, g)
    lines: list[str] = []
    if isinstance(nlp, OcpNlp):
        lines += _active_over_time(nlp, context, point, sides)
    remaining = np.flatnonzero(sides)
    count = len(lines) + len(remaining)
    for index in remaining[:_MOST_LINES].tolist():
        name = nlp.variable_name(index) if index < nlp.n else nlp.constraint_name(index - nlp.n)
        lines.append(f"{name}: {_bound(sides[index])}")
    if count > _MOST_LINES:
        lines[_MOST_LINES:] = [f"and {count - _MOST_LINES:,} more"]
    return tuple(lines)


def _active_sides(context: SolveContext, point: Point, g: Array) -> Array:
    """For the variables and then the constraints: +1 at an upper bound, −1 at a lower, else 0."""
    nlp = context.nlp
    instance = context.instance
    scaling = context.scaling
    own = nlp.presolve(point, instance)
    # `presolve` drops the constraints that became bounds, and can do so for their values too.
    values = np.append(own.x, nlp.presolve(Point(own.x, own.lam_x, g), instance).lam_g)
    lower = np.append(instance.lbx, instance.lbg)
    upper = np.append(instance.ubx, instance.ubg)
    factors = np.append(scaling.variables, scaling.constraints)
    multipliers = np.append(own.lam_x, own.lam_g) * factors / scaling.objective
    with np.errstate(invalid="ignore"):
        at_upper = (upper - values) / factors < np.maximum(multipliers, _REACHED)
        at_lower = (values - lower) / factors < np.maximum(-multipliers, _REACHED)
    return np.where(lower < upper, 1.0 * at_upper - at_lower, 0.0)


def _active_over_time(
    nlp: OcpNlp, context: SolveContext, point: Point, sides: Array
) -> Iterator[str]:
    """The lines for states, controls and path constraints, whose `sides` are then cleared."""
    for phase, result in nlp.phases(point, context.instance):
        sides[_helper_indices(nlp, phase)] = 0
        blocks = [(block, block.indices) for block in phase.variable_blocks]
        blocks += [(block, nlp.n + block.indices) for block in phase.constraint_blocks]
        for block, indices in blocks:
            own = sides[indices]
            sides[indices] = 0
            if block.item.helper:
                continue
            grid = block.sites
            is_held = isinstance(grid, Basis) and grid.held
            starts = times_at(grid.shown, result.span)
            ends = times_at(grid.edges[1:] if is_held else grid.shown, result.span)
            order = np.argsort(starts, kind="stable")  # the other side of a jump comes last
            for entry, side in product(range(own.shape[1]), (-1, 1)):
                if (active := own[order, entry] == side).any():
                    arcs = _arcs(active, starts[order], ends[order])
                    yield f"{block.item.entry_name(entry)}: {_bound(side)} {arcs}"


def _helper_indices(nlp: OcpNlp, phase: PhaseTranscription) -> Indices:
    """Of the slacks that are constant in time, and of their constraints. Users never see them."""
    form = phase.form
    variables = [q.helper for q in form.constants for _ in range(q.size)]
    constraints = [c.helper for c in form.boundary_constraints for _ in range(c.size)]
    return np.append(phase.constants[variables], nlp.n + phase.boundary_constraints[constraints])


def _bound(side: float) -> str:
    return "upper bound" if side > 0 else "lower bound"


def _arcs(active: Mask, starts: Array, ends: Array) -> str:
    """When a bound is active, as in "at t = 0 to 0.4, 0.75"."""
    changes = np.flatnonzero(np.diff(active, prepend=False, append=False))
    spans = zip(starts[changes[::2]], ends[changes[1::2] - 1], strict=True)
    arcs = [f"{first:.4g}" + (f" to {last:.4g}" if last > first else "") for first, last in spans]
    more = len(arcs) - _MOST_ARCS
    return f"at t = {', '.join(arcs[:_MOST_ARCS])}" + (f" and {more} more" if more > 0 else "")


def describe_accuracy(accuracy: Accuracy) -> str:
    """The objective's estimated error, and any warning or remark."""
    estimate = f"{accuracy.objective_error:.1e}, relative (estimated)."
    return f"{estimate} {accuracy.warning or accuracy.chatter}".strip()


def describe_mesh(mesh: Mesh | Mapping[str, Mesh] | None) -> str:
    """A mesh in a few words, however many breakpoints it has."""
    if mesh is None:
        return "-"
    if isinstance(mesh, Mapping):
        return "; ".join(f"{name}: {describe_mesh(own)}" for name, own in mesh.items())
    words = [type(mesh).__name__, f"{mesh.count} interval{'s' * (mesh.count > 1)}"]
    if isinstance(mesh, Collocation):
        degrees = dict.fromkeys([int(mesh.degrees.min()), int(mesh.degrees.max())])
        words.append(f"degree {' to '.join(map(str, degrees))}")
        if mesh.controls:
            words.append("held controls")
    elif isinstance(mesh, Shooting):
        words.append(mesh.integrator)
    return ", ".join(words)


def quantity_rows(paths: Mapping[str, Trajectory]) -> list[dict[str, object]]:
    """For a notebook's table: each entry's first, last, least and largest value."""
    return [
        {
            "name": name if path.size == 1 else f"{name}[{entry}]",
            "kind": path.kind,
            "first": float(column[0]),
            "last": float(column[-1]),
            "min": float(column.min()),
            "max": float(column.max()),
        }
        for name, path in paths.items()
        for entry, column in enumerate(path.values.reshape(len(path.t), path.size).T)
    ]


def as_lines(facts: Mapping[str, str], active: Sequence[str], attempts: Sequence[Attempt]) -> str:
    """The text of `Solution.summary`."""
    width = max(map(len, facts))
    lines = [f"{title:{width}}  {text}" for title, text in facts.items()]
    if active:
        lines += ["", "Active bounds and constraints", *(f"  {line}" for line in active)]
    if attempts:
        table = as_text(list(map(_attempt_row, attempts)), {"seconds": ".2f"})
        lines += ["", "Attempts", *(f"  {line}" for line in table.splitlines())]
    return "\n".join(lines)


def _attempt_row(attempt: Attempt) -> dict[str, object]:
    return {
        "reason": attempt.reason,
        "plugin": attempt.plugin,
        **({} if attempt.mesh is None else {"mesh": describe_mesh(attempt.mesh)}),
        "status": attempt.status.name.lower(),
        "iterations": attempt.iterations,
        "seconds": attempt.seconds,
    }

"""Discretises a pyomo.dae model, and gives its integrals the scheme's own quadrature."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass, field
from operator import methodcaller
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.polynomial.legendre import legvander
from pyomo import dae
from pyomo.core.expr.compare import compare_expressions

from ocp_ext.errors import ModelError
from ocp_ext.frontends.pyomo import private_members
from ocp_ext.frontends.pyomo.grey_boxes import grey_box_types
from ocp_ext.frontends.pyomo.snapshot import Snapshot
from ocp_ext.frontends.pyomo.translation import unlogged
from ocp_ext.modeling.mesh import Gauss, Mesh, Radau

_SCHEMES = {Radau: "LAGRANGE-RADAU", Gauss: "LAGRANGE-LEGENDRE"}
_NOTES = "_ocp_ext_notes"
_DIGITS = 6  # to which pyomo.dae rounds its points


@dataclass(eq=False)
class Notes:
    """What is remembered of a model. Its copies get the facts, and not the translation.

    Attributes:
        mesh: The one that `mesh=` last applied.
        quadratures: The rule that each Integral then got, by name.
        meshes_applied: Counts the changes of mesh, so that an old solution can tell that it is old.
        undiscretised: The model as it was before that mesh.
        program: The last `PyomoNlp` that was made of the model.
    """

    mesh: Mesh | None = None
    quadratures: dict[str, str] = field(default_factory=dict)
    meshes_applied: int = 0
    undiscretised: Snapshot | None = None
    program: Any = None

    def __reduce__(self) -> Any:
        return Notes, (self.mesh, self.quadratures, self.meshes_applied)


class _Shelved(pyo.Objective):  # type: ignore[misc]
    """What objectives are filed under while pyomo.dae works, so that it does not reset them."""


def notes_on(model: Any) -> Notes:
    """Return the notes that are kept on a model, which begin empty."""
    if not hasattr(model, _NOTES):
        setattr(model, _NOTES, Notes())
    notes: Notes = getattr(model, _NOTES)
    return notes


def scheme_of(points: Any) -> str | None:
    """Return pyomo.dae's name for how a ContinuousSet was discretised, or None if it was not."""
    scheme: str | None = points.get_discretization_info().get("scheme")
    return scheme


def quadratures(model: Any) -> dict[str, str]:
    """Name the rule that each Integral got. Pyomo's own is the trapezoidal, whatever the scheme."""
    own = notes_on(model).quadratures
    expressions = model.component_objects((pyo.Expression, dae.Integral), active=True)
    return {
        e.name: own.get(e.name, "trapezoid") for e in expressions if isinstance(e, dae.Integral)
    }


def discretise(model: Any, mesh: Mesh | None) -> None:
    """Apply a mesh in place, if one is given, and check that nothing is left undiscretised.

    An error leaves no half-discretised model.
    """
    if mesh is not None:
        _apply(model, mesh)
    for waiting in model.component_objects((dae.DerivativeVar, dae.Integral), active=True):
        is_integral = isinstance(waiting, dae.Integral)
        sets = [waiting.get_continuousset()] if is_integral else waiting.get_continuousset_list()
        if names := dict.fromkeys(points.name for points in sets if scheme_of(points) is None):
            raise ModelError(
                f"{waiting.name} needs {' and '.join(names)} to be discretised. Give a mesh, as "
                "in mesh=ox.Radau(50, 3), or apply one of pyomo.dae's transformations first."
            )
        if not is_integral:
            raise ModelError(
                f"{waiting.name} was declared after {sets[0].name} was discretised, so no equation "
                f"ties it to {waiting.get_state_var().name}. Declare it before discretising."
            )


def _apply(model: Any, mesh: Mesh) -> None:
    """Discretise the sets that are still continuous, or else replace an earlier mesh."""
    notes = notes_on(model)
    sets = list(model.component_objects(dae.ContinuousSet))
    if not sets:
        raise ModelError("This model has no ContinuousSet, and takes no mesh. Leave mesh= out.")
    if type(mesh) not in _SCHEMES or not isinstance(mesh, Radau | Gauss) or np.ndim(mesh.degree):
        raise ModelError(
            f"pyomo.dae has no scheme for mesh={mesh!r:.80}. Give ox.Radau or ox.Gauss with one "
            "degree for all intervals, or write the problem as an ox.Ocp."
        )
    if not (open_sets := [points for points in sets if scheme_of(points) is None]):
        if mesh == notes.mesh or (notes.mesh is None and any(_has_mesh(s, mesh) for s in sets)):
            return
        open_sets = _undiscretise(notes, sets[0], mesh)
    _check_orders(list(model.component_objects(dae.DerivativeVar, active=True)), open_sets)
    _check_grey_boxes(model, open_sets)
    before = Snapshot(model, open_sets)
    try:
        rules = _collocate(model, before, mesh)
    except BaseException:
        before.restore()
        raise
    before.record_result()
    notes.mesh = mesh
    notes.quadratures = rules
    notes.undiscretised = before
    notes.meshes_applied += 1
    _warn_of_unspread_settings(model, before)


def _undiscretise(notes: Notes, time: Any, mesh: Mesh) -> list[Any]:
    """Take out an earlier mesh=, and return the sets that it had."""
    before = notes.undiscretised
    advice = f"Leave mesh= out, or build it again for {mesh!r:.80}."
    if before is None:
        raise ModelError(
            f"The model's {time.name} is already discretised by another mesh. {advice}"
        )
    if (changed := before.changed()) is not None:
        raise ModelError(
            f"The model is already discretised, and {changed.name} has since changed in a way that "
            f"cannot be carried to another mesh. {advice}"
        )
    before.restore()
    notes.mesh = notes.undiscretised = notes.program = None
    notes.meshes_applied += 1
    return list(before.sets)


def _has_mesh(points: Any, mesh: Radau | Gauss) -> bool:
    """Whether the user has discretised a set just as this mesh would."""
    info = points.get_discretization_info()
    edges = np.array(points.get_finite_elements())
    same_scheme = info["scheme"] == _SCHEMES[type(mesh)] and info.get("ncp") == mesh.degree
    if not same_scheme or len(edges) - 1 != mesh.count:
        return False
    return np.allclose(edges, edges[0] + np.ptp(edges) * mesh.breakpoints, atol=10.0**-_DIGITS)


def _check_orders(derivatives: list[Any], open_sets: list[Any]) -> None:
    """Refuse second derivatives in a set that is about to be collocated."""
    for derivative in derivatives:
        for points in open_sets:
            if sum(own is points for own in derivative.get_continuousset_list()) > 1:
                raise ModelError(
                    f"{derivative.name} is a second derivative in {points.name}, for which "
                    "collocation keeps no derivative continuous. Write it as two first "
                    f"derivatives, or first discretise {points.name} with "
                    "'dae.finite_difference'."
                )


def _check_grey_boxes(model: Any, open_sets: list[Any]) -> None:
    """Refuse a grey box that is indexed by a set about to be collocated, as pyomo.dae would."""
    for kind in grey_box_types():
        for blocks in model.component_objects(kind):
            sets = blocks.index_set().subsets() if blocks.is_indexed() else ()
            if names := [own.name for own in sets if any(own is other for other in open_sets)]:
                raise ModelError(
                    f"pyomo.dae cannot add points to the grey box {blocks.name}. Declare it in the "
                    f"rule of a Block over {names[0]}, or discretise before you declare it."
                )


def _collocate(model: Any, before: Snapshot, mesh: Radau | Gauss) -> dict[str, str]:
    """Run pyomo.dae's collocation, and return the rule that each Integral got."""
    goals = list(model.component_objects(pyo.Objective))
    integrals = list(model.component_objects(dae.Integral))
    # With an Integral, Pyomo runs the objectives' rules again. So do we, unless one was edited.
    as_ruled = [entry for goal in goals if integrals for entry in _as_ruled(goal)]
    for components, kind in ((goals, _Shelved), (integrals, pyo.Expression)):
        for component in components:
            component.parent_block().reclassify_component_type(component, kind)
    try:
        with unlogged():
            for points in before.sets:
                _collocate_set(model, points, mesh)
            _check_rules(model, before)
            expressions = model.component_objects(pyo.Expression)
            integrals = [entry for entry in expressions if isinstance(entry, dae.Integral)]
            rules = {i.name: _integrate(i, type(mesh).__name__) for i in integrals}
            for entry in as_ruled:
                entry.set_value(_by_rule(entry.parent_component(), entry.index()))
    except ValueError as error:
        if not (found := re.search(r"Param value \((.*?\])\)", str(error))):
            raise
        raise ModelError(
            f"The parameter {found[1]} has no value, at a point that the mesh adds. Give the Param "
            "a default, which may be a function of time."
        ) from None
    for goal in goals:
        goal.parent_block().reclassify_component_type(goal, pyo.Objective)
    return rules


def _by_rule(component: Any, index: Any) -> Any:
    return component.rule(component.parent_block(), index)


def _has_rule(component: Any) -> bool:
    """Whether a function makes each of its entries."""
    rule = component.rule
    is_list = isinstance(component, pyo.ConstraintList | pyo.ObjectiveList)
    return not (is_list or rule is None or rule.contains_indices())


def _as_ruled(goal: Any) -> list[Any]:
    """Return an objective's entries that are still what its rule gives."""
    entries = goal.items() if _has_rule(goal) else ()
    return [e for index, e in entries if compare_expressions(_by_rule(goal, index), e.expr)]


def _check_rules(model: Any, before: Snapshot) -> None:
    """Report a KeyError in a rule, which pyomo.dae silently takes for Constraint.Skip."""
    for constraint in model.component_objects(pyo.Constraint, active=True):
        if not (before.had(constraint) and constraint.is_indexed() and _has_rule(constraint)):
            continue
        if not any(
            own is points for own in constraint.index_set().subsets() for points in before.sets
        ):
            continue
        for index in constraint.index_set():
            try:
                if index not in private_members.stored_entries(constraint):
                    _by_rule(constraint, index)
            except KeyError as error:
                raise ModelError(
                    f"The rule of {constraint.name} fails at {index}, a point that the mesh adds, "
                    f"with KeyError({error!s:.100}). Give its data as a function of time, or "
                    "return Constraint.Skip there."
                ) from None


def _warn_of_unspread_settings(model: Any, before: Snapshot) -> None:
    """Warn where `m.u.fix(0)` or `m.u.setlb(0)` has missed the points that the mesh added."""
    variables = list(model.component_objects(pyo.Var))
    states = {id(v.get_state_var()) for v in variables if isinstance(v, dae.DerivativeVar)}
    for variable in variables:
        old, new = before.old_and_new(variable)
        if not (old and new):
            continue
        tests = {"has a lower bound": "has_lb", "has an upper bound": "has_ub"}
        if id(variable) not in states:  # a state is often fixed at both ends
            tests["is fixed"] = "is_fixed"
        for setting, test in tests.items():
            holds = methodcaller(test)
            if all(map(holds, old)) and not any(map(holds, new)):
                warnings.warn(
                    f"{variable.name} {setting} only at the points that it had before mesh= added "
                    "more. If that is meant for all, use the Var's bounds= or a Constraint.",
                    stacklevel=2,
                )


def _collocate_set(model: Any, points: Any, mesh: Radau | Gauss) -> None:
    """Collocate one set. Points that it has, such as sampling times, stay ends of intervals."""
    first = points.first()
    last = points.last()
    degree = int(mesh.degrees[0])
    if (last - first) * np.diff(mesh.breakpoints).min() < 10.0 ** (1 - _DIGITS) * degree**2:
        raise ModelError(
            f"{points.name} runs from {first:g} to {last:g}, and pyomo.dae rounds its points to "
            f"{_DIGITS} decimals, which is too coarse for this mesh. Use a smaller unit of time."
        )
    if len(points) == 2 or not isinstance(mesh.intervals, int):
        for edge in first + (last - first) * mesh.breakpoints[1:-1]:
            if (edge := round(float(edge), _DIGITS)) not in points:
                points.add(edge)
        points.set_changed(True)
        private_members.set_finite_elements(points, list(points))
    pyo.TransformationFactory("dae.collocation").apply_to(
        model, wrt=points, nfe=mesh.count, ncp=degree, scheme=_SCHEMES[type(mesh)]
    )


def _integrate(integral: Any, name: str) -> str:
    """Give an Integral the scheme's own quadrature if that can be done, and name the rule used.

    Pyomo's trapezoidal rule, on uneven collocation points, would lead to another optimum.
    """
    points = integral.get_continuousset()
    info = points.get_discretization_info()
    integrand = private_members.integrand(integral)
    if integrand is None or info.get("scheme") not in _SCHEMES.values():
        for index, entry in integral.items():
            entry.set_value(private_members.trapezoidal_sum(integral, index))
        return "trapezoid"

    # These weights integrate the Legendre polynomials exactly on [0, 1].
    nodes = np.array(info["tau_points"][1:])
    moments = np.eye(len(nodes))[0]
    unit_weights = np.linalg.solve(legvander(2 * nodes - 1, len(nodes) - 1).T, moments)
    edges = points.get_finite_elements()
    weights = np.outer(np.diff(edges), unit_weights).ravel().tolist()
    times = np.array(list(points)[1:], dtype=object).reshape(len(edges) - 1, -1)[:, : len(nodes)]
    terms = list(zip(weights, times.flat, strict=True))

    block = integral.parent_block()
    for index, entry in integral.items():
        others = () if index is None else index if isinstance(index, tuple) else (index,)
        before = others[: integral.loc]
        after = others[integral.loc :]
        entry.set_value(sum(weight * integrand(block, *before, t, *after) for weight, t in terms))
    return name

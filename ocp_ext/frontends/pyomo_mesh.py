"""Discretises a pyomo.dae model, once, and gives its integrals the scheme's own quadrature."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.polynomial.legendre import legvander
from pyomo import dae

from ocp_ext.errors import ModelError
from ocp_ext.frontends.pyomo_model import unlogged
from ocp_ext.modeling.mesh import Gauss, Mesh, Radau

_SCHEMES = {Radau: "LAGRANGE-RADAU", Gauss: "LAGRANGE-LEGENDRE"}
_NOTES = "_ocp_ext_notes"
_DIGITS = 6  # to which pyomo.dae rounds its points


@dataclass(eq=False)
class Notes:
    """What is remembered of a model. Its copies get the facts, and not the translation."""

    mesh: Mesh | None = None
    quadratures: dict[str, str] = field(default_factory=dict)
    damaged: bool = False
    program: Any = None

    def __reduce__(self) -> Any:
        return Notes, (self.mesh, self.quadratures, self.damaged)


def notes_on(model: Any) -> Notes:
    if not hasattr(model, _NOTES):
        setattr(model, _NOTES, Notes())
    notes: Notes = getattr(model, _NOTES)
    return notes


def scheme_of(points: Any) -> str | None:
    """How a ContinuousSet was discretised, if it was."""
    scheme: str | None = points.get_discretization_info().get("scheme")
    return scheme


def quadratures(model: Any) -> dict[str, str]:
    """The rule that each Integral got. Pyomo's own is the trapezoidal, whatever the scheme."""
    own = notes_on(model).quadratures
    expressions = model.component_objects(pyo.Expression, active=True)
    return {
        e.name: own.get(e.name, "trapezoid") for e in expressions if isinstance(e, dae.Integral)
    }


def discretise(model: Any, mesh: Mesh | None) -> None:
    """In place, as Pyomo's transformations work. A model that has this mesh is left alone."""
    notes = notes_on(model)
    if notes.damaged:
        raise ModelError("An earlier error left this model half discretised. Build it again.")
    sets = list(model.component_objects(dae.ContinuousSet))
    open_sets = [points for points in sets if scheme_of(points) is None]
    waiting = list(model.component_objects((dae.DerivativeVar, dae.Integral), active=True))
    if mesh is None:
        if waiting:
            raise ModelError(
                f"{waiting[0].name} needs {' and '.join(s.name for s in open_sets)} to be "
                "discretised. Give a mesh, as in mesh=ox.Radau(50, 3), or apply one of "
                "pyomo.dae's transformations first."
            )
        return
    if not sets:
        raise ModelError("This model has no ContinuousSet, and takes no mesh. Leave mesh= out.")
    if type(mesh) not in _SCHEMES or not isinstance(mesh, Radau | Gauss) or np.ndim(mesh.degree):
        raise ModelError(
            f"pyomo.dae has no scheme for mesh={mesh!r:.80}. Give ox.Radau or ox.Gauss with one "
            "degree for all intervals, or write the problem as an ox.Ocp."
        )
    if not open_sets:
        if mesh != notes.mesh and not any(_has_mesh(points, mesh) for points in sets):
            raise ModelError(
                f"{sets[0].name} is already discretised, and not by mesh={mesh!r:.80}. Leave "
                "mesh= out to solve the model as it is, or build it again for the new mesh."
            )
        return
    _check_orders(waiting, open_sets)
    _check_data(model, open_sets, mesh)
    notes.damaged = True
    notes.quadratures = _collocate(model, open_sets, mesh)
    notes.mesh, notes.damaged = mesh, False


def _has_mesh(points: Any, mesh: Radau | Gauss) -> bool:
    info, edges = points.get_discretization_info(), np.array(points.get_finite_elements())
    if (info["scheme"], info.get("ncp"), len(edges) - 1) != (
        _SCHEMES[type(mesh)],
        mesh.degree,
        mesh.count,
    ):
        return False
    return np.allclose(edges, edges[0] + np.ptp(edges) * mesh.breakpoints, atol=10.0**-_DIGITS)


def _check_orders(waiting: list[Any], open_sets: list[Any]) -> None:
    for derivative in waiting:
        if isinstance(derivative, dae.DerivativeVar):
            for points in open_sets:
                if sum(own is points for own in derivative.get_continuousset_list()) > 1:
                    raise ModelError(
                        f"{derivative.name} is a second derivative in {points.name}, for which "
                        "collocation keeps no slope continuous. Write it as two first derivatives, "
                        f"or first discretise {points.name} with 'dae.finite_difference'."
                    )


def _check_data(model: Any, open_sets: list[Any], mesh: Radau | Gauss) -> None:
    """Where data may be missing, a copy is tried first, so that the error spoils nothing."""
    if any(
        not given.mutable
        and given.default() is pyo.Param.NoValue
        and any(own is points for own in given.index_set().subsets() for points in open_sets)
        for given in model.component_objects(pyo.Param)
        if given.is_indexed()
    ):
        copy = model.clone()
        try:
            _collocate(copy, [copy.find_component(points) for points in open_sets], mesh)
        except ModelError:
            raise
        except Exception:  # rules that name the original model cannot work on a copy
            return


def _collocate(model: Any, open_sets: list[Any], mesh: Radau | Gauss) -> dict[str, str]:
    # Pyomo builds integrals and objectives anew, and forgets what was made of the old ones.
    integrals = [(i, dict(i.items())) for i in model.component_objects(dae.Integral)]
    goals = [
        (goal.parent_component(), goal.index(), goal.sense, goal.active)
        for goal in model.component_data_objects(pyo.Objective)
    ]
    try:
        with unlogged():
            for points in open_sets:
                _collocate_set(model, points, mesh)
            rules = {
                i.name: _integrate(i, earlier, type(mesh).__name__) for i, earlier in integrals
            }
    except ValueError as error:
        if not (found := re.search(r"Param value \((.*?\])\)", str(error))):
            raise
        raise ModelError(
            f"The parameter {found[1]} has no value, at a point that the mesh adds. Give the Param "
            "a default, which may be a function of time."
        ) from None
    for owner, index, sense, active in goals:
        owner[index].sense = sense
        if not active:
            owner[index].deactivate()
    return rules


def _collocate_set(model: Any, points: Any, mesh: Radau | Gauss) -> None:
    """Points that the set already has, such as times of measurements, stay ends of intervals."""
    first, last = points.first(), points.last()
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
        points._fe = list(points)
    pyo.TransformationFactory("dae.collocation").apply_to(
        model, wrt=points, nfe=mesh.count, ncp=degree, scheme=_SCHEMES[type(mesh)]
    )


def _integrate(integral: Any, earlier: dict[Any, Any], name: str) -> str:
    """The trapezoidal rule on uneven collocation points would lead to another optimum."""
    points = integral.get_continuousset()
    info = points.get_discretization_info()
    # Pyomo keeps the integrand only within the rule that it wraps around it.
    integrand = getattr(getattr(integral._rule, "_fcn", None), "__globals__", {}).get("rule")
    if integrand is None or info["scheme"] not in _SCHEMES.values():
        name = "trapezoid"
    else:
        nodes, edges = np.array(info["tau_points"][1:]), points.get_finite_elements()
        moments = np.eye(len(nodes))[0]
        shares = np.linalg.solve(legvander(2 * nodes - 1, len(nodes) - 1).T, moments)
        table = np.array(list(points)[1:], dtype=object).reshape(len(edges) - 1, -1)
        weights = np.outer(np.diff(edges), shares).ravel().tolist()
        terms = list(zip(weights, table[:, : len(nodes)].flat, strict=True))
        for index, entry in integral.items():
            rest = () if index is None else index if isinstance(index, tuple) else (index,)
            before, after = (integral.parent_block(), *rest[: integral.loc]), rest[integral.loc :]
            entry.set_value(sum(weight * integrand(*before, t, *after) for weight, t in terms))
    for index, entry in integral.items():
        if earlier.get(index, entry) is not entry:
            earlier[index].set_value(entry)
    return name

"""Solves a model's algebraic equations inside its expressions, for methods that integrate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.declarations import Declarations, Functional, symbols_in
from ocp_ext.modeling.quantities import Quantity, as_setting, stack
from ocp_ext.transcription.shooting.integrators import solve_for


@dataclass(frozen=True, eq=False)
class Equations:
    """`residual` = 0 is to determine `z`. `others` are the model's remaining constraints."""

    z: ca.MX
    residual: ca.MX
    others: list[Constraint]

    @property
    def solvable(self) -> bool:
        """Whether they are of index one, as far as their structure tells."""
        pattern = ca.jacobian_sparsity(self.residual, self.z)
        return bool(pattern.is_square() and ca.sprank(pattern) == self.z.numel())

    def root(self, guess: ca.MX | Array, scale: Array) -> ca.MX:
        """`z` in the model's other symbols, by Newton's method from `guess`."""
        unknowns = ca.MX.sym("unknowns", self.z.numel())
        residual = ca.substitute(self.residual, self.z, scale * unknowns)
        given = stack(s for s in ca.symvar(residual) if hash(s) != hash(unknowns))
        return scale * solve_for(unknowns, residual, given, guess / scale)


def equations(model: Declarations) -> Equations:
    """The entries of the model's equalities that hold its algebraic variables."""
    z = stack(quantity.symbol for quantity in model.of_kind("algebraic") if not quantity.helper)
    residuals = []
    others = []
    for constraint in model.constraints:
        expression = constraint.expression
        lower = constraint.lower
        upper = constraint.upper
        if not constraint.equality or symbols_in(z).isdisjoint(symbols_in(expression)):
            others.append(constraint)
            continue
        defining = model.at_defaults(lower) == model.at_defaults(upper)
        defining &= np.array(ca.which_depends(expression, z, 1, True))
        residuals.append((expression - lower)[np.flatnonzero(defining).tolist(), :])
        if rest := np.flatnonzero(~defining).tolist():
            parts = {"expression": expression[rest], "lower": lower[rest], "upper": upper[rest]}
            others.append(replace(constraint, **parts))
    return Equations(z, stack(residuals), others)


def eliminate(model: Declarations, t0: float) -> None:
    """Put the roots in the place of the algebraic variables. Their bounds become constraints."""
    quantities = model.of_kind("algebraic")
    if not quantities:
        return
    found = equations(model)
    if not found.solvable:
        raise ModelError(
            f"Shooting solves for the algebraic variables ({', '.join(q.name for q in quantities)})"
            f" at each time, but the {found.residual.numel()} equalities that hold them do not "
            f"determine their {found.z.numel()} entries. Give one equation for each entry, or use "
            "a collocation mesh such as ox.Radau(50)."
        )
    guess = np.concatenate([_first_guess(model, quantity, t0) for quantity in quantities])
    scale = np.concatenate([quantity.scale for quantity in quantities])
    root = found.root(guess, np.where(np.isnan(scale), np.maximum(np.abs(guess), 1), scale))
    edges = np.cumsum([0, *(quantity.size for quantity in quantities)]).tolist()
    model.solved = list(zip(quantities, ca.vertsplit(root, edges), strict=True))
    model.quantities = [quantity for quantity in model.quantities if quantity not in quantities]
    constraints = [*found.others, *_bounds_as_constraints(model, quantities, found)]

    def solved(expression: ca.MX) -> ca.MX:
        return ca.substitute(expression, found.z, root)

    model.constraints = [replace(c, expression=solved(c.expression)) for c in constraints]
    model.functionals = [replace(f, expression=solved(f.expression)) for f in model.functionals]
    for table in (model.rates, model.updates):
        table.update(zip(list(table), ca.vertsplit(solved(stack(table.values()))), strict=True))


def _bounds_as_constraints(
    model: Declarations, quantities: list[Quantity], found: Equations
) -> list[Constraint]:
    users: list[Constraint | Functional] = [*found.others, *model.functionals]
    expressions = [*model.rates.values(), *model.updates.values(), *(u.expression for u in users)]
    # Without a constraint, nothing would notice that unused variables' equations have no root.
    unused = symbols_in(found.z).isdisjoint(symbols_in(stack(expressions)))
    constraints = []
    for quantity in quantities:
        lower = ca.MX(ca.fmax(quantity.lower, -np.inf))
        upper = ca.MX(ca.fmin(quantity.upper, np.inf))
        bounded = np.isfinite(model.at_defaults(stack([lower, upper]))).any()
        if bounded or unused:
            name = f"the {'bounds' if bounded else 'value'} of {quantity.name}"
            constraints.append(Constraint(name, quantity.symbol, lower, upper, False))
    return constraints


def _first_guess(model: Declarations, quantity: Quantity, t0: float) -> Array:
    """The quantity's guess at the start, within its bounds."""
    guess = quantity.guess
    if isinstance(guess, ca.MX):
        seen = model.visible()
        parameters = np.concatenate([[], *(parameter.value for parameter in seen.parameters)])
        guess = seen.sampler(quantity)(parameters, seen.signals, np.array([t0]))[0]
    elif callable(guess):
        guess = as_setting(guess(t0), quantity.size, f"guess for {quantity.name!r}")
    guess, lower, upper = (model.at_defaults(v) for v in (guess, quantity.lower, quantity.upper))
    # Zero is where the equations of squares, roots and products are singular.
    return np.asarray(np.fmin(np.fmax(np.nan_to_num(guess, nan=1.0), lower), upper))

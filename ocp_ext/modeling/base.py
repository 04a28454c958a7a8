"""What can be declared both on an `Ocp` and on `Phases`."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from typing import TypeAlias, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.errors import ModelError
from ocp_ext.modeling.constraints import Constraint, is_relation, parse
from ocp_ext.modeling.declarations import Declarations, selected_entries
from ocp_ext.modeling.quantities import (
    SETTING_NAMES,
    Expression,
    Guess,
    Parameter,
    Quantity,
    Values,
    as_setting,
)
from ocp_ext.modeling.sets import Membership
from ocp_ext.modeling.signals import Signal
from ocp_ext.nlp.pickling import Picklable
from ocp_ext.size_limits import MAX_SIZE, MAX_VARIABLES

Relation: TypeAlias = "ca.MX | Membership | Iterable[Relation]"


class OcpBase(Picklable):
    """The methods that an `Ocp` and `Phases` share.

    Each symbol is returned as a copy, since `x[0] = ...` would change it in place.
    """

    _declarations: Declarations
    _span: tuple[ca.MX, ca.MX]
    _unnamed = "constraint"  # what a constraint without a name is called, before its number

    @property
    def t(self) -> ca.MX:
        """Time, as a symbol."""
        return ca.MX(self._declarations.t)

    @property
    def t0(self) -> ca.MX:
        """The first time, for use in expressions."""
        return ca.MX(self._span[0])

    @property
    def tf(self) -> ca.MX:
        """The final time, for use in expressions."""
        return ca.MX(self._span[1])

    def variable(
        self,
        name: str,
        size: int = 1,
        *,
        lower: Values = None,
        upper: Values = None,
        guess: Values = None,
        scale: Values = None,
        unit: str = "",
    ) -> ca.MX:
        """Declare a quantity that is optimised, and is constant in time.

        In `fit`, these are the constants that are estimated.

        Args:
            name: Its name in results.
            size: The number of entries.
            lower: The lower bound: a number for all entries, a list in which None leaves an
                entry free, or an expression in parameters.
            upper: The upper bound, in the same forms.
            guess: Where the solver starts, in the same forms.
            scale: Its usual size. The default is found from the guess and the dynamics.
            unit: Its physical unit, such as "kg/s". It labels plots, and converts nothing.

        Returns:
            Its symbol, a column.

        Raises:
            ModelError: The name is taken, a setting has the wrong size, or the bounds cross.
        """
        return self._declare(
            "variable", name, size, unit, lower=lower, upper=upper, guess=guess, scale=scale
        )

    def parameter(self, name: str, value: ArrayLike | ca.DM) -> ca.MX:
        """Declare given numbers, which `parameters={name: value}` changes without a rebuild.

        Args:
            name: Its name in `parameters=`.
            value: A number, vector or matrix. It is used when a solve gives no other.

        Returns:
            Its symbol, in the shape of the value.

        Raises:
            ModelError: The name is taken, or the value is not finite numbers.
        """
        parameter = Parameter.declare(self._new_name(name), value)
        self._declarations.parameters.append(parameter)
        return ca.MX(parameter.symbol)

    def signal(
        self, name: str, times: ArrayLike, values: ArrayLike, *, hold: bool = False
    ) -> ca.MX:
        """Declare given data over time, which `parameters={name: (times, values)}` changes.

        Args:
            name: Its name in `parameters=`.
            times: Rising times. They must cover every time that the horizon may reach.
            values: A value, or a row of values, for each time.
            hold: Whether each value is held until the next time, as a tariff is. Otherwise the
                values are joined by straight lines.

        Returns:
            Its symbol, a column.

        Raises:
            ModelError: The name is taken, the times do not rise, or the values do not match them.
        """
        signal = Signal.declare(self._new_name(name), times, values, bool(hold))
        self._declarations.signals.append(signal)
        return ca.MX(signal.symbol)

    def output(self, name: str, expression: Expression, *, unit: str = "") -> ca.MX:
        """Name an expression, so that it appears in results, plots, tables and saved files.

        In `fit`, data of its name is a measurement of it.

        Args:
            name: Its name in results.
            expression: Any expression in the model's symbols. One that does not vary in time,
                such as an integral, gives a constant. A matrix is taken by columns.
            unit: Its physical unit, such as "kg/s". It labels plots, and converts nothing.

        Returns:
            The expression, for further use.

        Raises:
            ModelError: The name is taken, or the expression holds another model's symbols.

        Examples:
            >>> power = ocp.output("power", force * speed)
            >>> ox.solve(ocp)["power"](2.5)
        """
        name = self._new_name(name)
        value = self._scope().expression(expression, f"The output {name!r}")
        if value.is_empty():
            raise ModelError(f"The output {name!r} is empty. Give it at least one entry.")
        self._check_output(name, value)
        self._declarations.output_units[name] = _checked_unit(name, unit)
        self._declarations.outputs[name] = value
        return ca.MX(value)

    def minimize(self, objective: Expression) -> None:
        """Set the objective, to be made as small as possible.

        Where they are convex, `fabs`, `fmax`, `fmin`, `norm_1` and `norm_inf` are replaced by
        slack variables, so that their kinks do not stall the solver.

        Args:
            objective: One number that does not vary in time. It is written in variables,
                parameters, and the results of `integral`, `at_start`, `at_end`, `at` and `peak`.

        Raises:
            ModelError: It varies in time, is not one number, or is the second that was given.
        """
        model = self._scope()
        expression = model.expression(objective, "The objective")
        if model.objective is not None:
            raise ModelError("The objective is given twice. Add its terms up, and give it once.")
        if not expression.is_scalar():
            raise ModelError(
                f"The objective has shape {expression.shape}, but must be one number. "
                "Add its entries up, with ca.sum1 or ca.sumsqr."
            )
        if is_relation(expression):
            raise ModelError(
                f"The objective is {expression!s:.60}, which is a relation. Give it to subject_to."
            )
        varying = [symbol.name() for symbol in ca.symvar(expression) if model.varies(symbol)]
        if varying:
            raise ModelError(
                f"The objective holds {varying[0]!r}, which varies in time. "
                "Wrap it in ocp.integral, ocp.at_end or ocp.at_start."
            )
        self._declarations.objective = expression

    def maximize(self, objective: Expression) -> None:
        """Set the objective, to be made as large as possible.

        Args:
            objective: As for `minimize`. Results report it with this sign.

        Raises:
            ModelError: It varies in time, is not one number, or is the second that was given.
        """
        self.minimize(objective)
        self._declarations.maximize = True

    def subject_to(
        self, relation: Relation, name: str | None = None, *, penalty: Values = None
    ) -> None:
        """Add a constraint. One that varies in time holds at all times, and any other once.

        Args:
            relation: A comparison by <=, >= or ==, an `inside(u, set)`, or a list of these.
            name: Its name in messages and in `solution.multiplier`.
            penalty: Makes the constraint soft. The objective is worsened by this much for each
                unit of excess, integrated over time if the constraint varies. Give a positive
                number, one for each entry, or an expression in parameters. The penalty is exact:
                once it exceeds the hard constraint's multiplier, the result is the same.

        Raises:
            ModelError: It is not a relation, can never hold, or has a name that is taken; or the
                penalty is not positive.

        Examples:
            >>> ocp.subject_to([0 <= level, level <= 1], "level", penalty=1e3)
        """
        if isinstance(relation, Iterator):
            relation = list(relation)
        if isinstance(relation, list | tuple) and any(isinstance(r, Membership) for r in relation):
            for index, part in enumerate(relation):
                self.subject_to(part, name and f"{name}[{index}]", penalty=penalty)
            return
        model = self._scope()
        name = self._new_constraint_name(name)
        membership = relation if isinstance(relation, Membership) else None
        if membership is not None:
            relation = _inequalities(model, name, membership, is_soft=penalty is not None)
        constraint = parse(name, relation, model)
        model.expression([constraint.expression, constraint.lower, constraint.upper], repr(name))
        self._check_constraint(constraint, membership)
        if penalty is not None and constraint.size:
            constraint = replace(constraint, penalty=_checked_penalty(model, constraint, penalty))
        self._declarations.constraints.append(constraint)
        if membership is not None and penalty is None:
            self._declarations.memberships[name] = membership

    def _scope(self) -> Declarations:
        """Return the symbols that the objective and the constraints may hold."""
        return self._declarations

    def _check_constraint(self, constraint: Constraint, membership: Membership | None) -> None:
        """Refuse a constraint that this kind of model cannot hold."""

    def _check_output(self, name: str, expression: ca.MX) -> None:
        """Refuse an output that this kind of model cannot hold."""

    def _declare(
        self,
        kind: str,
        name: str,
        size: int,
        unit: str,
        periodic: ArrayLike = False,
        **settings: Guess,
    ) -> ca.MX:
        """Check a quantity and its settings, record it, and return its symbol."""
        name = self._new_name(name)
        most = MAX_VARIABLES if kind == "variable" else MAX_SIZE
        if not isinstance(size, numbers.Integral) or not 1 <= size <= most:
            raise ModelError(
                f"The {kind} {name!r} has size {size!r}. Give a whole number from 1 to "
                f"{most:,}; bounds and values go in keywords."
            )
        quantity = Quantity.declare(name, kind, ca.MX.sym(name, int(size)), **settings)
        for key in settings:
            _check_symbols(self._declarations, quantity, key)
        if unit != "":
            quantity = replace(quantity, unit=_checked_unit(name, unit))
        if periodic is not False:
            entries = _periodic_entries(self._declarations, quantity, periodic)
            quantity = replace(quantity, periodic=entries)
        self._declarations.quantities.append(quantity)
        return ca.MX(quantity.symbol)

    def _new_name(self, name: str) -> str:
        """Check that a name is free, and return it with its phase's prefix."""
        if not isinstance(name, str) or not name:
            raise ModelError(f"A name must be a non-empty string, but {name!r} was given.")
        model = self._scope()
        name = model.prefix + name
        if taken := model.named().get(name):
            article = "an" if taken[0][0] in "ao" else "a"
            raise ModelError(
                f"The name {name!r} is already that of {article} {taken[0]}. Choose another."
            )
        return name

    def _new_constraint_name(self, name: str | None) -> str:
        """Check a constraint's name or make one up, and return it with its phase's prefix."""
        model = self._declarations
        taken = [constraint.name.removeprefix(model.prefix) for constraint in model.constraints]
        if name is None:
            unnamed = (f"{self._unnamed} {n}" for n in itertools.count(len(taken) + 1))
            name = next(candidate for candidate in unnamed if candidate not in taken)
        if not isinstance(name, str) or not name:
            raise ModelError(
                f"subject_to was given {name!r:.60} as the constraint's name. "
                "Give a string; several relations go in one list."
            )
        if name in taken:
            raise ModelError(f"There is already a constraint named {name!r}. Choose another name.")
        return model.prefix + name


AnyProblem = TypeVar("AnyProblem", bound=OcpBase)


def declarations_of(problem: OcpBase) -> Declarations:
    """Return what has been declared on a problem or a phase, for the package's other layers."""
    return problem._declarations


def with_declarations(problem: AnyProblem, model: Declarations) -> AnyProblem:
    """Make a problem of the same kind, horizon and mesh, with other declarations."""
    twin = copy(problem)
    twin._declarations = model
    return twin


def _check_symbols(model: Declarations, quantity: Quantity, key: str) -> None:
    """Refuse a setting that holds symbols whose values are not known before the solve."""
    value = getattr(quantity, key)
    if not isinstance(value, ca.MX):
        return
    what = f"The {SETTING_NAMES[key]} of the {quantity.kind} {quantity.name!r}"
    model.expression(value, what)
    if key == "guess" and quantity.kind != "variable":
        if not model.is_given(value):
            raise ModelError(
                f"{what} is {value!s:.60}, but may hold only numbers, time, parameters and signals."
            )
    elif not model.is_fixed(value):
        raise ModelError(
            f"{what} is {value!s:.60}, but may hold only numbers and parameters. "
            "Write other bounds with subject_to."
        )


def _checked_unit(name: str, unit: str) -> str:
    """Refuse a unit that is not text."""
    if not isinstance(unit, str):
        raise ModelError(f"The unit of {name!r} is {unit!r:.60}. Give text, such as 'kg/s'.")
    return unit


def _periodic_entries(model: Declarations, state: Quantity, periodic: ArrayLike) -> tuple[int, ...]:
    """Check `periodic=`, and list the entries that it marks."""
    flags = np.ravel(periodic)
    if flags.size not in (1, state.size) or not all(flag in (0, 1) for flag in flags.tolist()):
        raise ModelError(
            f"The state {state.name!r} was given periodic={periodic!r:.60}. "
            "Give True or False, for all its entries or for each."
        )
    marked = np.broadcast_to(flags.astype(bool), state.size)
    fixed_twice = marked & ~np.isnan(model.at_defaults(state.initial + state.final))
    if fixed_twice.any():
        raise ModelError(
            f"The state {state.entry_name(fixed_twice.argmax())!r} is periodic, and has both an "
            "initial and a final value. Leave one of the three out."
        )
    return tuple(np.flatnonzero(marked).tolist())


def _inequalities(
    model: Declarations, name: str, membership: Membership, *, is_soft: bool
) -> list[ca.MX]:
    """Write a set as ordinary inequalities. One that has only a projection gives none."""
    model.expression([membership.control, *map(ca.vec, membership.expressions)], repr(name))
    relations = membership.relations(model.t) or []
    if not relations and is_soft:
        raise ModelError(f"{name!r} has only a projection, so it cannot take a penalty.")
    if not relations and selected_entries(membership.control, model.of_kind("control")) is None:
        raise ModelError(f"{name!r} has only a projection, so it must be on plain controls.")
    return relations


def _checked_penalty(model: Declarations, constraint: Constraint, penalty: Values) -> ca.MX:
    """Check `penalty=`, and return it as a column with an entry for each of the constraint's."""
    what = f"penalty of {constraint.name!r}"
    weights = as_setting(penalty, constraint.size, what)
    if isinstance(weights, ca.MX) and not model.is_fixed(weights):
        raise ModelError(
            f"The {what} is {penalty!s:.60}, but may hold only numbers and parameters."
        )
    values = model.at_defaults(weights)
    if not np.all(np.isfinite(values) & (values > 0)):
        raise ModelError(
            f"The {what} is {penalty!s:.60}. Give a positive, finite cost for each unit of "
            "excess, or leave penalty= out for a hard constraint."
        )
    return ca.MX(weights)

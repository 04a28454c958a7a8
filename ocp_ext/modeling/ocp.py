"""The optimal-control problem, as the user declares it."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.errors import ModelError
from ocp_ext.modeling.constraints import Constraint, is_relation, parse
from ocp_ext.modeling.declarations import Declarations, Functional, selected_entries
from ocp_ext.modeling.mesh import Mesh, MultipleShooting, Radau, checked_mesh
from ocp_ext.modeling.quantities import SETTING_NAMES, Free, Parameter, Quantity, as_numbers, stack
from ocp_ext.modeling.sets import Membership
from ocp_ext.modeling.signals import Signal
from ocp_ext.nlp.pickling import Picklable
from ocp_ext.size_limits import MAX_SIZE, MAX_VARIABLES


class OcpBase(Picklable):
    """What an `Ocp` and `Phases` can both be told."""

    _declarations: Declarations
    _span: tuple[ca.MX, ca.MX]
    _unnamed = "constraint"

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

    def _scope(self) -> Declarations:
        """The symbols that the objective and the constraints may hold."""
        return self._declarations

    def variable(
        self,
        name: str,
        size: int = 1,
        *,
        lower: Any = None,
        upper: Any = None,
        guess: Any = None,
        scale: Any = None,
    ) -> ca.MX:
        """A quantity that is optimised, and constant in time."""
        return self._declare(
            "variable", name, size, lower=lower, upper=upper, guess=guess, scale=scale
        )

    def parameter(self, name: str, value: Any) -> ca.MX:
        """A number, vector or matrix that `solve(..., parameters={name: value})` can change."""
        name = self._new_name(name)
        self._declarations.parameters.append(Parameter.declare(name, value))
        return ca.MX(self._declarations.parameters[-1].symbol)

    def signal(self, name: str, times: Any, values: Any, *, hold: bool = False) -> ca.MX:
        """Given data, joined by straight lines. `parameters={name: (times, values)}` changes it."""
        name = self._new_name(name)
        self._declarations.signals.append(Signal.declare(name, times, values, bool(hold)))
        return ca.MX(self._declarations.signals[-1].symbol)

    def minimize(self, objective: Any) -> None:
        """Set the objective."""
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

    def maximize(self, objective: Any) -> None:
        """Set an objective to be made as large as possible."""
        self.minimize(objective)
        self._declarations.maximize = True

    def subject_to(self, relation: Any, name: str | None = None) -> None:
        """Add a relation, or `inside(u, set)`. In time-varying symbols it holds at all times."""
        if isinstance(relation, Iterator):
            relation = list(relation)
        if isinstance(relation, list | tuple) and any(isinstance(r, Membership) for r in relation):
            for index, part in enumerate(relation):
                self.subject_to(part, name and f"{name}[{index}]")
            return
        model = self._scope()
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
        name = model.prefix + name
        membership = relation if isinstance(relation, Membership) else None
        if membership is not None:
            model.expression(
                [membership.control, *map(ca.vec, membership._expressions)], repr(name)
            )
            relation = membership._relations(model.t) or []
            if (
                not relation
                and selected_entries(membership.control, model.of_kind("control")) is None
            ):
                raise ModelError(
                    f"{name!r} has only a projection, so it must be on plain controls."
                )
        constraint = parse(name, relation, model)
        model.expression([constraint.expression, constraint.lower, constraint.upper], repr(name))
        self._check_constraint(constraint, membership)
        self._declarations.constraints.append(constraint)
        if membership is not None:
            self._declarations.memberships[name] = membership

    def _check_constraint(self, constraint: Constraint, membership: Membership | None) -> None:
        """Refuse what this kind of model cannot hold."""

    def _declare(self, kind: str, name: str, size: int, **settings: Any) -> ca.MX:
        name = self._new_name(name)
        most = MAX_VARIABLES if kind == "variable" else MAX_SIZE
        if not isinstance(size, numbers.Integral) or not 1 <= size <= most:
            raise ModelError(
                f"The {kind} {name!r} has size {size!r}. Give a whole number from 1 to "
                f"{most:,}; bounds and values go in keywords."
            )
        quantity = Quantity.declare(name, kind, ca.MX.sym(name, int(size)), **settings)
        model = self._declarations
        for key in settings:
            if isinstance(value := getattr(quantity, key), ca.MX):
                what = f"The {SETTING_NAMES[key]} of the {kind} {name!r}"
                model.expression(value, what)
                if key == "guess" and kind != "variable":
                    if not model.is_given(value):
                        raise ModelError(
                            f"{what} is {value!s:.60}, but may hold only numbers, time, "
                            "parameters and signals."
                        )
                elif not model.is_fixed(value):
                    raise ModelError(
                        f"{what} is {value!s:.60}, but may hold only numbers and parameters. "
                        "Write other limits with subject_to."
                    )
        self._declarations.quantities.append(quantity)
        return ca.MX(quantity.symbol)  # a copy, as x[0] = ... would change it in place

    def _new_name(self, name: str) -> str:
        if not isinstance(name, str) or not name:
            raise ModelError(f"A name must be a non-empty string, but {name!r} was given.")
        model = self._scope()
        name = model.prefix + name
        named: list[Any] = [*model.quantities, *model.parameters, *model.signals]
        for item in named:
            if item.name == name:
                kind = getattr(item, "kind", type(item).__name__.lower())
                raise ModelError(f"The name {name!r} is already that of a {kind}. Choose another.")
        return name


class Ocp(OcpBase):
    """An optimal-control problem over the horizon from `t0` to `tf`.

    Bounds, guesses, and initial and final values take a number for every entry, or a list in which
    None leaves an entry free. They may hold parameters. A guess may vary in time, as a
    Python function or as an expression in `t` and signals.
    """

    def __init__(self, tf: float | Free, *, t0: float = 0.0, mesh: Mesh | None = None) -> None:
        start, declarations = checked_time("t0", t0), Declarations(ca.MX.sym("t"))
        end = final_time(declarations, "tf", tf, start, start)[0]
        self._begin(declarations, (ca.MX(start), end), mesh)

    def _begin(self, model: Declarations, span: tuple[ca.MX, ca.MX], mesh: Mesh | None) -> None:
        self._declarations, self._span = model, span
        self.mesh = None if mesh is None else checked_mesh(mesh)

    @property
    def dt(self) -> ca.MX:
        """The length of a step, as a symbol for `step`."""
        return ca.MX(self._declarations.dt)

    def __repr__(self) -> str:
        model, names = self._declarations, {}
        for kind in ("state", "control", "algebraic", "variable"):
            names[kind] = [quantity.name for quantity in model.of_kind(kind)]
        names["parameter"] = [parameter.name for parameter in model.parameters]
        names["signal"] = [signal.name for signal in model.signals]
        listed = [f"; {kind}s: {', '.join(own)}" for kind, own in names.items() if own]
        return f"<Ocp from t = {self.t0} to {self.tf}{''.join(listed)}>"

    def state(
        self,
        name: str,
        size: int = 1,
        *,
        initial: Any = None,
        final: Any = None,
        lower: Any = None,
        upper: Any = None,
        guess: Any = None,
        scale: Any = None,
    ) -> ca.MX:
        """A quantity whose rate of change `dynamics` gives."""
        limits = {"lower": lower, "upper": upper, "initial": initial, "final": final}
        return self._declare("state", name, size, guess=guess, scale=scale, **limits)

    def control(
        self,
        name: str,
        size: int = 1,
        *,
        lower: Any = None,
        upper: Any = None,
        guess: Any = None,
        scale: Any = None,
    ) -> ca.MX:
        """An input that is chosen at each time."""
        return self._declare(
            "control", name, size, lower=lower, upper=upper, guess=guess, scale=scale
        )

    def algebraic(
        self,
        name: str,
        size: int = 1,
        *,
        lower: Any = None,
        upper: Any = None,
        guess: Any = None,
        scale: Any = None,
    ) -> ca.MX:
        """A quantity that an equality given to `subject_to` determines at each time."""
        return self._declare(
            "algebraic", name, size, lower=lower, upper=upper, guess=guess, scale=scale
        )

    def dynamics(self, state: Any, rate: Any) -> None:
        """Give d(state)/dt, for a state, some of its entries, or several states stacked."""
        self._declarations.rates.update(self._equations("dynamics", state, rate))

    def step(self, state: Any, next_value: Any) -> None:
        """Give a state's value a time `ocp.dt` later, in the place of dynamics. Needs shooting."""
        self._declarations.updates.update(self._equations("step", state, next_value))

    def _equations(self, method: str, state: Any, given: Any) -> dict[tuple[str, int], ca.MX]:
        model = self._declarations
        target = model.expression(state, f"The first argument of {method}")
        states = model.of_kind("state")
        positions = selected_entries(target, states)
        if positions is None:
            raise ModelError(
                f"{method} was given {target!s:.60}, which is not a state. Its first argument "
                f"must be among the states: {', '.join(s.name for s in states) or 'none so far'}."
            )
        starts = np.cumsum([0, *(owner.size for owner in states)])
        owners = np.searchsorted(starts, positions, side="right") - 1
        chosen = [(states[i], int(at - starts[i])) for i, at in zip(owners, positions, strict=True)]
        names = ", ".join(dict.fromkeys(repr(owner.name) for owner, _ in chosen))
        column = model.expression(given, f"The {method} of {names}", in_step=method == "step")
        if not column.is_vector() or column.numel() != len(chosen):
            raise ModelError(
                f"The {method} of {names} got shape {column.shape}, but shape "
                f"({len(chosen)}, 1) is expected. Stack one value for each entry with ca.vertcat."
            )
        equations: dict[tuple[str, int], ca.MX] = {}
        values = [column] if len(chosen) == 1 else ca.vertsplit(stack([column]))
        for (owner, entry), value in zip(chosen, values, strict=True):
            key = owner.name, entry
            if key in equations or key in model.rates or key in model.updates:
                raise ModelError(
                    f"The dynamics of {owner.entry_name(entry)!r} are given twice. Remove one."
                )
            equations[key] = value
        return equations

    def integral(self, expression: Any) -> ca.MX:
        """The integral over the horizon, by the scheme's own quadrature."""
        return self._functional("integral", expression)

    def at_start(self, expression: Any) -> ca.MX:
        """The value at `t0`."""
        return self._functional("at_start", expression)

    def at_end(self, expression: Any) -> ca.MX:
        """The value at `tf`."""
        return self._functional("at_end", expression)

    def at(self, times: Any, expression: Any) -> ca.MX:
        """The value at a given time. Several times give a column for each."""
        value = self._declarations.expression(expression, "The second argument of at")
        moments = as_numbers(times, "time given to at")
        if moments.size == 0 or moments.squeeze().ndim > 1:
            raise ModelError(
                f"at was given times of shape {moments.shape}. Give one time, or a list of them."
            )
        first, last = self._widest_span()
        margin = 4 * np.spacing(np.abs(moments).max())
        outside = moments[(moments < first - margin) | (moments > last + margin)]
        if outside.size:
            raise ModelError(
                f"at was given t = {outside[0]:g}, outside the horizon from {first:g} to "
                f"{last:g}. Give a time within it."
            )
        shape = value.shape if moments.ndim == 0 else (value.numel(), moments.size)
        symbol = ca.MX.sym(f"at({value.name() if value.is_symbolic() else '...'})", *shape)
        inside = tuple(np.clip(moments.ravel(), first, last).tolist())
        self._declarations.functionals.append(Functional("at", symbol, value, inside))
        return ca.MX(symbol)

    def _widest_span(self) -> tuple[float, float]:
        """The earliest that the horizon may start, and the latest that it may end."""
        span = [-np.inf, np.inf]
        variables = {hash(v.symbol): v for v in self._declarations.visible().of_kind("variable")}
        for end, time in enumerate(self._span):
            if time.is_constant():
                span[end] = float(time)
            elif hash(time) in variables:
                variable = variables[hash(time)]
                bound = variable.upper if end else variable.lower
                if not isinstance(bound, ca.MX) and np.isfinite(bound[0]):
                    span[end] = float(bound[0])
        return span[0], span[1]

    def _functional(self, kind: str, given: Any) -> ca.MX:
        expression = self._declarations.expression(given, f"The argument of {kind}")
        shown = expression.name() if expression.is_symbolic() else "..."
        symbol = ca.MX.sym(f"{kind}({shown})", *expression.shape)
        self._declarations.functionals.append(Functional(kind, symbol, expression))
        return ca.MX(symbol)


def declarations_of(problem: OcpBase) -> Declarations:
    """What has been declared on a problem or a phase. For the package's other layers."""
    return problem._declarations


def own_mesh(ocp: Ocp) -> Mesh:
    """The mesh of a solve that is given none."""
    if ocp.mesh is not None:
        return checked_mesh(ocp.mesh)
    return MultipleShooting() if ocp._declarations.updates else Radau()


def checked_time(what: str, given: Any) -> float:
    if isinstance(given, np.ndarray | ca.DM) and np.size(given) == 1:
        given = np.asarray(given).item()
    if not isinstance(given, numbers.Real) or not np.isfinite(float(given)):
        raise ModelError(f"{what} is {given!r}. Give a finite number; a free tf is ox.Free(guess).")
    return float(given)


def final_time(
    owner: Declarations, name: str, given: float | Free, start: float, earliest: float
) -> tuple[ca.MX, float]:
    """The time's symbol and its guess. `start` is the guess for t0, and `earliest` its bound."""
    if not isinstance(given, Free):
        end = checked_time(name, given)
        if end <= start:
            raise ModelError(f"{name} = {end:g} is not after t0 = {start:g}. Give a later time.")
        return ca.MX(end), end
    lower, upper = earliest, np.inf
    if given.lower is not None and str(given.lower) != "-inf":
        lower = max(checked_time(f"The lower bound on {name}", given.lower), earliest)
    if given.upper is not None and str(given.upper) != "inf":
        upper = checked_time(f"The upper bound on {name}", given.upper)
    if given.guess is not None:
        guess = checked_time(f"The guess for {name}", given.guess)
    else:
        guess = (max(start, lower) + upper) / 2 if upper < np.inf else max(start, lower) + 1
    free = Quantity.declare(
        name, "variable", ca.MX.sym(name), guess=guess, lower=lower, upper=upper
    )
    end = min(max(guess, lower), upper)
    if end <= start:
        raise ModelError(
            f"The guess {name} = {end:g} is not after t0 = {start:g}. Give a later time."
        )
    owner.quantities.append(free)
    return free.symbol, end

"""The optimal-control problem, as the user declares it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.modeling.base import OcpBase, declarations_of
from ocp_ext.modeling.declarations import Declarations, Functional
from ocp_ext.modeling.dynamics import checked_equations, time_derivative
from ocp_ext.modeling.horizon import checked_time, final_time, widest_span
from ocp_ext.modeling.mesh import Mesh, MultipleShooting, Radau, checked_mesh
from ocp_ext.modeling.quantities import Expression, Free, Guess, Values, as_numbers

__all__ = ["Ocp", "declarations_of", "own_mesh"]

# A time may lie this many units in the last place outside the horizon, as 3 * 0.1 does at 0.3.
_TIME_ROUNDING = 4


class Ocp(OcpBase):
    """An optimal-control problem over the horizon from `t0` to `tf`.

    Declare its quantities, and write its equations in the CasADi `MX` symbols that come back.

    Args:
        tf: The final time: a number, or `Free(...)` if it is optimised.
        t0: The first time.
        mesh: The mesh of a solve that is given none. The default is `Radau(50, 3)`, or
            `MultipleShooting(50)` for a model with a `step`.

    Attributes:
        mesh: As given. It may be changed.

    Raises:
        ModelError: A time is not a finite number, or `tf` is not after `t0`.

    Examples:
        >>> ocp = ox.Ocp(tf=2)
        >>> x = ocp.state("x", initial=1)
        >>> u = ocp.control("u", lower=-1, upper=1)
        >>> ocp.dynamics(x, u)
        >>> ocp.minimize(ocp.integral(x**2 + u**2))
        >>> ox.solve(ocp)["u"](0.5)
    """

    def __init__(self, tf: float | Free, *, t0: float = 0.0, mesh: Mesh | None = None) -> None:
        start = checked_time("t0", t0)
        model = Declarations(ca.MX.sym("t"))
        end, _ = final_time(model, "tf", tf, start, start)
        self._begin(model, (ca.MX(start), end), mesh)

    def _begin(self, model: Declarations, span: tuple[ca.MX, ca.MX], mesh: Mesh | None) -> None:
        self._declarations = model
        self._span = span
        self.mesh = None if mesh is None else checked_mesh(mesh)

    @property
    def dt(self) -> ca.MX:
        """The length of a step, as a symbol for `step`."""
        return ca.MX(self._declarations.dt)

    def __getitem__(self, name: str) -> ca.MX:
        """Find a declared symbol, to add to a model that was built elsewhere.

        Args:
            name: That of a state, control, algebraic variable, variable, parameter, signal or
                output. A phase takes its own names with or without their prefix, and shared ones.

        Returns:
            The symbol, or for an output its expression.

        Raises:
            KeyError: Nothing has that name.
        """
        named = self._declarations.visible().named()
        for candidate in (f"{self._declarations.prefix}{name}", name):
            if isinstance(candidate, str) and candidate in named:
                return ca.MX(named[candidate][1])
        raise KeyError(unknown_name("declared name", name, self))

    def __iter__(self) -> Iterator[str]:
        """Go through the names that `ocp[name]` takes."""
        model = self._declarations
        return iter(dict.fromkeys(n.removeprefix(model.prefix) for n in model.visible().named()))

    def __repr__(self) -> str:
        named = self._declarations.named()
        listed = ""
        for kind in ("state", "control", "algebraic", "variable", "parameter", "signal", "output"):
            if names := [name for name, (own_kind, _) in named.items() if own_kind == kind]:
                listed += f"; {kind}s: {', '.join(names)}"
        return f"<Ocp from t = {self.t0} to {self.tf}{listed}>"

    def state(
        self,
        name: str,
        size: int = 1,
        *,
        initial: Values = None,
        final: Values = None,
        lower: Values = None,
        upper: Values = None,
        guess: Guess = None,
        scale: Values = None,
        unit: str = "",
        periodic: bool | Sequence[bool] = False,
    ) -> ca.MX:
        """Declare a quantity whose rate of change `dynamics` gives.

        Args:
            name: Its name in results. `parameters={name: value}` replaces its initial value.
            size: The number of entries.
            initial: Its value at `t0`: a number for all entries, a list in which None leaves an
                entry free, or an expression in parameters. A matrix is taken by columns.
            final: Its value at `tf`, in the same forms.
            lower: The lower bound at all times, in the same forms.
            upper: The upper bound at all times, in the same forms.
            guess: Where the solver starts: in the same forms, a Python function of time, or an
                expression in `t` and signals.
            scale: Its usual size. The default is found from the guess and the dynamics.
            unit: Its physical unit, such as "kg/s". It labels plots, and converts nothing.
            periodic: Whether it ends where it starts, for all entries or for each. In a phase,
                these are the ends of that phase.

        Returns:
            Its symbol, a column.

        Raises:
            ModelError: The name is taken, a setting has the wrong size, the bounds cross, or an
                end value lies outside them.
        """
        settings = {"initial": initial, "final": final, "lower": lower, "upper": upper}
        return self._declare(
            "state", name, size, unit, periodic, guess=guess, scale=scale, **settings
        )

    def control(
        self,
        name: str,
        size: int = 1,
        *,
        lower: Values = None,
        upper: Values = None,
        guess: Guess = None,
        scale: Values = None,
        unit: str = "",
    ) -> ca.MX:
        """Declare an input that is chosen at each time.

        Args:
            name: Its name in results.
            size: The number of entries.
            lower: The lower bound: a number for all entries, a list in which None leaves an
                entry free, or an expression in parameters.
            upper: The upper bound, in the same forms.
            guess: Where the solver starts: in the same forms, a Python function of time, or an
                expression in `t` and signals.
            scale: Its usual size. The default is found from the guess and the dynamics.
            unit: Its physical unit, such as "kg/s". It labels plots, and converts nothing.

        Returns:
            Its symbol, a column.

        Raises:
            ModelError: The name is taken, a setting has the wrong size, or the bounds cross.
        """
        return self._declare(
            "control", name, size, unit, lower=lower, upper=upper, guess=guess, scale=scale
        )

    def algebraic(
        self,
        name: str,
        size: int = 1,
        *,
        lower: Values = None,
        upper: Values = None,
        guess: Guess = None,
        scale: Values = None,
        unit: str = "",
    ) -> ca.MX:
        """Declare a quantity that an equality given to `subject_to` determines at each time.

        Args:
            name: Its name in results.
            size: The number of entries.
            lower: The lower bound: a number for all entries, a list in which None leaves an
                entry free, or an expression in parameters.
            upper: The upper bound, in the same forms.
            guess: Where the solver starts, in the forms that `control` takes. Under shooting,
                Newton's method starts from its value at `t0`.
            scale: Its usual size. The default is found from the guess and the dynamics.
            unit: Its physical unit, such as "kg/s". It labels plots, and converts nothing.

        Returns:
            Its symbol, a column.

        Raises:
            ModelError: The name is taken, a setting has the wrong size, or the bounds cross.
        """
        return self._declare(
            "algebraic", name, size, unit, lower=lower, upper=upper, guess=guess, scale=scale
        )

    def dynamics(self, state: Expression, rate: Expression) -> None:
        """Give the differential equation d(state)/dt = rate.

        Args:
            state: A state, some of its entries, or several states stacked or in a list.
            rate: An expression with as many entries.

        Raises:
            ModelError: `state` is no state, the sizes differ, or an entry is given twice.
        """
        model = self._declarations
        model.rates.update(checked_equations(model, "dynamics", state, rate))

    def step(self, state: Expression, next_value: Expression) -> None:
        """Give a state's value a time `ocp.dt` later, in the place of `dynamics`.

        Such a model needs a shooting mesh, with an interval for each step.

        Args:
            state: A state, some of its entries, or several states stacked or in a list.
            next_value: An expression with as many entries. It may hold `ocp.dt`, and sees
                controls, signals and time at the start of the step.

        Raises:
            ModelError: `state` is no state, the sizes differ, or an entry is given twice.
        """
        model = self._declarations
        model.updates.update(checked_equations(model, "step", state, next_value))

    def rate(self, expression: Expression) -> ca.MX:
        """Take the derivative in time, for bounds and costs on how fast something changes.

        A control whose rate is used is continuous, in all its entries, and
        `parameters={name: value}` gives its first value. In a model with a `step`, a held
        control stays held: its rate is the change from the move before, divided by the length
        of the interval, and that value is the move before the first.

        Args:
            expression: A control, a state, or an expression in these, time and constants.

        Returns:
            The derivative, in the expression's shape.

        Raises:
            ModelError: The expression holds a signal or an algebraic variable.

        Examples:
            >>> ocp.subject_to([-0.5 <= ocp.rate(u), ocp.rate(u) <= 0.5])
            >>> ocp.minimize(ocp.integral(x**2 + 0.1 * ocp.rate(u) ** 2))
        """
        model = self._declarations
        return time_derivative(model, model.expression(expression, "The argument of rate"))

    def integral(self, expression: Expression) -> ca.MX:
        """Take the integral over the horizon, by the mesh's own quadrature.

        Args:
            expression: The integrand.

        Returns:
            A symbol of the same shape, which any expression may hold, the dynamics included.

        Raises:
            ModelError: The expression holds another model's symbols.
        """
        return self._functional("integral", expression)

    def at_start(self, expression: Expression) -> ca.MX:
        """Take the value at `t0`.

        Args:
            expression: What is evaluated.

        Returns:
            A symbol of the same shape, which any expression may hold.

        Raises:
            ModelError: The expression holds another model's symbols.
        """
        return self._functional("at_start", expression)

    def at_end(self, expression: Expression) -> ca.MX:
        """Take the value at `tf`.

        Args:
            expression: What is evaluated.

        Returns:
            A symbol of the same shape, which any expression may hold.

        Raises:
            ModelError: The expression holds another model's symbols.
        """
        return self._functional("at_end", expression)

    def at(self, times: ArrayLike, expression: Expression) -> ca.MX:
        """Take the value at given times, whether or not they are on the mesh.

        Args:
            times: One time within the horizon, or a list of them in any order.
            expression: What is evaluated.

        Returns:
            For one time, a symbol of the expression's shape. For a list, a matrix with a column
            for each time.

        Raises:
            ModelError: A time is not a number, or lies outside the horizon.

        Examples:
            >>> ocp.subject_to(ocp.at(7.0, x) == 1, "waypoint")
        """
        model = self._declarations
        value = model.expression(expression, "The second argument of at")
        moments = as_numbers(times, "time given to at")
        if moments.size == 0 or moments.squeeze().ndim > 1:
            raise ModelError(
                f"at was given times of shape {moments.shape}. Give one time, or a list of them."
            )
        first, last = widest_span(model, *self._span)
        margin = _TIME_ROUNDING * np.spacing(np.abs(moments).max())
        outside = moments[(moments < first - margin) | (moments > last + margin)]
        if outside.size:
            raise ModelError(
                f"at was given t = {outside[0]:g}, outside the horizon from {first:g} to "
                f"{last:g}. Give a time within it."
            )
        shape = value.shape if moments.ndim == 0 else (value.numel(), moments.size)
        symbol = ca.MX.sym(_label("at", value), *shape)
        inside = tuple(np.clip(moments.ravel(), first, last).tolist())
        model.functionals.append(Functional("at", symbol, value, inside))
        return ca.MX(symbol)

    def peak(self, expression: Expression) -> ca.MX:
        """Take the largest value over time, among the points at which constraints hold.

        A peak can be minimised, or bounded from above. The smallest value is `-peak(-e)`. A solve
        refuses a problem that would gain from a larger peak, such as one that maximises it.

        Args:
            expression: What is searched. Each entry has a peak of its own.

        Returns:
            A symbol with as many entries, in a column.

        Raises:
            ModelError: The expression holds another model's symbols.

        Examples:
            >>> ocp.minimize(ocp.integral(price * power) + charge * ocp.peak(power))
        """
        value = self._declarations.expression(expression, "The argument of peak")
        return self._functional("peak", ca.vec(value))

    def _functional(self, kind: str, given: Expression) -> ca.MX:
        expression = self._declarations.expression(given, f"The argument of {kind}")
        symbol = ca.MX.sym(_label(kind, expression), *expression.shape)
        self._declarations.functionals.append(Functional(kind, symbol, expression))
        return ca.MX(symbol)


def own_mesh(ocp: Ocp) -> Mesh:
    """Return the mesh of a solve that is given none."""
    if ocp.mesh is not None:
        return checked_mesh(ocp.mesh)
    return MultipleShooting() if declarations_of(ocp).updates else Radau()


def _label(kind: str, expression: ca.MX) -> str:
    """Name a functional's symbol for messages, such as "integral(u)" or "at_end(...)"."""
    return f"{kind}({expression.name() if expression.is_symbolic() else '...'})"

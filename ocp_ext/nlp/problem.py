"""The nonlinear program that every front end produces and every general plugin solves."""

from __future__ import annotations

import threading
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.nlp.compiled import CompiledElement
from ocp_ext.nlp.element import Element
from ocp_ext.nlp.pickling import Picklable
from ocp_ext.nlp.scaling import Scaling, gradient_scaling
from ocp_ext.nlp.sparsity import JacobianPattern
from ocp_ext.trajectory import Trajectory

if TYPE_CHECKING:
    from ocp_ext.nlp.evaluator import Evaluator


@dataclass(frozen=True, eq=False)
class Instance:
    """The numbers that may change between solves of one program, without scale factors.

    Attributes:
        guess: The starting values of the variables.
        lbx: The lower bounds of the variables.
        ubx: The upper bounds of the variables.
        lbg: The lower bounds of the constraints.
        ubg: The upper bounds of the constraints.
        data: The parameters and constants, which the elements read by index.
        offset: The constant part of (f, g).
        multipliers: A guess for `lam_x` and `lam_g`.
        parameters: The parameters' values, as the user would give them.
    """

    guess: Array
    lbx: Array
    ubx: Array
    lbg: Array
    ubg: Array
    data: Array
    offset: Array | None = None
    multipliers: tuple[Array, Array] | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Point:
    """Variables and multipliers, with CasADi's signs: ∇f + Jᵀ lam_g + lam_x = 0.

    A multiplier is positive at an active upper bound, and negative at an active lower bound.

    Attributes:
        x: The values of the variables.
        lam_x: The multipliers of the variables' bounds, one for each variable.
        lam_g: The multipliers of the constraints, one for each constraint.
    """

    x: Array
    lam_x: Array
    lam_g: Array


@dataclass(frozen=True, eq=False)
class NamedResults:
    """A point in the user's own names. It is plain data, so it can be saved or pickled."""

    trajectories: Mapping[str, Trajectory] = field(default_factory=dict)
    costates: Mapping[str, Trajectory] = field(default_factory=dict)
    multipliers: Mapping[str, Trajectory] = field(default_factory=dict)
    hamiltonian: Trajectory | None = None


@dataclass(frozen=True, eq=False)
class SetMembership:
    """At each of several times, some variables lie in a convex set.

    Attributes:
        name: The user's name for the constraint.
        set: The convex set.
        variables: The indices of the variables, with the shape (times, entries).
        fractions: The times, as fractions of the horizon.
        rows: The indices of the ordinary constraints that say the same, with the shape
            (times, constraints). None if the set has no such form.
    """

    name: str
    set: Any
    variables: Indices
    fractions: Array
    rows: Indices | None


class Nlp(Picklable):
    """A nonlinear program: minimise f(x) subject to lbg ≤ g(x) ≤ ubg and lbx ≤ x ≤ ubx.

    Only `from_nl`, `n` and `m` are public. Inside, (f, g) is a linear part plus a sum of elements,
    which are small nonlinear functions evaluated at many points. A front end subclasses `Nlp` to
    name the variables and constraints, and to read points in its own terms.

    Attributes:
        n: The number of variables.
        m: The number of constraints.
    """

    sets: Sequence[SetMembership] = ()

    def __init__(
        self,
        linear: sparse.csr_array,
        elements: Sequence[Element],
        default: Instance,
        *,
        maximize: bool = False,
    ) -> None:
        self.linear = linear  # (1 + constraints, variables); row 0 is the objective
        self.elements = tuple(elements)
        self.default = default
        self.maximize = maximize  # f is then the negative of the user's objective
        self.m = int(linear.shape[0]) - 1
        self.n = int(linear.shape[1])
        # Whatever other layers derive from the structure alone, and want to keep.
        self.cache: dict[Any, Any] = {}

    @classmethod
    def from_nl(cls, path: str | PathLike[str]) -> Nlp:
        """Read a nonlinear program from an AMPL `.nl` file.

        Args:
            path: The `.nl` file, in text form. Variables and constraints take their names from the
                `.col` and `.row` files beside it, if there are any.

        Returns:
            A problem for `ox.solve`, `ox.Solver` or `ox.compare`.

        Raises:
            ModelError: The file cannot be opened, is damaged, or holds what cannot be solved.

        Examples:
            >>> sol = ox.solve(ox.Nlp.from_nl("model.nl"))  # doctest: +SKIP
        """
        from ocp_ext.frontends.ampl.nlp import read_nl

        return read_nl(path)

    @cached_property
    def compiled(self) -> tuple[CompiledElement, ...]:
        """The elements, each with the functions for its values and derivatives."""
        return tuple(CompiledElement(element) for element in self.elements)

    @cached_property
    def jacobian_pattern(self) -> JacobianPattern:
        """Where the first derivatives of the objective and the constraints may be nonzero."""
        return JacobianPattern(self.linear, self.compiled)

    @cached_property
    def used_variables(self) -> Mask:
        """The variables on which the objective or some constraint depends."""
        pattern = self.jacobian_pattern
        in_constraints = np.bincount(pattern.rows.columns, minlength=self.n) > 0
        return np.asarray(in_constraints | (np.diff(pattern.gradient.indptr) > 0))

    @property
    def lock(self) -> AbstractContextManager[bool]:
        """The lock held during a solve, since threads that share a program share its arrays."""
        lock: AbstractContextManager[bool] = self.cache.setdefault("lock", threading.RLock())
        return lock

    def missing_hessian(self) -> str | None:
        """Why there are no exact second derivatives, or None if there are."""
        return next(filter(None, (part.missing_hessian for part in self.compiled)), None)

    def has_true_hessian(self) -> bool:
        """Whether there are exact second derivatives, and not CasADi's finite differences."""
        differenced = any(part.foreign_differences for part in self.compiled)
        return not differenced and self.missing_hessian() is None

    def variable_name(self, index: int) -> str:
        """The name by which messages call a variable."""
        return f"x[{index}]"

    def constraint_name(self, index: int) -> str:
        """The name by which messages call a constraint."""
        return f"g[{index}]"

    def for_parameters(self, parameters: Mapping[str, Any]) -> Nlp:
        """This program, or a rebuilt one if its functions have some of these values built in."""
        return self

    def parameter_value(self, key: Any, instance: Instance) -> Array:
        """The value in `instance` of what `key` names, shaped as `parameters=` takes it."""
        raise ModelError(unknown_name("parameter", key, ()))

    def instance(self, parameters: Mapping[str, Any]) -> Instance:
        """The numbers for one solve, with `parameters` in the place of their defaults."""
        if parameters:
            raise ModelError(unknown_name("parameter", next(iter(parameters)), ()))
        return self.default

    def scaling(self, evaluator: Evaluator, x: Array) -> Scaling:
        """Scale factors that make the problem of order one near `x`. `evaluator` is unscaled."""
        return gradient_scaling(evaluator, x)

    def given_scale_factors(self) -> tuple[Array, Array]:
        """The user's own factors for the variables, and for (f, g). NaN where there is none."""
        return np.full(self.n, np.nan), np.full(1 + self.m, np.nan)

    def quantities(self, instance: Instance) -> Indices:
        """A label for each variable, shared by those that are one quantity at different times."""
        return np.arange(self.n)

    def named_variables(self) -> dict[str, Indices]:
        """For each named quantity, a variable for each of its entries."""
        return {}

    def as_written(self, instance: Instance) -> tuple[Nlp, Instance]:
        """The program before any presolve. Its points are numbered as `postsolve` gives them."""
        return self, instance

    def projector(self, member: SetMembership, instance: Instance) -> Any:
        """One of `sets`, fixed at its times. Its `project` takes and gives (entries, times)."""
        raise NotImplementedError

    def start_from(self, point: Point, earlier: NamedResults, instance: Instance) -> Point:
        """Carry an earlier result, perhaps of another discretisation, over to this program."""
        if len(point.x) != self.n:
            raise ModelError(
                f"The start has {len(point.x)} variables, but this problem has {self.n}. "
                "Give a solution of the same model."
            )
        lam_g = point.lam_g if len(point.lam_g) == self.m else np.zeros(self.m)
        return Point(point.x, point.lam_x, lam_g)

    def reported_objective(self, objective: float, point: Point, instance: Instance) -> float:
        """The objective as the user stated it, where the program minimises a stand-in."""
        return objective

    def postsolve(self, point: Point, g: Array, instance: Instance) -> tuple[Point, Array]:
        """Renumber a point and its constraint values from this program's order to the user's."""
        return point, g

    def presolve(self, point: Point, instance: Instance) -> Point:
        """Renumber a point from the user's order to this program's: the reverse of `postsolve`."""
        return point

    def read(self, point: Point, instance: Instance) -> NamedResults:
        """The point in the user's names."""
        return NamedResults()

    def value(self, expression: Any, point: Point, instance: Instance) -> Any:
        """One of the user's expressions at the point."""
        raise ModelError("This problem has no symbols to evaluate. Use the solution's x and g.")

    def dual(self, constraint: Any, point: Point, instance: Instance) -> Any:
        """The multiplier of one of the user's constraints."""
        raise ModelError("This problem has no constraint objects. Use the solution's lam_g.")

    def advice(self, evaluator: Evaluator, x: Array) -> str:
        """Further advice for the error message when the scaled start `x` cannot be evaluated."""
        return ""

    def details(self) -> dict[str, Any]:
        """Entries for `Solution.details` that say how the user's problem became this program."""
        return {}

    def write_back(self, point: Point, instance: Instance) -> None:
        """Write a checked optimum back into the user's model, where its library expects that."""

    def __getstate__(self) -> dict[str, Any]:
        # Whatever can be derived again is left out of a pickle.
        derived = ("compiled", "jacobian_pattern")
        return {**{k: v for k, v in vars(self).items() if k not in derived}, "cache": {}}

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
    """The numbers that may change between solves, in the user's units."""

    guess: Array
    lbx: Array
    ubx: Array
    lbg: Array
    ubg: Array
    data: Array  # parameters and constants, which elements index
    offset: Array | None = None  # the constant part of (f, g)
    multipliers: tuple[Array, Array] | None = None  # a guess for lam_x and lam_g
    parameters: Mapping[str, Any] = field(default_factory=dict)  # as the user would give them


@dataclass(frozen=True, eq=False)
class Point:
    """Variables and multipliers, with CasADi's signs: ∇f + Jᵀ lam_g + lam_x = 0."""

    x: Array
    lam_x: Array
    lam_g: Array


@dataclass(frozen=True, eq=False)
class NamedResults:
    """A point in the user's own names. Plain data, so it can be saved and sent to a process."""

    trajectories: Mapping[str, Trajectory] = field(default_factory=dict)
    costates: Mapping[str, Trajectory] = field(default_factory=dict)
    multipliers: Mapping[str, Trajectory] = field(default_factory=dict)
    hamiltonian: Trajectory | None = None


@dataclass(frozen=True, eq=False)
class SetMembership:
    """At each of several times, some variables lie in a convex set."""

    name: str
    set: Any
    variables: Indices  # (times, entries)
    fractions: Array  # of the horizon
    rows: Indices | None  # the same as ordinary constraints, (times, rows), if the set has any


class Nlp(Picklable):
    """min f(x) with lbg ≤ g(x) ≤ ubg and lbx ≤ x ≤ ubx, where (f, g) is linear plus elements.

    A front end subclasses it to name the variables and rows, and to read points in its own terms.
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
        self.linear = linear  # (1 + rows, variables); row 0 is the objective
        self.elements = tuple(elements)
        self.default = default
        self.maximize = maximize  # f is then the negative of the user's objective
        self.m, self.n = int(linear.shape[0]) - 1, int(linear.shape[1])
        # Whatever other layers derive from the structure alone, and want to keep.
        self.cache: dict[Any, Any] = {}

    @classmethod
    def from_nl(cls, path: str | PathLike[str]) -> Nlp:
        """Read an AMPL `.nl` file."""
        from ocp_ext.frontends.ampl.nlp import read_nl

        return read_nl(path)

    @cached_property
    def compiled(self) -> tuple[CompiledElement, ...]:
        return tuple(CompiledElement(element) for element in self.elements)

    @cached_property
    def jacobian_pattern(self) -> JacobianPattern:
        return JacobianPattern(self.linear, self.compiled)

    @cached_property
    def used_variables(self) -> Mask:
        """The variables on which the objective or some constraint depends."""
        pattern = self.jacobian_pattern
        in_constraints = np.bincount(pattern.rows.columns, minlength=self.n) > 0
        return np.asarray(in_constraints | (np.diff(pattern.gradient.indptr) > 0))

    @property
    def lock(self) -> AbstractContextManager[bool]:
        """Held during a solve. Threads that share a program share its work arrays too."""
        lock: AbstractContextManager[bool] = self.cache.setdefault("lock", threading.RLock())
        return lock

    def missing_hessian(self) -> str | None:
        """Why there are no exact second derivatives, or None if there are."""
        return next(filter(None, (part.missing_hessian for part in self.compiled)), None)

    def has_true_hessian(self) -> bool:
        """Whether there are second derivatives, and not merely CasADi's differences."""
        differenced = any(part.foreign_differences for part in self.compiled)
        return not differenced and self.missing_hessian() is None

    def variable_name(self, index: int) -> str:
        return f"x[{index}]"

    def constraint_name(self, index: int) -> str:
        return f"g[{index}]"

    def for_parameters(self, parameters: Mapping[str, Any]) -> Nlp:
        """This program, or a twin where some of these values are built into its functions."""
        return self

    def parameter_value(self, key: Any, instance: Instance) -> Array:
        """The value in `instance` of what `key` names, shaped as `parameters=` takes it."""
        raise ModelError(unknown_name("parameter", key, ()))

    def instance(self, parameters: Mapping[str, Any]) -> Instance:
        """The numbers for one solve, with `parameters` in the place of their defaults."""
        for name in parameters:
            raise ModelError(unknown_name("parameter", name, ()))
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
        """A point and its rows as the user numbers them, where that differs from this program."""
        return point, g

    def presolve(self, point: Point, instance: Instance) -> Point:
        """The reverse of `postsolve`."""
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
        """What else to say of a scaled start that cannot be evaluated."""
        return ""

    def details(self) -> dict[str, Any]:
        """What the result should say of how the problem was lowered."""
        return {}

    def write_back(self, point: Point, instance: Instance) -> None:
        """Write a checked optimum back into the user's model, where that is the custom."""

    def __getstate__(self) -> dict[str, Any]:
        derived = ("compiled", "jacobian_pattern")
        return {**{k: v for k, v in vars(self).items() if k not in derived}, "cache": {}}

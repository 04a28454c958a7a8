"""The result of every solve."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.files import write_atomically
from ocp_ext.io import csv_writer
from ocp_ext.nlp.pickling import Picklable
from ocp_ext.nlp.problem import NamedResults, Point
from ocp_ext.nlp.status import Status
from ocp_ext.solution.context import SolveContext as SolveContext
from ocp_ext.solution.records import Attempt, Iterate, ScaleFactors
from ocp_ext.trajectory import Trajectory

if TYPE_CHECKING:
    from ocp_ext.solution.accuracy import Accuracy
    from ocp_ext.solution.simulation import Verification


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Picklable):
    """A point, and what is known of it. Everything is in the user's units, but `optimality`.

    Attributes:
        objective: With the user's sign.
        lam_x, lam_g: CasADi's signs; a maximised objective is minimised with its sign turned.
        violation: The most by which a constraint or bound is missed.
        optimality: The largest error in the optimality conditions of the scaled problem.
        evaluations: Counts, by kind: function, jacobian, hessian, black_box, and so on.
        times: Seconds: build, solve, total, and within solve, model.
        details: What is particular to the plugin. Each is also an attribute.
    """

    plugin: str
    status: Status
    message: str
    objective: float
    x: Array
    g: Array
    lam_x: Array
    lam_g: Array
    violation: float
    optimality: float
    iterations: int
    evaluations: Mapping[str, int]
    times: Mapping[str, float]
    history: tuple[Iterate, ...]
    details: Mapping[str, Any]
    attempts: tuple[Attempt, ...] = ()
    scale_factors: ScaleFactors | None = None
    _source: SolveContext | NamedResults = field(default_factory=NamedResults)
    _figure: Callable[[], Any] | None = None  # draws the plugin's own, in the place of the usual
    _accuracy: Accuracy | None = None  # where the driver has estimated it already

    @property
    def success(self) -> bool:
        """Whether a fresh evaluation found the point feasible and optimal to the tolerance."""
        return self.status is Status.SUCCESS

    @property
    def _point(self) -> Point:
        return Point(self.x, self.lam_x, self.lam_g)

    @cached_property
    def _reading(self) -> NamedResults:
        source = self._source
        return (
            source.nlp.read(self._point, source.instance)
            if isinstance(source, SolveContext)
            else source
        )

    @cached_property
    def _assessment(self) -> Accuracy | None:
        if self._accuracy is not None or not isinstance(self._source, SolveContext):
            return self._accuracy
        from ocp_ext.solution.accuracy import assess

        return assess(self._source, self._point)

    @property
    def mesh_error(self) -> float | None:
        """The estimated error of the discretisation. None for a problem that has no mesh.

        It is the largest error that one interval adds to a state or an integral, relative to that
        one's size, or by which a constraint is missed between the mesh's points.
        """
        if "mesh_error" in self.details:  # as `refine` measured it
            return float(self.details["mesh_error"])
        return None if self._assessment is None else self._assessment.mesh_error

    @property
    def trajectories(self) -> Mapping[str, Trajectory]:
        """Everything that `solution[name]` gives."""
        return self._reading.trajectories

    def __getitem__(self, name: Any) -> Trajectory:
        return _look_up(self.trajectories, name, "state, control or variable")

    def __contains__(self, name: object) -> bool:
        return name_of(name) in self.trajectories

    def __iter__(self) -> Iterator[str]:
        return iter(self.trajectories)

    def costate(self, name: Any) -> Trajectory:
        """The costate λ of a state, where H = running cost + λᵀ dynamics."""
        return _look_up(self._reading.costates, name, "state with a costate")

    def multiplier(self, name: str) -> Trajectory:
        """The multiplier of a named constraint; per unit of time for a path constraint."""
        return _look_up(self._reading.multipliers, name, "constraint")

    @property
    def hamiltonian(self) -> Trajectory:
        """H = running cost + λᵀ dynamics, over time."""
        if self._reading.hamiltonian is None:
            raise ModelError("Only the solution of an Ocp has a Hamiltonian.")
        return self._reading.hamiltonian

    @property
    def tf(self) -> float:
        """The final time."""
        spans = [path.breakpoints[[0, -1]] for path in self.trajectories.values()]
        if all(start == end for start, end in spans):
            raise ModelError("This problem has no time, and so no final time.")
        return max(float(end) for _, end in spans)

    def value(self, expression: Any) -> Any:
        """An expression in the model's symbols: numbers, or a trajectory if it varies in time."""
        origin = self._origin("value")
        return origin.nlp.value(expression, self._point, origin.instance)

    def dual(self, constraint: Any) -> Any:
        """The multiplier of an Opti or Pyomo constraint, with that tool's sign."""
        origin = self._origin("dual")
        return origin.nlp.dual(constraint, self._point, origin.instance)

    def verify(self) -> Verification:
        """Simulate the controls with an adaptive integrator, and report each state's error."""
        from ocp_ext.solution.simulation import verify

        return verify(self)

    def _origin(self, method: str) -> SolveContext:
        if not isinstance(self._source, SolveContext):
            raise ModelError(
                f"{method}() needs the model's symbols, which this solution lacks, as after "
                "loading or a move between processes. Solve the model with start= this solution."
            )
        return self._source

    def plot(self, file: str | PathLike[str] | None = None) -> Any:
        """A Matplotlib figure of the trajectories and the convergence, saved to `file` if given."""
        from ocp_ext.report import plots

        if self._figure is not None:
            return plots.finish(self._figure(), file)
        return plots.finish(plots.overview({self.plugin: (self.trajectories, self.history)}), file)

    def to_csv(
        self, file: str | PathLike[str], times: ArrayLike | None = None, *, costates: bool = False
    ) -> None:
        """Write the trajectories, at `times` or at the mesh's own points.

        A problem without time gives a row for each variable.
        """
        paths = dict(self.trajectories)
        if costates:
            paths.update({f"costate of {n}": path for n, path in self._reading.costates.items()})
        if times is not None or any(path.kind != "constant" for path in paths.values()):
            if not paths:
                raise ModelError("This problem has no time. Leave times= out.")
            write_atomically(file, csv_writer.trajectory_table(paths, times))
            return
        name = (
            self._source.nlp.variable_name
            if isinstance(self._source, SolveContext)
            else "x[{}]".format
        )
        names = [name(index) for index in range(len(self.x))]
        write_atomically(file, csv_writer.variable_table(names, self.x, self.lam_x))

    def save(self, file: str | PathLike[str]) -> None:
        """Write everything but the model, as JSON that `ox.load` reads."""
        from ocp_ext.solution.saving import save

        save(self, file)

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["details"][name]
        except KeyError:
            # With these two, Python's traceback suggests the nearest name.
            raise AttributeError(
                f"This Solution has no attribute {name!r}.", name=name, obj=self
            ) from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.details]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_source": self._reading, "_accuracy": self._assessment}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def __repr__(self) -> str:
        return (
            f"<Solution by {self.plugin}: {self.status.name.lower()}, objective "
            f"{self.objective:.8g}, violation {self.violation:.1e}, {self.iterations} iterations>"
        )


@dataclass(frozen=True)
class Internals:
    """The parts of a solution that the package's other layers use, and users do not."""

    solution: Solution

    @property
    def point(self) -> Point:
        """The variables and multipliers, in the user's units and numbering."""
        return self.solution._point

    @property
    def results(self) -> NamedResults:
        """The trajectories, costates and multipliers."""
        return self.solution._reading

    @property
    def context(self) -> SolveContext | None:
        """The program that was solved. None after loading, or a move between processes."""
        source = self.solution._source
        return source if isinstance(source, SolveContext) else None

    @property
    def accuracy(self) -> Accuracy | None:
        """The verdict on the discretisation. None for a problem that has no mesh."""
        return self.solution._assessment

    @property
    def figure(self) -> Callable[[], Any] | None:
        """The function that draws the plugin's own figure, if it has one."""
        return self.solution._figure

    def require_context(self, method: str) -> SolveContext:
        """The program that was solved. Raises `ModelError`, naming `method`, if it is gone."""
        return self.solution._origin(method)


def failure(plugin: str, error: BaseException | str, **details: Any) -> Solution:
    """Stands for a solve that gave no point, among others that did."""
    if isinstance(error, BaseException):
        error = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
    none, nan = np.zeros(0), float("nan")
    vectors = none, none, none, none
    return Solution(plugin, Status.ERROR, error, nan, *vectors, nan, nan, 0, {}, {}, (), details)


def name_of(key: Any) -> str:
    """`key` is a name, a CasADi symbol or a Pyomo component."""
    if isinstance(key, ca.SX) and key.numel() > 1 and key.is_symbolic():
        return str(key[0].name()).removesuffix("_0")  # only its entries have names
    name = getattr(key, "name", key)
    if callable(name):
        name = name() if key.is_symbolic() else key
    return str(name)


def _look_up(found: Mapping[str, Trajectory], key: Any, kind: str) -> Trajectory:
    name = name_of(key)
    if name not in found:
        raise KeyError(unknown_name(kind, name, found))
    return found[name]

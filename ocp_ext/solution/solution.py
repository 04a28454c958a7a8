"""The result of every solve.

The modules that estimate, simulate, differentiate, draw and save are imported when they are first
used, which keeps `import ocp_ext` quick.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.files import write_atomically
from ocp_ext.io import csv_writer
from ocp_ext.nlp.pickling import Picklable
from ocp_ext.nlp.problem import NamedResults, Point
from ocp_ext.nlp.status import Status
from ocp_ext.report.tables import as_data_frame, as_html
from ocp_ext.solution.context import SolveContext as SolveContext
from ocp_ext.solution.names import final_time, look_up
from ocp_ext.solution.names import name_of as name_of
from ocp_ext.solution.records import Attempt, Iterate, ScaleFactors
from ocp_ext.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from ocp_ext.solution.accuracy import Accuracy
    from ocp_ext.solution.sensitivity import Differentiator, Sensitivity
    from ocp_ext.solution.simulation import Verification


class _DocumentedDetails:
    """Tells type checkers of the entries of `details` that the manual reads as attributes."""

    mesh: Any  # of an Ocp: a Mesh, or for phases a dictionary of them
    rounds: Any  # refine
    blocks: Any  # CasADi, Pyomo and AMPL models
    linking: tuple[str, ...]
    partition: Mapping[int, int]
    quadrature: Any
    hessian: str  # the IPOPT plugins
    ipopt_status: str
    filter: Any  # the filter SQP
    path: Any  # the limited integrator
    switched_at: Any
    steps: Any  # the convex active set
    sweeps: Any
    runs: Any  # ISOPE


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Picklable, _DocumentedDetails):
    """A point, and what is known of it. Everything is in the user's units, but `optimality`.

    Index it by a name or a symbol for that quantity's `Trajectory`, as in `solution["x"](2.5)`.

    Attributes:
        plugin: The name of the plugin that found the point.
        status: How the solve ended.
        message: The same in words, with what to do about a failure.
        objective: With the user's sign.
        x: The variables of the nonlinear program.
        g: Its constraints' values.
        lam_x: The multipliers of the variables' bounds, with CasADi's signs. A maximised objective
            is minimised with its sign turned.
        lam_g: The multipliers of the constraints, likewise.
        violation: The most by which a constraint or bound is missed.
        optimality: The largest KKT residual of the scaled problem.
        iterations: Over all attempts.
        evaluations: Counts, by kind: function, jacobian, hessian, black_box, and so on.
        times: Seconds: build, solve, total, and within solve, model.
        history: An entry for each iteration.
        details: What is particular to the plugin or the problem. Each is also an attribute.
        attempts: Every run of a plugin, with its reason.
        scale_factors: What each quantity was divided by, where the problem was scaled.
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
    # These two are found on demand while there is a context, and stored when it is left behind.
    _accuracy: Accuracy | None = None
    _active: tuple[str, ...] = ()

    @property
    def success(self) -> bool:
        """Whether a fresh evaluation found the point feasible and optimal to the tolerance."""
        return self.status is Status.SUCCESS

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

    @property
    def hamiltonian(self) -> Trajectory:
        """H = running cost + λᵀ dynamics, over time."""
        if self._reading.hamiltonian is None:
            raise ModelError("Only the solution of an Ocp has a Hamiltonian.")
        return self._reading.hamiltonian

    @property
    def tf(self) -> float:
        """The final time."""
        return final_time(self.trajectories)

    def __getitem__(self, name: object) -> Trajectory:
        return look_up(self.trajectories, name, "state, control or variable")

    def __contains__(self, name: object) -> bool:
        return name_of(name) in self.trajectories

    def __iter__(self) -> Iterator[str]:
        return iter(self.trajectories)

    def costate(self, name: object) -> Trajectory:
        """Give the costate λ of a state, where H = running cost + λᵀ dynamics.

        Args:
            name: The state's name or symbol.

        Returns:
            The sensitivity of the cost to that state, over time.

        Raises:
            KeyError: There is no such state.
        """
        return look_up(self._reading.costates, name, "state with a costate")

    def multiplier(self, name: str) -> Trajectory:
        """Give the multiplier of a constraint, or of a quantity's bounds.

        Args:
            name: The constraint's or the quantity's.

        Returns:
            Per unit of time for a path constraint, and otherwise a constant. It is positive at an
                upper bound.

        Raises:
            KeyError: There is no such constraint.
        """
        return look_up(self._reading.multipliers, name, "constraint")

    def value(self, expression: Any, substitutions: Sequence[ca.MX] = ()) -> Any:
        """Evaluate an expression at this solution.

        Args:
            expression: In the model's own CasADi symbols or Pyomo components.
            substitutions: For a `casadi.Opti`, equations such as `x == 3`, or `opti.initial()`,
                that override the result.

        Returns:
            Numbers, or a `Trajectory` if it varies in time.

        Raises:
            ModelError: It holds another model's symbol, or the solution was loaded from a file.
        """
        if len(substitutions):
            from ocp_ext.solution.casadi_results import substituted_value

            return substituted_value(self.opti, expression, substitutions)
        context = self._origin("value")
        return context.nlp.value(expression, self._point, context.instance)

    def dual(self, constraint: object) -> Any:
        """Give the multiplier of an Opti or Pyomo constraint.

        Args:
            constraint: The very object that the model was given.

        Returns:
            Numbers with that tool's sign, or a dictionary for an indexed constraint.

        Raises:
            ModelError: It is no constraint of this problem, or the solution was loaded from a file.
        """
        context = self._origin("dual")
        return context.nlp.dual(constraint, self._point, context.instance)

    @property
    def opti(self) -> ca.Opti:
        """A copy of the `casadi.Opti` that holds this result, as after its own solve."""
        from ocp_ext.solution.casadi_results import solved_opti

        return solved_opti(self._origin("opti"), self._point)

    def value_variables(self) -> list[ca.MX]:
        """Give the variables of a `casadi.Opti`.

        Returns:
            Equations that `opti.set_initial` takes.
        """
        return [equation for equation in self.opti.value_variables() if equation.numel()]

    def value_parameters(self) -> list[ca.MX]:
        """Give the parameters of a `casadi.Opti`.

        Returns:
            Equations that `opti.set_value` takes.
        """
        return [equation for equation in self.opti.value_parameters() if equation.numel()]

    def stats(self) -> dict[str, Any]:
        """Give the figures of the solve, under the names of CasADi's `stats()`.

        Returns:
            `success`, `return_status`, `iter_count`, `iterations`, and counts of evaluations.
        """
        from ocp_ext.solution.casadi_results import statistics

        return statistics(self)

    def verify(self) -> Verification:
        """Simulate the controls with an adaptive integrator, and compare.

        Returns:
            Each state's error, the objective and the integrals that the controls really achieve,
                and by how much they miss the constraints.

        Raises:
            ModelError: The problem has no dynamics, or the solution was loaded from a file.
        """
        from ocp_ext.solution.simulation import verify

        return verify(self._origin("verify"), self._point)

    def sensitivity(self, name: object) -> Sensitivity:
        """Differentiate the optimum by a parameter or an initial state, without solving again.

        Args:
            name: A key that `parameters=` takes, or one entry of it, as in "x[0]".

        Returns:
            The derivatives of the objective and of every trajectory.

        Raises:
            ModelError: There is no such parameter, or the solution is no success, or it was loaded
                from a file.

        Warns:
            UserWarning: The active set is degenerate, so the derivatives are one-sided.

        Examples:
            >>> ocp = ox.Ocp(tf=1.0)
            >>> x = ocp.state("x", initial=1)
            >>> u = ocp.control("u")
            >>> ocp.dynamics(x, u)
            >>> ocp.minimize(ocp.integral(x**2 + u**2))
            >>> round(ox.solve(ocp).sensitivity("x").objective, 5)
            1.52319
        """
        if not self.success:
            raise ModelError(f"Only an optimum has a sensitivity. {self.message}")
        found = self._differentiator.by(name)
        if found.degenerate:
            warnings.warn(found.warning, stacklevel=2)
        return found

    def summary(self) -> str:
        """Describe the result in a few lines.

        Returns:
            The status, the objective, the accuracy, the active bounds and constraints, and every
                attempt, as text to print.
        """
        from ocp_ext.solution.summary import as_lines

        return as_lines(self._facts(), self._active_bounds, self.attempts)

    def plot(self, file: str | PathLike[str] | None = None) -> Figure:
        """Draw the trajectories and the convergence.

        Args:
            file: Where to save the figure, if anywhere. Its suffix gives the format.

        Returns:
            The Matplotlib figure.
        """
        from ocp_ext.report import plots

        if self._figure is not None:
            return plots.finish(self._figure(), file)
        return plots.finish(plots.overview({self.plugin: (self.trajectories, self.history)}), file)

    def to_csv(
        self, file: str | PathLike[str], times: ArrayLike | None = None, *, costates: bool = False
    ) -> None:
        """Write a row for each time, or for a problem without time a row for each variable.

        Args:
            file: Where to write.
            times: The default is the mesh's own points.
            costates: Whether to add a column for each costate.

        Raises:
            ModelError: A time lies outside the horizon.
        """
        if paths := self._columns(times, costates):
            write_atomically(file, csv_writer.trajectory_table(paths, times))
        else:
            write_atomically(file, csv_writer.variable_table(self._names(), self.x, self.lam_x))

    def to_pandas(
        self, times: ArrayLike | None = None, *, costates: bool = False
    ) -> pandas.DataFrame:
        """Make the table of `to_csv` as a DataFrame.

        Args:
            times: The default is the mesh's own points.
            costates: Whether to add a column for each costate.

        Returns:
            A frame indexed by time, or for a problem without time by the variables' names.

        Raises:
            ModelError: A time lies outside the horizon.
            ImportError: pandas is not installed.
        """
        columns: Mapping[str, Any]
        if paths := self._columns(times, costates):
            columns = csv_writer.trajectory_columns(paths, times)
        else:
            columns = {"variable": self._names(), "value": self.x, "multiplier": self.lam_x}
        return as_data_frame(columns).set_index(next(iter(columns)))

    def save(self, file: str | PathLike[str]) -> None:
        """Write everything but the model, as JSON that `ox.load` reads.

        Args:
            file: Where to write. A failure leaves an earlier file as it was.

        Raises:
            ModelError: The solution is too large for one file.
        """
        from ocp_ext.solution.saving import write

        public = {f.name: getattr(self, f.name) for f in fields(self) if f.name[0] != "_"}
        derived = {
            "reading": self._reading,
            "figure": self._figure,
            "accuracy": self._assessment,
            "active": self._active_bounds,
        }
        write(file, {**public, **derived})

    @property
    def _point(self) -> Point:
        return Point(self.x, self.lam_x, self.lam_g)

    @cached_property
    def _reading(self) -> NamedResults:
        if not isinstance(self._source, SolveContext):
            return self._source
        return self._source.nlp.read(self._point, self._source.instance)

    @cached_property
    def _assessment(self) -> Accuracy | None:
        if self._accuracy is not None or not isinstance(self._source, SolveContext):
            return self._accuracy
        from ocp_ext.solution.accuracy import assess

        return assess(self._source, self._point)

    @cached_property
    def _active_bounds(self) -> tuple[str, ...]:
        if not isinstance(self._source, SolveContext):
            return self._active
        from ocp_ext.solution.summary import active_bounds

        return active_bounds(self._source, self._point, self.g)

    @cached_property
    def _differentiator(self) -> Differentiator:
        from ocp_ext.solution.sensitivity import Differentiator

        return Differentiator(self._origin("sensitivity"), self._point)

    def _origin(self, method: str) -> SolveContext:
        if not isinstance(self._source, SolveContext):
            raise ModelError(
                f"{method}() needs the model's symbols, which this solution lacks, as after "
                "loading or a move between processes. Solve the model with start= this solution. "
                "The solution of a PdeProblem has them only from a general plugin, such as 'ipopt'."
            )
        return self._source

    def _columns(self, times: ArrayLike | None, costates: bool) -> dict[str, Trajectory]:
        """The trajectories of a table by time. There are none for a problem without time."""
        paths = dict(self.trajectories)
        if costates:
            paths.update({f"costate of {n}": path for n, path in self._reading.costates.items()})
        if times is None:
            return paths if any(path.kind != "constant" for path in paths.values()) else {}
        if not paths:
            raise ModelError("This problem has no time. Leave times= out.")
        return paths

    def _names(self) -> list[str]:
        """A name for each entry of `x`."""
        indices = range(len(self.x))
        if isinstance(self._source, SolveContext):
            return list(map(self._source.nlp.variable_name, indices))
        return [f"x[{index}]" for index in indices]

    def _facts(self) -> dict[str, str]:
        """The first part of the summary, by title."""
        from ocp_ext.solution.summary import describe_accuracy, describe_mesh

        seconds = f" in {self.times['total']:.3g} s" if "total" in self.times else ""
        facts = {
            "status": f"{self.status.name.lower()}. {self.message}",
            "objective": f"{self.objective:.10g}",
            "violation": f"{self.violation:.1e}",
            "optimality": f"{self.optimality:.1e}",
            "plugin": f"{self.plugin}, {self.iterations} iterations{seconds}",
        }
        if "mesh" in self.details:
            facts["mesh"] = describe_mesh(self.mesh)
        if self.mesh_error is not None:
            facts["mesh error"] = f"{self.mesh_error:.1e}"
        if self.success and self._assessment is not None:
            facts["objective error"] = describe_accuracy(self._assessment)
        return facts

    if not TYPE_CHECKING:  # or a type checker would accept any misspelt attribute

        def __getattr__(self, name: str) -> Any:
            if hasattr(type(self), name):  # a property has failed, so let its own error show
                return object.__getattribute__(self, name)
            try:
                return vars(self)["details"][name]
            except KeyError:
                # With these two, Python's traceback suggests the nearest name.
                raise AttributeError(
                    f"This Solution has no attribute {name!r}.", name=name, obj=self
                ) from None

    def __dir__(self) -> list[str]:
        return list({*super().__dir__(), *self.details})

    def __getstate__(self) -> dict[str, Any]:
        state = {own.name: getattr(self, own.name) for own in fields(self)}
        state.update(_source=self._reading, _accuracy=self._assessment, _active=self._active_bounds)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def __repr__(self) -> str:
        return (
            f"<Solution by {self.plugin}: {self.status.name.lower()}, objective "
            f"{self.objective:.8g}, violation {self.violation:.1e}, {self.iterations} iterations>"
        )

    def _repr_html_(self) -> str:
        from ocp_ext.solution.summary import quantity_rows

        table = as_html([{"Solution": title, "": text} for title, text in self._facts().items()])
        rows = quantity_rows(self.trajectories)
        return f"{table}\n{as_html(rows)}" if rows else table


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

    def as_guess(self) -> Solution:
        """The trajectories alone. As `start=` they give a cold start, with no multipliers."""
        return replace(
            self.solution,
            lam_x=np.zeros_like(self.solution.lam_x),
            lam_g=np.zeros_like(self.solution.lam_g),
            _source=NamedResults(self.solution.trajectories),
        )

    def require_context(self, method: str) -> SolveContext:
        """The program that was solved. Raises `ModelError`, naming `method`, if it is gone."""
        return self.solution._origin(method)


def load(file: str | PathLike[str]) -> Solution:
    """Read a saved solution, to look at it or to give it as `start=`.

    Args:
        file: A file that `Solution.save` wrote, in this release or an earlier one.

    Returns:
        The solution, without its model.

    Raises:
        ModelError: The file is missing, damaged, too large, or from a later release.
    """
    from ocp_ext.solution.saving import read

    parts = read(file)
    return Solution(
        _source=parts.pop("reading"),
        _figure=parts.pop("figure"),
        _accuracy=parts.pop("accuracy"),
        _active=parts.pop("active"),
        **parts,
    )


def failure(plugin: str, error: BaseException | str, **details: Any) -> Solution:
    """Make a result that stands for a solve that gave no point, among others that did."""
    if isinstance(error, BaseException):
        error = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
    empty = np.zeros(0)
    return Solution(
        plugin=plugin,
        status=Status.ERROR,
        message=error,
        objective=np.nan,
        x=empty,
        g=empty,
        lam_x=empty,
        lam_g=empty,
        violation=np.nan,
        optimality=np.nan,
        iterations=0,
        evaluations={},
        times={},
        history=(),
        details=details,
    )

"""The convex active-set plugin, and its options."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Literal

from ocp_ext.modeling.pde.problem import PdeProblem, model_of
from ocp_ext.modeling.sets.box import BoxProjector
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Nlp
from ocp_ext.plugins.base import Outcome, Plugin, SolveOptions, Task
from ocp_ext.plugins.convex_active_set.newton import Newton
from ocp_ext.plugins.convex_active_set.ocp_roles import RefusalError, Roles
from ocp_ext.plugins.convex_active_set.ocp_run import OcpRun
from ocp_ext.plugins.convex_active_set.pde_run import solve_pde
from ocp_ext.plugins.convex_active_set.reduced import AdmissibleSet
from ocp_ext.plugins.monitor import Monitor
from ocp_ext.solution.checked_result import CheckedResult


@dataclass(frozen=True, kw_only=True)
class ConvexActiveSet(Plugin):
    """Generalised Newton for an `Ocp` or a `PdeProblem` whose controls lie in convex sets.

    After D. Wachsmuth, Preprint 31-2005, Institut für Mathematik, TU Berlin.

    Attributes:
        inner: The solver of each linear-quadratic subproblem. "semismooth" lets active controls
            slide along the boundary. "primal-dual" is the same method for boxes alone.
            "active-set" is the paper's Algorithm 4.1, which holds active controls fixed.
        inner_reduction: The least by which a subproblem's residual is cut. Near the optimum more
            is asked, so that convergence is quadratic.
        cg_reduction: By how much conjugate gradients cut the residual in one inner iteration.
        max_inner: The most inner iterations for one subproblem.
        max_cg: The most conjugate-gradient steps in one inner iteration.

    Raises:
        ModelError: If an option has a wrong value.

    Examples:
        >>> ox.solve(ocp, ox.ConvexActiveSet(inner="active-set"))
    """

    name: ClassVar[str] = "convex-active-set"
    default_max_iter: ClassVar[int] = 300
    inner: Literal["semismooth", "primal-dual", "active-set"] = "semismooth"
    inner_reduction: float = 0.1
    cg_reduction: float = 0.01
    max_inner: int = 50
    max_cg: int = 500

    def __post_init__(self) -> None:
        self._require_choice("inner", "semismooth", "primal-dual", "active-set")
        for option in ("inner_reduction", "cg_reduction"):
            value = getattr(self, option)
            if not (isinstance(value, float) and 0 < value < 1):
                self._reject(option, "a number between 0 and 1")
        for option in ("max_inner", "max_cg"):
            if getattr(self, option) is None:
                self._reject(option, "a whole number of at least 1")
            self._require_number(option, 1, whole=True)

    def refusal(self, nlp: Nlp) -> str | None:
        """Why the plugin cannot take a program.

        Args:
            nlp: The program.

        Returns:
            The reason, such as a state constraint; or None if it can.
        """
        try:
            Roles(Evaluator(nlp, nlp.instance({})))
        except RefusalError as refusal:
            return refusal.reason
        return None

    def run(self, task: Task) -> Outcome:
        """Solve a transcribed `Ocp`.

        Args:
            task: The scaled problem, its start and its tolerance.

        Returns:
            The last point, why it stopped there, and a record of the steps.
        """
        return OcpRun(task, self._newton).run()

    def accepts_directly(self, problem: object) -> bool:
        """Internal: whether the problem is a `PdeProblem`, which needs no nonlinear program.

        Args:
            problem: What the user gave to `solve`.
        """
        return isinstance(problem, PdeProblem)

    def run_directly(self, problem: PdeProblem, options: SolveOptions) -> CheckedResult:
        """Internal: solve a `PdeProblem` by sweeps in time.

        Args:
            problem: The problem.
            options: What the user asked of the solve.

        Returns:
            The last iterate, with its residuals.
        """
        return solve_pde(model_of(problem), options, self._newton)

    def _newton(self, sets: AdmissibleSet, monitor: Monitor) -> Newton:
        boxes = all(isinstance(block.projector, BoxProjector) for block in sets.blocks)
        if self.inner == "primal-dual" and not boxes:
            raise RefusalError("inner='primal-dual' takes only boxes. Use inner='semismooth'.")
        return Newton(
            sets=sets,
            slide=self.inner != "active-set",
            inner_reduction=self.inner_reduction,
            cg_reduction=self.cg_reduction,
            max_inner=self.max_inner,
            max_cg=self.max_cg,
            monitor=monitor,
        )

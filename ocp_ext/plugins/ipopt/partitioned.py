"""IPOPT with Hessian blocks learned from first derivatives.

After Asprion, Chinellato and Guzzella, Journal of Applied Mathematics, 2014, article 341716.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

from ocp_ext.hessian.bfgs import DenseBfgs
from ocp_ext.hessian.partitioned import Switching, bfgs_blocks, secant_blocks, why_not_partitioned
from ocp_ext.hessian.secant import Update
from ocp_ext.nlp.status import Status
from ocp_ext.plugins.base import Outcome, Task
from ocp_ext.plugins.ipopt.base import IpoptPlugin

# BFGS blocks have stalled when this many iterations have not halved the error.
_PATIENCE = 10
_FINAL = (Status.SUCCESS, Status.MAX_ITERATIONS, Status.TIME_LIMIT, Status.UNBOUNDED)


@dataclass(frozen=True, kw_only=True)
class _WithBlocks(IpoptPlugin):
    def run(self, task: Task) -> Outcome:
        if reason := why_not_partitioned(task.evaluator.nlp):
            return self._run_ipopt(task, None, f"A limited-memory Hessian was used: {reason}.")
        return self._run_blocks(task)

    def _run_blocks(self, task: Task) -> Outcome:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class PartitionedBFGS(_WithBlocks):
    """IPOPT with damped BFGS blocks.

    Attributes:
        published: The update exactly as published: whole blocks that start as a multiple of the
            identity, one update a step, and no safeguard.
        dense: One matrix for the whole problem, which is the paper's baseline.
        initial: The multiple of the identity, in scaled variables. By default the blocks are sized
            by the curvature seen, or, as published, start from the identity itself.
        pairs: How many recent steps a block is rebuilt from.
        safeguard: Move to indefinite secant blocks when these stop making progress.
    """

    name: ClassVar[str] = "partitioned-bfgs"
    published: bool = False
    dense: bool = False
    initial: float | None = None
    pairs: int = 10
    safeguard: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_number("initial", 1e-100)
        self._require_number("pairs", 1, whole=True)
        for option in ("published", "dense", "safeguard"):
            self._require_choice(option, True, False)

    def run(self, task: Task) -> Outcome:
        if self.dense:
            return self._run_ipopt(task, DenseBfgs(task.evaluator, self.initial or 1.0))
        return super().run(task)

    def _run_blocks(self, task: Task) -> Outcome:
        evaluator, monitor = task.evaluator, task.monitor
        if self.published:
            initial = self.initial or 1.0
            return self._run_ipopt(
                task, bfgs_blocks(evaluator, pairs=None, initial=initial, whole=True)
            )
        blocks = bfgs_blocks(evaluator, pairs=self.pairs, initial=self.initial, memory=task.memory)
        if not self.safeguard:
            return self._run_ipopt(task, blocks)
        requests = 0

        def stalled() -> bool:
            nonlocal requests
            requests += 1
            errors = monitor.errors
            # Restoration asks for Hessians, but reports no iterates.
            return requests > len(errors) + _PATIENCE or (
                len(errors) > _PATIENCE + 1
                and min(errors[-_PATIENCE:]) > min(errors[1:-_PATIENCE]) / 2
            )

        curvature = Switching(blocks, secant_blocks(evaluator, memory=task.memory), stalled)
        outcome = self._run_ipopt(task, curvature)
        if outcome.stop not in _FINAL and not monitor.limit:
            switched_at = monitor.iterations
            remark = "BFGS blocks failed, so it started again with indefinite secant blocks."
            outcome = self._run_ipopt(task, secant_blocks(evaluator), remark)
            return replace(outcome, details={**outcome.details, "switched_at": switched_at})
        if curvature.switched_at is None:
            return outcome
        remark = (
            "BFGS blocks stopped making progress, so indefinite secant blocks took over at "
            f"iteration {curvature.switched_at}."
        )
        return replace(outcome, remark=remark)


@dataclass(frozen=True, kw_only=True)
class PartitionedSecant(_WithBlocks):
    """IPOPT with indefinite, sparse secant blocks: nearly Newton's method, from first derivatives.

    Attributes:
        update: "bofill" blends the SR1 and Powell updates; "sr1" is plain SR1; "differences"
            measures every block at every iterate.
        probes: Extra Jacobians an iteration that may go to measuring blocks which predict badly.
            The default is 20, or 2 with black boxes, or 0 for "sr1".
    """

    name: ClassVar[str] = "partitioned-secant"
    update: Update = "bofill"
    probes: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_choice("update", "bofill", "sr1", "differences")
        self._require_number("probes", 0)

    def _run_blocks(self, task: Task) -> Outcome:
        blocks = secant_blocks(
            task.evaluator, update=self.update, probes=self.probes, memory=task.memory
        )
        return self._run_ipopt(task, blocks)

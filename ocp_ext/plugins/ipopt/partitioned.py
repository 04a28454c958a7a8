"""IPOPT with a Hessian that is learned, block by block, from first derivatives.

The Lagrangian of a transcribed problem is a sum over the mesh's points, so its Hessian is a sum of
small blocks. Each block is updated on its own, and so every step teaches something about all of
them. After Asprion, Chinellato and Guzzella, Journal of Applied Mathematics, 2014, article 341716.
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
from ocp_ext.plugins.monitor import Monitor

# BFGS blocks have stalled when this many iterations have not halved the KKT error.
_PATIENCE = 10
# After any other ending, BFGS blocks may be what failed.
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
    """IPOPT with damped BFGS blocks. It takes one Jacobian an iteration, so it suits costly models.

    Attributes:
        options: IPOPT's own options, such as `{"mu_strategy": "adaptive"}`. They override ours.
        published: Use the update exactly as published: whole blocks that start as a multiple of
            the identity, one update a step, and no safeguard.
        dense: Use one matrix for the whole problem, which is the paper's baseline.
        initial: The multiple of the identity, in scaled variables. By default the blocks are sized
            by the curvature seen, or, as published, start from the identity itself.
        pairs: How many recent steps a block is rebuilt from.
        safeguard: Change to indefinite secant blocks when BFGS blocks stop making progress.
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
        evaluator = task.evaluator
        if self.published:
            blocks = bfgs_blocks(evaluator, pairs=None, initial=self.initial or 1.0, whole=True)
            return self._run_ipopt(task, blocks)
        blocks = bfgs_blocks(evaluator, pairs=self.pairs, initial=self.initial, memory=task.memory)
        if not self.safeguard:
            return self._run_ipopt(task, blocks)
        monitor = task.monitor
        secant = secant_blocks(evaluator, memory=task.memory)
        hessian = Switching(blocks, secant, _StallTest(monitor))
        outcome = self._run_ipopt(task, hessian)
        if outcome.stop not in _FINAL and not monitor.limit:
            switched_at = monitor.iterations
            monitor.restart("with indefinite secant blocks, as BFGS blocks failed", outcome.stop)
            remark = "BFGS blocks failed, so it started again with indefinite secant blocks."
            outcome = self._run_ipopt(task, secant_blocks(evaluator), remark)
            return replace(outcome, details={**outcome.details, "switched_at": switched_at})
        if hessian.switched_at is None:
            return outcome
        remark = (
            "BFGS blocks stopped making progress, so indefinite secant blocks took over at "
            f"iteration {hessian.switched_at}."
        )
        return replace(outcome, remark=remark)


class _StallTest:
    """Called once for each Hessian that IPOPT asks for, it says whether progress has stopped."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._hessians = 0

    def __call__(self) -> bool:
        self._hessians += 1
        errors = self._monitor.errors
        # Restoration asks for Hessians, but reports no iterates.
        if self._hessians > len(errors) + _PATIENCE:
            return True
        if len(errors) <= _PATIENCE + 1:
            return False
        return min(errors[-_PATIENCE:]) > min(errors[1:-_PATIENCE]) / 2


@dataclass(frozen=True, kw_only=True)
class PartitionedSecant(_WithBlocks):
    """IPOPT with indefinite, sparse secant blocks: nearly Newton's method, from first derivatives.

    Attributes:
        options: IPOPT's own options, such as `{"mu_strategy": "adaptive"}`. They override ours.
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

"""Stock IPOPT: the baselines."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from ocp_ext.hessian.curvature import ExactHessian
from ocp_ext.nlp.problem import Nlp
from ocp_ext.plugins.base import Outcome, Task
from ocp_ext.plugins.ipopt.base import IpoptPlugin


@dataclass(frozen=True, kw_only=True)
class Ipopt(IpoptPlugin):
    """Stock IPOPT with the exact Hessian."""

    name: ClassVar[str] = "ipopt"
    _approximations: ClassVar[tuple[str, ...]] = ("exact", "limited-memory")

    @property
    def _exact(self) -> bool:
        return bool(self.options.get("hessian_approximation", "exact") == "exact")

    def refusal(self, nlp: Nlp) -> str | None:
        if self._exact and (missing := nlp.missing_hessian()):
            return f"it needs the exact Hessian, and {missing}. Use 'partitioned-secant'."
        return super().refusal(nlp)

    def run(self, task: Task) -> Outcome:
        return self._run_ipopt(task, ExactHessian(task.evaluator) if self._exact else None)


@dataclass(frozen=True, kw_only=True)
class IpoptLBFGS(IpoptPlugin):
    """Stock IPOPT with its limited-memory Hessian."""

    name: ClassVar[str] = "ipopt-lbfgs"
    _approximations: ClassVar[tuple[str, ...]] = ("limited-memory",)

    def run(self, task: Task) -> Outcome:
        return self._run_ipopt(task, None)

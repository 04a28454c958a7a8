"""IPOPT with the Hessians that it ships with. These are the baselines."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from ocp_ext.hessian.curvature import ExactHessian
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Nlp
from ocp_ext.plugins.base import Outcome, Task
from ocp_ext.plugins.ipopt.base import IpoptPlugin


@dataclass(frozen=True, kw_only=True)
class Ipopt(IpoptPlugin):
    """IPOPT with the exact Hessian, on our scaled problem. The first choice for a symbolic model.

    Attributes:
        options: IPOPT's own options, such as `{"mu_strategy": "adaptive"}`. They override ours.
    """

    name: ClassVar[str] = "ipopt"
    _approximations: ClassVar[tuple[str, ...]] = ("exact", "limited-memory")

    @property
    def _exact(self) -> bool:
        return bool(self.options.get("hessian_approximation", self._approximations[0]) == "exact")

    def refusal(self, nlp: Nlp) -> str | None:
        if self._exact and (missing := nlp.missing_hessian()):
            return f"it needs the exact Hessian, and {missing}. Use 'partitioned-secant'."
        return super().refusal(nlp)

    def run(self, task: Task) -> Outcome:
        if task.stock is not None:
            return self._run_stock(task, task.stock, self._hessian)
        return self._run_ipopt(task, self._hessian(task.evaluator))

    def _hessian(self, evaluator: Evaluator) -> ExactHessian | None:
        return ExactHessian(evaluator) if self._exact else None


@dataclass(frozen=True, kw_only=True)
class IpoptLBFGS(Ipopt):
    """IPOPT with its limited-memory Hessian: what people use where there are no second derivatives.

    Attributes:
        options: IPOPT's own options, such as `{"mu_strategy": "adaptive"}`. They override ours.
    """

    name: ClassVar[str] = "ipopt-lbfgs"
    _approximations: ClassVar[tuple[str, ...]] = ("limited-memory",)


@dataclass(frozen=True, kw_only=True)
class IpoptStock(Ipopt):
    """IPOPT exactly as `casadi.nlpsol` runs it: its own defaults, no scaling of ours, no restart.

    Its result is checked with IPOPT's own scaling and relaxed bounds.

    Attributes:
        options: IPOPT's own options, such as `{"mu_strategy": "adaptive"}`.
    """

    name: ClassVar[str] = "ipopt-stock"

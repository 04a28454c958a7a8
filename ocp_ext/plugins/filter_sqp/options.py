"""The filter SQP's options, and the Hessian that they choose."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

from ocp_ext.hessian.bfgs import DenseBfgs
from ocp_ext.hessian.curvature import ExactHessian, HessianModel
from ocp_ext.hessian.partitioned import bfgs_blocks, secant_blocks, why_not_partitioned
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Nlp
from ocp_ext.plugins.base import Plugin

HessianKind = Literal["auto", "exact", "partitioned-secant", "partitioned-bfgs", "dense-bfgs"]
RestorationKind = Literal["least-squares", "l1", "quasi-newton"]


@dataclass(frozen=True, kw_only=True)
class Options(Plugin):
    """The options of `FilterSQP`, which describes them, apart from the code that runs it."""

    hessian: HessianKind = "auto"
    radius: float = 10.0
    beta: float = 0.999
    gamma: float = 0.001
    corrections: int = 1
    feasible_start: bool = False
    restore_with_objective: bool = False
    penalty: float | None = None
    restoration: RestorationKind = "least-squares"
    inner_steps: int = 4
    published: bool = False
    differences: bool = False

    def __post_init__(self) -> None:
        self._require_choice("hessian", *get_args(HessianKind))
        self._require_choice("restoration", *get_args(RestorationKind))
        for option in ("feasible_start", "restore_with_objective", "published", "differences"):
            self._require_choice(option, True, False)
        for option in ("radius", "beta", "gamma", "corrections", "inner_steps"):
            if getattr(self, option) is None:
                self._reject(option, "a number")
        for option in ("radius", "penalty", "beta", "gamma"):
            self._require_number(option, 1e-12)
        for option in ("beta", "gamma"):
            if getattr(self, option) >= 1:
                self._reject(option, "a number between 0 and 1")
        self._require_number("corrections", 0, whole=True)
        self._require_number("inner_steps", 1, whole=True)
        if self.differences and self.hessian != "dense-bfgs":
            self._reject("hessian", "'dense-bfgs', since differences=True")
        if self.penalty is not None and not self.restore_with_objective:
            self._reject("penalty", "None, since restore_with_objective=False")


def hessian_kind(options: Options, nlp: Nlp) -> HessianKind:
    """The Hessian that these options choose for a program; never "auto"."""
    if options.hessian != "auto":
        return options.hessian
    if nlp.has_true_hessian():
        return "exact"
    return "dense-bfgs" if why_not_partitioned(nlp) else "partitioned-secant"


def hessian_model(options: Options, evaluator: Evaluator, memory: object = None) -> HessianModel:
    """A new Hessian of that kind. Learned blocks begin from `memory`, if there is any."""
    match hessian_kind(options, evaluator.nlp):
        case "partitioned-secant":
            return secant_blocks(evaluator, memory=memory)
        case "partitioned-bfgs":
            return bfgs_blocks(evaluator, memory=memory)
        case "dense-bfgs":
            return DenseBfgs(evaluator)
    return ExactHessian(evaluator)

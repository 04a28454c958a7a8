"""Tells the kinds of problem apart."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from os import PathLike
from typing import Any

import casadi as ca

from ocp_ext.errors import ModelError
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.nlp.problem import Nlp


def _is_pyomo(problem: Any) -> bool:
    blocks = sys.modules.get("pyomo.core.base.block")  # without it, there can be no such model
    return blocks is not None and isinstance(problem, blocks.BlockData)


def lower_foreign(problem: Any, mesh: Mesh | None, blocks: Any = None) -> Nlp:
    """A problem that is not an `Ocp`, as a nonlinear program."""
    if _is_pyomo(problem):
        from ocp_ext.frontends.pyomo_program import lower_model

        return lower_model(problem, mesh, blocks)
    if not isinstance(problem, Nlp | Mapping | ca.Opti):
        advice = (
            "Read an .nl file with ox.Nlp.from_nl(path)."
            if isinstance(problem, str | PathLike)
            else "Give an ox.Ocp, a ConcreteModel, an Opti, an nlpsol dictionary or an ox.Nlp."
        )
        raise ModelError(
            f"A {type(problem).__name__} is not a problem that can be solved. {advice}"
        )
    if mesh is not None:
        raise ModelError("This problem is already discrete, and takes no mesh. Leave mesh= out.")
    if isinstance(problem, ca.Opti):
        from ocp_ext.frontends.opti import OptiProgram

        return OptiProgram(problem, blocks)
    if isinstance(problem, Mapping):
        from ocp_ext.frontends.dictionary import DictionaryProgram

        return DictionaryProgram(problem, blocks)
    if blocks is None:
        return problem
    from ocp_ext.frontends.nl import NlProgram, read_nl

    if not isinstance(problem, NlProgram):
        raise ModelError("This Nlp already has its elements. Leave blocks= out.")
    return read_nl(problem.file, blocks)

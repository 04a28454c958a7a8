"""Chooses the front end for a Pyomo model, an Opti, an nlpsol dictionary or an `.nl` file."""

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
    """Whether this is a Pyomo model. Pyomo is not imported: if it is not loaded, there is none."""
    blocks = sys.modules.get("pyomo.core.base.block")
    return blocks is not None and isinstance(problem, blocks.BlockData)


def foreign_to_nlp(problem: Any, mesh: Mesh | None, blocks: Any = None) -> Nlp:
    """Convert a problem that is not an `Ocp` to a nonlinear program.

    Args:
        problem: A Pyomo model, an Opti, an nlpsol dictionary or an `Nlp`.
        mesh: The mesh for a Pyomo model in continuous time. The other kinds take none.
        blocks: The user's Hessian blocks, or None to find them.

    Raises:
        ModelError: The problem is of no known kind, or cannot take the mesh or the blocks.
    """
    if _is_pyomo(problem):
        from ocp_ext.frontends.pyomo.nlp import model_to_nlp

        return model_to_nlp(problem, mesh, blocks)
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
        from ocp_ext.frontends.casadi.opti import OptiNlp

        return OptiNlp(problem, blocks)
    if isinstance(problem, Mapping):
        from ocp_ext.frontends.casadi.nlp_dict import DictNlp

        return DictNlp(problem, blocks)
    if blocks is None:
        return problem
    # An `Nlp` is already split into elements. Only one from a file can be read again with blocks.
    from ocp_ext.frontends.ampl.nlp import AmplNlp, read_nl

    if not isinstance(problem, AmplNlp):
        raise ModelError("This Nlp already has its elements. Leave blocks= out.")
    return read_nl(problem.file, blocks)

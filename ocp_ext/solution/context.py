"""What a solution keeps of the solve that gave it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ocp_ext.nlp.problem import Instance, Nlp
from ocp_ext.nlp.scaling import Scaling


@dataclass(frozen=True, eq=False)
class SolveContext:
    """The program that a solution came from. It does not leave its process.

    Attributes:
        nlp: The program.
        instance: Its numbers in this solve.
        scaling: The scale factors that the solve ended with.
        memory: What the plugin learned, such as Hessian blocks.
    """

    nlp: Nlp
    instance: Instance
    scaling: Scaling
    memory: Any

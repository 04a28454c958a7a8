"""Tells the kinds of problem apart."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ocp_ext.errors import ModelError
from ocp_ext.frontends.dictionary import from_dictionary
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.nlp.problem import Nlp


def lower_foreign(problem: Any, mesh: Mesh | None) -> Nlp:
    """A problem that is not an `Ocp`, as a nonlinear program."""
    if not isinstance(problem, Nlp | Mapping):
        raise ModelError(
            f"A {type(problem).__name__} is not a problem that can be solved. Give an ox.Ocp or "
            "an nlpsol dictionary."
        )
    if mesh is not None:
        raise ModelError("This problem is already discrete, and takes no mesh. Leave mesh= out.")
    return problem if isinstance(problem, Nlp) else from_dictionary(problem)

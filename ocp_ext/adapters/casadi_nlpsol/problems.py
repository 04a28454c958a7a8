"""The forms in which `casadi.nlpsol` takes a problem, each turned into a dictionary."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import casadi as ca

from ocp_ext.errors import ModelError
from ocp_ext.frontends.casadi.symbols import as_expressions


def as_dictionary(problem: Any) -> tuple[Mapping[str, Any], dict[str, Any]]:
    """The dictionary of x, f, g and p, and any options of `nlpsol` that the problem brings."""
    if isinstance(problem, Mapping):
        return problem, {}
    if isinstance(problem, ca.NlpBuilder):
        return {"x": problem.x, "f": problem.f, "g": problem.g}, {}
    if isinstance(problem, ca.Function) and (problem.n_in(), problem.n_out()) == (2, 2):
        return dict(zip("xpfg", as_expressions(problem), strict=True)), {}
    if isinstance(problem, str | os.PathLike | ca.Importer):
        return _compiled(problem if isinstance(problem, ca.Importer) else os.fspath(problem))
    raise ModelError(
        f"nlpsol was given a {type(problem).__name__}. Expected a dictionary of x, f, g and p."
    )


def _compiled(library: str | ca.Importer) -> tuple[dict[str, Any], dict[str, Any]]:
    """A model from `generate_dependencies`, whose derivatives in x are compiled with it."""
    try:
        model = ca.external("nlp", library)
        gradient = ca.external("nlp_grad_f", library)
        jacobian = ca.external("nlp_jac_g", library)
    except RuntimeError as error:
        raise ModelError(
            f"nlpsol cannot load a problem from {library!r:.200}. Expected a library that was "
            "compiled from the C file of a solver's generate_dependencies."
        ) from error
    x, p = model.mx_in()
    f, g = model.mx_out()
    blocks = [gradient(x, p)[1].T, ca.MX(1, p.numel())]
    blocks += [jacobian(x, p)[1], ca.MX(g.numel(), p.numel())]
    derivative = ca.Function(
        "jac_compiled",
        [x, p, f, g],
        blocks,
        ["x", "p", "out_f", "out_g"],
        ["jac_f_x", "jac_f_p", "jac_g_x", "jac_g_p"],
    )
    settings = {
        "custom_jacobian": derivative,
        "enable_forward": False,
        "enable_reverse": False,
        "never_inline": True,
    }
    wrapped = ca.Function("compiled", [x, p], model(x, p), ["x", "p"], ["f", "g"], settings)
    options = {"grad_f": gradient, "jac_g": jacobian, "calc_lam_p": False}
    # The library has no Hessian if it was generated for IPOPT's limited-memory one.
    with contextlib.suppress(RuntimeError):
        options["hess_lag"] = ca.external("nlp_hess_l", library)
    return dict(zip("xpfg", [x, p, *wrapped(x, p)], strict=True)), options

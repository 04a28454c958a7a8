"""AMPL `.nl` files."""

from __future__ import annotations

from os import PathLike, fspath

import casadi as ca

from ocp_ext.frontends.dictionary import from_dictionary
from ocp_ext.nlp.problem import Nlp


def read_nl(path: str | PathLike[str]) -> Nlp:
    nl = ca.NlpBuilder()
    nl.import_nl(fspath(path))
    expressions = {"x": ca.vertcat(*nl.x), "f": nl.f, "g": ca.vertcat(ca.MX(0, 1), *nl.g)}
    bounds = {"lbx": nl.x_lb, "ubx": nl.x_ub, "lbg": nl.g_lb, "ubg": nl.g_ub}
    return from_dictionary({**expressions, **bounds, "x0": nl.x_init})

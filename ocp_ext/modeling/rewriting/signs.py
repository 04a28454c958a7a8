"""Finds which signs an expression can take, by trying values within the declared bounds."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.declarations import Declarations
from ocp_ext.modeling.horizon import widest_span
from ocp_ext.modeling.rewriting.draft import Draft

_TRIALS = 64  # enough to meet each combination of signs of a few symbols
_DECADES = (-3, 6)  # how far from a bound, or from zero, an unbounded quantity is tried


def trial_values(draft: Draft, expression: ca.MX) -> Array:
    """Evaluate the expression's nonzeros at scattered points, with a row for each point.

    Parameters have their declared values, and signals the values in their tables. The points are
    the same at every call. Entries that cannot be evaluated at a point are NaN.
    """
    symbols = ca.symvar(expression)
    if not symbols:
        return np.array([ca.evalf(expression).nonzeros()])
    scope = draft.scope()
    span = widest_span(scope, draft.parts[-1].t0, draft.parts[-1].tf)
    random = np.random.default_rng(0)
    points = [_points(scope, span, symbol, random) for symbol in symbols]
    columns = [ca.MX.sym("trial", symbol.numel()) for symbol in symbols]
    shaped = [ca.reshape(c, symbol.shape) for c, symbol in zip(columns, symbols, strict=True)]
    nonzeros = ca.vec(ca.substitute([expression], symbols, shaped)[0].nz[:])
    function = ca.Function("trials", columns, [nonzeros]).map(_TRIALS)
    return np.asarray(function.call([point.T for point in points])[0].full().T)


def _points(
    scope: Declarations, span: tuple[float, float], symbol: ca.MX, random: np.random.Generator
) -> Array:
    """Choose one symbol's values, with a row for each trial."""
    key = hash(symbol)
    for parameter in scope.parameters:
        if hash(parameter.symbol) == key:
            return np.tile(parameter.value, (_TRIALS, 1))
    for signal in scope.signals:
        if hash(signal.symbol) == key:
            return _scattered(signal.values.min(axis=0), signal.values.max(axis=0), random)
    for quantity in scope.quantities:
        if hash(quantity.symbol) == key:
            bounds = scope.at_defaults(quantity.lower), scope.at_defaults(quantity.upper)
            return _scattered(*bounds, random)
    if key == hash(scope.t):
        return _scattered(np.array(span[:1]), np.array(span[1:]), random)
    unbounded = np.full(symbol.numel(), np.nan)
    return _scattered(unbounded, unbounded, random)


def _scattered(lower: Array, upper: Array, random: np.random.Generator) -> Array:
    """Scatter points between bounds, which are NaN or infinite where there are none."""
    shape = _TRIALS, len(lower)
    has_lower = np.isfinite(lower)
    has_upper = np.isfinite(upper)
    lower = np.where(has_lower, lower, 0.0)
    upper = np.where(has_upper, upper, 0.0)
    share = np.clip(random.uniform(-0.25, 1.25, shape), 0, 1)  # a third lie on the bounds
    distance = 10 ** random.uniform(*_DECADES, shape)
    return np.select(
        [has_lower & has_upper, has_lower, has_upper],
        [(1 - share) * lower + share * upper, lower + distance, upper - distance],
        distance * random.choice([-1, 1], shape),
    )

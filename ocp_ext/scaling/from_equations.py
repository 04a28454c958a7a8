"""Estimates the variables' scale factors for a model whose meaning is unknown.

A model of moderate numbers is scaled as IPOPT itself would scale it. In one with very large or
small numbers, each quantity gets a factor: from its guess if that is informative, and otherwise the
size at which it balances the equations that hold it. A discretised dynamic model is treated so
too, and then looks to a solver much as it would had it been written as an `Ocp`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.scaling import Scaling, derivative_norms, gradient_scaling
from ocp_ext.scaling.functions import function_factors
from ocp_ext.scaling.sizes import largest_by_quantity

# A vector longer than this is taken to be one quantity over time or space.
SERIES = 12


@dataclass(frozen=True)
class _Settings:
    # Quantities from 1 / moderate to moderate need no factor: IPOPT copes with them.
    moderate: float = 1e4
    # A guess below this share of its bounds, or of one, may only be there to avoid zero.
    token_share: float = 1e-3
    # A bound beyond this stands for none, and says nothing of a size.
    no_real_bound: float = 1e9
    # A function that changes by less than this would pass any check, so it is scaled up.
    faint_change: float = 1e-6
    # Sizes pass from equation to equation in sweeps. This many are always allowed.
    least_sweeps: int = 10
    # A chain of equations may need more. They may visit this many Jacobian entries in all.
    most_work: int = 2_000_000


_SETTINGS = _Settings()


def scaling_from_equations(evaluator: Evaluator, x: Array) -> Scaling:
    """All the factors, from the point `x`. The evaluator is unscaled."""
    nlp = evaluator.nlp
    given_variables, given_functions = nlp.given_scale_factors()
    quantities = nlp.quantities(evaluator.instance)
    user_scaled = not np.isnan(given_variables).all()
    estimator = _Estimator(evaluator, x, quantities)
    found = estimator.factors(user_scaled or _is_dynamic(evaluator, quantities))
    if found is None:
        variables = np.ones(nlp.n)
        functions = _moderate_function_factors(evaluator, x)
    else:
        variables = np.where(nlp.used_variables, found[quantities], 1.0)
        variables = np.where(np.isnan(given_variables), variables, given_variables)
        functions = function_factors(evaluator, x, variables)
        in_objective = np.diff(nlp.jacobian_pattern.gradient.indptr) > 0
        if not user_scaled and (variables[in_objective] < _SETTINGS.moderate).all():
            # A temperature of 300 K or an overrated control would make the objective so small that
            # the barrier swamps it.
            functions[0] = min(functions[0], gradient_scaling(evaluator, x).objective)
    return Scaling(variables, np.where(np.isnan(given_functions), functions, given_functions))


def split_by_guess(quantities: Indices, guess: Array) -> Indices:
    """Split off the variables that are guessed far below the rest of their quantity."""
    sizes = np.abs(guess)
    largest = largest_by_quantity(sizes, quantities)[quantities]
    apart = (sizes > _SETTINGS.token_share) & (sizes * _SETTINGS.moderate < largest)
    return np.asarray(quantities + apart * (quantities.max() + 1))


def _moderate_function_factors(evaluator: Evaluator, x: Array) -> Array:
    """IPOPT's own factors, but smaller ones for functions that hardly respond."""
    ones = np.ones(evaluator.n)
    factors = gradient_scaling(evaluator, x).functions
    sums, _ = derivative_norms(evaluator, x, ones)
    small = sums < 1 / _SETTINGS.moderate
    # A constraint's derivatives may be zero only at the guess, so that alone raises no doubt.
    if not (small[0] or (small & (sums > 0)).any()):
        return factors
    changes = function_factors(evaluator, x, ones)
    return np.where(changes < _SETTINGS.faint_change, changes, factors)


def _is_dynamic(evaluator: Evaluator, quantities: Indices) -> bool:
    """Whether half the variables are in several long series, with an equation for every fourth."""
    counts = np.bincount(quantities)
    long = counts[counts > SERIES]
    equations = np.count_nonzero(evaluator.lbg == evaluator.ubg)
    return bool(len(long) > 1 and 2 * long.sum() >= evaluator.n and 4 * equations >= evaluator.n)


class _Estimator:
    """What the guess, the bounds and the equations say of each quantity's size."""

    def __init__(self, evaluator: Evaluator, x: Array, quantities: Indices) -> None:
        self._evaluator = evaluator
        self._x = x
        self._quantities = quantities
        used = evaluator.nlp.used_variables
        self._sizes = largest_by_quantity(np.abs(x) * used, quantities)
        # The largest magnitude within the bounds. A variable fixed near zero says nothing of it.
        reach = np.maximum(np.abs(evaluator.lbx), np.abs(evaluator.ubx))
        informative = used & (
            (evaluator.lbx < evaluator.ubx) | (np.abs(x) >= _SETTINGS.token_share)
        )
        self._ranges = largest_by_quantity(reach, quantities)
        self._ranges[largest_by_quantity(informative.astype(float), quantities) == 0] = np.inf
        g = evaluator.values(x)[1]
        self._violations = np.abs(g - np.clip(g, evaluator.lbg, evaluator.ubg))

    def factors(self, wanted: bool) -> Array | None:
        """A factor for each quantity, if they are `wanted` or if any is very large or small.

        Equations alone do not prove an extreme size, since on a fine mesh they overrate a control.
        A bound must agree with them.
        """
        sizes = self._sizes
        ranges = self._ranges
        bounded = ranges < _SETTINGS.no_real_bound
        wide = bounded & (ranges >= _SETTINGS.moderate)
        evident = self._is_evidently_extreme()
        if not (wanted or evident or wide.any()):
            return None
        token = sizes < _SETTINGS.token_share * np.where(bounded, ranges, 1.0)
        factors = np.where(token, 0.0, sizes)
        if token.any() and self._evaluator.m:
            factors = self._spread_through_equations(factors, thorough=evident)
        near_wide_bound = wide & (factors >= np.maximum(_SETTINGS.moderate, 0.1 * ranges))
        extreme = evident or bool(near_wide_bound.any())
        if not (wanted or extreme):
            return None
        fallback = np.maximum(sizes, np.where(ranges > 0, np.minimum(ranges, 1), 1))
        return np.where(factors > 0, factors, fallback)

    def _is_evidently_extreme(self) -> bool:
        """Whether a guess is huge, a range is tiny, or only a huge move can meet a constraint."""
        moderate = _SETTINGS.moderate
        peaks = derivative_norms(self._evaluator, self._x, np.ones(len(self._x)))[1][1:]
        return bool(
            (self._sizes >= moderate).any()
            or (self._ranges <= 1 / moderate).any(where=self._ranges > 0)
            or (self._violations >= moderate * peaks).any(where=peaks > _SETTINGS.token_share)
        )

    def _spread_through_equations(self, factors: Array, *, thorough: bool) -> Array:
        """Fill the zeros in `factors`, sweep by sweep, from the factors that are known."""
        effects = self._effects()
        linear = self._linear_constraints()
        affordable = _SETTINGS.most_work // (effects.nnz + 1000) if thorough else 0
        for _ in range(max(affordable, _SETTINGS.least_sweeps)):
            found = _balancing_sizes(effects, self._violations, linear, factors)
            if not found.any():
                break
            within_bounds = np.maximum(np.minimum(found, self._ranges), self._sizes)
            factors = np.where(found > 0, within_bounds, factors)
        return factors

    def _effects(self) -> sparse.coo_array:
        """The |derivative| of each equation or violated constraint by each quantity."""
        evaluator = self._evaluator
        quantities = self._quantities
        binding = (evaluator.lbg == evaluator.ubg) | (self._violations > 0)
        jacobian = sparse.diags_array(binding.astype(float)) @ self._informative_jacobian()
        members = sparse.csr_array((np.ones(evaluator.n), (np.arange(evaluator.n), quantities)))
        # In a difference quotient the derivatives cancel. There, a quantity is taken to move by its
        # factor over all its steps together.
        per_step = abs(jacobian) @ members * (0.5 / np.maximum(np.bincount(quantities), 1))
        effects = sparse.csr_array(abs(jacobian @ members).maximum(per_step))
        effects.eliminate_zeros()
        return effects.tocoo()

    def _informative_jacobian(self) -> sparse.csc_array:
        """The Jacobian, with any scalar that many constraints hold moved from zero to one.

        Such a variable, as a free final time is, would otherwise hide their derivatives.
        """
        evaluator = self._evaluator
        jacobian = evaluator.jacobian(self._x)
        scalar = np.bincount(self._quantities)[self._quantities] == 1
        hiding = (self._x == 0) & scalar & (np.diff(jacobian.indptr) > SERIES)
        if not hiding.any():
            return jacobian
        moved = evaluator.jacobian(np.clip(self._x + hiding, evaluator.lbx, evaluator.ubx))
        return moved if np.isfinite(moved.data).all() else jacobian

    def _linear_constraints(self) -> Mask:
        linear = np.ones(self._evaluator.m, dtype=bool)
        for element in self._evaluator.nlp.elements:
            linear &= np.diff(element.weights.indptr)[1:] == 0
        return linear


def _balancing_sizes(
    effects: sparse.coo_array, violations: Array, linear: Mask, factors: Array
) -> Array:
    """For each quantity without a factor, the median size at which it balances its constraints."""
    constraints = effects.row
    quantities = effects.col
    # A constraint's balance is its violation, or the largest of its terms of known size.
    balance = violations.copy()
    np.maximum.at(balance, constraints, effects.data * factors[quantities])
    unknown = factors[quantities] == 0
    only_unknown = np.bincount(constraints[unknown], minlength=len(violations))[constraints] == 1
    usable = unknown & (balance[constraints] > 0)
    if (usable & only_unknown).any():
        usable &= only_unknown
    sizes = balance[constraints[usable]] / effects.data[usable]
    # Other derivatives may vanish at the guess, so only a linear constraint proves a size small.
    sizes = np.where((only_unknown & linear[constraints])[usable], sizes, np.maximum(sizes, 1.0))
    order = np.lexsort((sizes, quantities[usable]))
    owners, starts, counts = np.unique(
        quantities[usable][order], return_index=True, return_counts=True
    )
    found = np.zeros(len(factors))
    found[owners] = sizes[order][starts + (counts - 1) // 2]
    return found

"""The one rule for changing scale factors, for when the guess gave a wrong idea of them.

If a quantity is far from its factor, all factors are estimated again at the present point. The
driver applies the rule to a run's iterates and to its result, and the filter SQP to its iterates.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.scaling import RESCALE_RATIO, Scaling, derivative_norms
from ocp_ext.scaling.functions import function_factors
from ocp_ext.scaling.sizes import largest_by_quantity, meaningless

# A quantity this many times its factor, or as many times below it, needs a new one. Sound runs stay
# within a few hundred factors, and beyond a thousand solvers crawl.
MISFIT = 256.0


@dataclass(frozen=True, eq=False)
class _Fit:
    """A point beside its scale factors. Arrays have an entry for each variable."""

    evaluator: Evaluator
    x: Array  # scaled
    sizes: Array  # of the variable's quantity, in the user's units; its factor if the user gave one

    @classmethod
    def at(cls, evaluator: Evaluator, x: Array) -> _Fit:
        nlp = evaluator.nlp
        factors = evaluator.scaling.variables
        quantities = nlp.quantities(evaluator.instance)
        magnitudes = np.where(meaningless(evaluator, x, quantities), 0.0, np.abs(x) * factors)
        sizes = largest_by_quantity(magnitudes, quantities)[quantities]
        return cls(evaluator, x, np.where(np.isnan(nlp.given_scale_factors()[0]), sizes, factors))

    def outgrown(self, ratio: float) -> bool:
        return bool((self.sizes > ratio * self.evaluator.scaling.variables).any())

    def oversized(self) -> bool:
        # A quantity may rightly end near zero, so it counts as at least one of the user's units.
        return bool((self.evaluator.scaling.variables > MISFIT * np.maximum(self.sizes, 1)).any())

    def estimate(self) -> Scaling:
        """New factors from this point, with no variable beyond the size of its quantity."""
        unscaled = self.evaluator.with_scaling(None)
        factors = self.evaluator.scaling.variables
        cap = np.where(np.isnan(unscaled.nlp.given_scale_factors()[0]), self.sizes, np.inf)
        x = np.clip(np.clip(self.x * factors, -cap, cap), unscaled.lbx, unscaled.ubx)
        return unscaled.nlp.scaling(unscaled, x)


def larger_factors(evaluator: Evaluator, x: Array, ratio: float = MISFIT) -> Scaling | None:
    """New factors if a quantity at the scaled iterate `x` has outgrown its own, or else None.

    Args:
        evaluator: Holds the present factors.
        x: The scaled iterate.
        ratio: The growth that counts. A method that can change factors cheaply asks for less.
    """
    if largest(x) <= ratio:
        return None
    fit = _Fit.at(evaluator, x)
    if not fit.outgrown(ratio):
        return None
    new = fit.estimate()
    growth = largest(new.variables / evaluator.scaling.variables)
    return new if growth >= RESCALE_RATIO / 2 else None


def stricter_factors(
    evaluator: Evaluator, x: Array, first: Scaling, decrease: float
) -> Scaling | None:
    """Factors in which to check a result again, if the present ones flatter it, or else None.

    Without this, a poor guess would loosen the tolerance.

    Args:
        evaluator: Holds the present factors.
        x: The scaled result.
        first: The factors at the start of the solve.
        decrease: How far the objective has come down since then, in the user's units.
    """
    old = evaluator.scaling
    fit = _Fit.at(evaluator, x)
    revised = fit.estimate() if fit.outgrown(MISFIT) or fit.oversized() else None
    if revised is None or np.array_equal(revised.variables, old.variables):
        revised = _smaller_function_factors(fit)
    new = revised or old
    if not (new.variables > first.variables).any():
        return revised
    # A few large entries set a whole quantity's factor, but may mean nothing to the objective.
    sizes = np.maximum(np.abs(x) * old.variables, first.variables)
    justified = max(first.objective, derivative_norms(evaluator, x, sizes)[0][0], decrease)
    return new.with_objective(justified) if new.objective > RESCALE_RATIO * justified else revised


def smaller_function_factors(evaluator: Evaluator, x: Array) -> Scaling | None:
    """As `stricter_factors`, but the variables keep theirs. This is for stock IPOPT's results."""
    return _smaller_function_factors(_Fit.at(evaluator, x))


def looser_objective_factor(scaling: Scaling, decrease: float) -> Scaling | None:
    """A larger factor for an objective that was magnified at a flat start and then moved far."""
    factor = min(abs(decrease) / RESCALE_RATIO, 1.0)
    return scaling.with_objective(factor) if factor > RESCALE_RATIO * scaling.objective else None


def _smaller_function_factors(fit: _Fit) -> Scaling | None:
    """Reduce the factors that a steep start left far larger than the result justifies."""
    evaluator = fit.evaluator
    old = evaluator.scaling
    justified = np.maximum(derivative_norms(evaluator, fit.x, old.variables)[0], 1.0)
    justified = np.where(np.isnan(evaluator.nlp.given_scale_factors()[1]), justified, old.functions)
    too_large = old.functions > RESCALE_RATIO * justified
    if too_large.any() and old.scales_variables:
        # Derivatives vanish at a minimum, so the trial steps have their say too.
        unscaled = evaluator.with_scaling(None)
        steps = np.minimum(old.variables, np.maximum(fit.sizes, 1.0))
        justified = np.maximum(justified, function_factors(unscaled, fit.x * old.variables, steps))
        too_large = old.functions > RESCALE_RATIO * justified
    if not too_large.any():
        return None
    return Scaling(old.variables, np.where(too_large, justified, old.functions))

"""Says in words why the estimates of a converged fit may deserve less trust."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.solution.solution import Internals, Solution
from ocp_ext.workflows.fitting.estimation import Outcome
from ocp_ext.workflows.fitting.guesses import spread_of
from ocp_ext.workflows.fitting.uncertainty import Covariance

_MOST_NAMED = 3  # in one remark, or of remarks of one kind
_HIGH_CORRELATION = 0.999  # beyond this, a pair is known 45 times better together than apart

# A bound restricts the fit if its scaled multiplier is at least this, and so many times its
# distance. A barrier also pushes on a quantity that is merely small, but far less.
_LEAST_MULTIPLIER = 1e-5
_MULTIPLIER_TO_DISTANCE = 1e3

# Residuals are no white noise if they are so many standard deviations from what it would give.
_DEVIATIONS = 4.0
_LEAST_AUTOCORRELATION = 0.3  # less than this understates the standard errors by under a third
_NEGLIGIBLE = 1e-4  # of the data's spread. Such residuals are the mesh's, on data without noise.


def doubts(outcome: Outcome, names: Sequence[str], uncertainty: Covariance) -> list[str]:
    """List the remarks. `names` are those of the covariance's entries."""
    remarks = [outcome.inaccuracy, *_confusions(names, uncertainty)]
    remarks.append(_restrictions(outcome.solution))
    remarks.append(next(_misfits(outcome), ""))
    if np.isnan(list(outcome.noise.sigma.values())).any():
        remarks.append("There are too few samples to estimate the noise. Give sigma=.")
    return remarks


def _confusions(names: Sequence[str], uncertainty: Covariance) -> Iterator[str]:
    """Name the unknowns that the data do not determine, or hardly tell apart."""
    for group in uncertainty.groups:
        listed = _listed([names[index] for index in group])
        if len(group) == 1:
            yield f"The data say nothing of {listed}. Fix it, or measure what it affects."
        else:
            yield (
                f"The data cannot tell {listed} apart: only a combination of them is determined. "
                "Fix one, measure more, or add a different experiment."
            )
    correlation = uncertainty.correlation
    is_high = (np.abs(correlation) > _HIGH_CORRELATION) & ~uncertainty.tied
    for first, second in np.argwhere(np.triu(is_high, 1))[:_MOST_NAMED]:
        yield (
            f"The estimates of {names[first]!r} and {names[second]!r} are hard to tell apart: "
            f"their correlation is {correlation[first, second]:.5f}."
        )


def _restrictions(solution: Solution) -> str:
    """Name the bounds and inequalities that keep the fit from the data."""
    internals = Internals(solution)
    context = internals.require_context("fit")
    nlp = context.nlp
    evaluator = Evaluator(nlp, context.instance, context.scaling)
    point = evaluator.to_solver(internals.point)
    lower, upper, _ = evaluator.stacked_bounds
    values = np.append(point.x, solution.g / context.scaling.constraints)
    multipliers = np.abs(np.append(point.lam_x, point.lam_g)) * (lower < upper)
    distances = np.minimum(values - lower, upper - values)
    least = np.maximum(_MULTIPLIER_TO_DISTANCE * distances, _LEAST_MULTIPLIER)
    active = np.flatnonzero(multipliers > least)
    if not len(active):
        return ""
    strongest = active[np.argsort(-multipliers[active])[:_MOST_NAMED]].tolist()
    named = [
        nlp.variable_name(i) if i < nlp.n else nlp.constraint_name(i - nlp.n) for i in strongest
    ]
    return (
        f"A bound restricts the fit, at {_listed(named)}. "
        "The standard errors do not allow for that."
    )


def _misfits(outcome: Outcome) -> Iterator[str]:
    """Find residuals that are larger than the given sigma, or that follow a pattern."""
    causes = (
        "so the standard errors are too small. The model may lack something, or this may be a "
        "local minimum; plot() shows where."
    )
    for term, table in zip(outcome.noise.terms, outcome.optimum.residuals, strict=True):
        data = term.measurement
        for entry, present in enumerate(data.present.T):
            errors = table[present, entry]
            if not len(errors) or _rms(errors) <= _NEGLIGIBLE * spread_of(
                data.values[present, entry]
            ):
                continue
            name = data.entry_name(entry)
            chance = _DEVIATIONS / np.sqrt(len(errors))
            if data.sigma is not None:
                errors = errors / data.sigma[present, entry]
                if (size := _rms(errors)) > 1 + max(chance, 0.5):
                    yield f"The residuals of {name!r} are {size:.2g} times its sigma, {causes}"
            correlation = errors[1:] @ errors[:-1] / (errors @ errors)
            if correlation > max(chance, _LEAST_AUTOCORRELATION):
                yield (
                    f"Successive residuals of {name!r} have a correlation of {correlation:.2f}, "
                    + causes
                )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _listed(names: Sequence[str]) -> str:
    words = list(map(repr, names))
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"

"""One phase's view of a point of the NLP, and how the model is evaluated along it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.nlp.compiled import CompiledElement
from ocp_ext.nlp.element import Element
from ocp_ext.nlp.mapped import Mapped
from ocp_ext.nlp.problem import Instance, Point
from ocp_ext.transcription.basis import Span, times_at
from ocp_ext.transcription.numeric_values import Settings
from ocp_ext.transcription.standard_form import Formulation


@dataclass(frozen=True, eq=False)
class Samples:
    """States and controls at some fractions of the horizon, with a row for each.

    To be on one side of a jump, take the fractions from `Formulation.on_sides`.
    """

    fractions: Array
    states: Array
    controls: Array


@dataclass(frozen=True, eq=False)
class Result:
    """A point of the NLP as one phase sees it, with the numbers that it was solved for.

    Attributes:
        point: All the variables and multipliers, unscaled.
        instance: The bounds and data of the solve.
        settings: The phase's parameters, signals and bounds.
        span: Its first and last time.
        constants: The values of its variables that are constant in time.
        form: The phase.
    """

    point: Point
    instance: Instance
    settings: Settings
    span: Span
    constants: Array
    form: Formulation

    def arguments(self, samples: Samples) -> list[Array]:
        """The values of `Formulation.inputs`, with a row for each sample."""
        times = times_at(samples.fractions, self.span)
        constants = np.tile(self.constants, (len(times), 1))
        parameters = np.tile(self.settings.parameters, (len(times), 1))
        signals = self.signals_at(samples.fractions)
        return [samples.states, samples.controls, constants, times[:, None], signals, parameters]

    def signals_at(self, fractions: Array) -> Array:
        """The signals' values, with a row for each fraction of the horizon."""
        return self.form.signals_at(self.settings.signals, fractions, self.span)


@dataclass(frozen=True, eq=False)
class RateDerivatives:
    """The mean magnitudes of the nonzero derivatives of the states' rates.

    Attributes:
        rates: For each derivative, the entry of the states whose rate it is of.
        entries: The entry of the stacked states, controls and constants that it is taken by.
        sizes: Its mean magnitude.
    """

    rates: Indices
    entries: Indices
    sizes: Array


def evaluate_rows(function: ca.Function, arguments: Sequence[Array]) -> Array:
    """A function of dense columns at many points; NaN if an integrator gives up."""
    return Mapped(function, may_raise=True)(*arguments)


def compiled(function: ca.Function) -> CompiledElement:
    """A function of (variables, data) outside any NLP, with black boxes batched as in one."""
    unplaced = np.zeros((1, function.numel_in(0)), dtype=np.intp)
    return CompiledElement(Element("the model", function, unplaced, unplaced, None))

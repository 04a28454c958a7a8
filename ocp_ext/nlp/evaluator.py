"""The scaled program as a solver sees it: cached, counted, and timed."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices
from ocp_ext.nlp.blackbox.cache import BlackBoxSession
from ocp_ext.nlp.blackbox.finite_differences import Stencil, derivative_error
from ocp_ext.nlp.blackbox.function import ROUNDING
from ocp_ext.nlp.compiled import CompiledElement
from ocp_ext.nlp.problem import Instance, Nlp, Point
from ocp_ext.nlp.scaling import Scaling


@dataclass(eq=False)
class EvaluationCounters:
    """What one solve has spent. Probes of some points count as that share of a Jacobian."""

    functions: int = 0
    jacobians: float = 0.0
    hessians: int = 0
    seconds: float = 0.0
    boxes: BlackBoxSession = field(default_factory=BlackBoxSession)

    def counts(self) -> dict[str, int]:
        """The numbers of evaluations, by kind."""
        own = {"function": self.functions, "jacobian": round(self.jacobians)}
        return {**own, "hessian": self.hessians, **self.boxes.counts}


class ElementView:
    """One element as a solver sees it: its inputs are scaled, and its outputs are not.

    Attributes:
        data: The element's given numbers, with a row for each point.
        factors: The scale factors of its inputs, shaped (points, inputs).
    """

    def __init__(self, part: CompiledElement, evaluator: Evaluator) -> None:
        self.part = part
        self.element = part.element
        self._counters = evaluator.counters
        self._function_factors = evaluator.scaling.functions
        variables = part.element.variables
        self.data = evaluator.instance.data[part.element.data]
        self.factors = evaluator.scaling.variables[variables]
        self._lbx = evaluator.lbx
        self._ubx = evaluator.ubx
        self._jacobian_factors = self.factors.take(part.jacobian_inputs, axis=1)
        self._share = 1 / max(sum(element.points for element in evaluator.nlp.elements), 1)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Scaled, shaped (points, inputs)."""
        return self._lbx[self.element.variables], self._ubx[self.element.variables]

    @cached_property
    def _columns(self) -> Stencil:
        lower, upper = (bound * self.factors for bound in self.bounds)
        every = np.arange(self.element.inputs)
        return Stencil(every, self.factors.max(axis=0), lower.min(axis=0), upper.max(axis=0))

    @cached_property
    def _weights_transposed(self) -> sparse.csc_array:
        return self.element.weights.T

    def multipliers(self, sigma: float, lam_g: Array) -> Array:
        """Each output's weight in the Lagrangian σ f + lam_gᵀ g, shaped (points, outputs)."""
        unscaled = np.concatenate([[sigma], lam_g]) / self._function_factors
        weights = self._weights_transposed @ unscaled
        return np.reshape(weights, (self.element.points, -1))

    def raw_jacobian(self, z: Array, data: Array, wanted: Indices | None = None) -> Array:
        """The Jacobian entries at unscaled inputs `z`, in the user's units."""
        columns = self._columns if wanted is None else replace(self._columns, inputs=wanted)
        return self.part.jacobian(z, data, self._counters.boxes, columns)

    def scaled(self, raw_jacobian: Array) -> Array:
        """The Jacobian entries with respect to the scaled inputs."""
        return raw_jacobian * self._jacobian_factors

    def probe(self, z: Array, points: Indices, wanted: Indices) -> Array:
        """The Jacobian entries of these points at other inputs `z`; right in `wanted` columns."""
        started = time.perf_counter()
        factors = self.factors.take(points, axis=0)
        raw = self.raw_jacobian(z * factors, self.data.take(points, axis=0), wanted)
        self._counters.jacobians += len(points) * self._share
        self._counters.seconds += time.perf_counter() - started
        return raw * self._jacobian_factors.take(points, axis=0)

    @property
    def jacobian_error(self) -> float:
        """The relative error of the Jacobian entries, as they are now taken."""
        errors = map(self._counters.boxes.jacobian_error, self.part.boxes)
        foreign = derivative_error(ROUNDING, False) if self.part.foreign_differences else 0.0
        return max(ROUNDING, foreign, *errors)


@dataclass(eq=False)
class _RawResults:
    """The last results, in the user's units."""

    values_at: bytes | None = None
    values: Array = field(default_factory=lambda: np.zeros(0))
    jacobians_at: bytes | None = None
    jacobians: list[Array] = field(default_factory=list)


class Evaluator:
    """Evaluates an instance of a program. Everything in and out is scaled.

    The last point's results are kept, and must not be changed. A failed evaluation gives NaN;
    an exception of the user's passes through.

    Args:
        nlp: The program.
        instance: Its numbers: the bounds, the guess and the data.
        scaling: The scale factors. By default all are one.
        counters: Where evaluations are counted. By default the count starts afresh.

    Attributes:
        n: The number of variables.
        m: The number of constraints.
        lbx: The variables' lower bounds.
        ubx: Their upper bounds.
        lbg: The constraints' lower bounds.
        ubg: Their upper bounds.
        pattern: Where the constraints' Jacobian has nonzeros.
    """

    def __init__(
        self,
        nlp: Nlp,
        instance: Instance,
        scaling: Scaling | None = None,
        counters: EvaluationCounters | None = None,
    ) -> None:
        self.nlp = nlp
        self.instance = instance
        self.scaling = scaling or Scaling(np.ones(nlp.n), np.ones(1 + nlp.m))
        self.counters = counters or EvaluationCounters()
        self.n = nlp.n
        self.m = nlp.m
        self.lbx = instance.lbx / self.scaling.variables
        self.ubx = instance.ubx / self.scaling.variables
        self.lbg = instance.lbg / self.scaling.constraints
        self.ubg = instance.ubg / self.scaling.constraints
        self.pattern = nlp.jacobian_pattern.rows
        self.elements = [ElementView(part, self) for part in nlp.compiled]
        self._raw = _RawResults()
        self._values_at: bytes | None = None
        self._derivatives_at: bytes | None = None
        self._f = np.nan
        self._g = np.zeros(0)
        self._gradient = np.zeros(0)
        self._nonzeros = np.zeros(0)

    @cached_property
    def fixed(self) -> Indices:
        """The variables that their bounds leave no room."""
        return np.flatnonzero(self.lbx == self.ubx)

    @cached_property
    def stacked_bounds(self) -> tuple[Array, Array, Array]:
        """The lower bounds, upper bounds and scale factors of x and then g."""
        factors = np.concatenate([self.scaling.variables, self.scaling.constraints])
        return np.concatenate([self.lbx, self.lbg]), np.concatenate([self.ubx, self.ubg]), factors

    @cached_property
    def _gradient_factors(self) -> Array:
        return np.asarray(self.scaling.variables / self.scaling.objective)

    @cached_property
    def _jacobian_factors(self) -> Array:
        return (
            self.scaling.variables[self.pattern.columns]
            / self.scaling.constraints[self.pattern.rows]
        )

    def with_scaling(self, scaling: Scaling | None) -> Evaluator:
        """The same instance with other scale factors, but the same counters and last results."""
        other = Evaluator(self.nlp, self.instance, scaling, self.counters)
        other._raw = replace(self._raw)
        return other

    def clear_cache(self) -> None:
        """Drop the last results, so that the next are fresh."""
        self._raw = _RawResults()
        self._values_at = None
        self._derivatives_at = None

    def values(self, x: Array) -> tuple[float, Array]:
        """The objective f and the constraints g at `x`."""
        if (scaled_key := x.tobytes()) == self._values_at:
            return self._f, self._g
        raw = x * self.scaling.variables
        last = self._raw
        if (key := raw.tobytes()) != last.values_at:
            started = time.perf_counter()
            total = self.nlp.linear @ raw
            if self.instance.offset is not None:
                total += self.instance.offset
            for view in self.elements:
                outputs = view.part.values(
                    raw[view.element.variables], view.data, self.counters.boxes
                )
                total += view.element.weights @ outputs.ravel()
            last.values = total
            last.values_at = key
            self.counters.functions += 1
            self.counters.seconds += time.perf_counter() - started
        values = last.values / self.scaling.functions
        values.setflags(write=False)
        self._f = float(values[0])
        self._g = values[1:]
        self._values_at = scaled_key
        return self._f, self._g

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """The gradient of f, and the nonzeros of the Jacobian of g in the order of `pattern`."""
        if (scaled_key := x.tobytes()) == self._derivatives_at:
            return self._gradient, self._nonzeros
        started = time.perf_counter()
        raw = x * self.scaling.variables
        last = self._raw
        if (key := raw.tobytes()) != last.jacobians_at:
            last.jacobians = [
                v.raw_jacobian(raw[v.element.variables], v.data) for v in self.elements
            ]
            last.jacobians_at = key
            self.counters.jacobians += 1
        source = np.concatenate([[1.0], *(part.ravel() for part in last.jacobians)])
        self._gradient = (self.nlp.jacobian_pattern.gradient @ source) * self._gradient_factors
        self._nonzeros = self.pattern.nonzeros(source) * self._jacobian_factors
        if not np.isfinite(source).all():
            # No step moves a fixed variable, so an infinite derivative in it does no harm.
            fixed = self.lbx == self.ubx
            self._gradient[fixed & ~np.isfinite(self._gradient)] = 0
            self._nonzeros[fixed[self.pattern.columns] & ~np.isfinite(self._nonzeros)] = 0
        self._derivatives_at = scaled_key
        self.counters.seconds += time.perf_counter() - started
        return self._gradient, self._nonzeros

    def jacobian(self, x: Array) -> sparse.csc_array:
        """The Jacobian of g."""
        return self.pattern.matrix(self.derivatives(x)[1])

    def element_jacobians(self, x: Array) -> list[Array]:
        """Each element's Jacobian entries, shaped (points, entries)."""
        self.derivatives(x)
        return [v.scaled(raw) for v, raw in zip(self.elements, self._raw.jacobians, strict=True)]

    def use_central_differences(self, central: bool = True) -> None:
        """Take black boxes' derivatives by central differences, or else by forward ones."""
        self.counters.boxes.central = central

    def user_objective(self, f: float) -> float:
        """A scaled objective in the user's units, and with the user's sign."""
        return float(f * self.scaling.objective * (-1 if self.nlp.maximize else 1))

    def to_user(self, point: Point) -> Point:
        """A scaled point and its multipliers in the user's units."""
        scaling = self.scaling
        lam_x = point.lam_x * scaling.objective / scaling.variables
        lam_g = point.lam_g * scaling.objective / scaling.constraints
        return Point(point.x * scaling.variables, lam_x, lam_g)

    def to_solver(self, point: Point) -> Point:
        """A point and its multipliers in the user's units, scaled."""
        scaling = self.scaling
        lam_x = point.lam_x * scaling.variables / scaling.objective
        lam_g = point.lam_g * scaling.constraints / scaling.objective
        return Point(point.x / scaling.variables, lam_x, lam_g)

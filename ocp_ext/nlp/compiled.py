"""An element's values and derivatives, for all its points at once."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.nlp.blackbox.batching import LiftedFunction
from ocp_ext.nlp.blackbox.cache import BoxSession
from ocp_ext.nlp.blackbox.finite_differences import Stencil
from ocp_ext.nlp.blackbox.symbolic import box_behind, box_of
from ocp_ext.nlp.element import Element
from ocp_ext.nlp.mapped import Mapped, nonzeros
from ocp_ext.nlp.tables import with_polynomial_tables
from ocp_ext.size_limits import MAX_DENSE_HESSIAN

_PLAIN_CLASSES = ("SXFunction", "MXFunction", "Map", "Switch", "Interpolant")


def callees(function: ca.Function) -> Iterator[ca.Function]:
    """Every function that `function` calls, at any depth, integrators' right-hand sides too."""
    seen: set[int] = set()
    waiting = [function]
    while waiting:
        caller = waiting.pop()
        found = list(caller.find_functions(0))
        if not any(kind in caller.class_name() for kind in (*_PLAIN_CLASSES, "Callback")):
            found += _oracle(caller)
        for callee in found:
            if hash(callee) not in seen:
                seen.add(hash(callee))
                waiting.append(callee)
                yield callee


def _oracle(function: ca.Function) -> list[ca.Function]:
    try:
        return [function.oracle()]
    except RuntimeError:
        return []


def is_plain_arithmetic(function: ca.Function) -> bool:
    """Whether no operation of an MX function can raise."""
    risky = {ca.OP_CALL, ca.OP_SOLVE, ca.OP_ASSERTION, ca.OP_INVERSE, ca.OP_DETERMINANT}
    return risky.isdisjoint(map(function.instruction_id, range(function.n_instructions())))


def entries(pattern: ca.Sparsity) -> tuple[Indices, Indices]:
    """The rows and columns of a pattern's nonzeros, in its own order."""
    rows, columns = pattern.get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)


def _sparse_jacobian(outputs: ca.MX, z: ca.MX) -> ca.MX:
    """Dense rows go apart: beside a dense column, they would take a sweep for each input."""
    if min(outputs.numel(), z.numel()) < 100:
        return ca.jacobian(outputs, z)
    dense = np.diff(ca.jacobian_sparsity(outputs, z).T.colind()) > z.numel() / 2
    if not 0 < dense.sum() < len(dense) / 2:
        return ca.jacobian(outputs, z)
    groups = np.flatnonzero(dense), np.flatnonzero(~dense)
    stacked = ca.vertcat(*(ca.jacobian(outputs[rows.tolist()], z) for rows in groups))
    return stacked[np.argsort(np.concatenate(groups)).tolist(), :]


class CompiledElement:
    """Second derivatives are built only when `hessian` or `missing_hessian` is asked for."""

    def __init__(self, element: Element) -> None:
        self.element = element
        called = list(callees(element.function))
        self.boxes = list(dict.fromkeys(filter(None, map(box_behind, called))))
        # Callbacks, integrators and rootfinders: dear, able to fail, and best left in MX.
        self._opaque = [
            callee
            for callee in called
            if box_behind(callee) is None
            and not any(kind in callee.class_name() for kind in _PLAIN_CLASSES)
        ]
        self._function = self._expanded(element.function)
        scalar = self._function.is_a("SXFunction")
        direct = scalar and any(map(box_of, self._function.find_functions(0)))
        self.lifted = LiftedFunction(self._function) if direct and not self._opaque else None
        self._may_raise = self.expensive or not (scalar or is_plain_arithmetic(self._function))
        if self.lifted:
            self._z, self._slopes = self.lifted.variables, self.lifted.generic_jacobian
            pattern = self.lifted.pattern
        else:
            self._z, self._data = self._function.sx_in() if scalar else self._function.mx_in()
            [self._outputs] = self._function.call([self._z, self._data], True, False)
            jacobian = self._first_derivative()
            self._slopes, pattern = nonzeros(jacobian), jacobian.sparsity()
            self._values = Mapped(self._function, may_raise=self._may_raise)
            self._jacobian = self._mapped("jacobian", [self._z, self._data], self._slopes)
        self.jacobian_outputs, self.jacobian_inputs = entries(pattern)

    def _expanded(self, function: ca.Function) -> ca.Function:
        if function.is_a("SXFunction"):
            return with_polynomial_tables(function)
        if self._opaque or not self.element.expand:
            return function
        try:
            return with_polynomial_tables(function.expand())
        except RuntimeError:
            return function  # it holds an operation that only MX has

    def _mapped(self, name: str, inputs: list[ca.MX], output: ca.MX) -> Mapped:
        # Merging common subexpressions is slow on a large function, and pays only over many points.
        worthwhile = self._function.n_instructions() < 500 * min(self.element.points, 10)
        merge = worthwhile and self._function.is_a("SXFunction") and not self._may_raise
        function = ca.Function(name, inputs, [output], {"cse": merge})
        return Mapped(function, may_raise=self._may_raise)

    def _first_derivative(self) -> ca.MX:
        try:
            return _sparse_jacobian(self._outputs, self._z)
        except RuntimeError as error:
            raise ModelError(
                f"CasADi cannot differentiate {self._opaque_names()}. Give it a Jacobian, or wrap "
                "the Python function in ox.BlackBox, which takes differences."
            ) from error

    def _opaque_names(self) -> str:
        named = [f for f in self._opaque if "Callback" in f.class_name()] or self._opaque
        return ", ".join(f"the function {f.name()!r}" for f in named) or self.element.name

    @property
    def expensive(self) -> bool:
        """Whether evaluations run code outside CasADi's own arithmetic, and so are worth saving."""
        return bool(self.boxes or self._opaque)

    @cached_property
    def foreign_differences(self) -> bool:
        """Whether CasADi takes differences itself, as for a callback with `enable_fd`."""
        if not self._opaque:
            return False
        kinds = (callee.class_name() for callee in callees(self._jacobian.function))
        return any(kind.endswith("Diff") or kind == "Smoothing" for kind in kinds)

    def values(self, z: Array, data: Array, session: BoxSession) -> Array:
        """Shaped (points, outputs)."""
        if self.lifted:
            return self.lifted.values(z, data, session)
        return self._served(self._values, z, data, session)

    def jacobian(self, z: Array, data: Array, session: BoxSession, columns: Stencil) -> Array:
        """Shaped (points, entries), for the entries (`jacobian_outputs`, `jacobian_inputs`)."""
        if self.lifted:
            return self.lifted.jacobian(z, data, session, columns)
        return self._served(self._jacobian, z, data, session)

    def _served(self, mapped: Mapped, z: Array, data: Array, session: BoxSession) -> Array:
        if not self.boxes:
            return mapped(z, data)
        with session.serving_callbacks(batching=not self._opaque):
            return mapped(z, data)

    @cached_property
    def curvature_pattern(self) -> tuple[Indices, Indices]:
        """Pairs of a Jacobian entry and an input that may change it. From structure alone."""
        return entries(ca.jacobian_sparsity(self._slopes, self._z))

    @cached_property
    def hessian(self) -> tuple[Mapped, Indices, Indices]:
        """Maps (z, data, multipliers) to the upper triangle's nonzeros; their rows and columns."""
        multipliers = type(self._z).sym("m", self.element.outputs)
        lagrangian, z = ca.dot(multipliers, self._outputs), self._z
        gradient = ca.gradient(lagrangian, z)
        # The colouring that exploits symmetry takes cubic time on a wide, dense block.
        if z.numel() > 50 and ca.jacobian_sparsity(gradient, z).nnz() > 50 * z.numel():
            triangle = ca.triu(ca.jacobian(gradient, z))
        else:
            triangle = ca.triu(ca.hessian(lagrangian, z)[0])
        mapped = self._mapped("hessian", [self._z, self._data, multipliers], nonzeros(triangle))
        return mapped, *entries(triangle.sparsity())

    @cached_property
    def too_dense(self) -> str | None:
        """Why even the Hessian's pattern is too large, as judged from a few of its columns."""
        inputs = self.element.inputs
        if inputs <= MAX_DENSE_HESSIAN or self.expensive:
            return None
        probe, z = ca.MX.sym("probe", 32), ca.MX.zeros(inputs)
        z[np.random.default_rng(0).choice(inputs, 32, replace=False).tolist()] = probe
        slopes = self._jacobian.function(z, ca.MX.zeros(self._data.sparsity()))
        width = int(np.median(np.diff(ca.jacobian_sparsity(slopes, probe).colind())))
        if width * inputs <= MAX_DENSE_HESSIAN**2:
            return None
        return f"{self.element.name} couples about {width:,} variables in one dense Hessian"

    @cached_property
    def missing_hessian(self) -> str | None:
        """Why there are no exact second derivatives, or None if there are."""
        if self.boxes:
            return f"the black box {self.boxes[0].name!r} has no second derivatives"
        if self.too_dense:
            return self.too_dense
        try:
            _ = self.hessian
        except RuntimeError:
            return f"{self._opaque_names()} has no second derivatives"
        return None

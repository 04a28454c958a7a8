"""An element's values and derivatives, for all its points at once."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError
from ocp_ext.nlp.blackbox.batching import LiftedFunction
from ocp_ext.nlp.blackbox.cache import BlackBoxSession
from ocp_ext.nlp.blackbox.finite_differences import Stencil
from ocp_ext.nlp.blackbox.symbolic import black_box_behind, black_box_of
from ocp_ext.nlp.element import Element
from ocp_ext.nlp.mapped import Mapped, nonzeros
from ocp_ext.nlp.tables import with_polynomial_tables
from ocp_ext.size_limits import MAX_DENSE_HESSIAN

_PLAIN_CLASSES = ("SXFunction", "MXFunction", "Map", "Switch", "Interpolant")

# With fewer inputs or outputs than this, a Jacobian is too cheap for its dense rows to matter.
_LEAST_SPLIT_JACOBIAN = 100
# Merging common subexpressions pays up to this many operations for each point, counting at most
# `_MERGE_POINTS` of them: it is slow on a large function.
_MERGED_OPERATIONS = 500
_MERGE_POINTS = 10
# With more entries than this in the average column, a Hessian is taken without its symmetry.
_DENSE_COLUMN = 50
_PROBED_COLUMNS = 32  # of a wide Hessian, to judge its density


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
    """The equations of an integrator or a rootfinder. Other functions have none."""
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


def probed_column_counts(function: ca.Function, columns: int) -> Indices:
    """The number of nonzeros in some random columns of the Jacobian in the first input.

    It is quick where the whole pattern is too dense to find.
    """
    inputs = function.numel_in(0)
    probe = ca.MX.sym("probe", columns)
    first = ca.MX.zeros(inputs)
    first[np.random.default_rng(0).choice(inputs, columns, replace=False).tolist()] = probe
    others = [ca.MX.zeros(function.sparsity_in(index)) for index in range(1, function.n_in())]
    pattern = ca.jacobian_sparsity(function(first, *others), probe)
    return np.asarray(np.diff(pattern.colind()), dtype=np.intp)


def _sparse_jacobian(outputs: ca.MX, z: ca.MX) -> ca.MX:
    """The Jacobian, with its dense rows found apart.

    Together with a dense column, they would take a sweep for each input.
    """
    if min(outputs.numel(), z.numel()) < _LEAST_SPLIT_JACOBIAN:
        return ca.jacobian(outputs, z)
    dense = np.diff(ca.jacobian_sparsity(outputs, z).T.colind()) > z.numel() / 2
    if not 0 < dense.sum() < len(dense) / 2:
        return ca.jacobian(outputs, z)
    groups = np.flatnonzero(dense), np.flatnonzero(~dense)
    stacked = ca.vertcat(*(ca.jacobian(outputs[rows.tolist()], z) for rows in groups))
    return stacked[np.argsort(np.concatenate(groups)).tolist(), :]


class CompiledElement:
    """Evaluates an element and its derivatives.

    Second derivatives are built only when `hessian` or `missing_hessian` is asked for.

    Attributes:
        boxes: The black boxes that it calls.
        lifted: The element in stages, if each black box can be called for all points at once.
        jacobian_outputs: For each nonzero of a point's Jacobian, the output that it is of.
        jacobian_inputs: For each, the input that it is taken by.
    """

    def __init__(self, element: Element) -> None:
        self.element = element
        called = list(callees(element.function))
        self.boxes = list(dict.fromkeys(filter(None, map(black_box_behind, called))))
        # Callbacks, integrators and rootfinders are costly, may fail, and are best left in MX.
        self._opaque = [
            callee
            for callee in called
            if black_box_behind(callee) is None
            and not any(kind in callee.class_name() for kind in _PLAIN_CLASSES)
        ]
        self._function = self._expanded(element.function)
        scalar = self._function.is_a("SXFunction")
        direct = scalar and any(map(black_box_of, self._function.find_functions(0)))
        self.lifted = LiftedFunction(self._function) if direct and not self._opaque else None
        self._may_raise = self.expensive or not (scalar or is_plain_arithmetic(self._function))
        if self.lifted:
            self._z = self.lifted.variables
            self._derivatives = self.lifted.generic_jacobian
            pattern = self.lifted.pattern
        else:
            self._z, self._data = self._function.sx_in() if scalar else self._function.mx_in()
            [self._outputs] = self._function.call([self._z, self._data], True, False)
            jacobian = self._first_derivative()
            self._derivatives = nonzeros(jacobian)
            pattern = jacobian.sparsity()
            self._values = Mapped(self._function, may_raise=self._may_raise)
            self._jacobian = self._mapped("jacobian", [self._z, self._data], self._derivatives)
        self.jacobian_outputs, self.jacobian_inputs = entries(pattern)

    def _expanded(self, function: ca.Function) -> ca.Function:
        """The function as scalar operations, which are quicker, where that is possible."""
        if function.is_a("SXFunction"):
            return with_polynomial_tables(function)
        if self._opaque or not self.element.expand:
            return function
        try:
            return with_polynomial_tables(function.expand())
        except RuntimeError:
            return function  # it holds an operation that only MX has

    def _mapped(self, name: str, inputs: list[ca.MX], output: ca.MX) -> Mapped:
        most = _MERGED_OPERATIONS * min(self.element.points, _MERGE_POINTS)
        worthwhile = self._function.n_instructions() < most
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

    def values(self, z: Array, data: Array, session: BlackBoxSession) -> Array:
        """Shaped (points, outputs)."""
        if self.lifted:
            return self.lifted.values(z, data, session)
        return self._served(self._values, z, data, session)

    def jacobian(self, z: Array, data: Array, session: BlackBoxSession, stencil: Stencil) -> Array:
        """Shaped (points, entries), for the entries (`jacobian_outputs`, `jacobian_inputs`)."""
        if self.lifted:
            return self.lifted.jacobian(z, data, session, stencil)
        return self._served(self._jacobian, z, data, session)

    def _served(self, mapped: Mapped, z: Array, data: Array, session: BlackBoxSession) -> Array:
        if not self.boxes:
            return mapped(z, data)
        with session.serving_callbacks(batching=not self._opaque):
            return mapped(z, data)

    @cached_property
    def curvature_pattern(self) -> tuple[Indices, Indices]:
        """Pairs of a Jacobian entry and an input that may change it. From structure alone."""
        return entries(ca.jacobian_sparsity(self._derivatives, self._z))

    @cached_property
    def hessian(self) -> tuple[Mapped, Indices, Indices]:
        """Maps (z, data, multipliers) to the upper triangle's nonzeros; their rows and columns."""
        multipliers = type(self._z).sym("m", self.element.outputs)
        z = self._z
        lagrangian = ca.dot(multipliers, self._outputs)
        gradient = ca.gradient(lagrangian, z)
        # The colouring that exploits symmetry takes cubic time on a wide, dense block.
        wide = z.numel() > _DENSE_COLUMN
        if wide and ca.jacobian_sparsity(gradient, z).nnz() > _DENSE_COLUMN * z.numel():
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
        width = int(np.median(probed_column_counts(self._jacobian.function, _PROBED_COLUMNS)))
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

"""Evaluates PyNumero's `ExternalGreyBoxModel`s as black boxes, in small parts.

A model's functions are its equality constraints, its outputs and its objective, in that order. A
part is some of those functions, with the inputs that they depend on. A small model is one part. A
large one, such as the dynamics at all times, is split by the sparsity of its Jacobian, so that each
part gets a Hessian block of its own.

Parts of one size form a family, which is one vectorised black box. Its last input is the number of
the part. Parts of one model are evaluated together, by one call of that model.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel
from scipy import sparse

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError

# Up to this many inputs stay together. Their Hessian is learned quickly, and one call gives all.
_SMALL = 30
# The Jacobian's sparsity is also read this share away from the guess, where no entry is zero by
# chance.
_PROBE_DISTANCE = 0.01


class _Group(NamedTuple):
    """One kind of a model's functions: how many, and the methods that evaluate them."""

    size: int
    values: str
    jacobian: str


class ExternalModel:
    """A user's model, as one function of a vector. It is not called twice in a row at one point.

    Attributes:
        model: The user's `ExternalGreyBoxModel`.
        name: For messages.
        inputs: The number of inputs.
        functions: The number of functions.
        has_jacobian: Whether the model gives its own derivatives.
        point: The inputs that the model was last given.
    """

    def __init__(self, model: Any, name: str) -> None:
        self.model = model
        self.name = name
        constraints = model.n_equality_constraints()
        groups = (
            _Group(
                constraints,
                "evaluate_equality_constraints",
                "evaluate_jacobian_equality_constraints",
            ),
            _Group(model.n_outputs(), "evaluate_outputs", "evaluate_jacobian_outputs"),
            _Group(int(has_objective(model)), "evaluate_objective", "evaluate_grad_objective"),
        )
        self._groups = [group for group in groups if group.size]
        self.inputs = int(model.n_inputs())
        self.functions = sum(group.size for group in self._groups)
        self.has_jacobian = all(_defines(model, group.jacobian) for group in self._groups)
        self.point = np.zeros(self.inputs)
        self._sparsity: sparse.csr_array | None = None  # only of a model that has been split
        self.clear_cache()

    def clear_cache(self) -> None:
        """Forget the last results, since the user may have changed the model."""
        self._is_set = False
        self._values: Array | None = None
        self._jacobian: sparse.csr_array | None = None

    def set_inputs(self, point: Array) -> None:
        """Give the model these inputs, unless it has them already."""
        if not (self._is_set and np.array_equal(point, self.point)):
            self.clear_cache()
            self.point = point.copy()
            self.model.set_input_values(point.copy())
            self._is_set = True

    def values(self, point: Array) -> Array:
        """Return all functions' values. They are NaN where the model says that it has none."""
        try:
            self.set_inputs(point)
            if self._values is None:
                self._values = np.concatenate([*map(self._group_values, self._groups)])
        except PyNumeroEvaluationError:
            return np.full(self.functions, np.nan)
        return self._values

    def jacobian(self, point: Array) -> sparse.csr_array | None:
        """Return all functions' derivatives, or None where the model says that it has none."""
        try:
            self.set_inputs(point)
            if self._jacobian is None:
                parts = [*map(self._group_jacobian, self._groups)]
                jacobian = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
                self._check_sparsity(jacobian)
                self._jacobian = jacobian
        except PyNumeroEvaluationError:
            return None
        return self._jacobian

    def _group_values(self, group: _Group) -> Array:
        values = np.array(getattr(self.model, group.values)(), dtype=float).ravel()
        if values.size != group.size:
            raise ModelError(
                f"In the grey box {self.name}, {group.values} returned {values.size} numbers, but "
                f"{group.size} are declared. Correct the method, or the list of names."
            )
        return values

    def _group_jacobian(self, group: _Group) -> sparse.csr_array:
        given = getattr(self.model, group.jacobian)()
        if hasattr(given, "tocoo"):  # SciPy's sparse matrices, and PyNumero's block matrices
            jacobian = sparse.csr_array(given.tocoo(), dtype=float)
        else:
            jacobian = sparse.csr_array(np.atleast_2d(np.array(given, dtype=float)))
        if jacobian.shape != (group.size, self.inputs):
            raise ModelError(
                f"In the grey box {self.name}, {group.jacobian} returned the shape "
                f"{jacobian.shape}, but {(group.size, self.inputs)} is expected. Give the sparse "
                "matrix its shape=."
            )
        return jacobian

    def _check_sparsity(self, jacobian: sparse.csr_array) -> None:
        """Refuse a derivative outside the parts, since their values would then be wrong."""
        if self._sparsity is None:
            return
        nonzero = sparse.csr_array(np.abs(jacobian) > 0)
        outside = sparse.coo_array(nonzero > self._sparsity)
        if outside.nnz:
            raise ModelError(
                f"In the grey box {self.name}, row {outside.row[0]} of the Jacobian has a new "
                f"entry for the input {self.model.input_names()[outside.col[0]]!r}. Its sparsity "
                "must not change: store the entries that are zero only at some points."
            )

    def split(self, guess: Array, lower: Array, upper: Array) -> list[Part]:
        """Divide the model into parts. Its inputs' guess and bounds say where it may be called."""
        self.point = guess
        if not self.functions:
            return []
        whole = [Part(self, np.arange(self.functions), np.arange(self.inputs))]
        if self.inputs <= _SMALL or not self.has_jacobian:
            return whole
        stored = self._stored_entries(guess, lower, upper)
        if stored is None:
            return whole
        parts = [Part(self, *pair) for pair in _independent_groups(stored)]
        if len(parts) == 1:
            return whole
        rows = np.concatenate([np.repeat(part.functions, part.inputs.size) for part in parts])
        columns = np.concatenate([np.tile(part.inputs, part.functions.size) for part in parts])
        self._sparsity = sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), stored.shape)
        return parts

    def _stored_entries(self, guess: Array, lower: Array, upper: Array) -> sparse.csr_array | None:
        """Mark the entries that the Jacobian stores at the guess or beside it."""
        sizes = np.minimum(np.maximum(np.abs(guess), 1.0), upper - lower)
        # The steps are uneven, so that differences of inputs do not vanish.
        steps = _PROBE_DISTANCE * sizes * (2 + np.cos(np.arange(self.inputs))) / 3
        beside = np.where(guess + steps <= upper, guess + steps, guess - steps)
        stored = None
        for point in (beside, guess):
            with np.errstate(all="ignore"):
                jacobian = self.jacobian(point)
            if jacobian is None:
                return None
            marks = jacobian.copy()
            marks.data[:] = 1.0
            stored = marks if stored is None else stored + marks
        return stored


class Part(NamedTuple):
    """Some of a model's functions, and the inputs that they depend on."""

    model: ExternalModel
    functions: Indices
    inputs: Indices


def has_objective(model: Any) -> bool:
    """Whether a user's model has an objective."""
    return _defines(model, "has_objective") and bool(model.has_objective())


def _defines(model: Any, method: str) -> bool:
    """Whether a model has a method of its own, and not the base class's stand-in."""
    own = getattr(model, method, None)
    inherited = getattr(ExternalGreyBoxModel, method, None)
    return own is not None and getattr(own, "__func__", own) is not inherited


def _independent_groups(stored: sparse.csr_array) -> Iterator[tuple[Indices, Indices]]:
    """Yield the functions and the inputs of each part, from a Jacobian's sparsity."""
    from scipy.sparse.csgraph import connected_components

    count = stored.shape[0]
    graph = sparse.block_array([[None, stored], [stored.T, None]], format="csr")
    components, labels = connected_components(graph, directed=False)
    order = np.argsort(labels, kind="stable")
    for members in np.split(order, np.searchsorted(labels[order], np.arange(1, components))):
        functions = members[members < count]
        inputs = members[members >= count] - count
        if not functions.size:
            continue
        widths = np.diff(stored.indptr)[functions]
        if inputs.size <= _SMALL or 2 * np.median(widths) > inputs.size:
            yield functions, inputs
            continue
        # A long chain is cut into overlapping parts: one for each set of inputs.
        by_inputs: dict[tuple[int, ...], list[int]] = {}
        for row in functions.tolist():
            own = stored.indices[stored.indptr[row] : stored.indptr[row + 1]]
            by_inputs.setdefault(tuple(sorted(own.tolist())), []).append(row)
        for key, rows in by_inputs.items():
            yield np.array(rows, dtype=np.intp), np.array(key, dtype=np.intp)


class Family:
    """Parts of one size, as the functions of a vectorised black box."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self._models = list({id(part.model): part.model for part in parts}.values())
        numbers = {id(model): number for number, model in enumerate(self._models)}
        self._owners = np.array([numbers[id(part.model)] for part in parts])
        self._functions = np.array([part.functions for part in parts])
        self._inputs = np.array([part.inputs for part in parts])

    def values(self, columns: Array) -> Array:
        """Map (inputs + 1, points) to (functions, points)."""
        results = np.empty((columns.shape[1], self._functions.shape[1]))
        for model, point, chosen, parts in self._calls(columns):
            results[chosen] = model.values(point)[self._functions[parts]]
        return results.T

    def jacobians(self, columns: Array) -> Array:
        """Map (inputs + 1, points) to (functions, inputs + 1, points)."""
        results = np.zeros((columns.shape[1], self._functions.shape[1], len(columns)))
        for model, point, chosen, parts in self._calls(columns):
            jacobian = model.jacobian(point)
            if jacobian is None:
                results[chosen] = np.nan
            elif jacobian.shape == results[0, :, :-1].shape:
                results[chosen, :, :-1] = jacobian.toarray()
            elif self._inputs.size:
                rows, inputs = np.broadcast_arrays(
                    self._functions[parts][:, :, None], self._inputs[parts][:, None, :]
                )
                results[chosen, :, :-1] = jacobian[rows.ravel(), inputs.ravel()].reshape(rows.shape)
        return np.moveaxis(results, 0, -1)

    def _calls(self, columns: Array) -> Iterator[tuple[ExternalModel, Array, Indices, Indices]]:
        """Yield a model, all its inputs, and the points and parts that this one call serves."""
        points = columns[:-1].T
        parts = columns[-1].astype(np.intp)
        owners = self._owners[parts]
        order = np.argsort(owners, kind="stable")
        for waiting in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            model = self._models[owners[waiting[0]]]
            if points.shape[1] == model.inputs:
                for chosen in waiting[:, None]:
                    yield model, points[chosen[0]], chosen, parts[chosen]
                continue
            while waiting.size:
                # Inputs that no point sets keep their last values. Where points disagree on an
                # input the last one wins, and the others wait for the next call.
                positions = self._inputs[parts[waiting]]
                point = model.point.copy()
                point[positions] = points[waiting]
                point[positions[-1]] = points[waiting[-1]]
                served = (point[positions] == points[waiting]).all(axis=1)
                yield model, point, waiting[served], parts[waiting[served]]
                waiting = waiting[~served]

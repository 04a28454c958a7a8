"""The scaled program as CasADi functions, so that a method can run with no Python in its loop.

`Evaluator` maps each element over its points and sums the results in NumPy. Here the same maps and
sums are nodes of one graph. Each element stays one mapped function, so the graph, and the C code
that is generated from it, grow with the model and hardly with the mesh.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.arrays import Array, Indices
from ocp_ext.nlp.compiled import CompiledElement, entries
from ocp_ext.nlp.mapped import nonzeros
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.scaling import Scaling
from ocp_ext.nlp.sparsity import JacobianPattern, upper_triangle

_SAME_DATA = 1e-12  # equal intervals differ by this much, through rounding


def constant_matrix(matrix: sparse.sparray) -> ca.DM:
    """A SciPy matrix as CasADi's, with the same sparsity."""
    columns = sparse.csc_array(matrix)
    columns.sum_duplicates()
    pattern = ca.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    return ca.DM(pattern, columns.data.tolist()) if columns.nnz else ca.DM(pattern)


def times(matrix: sparse.sparray, column: ca.MX) -> ca.MX:
    """The dense product of a constant sparse matrix and a symbolic column.

    CasADi's sparse product is several times slower than indexing. So the first term of each row,
    which is mostly the only one, is taken by index, and only the others by a product.
    """
    rows = sparse.csr_array(matrix, copy=True)
    rows.eliminate_zeros()
    if not rows.nnz:
        return ca.MX.zeros(rows.shape[0])
    column = ca.densify(column)
    filled = np.diff(rows.indptr) > 0
    first = rows.indptr[:-1][filled]
    sources = np.full(rows.shape[0], column.numel())  # an empty row takes an appended zero
    sources[filled] = rows.indices[first]
    factors = np.ones(rows.shape[0])
    factors[filled] = rows.data[first]
    product = gathered(column if filled.all() else ca.vertcat(column, 0), sources)
    if (factors != 1).any():
        product *= ca.DM(factors)
    rows.data[first] = 0
    rows.eliminate_zeros()
    return ca.mac(constant_matrix(rows), column, product) if rows.nnz else product


def gathered(column: ca.MX, indices: Indices) -> ca.MX:
    """The entries of a dense column at these indices, as a column."""
    if not indices.size:
        return ca.MX(0, 1)
    return ca.vec(column.nz[indices.ravel().tolist()])


class _ElementFunctions:
    """An element's function and its derivatives at one point, with only their nonzeros."""

    def __init__(self, part: CompiledElement, known_data: Array) -> None:
        self.element = part.element
        function = part.element.function
        # Scalar operations are quickest to run. An element at one point may span the whole horizon.
        if not part.expensive and (part.element.expand or part.element.points > 1):
            with suppress(RuntimeError):  # it holds an operation that only MX has
                function = function.expand()
        self._scalar = function.is_a("SXFunction")
        self._inputs = function.sx_in() if self._scalar else function.mx_in()
        z, data = self._inputs
        if self._scalar:
            # A known number that all points share, such as a step's length, simplifies the rest.
            known = known_data[part.element.data]
            data = ca.SX(data)
            for entry in np.flatnonzero(np.isclose(known, known[0], _SAME_DATA, 0).all(axis=0)):
                data[int(entry)] = known[0, entry]
        [self._outputs] = function.call([z, data], True, False)
        jacobian = ca.jacobian(self._outputs, self._inputs[0])
        self.jacobian_outputs, self.jacobian_inputs = entries(jacobian.sparsity())
        self.values = self._mapped("values", [], [self._outputs])
        self.jacobian = self._mapped("jacobian", [], [self._outputs, nonzeros(jacobian)])

    @cached_property
    def hessian(self) -> tuple[ca.Function, Indices, Indices]:
        """Maps (z, data, multipliers) to the upper triangle's nonzeros; their rows and columns."""
        multipliers = type(self._outputs).sym("multipliers", self.element.outputs)
        lagrangian = ca.dot(multipliers, self._outputs)
        triangle = ca.triu(ca.hessian(lagrangian, self._inputs[0])[0])
        mapped = self._mapped("hessian", [multipliers], [nonzeros(triangle)])
        return mapped, *entries(triangle.sparsity())

    def _mapped(self, name: str, more_inputs: list[ca.MX], outputs: list[ca.MX]) -> ca.Function:
        inputs = [*self._inputs, *more_inputs]
        function = ca.Function(f"element_{name}", inputs, outputs, {"cse": self._scalar})
        return function.map(self.element.points)

    def arguments(self, x: ca.MX, data: ca.MX) -> list[ca.MX]:
        """The element's variables and data, with a column for each point."""
        pairs = (x, self.element.variables), (data, self.element.data)
        return [ca.reshape(gathered(column, at), at.shape[1], len(at)) for column, at in pairs]


class NlpGraph:
    """A program's scaled functions and derivatives, of the scaled `x` and the instance's data.

    `Instance.offset` is left out: a caller that has one takes it from the constraints' bounds.

    Args:
        nlp: A program with exact first derivatives.
        scaling: The scale factors, which become constants of the graph.
        known_data: The data that will never change, with NaN for the rest. It may be built in.

    Attributes:
        n: The number of variables.
        m: The number of constraints.
        data_size: The length of `Instance.data`.
    """

    def __init__(self, nlp: Nlp, scaling: Scaling, known_data: Array | None = None) -> None:
        self.n = nlp.n
        self.m = nlp.m
        self.data_size = len(nlp.default.data)
        self._linear = nlp.linear
        self._scaling = scaling
        known = np.full(self.data_size, np.nan) if known_data is None else known_data
        self._parts = [
            _ElementFunctions(part, known) for part in nlp.compiled if part.element.points
        ]
        self._x = ca.MX.sym("x", self.n)
        self._data = ca.MX.sym("data", self.data_size)
        self._unscaled = self._x * ca.DM(scaling.variables)

    @cached_property
    def values(self) -> ca.Function:
        """(x, data) -> the objective f, and the constraints g."""
        outputs = [part.values(*part.arguments(self._unscaled, self._data)) for part in self._parts]
        return ca.Function("values", [self._x, self._data], self._summed(outputs))

    @cached_property
    def derivatives(self) -> ca.Function:
        """(x, data) -> f, g, the dense gradient of f, and the sparse Jacobian of g."""
        results = [p.jacobian(*p.arguments(self._unscaled, self._data)) for p in self._parts]
        source = ca.vertcat(1, *(ca.vec(jacobian) for _, jacobian in results))
        pattern = JacobianPattern(self._linear, self._parts)  # type: ignore[arg-type]
        scaling = self._scaling
        gradient = times(
            _rows_times(pattern.gradient, scaling.variables / scaling.objective), source
        )
        rows = pattern.rows
        factors = scaling.variables[rows.columns] / scaling.constraints[rows.rows]
        jacobian = ca.sparsity_cast(times(_rows_times(rows.fill, factors), source), rows.sparsity)
        outputs = [*self._summed([values for values, _ in results]), gradient, jacobian]
        return ca.Function("derivatives", [self._x, self._data], outputs)

    @cached_property
    def hessian(self) -> ca.Function:
        """(x, data, sigma, lam_g) -> the Hessian of sigma f + lam_gᵀ g, both triangles."""
        sigma = ca.MX.sym("sigma")
        lam_g = ca.MX.sym("lam_g", self.m)
        weights = ca.vertcat(sigma, lam_g) / ca.DM(self._scaling.functions)
        blocks = []
        sources = [ca.MX(0, 1)]
        for part in self._parts:
            function, rows, columns = part.hessian
            if len(rows):
                element = part.element
                multipliers = ca.reshape(times(element.weights.T, weights), -1, element.points)
                arguments = part.arguments(self._unscaled, self._data)
                sources.append(ca.vec(function(*arguments, multipliers)))
                blocks.append((element.variables, rows, columns))
        # The whole diagonal is stored, so that a method can add to it.
        every = np.arange(self.n)[:, None]
        blocks.append((every, every[0], every[0]))
        sources.append(ca.MX.zeros(self.n))
        upper = upper_triangle(self.n, blocks)
        factors = self._scaling.variables[upper.rows] * self._scaling.variables[upper.columns]
        values = times(_rows_times(upper.fill, factors), ca.vertcat(*sources))
        whole = ca.triu2symm(ca.DM(upper.sparsity, np.arange(len(factors), dtype=float)))
        mirrored = gathered(values, np.array(whole.nonzeros(), dtype=np.intp))
        hessian = ca.sparsity_cast(mirrored, whole.sparsity())
        return ca.Function("hessian", [self._x, self._data, sigma, lam_g], [hessian])

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether the constraints are linear and the objective quadratic, by their structure."""
        jacobian = self.derivatives(self._x, self._data)[3]
        hessian = self.hessian(self._x, self._data, 1, 0)
        return not ca.depends_on(ca.vertcat(nonzeros(jacobian), nonzeros(hessian)), self._x)

    def _summed(self, outputs: list[ca.MX]) -> list[ca.MX]:
        """f and g, from each element's outputs at all its points."""
        matrix = sparse.hstack([self._linear, *(part.element.weights for part in self._parts)])
        source = ca.vertcat(self._unscaled, *map(ca.vec, outputs))
        total = times(_rows_times(matrix, 1 / self._scaling.functions), source)
        return list(ca.vertsplit(total, [0, 1, 1 + self.m]))


def _rows_times(matrix: sparse.sparray, factors: Array) -> sparse.csr_array:
    """The matrix with each row multiplied by its factor."""
    rows = sparse.csr_array(matrix, dtype=float, copy=True)
    rows.data *= np.repeat(factors, np.diff(rows.indptr))
    return rows

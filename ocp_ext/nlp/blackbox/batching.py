"""Takes black-box calls out of a function, so that each can be made for all points at once.

Each call's results w become symbols. The function is then evaluated in stages: a call's inputs for
all points, the black box on all of them, and at last the outputs. Its Jacobian follows by the chain
rule, with each call replaced by its linearisation w + J · (inputs − inputs at the point).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.blackbox.cache import BlackBoxSession
from ocp_ext.nlp.blackbox.finite_differences import Stencil
from ocp_ext.nlp.blackbox.function import BlackBoxFunction
from ocp_ext.nlp.blackbox.symbolic import black_box_of
from ocp_ext.nlp.mapped import Mapped, nonzeros


def replay(
    function: ca.Function, arguments: Sequence[ca.SX], call: Callable[[ca.Function, ca.SX], Any]
) -> list[ca.SX]:
    """Rebuild an SX function's outputs, with `call(callee, inputs)` in the place of each call.

    Where that returns None, the call is kept.
    """
    inputs = [argument.nonzeros() for argument in arguments]
    outputs = [[ca.SX(0)] * function.nnz_out(index) for index in range(function.n_out())]
    nodes = function.instructions_sx()
    work: dict[int, ca.SX] = {}
    for step in range(function.n_instructions()):
        op = function.instruction_id(step)
        read = function.instruction_input(step)
        write = function.instruction_output(step)
        if op == ca.OP_CONST:
            work[write[0]] = ca.SX(function.instruction_constant(step))
        elif op == ca.OP_INPUT:
            work[write[0]] = inputs[read[0]][read[1]]
        elif op == ca.OP_OUTPUT:
            outputs[write[0]][write[1]] = work[read[0]]
        elif op == ca.OP_CALL:
            callee = nodes[step].which_function()
            given = ca.vertcat(*(work[i] for i in read))
            results = call(callee, given)
            if results is None:
                results = _call_on_nonzeros(callee, given)
            work.update(zip(write, results.nonzeros(), strict=True))
        elif len(read) == 1:
            work[write[0]] = ca.SX.unary(op, work[read[0]])
        else:
            work[write[0]] = ca.SX.binary(op, work[read[0]], work[read[1]])
    return [
        ca.SX(function.sparsity_out(index), ca.vertcat(ca.SX(0, 1), *entries))
        for index, entries in enumerate(outputs)
    ]


def _call_on_nonzeros(callee: ca.Function, given: ca.SX) -> ca.SX:
    patterns = [callee.sparsity_in(index) for index in range(callee.n_in())]
    parts = ca.vertsplit(given, np.cumsum([0, *(p.nnz() for p in patterns)]).tolist())
    results = callee.call([ca.SX(p, part) for p, part in zip(patterns, parts, strict=True)])
    return ca.vertcat(*map(nonzeros, results))


@dataclass(frozen=True, eq=False)
class _Call:
    black_box: BlackBoxFunction
    inputs: ca.SX  # in the element's variables and data, and earlier calls' results
    results: ca.SX  # symbols


class LiftedFunction:
    """An element's function, evaluated in stages with batched black-box calls in between.

    Attributes:
        variables: The symbols z of the element's variables.
        pattern: The sparsity of the Jacobian in z.
        generic_jacobian: The nonzeros of a symbolic Jacobian with the true one's structure.
        direct: For each call, its black box and the inputs that are plain variables, as pairs of
            an input and a position in z.
    """

    def __init__(self, function: ca.Function) -> None:
        z, data = function.sx_in()
        self.variables = z
        self._calls: list[_Call] = []
        [outputs] = replay(function, [z, data], self._lift)
        self._edges = np.cumsum([0, *(call.black_box.outputs for call in self._calls)])
        self.direct = [(call.black_box, _plain_variables(call.inputs, z)) for call in self._calls]
        self._build_stages(z, data, outputs)
        self._build_jacobian(z, data, outputs)
        self._find_structure(z, outputs)

    def _lift(self, callee: ca.Function, inputs: ca.SX) -> ca.SX | None:
        """Note a call of a black box, and return symbols for its results."""
        black_box = black_box_of(callee)
        if black_box is None:
            return None
        self._calls.append(_Call(black_box, inputs, ca.SX.sym("w", black_box.outputs)))
        return self._calls[-1].results

    def _build_stages(self, z: ca.SX, data: ca.SX, outputs: ca.SX) -> None:
        known = [z, data, ca.vertcat(*(call.results for call in self._calls))]
        self._outputs = Mapped(ca.Function("outputs", known, [outputs]))
        self._inputs = [Mapped(ca.Function("inputs", known, [c.inputs])) for c in self._calls]
        # The typical size of a call's inputs follows from that of the variables.
        typical = ca.SX.sym("typical", z.numel())
        sizes = [ca.densify(ca.fabs(ca.jacobian(call.inputs, z)) @ typical) for call in self._calls]
        self._input_sizes = [Mapped(ca.Function("sizes", [*known, typical], [s])) for s in sizes]

    def _build_jacobian(self, z: ca.SX, data: ca.SX, outputs: ca.SX) -> None:
        calls = self._calls
        values = [ca.SX.sym("value", call.black_box.outputs) for call in calls]
        origins = [ca.SX.sym("origin", call.black_box.inputs) for call in calls]
        gradients = [
            ca.SX.sym("gradient", call.black_box.inputs, call.black_box.outputs) for call in calls
        ]
        linearisations = [
            value + gradient.T @ (call.inputs - origin)
            for call, value, origin, gradient in zip(calls, values, origins, gradients, strict=True)
        ]
        jacobian = ca.jacobian(self._substituted(linearisations, [outputs])[0], z)
        known = [z, data, ca.vertcat(*values), ca.vertcat(*origins), ca.veccat(*gradients)]
        self._jacobian = Mapped(ca.Function("jacobian", known, [nonzeros(jacobian)]))
        self.pattern = jacobian.sparsity()

    def _find_structure(self, z: ca.SX, outputs: ca.SX) -> None:
        """Find what depends on what, with each call replaced by a formula that mixes its inputs."""
        mixed = [
            ca.sin(ca.sum1(ca.exp(call.inputs)) + ca.SX.sym("a", call.black_box.outputs))
            for call in self._calls
        ]
        generic, *inputs = self._substituted(mixed, [outputs, *(c.inputs for c in self._calls)])
        self._dependence = [ca.DM(ca.jacobian_sparsity(i, z), 1).full() > 0 for i in inputs]
        self.generic_jacobian = nonzeros(ca.project(ca.jacobian(generic, z), self.pattern))

    def _substituted(self, stand_ins: list[ca.SX], expressions: list[ca.SX]) -> list[ca.SX]:
        """Return the expressions with a stand-in for each call's results."""
        symbols = [call.results for call in self._calls]
        return list(ca.substitute_inplace(symbols, stand_ins, expressions, False)[1])

    def _run_stages(
        self, z: Array, data: Array, session: BlackBoxSession
    ) -> tuple[list[Array], Array]:
        """Return each call's inputs, and the results of all, with a row for each point."""
        results = np.zeros((len(z), self._edges[-1]))
        inputs = []
        for index, call in enumerate(self._calls):
            inputs.append(self._inputs[index](z, data, results))
            columns = slice(self._edges[index], self._edges[index + 1])
            results[:, columns] = session.sampler(call.black_box).values(inputs[-1])
        return inputs, results

    def values(self, z: Array, data: Array, session: BlackBoxSession) -> Array:
        """Return the outputs, with a row for each point."""
        return self._outputs(z, data, self._run_stages(z, data, session)[1])

    def jacobian(self, z: Array, data: Array, session: BlackBoxSession, columns: Stencil) -> Array:
        """Return the Jacobian's nonzeros. They are right in the columns that `columns` lists."""
        inputs, results = self._run_stages(z, data, session)
        typical = np.broadcast_to(columns.typical, z.shape)
        jacobians = []
        for index, (call, points) in enumerate(zip(self._calls, inputs, strict=True)):
            sizes = self._input_sizes[index](z, data, results, typical)
            stencil = self._stencil(index, points, sizes, columns)
            wanted = np.flatnonzero(self._dependence[index][:, columns.inputs].any(axis=1))
            found = session.sampler(call.black_box).jacobians(points, stencil, wanted)
            jacobians.append(found.reshape(len(z), -1))
        return self._jacobian(z, data, results, np.hstack(inputs), np.hstack(jacobians))

    def _stencil(self, index: int, points: Array, sizes: Array, columns: Stencil) -> Stencil:
        """Return the stencil on a call's inputs, from the one on the variables."""
        black_box, direct = self.direct[index]
        typical = np.where(np.isfinite(sizes), sizes, 0).mean(axis=0)
        if not typical.all():
            seen = np.where(np.isfinite(points), np.abs(points), 0).max(axis=0)
            typical = np.where(typical > 0, typical, np.where(seen > 0, seen, 1))
        varying = np.flatnonzero(self._dependence[index].any(axis=1))
        stencil = Stencil(varying, typical, black_box.lower.copy(), black_box.upper.copy())
        # A function may fail beyond its variables' bounds though it declares no domain.
        for entry, variable in direct:
            if columns.lower[variable] < columns.upper[variable]:
                stencil.lower[entry] = max(black_box.lower[entry], columns.lower[variable])
                stencil.upper[entry] = min(black_box.upper[entry], columns.upper[variable])
        return stencil


def _plain_variables(inputs: ca.SX, z: ca.SX) -> list[tuple[int, int]]:
    """Return each input that is an entry of `z` itself, with that entry's position."""
    positions = {symbol.element_hash(): index for index, symbol in enumerate(z.nonzeros())}
    keys = [entry.element_hash() for entry in inputs.nonzeros()]
    return [(index, positions[key]) for index, key in enumerate(keys) if key in positions]

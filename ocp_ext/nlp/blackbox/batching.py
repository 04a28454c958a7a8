"""Takes black-box calls out of a function, so that each can be made for all points at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.blackbox.cache import BoxSession
from ocp_ext.nlp.blackbox.finite_differences import Stencil
from ocp_ext.nlp.blackbox.function import BoxFunction
from ocp_ext.nlp.blackbox.symbolic import box_of
from ocp_ext.nlp.mapped import Mapped, nonzeros


def replay(
    function: ca.Function, arguments: Sequence[ca.SX], call: Callable[[ca.Function, ca.SX], Any]
) -> list[ca.SX]:
    """The outputs of an SX function, with `call(callee, inputs)` in the place of each call.

    Where that returns None, the call is kept.
    """
    inputs = [argument.nonzeros() for argument in arguments]
    outputs = [[ca.SX(0)] * function.nnz_out(index) for index in range(function.n_out())]
    nodes = function.instructions_sx()
    work: dict[int, ca.SX] = {}
    for step in range(function.n_instructions()):
        op = function.instruction_id(step)
        read, write = function.instruction_input(step), function.instruction_output(step)
        if op == ca.OP_CONST:
            work[write[0]] = ca.SX(function.instruction_constant(step))
        elif op == ca.OP_INPUT:
            work[write[0]] = inputs[read[0]][read[1]]
        elif op == ca.OP_OUTPUT:
            outputs[write[0]][write[1]] = work[read[0]]
        elif op == ca.OP_CALL:
            callee, given = nodes[step].which_function(), ca.vertcat(*(work[i] for i in read))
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
    box: BoxFunction
    inputs: ca.SX  # in the element's variables and data, and earlier calls' results
    results: ca.SX  # symbols


class LiftedFunction:
    """An element's function, evaluated in stages with batched box calls in between."""

    def __init__(self, function: ca.Function) -> None:
        z, data = function.sx_in()
        self._calls: list[_Call] = []

        def lift(callee: ca.Function, inputs: ca.SX) -> ca.SX | None:
            if (box := box_of(callee)) is None:
                return None
            self._calls.append(_Call(box, inputs, ca.SX.sym("w", box.outputs)))
            return self._calls[-1].results

        [outputs] = replay(function, [z, data], lift)
        calls = self._calls
        results = ca.vertcat(*(call.results for call in calls))
        self._edges = np.cumsum([0, *(call.box.outputs for call in calls)])
        self._outputs = Mapped(ca.Function("outputs", [z, data, results], [outputs]))
        self._inputs = [
            Mapped(ca.Function("inputs", [z, data, results], [call.inputs])) for call in calls
        ]
        typical = ca.SX.sym("typical", z.numel())
        spreads = [ca.densify(ca.fabs(ca.jacobian(call.inputs, z)) @ typical) for call in calls]
        self._spreads = [
            Mapped(ca.Function("spread", [z, data, results, typical], [s])) for s in spreads
        ]

        def substituted(stand_ins: list[ca.SX], expressions: list[ca.SX]) -> list[ca.SX]:
            symbols = [call.results for call in calls]
            return list(ca.substitute_inplace(symbols, stand_ins, expressions, False)[1])

        # A function with the structure of the true one: each box mixes all its inputs.
        mixed = [
            ca.sin(ca.sum1(ca.exp(call.inputs)) + ca.SX.sym("a", call.box.outputs))
            for call in calls
        ]
        generic, *generic_inputs = substituted(mixed, [outputs, *(call.inputs for call in calls)])
        self._dependence = [ca.DM(ca.jacobian_sparsity(i, z), 1).full() > 0 for i in generic_inputs]
        position = {symbol.element_hash(): index for index, symbol in enumerate(z.nonzeros())}
        # For each call, the inputs that are plain variables, and which variables those are.
        self.direct = [
            (call.box, [(i, position[key]) for i, key in enumerate(keys) if key in position])
            for call in calls
            for keys in [[entry.element_hash() for entry in call.inputs.nonzeros()]]
        ]

        # The chain rule, from each box's linearisation at the point.
        values = [ca.SX.sym("value", call.box.outputs) for call in calls]
        origins = [ca.SX.sym("origin", call.box.inputs) for call in calls]
        slopes = [ca.SX.sym("slope", call.box.inputs, call.box.outputs) for call in calls]
        lines = [
            value + slope.T @ (call.inputs - origin)
            for call, value, origin, slope in zip(calls, values, origins, slopes, strict=True)
        ]
        jacobian = ca.jacobian(substituted(lines, [outputs])[0], z)
        known = [ca.vertcat(*values), ca.vertcat(*origins), ca.veccat(*slopes)]
        self._jacobian = Mapped(ca.Function("jacobian", [z, data, *known], [nonzeros(jacobian)]))
        self.pattern = jacobian.sparsity()
        self.variables = z
        self.generic_jacobian = nonzeros(ca.project(ca.jacobian(generic, z), self.pattern))

    def _stages(self, z: Array, data: Array, session: BoxSession) -> tuple[list[Array], Array]:
        results = np.zeros((len(z), self._edges[-1]))
        inputs = []
        for index, call in enumerate(self._calls):
            inputs.append(self._inputs[index](z, data, results))
            columns = slice(self._edges[index], self._edges[index + 1])
            results[:, columns] = session.sampler(call.box).values(inputs[-1])
        return inputs, results

    def values(self, z: Array, data: Array, session: BoxSession) -> Array:
        return self._outputs(z, data, self._stages(z, data, session)[1])

    def jacobian(self, z: Array, data: Array, session: BoxSession, columns: Stencil) -> Array:
        """The Jacobian's nonzeros; right in the columns that the stencil on `z` lists."""
        inputs, results = self._stages(z, data, session)
        typical = np.broadcast_to(columns.typical, z.shape)
        slopes = []
        for index, (box, direct) in enumerate(self.direct):
            points = inputs[index]
            spread = self._spreads[index](z, data, results, typical)
            size = np.where(np.isfinite(spread), spread, 0).mean(axis=0)
            if not size.all():
                seen = np.where(np.isfinite(points), np.abs(points), 0).max(axis=0)
                size = np.where(size > 0, size, np.where(seen > 0, seen, 1))
            varying = np.flatnonzero(self._dependence[index].any(axis=1))
            wanted = np.flatnonzero(self._dependence[index][:, columns.inputs].any(axis=1))
            stencil = Stencil(varying, size, box.lower.copy(), box.upper.copy())
            # A function may fail beyond its variables' bounds though it declares no domain.
            for entry, variable in direct:
                if columns.lower[variable] < columns.upper[variable]:
                    stencil.lower[entry] = max(box.lower[entry], columns.lower[variable])
                    stencil.upper[entry] = min(box.upper[entry], columns.upper[variable])
            slopes.append(
                session.sampler(box).jacobians(points, stencil, wanted).reshape(len(z), -1)
            )
        return self._jacobian(z, data, results, np.hstack(inputs), np.hstack(slopes))

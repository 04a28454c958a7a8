"""The solver within an expression: a CasADi callback that has derivatives of its own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca

from ocp_ext.adapters.casadi_nlpsol.calls import Calls
from ocp_ext.adapters.casadi_nlpsol.sensitivity import Sensitivity
from ocp_ext.arrays import Array
from ocp_ext.frontends.casadi.nlp_dict import ARGUMENTS
from ocp_ext.nlp.callback import BufferCallback, keep_alive
from ocp_ext.nlp.mapped import nonzeros


class SolverNode(BufferCallback):
    """The solver as a node of a graph. Its inputs and outputs are columns.

    Its last input has no effect, but ties it to the graphs that call it: see `keep_alive`. The
    methods without a docstring are those that CasADi calls to differentiate it.
    """

    def __init__(
        self, calls: Calls, inputs: Sequence[ca.MX], output_shapes: Sequence[tuple[int, int]]
    ) -> None:
        def solve(arguments: list[Array], results: list[Array | None]) -> None:
            found = calls.solve(dict(zip(ARGUMENTS, arguments, strict=False)))
            for result, values in zip(results, found, strict=True):
                if result is not None:
                    result[:] = values

        self._sensitivity = Sensitivity(calls.problem)
        takes = {
            name: ca.Sparsity.dense(symbol.nnz(), 1)
            for name, symbol in zip(ARGUMENTS, inputs, strict=True)
        }
        gives = {
            name: ca.Sparsity.dense(rows * columns, 1)
            for name, (rows, columns) in zip(ca.nlpsol_out(), output_shapes, strict=True)
        }
        super().__init__("ocp_ext_nlpsol", {**takes, "tie": ca.Sparsity.dense(1)}, gives, solve)

    def in_graph(self, inputs: Sequence[ca.MX]) -> list[ca.MX]:
        """The outputs for these inputs. The callback lives as long as any graph holds them."""
        x0 = inputs[0]
        # CasADi would drop a call whose result is known to be zero.
        tie = ca.Function("tie", [x0], [ca.cos(x0[0])], {"never_inline": True})
        keep_alive(self, tie)
        return list(self.call([*map(nonzeros, inputs), tie(x0)]))

    def uses_output(self) -> bool:
        return True

    def has_forward(self, directions: int) -> bool:
        return True

    def has_reverse(self, directions: int) -> bool:
        return True

    def get_forward(
        self, directions: int, name: str, names_in: list[str], names_out: list[str], options: Any
    ) -> ca.Function:
        inputs = self.mx_in()
        outputs = self.mx_out()
        seeds = [ca.MX.sym("seed", symbol.numel(), directions) for symbol in inputs]
        changes = self._sensitivity.forward(inputs[:-1], outputs, seeds[:-1])
        return ca.Function(name, inputs + outputs + seeds, changes, names_in, names_out, options)

    def get_reverse(
        self, directions: int, name: str, names_in: list[str], names_out: list[str], options: Any
    ) -> ca.Function:
        inputs = self.mx_in()
        outputs = self.mx_out()
        seeds = [ca.MX.sym("seed", symbol.numel(), directions) for symbol in outputs]
        gradients = [*self._sensitivity.reverse(inputs[:-1], outputs, seeds), ca.MX(1, directions)]
        return ca.Function(name, inputs + outputs + seeds, gradients, names_in, names_out, options)

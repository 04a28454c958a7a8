"""Finds `fabs`, `fmax`, `fmin` and the norms with kinks in CasADi's expression graphs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import casadi as ca

from ocp_ext.modeling.declarations import Declarations

_FUNCTIONS = {
    ca.OP_FABS: "fabs",
    ca.OP_FMAX: "fmax",
    ca.OP_FMIN: "fmin",
    ca.OP_NORM1: "norm_1",
    ca.OP_NORMINF: "norm_inf",
    ca.OP_MMAX: "mmax",
    ca.OP_MMIN: "mmin",
}
# A larger function is a model rather than a cost term, and would be slow to open and to search.
_MOST_OPENED_OPERATIONS = 2_000


@dataclass(frozen=True, eq=False)
class Kink:
    """A node of a graph that is made from the largest of several branches."""

    node: ca.MX

    @property
    def function(self) -> str:
        """The name of the CasADi function that made it."""
        return _FUNCTIONS[self.node.op()]

    @property
    def is_entrywise_maximum(self) -> bool:
        """Whether the node is the largest of its branches, with no sum or change of sign."""
        return self.function in ("fabs", "fmax")

    @cached_property
    def branches(self) -> list[ca.MX]:
        """Columns that `value` is at least as large as. A scalar stands for every entry."""
        arguments = [ca.densify(ca.vec(self.node.dep(i))) for i in range(self.node.n_dep())]
        negated = [-argument for argument in arguments]
        if self.function in ("fmax", "mmax"):
            return arguments
        return negated if self.function in ("fmin", "mmin") else arguments + negated

    @cached_property
    def value(self) -> ca.MX:
        """The largest of the branches, as a column."""
        if self.function == "norm_1":
            return ca.fabs(self.branches[0])
        column = ca.densify(ca.vec(self.node))
        return -column if self.function in ("fmin", "mmin") else column

    @property
    def floor(self) -> float | None:
        """A number that `value` is never below, if one is known."""
        if self.function in ("fabs", "norm_1", "norm_inf"):
            return 0.0
        numbers = [float(ca.mmin(b.to_DM())) for b in self.branches if b.is_constant()]
        return max(numbers, default=None)

    def node_from(self, value: ca.MX) -> ca.MX:
        """Write the node in terms of something that stands for `value`."""
        if self.function == "norm_1":
            return ca.sum1(value)
        signed = -value if self.function in ("fmin", "mmin") else value
        return ca.project(ca.reshape(signed, self.node.shape), self.node.sparsity())


def outermost_kinks(expression: ca.MX, scope: Declarations) -> list[Kink]:
    """List the kinks that lie inside no other, without those in given data alone."""

    def is_kink(node: ca.MX) -> bool:
        return node.op() in _FUNCTIONS

    found = _search(expression, is_kink)
    return [Kink(node) for node in found if not scope.is_given(node)]


def has_calls(expression: ca.MX) -> bool:
    """Whether it calls a function that may be costly or fail, such as a black box."""

    def is_opaque(node: ca.MX) -> bool:
        if not node.is_call():
            return False
        function = node.which_function()
        callees = [function, *function.find_functions()]
        return any("Callback" in callee.class_name() for callee in callees)

    return any(True for _ in _search(expression, is_opaque))


def with_calls_opened(expression: ca.MX) -> ca.MX:
    """Write out the calls of small `casadi.Function`s that hold kinks, so that they are found."""

    def hides_kink(node: ca.MX) -> bool:
        return (
            node.is_output() and node.dep(0).is_call() and _has_kink(node.dep(0).which_function())
        )

    while outputs := list(_search(expression, hides_kink)):
        opened = []
        for output in outputs:
            call = output.dep(0)
            arguments = [call.dep(i) for i in range(call.n_dep())]
            results = call.which_function().call(arguments, True, False)
            opened.append(results[output.which_output()])
        [expression] = ca.graph_substitute([expression], outputs, opened)
    return expression


def _has_kink(function: ca.Function) -> bool:
    """Whether a function is small enough to open, and holds a kink."""
    if function.class_name() not in ("SXFunction", "MXFunction"):
        return False
    count = function.n_instructions()
    if count > _MOST_OPENED_OPERATIONS:
        return False
    if any(function.instruction_id(index) in _FUNCTIONS for index in range(count)):
        return True
    return any(map(_has_kink, function.find_functions(0)))


def _search(expression: ca.MX, is_wanted: Callable[[ca.MX], bool]) -> Iterator[ca.MX]:
    """Yield each wanted node once, and do not look inside it."""
    seen = set()
    waiting = [expression]
    while waiting:
        node = waiting.pop()
        if hash(node) in seen:
            continue
        seen.add(hash(node))
        if is_wanted(node):
            yield node
        else:
            waiting += [node.dep(i) for i in reversed(range(node.n_dep()))]

"""Finds the elements of a CasADi function, by reading its scalar operations into a graph.

Some models are left as one element, since they have no blocks or would take too long to read.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ocp_ext.arrays import Indices
from ocp_ext.errors import ModelError
from ocp_ext.frontends.base import separate_graph
from ocp_ext.frontends.casadi.call_nodes import CallNodeKeeper
from ocp_ext.nlp.element import Element
from ocp_ext.separability.blocks import WIDE, incidence
from ocp_ext.separability.elements import SeparableForm
from ocp_ext.separability.graph import MINUS, Graph, Operand, collector_paused


@dataclass(frozen=True)
class _Settings:
    # Longer functions are left whole: reading them would cost more than any solve.
    most_operations: int = 5_000_000
    # A model counts as vectorised from this many variables, with this many for each MX node.
    long_vector: int = 2_500
    variables_per_node: int = 20


_SETTINGS = _Settings()


def separate_function(
    model: ca.Function, blocks: Sequence[Indices] | None, variable_name: Callable[[int], str]
) -> SeparableForm:
    """Split a model into its linear part and its elements.

    Args:
        model: Maps the dense columns x and p to the dense column (f, g).
        blocks: The user's blocks, as indices into x. None to find them.
        variable_name: Names a variable in messages.

    Raises:
        ModelError: The model does not fit the user's blocks.
    """
    if blocks is None and (whole := _vectorised_with_bounds(model)):
        return whole
    keeper = CallNodeKeeper()
    scalar = _expanded(model, keeper)
    if scalar is None or scalar.n_instructions() > _SETTINGS.most_operations:
        if blocks is not None:
            raise ModelError(
                "This model cannot be expanded into scalar operations, so it cannot be split into "
                "the given blocks. Leave blocks= out."
            )
        return as_one_element(model)
    if blocks is None and _densely_coupled(model, scalar):
        return as_one_element(model)
    with collector_paused():
        graph, functions = _read(scalar, keeper.bodies)
        return separate_graph(graph, functions, blocks, variable_name)


def as_one_element(model: ca.Function, functions: int | None = None) -> SeparableForm:
    """The whole model as one element.

    Args:
        model: Maps the dense columns x and p to the leading entries of (f, g).
        functions: The length of (f, g), where the model does not give all of it.
    """
    n = model.nnz_in(0)
    parameters = model.nnz_in(1)
    functions = functions or model.nnz_out(0)
    element = Element(
        "the model",
        model,
        np.arange(n)[None],
        np.arange(parameters)[None],
        sparse.eye_array(functions, model.nnz_out(0), format="csr"),
        expand=False,
    )
    return SeparableForm(
        linear=sparse.csr_array((functions, n)),
        elements=[element],
        offset=np.zeros(functions),
        constants=np.zeros(0),
        parameters=parameters,
        parameter_terms=None,
        derived=None,
        blocks=incidence([range(n)], n),
        linking=np.zeros(0, dtype=np.intp),
    )


def _expanded(model: ca.Function, keeper: CallNodeKeeper) -> ca.Function | None:
    """The model in scalar operations. None if it holds an operation that only MX has."""
    if model.is_a("SXFunction"):
        return model
    with suppress(RuntimeError):
        return keeper.with_calls_kept(model).expand()
    with suppress(RuntimeError):
        return model.expand()
    return None


def _densely_coupled(model: ca.Function, scalar: ca.Function) -> bool:
    """Whether the Hessian is wide and dense, as that of a matrix product is.

    Such a model has no blocks, and is far quicker to differentiate unexpanded.
    """
    n = model.nnz_in(0)
    if n <= WIDE or scalar.n_instructions() < WIDE * n or scalar.find_functions(0):
        return False
    x, p = model.sx_in() if model.is_a("SXFunction") else model.mx_in()
    [functions] = model.call([x, p], True, False)
    multipliers = type(x).sym("multipliers", functions.numel())
    gradient = ca.gradient(ca.dot(functions, multipliers), x)
    return bool(ca.jacobian_sparsity(gradient, x).nnz() > WIDE * n)


def _vectorised_with_bounds(model: ca.Function) -> SeparableForm | None:
    """The objective as one element, if it is vectorised and every constraint is a simple bound.

    Reading such a model entry by entry would take far longer than solving it.
    """
    n = model.nnz_in(0)
    if n < _SETTINGS.long_vector or not model.is_a("MXFunction"):
        return None
    if model.n_nodes() > n / _SETTINGS.variables_per_node or model.find_functions(0):
        return None
    x, p = model.mx_in()
    [functions] = model.call([x, p], True, False)
    if functions.numel() == 1:
        return as_one_element(model)
    f, g = ca.vertsplit(functions, [0, 1, functions.numel()])
    pattern = ca.jacobian_sparsity(g, x)
    one_variable_each = len(set(pattern.row())) == pattern.nnz()
    if not one_variable_each or ca.depends_on(g, p) or not ca.is_linear(g, x):
        return None
    linear_part = ca.vertcat(0, g)
    offset, jacobian = ca.Function("line", [x, p], [linear_part, ca.jacobian(linear_part, x)])(0, 0)
    whole = as_one_element(ca.Function("objective", [x, p], [f]), functions.numel())
    return replace(whole, linear=sparse.csr_array(jacobian.sparse()), offset=offset.full().ravel())


def _read(scalar: ca.Function, bodies: dict[int, ca.Function]) -> tuple[Graph, list[Operand]]:
    """Run through an SX function's instructions, with a graph's nodes in the place of numbers.

    `bodies` gives what each kept call stands for. The result is the graph, and (f, g) in it.
    """
    graph = Graph()
    inputs = (
        [graph.variable() for _ in range(scalar.nnz_in(0))],
        [graph.parameter() for _ in range(scalar.nnz_in(1))],
    )
    # The operations that may be linear. The graph takes all others to be nonlinear.
    rules: dict[int, Callable[..., Operand]] = {
        ca.OP_ADD: graph.add,
        ca.OP_SUB: lambda a, b: graph.add(a, b, MINUS),
        ca.OP_MUL: graph.times,
        ca.OP_DIV: graph.divide,
        ca.OP_POW: graph.power,
        ca.OP_CONSTPOW: graph.power,
        ca.OP_NEG: lambda a: graph.times(-1.0, a),
        ca.OP_TWICE: lambda a: graph.times(2.0, a),
        ca.OP_ASSIGN: lambda a: a,
        ca.OP_LIFT: lambda a, _: a,
    }
    functions: list[Operand] = [0.0] * scalar.nnz_out(0)
    work: dict[int, Any] = {}  # what each slot of CasADi's work vector holds
    expressions = scalar.instructions_sx() if scalar.find_functions(0) else None
    steps = range(scalar.n_instructions())
    instructions = zip(
        steps,
        map(scalar.instruction_id, steps),
        map(scalar.instruction_input, steps),
        map(scalar.instruction_output, steps),
        strict=True,
    )
    for step, op, read, write in instructions:
        if op in rules:
            work[write[0]] = rules[op](*[work[slot] for slot in read])
        elif op == ca.OP_CONST:
            work[write[0]] = scalar.instruction_constant(step)
        elif op == ca.OP_INPUT:
            work[write[0]] = inputs[read[0]][read[1]]
        elif op == ca.OP_OUTPUT:
            functions[write[1]] = work[read[0]]
        elif op == ca.OP_CALL and expressions is not None:
            callee = expressions[step].which_function()
            results = graph.call(bodies.get(hash(callee), callee), [work[slot] for slot in read])
            work.update(zip(write, results, strict=True))
        else:
            work[write[0]] = graph.apply(op, *[work[slot] for slot in read])
    return graph, functions

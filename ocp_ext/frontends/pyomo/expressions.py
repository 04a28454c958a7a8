"""Translates Pyomo's expressions into a graph, without recursion."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import casadi as ca
from pyomo.common.numeric_types import native_numeric_types, value
from pyomo.core import expr

from ocp_ext.frontends.pyomo.external_functions import ExternalCalls, numeric_arguments
from ocp_ext.separability.graph import Graph, Operand

Rule = Callable[[Any, list[Operand]], Operand]

_FUNCTIONS = {
    name: getattr(ca, f"OP_{name.upper()}")
    for name in (
        *("exp", "log", "sqrt", "ceil", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
        *("asin", "acos", "atan", "asinh", "acosh", "atanh"),
    )
} | {"abs": ca.OP_FABS}


class Untranslatable(Exception):
    """What an expression holds that has no translation, and what to do about it."""


class Translator:
    """Writes expressions into one graph.

    Attributes:
        graph: What has been written so far.
        variables: The free variables met, in the graph's order.
        parameters: The fixed variables and mutable parameters met, in the graph's order.
        external_calls: The calls of external functions and black boxes.
        named: The named expressions met, each with what it held.
    """

    def __init__(self) -> None:
        self.graph = Graph()
        self.external_calls = ExternalCalls(self.graph)
        self.variables: list[Any] = []
        self.parameters: list[Any] = []
        self.named: list[tuple[Any, Any]] = []
        self._known: dict[int, Operand] = {}
        self._roots: list[Any] = []  # kept alive, so that no id in `_known` is used again
        self._rules: dict[type, Rule] = {}

    def operand(self, root: Any) -> Operand:
        """Translate an expression, by a depth-first walk. A shared part is translated once."""
        self._roots.append(root)
        known = self._known
        rules = self._rules
        # Each frame is a node, an iterator over its children, and their operands so far.
        stack: list[tuple[Any, Any, list[Operand]]] = []
        node, children, done = None, iter((root,)), list[Operand]()
        while True:
            for child in children:
                if child.__class__ in native_numeric_types:
                    done.append(float(child))
                elif (found := known.get(id(child))) is not None:
                    done.append(found)
                elif child.__class__ is expr.LinearExpression:
                    done.append(known.setdefault(id(child), self._linear(child)))
                elif child.__class__ in rules or self._learn(child):
                    stack.append((node, children, done))
                    is_call = isinstance(child, expr.ExternalFunctionExpression)
                    node = child
                    children = iter(numeric_arguments(child) if is_call else child.args)
                    done = []
                    break
                else:
                    done.append(known.setdefault(id(child), self._leaf(child)))
            else:
                if not stack:
                    return done[0]
                found = known[id(node)] = rules[node.__class__](node, done)
                node, children, done = stack.pop()
                done.append(found)

    def _linear(self, node: Any) -> Operand:
        """Translate a sum of numbers times variables. These are so common that a short cut pays."""
        weights = []
        operands = []
        known = self._known
        for term in node.args:
            weight = 1.0
            if term.__class__ is expr.MonomialTermExpression:
                factor, variable = term.args
                if factor.__class__ in native_numeric_types:
                    weight = float(factor)
                    term = variable
            weights.append(weight)
            found = known.get(id(term))
            operands.append(self.operand(term) if found is None else found)
        return self.graph.sum(weights, operands)

    def _leaf(self, leaf: Any) -> Operand:
        if leaf is None:
            raise Untranslatable("an Expression that has not been given a value. Set its value")
        if isinstance(leaf, bool):
            return float(leaf)
        if not hasattr(leaf, "is_variable_type") or leaf.is_indexed():
            raise Untranslatable(f"{leaf!s:.40}, which is no number or scalar. Correct it")
        if leaf.is_variable_type() and not leaf.fixed:
            self.variables.append(leaf)
            return self.graph.variable()
        if leaf.is_variable_type() or leaf.is_parameter_type():
            self.parameters.append(leaf)
            return self.graph.parameter()
        return float(value(leaf))  # a constant, or a unit, which counts as 1

    def _learn(self, node: Any) -> bool:
        """Say whether a node is an operation. If so, its class has a rule from now on."""
        if not (hasattr(node, "is_expression_type") and node.is_expression_type()):
            return False
        self._rules[node.__class__] = self._rule(node)
        return True

    def _rule(self, node: Any) -> Rule:
        graph = self.graph

        def folded(op: int) -> Rule:
            return lambda _, args: reduce(lambda a, b: graph.apply(op, a, b), args)

        if node.is_named_expression_type():
            return self._named
        rules: tuple[tuple[Any, Rule], ...] = (
            (expr.SumExpression, lambda _, args: graph.sum([1.0] * len(args), args)),
            (expr.ProductExpression, lambda _, args: graph.times(*args)),
            (expr.DivisionExpression, lambda _, args: graph.divide(*args)),
            (expr.PowExpression, lambda _, args: graph.power(*args)),
            (expr.NegationExpression, lambda _, args: graph.times(-1.0, *args)),
            (expr.UnaryFunctionExpression, self._function),
            (expr.ExternalFunctionExpression, self.external_calls.operand),
            (expr.Expr_ifExpression, lambda _, args: graph.choice(*args)),
            (expr.numeric_expr.MaxExpression, folded(ca.OP_FMAX)),
            (expr.numeric_expr.MinExpression, folded(ca.OP_FMIN)),
            (expr.InequalityExpression, lambda own, args: self._less(own.strict, *args)),
            (expr.RangedExpression, self._between),
            (expr.EqualityExpression, folded(ca.OP_EQ)),
            (expr.NotEqualExpression, folded(ca.OP_NE)),
            (expr.AndExpression, folded(ca.OP_AND)),
            (expr.OrExpression, folded(ca.OP_OR)),
            (expr.NotExpression, lambda _, args: graph.apply(ca.OP_NOT, *args)),
        )
        for kind, rule in rules:
            if isinstance(node, kind):
                return rule
        raise Untranslatable(f"a {type(node).__name__}. Write it with Pyomo's standard functions")

    def _named(self, node: Any, args: list[Operand]) -> Operand:
        self.named.append((node, node.args[0]))
        return args[0]

    def _function(self, node: Any, args: list[Operand]) -> Operand:
        name = node.getname()
        if name == "log10":
            return self.graph.divide(self.graph.apply(ca.OP_LOG, *args), math.log(10))
        if name not in _FUNCTIONS:
            raise Untranslatable(f"the function {name!r}. Write it with Pyomo's standard functions")
        return self.graph.apply(_FUNCTIONS[name], *args)

    def _less(self, strict: bool, a: Operand, b: Operand) -> Operand:
        return self.graph.apply(ca.OP_LT if strict else ca.OP_LE, a, b)

    def _between(self, node: Any, args: list[Operand]) -> Operand:
        above = self._less(node.strict[0], *args[:2])
        below = self._less(node.strict[1], *args[1:])
        return self.graph.apply(ca.OP_AND, above, below)

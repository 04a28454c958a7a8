"""Finds where a model jumps in time: at held signals, and at comparisons such as `t >= 7`.

A jump on a breakpoint must not leak into the interval on its other side. So each interval takes
time and signals at its two ends a tiny margin inside itself (`Formulation.on_sides`). This module
says which expressions jump, and when.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.modeling.declarations import symbols_in
from ocp_ext.modeling.quantities import stack
from ocp_ext.modeling.signals import Signal, signals_at
from ocp_ext.nlp.compiled import callees
from ocp_ext.nlp.mapped import Mapped

# The side of a time on which the model is evaluated.
BEFORE, AT, AFTER = -1, 0, 1

_EQUALITIES = {ca.OP_EQ, ca.OP_NE}
_STEPPING = {ca.OP_LT, ca.OP_LE, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN}
_SWITCHING = _EQUALITIES | _STEPPING | {ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_COPYSIGN}

# Each comparison is watched at this many times, and may switch once between two of them.
_SCANNED_TIMES = 4097
_BISECTIONS = 48  # from there, enough to reach the spacing of floating-point numbers


def inner_sides(along: Array) -> Array:
    """For places that are these shares along an interval, the side on which the interval lies."""
    return np.select([along == 0, along == 1], [AFTER, BEFORE], AT).astype(float)


class Jumps:
    """The parts of an expression that jump in time, whatever the states and controls do.

    Args:
        expression: In the symbols `inputs`.
        inputs: The states, controls, constants, time, signals and parameters.
        signals: The declared signals, in the order of their symbols.

    Attributes:
        held: The positions in `signals` of the held ones that the expression uses.
        has_equality: Whether it asks if time equals something, which holds on neither side.
    """

    def __init__(
        self, expression: ca.MX, inputs: Sequence[ca.MX], signals: Sequence[Signal]
    ) -> None:
        used = symbols_in(expression)
        self.held = [i for i, s in enumerate(signals) if s.hold and hash(s.symbol) in used]
        self.has_equality = False
        self._switches: ca.Function | None = None  # (v, t, signals, parameters) -> whole numbers
        if not used.isdisjoint(symbols_in(stack(inputs[3:5]))):
            self._find_switches(ca.Function("jumps", list(inputs), [expression]), inputs)

    def __bool__(self) -> bool:
        return bool(self.held) or self.compares

    @property
    def compares(self) -> bool:
        """Whether it holds a comparison or a rounding of time or signals."""
        return self._switches is not None

    def _find_switches(self, function: ca.Function, inputs: Sequence[ca.MX]) -> None:
        if not has_switches(function):
            return
        with suppress(RuntimeError):  # Expanding also uncovers the functions that it calls.
            function = function.expand()
        symbols = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
        nodes = list(subexpressions(function, _SWITCHING))
        equalities = [node for node in nodes if node.op() in _EQUALITIES]
        self.has_equality = bool(_given(equalities, symbols[:2], symbols[3:4]).numel())
        switches = _given([_as_steps(node) for node in nodes], symbols[:2], symbols[3:5])
        if switches.numel():
            of_all = ca.Function("switches", symbols, [ca.densify(switches)])
            self._switches = ca.Function("switches", inputs[2:], [of_all(0, 0, *inputs[2:])])

    def levels(
        self,
        times: Array,
        signals: Sequence[Signal],
        signal_values: Array,
        constants: Array,
        parameters: Array,
    ) -> Array:
        """A row for each time, which differs between two times if a jump lies between them."""
        owners = np.repeat(np.arange(len(signals)), [signal.values.shape[1] for signal in signals])
        held = signal_values[:, np.isin(owners, self.held)]
        return np.hstack([held, self._switch_values(times, signal_values, constants, parameters)])

    def _switch_values(
        self, times: Array, signal_values: Array, constants: Array, parameters: Array
    ) -> Array:
        if self._switches is None:
            return np.zeros((len(times), 0))
        constants, parameters = (np.tile(row, (len(times), 1)) for row in (constants, parameters))
        evaluate = Mapped(self._switches, may_raise=True)
        return np.nan_to_num(evaluate(constants, times[:, None], signal_values, parameters))

    def times(
        self,
        span: tuple[float, float],
        signals: Sequence[Signal],
        constants: Array,
        parameters: Array,
    ) -> Array:
        """When the expression jumps within the span, in no order and perhaps with repeats."""
        found = [np.zeros(0), *(signals[index].jump_times for index in self.held)]
        if self.compares:
            found.append(self._switch_times(span, signals, constants, parameters))
        times = np.concatenate(found)
        return times[(times > span[0]) & (times < span[1])]

    def _switch_times(
        self,
        span: tuple[float, float],
        signals: Sequence[Signal],
        constants: Array,
        parameters: Array,
    ) -> Array:
        # Scan the horizon, with the signals' own times, for changes in each switch.
        scanned = np.concatenate([np.linspace(*span, _SCANNED_TIMES), *(s.times for s in signals)])
        scanned = np.unique(np.clip(scanned, *span))
        values = self._switch_values(scanned, signals_at(signals, scanned), constants, parameters)
        cells, switches = np.nonzero(values[1:] != values[:-1])
        # Bisect all the changes at once.
        early = scanned[cells]
        late = scanned[cells + 1]
        for _ in range(_BISECTIONS):
            middle = (early + late) / 2
            there = self._switch_values(middle, signals_at(signals, middle), constants, parameters)
            unchanged = there[np.arange(len(cells)), switches] == values[cells, switches]
            early = np.where(unchanged, middle, early)
            late = np.where(unchanged, late, middle)
        return np.asarray(late)


def has_switches(function: ca.Function) -> bool:
    """Whether it, or a function that it calls, compares or rounds anything."""
    return not all(_SWITCHING.isdisjoint(_operations(f)) for f in (function, *callees(function)))


def _operations(function: ca.Function) -> list[int]:
    if function.class_name() not in ("SXFunction", "MXFunction"):
        return []
    return list(map(function.instruction_id, range(function.n_instructions())))


def subexpressions(function: ca.Function, operations: set[int]) -> Iterator[ca.MX | ca.SX]:
    """The subexpressions of a function that are one of these operations."""
    scalars = function.instructions_sx() if function.is_a("SXFunction") else None
    for step, operation in enumerate(_operations(function)):
        if operation in operations:
            yield function.instruction_MX(step) if scalars is None else scalars[step]


def _as_steps(node: ca.MX | ca.SX) -> ca.MX | ca.SX:
    """An expression that jumps where the node does, and is constant elsewhere."""
    if node.op() in _STEPPING:
        return node
    if node.op() in _EQUALITIES:
        return ca.sign(node.dep(0) - node.dep(1))
    if node.op() == ca.OP_COPYSIGN:
        return ca.sign(node.dep(1))
    return ca.floor(node.dep(0) / node.dep(1) + (0.5 if node.op() == ca.OP_REMAINDER else 0))


def _given(
    nodes: Sequence[ca.MX | ca.SX], unknown: Sequence[ca.MX | ca.SX], known: Sequence[ca.MX | ca.SX]
) -> ca.MX:
    """The nodes' entries that depend on some of the `known` symbols, but on no `unknown` one."""
    if not nodes:
        return stack([])
    column = ca.vvcat(nodes)
    on_unknown, on_known = (
        np.array(ca.which_depends(column, ca.vvcat(part), 1, True), dtype=bool)
        if any(symbol.numel() for symbol in part)
        else np.zeros(column.numel(), dtype=bool)
        for part in (unknown, known)
    )
    return column[np.flatnonzero(on_known & ~on_unknown).tolist(), :]

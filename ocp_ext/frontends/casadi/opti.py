"""Models written with `casadi.Opti`.

Opti calls assembling its expressions into x, p, f and g "baking". We keep a baked copy, so that a
solution still has its own model after the user has changed the Opti.
"""

from __future__ import annotations

import linecache
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, Indices
from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.frontends.casadi.symbols import (
    SymbolStack,
    as_matrix,
    as_value,
    separate_symbolic,
    without_structural_zeros,
)
from ocp_ext.frontends.simple_bounds import SimpleBoundsNlp
from ocp_ext.nlp.mapped import nonzeros
from ocp_ext.nlp.problem import Instance, Point
from ocp_ext.nlp.selection import entries_of
from ocp_ext.nlp.user_input import checked_vector
from ocp_ext.scaling.from_equations import SERIES

# A statement that gives one new symbol a name, such as "speed = opti.variable(3)".
_DECLARATION = re.compile(r"([\w.]+)\s*=\s*[\w.]+\.(?:variable|parameter)\([^()]*\)\s*(#.*)?")


class OptiNlp(SimpleBoundsNlp):
    """The program of an Opti. Guesses and parameter values are read from the Opti at each solve.

    Args:
        opti: The user's model.
        blocks: The user's Hessian blocks, if any.

    Raises:
        ModelError: The Opti is empty, or has integer variables or semidefinite constraints.
    """

    def __init__(self, opti: ca.Opti, blocks: Sequence[Any] | None = None) -> None:
        self._opti: Any = opti  # None in another process, as is `_baked`
        self._fingerprint = _fingerprint(opti)
        self._baked: Any = _bake(opti).advanced
        baked = self._baked
        if not baked.symvar() or not (baked.constraints() or baked.f.numel()):
            raise ModelError("The Opti is empty. Give it variables, an objective or constraints.")
        self._x = SymbolStack(without_structural_zeros(baked.x))
        self._p = SymbolStack(without_structural_zeros(baked.p))
        self._lam_g = _column(baked.lam_g)
        self._refuse_what_is_no_nlp()
        # A constraint that was added twice is twice in g, but has only the duals of its last copy.
        self._last_copies = _last_copies(baked)
        self._duals = np.unique(self._last_copies, return_inverse=True)[1]
        functions = ca.vertcat(baked.f if baked.f.numel() else ca.MX(0), baked.g)
        separable = separate_symbolic(
            self._x.column, self._p.column, functions, blocks, self.variable_name
        )
        # Opti's constraints have bounds that may depend on the parameters.
        bounds = [ca.densify(_column(baked.lbg)), ca.densify(_column(baked.ubg))]
        self._constraint_bounds = ca.Function("bounds", [self._p.column], bounds)
        changing = np.zeros(bounds[0].numel(), dtype=bool)
        changing[self._constraint_bounds.jac_sparsity(0, 0).row()] = True
        self._read_numbers()
        values = np.nan_to_num(self._values)
        super().__init__(separable, self._bounds(values), values, changing)
        self._variable_scales = np.ravel(baked.x_linear_scale.nonzeros())
        self._function_scales = np.append(baked.f_linear_scale, baked.g_linear_scale.nonzeros())

    def _refuse_what_is_no_nlp(self) -> None:
        for symbol in self._x.symbols:
            if self._baked.get_meta(symbol).domain == ca.OPTI_DOMAIN_INTEGER:
                raise ModelError(
                    f"The variable {self._symbol_name(symbol)} is integer, but only continuous "
                    "problems are solved. Relax it, or make it a parameter."
                )
        for constraint in self._baked.constraints():
            if self._baked.get_meta_con(constraint).type == ca.OPTI_PSD:
                text = self._statement(constraint).text or constraint
                raise ModelError(
                    f"{text!s:.80} is a semidefinite constraint. For one on each entry of a "
                    "matrix, write it with casadi.vec."
                )

    # The numbers of a solve.

    def _read_numbers(self) -> None:
        """Read the Opti's present guesses and parameter values. NaN stands for no value."""
        if self._opti is None:
            return
        present = _bake(self._opti)
        self._guess = _flat(present.active_values(ca.OPTI_VAR))
        duals = _flat(present.active_values(ca.OPTI_DUAL_G))
        self._multipliers = duals[self._duals] / np.bincount(self._duals)[self._duals]
        self._values = _flat(present.active_values(ca.OPTI_PAR))

    def _bounds(self, values: Array) -> list[Array]:
        """The bounds lbx, ubx, lbg and ubg. Opti itself has bounds only on constraints."""
        free = np.full(self._x.size, np.inf)
        lbg, ubg = self._constraint_bounds(values)
        return [-free, free, lbg.full().ravel(), ubg.full().ravel()]

    def instance(self, parameters: Mapping[Any, Any]) -> Instance:
        """The keys of `parameters` are Opti's parameters, slices of them, or their names."""
        if self._opti is not None and _fingerprint(self._opti) != self._fingerprint:
            raise ModelError(
                "The Opti's objective or constraints have changed since this Solver was built. "
                "Build a new one."
            )
        self._read_numbers()
        values = self._values.copy()
        replaced = np.zeros(len(values), dtype=bool)
        for key, value in parameters.items():
            symbol, place = self._parameter(key)
            matrix = checked_vector(f"The parameter {key!s:.60}", value, symbol.shape)
            values[place] = matrix[symbol.sparsity().find()]
            replaced[place] = True
        if (missing := np.flatnonzero(np.isnan(values))).size:
            name = self._symbol_name(self._p.at(int(missing[0]))[0])
            raise ModelError(
                f"The parameter {name} has no value. "
                "Give it one with opti.set_value, or with parameters={symbol: value}."
            )
        by_name = {
            name: as_matrix(symbol, values[place]).full().ravel("F")
            for name, (symbol, place) in self._places.items()
            if replaced[place].any()
        }
        multipliers = (np.zeros(self.n), self._multipliers)
        return self.filled(
            self._guess, self._bounds(values), values, multipliers=multipliers, parameters=by_name
        )

    def parameter_value(self, key: Any, instance: Instance) -> Array:
        """The value of what `key` names, shaped as `parameters={key: value}` takes it."""
        symbol, place = self._parameter(key)
        return np.asarray(as_value(as_matrix(symbol, self.parameter_values(instance)[place])))

    def _parameter(self, key: Any) -> tuple[ca.MX, slice | Indices]:
        """What a key of `parameters` stands for, and where that lies in p."""
        if isinstance(key, ca.MX):
            if (entries := self._entries(key)) is not None:
                return key, entries
            # In another process the user's symbols are not ours, and count by their names.
            if self._opti is not None or not key.is_symbolic():
                raise ModelError(f"{key!s:.60} is not a parameter in use, nor a slice of one.")
        name = key.name() if isinstance(key, ca.MX) else str(key)
        if name not in self._places and name not in self._parameter_names:
            raise ModelError(unknown_name("parameter in use", name, self._parameter_names))
        return self._places[self._parameter_names.get(name, name)]

    def _entries(self, selection: ca.MX) -> slice | Indices | None:
        """Where a selection lies in p. A whole symbol is found without building a function."""
        for symbol, place in self._places.values():
            if hash(symbol) == hash(selection):
                return place
        return entries_of(self._p.column, selection)

    @cached_property
    def _places(self) -> dict[str, tuple[ca.MX, slice]]:
        """The parameters by CasADi's names, which get a number where the user has repeated one."""
        counts = Counter(symbol.name() for symbol in self._p.symbols)
        return {
            symbol.name() + (f"#{number}" if counts[symbol.name()] > 1 else ""): (symbol, place)
            for number, (symbol, place) in enumerate(self._p.places())
        }

    @cached_property
    def _parameter_names(self) -> dict[str, str]:
        """The keys of `_places`, by the user's names. A name that several share counts for none."""
        pairs = [(self._symbol_name(symbol), key) for key, (symbol, _) in self._places.items()]
        counts = Counter(name for name, _ in pairs)
        return {name if counts[name] == 1 else key: key for name, key in pairs}

    # What the scaling asks.

    def given_scale_factors(self) -> tuple[Array, Array]:
        """Opti reports a factor of one wherever the user has set none."""
        variables = np.where(self._variable_scales == 1, np.nan, self._variable_scales)
        functions = np.where(self._function_scales == 1, np.nan, self._function_scales)
        return variables, np.append(functions[0], functions[1:][self.kept_constraints])

    def families(self) -> Indices:
        return self._families

    @cached_property
    def _families(self) -> Indices:
        """Time runs along a matrix's long side, or through the symbols made on one line."""
        labels: list[int] = []
        known: dict[tuple[int | str, int], int] = {}
        for symbol in self._x.symbols:
            line, text = self._statement(symbol)
            origin = line if text.count("variable(") == 1 else symbol.name()
            rows, columns = symbol.sparsity().get_triplet()
            entries = columns if symbol.size1() > max(SERIES, symbol.size2()) else rows
            labels += [known.setdefault((origin, entry), len(known)) for entry in entries]
        return np.array(labels, dtype=np.intp)

    # Names, from the lines of the user's program.

    def _statement(self, subject: ca.MX) -> _Statement:
        """Where a symbol or a constraint was made."""
        if self._baked is None:
            return _Statement()
        read_record = self._baked.get_meta if subject.is_symbolic() else self._baked.get_meta_con
        frames = read_record(subject).extra.get("stacktrace")
        if not frames:
            return _Statement()
        line = frames[0]["line"]
        return _Statement(line, linecache.getline(frames[0]["file"], line).strip())

    def _symbol_name(self, symbol: ca.MX) -> str:
        """The Python name that it was assigned to, where that can be seen, or else Opti's own."""
        found = _DECLARATION.fullmatch(self._statement(symbol).text)
        return str(found[1] if found else symbol.name())

    def variable_name(self, index: int) -> str:
        symbol, subscript = self._x.at(index)
        return self._symbol_name(symbol) + subscript

    def user_constraint_name(self, index: int) -> str:
        if self._baked is None:
            return f"g[{index}]"
        line, text = self._statement(self._baked.g_lookup(int(self._last_copies[index])))
        return f"g[{index}] (line {line}: {text:.80})" if text else f"g[{index}]"

    # Results.

    def value(self, expression: Any, point: Point, instance: Instance) -> Any:
        try:
            expression = ca.MX(expression)
        except (NotImplementedError, TypeError):
            raise ModelError(f"value() was given {expression!r:.60}. Expected MX.") from None
        inputs = [self._x.column, self._p.column, self._lam_g]
        values = [point.x, self.parameter_values(instance), np.bincount(self._duals, point.lam_g)]
        function = ca.Function("value", inputs, [expression], {"allow_free": True})
        # Symbols that the problem does not use keep the values that they were given.
        for symbol in function.free_mx():
            try:
                guesses = [each for each in self._opti.initial() if each.is_op(ca.OP_EQ)]
                given = np.ravel(self._opti.value(nonzeros(symbol), guesses))
            except (RuntimeError, AttributeError):
                raise ModelError(f"{symbol.name()} is not part of this problem.") from None
            inputs.append(symbol)
            values.append(as_matrix(symbol, given))
        if function.has_free():
            function = ca.Function("value", inputs, [expression])
        return as_value(function(*values))

    def dual(self, constraint: Any, point: Point, instance: Instance) -> Any:
        try:
            multiplier = self._baked.dual(constraint)
        except (RuntimeError, NotImplementedError, AttributeError):
            raise ModelError(
                f"{constraint!s:.60} is not a constraint of the problem solved. Give the very "
                "expression that went into subject_to."
            ) from None
        return self.value(multiplier, point, instance)

    def solved_copy(self, point: Point, instance: Instance) -> ca.Opti:
        """A copy of the Opti that holds this point and its parameters, as if it had solved it."""
        if self._baked is None:
            raise ModelError("The Opti stayed in the process that built it. Use value() instead.")
        copy = self._baked.advanced
        values = self.parameter_values(instance)
        for symbol, place in self._p.places():
            copy.set_value(symbol, as_matrix(symbol, values[place]))
        self._store(copy, point)
        return copy

    def write_back(self, point: Point, instance: Instance) -> None:
        """Let `opti.value` give the optimum, unless that is one for other parameter values."""
        if self._opti is not None and not instance.parameters:
            self._store(_bake(self._opti), point)

    def _store(self, opti: ca.OptiAdvanced, point: Point) -> None:
        """Hand a baked Opti the point, scaled as its own solver would have returned it."""
        offsets = np.ravel(opti.x_linear_scale_offset.nonzeros())
        x = (point.x - offsets) / self._variable_scales
        lam_g = point.lam_g * self._function_scales[1:] / self._function_scales[0]
        opti.res({"x": ca.DM(x), "lam_g": ca.DM(lam_g)})

    def __getstate__(self) -> dict[str, Any]:
        """An Opti cannot be pickled, so all that is read from it is read now."""
        self._read_numbers()
        described = {"_families": self._families, "_parameter_names": self._parameter_names}
        return {**super().__getstate__(), **described, "_opti": None, "_baked": None}


class _Statement(NamedTuple):
    """A line of the user's program. Its text is empty where Opti does not know it."""

    line: int = 0
    text: str = ""


def _bake(opti: ca.Opti) -> ca.OptiAdvanced:
    """The Opti itself, baked. Unlike `opti.advanced`, the result is no copy."""
    same = ca.OptiAdvanced(opti)
    if same.problem_dirty():
        same.bake()
    return same


def _fingerprint(opti: ca.Opti) -> list[int]:
    """What tells an Opti's objective and constraints from others."""
    copy = opti.advanced
    constraints = copy.constraints()
    copy.subject_to()  # or asking for the objective would assemble them all
    return [hash(copy.objective()), *map(hash, constraints)]


def _last_copies(baked: ca.OptiAdvanced) -> Indices:
    """For each entry of g, the last one that is the same entry of the same constraint."""
    if baked.lam_g.numel() == baked.g.numel():
        return np.arange(baked.g.numel())
    records = map(baked.get_meta_con, baked.constraints())
    return np.concatenate([np.arange(record.start, record.stop) for record in records])


def _flat(matrices: Sequence[ca.DM]) -> Array:
    return np.array([entry for matrix in matrices for entry in matrix.nonzeros()], dtype=float)


def _column(expression: ca.MX) -> ca.MX:
    """The same, but with the shape (0, 1) if it is empty."""
    return ca.vcat([ca.MX(0, 1), expression])

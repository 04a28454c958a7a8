"""Makes the derivatives of `casadi.interpolant` tables cheap.

CasADi differentiates a table by calling further functions, one for each direction, and each
searches the grid and builds its basis again. But within one cell of its grid a table is a plain
polynomial. So a look-up is replaced by a search for the cell, a fetch of that cell's coefficients,
and Horner's rule. The first two have no derivative, and the last is a few scalar operations.

The coefficients come from the table's own values, and are checked against it. A table that is too
large, or that fails the check, is left as it is.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.nlp.blackbox.batching import replay
from ocp_ext.nlp.mapped import Mapped

# The degrees to try for each class of table. Only odd ones have their knots on the grid.
_DEGREES = {"LinearInterpolant": (1,), "BSplineInterpolant": (3, 5)}
# Beyond these sizes, the rewriting would take longer than it saves.
_MOST_COEFFICIENTS = 50_000
_MOST_OPERATIONS = 50_000
_AGREEMENT = 1e-10  # with the table, relative to its largest value
_WHOLE = 2.0**300  # Any number above 1e-74 times this is whole, and the product is exact.
_CELL = "cell_of_table"
_COEFFICIENTS = "coefficients_of_cell"


def is_table(function: ca.Function) -> bool:
    """Whether it was made by `casadi.interpolant`."""
    return function.class_name() in _DEGREES


def with_polynomial_tables(function: ca.Function) -> ca.Function:
    """An SX function with its look-ups rewritten. Its values are the same, to round-off."""
    if function.n_instructions() > _MOST_OPERATIONS:
        return function
    tables = {
        hash(callee): cells
        for callee in function.find_functions(0)
        if is_table(callee) and (cells := _cells_of(_ByIdentity(hash(callee), callee))) is not None
    }
    if not tables:
        return function

    def look_up(callee: ca.Function, place: ca.SX) -> ca.SX | None:
        return tables[hash(callee)](place) if hash(callee) in tables else None

    inputs = function.sx_in()
    return ca.Function(function.name(), inputs, replay(function, inputs, look_up))


@dataclass(frozen=True)
class _ByIdentity:
    """A function as the key of a cache. Holding it keeps its address from being used again."""

    address: int
    function: ca.Function

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.address == self.address

    def __hash__(self) -> int:
        return self.address


@lru_cache(maxsize=64)
def _cells_of(key: _ByIdentity) -> ca.Function | None:
    """The table as an SX function of polynomials, or None if it is better left alone."""
    table = key.function
    if table.n_in() != 1 or table.name() in (_CELL, _COEFFICIENTS):  # or its values are inputs
        return None
    grids = _grids(table)
    for degree in _DEGREES[table.class_name()]:
        count = table.numel_out(0) * np.prod([(len(grid) - 1.0) * (degree + 1) for grid in grids])
        if len(grids) != table.numel_in(0) or count > _MOST_COEFFICIENTS:
            return None
        cells = _polynomials(table, grids, degree)
        if _agree(table, cells, grids):
            return cells
    return None


def _grids(table: ca.Function) -> list[Array]:
    """The grid along each axis, or [] if it cannot be read. CasADi shows it only when it saves."""
    # The text has two letters for each byte. A list is its label, "VJ", its length and its
    # entries, and each of those is a letter and eight bytes.
    letters = np.frombuffer(table.serialize({"debug": True}).encode(), np.uint8) - ord("a")
    saved = (letters[::2] + 16 * letters[1::2]).tobytes()

    def entries(label: bytes, kind: str) -> Array:
        start = saved.index(label + b"VJ") + len(label) + 2
        count = int.from_bytes(saved[start : start + 8], "little")
        return np.frombuffer(saved, [("letter", "S1"), ("entry", kind)], count, start + 8)["entry"]

    try:
        offsets = entries(b"Interpolant::offset", "<i8").astype(np.intp)
        return np.split(entries(b"Interpolant::grid", "<f8").copy(), offsets[1:-1])
    except ValueError:
        return []


def _values(function: ca.Function, grids: list[Array], along: Array) -> Array:
    """At these shares of each cell, along every axis. Shaped (cells, shares, ..., outputs)."""
    axes = [(grid[:-1, None] + np.diff(grid)[:, None] * along).ravel() for grid in grids]
    places = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(grids))
    shape = [size for grid in grids for size in (len(grid) - 1, len(along))]
    return Mapped(function)(places).reshape(*shape, -1)


def _polynomials(table: ca.Function, grids: list[Array], degree: int) -> ca.Function:
    """In each cell, the polynomial through the table's values at Chebyshev points."""
    # Each coordinate runs from −1 to 1 across a cell.
    nodes = np.polynomial.chebyshev.chebpts1(degree + 1)
    coefficients = _values(table, grids, (nodes + 1) / 2)
    to_powers = np.linalg.inv(np.vander(nodes))  # the highest power first
    dimensions = len(grids)
    for axis in range(1, 2 * dimensions, 2):
        coefficients = np.moveaxis(np.tensordot(to_powers, coefficients, (1, axis)), 0, axis)
    # A row for each cell: its middle, the inverse of its half-widths, and its coefficients.
    order = [*range(0, 2 * dimensions, 2), *range(1, 2 * dimensions, 2), 2 * dimensions]
    middles = np.meshgrid(*((grid[1:] + grid[:-1]) / 2 for grid in grids), indexing="ij")
    factors = np.meshgrid(*(2 / np.diff(grid) for grid in grids), indexing="ij")
    geometry = np.stack([*middles, *factors], axis=-1).reshape(-1, 2 * dimensions)
    rows = np.hstack([geometry, coefficients.transpose(order).reshape(len(geometry), -1)])

    place = ca.SX.sym("place", dimensions)
    row = _frozen(_fetch(rows)(_cell_number(_frozen(place), grids)))
    middle, factor, terms = ca.vertsplit(row, [0, dimensions, 2 * dimensions, row.numel()])
    for coordinate in ca.vertsplit((place - middle) * factor):  # Horner's rule, axis by axis
        highest, *lower = ca.vertsplit(terms, terms.numel() // (degree + 1))
        terms = highest
        for coefficient in lower:
            terms = terms * coordinate + coefficient
    if degree > 1:  # A spline is zero beyond its grid, where a linear table goes straight on.
        first, last = (ca.DM([grid[end] for grid in grids]) for end in (0, -1))
        terms = ca.if_else(ca.logic_any(ca.logic_or(place < first, place > last)), 0, terms)
    return ca.Function(table.name(), [place], [terms])


def _frozen(numbers: ca.SX) -> ca.SX:
    """The same numbers, with no derivative, so that CasADi differentiates no call next to them.

    Its own way to say so, `is_diff_in`, gives NaN in scalar expressions.
    """
    return ca.floor(numbers * _WHOLE) * (1 / _WHOLE)


def _cell_number(place: ca.SX, grids: list[Array]) -> ca.SX:
    """Of the cell that holds the place, or is nearest to it. The last axis counts fastest."""
    number = ca.SX(0)
    for coordinate, grid in zip(ca.vertsplit(place), grids, strict=True):
        counts = np.arange(len(grid), dtype=float)
        position = ca.interpolant(_CELL, "linear", [grid], counts)(coordinate)
        number = number * (len(grid) - 1) + ca.fmin(ca.fmax(ca.floor(position), 0), len(grid) - 2)
    return number


def _fetch(rows: Array) -> ca.Function:
    """A function from a row's number to the row."""
    rows = np.vstack([rows, rows[-1]])  # a grid needs two points
    options = {"lookup_mode": ["exact"]}
    numbers = np.arange(len(rows), dtype=float)
    return ca.interpolant(_COEFFICIENTS, "linear", [numbers], rows.ravel(), options)


def _agree(table: ca.Function, cells: ca.Function, grids: list[Array]) -> bool:
    """Whether they agree near the edges of every cell, and beyond the grid."""
    wider = [np.concatenate([[2 * g[0] - g[1]], g, [2 * g[-1] - g[-2]]]) for g in grids]
    along = np.array([0.003, 0.99])
    wanted = _values(table, wider, along)
    gaps = np.abs(_values(cells, wider, along) - wanted)
    largest = np.abs(wanted).reshape(-1, wanted.shape[-1]).max(axis=0)
    return bool((gaps <= _AGREEMENT * largest).all())

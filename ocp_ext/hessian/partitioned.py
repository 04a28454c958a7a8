"""The Hessian of the Lagrangian as a sum of small learned blocks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.hessian.bfgs import BfgsBlocks
from ocp_ext.hessian.curvature import ExactHessian, HessianModel
from ocp_ext.hessian.secant import CHEAP, DEAR, SecantBlocks, Update
from ocp_ext.hessian.structure import Structure, structures
from ocp_ext.nlp.evaluator import ElementView, Evaluator
from ocp_ext.nlp.problem import Nlp
from ocp_ext.nlp.sparsity import Pattern, upper_triangle
from ocp_ext.size_limits import MAX_ENTRIES

Blocks = BfgsBlocks | SecantBlocks

# Beyond this a block is no longer small: it is slow to learn, and fills the factorisation.
LARGEST_BLOCK = 1000
# A dear function's block that takes more probes than this is cheaper to learn by BFGS.
_MOST_DEAR_PROBES = 60


def why_not_partitioned(nlp: Nlp) -> str | None:
    """Why the program has no small blocks to learn, or None if it has."""
    for part in nlp.compiled:
        # Asking for the pattern of a huge dense block would itself take the memory.
        if part.too_dense:
            return part.too_dense
        widths = np.bincount(part.jacobian_outputs).astype(float)
        if part.expensive and part.element.points * (widths**2).sum() > MAX_ENTRIES:
            return f"{part.element.name} couples {int(widths.max()):,} variables in one block"
    for part, structure in zip(nlp.compiled, structures(nlp), strict=True):
        widest = int(np.bincount(structure.slope).max(initial=0))
        if widest > LARGEST_BLOCK or structure.size * part.element.points > MAX_ENTRIES:
            return f"{part.element.name} couples {widest:,} variables in one block"
    return None


class Partitioned(HessianModel):
    """Build one with `bfgs_blocks` or `secant_blocks`."""

    def __init__(
        self,
        evaluator: Evaluator,
        kind: str,
        make: Callable[[ElementView, Structure], list[Blocks]],
        memory: Any = None,
    ) -> None:
        self._evaluator, self.kind, nlp = evaluator, kind, evaluator.nlp
        self._parts = [
            (index, view, blocks)
            for index, (view, structure) in enumerate(
                zip(evaluator.elements, structures(nlp), strict=True)
            )
            if structure.size
            for blocks in make(view, structure)
        ]
        self._key = (Partitioned, *((i, type(b), b.partition) for i, _, b in self._parts))
        if self._key not in nlp.cache:
            layout = [(view.element.variables, b.rows, b.columns) for _, view, b in self._parts]
            nlp.cache[self._key] = upper_triangle(nlp.n, layout)
        self.pattern: Pattern = nlp.cache[self._key]
        self._seen: bytes | None = None
        if isinstance(memory, dict) and self._key in memory:
            for (_, _, blocks), learned in zip(self._parts, memory[self._key], strict=True):
                if learned is not None:
                    blocks.recall(learned)

    def values(self, x: Array, sigma: float, lam_g: Array) -> Array:
        key, self._seen = self._seen, x.tobytes()
        jacobians = self._evaluator.element_jacobians(x) if key != self._seen else None
        source = [np.zeros(0)]
        with np.errstate(all="ignore"):
            for index, view, blocks in self._parts:
                multipliers = np.ascontiguousarray(view.multipliers(sigma, lam_g).T)
                if jacobians is not None:
                    z = x[view.element.variables.T]
                    blocks.observe(z, np.ascontiguousarray(jacobians[index].T), multipliers)
                source.append(blocks.values(multipliers).T.ravel())
        values = self.pattern.nonzeros(np.concatenate(source))
        return np.where(np.isfinite(values), values, 0.0)

    def memory(self) -> Any:
        return {self._key: [blocks.memory() for _, _, blocks in self._parts]}

    def details(self) -> dict[str, Any]:
        """`partition` maps a block's size to how many there are."""
        partition: dict[int, int] = {}
        for size, count in (blocks.partition for _, _, blocks in self._parts):
            partition[size] = partition.get(size, 0) + count
        return {"hessian": self.kind, "partition": partition}


def bfgs_blocks(
    evaluator: Evaluator,
    *,
    pairs: int | None = 10,
    initial: float | None = None,
    whole: bool = False,
    memory: Any = None,
) -> Partitioned:
    """Positive definite blocks. `whole` includes the variables that enter only linearly."""

    def make(view: ElementView, structure: Structure) -> list[Blocks]:
        groups = [np.unique(structure.slope_inputs)[:, None]] if whole else structure.components
        largest, dense = max(map(len, groups)), sum(len(g) * g.size for g in groups)
        mostly_empty = largest > 100 and len(structure.triangle[0]) < 0.05 * dense
        if largest > LARGEST_BLOCK or (mostly_empty and not whole):
            return [SecantBlocks(view, structure, "bofill", DEAR if view.part.expensive else CHEAP)]
        return [BfgsBlocks(view, structure, group, pairs, initial) for group in groups]

    return Partitioned(evaluator, "BFGS blocks", make, memory)


def secant_blocks(
    evaluator: Evaluator,
    *,
    update: Update = "bofill",
    probes: float | None = None,
    memory: Any = None,
) -> Partitioned:
    """Indefinite blocks. `probes` is the Jacobians an iteration that may go to measuring them."""

    def make(view: ElementView, structure: Structure) -> list[Blocks]:
        policy = DEAR if view.part.expensive else CHEAP
        if probes is not None or update == "sr1":
            policy = replace(policy, probes=probes or 0.0)
        elif update == "bofill" and view.part.expensive and _too_dear_to_probe(structure):
            return [
                BfgsBlocks(view, structure, group, None, None) for group in structure.components
            ]
        return [SecantBlocks(view, structure, update, policy)]

    return Partitioned(evaluator, "secant blocks", make, memory)


def hessian_for(evaluator: Evaluator) -> HessianModel:
    """Choose a Hessian of the Lagrangian: the exact one if it exists, or else secant blocks.

    Args:
        evaluator: The scaled problem, which a plugin finds in `task.evaluator`.

    Returns:
        An object whose `matrix(x, sigma, lam_g)` is the Hessian of σ f + lam_gᵀ g, as a SciPy
        sparse matrix in scaled variables. Secant blocks learn from each new `x`, so call it at the
        iterates, and not at the trial points of a line search.
    """
    return ExactHessian(evaluator) if evaluator.nlp.has_true_hessian() else secant_blocks(evaluator)


def _too_dear_to_probe(structure: Structure) -> bool:
    return len(structure.nonlinear) <= LARGEST_BLOCK and len(structure.probes) > _MOST_DEAR_PROBES


class Switching(HessianModel):
    """`first` until `stalled()` says so, and from then on `second`."""

    def __init__(
        self, first: HessianModel, second: HessianModel, stalled: Callable[[], bool]
    ) -> None:
        self._first, self._second, self._stalled = first, second, stalled
        self.switched_at: int | None = None
        self._calls = 0
        one, two, n = first.pattern, second.pattern, first.pattern.shape[0]
        rows, columns = np.append(one.rows, two.rows), np.append(one.columns, two.columns)
        self.pattern = Pattern(
            (n, n), rows, columns, np.arange(len(rows)), np.ones(len(rows)), len(rows)
        )
        self._slots = {own: self.pattern.slots_of(own.pattern) for own in (first, second)}

    def values(self, x: Array, sigma: float, lam_g: Array) -> Array:
        if self.switched_at is None and self._stalled():
            self.switched_at = self._calls
        self._calls += 1
        values = np.zeros(len(self.pattern.rows))
        values[self._slots[self._active]] = self._active.values(x, sigma, lam_g)
        return values

    @property
    def _active(self) -> HessianModel:
        return self._first if self.switched_at is None else self._second

    def memory(self) -> Any:
        return self._active.memory()

    def details(self) -> dict[str, Any]:
        return {**self._active.details(), "switched_at": self.switched_at}

"""Writes a model's `ExternalGreyBoxBlock`s into a graph, as constraints on black boxes.

A block with inputs u and outputs y adds the constraints c(u) = 0 and o(u) − y = 0, as in PyNumero.
PyNumero's compiled library is not needed.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from ocp_ext.arrays import Array, Mask
from ocp_ext.errors import ModelError
from ocp_ext.frontends.pyomo.expressions import Translator
from ocp_ext.nlp.blackbox.function import BlackBoxFunction
from ocp_ext.nlp.blackbox.symbolic import node_for
from ocp_ext.separability.graph import MINUS, Operand

if TYPE_CHECKING:
    from ocp_ext.frontends.pyomo.external_models import ExternalModel, Part


class GreyBoxConstraint(NamedTuple):
    """An equation of a grey box, labelled by its own name or by that of its output."""

    block: Any
    label: Any

    @property
    def name(self) -> str:
        """The name in messages."""
        return f"{self.block.name}.{self.label}"


def grey_box_types() -> tuple[type, ...]:
    """Return the component type of grey boxes, or nothing if no model can have one yet."""
    module = sys.modules.get("pyomo.contrib.pynumero.interfaces.external_grey_box")
    return () if module is None else (module.ExternalGreyBoxBlock,)


def block_types() -> tuple[type, ...]:
    """Return the types of block in which a model's components are looked for."""
    return (pyo.Block, *grey_box_types())


def _active_blocks(model: Any) -> list[Any]:
    kinds = grey_box_types()
    if not kinds:
        return []
    inside = model.component_data_objects(kinds, active=True, descend_into=block_types())
    return [model, *inside] if model.ctype in kinds else list(inside)


def _structure(blocks: Sequence[Any]) -> list[Any]:
    """List the objects that must stay the same for a translation to stay valid."""
    found = []
    for block in blocks:
        if not hasattr(block, "inputs") or block.get_external_model() is None:
            raise ModelError(
                f"The grey box {block.name} has no external model. Give it one with "
                "set_external_model, or deactivate it."
            )
        found += [block, block.get_external_model(), block.inputs, block.outputs]
    return found


class GreyBoxes:
    """A model's active grey boxes, as translated.

    Attributes:
        constraints: Their equations, block after block.
        residuals: The graph's node for each of those, which must be zero.
        objectives: The blocks that have an objective, each with its node.
    """

    def __init__(self, model: Any, translator: Translator) -> None:
        self._model = model
        self._blocks = _active_blocks(model)
        self._structure = _structure(self._blocks)
        self._externals: list[ExternalModel] = []  # one for each block; blocks may share theirs
        self.constraints: list[GreyBoxConstraint] = []
        self.residuals: list[Operand] = []
        self.objectives: list[tuple[Any, Operand]] = []
        if self._blocks:
            self._translate(translator)

    def _translate(self, translator: Translator) -> None:
        from ocp_ext.frontends.pyomo.external_models import ExternalModel

        # Split each of the user's models once, however many blocks share it.
        split: dict[int, tuple[ExternalModel, list[Part]]] = {}
        for block in self._blocks:
            user_model = block.get_external_model()
            if id(user_model) not in split:
                external = ExternalModel(user_model, block.name)
                split[id(user_model)] = external, external.split(*_guess_and_bounds(block))
            self._externals.append(split[id(user_model)][0])
        calls = _black_box_calls([part for _, parts in split.values() for part in parts])

        for block, external in zip(self._blocks, self._externals, strict=True):
            inputs = [translator.operand(variable) for variable in block.inputs.values()]
            functions: dict[int, Operand] = {}
            for part in split[id(external.model)][1]:
                node, number = calls[id(part)]
                operands = [*(inputs[index] for index in part.inputs), float(number)]
                results = translator.graph.call(node, operands)
                functions.update(zip(part.functions.tolist(), results, strict=True))
            self._add_block(block, [functions[i] for i in range(len(functions))], translator)

    def _add_block(self, block: Any, functions: list[Operand], translator: Translator) -> None:
        """Add a block's equations and objective, from the nodes of its model's functions."""
        user_model = block.get_external_model()
        remaining = iter(functions)
        for label in user_model.equality_constraint_names():
            self.constraints.append(GreyBoxConstraint(block, label))
            self.residuals.append(next(remaining))
        for label, output in zip(user_model.output_names(), block.outputs.values(), strict=True):
            self.constraints.append(GreyBoxConstraint(block, label))
            variable = translator.operand(output)
            self.residuals.append(translator.graph.add(next(remaining), variable, MINUS))
        self.objectives += [(block, objective) for objective in remaining]

    def is_current(self) -> bool:
        """Whether the model still has these grey boxes, with the same external models."""
        now = _structure(_active_blocks(self._model))
        return list(map(id, now)) == list(map(id, self._structure))

    def clear_cache(self) -> None:
        """Forget the external models' last results, since the user may have changed them."""
        for external in self._externals:
            external.clear_cache()

    def guess_outputs(self, guess: Array, unset: Mask, positions: Mapping[int, int]) -> None:
        """Give each output that has no value the one that its model has at the guess.

        Args:
            guess: Of all variables. It is changed in place.
            unset: Marks the variables to which the user gave no value.
            positions: Each variable's place in those, by its id.
        """
        for block, external in zip(self._blocks, self._externals, strict=True):
            outputs = np.array([positions.get(id(v), -1) for v in block.outputs.values()], int)
            wanted = (outputs >= 0) & unset[outputs]
            if not wanted.any():
                continue
            own_values, lower, upper = _guess_and_bounds(block)
            inputs = np.array([positions.get(id(v), -1) for v in block.inputs.values()])
            point = np.where(inputs >= 0, np.clip(guess[inputs], lower, upper), own_values)
            first = external.model.n_equality_constraints()
            values = external.values(point)[first : first + outputs.size]
            wanted &= np.isfinite(values)
            guess[outputs[wanted]] = values[wanted]

    def show_current_values(self) -> None:
        """Give each external model the inputs that its block has now, for the user to read it."""
        for block, external in zip(self._blocks, self._externals, strict=True):
            external.values(_guess_and_bounds(block)[0])


def _guess_and_bounds(block: Any) -> tuple[Array, Array, Array]:
    """Return a block's inputs as they are now, within their bounds, and those bounds."""
    table = np.array([(v.value, *v.bounds) for v in block.inputs.values()], dtype=float)
    guess, lower, upper = np.where(np.isnan(table), [0.0, -np.inf, np.inf], table).T
    return np.clip(guess, lower, upper), lower, upper


def _black_box_calls(parts: Sequence[Part]) -> dict[int, tuple[Any, int]]:
    """Make one black box for each family. Return each part's node and number, by the part's id."""
    from ocp_ext.frontends.pyomo.external_models import Family

    families: dict[tuple[Any, ...], list[Part]] = {}
    for part in parts:
        model = part.model
        key = (type(model.model), model.has_jacobian, part.inputs.size, part.functions.size)
        families.setdefault(key, []).append(part)
    calls = {}
    for (kind, has_jacobian, inputs, functions), members in families.items():
        family = Family(members)
        black_box = BlackBoxFunction(
            family.values,
            inputs + 1,
            functions,
            vectorized=True,
            jacobian=family.jacobians if has_jacobian else None,
            name=kind.__name__,
        )
        node = node_for(black_box)
        calls.update({id(part): (node, number) for number, part in enumerate(members)})
    return calls

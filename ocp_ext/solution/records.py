"""The small records that a `Solution` holds: its iterates, its attempts and its scale factors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from ocp_ext.arrays import Array
from ocp_ext.errors import unknown_name
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.nlp.status import Status


@dataclass(frozen=True)
class Iterate:
    """One entry of `Solution.history`.

    Attributes:
        iteration: The iterations so far, over all attempts.
        objective: With the user's sign.
        violation: The most by which a constraint or bound is missed, in the user's units.
        optimality: The largest scaled KKT residual.
        time: Seconds since the solve began.
    """

    iteration: int
    objective: float
    violation: float
    optimality: float
    time: float


@dataclass(frozen=True)
class Attempt:
    """One run of a plugin: an entry of `Solution.attempts`.

    Attributes:
        reason: Why the run was made.
        plugin: The plugin's name.
        mesh: As `mesh=` takes it. None for a problem that has no mesh.
        status: How the run ended.
        iterations: Of this run alone.
        seconds: Of this run alone.
    """

    reason: str
    plugin: str
    mesh: Mesh | Mapping[str, Mesh] | None
    status: Status
    iterations: int
    seconds: float


@dataclass(frozen=True, eq=False)
class ScaleFactors:
    """What each quantity was divided by before the solver saw it. Index it by a quantity's name.

    Attributes:
        objective: The objective's factor.
        variables: A factor for each entry of `Solution.x`.
        constraints: A factor for each entry of `Solution.g`.
        by_name: The factors of an `Ocp`'s states, controls and variables, one for each entry.
    """

    objective: float
    variables: Array
    constraints: Array
    by_name: Mapping[str, Array] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Array:
        if name not in self.by_name:
            raise KeyError(unknown_name("state, control or variable", name, self.by_name))
        return self.by_name[name]

"""What a `PdeProblem` holds, once it is checked and sampled in time."""

from __future__ import annotations

from dataclasses import dataclass

from scipy import sparse

from ocp_ext.arrays import Array
from ocp_ext.modeling.pde.nonlinear_term import NonlinearTerm
from ocp_ext.modeling.pde.tracking import StateCost
from ocp_ext.modeling.sets import ConvexSet, Projector
from ocp_ext.modeling.sets.data import Places


@dataclass(frozen=True, eq=False, kw_only=True)
class PdeModel:
    """The names are `PdeProblem`'s keywords, and these.

    Attributes:
        times: The ends of the steps, from zero.
        sources: A row for each step.
        places: Each control point in the middle of each step, where a set that varies is taken.
        projector: The set at those places.
    """

    mass: sparse.csr_array
    stiffness: sparse.csr_array
    actuation: sparse.csr_array
    initial: Array
    nonlinear: NonlinearTerm | None
    times: Array
    sources: Array
    running: StateCost
    terminal: StateCost
    gamma: float
    control_size: int
    control_scale: float
    control_weights: Array
    control_set: ConvexSet
    places: Places
    projector: Projector

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return self.times.size - 1

    @property
    def step(self) -> float:
        """Their length τ."""
        return float(self.times[1])

    @property
    def points(self) -> int:
        """The number of control points."""
        return self.places.per_time

    def load(self, k: int, y: Array, u: Array) -> Array:
        """What drives step k from the state `y`, apart from the mass term."""
        load: Array = self.actuation @ u.ravel() + self.sources[k]
        return load if self.nonlinear is None else load - self.nonlinear.value(y)

"""The options of dual ISOPE."""

from __future__ import annotations

import math
import numbers
import warnings
from dataclasses import dataclass
from typing import Literal, get_args

from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.plugins.isope.conditioning import CONVERGENT_LIMIT

Variant = Literal["dual", "linearized", "classic"]
DEFAULT_TOL = 1e-4


@dataclass(frozen=True, kw_only=True)
class Method:
    """The options that decide which set-points are asked for. `Isope` documents them."""

    variant: Variant = "dual"
    rho: float | None = None
    condition_limit: float = 10.0
    first_step: float = 0.1
    scaled: bool = True

    def __post_init__(self) -> None:
        if self.variant not in get_args(Variant):
            raise ModelError(unknown_name("ISOPE variant", self.variant, get_args(Variant)))
        if self.rho is not None:
            require_above("rho", self.rho, 0)
        require_above("condition_limit", self.condition_limit, 1)
        require_above("first_step", self.first_step, 0)
        if not isinstance(self.scaled, bool):
            raise ModelError(f"scaled is {self.scaled!r}, but must be True or False.")
        if self.condition_limit < CONVERGENT_LIMIT and self.variant != "classic":
            warnings.warn(
                f"condition_limit is {self.condition_limit}. Below {CONVERGENT_LIMIT:.2f} the "
                "steps can shrink to nothing away from the optimum.",
                stacklevel=4,
            )


def require_above(name: str, value: object, bound: float) -> None:
    """Refuse an option that is not a finite number above `bound`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not (bound < float(value) < math.inf)
    ):
        raise ModelError(f"{name} is {value!r}, but must be a finite number above {bound}.")

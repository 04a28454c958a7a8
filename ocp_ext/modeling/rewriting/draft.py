"""The copy of a problem that is being rewritten, and the helpers that can be added to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.modeling.base import declarations_of, with_declarations
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.declarations import Declarations, Functional, symbols_in
from ocp_ext.modeling.mesh import Collocation, Mesh, Shooting
from ocp_ext.modeling.ocp import Ocp
from ocp_ext.modeling.phases import Phases, phases_of, with_phases
from ocp_ext.modeling.quantities import Quantity


@dataclass(eq=False)
class Part:
    """One horizon of the draft, or what its phases share.

    Attributes:
        model: A snapshot of the declarations, which the rewriting changes.
        mesh: The horizon's mesh. None for the shared part.
        t0: The first time.
        tf: The final time.
    """

    model: Declarations
    mesh: Mesh | None
    t0: ca.MX
    tf: ca.MX

    @property
    def holds_controls(self) -> bool:
        """Whether each control has one value in each interval."""
        return isinstance(self.mesh, Collocation | Shooting) and self.mesh.controls == "constant"

    def has_controls(self, expression: ca.MX) -> bool:
        """Whether an expression holds a control or an algebraic variable."""
        controls = self.model.of_kind("control", "algebraic")
        return not symbols_in(expression).isdisjoint(hash(q.symbol) for q in controls)

    def interval_length(self, time: ca.MX) -> ca.MX:
        """Return the length of the interval that holds `time`, or that starts there."""
        assert self.mesh is not None
        duration = self.tf - self.t0
        widths = np.diff(self.mesh.breakpoints)
        if np.allclose(widths, widths[0], rtol=1e-12, atol=0):
            return duration / self.mesh.count
        # Switch a little before each breakpoint, so that rounding cannot pick the interval before.
        switches = self.mesh.breakpoints[1:-1] - 1e-6 * widths.min()
        passed = (time - self.t0) / duration > ca.DM(switches)
        return duration * (widths[0] + ca.dot(passed, ca.DM(np.diff(widths))))

    def add(
        self, name: str, kind: str, symbol: ca.MX, *, is_slack: bool = False, **settings: Any
    ) -> ca.MX:
        """Declare a helper quantity, and return its symbol."""
        quantity = Quantity.declare(name, kind, symbol, **settings)
        self.model.quantities.append(replace(quantity, helper=True, is_slack=is_slack))
        return symbol

    def add_slack(self, name: str, covered: ca.MX, lower: Any = None) -> ca.MX:
        """Declare a helper that is free enough to follow `covered` wherever it is constrained."""
        symbol = ca.MX.sym(name, covered.numel())
        if self.mesh is None or not self.model.varies(covered):
            return self.add(name, "variable", symbol, is_slack=True, lower=lower)
        # Collocation holds only the controls, and gives algebraic variables a value at each point.
        controls = {hash(control.symbol) for control in self.model.of_kind("control")}
        others = [symbol for symbol in ca.symvar(covered) if hash(symbol) not in controls]
        each_point = isinstance(self.mesh, Collocation) and any(map(self.model.varies, others))
        kind = "algebraic" if each_point and self.holds_controls else "control"
        return self.add(name, kind, symbol, is_slack=True, lower=lower)

    def require_nonnegative(self, name: str, expression: ca.MX) -> None:
        """Add the helper constraint `expression >= 0`."""
        size = expression.numel()
        bounds = ca.MX.zeros(size), ca.MX.inf(size)
        self.model.constraints.append(
            Constraint(name, ca.densify(expression), *bounds, equality=False, helper=True)
        )

    def functional(self, kind: str, expression: ca.MX, times: tuple[float, ...] = ()) -> ca.MX:
        """Declare an integral or a value at given times, and return its symbol."""
        shape = (expression.numel(), len(times)) if times else expression.shape
        symbol = ca.MX.sym(f"{kind}(...)", *shape)
        self.model.functionals.append(Functional(kind, symbol, expression, times))
        return symbol


class Draft:
    """A problem's declarations, copied so that they can be rewritten.

    Attributes:
        horizons: A part for each phase, or the only one.
        parts: These, and then for `Phases` the shared part.
    """

    def __init__(self, problem: Ocp | Phases, meshes: Sequence[Mesh]) -> None:
        self._problem = problem
        self._helpers = 0
        phases = list(phases_of(problem).values()) if isinstance(problem, Phases) else [problem]
        self.horizons = [
            Part(declarations_of(phase).snapshot(), mesh, phase.t0, phase.tf)
            for phase, mesh in zip(phases, meshes, strict=True)
        ]
        self.parts = list(self.horizons)
        if isinstance(problem, Phases):
            shared = declarations_of(problem).snapshot()
            self.parts.append(Part(shared, None, problem.t0, problem.tf))
            for part in self.horizons:
                part.model.shared = shared

    @property
    def maximize(self) -> bool:
        """Whether the problem's objective is maximised."""
        return any(part.model.maximize for part in self.parts)

    def scope(self) -> Declarations:
        """Return the symbols of all the parts together."""
        return self.parts[-1].model.merged(part.model for part in self.parts[:-1])

    def functionals(self) -> list[tuple[Part, Functional]]:
        """List every functional with its part. Each may hold only those before it."""
        return [(part, each) for part in self.horizons for each in part.model.functionals]

    def next_number(self) -> int:
        """Number a helper. Names must differ between phases, or their states would be joined."""
        self._helpers += 1
        return self._helpers

    def finish(self) -> Any:
        """Return a problem of the original's kind, with the rewritten declarations."""
        last = self.parts[-1].model
        if not isinstance(self._problem, Phases):
            return with_declarations(self._problem, last)
        models = [part.model for part in self.horizons]
        if models:
            models[-1].outputs |= last.outputs  # results are read phase by phase
            models[-1].output_units |= last.output_units
            models[-1].links = last.constraints
        return with_phases(self._problem, last, models)

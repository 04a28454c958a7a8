"""Optimal-control problems that follow each other in time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.declarations import Declarations, symbols_in
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.modeling.ocp import Ocp, OcpBase, checked_time, final_time
from ocp_ext.modeling.quantities import Free, stack
from ocp_ext.modeling.sets import Membership


class Phase(Ocp):
    """An `Ocp` that starts where another ends. Made by `Phases.phase`."""

    def __init__(
        self,
        declarations: Declarations,
        span: tuple[ca.MX, ca.MX],
        guessed_start: float,
        mesh: Mesh | None,
        jumps: tuple[str, ...],
    ) -> None:
        self._begin(declarations, span, mesh)
        self._guessed_start, self._jumps = guessed_start, jumps


class Phases(OcpBase):
    """A problem in several phases, each with its own states, controls and dynamics.

    States of the same name are continuous from one phase to the next. Variables, parameters and
    signals declared here can be used in every phase. `subject_to` and the objective take the
    phases' integrals, end values, times and variables.
    """

    _unnamed = "link"

    def __init__(self, *, t0: float = 0.0) -> None:
        self._declarations = Declarations(ca.MX.sym("t"))
        self._phases: dict[str, Phase] = {}
        self._start = self._guessed_end = checked_time("t0", t0)
        self._span = ca.MX(self._start), ca.MX(self._start)  # up to the last phase so far

    def phase(
        self,
        name: str,
        tf: float | Free | ca.MX,
        *,
        mesh: Mesh | None = None,
        jumps: str | Iterable[str] = (),
    ) -> Phase:
        """The next phase, as an `Ocp`. In results and `parameters=`, its names start "name.".

        Args:
            tf: When it ends: a number, a `Free`, or an expression such as `before.tf + 5`.
            jumps: States that are not continuous with the phase before. Nor is one that is
                given an `initial` value.
        """
        if not isinstance(name, str) or not name or "." in name:
            raise ModelError(f"A phase needs a name without full stops, but {name!r} was given.")
        if name in self._phases:
            raise ModelError(f"There is already a phase named {name!r}. Choose another name.")
        shared, start = self._declarations.snapshot(), self._guessed_end
        if isinstance(tf, ca.MX):
            symbol, end = tf, self._guess_for(f"{name}.tf", tf)
        else:
            symbol, end = final_time(shared, f"{name}.tf", tf, start, self._start)
        own = Declarations(self.t, f"{name}.", self._declarations)
        jumping = (jumps,) if isinstance(jumps, str) else tuple(jumps)
        phase = Phase(own, (self.tf, symbol), start, mesh, jumping)
        self._declarations.quantities = shared.quantities
        if not isinstance(tf, ca.MX):
            self._end_switches_by(tf.upper if isinstance(tf, Free) else end)
        duration = symbol - self.tf
        if not (self.tf.is_constant() and symbol.is_symbolic()) and symbols_in(duration):
            phase.subject_to(duration >= 0, "duration")
        if not symbols_in(symbol):
            self._start = end
        self._phases[name], self._span, self._guessed_end = phase, (self.t0, symbol), end
        return phase

    def __getitem__(self, name: str) -> Phase:
        if name not in self._phases:
            raise KeyError(unknown_name("phase", name, self._phases))
        return self._phases[name]

    def __iter__(self) -> Iterator[str]:
        """The phases' names, in order."""
        return iter(self._phases)

    def __repr__(self) -> str:
        return f"<Phases: {', '.join(self)}>"

    def _guess_for(self, name: str, time: ca.MX) -> float:
        variables = self._declarations.of_kind("variable")
        symbols = stack(variable.symbol for variable in variables)
        if not time.is_scalar() or not symbols_in(time) <= symbols_in(symbols):
            raise ModelError(
                f"{name} is {time!s:.60}. Expected one number, written in earlier phases' tf and "
                "the variables of the Phases."
            )
        numbers = self._declarations.at_defaults
        guesses = [
            np.fmin(np.fmax(np.nan_to_num(numbers(v.guess)), numbers(v.lower)), numbers(v.upper))
            for v in variables
        ]
        end = float(ca.Function("time", [symbols], [time])(np.concatenate([[], *guesses])))
        if not end > self._guessed_end:
            raise ModelError(
                f"The guesses put {name} at {end:g}, which is not after the phase's start at "
                f"{self._guessed_end:g}. Give a later final time, or other guesses."
            )
        return end

    def _end_switches_by(self, latest: float | None) -> None:
        """No earlier switch comes after `latest`; as a bound, that also limits signals' use."""
        switches = {f"{name}.tf" for name in self._phases if latest is not None}
        self._declarations.quantities = [
            replace(q, upper=np.fmin(q.upper, latest or 0.0)) if q.name in switches else q
            for q in self._declarations.quantities
        ]

    def _scope(self) -> Declarations:
        return self._declarations.merged(phase._declarations for phase in self._phases.values())

    def _check_constraint(self, constraint: Constraint, membership: Membership | None) -> None:
        if membership is not None or self._scope().varies(constraint.expression):
            raise ModelError(
                f"{constraint.name!r} varies in time, so it cannot link phases. Give it to one "
                "phase's subject_to, or wrap its terms in a phase's at_start, at_end or integral."
            )


def phases_of(problem: Phases) -> dict[str, Phase]:
    """The phases by name, in order. For the package's other layers."""
    return problem._phases

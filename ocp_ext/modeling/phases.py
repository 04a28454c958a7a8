"""Optimal-control problems that follow each other in time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocp_ext.errors import ModelError, unknown_name
from ocp_ext.modeling.base import OcpBase, declarations_of, with_declarations
from ocp_ext.modeling.constraints import Constraint
from ocp_ext.modeling.declarations import Declarations, symbols_in
from ocp_ext.modeling.horizon import checked_time, final_time
from ocp_ext.modeling.mesh import Mesh
from ocp_ext.modeling.ocp import Ocp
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
        self._guessed_start = guessed_start
        self._jumps = jumps


class Phases(OcpBase):
    """A problem in several phases, each with its own states, controls, dynamics and mesh.

    States of the same name are continuous from one phase to the next. Variables, parameters and
    signals declared here can be used in every phase. `subject_to`, `output` and the objective take
    the phases' integrals, peaks, values at given times, final times and variables. The objectives
    given here and to the phases are added up.

    Args:
        t0: The time at which the first phase starts.

    Raises:
        ModelError: `t0` is not a finite number.

    Examples:
        >>> flight = ox.Phases()
        >>> burn = flight.phase("burn", tf=ox.Free(10))
        >>> coast = flight.phase("coast", tf=burn.tf + 30)
    """

    _unnamed = "link"

    def __init__(self, *, t0: float = 0.0) -> None:
        start = checked_time("t0", t0)
        self._declarations = Declarations(ca.MX.sym("t"))
        self._phases: dict[str, Phase] = {}
        # These three describe the phases so far.
        self._span = ca.MX(start), ca.MX(start)
        self._last_fixed_time = start
        self._guessed_end = start

    def phase(
        self,
        name: str,
        tf: float | Free | ca.MX,
        *,
        mesh: Mesh | None = None,
        jumps: str | Iterable[str] = (),
    ) -> Phase:
        """Add the next phase, which starts where the last one ends.

        Args:
            name: In results and in `parameters=`, the phase's own names start with "name.".
            tf: The time at which it ends, and not its duration: a number, a `Free`, or an
                expression in earlier times and shared variables, such as `before.tf + 5`.
            mesh: Its mesh in a solve that is given none.
            jumps: The states that are not continuous with the phase before. Nor is one that is
                given an `initial` value.

        Returns:
            The phase, which has the methods of an `Ocp`.

        Raises:
            ModelError: The name is taken or holds a full stop, or the phase would end before
                it starts.
        """
        if not isinstance(name, str) or not name or "." in name:
            raise ModelError(f"A phase needs a name without full stops, but {name!r} was given.")
        if name in self._phases:
            raise ModelError(f"There is already a phase named {name!r}. Choose another name.")
        # Work on a copy until all is checked, so that a refused phase leaves nothing behind.
        shared = self._declarations.snapshot()
        start = self._guessed_end
        if isinstance(tf, ca.MX):
            symbol = tf
            end = self._guess_for(f"{name}.tf", tf)
        else:
            symbol, end = final_time(shared, f"{name}.tf", tf, start, self._last_fixed_time)
        own = Declarations(self.t, f"{name}.", self._declarations)
        jumping = (jumps,) if isinstance(jumps, str) else tuple(jumps)
        phase = Phase(own, (self.tf, symbol), start, mesh, jumping)
        self._declarations.quantities = shared.quantities
        # Keep the times in order: by bounds where they suffice, and otherwise by a constraint.
        latest = tf.upper if isinstance(tf, Free) else end
        if not isinstance(tf, ca.MX) and latest is not None:
            self._bound_earlier_times(latest)
        duration = symbol - self.tf
        bounds_suffice = self.tf.is_constant() and symbol.is_symbolic()
        if not bounds_suffice and symbols_in(duration):
            phase.subject_to(duration >= 0, "duration")
        if not symbols_in(symbol):
            self._last_fixed_time = end
        self._phases[name] = phase
        self._span = self.t0, symbol
        self._guessed_end = end
        return phase

    def __getitem__(self, name: str) -> Any:
        """Find a phase, or a declared symbol.

        Args:
            name: That of a phase, of something declared on the `Phases`, or of something in a
                phase, as in "burn.mass". A phase comes before a symbol of the same name.

        Returns:
            The phase, which is an `Ocp`, or the symbol, which is a `casadi.MX`.

        Raises:
            KeyError: Nothing has that name.
        """
        if name in self._phases:
            return self._phases[name]
        named = self._scope().named()
        if name in named:
            return ca.MX(named[name][1])
        raise KeyError(unknown_name("phase or declared name", name, [*self._phases, *named]))

    def __iter__(self) -> Iterator[str]:
        """Go through the phases' names, in order."""
        return iter(self._phases)

    def __repr__(self) -> str:
        return f"<Phases: {', '.join(self)}>"

    def _guess_for(self, name: str, time: ca.MX) -> float:
        """Evaluate a final time that is an expression, at the guesses of its variables."""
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

    def _bound_earlier_times(self, latest: float) -> None:
        """Keep the earlier phases' free times before `latest`, so signals need reach no further."""
        free_times = {f"{name}.tf" for name in self._phases}
        self._declarations.quantities = [
            replace(q, upper=np.fmin(q.upper, latest)) if q.name in free_times else q
            for q in self._declarations.quantities
        ]

    def _scope(self) -> Declarations:
        return self._declarations.merged(map(declarations_of, self._phases.values()))

    def _check_constraint(self, constraint: Constraint, membership: Membership | None) -> None:
        if membership is not None or self._scope().varies(constraint.expression):
            raise ModelError(
                f"{constraint.name!r} varies in time, so it cannot link phases. Give it to one "
                "phase's subject_to, or wrap its terms in a phase's at_start, at_end or integral."
            )

    def _check_output(self, name: str, expression: ca.MX) -> None:
        if self._scope().varies(expression):
            raise ModelError(
                f"The output {name!r} varies in time, so it belongs to a phase. Give it to each "
                "phase's output; results join outputs of the same name."
            )


def phases_of(problem: Phases) -> dict[str, Phase]:
    """Return the phases by name, in order, for the package's other layers."""
    return problem._phases


def guessed_start_of(phase: Phase) -> float:
    """Return the time at which the guesses let a phase start."""
    return phase._guessed_start


def jumps_of(phase: Phase) -> tuple[str, ...]:
    """Return the names of the states that are not continuous with the phase before."""
    return phase._jumps


def with_phases(problem: Phases, shared: Declarations, models: Sequence[Declarations]) -> Phases:
    """Make a problem with the same phases, times and meshes, and other declarations."""
    twin = with_declarations(problem, shared)
    pairs = zip(problem._phases.items(), models, strict=True)
    twin._phases = {name: with_declarations(phase, model) for (name, phase), model in pairs}
    return twin

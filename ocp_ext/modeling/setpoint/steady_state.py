"""The steady-state model of a set-point problem, evaluated on NumPy vectors.

Where equations h(c, x, α) = 0 define unknowns x, Newton's method solves them, and the implicit
function theorem gives the outputs' total derivatives: dF/dc = F_c − F_x h_x⁻¹ h_c.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp_ext.arrays import Array, largest
from ocp_ext.errors import ModelError

_QUIET = {"error_on_fail": False, "show_eval_warnings": False}
# If Newton's method fails, the way from the reference point is cut into this many stages.
_CONTINUATION_STAGES = (1, 4, 24)
# A root may lie outside its bounds by this share of its size, through round-off.
_BOUND_TOL = 1e-9
# A point is a root if the Newton step that remains is below this share of its size.
_ROOT_TOL = 1e-8


class Prediction(NamedTuple):
    """The model's outputs and their derivatives. All NaN where it has no steady state."""

    outputs: Array
    by_setpoints: Array
    by_parameters: Array


class SteadyStateModel:
    """Outputs y = F(c, x, α), where the unknowns x, if there are any, solve h(c, x, α) = 0.

    A result never depends on earlier calls, so a resumed campaign repeats the same steps.
    """

    def __init__(
        self,
        function: ca.Function,
        setpoints: Array,
        parameters: Array,
        guess: Array,
        lower: Array,
        upper: Array,
    ) -> None:
        """`function` maps (c, x, α) to (F, h). `guess`, `lower` and `upper` are for x."""
        self.function = function
        self.lower = lower
        self.upper = upper
        self._setpoints = setpoints.size
        self._outputs = int(function.numel_out(0))
        self._reference = np.concatenate([setpoints, parameters])
        self._scale = np.where(guess != 0, np.abs(guess), 1.0)

        # The table has F and h in column 0, then their Jacobian in `given`, which is (c, α), and x.
        given = ca.MX.sym("given", self._reference.size)
        x = ca.MX.sym("x", guess.size)
        outputs, equations = function(given[: setpoints.size], x, given[setpoints.size :, 0])
        values = ca.vertcat(outputs, equations)
        table = ca.densify(ca.horzcat(values, ca.jacobian(values, ca.vertcat(given, x))))
        self._table = ca.Function("model", [given, x], [table])
        self.steady_state = guess
        if guess.size:
            # Newton's method works on scaled unknowns and scaled equations.
            by_unknowns = self._table(self._reference, guess).full()[self._outputs :, -guess.size :]
            sizes = np.nan_to_num(np.abs(by_unknowns) @ self._scale, posinf=0.0)
            residual = ca.Function("residual", [x, given], [equations])(x * self._scale, given)
            scaled = {"x": x, "p": given, "g": residual / np.where(sizes > 0, sizes, 1.0)}
            options = {"abstol": 1e-14, "abstolStep": 1e-14, "max_iter": 40, **_QUIET}
            self._newton = ca.rootfinder("steady_state", "newton", scaled, options)
            self.steady_state = self._first_steady_state(scaled, guess)

    def __call__(self, setpoints: Array, parameters: Array) -> Prediction:
        given = np.concatenate([setpoints, parameters])
        table = None
        # An integrator or root finder inside the user's expression fails by raising.
        with suppress(RuntimeError):
            implicit = self.steady_state.size
            table = (
                self._continue_from_reference(given) if implicit else self._table(given, []).full()
            )
        if table is None:
            table = np.full((self._outputs, 1 + given.size), np.nan)
        split = 1 + self._setpoints
        return Prediction(table[:, 0], table[:, 1:split], table[:, split:])

    def _continue_from_reference(self, given: Array) -> Array | None:
        """Run Newton's method from the reference steady state, in more stages if it fails."""
        for stages in _CONTINUATION_STAGES:
            x = self.steady_state
            for share in np.arange(stages - 1, -1, -1) / stages:
                found = self._solve(given + share * (self._reference - given), x)
                if found is None:
                    break
                x, table = found
            else:
                return table
        return None

    def _solve(self, given: Array, start: Array) -> tuple[Array, Array] | None:
        """Return the unknowns, and the outputs beside their total derivatives. None on failure."""
        x = self._newton(start / self._scale, given).full().ravel() * self._scale
        margin = _BOUND_TOL * self._scale
        if not np.all((x >= self.lower - margin) & (x <= self.upper + margin)):
            return None
        table = self._table(given, x).full()
        m = self._outputs
        split = 1 + given.size
        try:
            moves = np.linalg.solve(table[m:, split:], table[m:, :split])
        except np.linalg.LinAlgError:
            return None
        # The first column is the Newton step that remains, so this checks the root itself.
        if not largest(moves[:, 0] / (self._scale + np.abs(x))) < _ROOT_TOL:
            return None
        return x, table[:m, :split] - table[:m, split:] @ moves

    def _first_steady_state(self, scaled: dict[str, Any], guess: Array) -> Array:
        """Find the reference steady state by Newton's method or, failing that, with IPOPT."""
        found = self._solve(self._reference, guess)
        if found is None:
            options = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False, **_QUIET}
            search = ca.nlpsol("steady_state", "ipopt", scaled, options)
            low, high, start = (v / self._scale for v in (self.lower, self.upper, guess))
            near = search(x0=start, p=self._reference, lbx=low, ubx=high, lbg=0, ubg=0)["x"]
            found = self._solve(self._reference, near.full().ravel() * self._scale)
        if found is None:
            raise ModelError(
                "The equations have no isolated solution that could be found at the set-points "
                f"{self._reference[: self._setpoints].tolist()}, starting from {guess.tolist()}. "
                "Check that they are independent, and give a state_guess nearer to a steady state."
            )
        return found[0]

"""Calls CasADi's `iteration_callback` from the driver, whichever plugin runs."""

from __future__ import annotations

import casadi as ca

from ocp_ext.adapters.casadi_nlpsol.options import IterationCallback
from ocp_ext.nlp.evaluator import Evaluator
from ocp_ext.nlp.problem import Point


class CallbackCaller:
    """Serves one solve as the driver's `on_point`.

    Args:
        callback: The user's function and its options.

    Attributes:
        has_stopped: Whether the function has asked for the solve to end.
    """

    def __init__(self, callback: IterationCallback) -> None:
        self._callback = callback
        self._count = 0
        self.has_stopped = False

    def __call__(self, evaluator: Evaluator, scaled: Point) -> bool:
        """Show the user a scaled iterate, and return whether to stop."""
        is_due = self._count % self._callback.step == 0
        self._count += 1
        if is_due and not self.has_stopped:
            self.has_stopped = self._asks_to_stop(evaluator, scaled)
        return self.has_stopped

    def _asks_to_stop(self, evaluator: Evaluator, scaled: Point) -> bool:
        function = self._callback.function
        point = evaluator.to_user(scaled)
        f, g = evaluator.values(scaled.x)
        g = g * evaluator.scaling.constraints
        outputs = [point.x, evaluator.user_objective(f), g, point.lam_x, point.lam_g, 0.0]
        # The function declares as empty those of the solver's outputs that it does not want.
        wanted = [out if function.nnz_in(index) else ca.DM() for index, out in enumerate(outputs)]
        try:
            return bool(float(function.call(wanted)[0]))
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            # CasADi has printed the Python function's exception, and would now end the solve.
            return not self._callback.ignore_errors

"""How a solve ended."""

from enum import Enum


class Status(Enum):
    """How a solve ended. Each member's value is the explanation that begins `Solution.message`."""

    SUCCESS = "The point passes the optimality check."
    MAX_ITERATIONS = "The iteration limit was reached. Raise max_iter, or continue with start=."
    TIME_LIMIT = "The time limit was reached. Raise time_limit, or continue with start=."
    INFEASIBLE = "No feasible point was found near here. Check the constraints, or the guess."
    UNBOUNDED = "The objective improves without limit. A bound or a constraint may be missing."
    EVALUATION_FAILED = "The model gave NaN or infinity. Add bounds that keep it in its domain."
    STALLED = "The solver stopped making progress. Check that the model is smooth, or the guess."
    NOT_VERIFIED = "The solver stopped at a point that fails the optimality check."
    ERROR = "The plugin could not run. Only a comparison or a sweep gives this."

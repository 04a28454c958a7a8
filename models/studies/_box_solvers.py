"""Solvers of an nlpsol dictionary with bounds only, behind one interface, for comparisons.

Each is built once, and then maps a start to its last point and its count of iterations.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy import optimize

import ocp_ext as ox

Vector = NDArray[np.float64]
Problem = dict[str, Any]
Solve = Callable[[Vector], tuple[Vector, int]]

TOL = 1e-8


def vector(problem: Problem, key: str) -> Vector:
    """Return the start or a bound, with an entry for each variable."""
    given = problem.get(key, {"x0": 0.0, "lbx": -np.inf, "ubx": np.inf}[key])
    return np.full(problem["x"].numel(), given, dtype=float)


def value_and_gradient(problem: Problem) -> Callable[[Vector], tuple[float, Vector]]:
    """Return f and its gradient as one function. CasADi's buffers spare SciPy any conversion."""
    x = problem["x"]
    f = problem["f"]
    function = ca.Function("both", [x], [ca.densify(ca.vertcat(f, ca.gradient(f, x)))])
    buffer, evaluate = function.buffer()
    given = np.empty(x.numel())
    result = np.empty(1 + x.numel())
    buffer.set_arg(0, given.data)
    buffer.set_res(0, result.data)

    def both(point: Vector, _alive: Any = (function, buffer)) -> tuple[float, Vector]:
        given[:] = point
        evaluate()
        return float(result[0]), result[1:].copy()

    return both


def ours(problem: Problem, **options: Any) -> Solve:
    """Return the limited integrator, which like the others may try only the start it is given."""
    solver = ox.Solver(problem, ox.LimitedIntegrator(**options), tol=TOL, strategy="direct")

    def solve(start: Vector) -> tuple[Vector, int]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ox.ConvergenceWarning)  # the caller judges the point
            solution = solver.solve(parameters={"x0": start})
        return solution.x, solution.iterations

    return solve


def stock_ipopt(problem: Problem) -> Solve:
    """Return IPOPT with exact Hessians, through `casadi.nlpsol`."""
    options = {"print_time": False, "show_eval_warnings": False}
    quiet = {"print_level": 0, "sb": "yes", "tol": TOL}
    symbols = {key: problem[key] for key in ("x", "f")}
    solver = ca.nlpsol("ipopt", "ipopt", symbols, {**options, "ipopt": quiet})
    bounds = {key: vector(problem, key) for key in ("lbx", "ubx")}

    def solve(start: Vector) -> tuple[Vector, int]:
        return solver(x0=start, **bounds)["x"].full().ravel(), solver.stats()["iter_count"]

    return solve


def _scaled(
    both: Callable[[Vector], tuple[float, Vector]], factor: float, point: Vector
) -> tuple[float, Vector]:
    value, gradient = both(point)
    return factor * value, factor * gradient


def scipy_method(problem: Problem, method: str) -> Solve:
    """Return a method of `scipy.optimize.minimize`, with exact gradients."""
    both = value_and_gradient(problem)
    bounds = optimize.Bounds(vector(problem, "lbx"), vector(problem, "ubx"), keep_feasible=True)
    options = {
        "L-BFGS-B": {"gtol": TOL, "ftol": 0.0, "maxiter": 15000},
        "SLSQP": {"ftol": 1e-15, "maxiter": 3000},
        "trust-constr": {"gtol": TOL, "maxiter": 3000},
    }[method]

    def solve(start: Vector) -> tuple[Vector, int]:
        if method == "trust-constr":  # an interior-point method, which cannot leave a bound
            start = np.clip(start, bounds.lb + 0.01, bounds.ub - 0.01)
        objective = both
        if method == "SLSQP":  # its first Hessian is the identity, and it does no scaling itself
            objective = partial(_scaled, both, 1 / max(np.abs(both(start)[1]).max(), 1.0))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                found = optimize.minimize(
                    objective, start, jac=True, method=method, bounds=bounds, options=options
                )
            except (ValueError, np.linalg.LinAlgError):  # it met a NaN
                return np.full(len(start), np.nan), 0
        return found.x, found.nit

    return solve


BASELINES: dict[str, Callable[[Problem], Solve]] = {
    **{name: partial(scipy_method, method=name) for name in ("L-BFGS-B", "SLSQP", "trust-constr")},
    "stock IPOPT": stock_ipopt,
}

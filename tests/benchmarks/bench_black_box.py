import casadi as ca
import numpy as np

import ocp_ext as ox
from ocp_ext.models import cart_pole, quadrotor, shuttle
from tests.benchmarks.measuring import as_markdown, fastest, geometric_mean

INTERVALS, TOLERANCE = 20, 1e-6
MODELS = {
    "cart-pole": (cart_pole, 5, 4),
    "quadrotor": (quadrotor, 13, 12),
    "shuttle": (shuttle, 7, 6),
}
BASELINE = "Callback with enable_fd, L-BFGS"


class Differenced(ca.Callback):
    """What a CasADi user writes today."""

    def __init__(self, fun, inputs, outputs, **options):
        super().__init__()
        self.fun, self.shape, self.calls = fun, (inputs, outputs), 0
        self.construct("model", {"enable_fd": True, **options})

    def get_sparsity_in(self, index):
        return ca.Sparsity.dense(self.shape[0])

    def get_sparsity_out(self, index):
        return ca.Sparsity.dense(self.shape[1])

    def eval(self, arguments):
        self.calls += 1
        return [np.array(self.fun(arguments[0].full().ravel()))]


def vectorized(*declaration):
    return ox.BlackBox(*declaration, vectorized=True)


WAYS = {
    BASELINE: (Differenced, "ipopt-lbfgs"),
    "the same, forward differences": (
        lambda *d: Differenced(*d, fd_method="forward"),
        "ipopt-lbfgs",
    ),
    "BlackBox, L-BFGS": (ox.BlackBox, "ipopt-lbfgs"),
    "vectorised BlackBox, L-BFGS": (vectorized, "ipopt-lbfgs"),
    "BlackBox, secant blocks": (ox.BlackBox, "partitioned-secant"),
    "vectorised BlackBox, secant blocks": (vectorized, "partitioned-secant"),
}


def cost(way, module, inputs, outputs):
    """Whether it solved, the model evaluations for each collocation point, and the seconds."""
    wrap, plugin = WAYS[way]

    def solve():
        box = wrap(module.rates, inputs, outputs)
        solution = ox.solve(
            module.build(box=box),
            plugin,
            mesh=ox.Radau(INTERVALS),
            tol=TOLERANCE,
            time_limit=30,
            strategy="direct",
        )
        return solution, getattr(box, "calls", solution.evaluations["black_box"])

    (solution, calls), seconds = fastest(solve)
    return solution.success, calls / (3 * INTERVALS), seconds


def run(options):
    found = {way: {name: cost(way, *model) for name, model in MODELS.items()} for way in WAYS}
    rows = [
        {
            "method": way,
            **{n: f"{e:,.0f} ({s:.2f} s){'' if ok else ' ✗'}" for n, (ok, e, s) in costs.items()},
            "fewer evaluations": geometric_mean(found[BASELINE][n][1] / costs[n][1] for n in costs),
            "faster": geometric_mean(found[BASELINE][n][2] / costs[n][2] for n in costs),
        }
        for way, costs in found.items()
    ]
    return f"""## Black boxes

Model evaluations for each collocation point, and time from declaration to result, on {INTERVALS} Radau
intervals at a tolerance of {TOLERANCE:g}. The dynamics are NumPy code and the cost is symbolic. The last
two columns are geometric means against the first row. ✗ did not converge.

{as_markdown(rows, dict.fromkeys(rows[0], ".1f"))}
"""

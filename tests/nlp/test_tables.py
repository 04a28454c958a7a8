"""Look-ups that are rewritten as polynomials keep CasADi's own values and derivatives."""

import casadi as ca
import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext.nlp.compiled import callees
from ocp_ext.nlp.tables import with_polynomial_tables
from ocp_ext.transcription.nlp import transcribe


def derivatives(function):
    """The gradient and the Hessian of its sum of squares."""
    x = ca.SX.sym("x", function.numel_in(0))
    hessian, gradient = ca.hessian(ca.sumsqr(function(x)), x)
    return ca.Function("derivatives", [x], [ca.densify(gradient), ca.densify(hessian[:, 0])])


def looked_up(table):
    x = ca.SX.sym("x", table.numel_in(0))
    return ca.Function("look_up", [x], [table(x)])


@pytest.mark.parametrize(
    ("kind", "sizes", "outputs", "options"),
    [
        ("linear", [2], 1, {}),
        ("linear", [7, 3], 2, {}),
        ("linear", [3, 4, 2], 1, {}),
        ("bspline", [9], 2, {}),
        ("bspline", [9], 1, {"degree": [5]}),
        ("bspline", [5, 7], 1, {}),
        ("bspline", [4, 5, 4], 1, {}),
    ],
)
def test_values_and_derivatives_are_the_tables_own(kind, sizes, outputs, options):
    rng = np.random.default_rng(0)
    grids = [np.cumsum(rng.uniform(0.3, 1, size)) for size in sizes]
    values = rng.normal(size=outputs * np.prod(sizes))
    original = looked_up(ca.interpolant("map", kind, grids, values, options))
    rewritten = with_polynomial_tables(original)
    assert "map" not in [callee.name() for callee in callees(rewritten)]
    places = np.array([rng.uniform(grid[0] - 0.3, grid[-1] + 0.3, 200) for grid in grids])
    assert rewritten(places).full() == pytest.approx(original(places).full(), abs=1e-10)
    gradient, curvature = derivatives(rewritten)(places)
    exact = derivatives(original)
    assert gradient.full() == pytest.approx(exact(places)[0].full(), abs=1e-8)
    # Differenced, as CasADi's own Hessian of a linear table lacks the mixed terms.
    step = 1e-6 * np.eye(len(grids), 1)
    differenced = (exact(places + step)[0] - exact(places - step)[0]).full() / 2e-6
    assert curvature.full() == pytest.approx(differenced, rel=1e-5, abs=1e-5)
    corners = np.array([grid[[0, 1, -1]] for grid in grids])
    assert rewritten(corners).full() == pytest.approx(original(corners).full(), abs=1e-12)


@pytest.mark.parametrize(
    "table",
    [
        ca.interpolant("gap", "linear", [[0, 1, 2, 3]], [0, 1, 2, np.nan]),
        ca.interpolant("long", "linear", [np.arange(40_000.0)], np.ones(40_000)),
        ca.interpolant(
            "rounded", "bspline", [[0, 1, 2, 3]], [0, 1, 0, 2], {"algorithm": "smooth_linear"}
        ),
    ],
    ids=ca.Function.name,
)
def test_a_table_that_does_not_suit_is_left_alone(table):
    original = looked_up(table)
    assert with_polynomial_tables(original) is original


@pytest.mark.parametrize("mesh", [ox.Radau(10), ox.MultipleShooting(10)])
def test_a_model_calls_no_derivative_of_its_table(mesh):
    grid = np.linspace(0, 2, 9)
    square = ca.interpolant("square", "bspline", [grid], grid**2)
    ocp = ox.Ocp(tf=1, mesh=mesh)
    x = ocp.state("x", final=0.5, guess=0.7)
    ocp.dynamics(x, -square(x))  # x = 1 / (1 + t)
    assert ox.solve(ocp)["x"](0) == pytest.approx(1, abs=1e-6)
    hessian = transcribe(ocp, None).compiled[0].hessian[0].function
    assert {callee.name() for callee in callees(hessian)} == {
        "cell_of_table",
        "coefficients_of_cell",
    }

import math
import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize

from ocp_ext.errors import ModelError
from ocp_ext.modeling.sets import Ball, Box, PolarSet, Polytope, ProjectionSet, inside
from ocp_ext.modeling.sets.base import full_jacobians
from ocp_ext.modeling.sets.data import Places
from ocp_ext.modeling.sets.intersection import intersect

EGG = [1.0, 1.0, 0.64, 0.44, 0.4, 0.44, 0.64, 1.0]
TURN = np.linspace(0, 2 * np.pi, 120, endpoint=False)
COUNT = 300


def at(*times):
    return Places(np.array(times))


def cone(v):
    """The projection onto |v[1:]| <= v[0]."""
    length = np.linalg.norm(v[1:])
    if length <= abs(v[0]):
        return v if v[0] >= 0 else 0 * v
    return (v[0] + length) / 2 * np.r_[1, v[1:] / length]


SETS = {
    "box": (3, Box([-1, None, 0.5], [1, 2, 0.5])),
    "ball": (3, Ball(1.5, [1, 0, -1])),
    "interval": (1, Ball(0.5)),
    "point": (2, Ball(0, [1, 2])),
    "triangle": (2, Polytope([[-1, 0], [0, -1], [1, 1], [2, 2], [0, 0]], [0, 0, 1, 2, 0])),
    "half-space": (3, Polytope([[1, 2, 3]], 1)),
    "simplex": (3, Polytope.from_vertices(np.eye(3))),
    "segment": (2, Polytope.from_vertices([[0, 1], [2, 3]])),
    "octahedron": (3, Polytope.from_vertices(np.vstack([np.eye(3), -np.eye(3)]))),
    "random polytope": (5, Polytope(np.random.default_rng(1).normal(size=(14, 5)), 1)),
    "egg": (2, PolarSet(EGG)),
    "moved egg": (2, PolarSet(EGG, angles=9 + np.arange(8) * np.pi / 4, scale=3, center=[1, -2])),
    "ellipse": (2, PolarSet(1 / np.hypot(np.cos(TURN) / 4, np.sin(TURN)))),
    "cone": (3, ProjectionSet(cone)),
    "orthant": (2, ProjectionSet(lambda v: np.maximum(v, 0), vectorized=True)),
}
PAIRS = {
    "ball and box": (2, [Ball(1), Box([0, None], [None, 0.5])]),
    "two balls": (3, [Ball(1), Ball(1, [1, 0, 0])]),
    "ball and egg": (2, [Ball(0.8), PolarSet(EGG)]),
    "box and polytope": (2, [Box(0, [None, 0.7]), Polytope([[1, 1]], 1), Ball(0.9)]),
}


def placed(name):
    size, parts = PAIRS.get(name) or (SETS[name][0], [SETS[name][1]])
    times = np.zeros(COUNT)
    return size, parts, intersect([p._at(size, Places(times)) for p in parts], size, Places(times))


def cloud(size, seed, decades=(-1, 1)):
    random = np.random.default_rng(seed)
    return random.normal(size=(size, COUNT)) * 10 ** random.uniform(*decades, COUNT)


@pytest.mark.parametrize("name", [*SETS, *PAIRS])
def test_projection_is_the_nearest_member(name):
    size, parts, projector = placed(name)
    points = cloud(size, 0, (-2, 5))
    nearest = projector.project(points)
    length = 1 + np.linalg.norm(nearest, axis=0)
    for part in parts:
        assert (part.distance(nearest) <= 1e-11 * length).all()
    members = projector.project(cloud(size, 1))
    gap = points - nearest
    angles = gap.T @ members - (gap * nearest).sum(axis=0)[:, None]
    assert (angles.max(axis=1) <= 1e-9 * length * (1 + np.linalg.norm(gap, axis=0))).all()


@pytest.mark.parametrize("name", [*SETS, *PAIRS])
def test_derivative_matches_differences_and_is_a_symmetric_contraction(name):
    size, _, projector = placed(name)
    points, direction = cloud(size, 2), cloud(size, 3, (0, 0))
    nearest, derivative = projector.linearize(points)
    jacobians = full_jacobians(derivative)
    ahead, behind = (projector.project(points + h * direction) for h in (1e-6, -1e-6))
    assert nearest == pytest.approx(projector.project(points), abs=1e-14)
    product = np.einsum("ijk,jk->ik", jacobians, direction)
    assert projector.tangent(points)[1](direction) == pytest.approx(product)
    assert product == pytest.approx((ahead - behind) / 2e-6, abs=2e-5)
    assert jacobians == pytest.approx(jacobians.transpose(1, 0, 2), abs=1e-12)
    values = np.linalg.eigvalsh(jacobians.T)
    assert values.min() > -1e-12
    assert values.max() < 1 + 1e-12


@pytest.mark.parametrize("name", ["box", "ball", "triangle", "random polytope", "moved egg"])
def test_inequalities_describe_the_same_set(name):
    size, region = SETS[name]
    u = ca.MX.sym("u", size)
    relations = inside(u, region).relations(ca.MX.sym("t"))
    slack = ca.Function("slack", [u], [ca.vertcat(*(r.dep(1) - r.dep(0) for r in relations))])
    for point in 3 * cloud(size, 4, (0, 0)).T[:5]:
        found = minimize(
            lambda v, point=point: ((v - point) ** 2).sum() / 2,
            np.zeros(size),
            constraints={"type": "ineq", "fun": lambda v: slack(v).full().ravel()},
            method="SLSQP",
            tol=1e-13,
        )
        assert region.project(point) == pytest.approx(found.x, abs=1e-5)


def test_polar_inequality_has_finite_derivatives_at_the_center():
    u = ca.MX.sym("u", 2)
    (relation,) = inside(u, PolarSet(EGG)).relations(ca.MX.sym("t"))
    hessian, gradient = ca.Function("d", [u], ca.hessian(relation.dep(0), u)).expand()([0, 0])
    assert gradient.full().ravel() == pytest.approx([0, 0])
    assert hessian.full() == pytest.approx(2 * np.eye(2))


def test_polar_set_passes_through_its_radii():
    angles = np.arange(9) * np.pi / 4
    rim = EGG * np.array([np.cos(angles[:-1]), np.sin(angles[:-1])])
    assert PolarSet(EGG).project(rim) == pytest.approx(rim)
    assert PolarSet(EGG).distance(1.001 * rim).all()
    assert PolarSet([*EGG, 1], angles=angles).project([-7, 0]) == pytest.approx([-0.4, 0])


def test_a_hull_keeps_its_shape_whatever_the_units_of_its_entries():
    triangle = Polytope.from_vertices([[0, 0], [1e6, 0], [0, 1e-4]])
    assert triangle.project([5e5, 1e-4]) == pytest.approx([5e5, 5e-5])


def test_sets_vary_in_time_and_space():
    assert Ball(lambda t: 1 + t).project([0, 9], t=2) == pytest.approx([0, 3])
    assert Box(lambda t: [t, None], None).project([0, -9], t=2) == pytest.approx([2, -9])
    assert Polytope([[1, 1]], ca.sin).project([1, 1], t=np.pi / 2) == pytest.approx([0.5, 0.5])
    moved = ProjectionSet(lambda v, t, x: np.minimum(v, t + x[0]))
    x = np.array([[1.0, 2.0], [0.0, 0.0]])
    for region in (moved, Box(None, lambda t, x: t + x[0])):
        nearest = region._at(2, Places(np.array([0, 10]), x, 2)).project(np.full((2, 4), 99.0))
        assert nearest == pytest.approx(np.array([[1, 2, 11, 12]] * 2))


def test_relations_follow_time_and_skip_absent_bounds():
    u, t = ca.MX.sym("u", 2), ca.MX.sym("t")
    for lower in (lambda t: [t, None], [t, None]):
        (relation,) = inside(u, Box(lower)).relations(t)
        holds = ca.Function("holds", [u, t], [relation])
        assert (float(holds([1, -9], 0.5)), float(holds([1, -9], 2))) == (1, 0)
    assert inside(u, ProjectionSet(cone)).relations(t) is None


def test_a_given_derivative_is_used_and_a_projection_may_change_its_argument():
    def clip(v):
        v[v > 1] = 1
        return v

    point = np.array([3.0, 0.0])
    region = ProjectionSet(clip, derivative=lambda v: np.diag(v <= 1))
    assert region.derivative(point) == pytest.approx(np.diag([0, 1]))
    assert region.distance(point) == 2


@pytest.mark.parametrize(
    "function",
    [
        lambda v: [min(v[0], 1), min(v[1], 2)],
        lambda v: np.minimum(v, [[1], [2]]),
        lambda v: np.vstack([np.minimum(v[0, :], 1), np.minimum(v[1, :], 2)]),
        ca.Function("clip", [v := ca.SX.sym("v", 2)], [ca.fmin(v, ca.DM([1, 2]))]),
    ],
)
def test_a_plain_function_of_a_vector_or_of_columns_is_a_set(function):
    region = inside(ca.MX.sym("u", 2), function).set
    assert region.project([[5, 0], [0, 5]]) == pytest.approx(np.array([[1, 0], [0, 2]]))


def test_sets_survive_pickling():
    for size, region in (SETS["egg"], SETS["simplex"], SETS["cone"]):
        point = np.arange(size) + 2.0
        assert pickle.loads(pickle.dumps(region)).project(point) == pytest.approx(
            region.project(point)
        )


U, T = ca.MX.sym("u", 2), ca.MX.sym("t")


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: Box([0, 2], 1), "empty.*lower bound 2.*entry 1"),
        (lambda: Box(np.inf, None), "empty"),
        (lambda: Box([0, 0], [1, 1, 1]), "lower bound has 2 entries"),
        (lambda: Box(np.nan, 1), "holds nan"),
        (lambda: Box("low", 1), "must be numbers"),
        (lambda: Ball(-1), "empty: its radius is -1"),
        (lambda: Ball(None), "radius"),
        (lambda: Ball([1, 2]), "radius has 2 entries"),
        (lambda: Ball(lambda t: 1 - t)._at(2, at(0, 1, 2)), "empty at t = 2"),
        (lambda: Ball(T).project([1, 1]), "only inside its Ocp"),
        (lambda: Polytope([[1, 0], [0, 1], [-1, 0]], [0, 5, -1]), "empty.*rows 0, 2"),
        (lambda: Polytope([[0, 0]], -1), "empty"),
        (lambda: Polytope([[1], [-1]], lambda t: [1, -t])._at(1, at(0, 3)), "empty at t = 3"),
        (lambda: Polytope([1, 2], 1), "one row per inequality"),
        (lambda: PolarSet([1, 0.3, 1, 0.3, 1, 0.3, 1, 0.3]), "not convex.*angle"),
        (lambda: PolarSet([1, 1, -1, 1]), "positive radius"),
        (lambda: PolarSet([1, 1, 1], angles=[0, 120, 240]), "radians"),
        (lambda: PolarSet([1, 1, 1], angles=[0, 1]), "3 radii but 2 angles"),
        (lambda: PolarSet(EGG, scale=0), "scale is 0"),
        (lambda: inside(ca.MX.sym("u", 3), PolarSet(EGG)), "2 entries, but this has 3"),
        (lambda: inside(U, Ball(1, [0, 0, 0])), "center has 3 entries"),
        (lambda: inside(U, Polytope([[1, 1, 1]], 1)), "3 columns"),
        (lambda: inside(U, Ball), "Expected a Box"),
        (lambda: inside(U, 1.0), "Expected a Box"),
        (lambda: inside("u", Ball(1)), "Expected a control"),
        (lambda: inside(U, Ball(lambda t: math.sin(t))).relations(T), "ca.sin"),
        (lambda: inside(U, Ball(lambda t: 1 if t < 1 else 2)).relations(T), "ca.if_else"),
        (lambda: inside(U, Ball(lambda t, x: 1)).relations(T), "takes a position"),
        (
            lambda: ProjectionSet(lambda v: v / np.linalg.norm(v))._at(2, at(0)),
            "not the projection",
        ),
        (
            lambda: ProjectionSet(lambda v: v / max(1, abs(v).sum()))._at(2, at(0)),
            "not the projection",
        ),
        (lambda: ProjectionSet(lambda v: v / 2)._at(2, at(0)), "not the projection"),
        (lambda: ProjectionSet(lambda v: v[:1])._at(2, at(0)), r"shape \(1,\)"),
        (lambda: ProjectionSet(lambda v: v * np.nan)._at(2, at(0)), "not finite"),
        (
            lambda: intersect(
                [Ball(1)._at(2, at(0)), Box(2, 3)._at(2, at(0))], 2, Places(np.zeros(1))
            ),
            "in common",
        ),
    ],
)
def test_a_wrong_set_is_refused_with_the_reason(make, reason):
    with pytest.raises(ModelError, match=reason):
        make()

import numpy as np
import pytest

import ocp_ext as ox
from ocp_ext import models
from ocp_ext.models import goddard_phases
from ocp_ext.plugins import Outcome
from tests.problems import LQ_OPTIMUM, lq, lq_state
from tests.transcription.cases import double_integrator, on_every_scheme


def test_hypersensitive_from_ten_equal_intervals():
    sol = ox.refine(models.build("hypersensitive"), mesh=ox.Radau(10))
    assert sol.objective == pytest.approx(3.36206, abs=5e-6)
    assert sol.rounds[0].objective > 100
    assert sol.rounds[-1].points < 400
    assert max(sol.verify().local_errors.values()) < 1e-5


@on_every_scheme
@pytest.mark.parametrize("intervals", [4, 7, 10])
def test_bryson_denham_from_meshes_that_miss_the_junctions(scheme, intervals):
    sol = ox.refine(models.build("bryson_denham"), mesh=scheme(intervals), accuracy=1e-8)
    assert abs(sol.rounds[0].objective - 4) > 1e-5
    assert sol.objective == pytest.approx(4, abs=1e-7)
    assert sol.verify().violations["x"] < 1e-8


@pytest.mark.parametrize("accuracy", [1e-4, 1e-9])
def test_the_true_error_follows_the_accuracy(accuracy):
    """Here the states integrate the control exactly, so only the cost shows the error."""
    sol = ox.refine(lq()[0], mesh=ox.Radau(1, 2), accuracy=accuracy)
    t = np.linspace(0, 1, 101)
    assert np.abs(sol["x"](t) - lq_state(t)).max() < accuracy
    assert sol.mesh_error <= accuracy
    assert ox.solve(lq()[0], mesh=sol.mesh).objective == pytest.approx(sol.objective, abs=1e-9)


def test_a_switch_is_located():
    sol = ox.refine(double_integrator(ox.Free(3)), mesh=ox.Radau([0, 0.3, 1]))
    assert sol.objective == pytest.approx(2, abs=1e-6)


def test_breakpoints_go_to_the_corners_of_signals():
    ocp = ox.Ocp(tf=2.0)
    x = ocp.state("x", initial=0)
    ocp.dynamics(x, ocp.signal("ramp", [0, 0.1, 0.314, 1.414, 2], [0, 0, 0, 1, 1]))
    sol = ox.refine(ocp, mesh=ox.Radau(2), accuracy=1e-10)
    assert sol.mesh.breakpoints == pytest.approx([0, 0.157, 0.5, 0.707, 1])
    assert sol["x"](2) == pytest.approx(0.55 + 0.586, abs=1e-10)


@pytest.mark.parametrize("scheme", [ox.Radau, ox.Lobatto])
def test_stiffness_alone_does_not_refine_the_mesh(scheme):
    ocp = ox.Ocp(tf=1.0)
    x = ocp.state("x", initial=1)
    ocp.dynamics(x, 1e7 * (1 / (1 + ocp.t) - x) - 1 / (1 + ocp.t) ** 2)
    sol = ox.refine(ocp, mesh=scheme(4, 6))
    assert len(sol.rounds) == 1
    assert sol["x"](0.3) == pytest.approx(1 / 1.3, abs=1e-6)


@pytest.mark.parametrize("plugin", ["partitioned-bfgs", "partitioned-secant", "filter-sqp"])
def test_later_rounds_are_warm_with_every_plugin(plugin):
    sol = ox.refine(models.build("brachistochrone"), plugin, mesh=ox.Radau(3), accuracy=1e-7)
    assert sol.objective == pytest.approx(0.8243386694, abs=1e-7)
    assert sol.rounds[-1].iterations < sol.rounds[0].iterations
    assert sol.iterations == sum(one.iterations for one in sol.rounds)


def test_black_boxes_and_parameters():
    ocp = lq(ox.BlackBox(lambda z: z[1:], 2, 1, vectorized=True))[0]
    sol = ox.refine(ocp, mesh=ox.Gauss(1, 2), parameters={"x": 2})
    assert sol.objective == pytest.approx(4 * np.tanh(1), abs=1e-8)


def test_phases_are_refined_and_the_result_can_be_saved(tmp_path):
    problem = goddard_phases.build()
    sol = ox.refine(problem, mesh=ox.Radau(2), accuracy=1e-7)
    assert sol.objective == pytest.approx(goddard_phases.OPTIMUM, abs=1e-4)
    sol.save(tmp_path / "rocket.json")
    loaded = ox.load(tmp_path / "rocket.json")
    assert loaded.mesh == sol.mesh
    assert ox.solve(problem, mesh=loaded.mesh, start=loaded).iterations <= 1


@pytest.mark.parametrize("limit", [{"max_points": 100}, {"max_rounds": 2}, {"time_limit": 1e-3}])
def test_a_limit_is_no_success(limit):
    with pytest.warns(ox.ConvergenceWarning, match=next(iter(limit))):
        sol = ox.refine(models.build("hypersensitive"), mesh=ox.Radau(10), **limit)
    assert not sol.success
    assert sol.mesh_error > 1e-6
    assert sol.rounds[-1].points <= 100


def test_a_singular_arc_that_chatters_goes_on_with_held_controls():
    sol = ox.refine(models.build("goddard"), mesh=ox.Radau(20))
    assert sol.mesh.controls == "constant"
    assert sol.verify().objective == pytest.approx(1.012837, abs=2e-6)


def test_the_zigzag_of_a_fast_transient_is_not_taken_for_a_singular_arc():
    ocp = ox.Ocp(tf=1000.0, mesh=ox.Radau(30))
    x, u = ocp.state("x", initial=1), ocp.control("u")
    ocp.dynamics(x, u)
    ocp.minimize(ocp.integral(x**2 + u**2))
    with pytest.warns(ox.AccuracyWarning, match="too coarse"):
        ox.solve(ocp)
    sol = ox.refine(ocp)
    assert sol.mesh.controls is None
    assert sol.objective == pytest.approx(1, abs=1e-7)


def test_held_controls_are_refined_too():
    sol = ox.refine(lq()[0], mesh=ox.Radau(2, controls="constant"), accuracy=1e-7)
    assert sol.rounds[0].objective > LQ_OPTIMUM + 1e-3
    assert sol.objective == pytest.approx(LQ_OPTIMUM, abs=1e-5)
    assert sol.mesh.controls == "constant"


def test_a_held_bang_bang_control_is_refined_only_at_its_switch():
    mesh = ox.Radau([0, 0.3, 0.7, 1], controls="constant")
    sol = ox.refine(double_integrator(ox.Free(3)), mesh=mesh)
    assert sol.objective == pytest.approx(2, abs=1e-5)
    assert sol.mesh.count < 40


def test_a_round_that_a_limit_cuts_short_is_not_the_result():
    class Impatient(ox.Ipopt):
        def run(self, task):
            if task.evaluator.n > 100:
                return Outcome(task.start, ox.Status.TIME_LIMIT)
            return super().run(task)

    problem = models.build("hypersensitive")
    with pytest.warns(ox.ConvergenceWarning, match="time limit.*optimal on that mesh"):
        sol = ox.refine(problem, Impatient(), mesh=ox.Radau(10), strategy="direct")
    assert sol.status is ox.Status.TIME_LIMIT
    assert (sol.mesh, sol.objective) == (ox.Radau(10), sol.rounds[0].objective)
    assert sol.violation < 1e-6
    assert [attempt.reason[:7] for attempt in sol.attempts[:: len(sol.attempts) - 1]] == [
        "round 1",
        "round 2",
    ]
    assert sum(attempt.iterations for attempt in sol.attempts) == sol.iterations


def test_an_infeasible_problem_is_given_up():
    with pytest.warns(ox.ConvergenceWarning, match="No feasible point"):
        sol = ox.refine(double_integrator(1.0), mesh=ox.Radau(3))
    assert len(sol.rounds) <= 3


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"accuracy": 0}, "accuracy=0"),
        ({"max_points": 1.5}, "max_points=1.5"),
        ({"mesh": ox.MultipleShooting(4)}, "for shooting"),
        ({"acuracy": 1e-3}, "Did you mean 'accuracy'"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(ox.ModelError, match=message):
        ox.refine(lq()[0], **keywords)

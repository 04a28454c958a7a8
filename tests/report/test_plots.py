import ocp_ext as ox


def test_panels_show_units_and_only_the_bounds_that_are_reached(tmp_path):
    ocp = ox.Ocp(tf=1, mesh=ox.Radau(6))
    x = ocp.state("x", initial=1, lower=-5, upper=5, unit="m")
    u = ocp.control("pump.x", lower=-0.3, upper=2, unit="$/h per $")
    ocp.dynamics(x, u)
    ocp.minimize(ocp.integral(x**2 + u**2))
    state, control, *_ = ox.solve(ocp).plot(tmp_path / "plan.png").axes
    assert (state.get_ylabel(), control.get_ylabel()) == ("m", r"\$/h per \$")
    levels = [[line.get_ydata()[0] for line in ax.lines[1:]] for ax in (state, control)]
    assert levels == [[], [-0.3]]

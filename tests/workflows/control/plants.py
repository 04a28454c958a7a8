import casadi as ca

import ocp_ext as ox

SAMPLE = 0.1
MESHES = {
    "shooting": ox.MultipleShooting(10, integrator="rk4", steps=1),
    "collocation": ox.Radau(10, 2, controls="constant"),
}


def pendulum(t0=0.0, *, top_speed=None, rate=None, penalty=None, box=None):
    """It follows a set-point, against a wind that is part forecast and part a function of time."""
    ocp = ox.Ocp(t0=t0, tf=t0 + 1)
    wind = ocp.signal("wind", [-1, 0.33, 0.71, 1.26, 50], [0, 0.2, -0.3, 0.1, 0.1])
    target, most = ocp.parameter("target", 0.5), ocp.parameter("most", 2)
    x = ocp.state("x", 2, initial=0, upper=[None, None if penalty else top_speed])
    u = ocp.control("u", lower=-most, upper=most)
    gravity = ca.sin(x[0]) if box is None else box(x[0])
    ocp.dynamics(x, [x[1], u - gravity + wind + 0.2 * ca.cos(3 * ocp.t)])
    if penalty:
        ocp.subject_to(x[1] <= top_speed, "speed", penalty=penalty)
    if rate:
        ocp.subject_to([-rate <= ocp.rate(u), ocp.rate(u) <= rate])
    ocp.minimize(ocp.integral(10 * (x[0] - target) ** 2 + x[1] ** 2 + 0.1 * u**2))
    return ocp

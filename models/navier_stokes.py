"""Distributed control of Navier-Stokes flow, with the force confined to a convex set.

D. Wachsmuth, "Numerical solution of optimal control problems with convex control constraints",
Preprint 31-2005, Institut für Mathematik, TU Berlin. On the unit square, for 0 < t < T, minimise

    α_T/2 |y(T) - y_T|² + ∫ α_Q/2 |y - y_d|² + α_R/2 |curl y|² + γ/2 |u|² dt             (1)

subject to y_t - ν Δy + (y·∇)y + ∇p = u + f, div y = 0, y = 0 on the walls, and u(x, t) in U.
The data f and y_d are manufactured so that the optimum is known (section 5.1).

The paper computes with α_Q = 1 and α_T = α_R = 0. Ours are: the data for other weights, chosen
to keep the same optimum; explicit convection as the meaning of "semi-implicit Euler"; and the
interpolation of f and y_d at the velocity nodes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

import ocp_ext as ox

from .taylor_hood import Array, Convection, TaylorHood

T = 1.0
NU = 0.1  # viscosity
GAMMA = 0.01
Region = ox.Box | ox.Ball | ox.Polytope | ox.PolarSet | ox.ProjectionSet
SETS: dict[str, Region] = {
    "box": ox.Box(-1, 1),
    "polar": ox.PolarSet([1.0, 1.0, 0.64, 0.44, 0.4, 0.44, 0.64, 1.0]),  # Table 2
}


def manufactured(alpha_q: float, alpha_r: float) -> ca.Function:
    """The optimal state and adjoint, f + u, and y_d, from x and the decay s = exp(-ν t)."""
    x, s = ca.SX.sym("x", 2), ca.SX.sym("s")
    sin, cos = ca.sin(ca.pi * x), ca.cos(ca.pi * x)
    vortex = ca.vertcat(sin[0] ** 2 * sin[1] * cos[1], -(sin[1] ** 2) * sin[0] * cos[0])
    y, lam = s * vortex, (s - np.exp(-NU * T)) * vortex

    def rate(v: ca.SX) -> ca.SX:
        return -NU * s * ca.jacobian(v, s)

    def grad(v: ca.SX) -> ca.SX:
        return ca.jacobian(v, x)

    def laplace(v: ca.SX) -> ca.SX:
        return sum(grad(grad(v)[:, i])[:, i] for i in (0, 1))

    force = rate(y) - NU * laplace(y) + grad(y) @ y
    adjoint_load = -rate(lam) - NU * laplace(lam) - grad(lam) @ y + grad(y).T @ lam
    target = y - (adjoint_load + alpha_r * laplace(y)) / alpha_q  # curl* curl y = -Δy
    return ca.Function(
        "manufactured", [x, s], [y, lam, force, target], ["x", "s"], ["y", "lam", "force", "target"]
    )


class NavierStokes(ox.PdeProblem):
    """The discrete problem, which also knows its mesh and the exact optimum."""

    def __init__(
        self,
        refinements: int,
        region: Region,
        steps: int,
        *,
        gamma: float,
        alpha_t: float,
        alpha_q: float,
        alpha_r: float,
    ) -> None:
        if not (alpha_q > 0 and alpha_t >= 0 and alpha_r >= 0):
            raise ox.ModelError(
                f"The weights are alpha_t={alpha_t}, alpha_q={alpha_q}, alpha_r={alpha_r}. None "
                "may be negative, and the manufactured target needs alpha_q > 0."
            )
        self.space = space = TaylorHood(refinements)
        self._manufactured = manufactured(alpha_q, alpha_r)
        self._steps, self._gamma, self._region = steps, gamma, region
        y, force, target = (self.exact(name, space.nodes) for name in ("y", "force", "target"))
        control = self.exact_control(space.nodes)
        load = space.field.T @ space.field_mass

        running = [
            ox.Tracking(
                alpha_q * space.field_mass, lambda t: target(t).ravel(), observe=space.field
            )
        ]
        running += [ox.Tracking(alpha_r * space.curl_squared)] if alpha_r else []
        super().__init__(
            mass=space.mass,
            stiffness=NU * space.laplacian + space.incompressibility,
            nonlinear=Convection(space),
            actuation=space.actuation,
            source=lambda t: load @ (force(t) - control(t)).ravel(),
            initial=space.field.T @ y(0).ravel(),
            tf=T,
            steps=steps,
            running=running,
            terminal=ox.Tracking(alpha_t * space.field_mass, y(T).ravel(), observe=space.field),
            gamma=gamma,
            control_set=region,
            control_size=2,
            control_weights=space.areas,
            control_points=space.centers,
        )
        self.step = T / steps

    def exact(self, name: str, x: Array) -> Callable[[float], Array]:
        """An output of `manufactured` at the points `x`, as a function of time."""
        # Each is quadratic in s, so three evaluations give it at all times.
        below, middle, above = (self._manufactured(x=x, s=s)[name].full() for s in (-1, 0, 1))
        slope, bend = (above - below) / 2, (above + below) / 2 - middle
        return lambda t: middle + np.exp(-NU * t) * (slope + np.exp(-NU * t) * bend)

    def exact_control(self, x: Array) -> Callable[[float], Array]:
        """The optimal control P(-λ/γ) at the points `x`, as a function of time."""
        lam = self.exact("lam", x)
        return lambda t: self._region.project(-lam(t) / self._gamma, t=t, x=x)

    def errors(self, solution: Any) -> dict[str, float]:
        """Distances from the exact control, before and after post-processing.

        They are taken at seven points in each triangle, in the middle of up to 100 time steps.
        """
        x, weights, evaluation = self.space.quadrature()
        exact = self.exact_control(x)
        stride = -(-self._steps // 100)
        squares, peaks = [], []
        for t in self.step * (np.arange(stride // 2, self._steps, stride) + 0.5):
            held = np.repeat(
                solution["u"](t).reshape(2, -1), weights.size // self.space.areas.size, axis=1
            )
            both = np.array([held, self.postprocess(solution, t, evaluation, x=x)])
            gaps = np.linalg.norm(both - exact(t), axis=1)
            squares.append(gaps**2 @ weights)
            peaks.append(gaps.max(axis=1))
        l2, peak = np.sqrt(T * np.mean(squares, axis=0)), np.max(peaks, axis=0)
        figures = (l2[0], peak[0], l2[1], peak[1])
        return dict(zip(("L2", "max", "post L2", "post max"), map(float, figures), strict=True))

    def plot_control(self, solution: Any, t: float = 0.05, ax: Any = None) -> Any:
        """Draw the force at time `t`: its size in colour, and its direction as arrows."""
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots()[1]
        mesh, u = self.space.mesh, solution["u"](t).reshape(2, -1)
        colours = ax.tripcolor(*mesh.p, mesh.t.T, facecolors=np.hypot(*u), cmap="Blues", vmin=0)
        grid = np.reshape(np.meshgrid(*[(np.arange(16) + 0.5) / 16] * 2), (2, -1))
        ax.quiver(*grid, *u[:, mesh.element_finder()(*grid)], pivot="middle")
        ax.set(aspect="equal", xlim=(0, 1), ylim=(0, 1), xlabel="$x_1$", ylabel="$x_2$")
        ax.figure.colorbar(colours, ax=ax, label=f"|u| at t = {t:g}", shrink=0.8)
        return ax


def build(
    refinements: int = 3,
    control_set: str | Region = "polar",
    *,
    steps: int | None = None,
    gamma: float = GAMMA,
    alpha_t: float = 0.0,
    alpha_q: float = 1.0,
    alpha_r: float = 0.0,
) -> NavierStokes:
    """The mesh size is h = 2^-refinements, and the time step 0.64 h². Table 1 has 3, 4 and 5."""
    region = SETS.get(control_set) if isinstance(control_set, str) else control_set
    if region is None:
        raise ox.ModelError(
            f'There is no control set {control_set!r}. Give "box", "polar" or a set of your own.'
        )
    if not isinstance(refinements, int) or not 0 <= refinements <= 6:
        raise ox.ModelError(f"refinements={refinements!r} must be a whole number from 0 to 6.")
    if steps is None:
        steps = round(100 * 4.0 ** (refinements - 3))
    return NavierStokes(
        refinements, region, steps, gamma=gamma, alpha_t=alpha_t, alpha_q=alpha_q, alpha_r=alpha_r
    )

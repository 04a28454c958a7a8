"""Plants with wrong models and known optima: small ones, random ones and rough ones."""

import casadi as ca
import numpy as np

import ocp_ext as ox
from ocp_ext.models import isope_example as example

KINDS = ("free", "bounds", "output limits", "output equality", "set-point limits", "blend")


def declare(n, plant, model, cost=lambda c, y: y, limits=lambda c, y: [], **keywords):
    c, y = ca.MX.sym("c", n), ca.MX.sym("y")
    given = {"cost": cost(c, y), "model": model(c), "constraints": limits(c, y), "plant": plant}
    return ox.SetpointProblem(
        setpoints=c, outputs=y, **{"lower": 0, "upper": 1, **given, **keywords}
    )


def papers_plant(**changes):
    given = {
        "plant": example.plant,
        "model": lambda c: 0.6 * c[0] + 0.4 * c[1],
        "guess": [0.3, 1.8],
    }
    return declare(2, cost=lambda c, y: ca.sumsqr(c - 0.5) - y, **{"upper": 2, **given, **changes})


class RandomPlant:
    """A plant in awkward units. `optimum` is found by stock IPOPT on its own equations."""

    def __init__(self, seed, n, kind="free", noise=0.0, move_limit=None):
        random = np.random.default_rng([seed, n])
        self.lower = random.normal(size=n) * 10 ** random.uniform(-2, 4, n)
        self.span = np.abs(self.lower) * random.uniform(0.2, 2, n)
        output_units, self.cost_unit = 10 ** random.uniform(-3, 5, 3), 10 ** random.uniform(-4, 6)
        axes = np.linalg.qr(random.normal(size=(n, n)))[0]
        bowl = axes * 10 ** random.uniform(-0.7, 0.3, n) @ axes.T
        middle = random.uniform(*((-0.3, 1.3) if kind == "bounds" else (0.3, 0.7)), n)
        slopes = random.normal(size=(6, n))
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True)
        shift, boldness = 0.2 * random.normal(size=n), random.choice([0, 0.3, 1, 3])

        def plant(u):
            d = u - middle
            s = slopes @ d
            return ca.vertcat(
                1 + ca.bilin(bowl, d, d) + 0.15 * ca.exp(1.5 * s[0]),
                2 + s[1] + 0.2 * ca.sin(2 * s[2]) + 0.2 * ca.sumsqr(d),
                2 + s[3] + 0.4 * s[4] ** 2,
            )

        def model(u):
            s = slopes @ (u - middle)
            bend = boldness * ca.sumsqr(u - middle + shift)
            return ca.vertcat(1.3 + bend + 0.1 * s[5], 2.2 + s[1] + 0.4 * s[5], 1.7 + 1.4 * s[3])

        def cost(y):
            return y[0] + 0.1 * y[1] + 0.05 * (y[2] - 2) ** 2

        # The limits are set around a point that meets them, so every problem is feasible.
        inside = plant(ca.DM(middle - 0.2 * slopes[1])).full().ravel()

        def rows(u, y):
            return {
                "output limits": [y[1] - inside[1] - 0.02, y[2] - inside[2] - 0.02],
                "output equality": [y[1] - inside[1]],
                "set-point limits": [ca.sum1(u - middle) + 0.2, ca.sumsqr(u - 0.3) - 0.1 * n],
                "blend": [ca.sum1(u) - 0.45 * n],
            }.get(kind, [])

        # Every third plant starts in a corner.
        start = random.uniform(0, 1, n) if seed % 3 else random.integers(0, 2, n).astype(float)
        start = {"set-point limits": 0.1 * start + 0.05, "blend": np.full(n, 0.45)}.get(kind, start)
        equality = kind in ("output equality", "blend")
        c, y, u = ca.SX.sym("c", n), ca.SX.sym("y", 3), ca.SX.sym("u", n)
        shares = (c - self.lower) / self.span
        truth = ca.Function("plant", [c], [plant(shares) * output_units])
        self.problem = ox.SetpointProblem(
            setpoints=c,
            outputs=y,
            cost=self.cost_unit * cost(y / output_units),
            model=model(shares) * output_units,
            plant=lambda c: truth(c).full().ravel() * (1 + noise * random.normal(size=3)),
            lower=self.lower,
            upper=self.lower + self.span,
            guess=self.lower + self.span * start,
            constraints=[g == 0 if equality else g <= 0 for g in rows(shares, y / output_units)],
            move_limit=move_limit and move_limit * self.span,
        )
        self._nlp = {"x": u, "f": cost(plant(u)), "g": ca.vertcat(*rows(u, plant(u)))}
        self._lbg = 0 if equality else -np.inf
        self._cost = ca.Function("cost", [u], [self._nlp["f"]])

    def shares(self, setpoints):
        return (setpoints - self.lower) / self.span

    def cost(self, setpoints):
        """The cost without noise, in units that make it about one."""
        return float(self._cost(self.shares(setpoints)))

    def optimum(self, near):
        """The plant's local optimum that IPOPT reaches from `near`."""
        options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "mu_init": 1e-5, "bound_push": 1e-6}
        solver = ca.nlpsol("truth", "ipopt", self._nlp, {"ipopt": options, "print_time": False})
        found = solver(x0=self.shares(near), lbx=0, ubx=1, lbg=self._lbg, ubg=0)["x"]
        assert solver.stats()["success"]
        return self.lower + self.span * found.full().ravel()

    def error(self, setpoints):
        """The distance to that optimum, as a share of the range."""
        return np.abs((setpoints - self.optimum(setpoints)) / self.span).max()


# Terms in the offsets `s` from the optimum, along random axes. Each is least at s = 0.
ROUGHNESS = {
    "ridge": lambda s: abs(s[0]),
    "corner": lambda s: np.abs(s).sum(),
    "lopsided": lambda s: max(3 * s[0], -0.2 * s[0]),
    "cone": lambda s: np.linalg.norm(s),
    "cusp": lambda s: abs(s[0]) ** 0.5,
    "spike": lambda s: np.linalg.norm(s) ** 0.5,
    "jump": lambda s: 0.3 if s[0] > 0 else -s[0],
    "rounded": lambda s: np.hypot(s[0], 0.003),
}


class RoughPlant:
    """A bowl plus a term that no quadratic fits, with one local optimum in the unit box."""

    def __init__(self, seed, n, kind, noise=0.0, declared=None):
        random = np.random.default_rng([seed, n, list(ROUGHNESS).index(kind)])
        self.optimum, weight = random.uniform(0.2, 0.8, n), 10 ** random.uniform(-1, 0.5)
        axes = np.linalg.qr(random.normal(size=(n, n)))[0]

        def loss(setpoints):
            s = axes @ (setpoints - self.optimum)
            return s @ s + weight * (ROUGHNESS[kind](s) - ROUGHNESS[kind](0 * s))

        c, y = ca.SX.sym("c", n), ca.SX.sym("y")
        self.loss = loss
        self.problem = ox.SetpointProblem(
            setpoints=c,
            outputs=y,
            cost=y,
            model=random.choice([0, 1, 3]) * ca.sumsqr(c - random.uniform(0, 1, n)),
            plant=lambda c: 1 + loss(c) + noise * random.normal(),
            lower=0,
            upper=1,
            guess=random.uniform(0, 1, n),
            noise=declared,
        )

    def error(self, setpoints):
        return np.abs(setpoints - self.optimum).max()

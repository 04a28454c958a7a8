"""The classic models, declared as users of casadi.Opti and of rockit would declare them.

Run as a script, by any interpreter that has the rival: it stands in for ocp_ext, so that the model
files themselves do the declaring. Reads a job as JSON, and prints one result a line.
"""

import importlib.util
import json
import sys
import time
import types
from collections import namedtuple

import casadi as ca
import numpy as np

Free = namedtuple("Free", "guess lower upper", defaults=(0.0, np.inf))
Quantity = namedtuple("Quantity", "symbol scale lower upper guess initial final")
OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt": {"print_level": 0, "sb": "yes", "max_wall_time": 30.0},
}
JOB = {}


class Recorder:
    """Takes the declarations of a model file."""

    def __init__(self, tf, mesh=None):
        self.free = tf if isinstance(tf, Free) else None
        self.duration = tf.guess if self.free else tf
        self.states, self.controls, self.rates, self.path, self.once = [], [], {}, [], []
        self.open()

    def quantity(self, kind, name, size, lower, upper, guess, initial=None, final=None):
        def column(value):
            return None if value is None else np.broadcast_to(value, size).astype(float)

        def line(t):
            first = 0 if initial is None else column(initial)
            rise = np.zeros(size) if final is None else column(final) - first
            return list(
                map(
                    lambda a, b: a + t / self.duration * b,
                    (first + 0 * rise).tolist(),
                    rise.tolist(),
                )
            )

        given = line if guess is None else guess if callable(guess) else lambda t: guess
        scale = np.array(JOB["scales"][name])
        limits = column(lower), column(upper)
        symbol = self.symbol(kind, size, scale)
        getattr(self, kind).append(
            Quantity(symbol, scale, *limits, given, column(initial), column(final))
        )
        return symbol

    def state(
        self, name, size=1, lower=None, upper=None, guess=None, initial=None, final=None, unit=""
    ):
        return self.quantity("states", name, size, lower, upper, guess, initial, final)

    def control(self, name, size=1, lower=None, upper=None, guess=None, unit=""):
        return self.quantity("controls", name, size, lower, upper, guess)

    def dynamics(self, states, rates):
        states = states if isinstance(states, list) else [states]
        rates = ca.vertcat(*rates) if isinstance(rates, list) else rates
        edges = np.cumsum([0, *(state.numel() for state in states)]).tolist()
        self.rates.update(zip(map(hash, states), ca.vertsplit(rates, edges), strict=True))

    def subject_to(self, relation, name=None):
        varies = ca.depends_on(relation, ca.vertcat(*(q.symbol for q in self.controls)))
        (self.path if varies else self.once).append(relation)

    def minimize(self, objective):
        self.objective, self.sign = objective, 1

    def maximize(self, objective):
        self.objective, self.sign = -objective, -1


def joined(quantities, key, default):
    parts = [getattr(q, key) for q in quantities]
    filled = zip(parts, quantities, strict=True)
    return np.concatenate([np.full(len(q.scale), default) if p is None else p for p, q in filled])


class OptiLoop(Recorder):
    """Radau collocation of degree 3 in a Python loop, with a control at each point."""

    def open(self):
        self.t, self.tf, self.integrals, self.ends = ca.MX.sym("t"), ca.MX.sym("tf"), [], []

    def symbol(self, kind, size, scale):
        return ca.MX.sym(kind, size)

    def integral(self, expression):
        self.integrals.append((ca.MX.sym("integral"), expression))
        return self.integrals[-1][0]

    def at_end(self, expression):
        self.ends.append((ca.MX.sym("end"), expression))
        return self.ends[-1][0]

    def solve(self):
        opti, edges = ca.Opti(), JOB["breakpoints"]
        x, u = (ca.vertcat(*(q.symbol for q in kind)) for kind in (self.states, self.controls))
        rates = ca.vertcat(*(self.rates[hash(q.symbol)] for q in self.states))
        running = sum((expression for _, expression in self.integrals), ca.MX(0))
        path = ca.vertcat(ca.MX(0, 1), *(r.dep(0) - r.dep(1) for r in self.path))
        model = ca.Function("model", [x, u, self.t], [rates, running, path])
        tau = ca.collocation_points(3, "radau")
        slopes, _, weights = ca.collocation_coeff(tau)
        tf = self.duration
        if self.free:
            tf = opti.variable()
            opti.set_initial(tf, self.duration)
            opti.subject_to(opti.bounded(self.free.lower, tf, self.free.upper))

        def variables(quantities):
            scale = joined(quantities, "scale", 1)
            lower, upper = (
                joined(quantities, k, d) / scale for k, d in (("lower", -np.inf), ("upper", np.inf))
            )
            bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)).tolist()

            def add(times):
                scaled = opti.variable(len(scale), len(times))
                guess = [
                    np.hstack([q.guess(t * self.duration) + 0 * q.scale for q in quantities])
                    for t in times
                ]
                opti.set_initial(scaled, np.transpose(guess) / scale[:, None])
                if bounded:
                    low, high = (np.tile(side[bounded], len(times)) for side in (lower, upper))
                    opti.subject_to(opti.bounded(low, ca.vec(scaled[bounded, :]), high))
                return scaled * ca.repmat(ca.DM(scale), 1, len(times))

            return add, ca.DM(scale)

        (new_states, scale), (new_controls, _) = variables(self.states), variables(self.controls)
        first = last = new_states([0.0])
        total = 0
        for start, width in zip(edges, np.diff(edges), strict=False):
            times = start + width * np.array(tau)
            xs, us = new_states(times), new_controls(times)
            f, cost, limits = model(xs, us, tf * ca.DM(times).T)
            defects = ca.horzcat(last, xs) @ slopes - tf * width * f
            opti.subject_to(ca.vec(defects / ca.repmat(scale, 1, 3)) == 0)
            if self.path:
                opti.subject_to(ca.vec(limits) <= 0)
            total, last = total + tf * width * cost @ weights, xs[:, -1]
        for state, key in ((first, "initial"), (last, "final")):
            values = joined(self.states, key, np.nan)
            if given := np.flatnonzero(np.isfinite(values)).tolist():
                opti.subject_to((state[given] - values[given]) / scale[given] == 0)
        symbols = [self.tf, *(s for s, _ in self.integrals), *(s for s, _ in self.ends)]
        values = [ca.MX(tf), *[total] * len(self.integrals)]
        values += [ca.substitute(expression, x, last) for _, expression in self.ends]
        objective, *once = ca.substitute([self.objective, *self.once], symbols, values)
        opti.minimize(objective)
        for relation in once:
            opti.subject_to(relation)
        opti.solver("ipopt", {**OPTIONS, **JOB["options"]})
        return self.sign * float(opti.solve().value(objective))


class Rockit(Recorder):
    """rockit's DirectCollocation: Radau of degree 3, with one control for each interval."""

    def open(self):
        import rockit

        self.rockit = rockit
        self.ocp = rockit.Ocp(T=rockit.FreeTime(self.duration) if self.free else self.duration)
        self.t, self.tf = self.ocp.t, self.ocp.T
        self.integral, self.at_end = self.ocp.integral, self.ocp.at_tf

    def symbol(self, kind, size, scale):
        return (self.ocp.state if kind == "states" else self.ocp.control)(size, scale=ca.DM(scale))

    def solve(self):
        ocp, edges = self.ocp, np.array(JOB["breakpoints"])
        for kind in (self.states, self.controls):
            for q in kind:
                scale = ca.DM(q.scale)
                if kind is self.states:
                    ocp.set_der(q.symbol, self.rates[hash(q.symbol)], scale=scale)
                if q.lower is not None:
                    ocp.subject_to(q.symbol >= q.lower, scale=scale)
                if q.upper is not None:
                    ocp.subject_to(q.symbol <= q.upper, scale=scale)
                for at, value in ((ocp.at_t0, q.initial), (ocp.at_tf, q.final)):
                    if value is not None:
                        ocp.subject_to(at(q.symbol) == value, scale=scale)
                guess = q.guess(ocp.t)
                ocp.set_initial(q.symbol, ca.vertcat(*guess) if isinstance(guess, list) else guess)
        if self.free:
            ocp.subject_to(self.free.lower <= (min(self.free.upper, 1e20) >= ocp.T))
        for relation in (*self.path, *self.once):
            ocp.subject_to(relation)
        ocp.add_objective(self.objective)
        method = self.rockit.sampling_method
        even = np.allclose(np.diff(edges), edges[1])
        grid = method.UniformGrid() if even else method.FunctionGrid(lambda _: list(edges))
        ocp.method(self.rockit.DirectCollocation(N=len(edges) - 1, degree=3, grid=grid))
        ocp.solver("ipopt", {**OPTIONS, **JOB["options"]})
        return self.sign * float(ocp.solve().value(ocp.objective))


def main():
    request = json.load(sys.stdin)
    rival = {"opti": OptiLoop, "rockit": Rockit}[request["rival"]]
    sys.modules["ocp_ext"] = types.SimpleNamespace(Ocp=rival, Free=Free, Radau=lambda *_: None)
    ca.has_nlpsol("ipopt")
    rival(1.0)  # imports are not timed
    for job in request["jobs"]:
        JOB.update(job)
        spec = importlib.util.spec_from_file_location("model", job["file"])
        spec.loader.exec_module(model := importlib.util.module_from_spec(spec))
        times, objective = [], None
        while len(times) < 2 and sum(times) < 0.5:
            started = time.perf_counter()
            try:
                objective = model.build().solve()
            except RuntimeError as error:
                print(job["file"], str(error)[-300:], file=sys.stderr)
            times.append(time.perf_counter() - started)
        print("RESULT", json.dumps([objective, min(times)]), flush=True)


if __name__ == "__main__":
    main()

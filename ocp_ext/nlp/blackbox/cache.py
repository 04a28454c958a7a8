"""Black-box values and derivatives within one solve: remembered, counted and kept in the domain."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from itertools import filterfalse

import numpy as np

from ocp_ext.arrays import Array, Indices, Mask
from ocp_ext.nlp.blackbox.derivative_check import jacobian_fault, mixes_points
from ocp_ext.nlp.blackbox.finite_differences import Stencil, derivative_error, differences
from ocp_ext.nlp.blackbox.function import ROUNDING, BlackBoxFunction
from ocp_ext.nlp.blackbox.noise import measure_noise

# The size of each of a cache's two generations, and what Python adds to each entry.
_CACHE_BYTES = 32 * 2**20
_ENTRY_BYTES = 300
# How many points of each black box are checked against differences. More would cost calls.
_AUDITED_POINTS = 4
_current: ContextVar[BlackBoxSession | None] = ContextVar("black_box_session", default=None)


class _PointCache:
    """Results by point, in two generations. When the newer is full, the older is forgotten."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._recent: dict[bytes, bytes] = {}
        self._older: dict[bytes, bytes] = {}
        self._capacity = _CACHE_BYTES // (8 * int(np.prod(shape)) + _ENTRY_BYTES)

    def holds(self, points: Array) -> Mask:
        """Mark the points whose results are in the newer generation."""
        return np.array(list(map(self._recent.__contains__, _row_bytes(points + 0.0))), dtype=bool)

    def fetch(self, points: Array, compute: Callable[[Indices], Array]) -> Array:
        """Return results for all points. `compute` gets the positions of those never seen."""
        keys = _row_bytes(points + 0.0)  # adding zero turns -0.0 into 0.0
        position = dict(zip(keys, range(len(keys)), strict=True))
        if len(self._recent) > max(self._capacity, 2 * len(keys)):
            self._older = self._recent
            self._recent = {}
        # A difference of key views would walk the whole cache.
        absent = set(filterfalse(self._recent.__contains__, position))
        kept = set(filter(self._older.__contains__, absent))
        self._recent.update(zip(kept, map(self._older.__getitem__, kept), strict=True))
        if new := sorted(map(position.__getitem__, absent - kept)):
            results = _row_bytes(compute(np.array(new)).reshape(len(new), -1))
            self._recent.update(zip(map(keys.__getitem__, new), results, strict=True))
        joined = b"".join(map(self._recent.__getitem__, keys))
        return np.frombuffer(joined).reshape(len(keys), *self._shape)


def _row_bytes(rows: Array) -> list[bytes]:
    packed = np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}")
    return list(packed.ravel().tolist())


class BlackBoxSampler:
    """Evaluates one black box, never twice at a point. Outside its domain the result is NaN."""

    def __init__(self, black_box: BlackBoxFunction, session: BlackBoxSession) -> None:
        self.black_box = black_box
        self._session = session
        self._values = _PointCache((black_box.outputs,))
        self._jacobians: dict[tuple[bool, bytes], _PointCache] = {}
        self._latest: tuple[Array, Stencil] | None = None  # where Jacobians were last wanted

    def audit(self, thorough: bool) -> str | None:
        """Check the user's functions at a few of the latest points, and describe any fault."""
        black_box = self.black_box
        if self._latest is None or not (black_box.jacobian or (thorough and black_box.vectorized)):
            return None
        points, stencil = self._latest
        values = self.values(points)
        noise = self._session.noise(black_box)
        good = np.flatnonzero(np.isfinite(values).all(axis=1))
        spaced = np.linspace(0, len(good) - 1, min(len(good), _AUDITED_POINTS))
        few = good[np.unique(spaced.astype(int))]
        if not len(few):
            return None
        if thorough and black_box.vectorized and mixes_points(self._evaluate, points, few, noise):
            return (
                f"The black box {black_box.name!r} is vectorised, but its result for one point "
                "depends on the others. Look for a sum, norm or maximum without axis=0."
            )
        if black_box.jacobian is None:
            return None
        jacobians = partial(self.jacobians, stencil=stencil)
        with np.errstate(invalid="ignore"):
            fault = jacobian_fault(self.values, jacobians, points[few], stencil, noise)
        return fault and (
            f"In the black box {black_box.name!r}, {fault}. "
            "Correct its jacobian, or leave that out."
        )

    def values(self, points: Array) -> Array:
        """Return the outputs at the rows of `points`, shaped (points, outputs)."""
        points = self._snapped(points)
        return self._values.fetch(points, lambda new: self._inside(self._evaluate, points[new]))

    def jacobians(self, points: Array, stencil: Stencil, wanted: Indices | None = None) -> Array:
        """Return the Jacobians at the rows of `points`, shaped (points, outputs, inputs).

        Args:
            points: Where to differentiate.
            stencil: How to take differences, if the user gave no Jacobian.
            wanted: Narrows the stencil's inputs, at points whose whole Jacobian is not known yet.
        """
        black_box = self.black_box
        session = self._session
        points = self._snapped(points)
        central = session.central and black_box.jacobian is None
        self._latest = points, stencil

        def differentiate(inside: Array) -> Array:
            if black_box.jacobian is not None:
                session.counts["black_box_jacobian"] += len(inside)
                return black_box.jacobians(inside)
            values = self.values(inside)
            result = np.full((len(inside), black_box.outputs, black_box.inputs), np.nan)
            good = np.isfinite(values).all(axis=1)
            if (
                not black_box.noise_declared
                and black_box not in session.measured_noise
                and good.any()
            ):
                middle = inside[good][np.count_nonzero(good) // 2]
                session.measured_noise[black_box] = measure_noise(self._evaluate, middle, stencil)
            result[good] = differences(
                self._evaluate,
                inside[good],
                values[good],
                stencil,
                session.noise(black_box),
                central,
            )
            return result

        key = (central, b"" if black_box.jacobian else stencil.inputs.tobytes())
        cache = self._jacobians.setdefault(key, _PointCache((black_box.outputs, black_box.inputs)))
        if wanted is not None and black_box.jacobian is None and len(wanted) < len(stencil.inputs):
            held = cache.holds(points)
            result = np.empty((len(points), black_box.outputs, black_box.inputs))
            for chosen, own in ((held, stencil), (~held, replace(stencil, inputs=wanted))):
                if chosen.any():
                    result[chosen] = self.jacobians(points[chosen], own)
            return result
        return cache.fetch(points, lambda new: self._inside(differentiate, points[new]))

    def _snapped(self, points: Array) -> Array:
        """Move onto the domain's edge the points that only rounding put outside it."""
        clipped = np.clip(points, self.black_box.lower, self.black_box.upper)
        return np.where(np.abs(points - clipped) <= 8 * ROUNDING * np.abs(clipped), clipped, points)

    def _inside(self, compute: Callable[[Array], Array], points: Array) -> Array:
        """Apply `compute` to the points in the domain, give the rest NaN, and note any failure."""
        black_box = self.black_box
        allowed = np.isfinite(points) & (points >= black_box.lower) & (points <= black_box.upper)
        inside = np.asarray(allowed.all(axis=1))
        computed = compute(points[inside])
        result = np.full((len(points), *computed.shape[1:]), np.nan)
        result[inside] = computed
        failed = ~np.isfinite(result.reshape(len(points), -1)).all(axis=1)
        if failed.any():
            index = int(np.argmax(failed))
            fault = "gave no finite result" if inside[index] else "was needed outside its domain,"
            name = black_box.name
            at = np.array2string(points[index], precision=6, separator=", ", threshold=12)
            self._session.last_fault = f"The black box {name!r} {fault} at {at}."
        return result

    def _evaluate(self, points: Array) -> Array:
        self._session.counts["black_box"] += len(points)
        return self.black_box.values(points)


class BlackBoxSession:
    """What the black boxes of one solve share.

    Attributes:
        central: Whether differences are central, and not forward.
        counts: At how many points the functions and the Jacobians have been called.
        last_fault: A sentence on the latest point at which a black box failed.
        measured_noise: The relative noise of each black box that declares none.
    """

    def __init__(self) -> None:
        self.central = False
        self.counts = {"black_box": 0, "black_box_jacobian": 0}
        self.last_fault = ""
        self.measured_noise: dict[BlackBoxFunction, float] = {}
        self._samplers: dict[BlackBoxFunction, BlackBoxSampler] = {}
        self._error: BaseException | None = None
        self._served: dict[tuple[BlackBoxFunction, bool], dict[bytes, Array]] = {}
        self._batching = False

    def sampler(self, black_box: BlackBoxFunction) -> BlackBoxSampler:
        """Return the one sampler that a black box has in this session."""
        if black_box not in self._samplers:
            self._samplers[black_box] = BlackBoxSampler(black_box, self)
        return self._samplers[black_box]

    def audit(self, *, thorough: bool) -> str | None:
        """Describe a fault that voids the optimality check. `thorough` looks for more."""
        return next(filter(None, (s.audit(thorough) for s in self._samplers.values())), None)

    def noise(self, black_box: BlackBoxFunction) -> float:
        """Return the relative error of a black box's values."""
        return self.measured_noise.get(black_box, black_box.noise)

    def jacobian_error(self, black_box: BlackBoxFunction) -> float:
        """Return the relative error of a black box's derivatives, as they are now taken."""
        return (
            self.noise(black_box)
            if black_box.jacobian
            else derivative_error(self.noise(black_box), self.central)
        )

    @contextmanager
    def serving_callbacks(self, *, batching: bool = False) -> Iterator[None]:
        """Serve the black boxes that CasADi calls itself, and raise what they raise, unchanged.

        `batching` says that every point will need its Jacobian, so that they are taken together.
        """
        token = _current.set(self)
        self._batching = batching
        try:
            yield
        finally:
            _current.reset(token)
            self._served = {}
            error = self._error
            self._error = None
            if error is not None:
                raise error

    @staticmethod
    def sample(black_box: BlackBoxFunction, point: Array, *, derivative: bool) -> Array:
        """Return the value or the Jacobian at one point, for a call that comes through CasADi.

        An exception cannot cross CasADi, so within `serving_callbacks` it is kept for later.
        """
        active = _current.get()
        session = active or BlackBoxSession()
        session.central |= active is None
        if session._error is None:
            try:
                return session._serve(black_box, point.tobytes(), derivative)
            except BaseException as error:
                if active is None:
                    raise
                session._error = error
        return np.full(
            (black_box.outputs, black_box.inputs) if derivative else black_box.outputs, np.nan
        )

    def _serve(self, black_box: BlackBoxFunction, key: bytes, derivative: bool) -> Array:
        """Look a point up. The first Jacobian of a batch is taken at all points seen so far."""
        known = self._served.setdefault((black_box, derivative), {})
        if key not in known:
            passed = (
                self._served.get((black_box, False), ()) if derivative and self._batching else ()
            )
            keys = list(dict.fromkeys([key, *filterfalse(known.__contains__, passed)]))
            points = np.frombuffer(b"".join(keys)).reshape(len(keys), -1)
            sampler = self.sampler(black_box)
            stencil = Stencil(
                np.arange(black_box.inputs),
                np.ones(black_box.inputs),
                black_box.lower,
                black_box.upper,
            )
            found = sampler.jacobians(points, stencil) if derivative else sampler.values(points)
            known.update(zip(keys, found, strict=True))
        return known[key]

    def clear_cache(self) -> None:
        """Release what is remembered."""
        self._samplers.clear()

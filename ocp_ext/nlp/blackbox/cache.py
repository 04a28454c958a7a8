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
from ocp_ext.nlp.blackbox.function import ROUNDING, BoxFunction
from ocp_ext.nlp.blackbox.noise import measure_noise

_MEMORY_BYTES = 32 * 2**20  # per generation of one memory
_AUDITED = 4  # points of each box
_current: ContextVar[BoxSession | None] = ContextVar("box_session", default=None)


class _Memory:
    """Results by point. When full, the older half is forgotten."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._recent: dict[bytes, bytes] = {}
        self._older: dict[bytes, bytes] = {}
        self._capacity = _MEMORY_BYTES // (8 * int(np.prod(shape)) + 300)

    def holds(self, points: Array) -> Mask:
        return np.array(list(map(self._recent.__contains__, _row_bytes(points + 0.0))), dtype=bool)

    def fetch(self, points: Array, compute: Callable[[Indices], Array]) -> Array:
        """Results for all points; `compute` gets the positions of those never seen."""
        keys = _row_bytes(points + 0.0)  # adding zero turns -0.0 into 0.0
        position = dict(zip(keys, range(len(keys)), strict=True))
        if len(self._recent) > max(self._capacity, 2 * len(keys)):
            self._older, self._recent = self._recent, {}
        # A difference of key views would walk the whole memory.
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


class BoxSampler:
    """Evaluates one black box, never twice at a point. Outside its domain the result is NaN."""

    def __init__(self, box: BoxFunction, session: BoxSession) -> None:
        self.box, self._session = box, session
        self._values = _Memory((box.outputs,))
        self._jacobians: dict[tuple[bool, bytes], _Memory] = {}
        self._latest: tuple[Array, Stencil] | None = None  # where Jacobians were last wanted

    def audit(self, thorough: bool) -> str | None:
        """What a few of the latest points show to be wrong with the user's functions."""
        box = self.box
        if self._latest is None or not (box.jacobian or (thorough and box.vectorized)):
            return None
        points, stencil = self._latest
        values, noise = self.values(points), self._session.noise(box)
        good = np.flatnonzero(np.isfinite(values).all(axis=1))
        few = good[np.unique(np.linspace(0, len(good) - 1, min(len(good), _AUDITED)).astype(int))]
        if not len(few):
            return None
        if thorough and box.vectorized and mixes_points(self._evaluate, points, few, noise):
            return (
                f"The black box {box.name!r} is vectorised, but its result for one point depends "
                "on the others. Look for a sum, norm or maximum without axis=0."
            )
        if box.jacobian is None:
            return None
        jacobians = partial(self.jacobians, stencil=stencil)
        with np.errstate(invalid="ignore"):
            fault = jacobian_fault(self.values, jacobians, points[few], stencil, noise)
        return fault and (
            f"In the black box {box.name!r}, {fault}. Correct its jacobian, or leave that out."
        )

    def values(self, points: Array) -> Array:
        points = self._snapped(points)
        return self._values.fetch(points, lambda new: self._inside(self._evaluate, points[new]))

    def jacobians(self, points: Array, stencil: Stencil, wanted: Indices | None = None) -> Array:
        """`wanted` narrows the stencil for points that have no whole Jacobian yet."""
        box, session, points = self.box, self._session, self._snapped(points)
        central = session.central and box.jacobian is None
        self._latest = points, stencil

        def differentiate(inside: Array) -> Array:
            if box.jacobian is not None:
                session.counts["black_box_jacobian"] += len(inside)
                return box.jacobians(inside)
            values = self.values(inside)
            result = np.full((len(inside), box.outputs, box.inputs), np.nan)
            good = np.isfinite(values).all(axis=1)
            if not box.noise_declared and box not in session.measured_noise and good.any():
                middle = inside[good][np.count_nonzero(good) // 2]
                session.measured_noise[box] = measure_noise(self._evaluate, middle, stencil)
            result[good] = differences(
                self._evaluate, inside[good], values[good], stencil, session.noise(box), central
            )
            return result

        key = (central, b"" if box.jacobian else stencil.inputs.tobytes())
        memory = self._jacobians.setdefault(key, _Memory((box.outputs, box.inputs)))
        if wanted is not None and box.jacobian is None and len(wanted) < len(stencil.inputs):
            held, result = memory.holds(points), np.empty((len(points), box.outputs, box.inputs))
            for chosen, own in ((held, stencil), (~held, replace(stencil, inputs=wanted))):
                if chosen.any():
                    result[chosen] = self.jacobians(points[chosen], own)
            return result
        return memory.fetch(points, lambda new: self._inside(differentiate, points[new]))

    def _snapped(self, points: Array) -> Array:
        """Points that only rounding put outside the domain, moved onto its edge."""
        clipped = np.clip(points, self.box.lower, self.box.upper)
        return np.where(np.abs(points - clipped) <= 8 * ROUNDING * np.abs(clipped), clipped, points)

    def _inside(self, compute: Callable[[Array], Array], points: Array) -> Array:
        box = self.box
        allowed = np.isfinite(points) & (points >= box.lower) & (points <= box.upper)
        inside = np.asarray(allowed.all(axis=1))
        computed = compute(points[inside])
        result = np.full((len(points), *computed.shape[1:]), np.nan)
        result[inside] = computed
        for index in np.flatnonzero(~np.isfinite(result.reshape(len(points), -1)).all(axis=1))[:1]:
            fault = "gave no finite result" if inside[index] else "was needed outside its domain,"
            at = np.array2string(points[index], precision=6, separator=", ", threshold=12)
            self._session.last_fault = f"The black box {box.name!r} {fault} at {at}."
        return result

    def _evaluate(self, points: Array) -> Array:
        self._session.counts["black_box"] += len(points)
        return self.box.values(points)


class BoxSession:
    """What the black boxes of one solve share."""

    def __init__(self) -> None:
        self.central = False
        self.counts = {"black_box": 0, "black_box_jacobian": 0}
        self.last_fault = ""
        self.measured_noise: dict[BoxFunction, float] = {}
        self._samplers: dict[BoxFunction, BoxSampler] = {}
        self._error: BaseException | None = None
        self._served: dict[tuple[BoxFunction, bool], dict[bytes, Array]] = {}
        self._batching = False

    def sampler(self, box: BoxFunction) -> BoxSampler:
        if box not in self._samplers:
            self._samplers[box] = BoxSampler(box, self)
        return self._samplers[box]

    def audit(self, *, thorough: bool) -> str | None:
        """A fault of any box that voids the check. `thorough` looks for causes of failure too."""
        return next(filter(None, (s.audit(thorough) for s in self._samplers.values())), None)

    def noise(self, box: BoxFunction) -> float:
        return self.measured_noise.get(box, box.noise)

    def jacobian_error(self, box: BoxFunction) -> float:
        """The relative error of the box's derivatives, as they are now taken."""
        return self.noise(box) if box.jacobian else derivative_error(self.noise(box), self.central)

    @contextmanager
    def serving_callbacks(self, *, batching: bool = False) -> Iterator[None]:
        """Serve the boxes that CasADi calls itself, and raise what they raise, unchanged.

        `batching` says that every point will need its Jacobian, so that they are taken together.
        """
        token, self._batching = _current.set(self), batching
        try:
            yield
        finally:
            _current.reset(token)
            self._served = {}
            error, self._error = self._error, None
            if error is not None:
                raise error

    @staticmethod
    def sample(box: BoxFunction, point: Array, *, derivative: bool) -> Array:
        """The value or Jacobian at one point, for a call that comes through CasADi."""
        active = _current.get()
        session = active or BoxSession()
        session.central |= active is None
        if session._error is None:
            try:
                return session._serve(box, point.tobytes(), derivative)
            except BaseException as error:
                if active is None:
                    raise
                session._error = error
        return np.full((box.outputs, box.inputs) if derivative else box.outputs, np.nan)

    def _serve(self, box: BoxFunction, key: bytes, derivative: bool) -> Array:
        known = self._served.setdefault((box, derivative), {})
        if key not in known:
            passed = self._served.get((box, False), ()) if derivative and self._batching else ()
            keys = list(dict.fromkeys([key, *filterfalse(known.__contains__, passed)]))
            points, sampler = (
                np.frombuffer(b"".join(keys)).reshape(len(keys), -1),
                self.sampler(box),
            )
            stencil = Stencil(np.arange(box.inputs), np.ones(box.inputs), box.lower, box.upper)
            found = sampler.jacobians(points, stencil) if derivative else sampler.values(points)
            known.update(zip(keys, found, strict=True))
        return known[key]

    def clear_cache(self) -> None:
        """Release what is remembered."""
        self._samplers.clear()

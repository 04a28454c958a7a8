"""Solutions in a versioned JSON file, which docs/data.md describes."""

from __future__ import annotations

import json
import re
import warnings
from dataclasses import astuple
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ocp_ext.errors import ModelError
from ocp_ext.files import write_atomically
from ocp_ext.nlp.problem import Reading
from ocp_ext.nlp.status import Status
from ocp_ext.solution.encoding import Encoder, NotData, array_as_json, array_from_json, decode
from ocp_ext.solution.monitor import Iterate
from ocp_ext.solution.solution import Solution
from ocp_ext.trajectory import Trajectory

FORMAT, VERSION = "ocp_ext solution", 1
MAX_BYTES = 2_000_000_000

_HEADER = re.compile(
    rb'\s*\{\s*"format"\s*:\s*"%b"\s*,\s*"format_version"\s*:\s*(\d+)\D' % FORMAT.encode()
)
_FIELDS: dict[str, Any] = {
    **dict.fromkeys(("plugin", "message"), str),
    **dict.fromkeys(("objective", "violation", "optimality"), float | int),
    "iterations": int,
    **dict.fromkeys(("evaluations", "times"), dict),
    **dict.fromkeys(("x", "g", "lam_x", "lam_g"), np.ndarray),
}


def save(solution: Solution, file: str | PathLike[str]) -> None:
    encode, details, omitted = Encoder(), {}, []
    figure = {} if solution._figure is None else {"figure": solution._figure}
    for name, detail in {**solution.details, **figure}.items():
        try:
            details[name] = encode(detail)
        except (NotData, RecursionError) as error:
            omitted.append(f"{name!r} holds {error}")
    content = {
        "format": FORMAT,
        "format_version": VERSION,
        "status": solution.status.name,
        **{name: encode(getattr(solution, name)) for name in _FIELDS},
        "history": encode(np.array([astuple(step) for step in solution.history], dtype=float)),
        "reading": encode.fields(solution._reading),
        "details": details,
    }
    _check_size(f"The solution for {file}", sum(a.nbytes for a in encode.arrays) * 4 / 3)
    content["arrays"] = list(map(array_as_json, encode.arrays))
    lines = [f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in content.items()]
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    _check_size(f"The solution for {file}", len(text))
    write_atomically(file, text)
    if omitted:
        reasons = "; ".join(omitted)
        warnings.warn(f"{file} lacks the details that are not data: {reasons}.", stacklevel=3)


def load(file: str | PathLike[str]) -> Solution:
    """Read what `Solution.save` wrote, to look at it or to give it as `start=`."""
    path = Path(file)
    if not path.is_file():
        raise ModelError(f"There is no file {path}.")
    with path.open("rb") as stream:
        header = _HEADER.match(stream.read(1000).removeprefix(b"\xef\xbb\xbf"))
        stream.seek(max(path.stat().st_size - 1000, 0))
        whole = stream.read().rstrip().endswith(b"}")
    if header is None or int(header[1]) < 1:
        raise ModelError(
            f"{path} does not start as a saved solution does. "
            "Give a whole file that Solution.save or --save wrote."
        )
    if int(header[1]) > VERSION:
        raise ModelError(
            f"{path} has format version {int(header[1])}, but this release reads up to {VERSION}. "
            "Upgrade ocp_ext."
        )
    _check_size(str(path), path.stat().st_size)
    if not whole:
        raise ModelError(f"{path} is cut off. Copy it again, or solve and save anew.")
    try:
        return _solution(json.loads(path.read_bytes()))
    except json.JSONDecodeError as error:
        fault = f"is cut off or damaged on line {error.lineno}"
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        fault = f"is damaged ({'it lacks ' * isinstance(error, KeyError)}{error})"
    raise ModelError(f"{path} {fault}. Copy it again, or solve and save anew.")


def _check_size(subject: str, size: float) -> None:
    if size > MAX_BYTES:
        raise ModelError(
            f"{subject} takes {size / 1e6:,.0f} MB, but a saved solution is limited to "
            f"{MAX_BYTES / 1e6:,.0f} MB. Use a coarser mesh, or save single arrays with NumPy."
        )


def _solution(content: dict[str, Any]) -> Solution:
    arrays = dict(enumerate(map(array_from_json, content.pop("arrays"))))
    content = decode(content, arrays)
    for name, kind in {**_FIELDS, "details": dict}.items():
        if not isinstance(content[name], kind):
            raise TypeError(f"{name} is {content[name]!r:.40}")
    for name in ("x", "g"):
        values, multipliers = content[name], content[f"lam_{name}"]
        if values.ndim != 1 or multipliers.shape != values.shape:
            raise ValueError(f"{name} and lam_{name} are not vectors of one length")
    reading = Reading(**content["reading"])
    paths = [*reading.trajectories.values(), *reading.costates.values()]
    if not all(isinstance(path, Trajectory) for path in paths):
        raise TypeError("a trajectory is something else")
    figure = content["details"].pop("figure", None)
    return Solution(
        **{name: content[name] for name in _FIELDS},
        status=Status[content["status"]],
        history=tuple(Iterate(int(row[0]), *row[1:]) for row in content["history"].tolist()),
        details=content["details"],
        _source=reading,
        # A figure that this release can no longer draw gives way to the usual one.
        _figure=figure if callable(figure) else None,
    )

"""Solutions in a versioned JSON file, which docs/data.md describes."""

from __future__ import annotations

import hashlib
import json
import re
import warnings
from dataclasses import astuple
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ocp_ext.arrays import Array
from ocp_ext.errors import ModelError
from ocp_ext.files import write_atomically
from ocp_ext.io.json_codec import Decoder, Encoder, NotData, array_as_json, array_from_json
from ocp_ext.io.type_check import check_type, checked_record
from ocp_ext.nlp.problem import NamedResults
from ocp_ext.nlp.status import Status
from ocp_ext.solution.accuracy import Accuracy
from ocp_ext.solution.records import Attempt, Iterate, ScaleFactors
from ocp_ext.solution.saved_types import SAVED_TYPES
from ocp_ext.solution.solution import Internals, Solution

FORMAT = "ocp_ext solution"
VERSION = 2
MAX_BYTES = 2_000_000_000

_CHECKSUM = "sha256"
_HEADER = re.compile(
    rb'\s*\{\s*"format"\s*:\s*"%b"\s*,\s*"format_version"\s*:\s*(\d+)\D' % FORMAT.encode()
)
# The attributes of a solution that are saved under their own names, with their types.
_FIELDS: dict[str, Any] = {
    "plugin": str,
    "message": str,
    "objective": float,
    "violation": float,
    "optimality": float,
    "iterations": int,
    "evaluations": dict[str, int],
    "times": dict[str, float],
    **dict.fromkeys(("x", "g", "lam_x", "lam_g"), Array),
    "attempts": tuple[Attempt, ...],
    "scale_factors": ScaleFactors | None,
}
_OTHER_FIELDS = {"history": Array, "details": dict, "accuracy": Accuracy | None}
_ABSENT_IN_VERSION_1 = {"attempts": (), "scale_factors": None, "accuracy": None}


def save(solution: Solution, file: str | PathLike[str]) -> None:
    """Write a solution, and warn of any detail that is not data and so is left out."""
    encode = Encoder(SAVED_TYPES)
    details = {}
    omitted = []
    figure = {} if Internals(solution).figure is None else {"figure": Internals(solution).figure}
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
        "accuracy": encode(Internals(solution).accuracy),
        "history": encode(np.array([astuple(step) for step in solution.history], dtype=float)),
        "reading": encode.fields(Internals(solution).results),
        "details": details,
    }
    _check_size(f"The solution for {file}", sum(a.nbytes for a in encode.arrays) * 4 / 3)
    content["arrays"] = list(map(array_as_json, encode.arrays))
    content[_CHECKSUM] = checksum(content)
    lines = [f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in content.items()]
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    _check_size(f"The solution for {file}", len(text))
    write_atomically(file, text)
    if omitted:
        reasons = "; ".join(omitted)
        warnings.warn(f"{file} lacks the details that are not data: {reasons}.", stacklevel=3)


def checksum(content: dict[str, Any]) -> str:
    """SHA-256 of the content as compact JSON, which line ends and indentation do not change."""
    covered = {key: value for key, value in content.items() if key != _CHECKSUM}
    return hashlib.sha256(json.dumps(covered, separators=(",", ":")).encode()).hexdigest()


def load(file: str | PathLike[str]) -> Solution:
    """Read a saved solution, to look at it or to give it as `start=`.

    Args:
        file: A file that `Solution.save` wrote, in this release or an earlier one.

    Returns:
        The solution, without its model.

    Raises:
        ModelError: The file is missing, damaged, too large, or from a later release.
    """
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
    has_checksum = content["format_version"] > 1 or _CHECKSUM in content
    if has_checksum and content[_CHECKSUM] != checksum(content):
        raise ValueError("its checksum does not match its content")
    arrays = list(map(array_from_json, content.pop("arrays")))
    content = {**_ABSENT_IN_VERSION_1, **Decoder(SAVED_TYPES, arrays)(content)}
    for name, annotation in {**_FIELDS, **_OTHER_FIELDS}.items():
        check_type(name, content[name], annotation)
    for name in ("x", "g"):
        values = content[name]
        if values.ndim != 1 or content[f"lam_{name}"].shape != values.shape:
            raise ValueError(f"{name} and lam_{name} are not vectors of one length")
    figure = content["details"].pop("figure", None)
    return Solution(
        **{name: content[name] for name in _FIELDS},
        status=Status[content["status"]],
        history=tuple(Iterate(int(row[0]), *row[1:]) for row in content["history"].tolist()),
        details=content["details"],
        _source=checked_record(NamedResults, content["reading"]),
        # A figure that this release cannot draw gives way to the usual one.
        _figure=figure if callable(figure) else None,
        _accuracy=content["accuracy"],
    )

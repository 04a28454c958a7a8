"""Solutions in a versioned JSON file, which docs/data.md describes."""

from __future__ import annotations

import hashlib
import json
import re
import warnings
from collections.abc import Mapping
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

FORMAT = "ocp_ext solution"
VERSION = 2
MAX_BYTES = 2_000_000_000

_CHECKSUM = "sha256"
_HEADER = re.compile(
    rb'\s*\{\s*"format"\s*:\s*"%b"\s*,\s*"format_version"\s*:\s*(\d+)\D' % FORMAT.encode()
)
# What is saved as it is, under its own name, with its type.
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
    "accuracy": Accuracy | None,
    "active": tuple[str, ...],
}
_ABSENT_IN_VERSION_1 = {"attempts": (), "scale_factors": None, "accuracy": None, "active": ()}
# What damaged content can make the decoder and the checks raise.
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)


def write(file: str | PathLike[str], parts: Mapping[str, Any]) -> None:
    """Write a solution, and warn of any detail that is not data and so is left out.

    `parts` holds `_FIELDS`, and the status, history, details, reading and figure.
    """
    encode = Encoder(SAVED_TYPES)
    details = {}
    omitted = []
    figure = {} if parts["figure"] is None else {"figure": parts["figure"]}
    for name, detail in {**parts["details"], **figure}.items():
        try:
            details[name] = encode(detail)
        except (NotData, RecursionError) as error:
            omitted.append(f"{name!r} holds {error}")
    content = {
        "format": FORMAT,
        "format_version": VERSION,
        "status": parts["status"].name,
        **{name: encode(parts[name]) for name in _FIELDS},
        "history": encode(np.array([astuple(step) for step in parts["history"]], dtype=float)),
        "reading": encode.fields(parts["reading"]),
        "details": details,
    }
    base64_bytes = sum(array.nbytes for array in encode.arrays) * 4 / 3
    _check_size(f"The solution for {file}", base64_bytes)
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


def read(file: str | PathLike[str]) -> dict[str, Any]:
    """Read the parts that `write` takes. Raises `ModelError` for a file that is not whole."""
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
        return _parts(json.loads(path.read_bytes()))
    except json.JSONDecodeError as error:
        fault = f"is cut off or damaged on line {error.lineno}"
    except KeyError as error:
        fault = f"is damaged (it lacks {error})"
    except _DAMAGE as error:
        fault = f"is damaged ({error})"
    raise ModelError(f"{path} {fault}. Copy it again, or solve and save anew.")


def _check_size(subject: str, size: float) -> None:
    if size > MAX_BYTES:
        raise ModelError(
            f"{subject} takes {size / 1e6:,.0f} MB, but a saved solution is limited to "
            f"{MAX_BYTES / 1e6:,.0f} MB. Use a coarser mesh, or save single arrays with NumPy."
        )


def _parts(content: dict[str, Any]) -> dict[str, Any]:
    """Decode the file's JSON, and check its checksum and its types."""
    has_checksum = content["format_version"] > 1 or _CHECKSUM in content
    if has_checksum and content[_CHECKSUM] != checksum(content):
        raise ValueError("its checksum does not match its content")
    arrays = list(map(array_from_json, content.pop("arrays")))
    content = {**_ABSENT_IN_VERSION_1, **Decoder(SAVED_TYPES, arrays)(content)}
    for name, annotation in {**_FIELDS, "history": Array, "details": dict}.items():
        check_type(name, content[name], annotation)
    for name in ("x", "g"):
        values = content[name]
        if values.ndim != 1 or content[f"lam_{name}"].shape != values.shape:
            raise ValueError(f"{name} and lam_{name} are not vectors of one length")
    figure = content["details"].pop("figure", None)
    return {
        **{name: content[name] for name in _FIELDS},
        "status": Status[content["status"]],
        "history": tuple(Iterate(int(row[0]), *row[1:]) for row in content["history"].tolist()),
        "details": content["details"],
        "reading": checked_record(NamedResults, content["reading"]),
        # A figure that this release cannot draw gives way to the usual one.
        "figure": figure if callable(figure) else None,
    }

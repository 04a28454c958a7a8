"""Writing files so that a crash never leaves half of one."""

from __future__ import annotations

import os
import shutil
import uuid
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Replace the file at `path` by `text` in UTF-8: readers see the old file or the new one.

    A symbolic link is followed, and an existing file keeps its permissions.
    """
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device must stay one
        Path(path).write_text(text, encoding="utf-8", newline="")
        return
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}.")
    # In the same folder, because a rename is atomic only within one file system.
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="") as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)

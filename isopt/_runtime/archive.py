"""The checkpoint's file: a NumPy archive of one JSON text and a few flat arrays."""

from __future__ import annotations

import contextlib
import glob
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from isopt._errors import ModelError
from isopt._runtime import codec

FORMAT = "isopt checkpoint"
VERSION = 1  # rises only when a release can no longer read what this one writes
REMEDY = "The file is untouched. Delete it or pass another path to start afresh."


def write(path: Path, content: Mapping[str, Any]) -> None:
    """Replace the file with these plain values, wholly or not at all."""
    tree, buffers = codec.encode(tuple(content.values()))
    header = {"format": FORMAT, "version": VERSION, **dict(zip(content, tree, strict=True))}
    text = json.dumps(header, allow_nan=False, separators=(",", ":"))
    members: dict[str, Any] = {"json": np.frombuffer(text.encode(), np.uint8), **buffers}
    with _scratch(path) as scratch:
        with open(scratch, "xb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(path, scratch)
        os.replace(scratch, path)


def read(path: Path) -> dict[str, Any]:
    """What `write` was given."""
    try:
        with open(path, "rb") as file:
            zipped = file.read(2) == b"PK"
            members = _members(file) if zipped else {}
        header = json.loads(members["json"].tobytes()) if "json" in members else None
    except PermissionError as error:
        raise ModelError(f"The checkpoint {path} cannot be read: {error.strerror}.") from error
    except Exception as error:
        raise damaged(path, error) from error
    if not isinstance(header, dict) or header.pop("format", None) != FORMAT:
        raise ModelError(f"{path} is not an isopt checkpoint. {REMEDY}")
    version = header.pop("version", None)
    if isinstance(version, int) and version > VERSION:
        raise ModelError(
            f"The checkpoint {path} has format version {version}, which is newer than the "
            f"version {VERSION} that this isopt reads. Upgrade isopt to resume it. {REMEDY}"
        )
    try:
        if version != VERSION:
            raise ValueError(f"unknown format version {version!r}")
        return dict(zip(header, codec.decode(list(header.values()), members), strict=True))
    except Exception as error:
        raise damaged(path, error) from error


def damaged(path: Path, error: Exception) -> ModelError:
    return ModelError(
        f"The checkpoint {path} is damaged, or is not one that this isopt can read "
        f"({type(error).__name__}: {error}). {REMEDY}"
    )


def check_writable(path: Path) -> None:
    """Raise OSError unless a save could replace `path`."""
    if path.exists() and not path.is_file():
        raise OSError("it is a directory" if path.is_dir() else "it is not a regular file")
    if path.exists() and not os.access(path, os.W_OK):
        raise OSError("it is read-only")
    with _scratch(path) as scratch:
        scratch.touch(exist_ok=False)


def sweep(path: Path) -> None:
    """Remove what a process left behind when it was killed in the middle of a save."""
    for litter in path.parent.glob(_scratch_name(glob.escape(path.name), "[0-9a-f]" * 8)):
        with contextlib.suppress(OSError):
            litter.unlink()


def _members(file: Any) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(file) as archive:
        if "json.npy" not in archive.namelist():
            return {}
        if (name := archive.testzip()) is not None:
            raise ValueError(f"the checksum of {name} is wrong")
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        return dict(arrays)


def _scratch_name(name: str, token: str) -> str:
    return f".{name}.{token}.partial"


@contextlib.contextmanager
def _scratch(path: Path) -> Iterator[Path]:
    """An unused path beside `path`, since only a rename within one file system is atomic."""
    scratch = path.with_name(_scratch_name(path.name, uuid.uuid4().hex[:8]))
    try:
        yield scratch
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()

"""The checkpoint's file: a NumPy archive with a portable part and a private engine part."""

from __future__ import annotations

import contextlib
import functools
import glob
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from isopt._errors import ModelError
from isopt._runtime import codec

FORMAT = "isopt checkpoint"
VERSION = 2  # of the portable part, whose schema is in docs/checkpoints.md
ENGINE = "engine/"  # begins the names of the private members
REMEDY = "The file is untouched. Delete it or pass another path to start afresh."


class Archive(NamedTuple):
    """A file's JSON header, and its other members by name."""

    header: dict[str, Any]
    members: dict[str, np.ndarray]

    @property
    def version(self) -> int:
        return self.header["version"]

    def portable(self) -> dict[str, Any]:
        """The tree that `write` was given, with its arrays in their places."""

        def visit(node: Any) -> Any:
            match node:
                case {"array": name}:
                    return self.members[name]
                case {"float": text}:
                    return float(text)
                case dict():
                    return {key: visit(item) for key, item in node.items()}
                case list():
                    return tuple(map(visit, node))
            return node

        return visit(self.header)

    def engine(self) -> Any:
        """The state that `write` was given; None unless this very release can read it."""
        if self.header.get("engine") != _release():
            return None
        own = {k.removeprefix(ENGINE): v for k, v in self.members.items() if k.startswith(ENGINE)}
        try:
            return codec.decode(json.loads(own["json"].tobytes()), own)
        except (LookupError, TypeError, ValueError):
            return None


def write(path: Path, portable: Mapping[str, Any], state: Any = None) -> None:
    """Replace the file, wholly or not at all.

    Args:
        portable: Dicts and tuples of arrays and scalars. Each array is a member, named by its path.
        state: A plain value for the engine part, or None.
    """
    members: dict[str, Any] = {}

    def visit(node: Any, name: str) -> Any:
        if isinstance(node, np.ndarray):
            members[name] = node
            return {"array": name}
        if isinstance(node, Mapping):
            return {key: visit(item, f"{name}/{key}".lstrip("/")) for key, item in node.items()}
        if isinstance(node, tuple | list):
            return [visit(item, f"{name}/{index}") for index, item in enumerate(node)]
        node = node.item() if isinstance(node, np.generic) else node
        return {"float": str(node)} if isinstance(node, float) and not math.isfinite(node) else node

    header = {"format": FORMAT, "version": VERSION, "engine": None, **visit(portable, "")}
    if state is not None:
        tree, buffers = codec.encode(state)
        header["engine"] = _release()
        members |= {ENGINE + name: a for name, a in ({"json": _text(tree)} | buffers).items()}
    with _scratch(path) as scratch:
        with open(scratch, "xb") as file:
            np.savez(file, json=_text(header), **members)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            with contextlib.suppress(OSError):
                shutil.copymode(path, scratch)
        os.replace(scratch, path)


def read(path: Path) -> Archive:
    """A file of this format, or of an earlier one."""
    try:
        with open(path, "rb") as file:
            zipped = file.read(2) == b"PK"
            members = _members(file) if zipped else {}
        header = json.loads(members.pop("json").tobytes()) if "json" in members else None
    except PermissionError as error:
        raise ModelError(f"The checkpoint {path} cannot be read: {error.strerror}.") from error
    except Exception as error:
        raise damaged(path, error) from error
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ModelError(f"{path} is not an isopt checkpoint. {REMEDY}")
    version = header.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ModelError(
            f"The checkpoint {path} has format version {version}, which is newer than the "
            f"version {VERSION} that this isopt reads. Upgrade isopt to resume it. {REMEDY}"
        )
    if version not in range(1, VERSION + 1):
        raise damaged(path, ValueError(f"unknown format version {version!r}"))
    return Archive(header, members)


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


@functools.cache
def _release() -> str:
    """The version of the engine part: no other release is bound to read a state the same way."""
    try:
        return metadata.version("isopt")
    except metadata.PackageNotFoundError:
        return "uninstalled"


def _text(tree: Any) -> np.ndarray:
    text = json.dumps(tree, allow_nan=False, separators=(",", ":"))
    return np.frombuffer(text.encode(), np.uint8)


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

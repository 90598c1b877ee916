"""Save a run as it goes, and take it up again."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from isopt._errors import ModelError
from isopt._evaluation.run import Run
from isopt._runtime import archive, fingerprint
from isopt._runtime.pace import Pace
from isopt._types import Array


@dataclass(frozen=True, eq=False)
class Stand:
    """A whole state, and the rows that it cost. One assignment replaces both."""

    state: Any
    rows: int


class Checkpoint:
    """The file at `path`. Nothing is written until `begin` has shown that it is this run's."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._pace = Pace()
        self._begun = self._warned = False
        self._fingerprint: dict[str, Any] = {}
        self._probe: tuple[Array, Array] | None = None  # the theta and mu of the stored batch
        self.saved: Stand | None = None  # what the file holds
        try:
            archive.check_writable(path)
        except OSError as error:
            raise self._unwritable(error) from error
        if path.exists():
            self._load()

    @property
    def seed(self) -> int | None:
        """The seed of the saved run, if there is one."""
        return self._fingerprint.get("seed")

    def claim(self, parts: dict[str, Any]) -> None:
        """Add these parts to a new file's fingerprint, or check them against an old file's."""
        if self.saved is None:
            self._fingerprint |= parts
        elif part := fingerprint.difference(self._fingerprint, parts):
            raise ModelError(
                f"The checkpoint {self._path} belongs to another run: there is a mismatch in "
                f"{part}. Repeat the call that wrote it to resume. {archive.REMEDY}"
            )

    def begin(self, run: Run, stand: Stand, probe: tuple[Array, Array]) -> None:
        """Claim the oracles too, at `probe` if the file is new, and then make the first save."""
        self._probe = self._probe or probe
        self.claim(fingerprint.of_functions(run, *self._probe))
        archive.sweep(self._path)
        if self.saved is None:
            try:
                self._write(stand)
            except OSError as error:
                raise self._unwritable(error) from error
        self._begun = True

    def save_if_due(self, stand: Stand) -> None:
        if self._pace.due:
            self.save(stand)

    def save(self, stand: Stand) -> None:
        """A save that fails costs neither the run nor the last good file, and is tried again."""
        if not self._begun or stand is self.saved:
            return
        try:
            self._write(stand)
        except OSError as error:
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"The checkpoint {self._path} could not be saved: {error.strerror or error}. "
                    "The run goes on, the file keeps its last good state, and saving resumes "
                    "once the disk allows it.",
                    RuntimeWarning,
                    stacklevel=2,
                )

    def _write(self, stand: Stand) -> None:
        content = {
            "fingerprint": tuple(self._fingerprint.items()),
            "probe": self._probe,
            "rows": stand.rows,
            "state": stand.state,
        }
        with self._pace.turn():
            archive.write(self._path, content)
        self.saved = stand

    def _load(self) -> None:
        content = archive.read(self._path)
        try:
            self._fingerprint = dict(content["fingerprint"])
            self._probe = content["probe"]
            self.saved = Stand(content["state"], int(content["rows"]))
        except (KeyError, TypeError, ValueError) as error:
            raise archive.damaged(self._path, error) from error

    def _unwritable(self, error: OSError) -> ModelError:
        return ModelError(
            f"The checkpoint {self._path} cannot be written: {error.strerror or error}. "
            "Pass the path of a file in a directory that exists and that you can write to."
        )

"""Save a run as it goes, and take it up again."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from isopt._errors import ModelError
from isopt._evaluation.run import Run
from isopt._runtime import archive, fingerprint, migration, portable
from isopt._runtime.pace import Pace
from isopt._runtime.stand import Stand, limits, resumed
from isopt._solver.method import Method
from isopt._types import Array


class Checkpoint:
    """The file at `path`. An old one is kept until `begin` has shown it to be this run's."""

    def __init__(self, path: Path, method: Method[Any]) -> None:
        self._path, self._method = path, method
        self._pace = Pace()
        self._begun = self._warned = False
        self._fingerprint: dict[str, Any] = {}
        self._probe: tuple[Array, Array] | None = None  # the theta and mu of the stored batch
        self._saved: Stand | None = None  # what the file holds
        self._found: tuple[archive.Archive, dict[str, Any]] | None = None  # until it is resumed
        try:
            archive.check_writable(path)
        except OSError as error:
            raise self._unwritable(error) from error
        if path.exists():
            file = archive.read(path)
            with self._reading():
                tree = migration.content(file) if file.version == 1 else file.portable()
                self._fingerprint, self._probe = dict(tree["fingerprint"]), tree["probe"]
            self._found = file, tree

    @property
    def seed(self) -> int | None:
        """The seed of the saved run, if there is one."""
        return self._fingerprint.get("seed")

    def claim(self, parts: dict[str, Any]) -> None:
        """Check these parts against the file's fingerprint, and add those that it lacks."""
        if part := fingerprint.difference(self._fingerprint, parts):
            raise ModelError(
                f"The checkpoint {self._path} belongs to another run: there is a mismatch in "
                f"{part}. Repeat the call that wrote it to resume. {archive.REMEDY}"
            )
        self._fingerprint = parts | self._fingerprint

    def resume(self, run: Run) -> Stand | None:
        """The saved run, with its rows counted as spent; None if the file is new."""
        if self._found is not None:
            (file, tree), self._found = self._found, None
            with self._reading():
                tree = migration.migrated(run, tree) if file.version == 1 else tree
                self._saved = resumed(self._method, run, tree, file.engine())
        return self._saved

    def begin(self, run: Run, stand: Stand, probe: tuple[Array, Array]) -> None:
        """Claim the oracles too, at `probe` if the file has none, and then make the first save."""
        self._probe = self._probe or probe
        self.claim(fingerprint.of_functions(run, *self._probe))
        archive.sweep(self._path)
        if self._saved is None:
            try:
                self._write(run, stand)
            except OSError as error:
                raise self._unwritable(error) from error
        self._begun = True

    def save_if_due(self, run: Run, stand: Stand) -> None:
        if self._pace.due:
            self.save(run, stand)

    def save(self, run: Run, stand: Stand, stopped: bool = False) -> None:
        """A save that fails costs neither the run nor the last good file, and is tried again.

        Args:
            stopped: The run was stopped, so a new file is made even if no oracle has answered.
        """
        if stand is self._saved or not (self._begun or stopped and self._saved is None):
            return
        try:
            self._write(run, stand)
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

    def _write(self, run: Run, stand: Stand) -> None:
        with self._pace.turn():
            textbook = portable.of_textbook(stand.state)
            tree = {
                "fingerprint": self._fingerprint,
                "probe": self._probe,
                "rows": stand.rows,
                "spared": stand.spared,
                "limits": limits(run),
                "finished": stand.finished,
                **portable.of_outcome(stand.outcome(self._method, run)),
                "textbook": textbook,
            }
            archive.write(self._path, tree, None if textbook else (stand.state, stand.inherited))
        self._saved = stand

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise archive.damaged(self._path, error) from error

    def _unwritable(self, error: OSError) -> ModelError:
        return ModelError(
            f"The checkpoint {self._path} cannot be written: {error.strerror or error}. "
            "Pass the path of a file in a directory that exists and that you can write to."
        )

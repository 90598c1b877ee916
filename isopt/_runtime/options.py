"""The keywords of `solve` that say how to run, checked and with their defaults filled in."""

from __future__ import annotations

import math
import numbers
import os
import sys
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from isopt._errors import ModelError

DEFAULT_SAMPLES = 10**6  # about a second with a vectorised oracle
DEFAULT_SAMPLES_WITH_TOL = 10**8  # rarely reached, yet a hopeless `tol` still ends


class Options:
    """How long to run, where, and what to show and save meanwhile."""

    def __init__(
        self,
        samples: Any = None,
        tol: Any = None,
        time_limit: Any = None,
        seed: Any = None,
        executor: Any = None,
        checkpoint: Any = None,
        verbose: Any = False,
        confidence: Any = None,
    ) -> None:
        self.tol = _positive("tol", tol, "a gap in the objective's units, such as tol=1e-3")
        self.time_limit = _positive("time_limit", time_limit, "seconds, such as time_limit=60")
        self.samples = _budget(samples, self.tol, self.time_limit)
        self.executor = _executor(executor)
        self.checkpoint = _path(checkpoint)
        self.verbose = _flag("verbose", verbose)
        self.confidence = _confidence(confidence)
        self.seed = _seed(seed)  # last, so that a refused call leaves a Generator as it was


def is_dask_client(executor: object) -> bool:
    """Whoever holds a Client has imported `distributed`, so this never imports it."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def _is_number(value: object, kind: type = numbers.Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _positive(name: str, value: Any, meaning: str) -> float | None:
    if value is None:
        return None
    if isinstance(value, np.ndarray) and value.ndim == 0:  # as CVXPY gives scalar values
        value = value.item()
    if not (_is_number(value) and 0 < value < math.inf):
        raise ModelError(
            f"`{name}` must be a positive, finite number, not {value!r}. "
            f"Give {meaning}, or leave it out."
        )
    return float(value)


def _budget(samples: Any, tol: float | None, time_limit: float | None) -> float:
    count = _positive("samples", samples, "a count of rows, such as samples=1_000_000")
    if count is None:
        if time_limit is not None:
            return math.inf
        return DEFAULT_SAMPLES if tol is None else DEFAULT_SAMPLES_WITH_TOL
    if not math.isclose(count, round(count)):
        raise ModelError(
            f"`samples` must be a whole number, not {samples!r}. Try samples={math.ceil(count)}."
        )
    return round(count)


def _confidence(confidence: Any) -> float | None:
    if confidence is not None and not (_is_number(confidence) and 0 < confidence < 1):
        raise ModelError(
            f"`confidence` must be a probability strictly between 0 and 1, not {confidence!r}. "
            "Try confidence=0.95, or leave it out to let each limit bind at its estimate."
        )
    return None if confidence is None else float(confidence)


def _executor(executor: Any) -> Any:
    if is_dask_client(executor) and executor.asynchronous:
        raise ModelError("`executor` is an asynchronous Dask Client. Pass a blocking one.")
    if executor is None or isinstance(executor, Executor) or is_dask_client(executor):
        return executor
    raise ModelError(
        f"`executor` must be a concurrent.futures.Executor or a Dask Client, not {executor!r}. "
        "For four processes, pass concurrent.futures.ProcessPoolExecutor(4)."
    )


def _path(checkpoint: Any) -> Path | None:
    if checkpoint is None:
        return None
    if not (isinstance(checkpoint, str | bytes | os.PathLike) and os.fspath(checkpoint)):
        raise ModelError(
            f"`checkpoint` must be the path of a file, not {checkpoint!r}. Try 'run.npz'."
        )
    # Resolved now: an oracle may change directory, and a save must not replace a symbolic link.
    return Path(os.path.realpath(os.path.expanduser(os.fsdecode(checkpoint))))


def _flag(name: str, value: Any) -> bool:
    if not (value is None or isinstance(value, numbers.Integral | np.bool_)):
        raise ModelError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def _seed(seed: Any) -> int | None:
    if seed is None:
        return None
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if not (_is_number(seed, numbers.Integral) and seed >= 0):
        raise ModelError(
            f"`seed` must be a non-negative integer or a numpy.random.Generator, not {seed!r}. "
            "Try seed=0."
        )
    return int(seed)

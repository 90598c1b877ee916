"""What runs on a worker, and what travels to it and back.

The oracles and their data are pickled once, and each worker process keeps them under a token. A
worker that lacks them, because it is new or has been restarted, says so, and that job is sent
again with them. So no worker holds anything that the run would miss.
"""

from __future__ import annotations

import contextlib
import copy
import pickle
import threading
import traceback
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from isopt._errors import ModelError, OracleError
from isopt._evaluation.program import Stream

KEPT = 4  # models that a worker remembers, so that a few solves at once can share a pool

Streams = tuple[Stream, ...]
Function = Callable[[Streams, Any], Any]

_models: OrderedDict[str, Streams] = OrderedDict()  # by token, the least recently used first
_lock = threading.Lock()  # a worker may run several threads


@dataclass(frozen=True, eq=False)
class Job:
    """`function(streams, task)`, where `payload` unpickles to the streams that `token` names."""

    function: Function
    task: Any
    token: str
    payload: bytes | None


class Missing:
    """The reply of a worker that does not know a job's token."""


@dataclass(frozen=True, eq=False)
class Failure:
    """The reply to a job that raised. It survives pickling, whatever the exception was."""

    error: OracleError | KeyboardInterrupt
    cause: BaseException | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        cause = b""
        with contextlib.suppress(Exception):
            cause = cloudpickle.dumps(self.cause)
        return _rebuild, (self.error, cause)


def _rebuild(error: OracleError | KeyboardInterrupt, cause: bytes) -> Failure:
    try:
        return Failure(error, pickle.loads(cause))
    except Exception:  # the traceback in the message has to do
        return Failure(error)


def pack(streams: Streams) -> bytes:
    """The payload. Lambdas and a notebook's functions go by value."""
    try:
        return cloudpickle.dumps(streams)
    except Exception as error:
        terms = (term for stream in streams for term in stream.terms)
        culprits = (f"The oracle of {term.name}" for term in terms if not _pickles(term))
        raise ModelError(
            f"{next(culprits, 'A source')} cannot be sent to the executor's workers: {error}. "
            "Open locks, files and connections inside the function that uses them, or pass a "
            "ThreadPoolExecutor, which needs no pickling."
        ) from error


def _pickles(value: Any) -> bool:
    try:
        cloudpickle.dumps(value)
    except Exception:
        return False
    return True


def attempt(work: Callable[..., Any], *arguments: Any) -> Any:
    """`work(*arguments)`, or the Failure that it ends in."""
    try:
        with np.errstate(all="ignore"):  # as in the solver, which judges what comes of it
            return work(*arguments)
    except KeyboardInterrupt:  # a terminal sends Ctrl-C to the workers too
        return Failure(KeyboardInterrupt())
    except BaseException as error:
        if isinstance(error, OracleError):  # the solver recovers from some kinds
            sent, cause = copy.copy(error), error.__cause__
        else:
            sent, cause = OracleError(f"A worker raised {error!r}."), error
        remote = "".join(traceback.format_exception(cause or error)).rstrip()
        sent.args = (f"{sent}\n\nOn the worker:\n{remote}",)
        return Failure(sent, cause)


def serve(job: Job) -> Any:
    """The job's result, a Failure, or Missing."""
    return attempt(_run, job)


def _run(job: Job) -> Any:
    with _lock:
        if job.token not in _models:
            if job.payload is None:
                return Missing()
            _models[job.token] = _unpack(job.payload)
            if len(_models) > KEPT:
                _models.popitem(last=False)
        _models.move_to_end(job.token)
        streams = _models[job.token]
    return job.function(streams, job.task)


def _unpack(payload: bytes) -> Streams:
    try:
        return pickle.loads(payload)
    except Exception as error:
        raise OracleError(
            f"A worker could not load the oracles and sources: {error!r}. Make sure that the "
            "workers can import the same modules as this process."
        ) from error

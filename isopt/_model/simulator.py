"""The user's function as a rule of the tape, with forward differences where it has no gradient."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from isopt._autodiff.rule import Factors, Rule, Values
from isopt._evaluation.oracle import evaluate
from isopt._evaluation.program import Term
from isopt._types import Array

# A difference steps by this share of an entry. It is a few times the root of the arithmetic's
# precision, and no more than the round-off with which a projected point meets its rows.
DOUBLE_STEP, SINGLE_STEP = 2.0**-24, 2.0**-10
SMALL = 1e-3  # an entry that may pass through zero steps as one of at least this size
ZERO = 1e-9  # an entry below this says nothing about its units


@dataclass(eq=False)
class _Batch:
    """What is known of the function at one point, on one batch of draws."""

    point: Array
    x: Array
    readers: set[int] = field(default_factory=set)
    values: Array | None = None
    gradients: list[Array] | None = None


class Simulator:
    """A function of a point and a draw. Terms that hold it share one call on each batch."""

    def __init__(self, term: Term, differenced: bool) -> None:
        self.term, self.differenced = term, differenced
        self.size = max((argument.columns.stop for argument in term.arguments), default=0)
        self.confine(np.full(self.size, -np.inf), np.full(self.size, np.inf))

    @property
    def cost(self) -> int:
        """The rows that `value` is asked for, for one draw's value and gradient."""
        return 1 + self.size * self.differenced

    def confine(self, low: Array, high: Array) -> None:
        """Begin a run, whose differences stay within these bounds."""
        self._low, self._high = low, high
        self._batches: dict[int, _Batch] = {}  # the last of each thread

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_batches": {}}

    def values(self, point: Array, x: Array, reader: int) -> Array:
        """The function's values. A reader that asks again is asking anew."""
        batch = self._batch(point, x)
        if reader in batch.readers:
            batch.readers, batch.values, batch.gradients = set(), None, None
        batch.readers.add(reader)
        return self._values(batch)

    def gradients(self, point: Array, x: Array) -> list[Array]:
        """An array (rows, size) for each variable."""
        batch = self._batch(point, x)
        if batch.gradients is None and self.differenced:
            slopes = self._differences(batch)
            batch.gradients = [slopes[:, argument.columns] for argument in self.term.arguments]
        elif batch.gradients is None:
            batch.gradients = evaluate(self.term, "grad", point, x).gradients
        return batch.gradients

    def _batch(self, point: Array, x: Array) -> _Batch:
        last = self._batches.get(thread := threading.get_ident())
        if last is None or not (np.array_equal(last.point, point) and np.array_equal(last.x, x)):
            last = self._batches[thread] = _Batch(point, x.copy())
        return last

    def _values(self, batch: _Batch) -> Array:
        if batch.values is None:
            batch.values = self._call(batch.point, batch.x)
        return batch.values

    def _call(self, point: Array, x: Array) -> Array:
        values = evaluate(self.term, "value", point, x).values
        assert values is not None
        return values[:, 0]

    def _differences(self, batch: _Batch) -> Array:
        values, slopes = self._values(batch), np.zeros((len(batch.x), self.size))
        for column, end in enumerate(self._ends(batch.point, _in_single_precision(values))):
            moved = batch.point.copy()
            moved[column] = end
            change, step = self._call(moved, batch.x) - values, end - batch.point[column]
            if step:  # else the bounds pin this entry
                slopes[:, column] = change / step
        return slopes

    def _ends(self, point: Array, single: bool) -> Array:
        """Where each entry steps to: up, unless there is more room below."""
        low, high, size = self._low, self._high, np.abs(point)
        floor = np.minimum(np.where((size < ZERO) | single, 1.0, SMALL), high - low)
        size = np.where((low > 0) | (high < 0), size, np.maximum(size, floor))
        step = size * (SINGLE_STEP if single else DOUBLE_STEP)
        up = (point + step <= high) | (high - point >= point - low)
        return np.clip(point + np.where(up, step, -step), low, high)


def _in_single_precision(values: Array) -> bool:
    """Whether the values fit in 24 bits and some need over 16, unlike counts and round numbers."""
    mantissas = np.frexp(values)[0]
    return not np.any(mantissas * 2.0**24 % 1) and bool(np.any(mantissas * 2.0**16 % 1))


@dataclass(eq=False)
class Simulate(Rule):
    """One tape's use of a simulator. Its arguments are the variables, then the draw."""

    simulator: Simulator

    def value(self, args: Values) -> Array:
        return _as_the_user_expects(self.simulator.values, args, id(self)).copy()

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        shape = args[k].shape[1:]
        gradient = _as_the_user_expects(self.simulator.gradients, args)[k]
        widened = (np.reshape(f, np.shape(f) + (1,) * len(shape)) for f in factors)
        return (*widened, gradient.reshape((len(gradient), *shape), order="F"))


def _as_the_user_expects(method: Callable[..., Any], args: Values, *more: Any) -> Any:
    """Call it under NumPy's default handling of invalid numbers, which the tape has changed."""
    *variables, x = args
    point = np.concatenate([np.zeros(0), *(v[0].ravel(order="F") for v in variables)])
    with np.errstate(all="warn", under="ignore"):
        return method(point, x, *more)

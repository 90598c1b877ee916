"""Rules that run along one axis of their argument, as along a path through time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from isopt._autodiff.rule import Factors, Multilinear, Rule, Shape, Values, collapse
from isopt._types import Array


@dataclass
class Running(Rule):
    """Each entry of the result reads the argument's entries up to its own, along `axis`."""

    shape: Shape
    axis: int

    def _lines(self, array: Array) -> Array:
        """The array with that axis and its last exchanged, which also undoes this."""
        return array.swapaxes(self.axis + 1, -1)

    def _both(self, factors: Factors, args: Values) -> tuple[Array, ...]:
        return np.broadcast_arrays(*map(self._lines, (collapse(factors, self.shape), args[0])))


class Cumsum(Multilinear, Running):
    """Running sums."""

    def value(self, args: Values) -> Array:
        return np.cumsum(args[0], self.axis + 1)

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        outer = self._lines(collapse(factors, self.shape))
        return (self._lines(np.cumsum(outer[..., ::-1], -1)[..., ::-1]),)


class Cummax(Running):
    """Running maxima. The last of equals wins, so a drawdown of zero is flat."""

    def value(self, args: Values) -> Array:
        return np.maximum.accumulate(args[0], self.axis + 1)

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        outer, x = self._both(factors, args)
        # Each line begins with a record, so the lines may stand end to end.
        records = np.flatnonzero(~(x < np.maximum.accumulate(x, -1)))
        inner = np.zeros(x.size)
        inner[records] = np.add.reduceat(outer.ravel(), records, dtype=float)
        return (self._lines(inner.reshape(x.shape)),)


class Cumprod(Running):
    """Running products. The slope takes no quotient, so a factor may be zero."""

    def value(self, args: Values) -> Array:
        return np.multiply.accumulate(args[0], self.axis + 1)

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        outer, x = self._both(factors, args)
        inner = outer.astype(float)
        for step in reversed(range(x.shape[-1] - 1)):
            inner[..., step] += inner[..., step + 1] * x[..., step + 1]
        inner[..., 1:] *= np.cumprod(x[..., :-1], -1)
        return (self._lines(inner),)

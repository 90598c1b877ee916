"""What a tape asks of a rule, and the rules that act entry by entry.

Every value has a leading axis of draws, of length 1 where it does not depend on the draw. The
derivative of the loss in a value travels as a list of factors that broadcast to it, so that signs
and scalars meet each other before they meet an array with a row for each draw.
"""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from isopt._types import Array

Shape = tuple[int, ...]
Values = Sequence[Any]  # arrays; a constant side of a matrix product may be sparse
Factors = tuple[Any, ...]


def collapse(factors: Factors, shape: Shape) -> Array:
    """The product of the factors, smallest first, with the shape (rows or 1, *shape)."""
    product = reduce(operator.mul, sorted(factors, key=lambda factor: factor.size))
    if product.shape[1:] == shape:
        return product
    return np.broadcast_to(product, (len(product), *shape))


class Rule(ABC):
    """One operation: its value, and the chain rule through it."""

    multilinear = False  # a scalar factor of any argument may be applied to the result instead
    floors: tuple[float, ...] = ()  # where the domain of each leading argument begins

    @abstractmethod
    def value(self, args: Values) -> Array:
        """The result, for all draws at once."""

    @abstractmethod
    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        """The derivative of the loss in argument k, from that in the result."""

    def reads(self, k: int, count: int) -> Sequence[int]:
        """The arguments, out of `count`, whose values `pull(k, ...)` needs."""
        return range(count)


class Multilinear(Rule):
    """A rule that is linear in each argument."""

    multilinear = True

    def reads(self, k: int, count: int) -> Sequence[int]:
        return [j for j in range(count) if j != k]


@dataclass
class Add(Rule):
    """A sum of arguments of one shape, each added or subtracted."""

    signs: tuple[float, ...]

    def value(self, args: Values) -> Array:
        first = self.signs.index(max(self.signs))
        total = args[first] if self.signs[first] > 0 else -args[first]
        for k, (sign, arg) in enumerate(zip(self.signs, args, strict=True)):
            if k != first:
                total = total + arg if sign > 0 else total - arg
        return total

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        return (*factors, np.float64(self.signs[k]))

    def reads(self, k: int, count: int) -> Sequence[int]:
        return ()


class Multiply(Multilinear):
    """The entrywise product of two arguments."""

    def value(self, args: Values) -> Array:
        return args[0] * args[1]

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        return (*factors, args[1 - k])


@dataclass
class Entrywise(Rule):
    """A function of arguments of one shape, with its slope in each that may hold variables."""

    function: Callable[..., Array]
    slopes: tuple[Callable[..., Any], ...] = ()
    floors: tuple[float, ...] = ()

    def value(self, args: Values) -> Array:
        return self.function(*args)

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        return (*factors, self.slopes[k](*args))


@dataclass
class Choose(Rule):
    """The entrywise maximum or minimum. The last of equals wins, so `pos` is flat at 0."""

    best: np.ufunc
    beats: np.ufunc

    def value(self, args: Values) -> Array:
        return reduce(self.best, args)

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        wins = [~self.beats(earlier, args[k]) for earlier in args[:k]]
        wins += [self.beats(args[k], later) for later in args[k + 1 :]]
        return (*factors, reduce(operator.and_, wins))

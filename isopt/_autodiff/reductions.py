"""Rules that reduce some axes of their argument to one number."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from isopt._autodiff.rule import Factors, Multilinear, Rule, Shape, Values, collapse
from isopt._types import Array


class Axes:
    """The axes that a reduction takes from the shape `source`, which leaves `target`."""

    def __init__(self, source: Shape, axis: int | tuple[int, ...] | None, target: Shape) -> None:
        every = np.arange(len(source))
        taken = (every if axis is None or not source else every[np.atleast_1d(axis)]).tolist()
        kept = [i for i in range(len(source)) if i not in taken]
        self.target = target
        self.taken = tuple(i + 1 for i in taken)
        self.ones = tuple(1 if i in taken else length for i, length in enumerate(source))
        # Reversed, so that a line runs through the taken axes in Fortran order, as CVXPY's do.
        self.order = (0, *(i + 1 for i in kept + taken[::-1]))
        self.inverse = tuple(np.argsort(self.order).tolist())
        self.moved = tuple(source[i - 1] for i in self.order[1:])
        self.lined = (*(source[i] for i in kept), math.prod(source[i] for i in taken))

    def lines(self, array: Array) -> Array:
        """The array with the taken axes merged into its last."""
        return array.transpose(self.order).reshape(len(array), *self.lined)

    def restore(self, lines: Array) -> Array:
        """The inverse of `lines`."""
        return lines.reshape(len(lines), *self.moved).transpose(self.inverse)

    def spread(self, factors: Factors) -> Array:
        """A derivative in the result, shaped so that it broadcasts along the taken axes."""
        outer = collapse(factors, self.target)
        return outer.reshape(len(outer), *self.ones)


@dataclass
class Total(Multilinear):
    """A sum over some axes."""

    axes: Axes

    def value(self, args: Values) -> Array:
        return args[0].sum(self.axes.taken).reshape(len(args[0]), *self.axes.target)

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        return (self.axes.spread(factors),)


@dataclass
class Reduce(Rule):
    """A function of the last axis of an array, and its slope, applied to any axes."""

    axes: Axes
    function: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    floors: tuple[float, ...] = ()

    def value(self, args: Values) -> Array:
        return self.function(self.axes.lines(args[0])).reshape(len(args[0]), *self.axes.target)

    def pull(self, k: int, factors: Factors, args: Values) -> Factors:
        return self.axes.spread(factors), self.axes.restore(self.slope(self.axes.lines(args[0])))

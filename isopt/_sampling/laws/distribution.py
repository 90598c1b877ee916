"""What isopt knows about a SciPy law, whichever of SciPy's interfaces it came through."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from isopt._sampling.blocks import Law, Table
from isopt._types import Array, Mask

# The tail beyond this score is 5e-304: just under 1e-300, the last that a float resolves well.
MAX_SCORE = 37.25

# Draws stop at this size, which leaves room to add a few without overflow.
HUGE = 1e300

# The log ratio of a draw that P cannot make. Its weight is 0, yet differences of it are not NaN.
LOG_ZERO = -1e4


@contextmanager
def quiet() -> Iterator[None]:
    """Silence SciPy, whose laws warn freely far out in their tails."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


class Distribution(ABC):
    """A law of one number or one array."""

    name: str  # for messages
    shape: tuple[int, ...]  # of one draw
    scores: int  # the standard normals that one draw is a map of
    discrete = False
    singular = False  # it lies in a proper subspace, and so has no density

    @abstractmethod
    def from_scores(self, scores: Array) -> Array:
        """A new array of shape (rows, *shape), from one of shape (rows, scores)."""

    @property
    def foreign(self) -> bool:
        """Whether `from_scores` may call the law's own methods."""
        return False

    def apart(self) -> Law | None:
        """The law with these marginals and a score for each, if they are known and continuous."""
        return None

    def log_density(self, x: Array) -> Array:
        """The logarithm of the density or mass at each draw, with shape (rows,)."""
        raise NotImplementedError  # a singular law has none, and a copula's is never asked for

    def edges(self, coordinate: int) -> Array:
        """The finite points where a coordinate's support may begin or end."""
        return np.empty(0)

    def supports(self, coordinate: int, values: Array) -> Mask:
        """Which of these values a coordinate can take."""
        return np.ones(len(values), dtype=bool)

    def support(self) -> tuple[Array | float, Array | float]:
        """Bounds that broadcast to one draw."""
        return -np.inf, np.inf

    def expectation(self) -> Array | None:
        """The exact mean, in the shape of one draw; None unless it is known and finite."""
        return None

    def atoms(self) -> tuple[Table, ...] | None:
        """The law of each coordinate, if they are independent and discrete."""
        return None

    def law(self) -> Law:
        """This law as the solver sees it."""
        facts = self.expectation, self.atoms, self.support(), self.foreign, self.apart
        return Law(self.shape, self.scores, self.from_scores, *facts)

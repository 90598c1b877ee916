"""The independent pieces that one draw is made of, as the solver sees them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from isopt._types import Array


def _unknown() -> None:
    return None


@dataclass(frozen=True, eq=False)
class Law:
    """A law as a map from independent standard normal scores."""

    shape: tuple[int, ...]  # of one draw, whose coordinates are counted in C order
    scores: int
    from_scores: Callable[[Array], Array]  # (rows, scores) -> (rows, *shape), always a new array
    # The exact mean, in the shape of one draw; None unless it is known and finite.
    mean: Callable[[], Array | None] = _unknown
    # The law of each coordinate, with its values in increasing order; None unless the coordinates
    # are independent and discrete. Coordinate j is then an increasing function of score j alone.
    atoms: Callable[[], tuple[Table, ...] | None] = _unknown
    support: tuple[Array | float, Array | float] = (-np.inf, np.inf)  # broadcasts to one draw
    foreign: bool = False  # `from_scores` may call the law's own methods, which a user may write
    # The law with the same marginals, where coordinate j is a continuous function of score j alone.
    apart: Callable[[], Law | None] = _unknown
    widened: bool = False  # it reaches its own tails, and a mixture would only upset its balance
    # Where a draw is a row of a table plus a function of the scores, those two. A sampler that
    # picks the row itself learns which rows matter, and no shift of the scores can do that.
    parts: tuple[Table, Callable[[Array], Array]] | None = None


@dataclass(frozen=True, eq=False)
class Table:
    """A law on the rows of an array."""

    data: Array  # (count, *shape)
    probabilities: Array  # positive, and summing to 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[1:]

    @property
    def support(self) -> tuple[Array, Array]:
        return self.data.min(axis=0), self.data.max(axis=0)

    def mean(self) -> Array:
        return np.tensordot(self.probabilities, self.data, 1)


class Samplers(Protocol):
    """A family P_mu of samplers for one law P. Here mu is flat, in Fortran order."""

    shape: tuple[int, ...]  # of one draw
    noise: int  # the standard normals that one draw is a map of; 0 if it draws from `rng`
    law: Law | Table | None  # P itself, where it is known
    foreign: bool  # it may call a user's code, beyond what `law` does

    def neutral(self) -> Array:
        """The valid mu to start from: the one nearest to plain sampling."""

    def draw(self, mu: Array, noise: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """One draw for each row of `noise`, and log(dP/dP_mu) at each."""

    def log_ratio(self, x: Array, mu: Array) -> Array:
        """log(dP/dP_mu), with shape (rows,)."""

    def grad_log_ratio(self, x: Array, mu: Array) -> Array:
        """Its gradient in mu, with shape (rows, mu.size)."""

    def information(self, mu: Array) -> Array | None:
        """Fisher's information, as a diagonal or a matrix; None where it has no closed form."""


@dataclass(frozen=True, eq=False)
class Chosen:
    """A family that the user chose, and where its mu stands among the columns of M."""

    samplers: Samplers
    columns: slice

    @property
    def shape(self) -> tuple[int, ...]:
        return self.samplers.shape


Block = Law | Table | Chosen


def tables_of(blocks: Iterable[Block]) -> list[Table]:
    """The tables whose rows the default sampler picks, in order."""
    found = (b.parts[0] if isinstance(b, Law) and b.parts else b for b in blocks)
    return [block for block in found if isinstance(block, Table)]


def target(block: Block | Samplers) -> Law | Table | None:
    """The law that a block stands for, whichever sampler draws it; None for a user's family."""
    if isinstance(block, Law | Table):
        return block
    return block.samplers.law if isinstance(block, Chosen) else block.law


def exact_mean(block: Block | Samplers) -> Array | None:
    """The mean of a block's law, in the shape of one draw; None unless it is known and finite."""
    law = target(block)
    return None if law is None else law.mean()


def is_foreign(block: Block) -> bool:
    """Whether to draw it may run a user's code, or SciPy's laws. Neither is safe on threads."""
    if isinstance(block, Chosen) and block.samplers.foreign:
        return True
    return isinstance(law := target(block), Law) and law.foreign

"""The independent pieces that one draw is made of, as the solver sees them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from isopt._types import Array


@dataclass(frozen=True, eq=False)
class Law:
    """A law as a map from independent standard normal scores."""

    shape: tuple[int, ...]  # of one draw: () or (r,)
    scores: int
    from_scores: Callable[[Array], Array]  # (rows, scores) -> (rows, *shape), always a new array


@dataclass(frozen=True, eq=False)
class Table:
    """A law on the rows of an array."""

    data: Array  # (count,) or (count, r)
    probabilities: Array  # positive, and summing to 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[1:]


class Samplers(Protocol):
    """A family P_mu of samplers for one law P. Here mu is flat, in Fortran order."""

    shape: tuple[int, ...]  # of one draw
    noise: int  # the standard normals that one draw is a map of; 0 if it draws from `rng`
    law: Law | Table | None  # P itself, where it is known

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

"""The scalar quantities that a program holds, and the value of each on weighted draws."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from isopt._evaluation.oracle import Key
from isopt._evaluation.program import Program, Window
from isopt._evaluation.run import Run
from isopt._types import Array, Mask


class Quantity(NamedTuple):
    """One entry of a term. With thresholds at zero, a tail term's oracle gives the loss itself."""

    name: str
    stream: int
    place: int  # among the stream's entries
    kind: Literal["mean", "cvar", "quantile", "probability"]
    probability: float = np.nan  # of the tail of a CVaR or a quantile
    threshold: int = -1  # its column
    closed: bool = False
    known: bool = False  # a mean for which the oracle gives the exact value on every draw

    def holds(self, losses: Array) -> Mask:
        """The draws in a probability's event."""
        return losses >= 0 if self.closed else losses > 0


class Oracles(NamedTuple):
    """The program's value oracles at a fixed point."""

    run: Run
    point: Array
    windows: tuple[tuple[Window | None, ...], ...]  # for each stream; only the scales are read

    def losses(self, stream: int, draws: tuple[Array, ...], key: Key) -> Array:
        """With shape (the stream's entries, rows). The caller counts the rows."""
        windows = self.windows[stream]
        outputs = self.run.evaluator.raw(stream, "value", self.point, draws, key, windows)
        return np.vstack([output.values.T for output in outputs if output.values is not None])


def quantities(program: Program) -> list[Quantity]:
    """In the order of the vector of expectations."""
    found = []
    for index, stream in enumerate(program.streams):
        for term, entries in zip(stream.terms, stream.entries, strict=True):
            name, tail = term.name.removeprefix("tail of "), term.tail
            for k, place in enumerate(range(entries.start, entries.stop)):
                own = Quantity(name, index, place, "mean", known=term.mean is not None)
                if tail is not None:
                    column = tail.thresholds.start + k
                    own = Quantity(*own[:3], tail.kind, tail.probability, column, tail.closed)
                found.append(own)
    return found


def order_statistic(
    losses: Array, weights: Array, probability: float, closed: bool, exact: bool = False
) -> tuple[float, bool]:
    """The loss that this much weight lies beyond, and whether it is an atom of the law.

    Unless the draws are the `exact` law, it is interpolated between those that are no atoms. That
    removes a bias of up to half a draw, which is as large as a balanced net's whole error.
    """
    order = np.argsort(-losses)
    levels, weights = losses[order], weights[order] / probability
    masses = np.cumsum(weights)
    slack = len(losses) * np.finfo(float).eps + 1e-15 / probability * (probability > 1e-9)
    place = min(int(masses.searchsorted(1 - slack if closed else 1 + slack)), len(levels) - 1)
    level = levels[place]
    if exact or np.count_nonzero(levels[max(place - 1, 0) : place + 2] == level) > 1:
        return float(level), True
    return float(np.interp(1.0, masses - weights / 2, levels)), False


def mean_excess(losses: Array, weights: Array, level: float, probability: float) -> float:
    """What a CVaR adds to its threshold."""
    beyond = losses > level
    return float((weights[beyond] / probability) @ (losses[beyond] - level))

"""Independent draws for the textbook methods, and the oracles' output on them.

A step may be a single draw, so noise is made a page of steps at a time. Each page and each
generator is a function of the seed and the step's number alone.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from isopt._evaluation import oracle
from isopt._evaluation.evaluator import Outputs
from isopt._evaluation.outputs import combined_gradients
from isopt._evaluation.run import Run
from isopt._evaluation.tails import hinged
from isopt._sampling import rows
from isopt._sampling.blocks import Block, Chosen, Law, Table
from isopt._types import Array

Key = tuple[int, ...]
Maker = Callable[[np.random.Generator, int], Array]  # so many rows of draws, or of their noise


class Batches:
    """One stream's batches for one purpose. The purposes are independent of each other.

    Args:
        page: The steps in a page.
        plain: Whether to draw from the law itself, whatever mu is.
    """

    def __init__(
        self, run: Run, stream: int, purpose: int, batch: int, page: int, plain: bool
    ) -> None:
        self._evaluator, self._stream, self._batch = run.evaluator, stream, batch
        self._key = run.seed, purpose, stream
        self._columns = run.program.theta.size
        self._own = run.program.streams[stream]
        self._weights = run.program.weights[run.program.stream_entries[stream]]
        blocks, self.terms = self._own.blocks, self._own.terms
        self.chosen = [(i, block) for i, block in enumerate(blocks) if isinstance(block, Chosen)]
        self._draws = [
            _drawer(block, (*self._key, index), batch, page, plain)
            for index, block in enumerate(blocks)
        ]
        self._direct = run.evaluator.workers is None and not any(t.noisy for t in self.terms)

    def draw(self, step: int, mu: Array) -> tuple[tuple[Array, ...], Array | None]:
        """Each block's draws, and their joint log ratio; None if they come from the law."""
        values, total = [], None
        for draw in self._draws:
            x, log_ratio = draw(step, mu)
            values.append(x)
            if log_ratio is not None:
                total = log_ratio if total is None else total + log_ratio
        return tuple(values), total

    def ask(self, kind: oracle.Kind, step: int, point: Array, values: tuple[Array, ...]) -> Outputs:
        """What each term's oracle returns. The caller counts the rows."""
        if not self._direct:
            return self._evaluator.outputs(self._stream, kind, point, values, (*self._key, step))
        return [
            hinged(term, oracle.evaluate(term, kind, point, oracle.select(term, values)))
            for term in self.terms
        ]

    def total(self, outputs: Outputs) -> Array:
        """The gradient of the stream's weighted terms, with one row for each draw."""
        parts, weights = outputs[0].gradients, self._weights
        if len(outputs) == 1 and parts and parts[0].shape[1] == self._columns:
            return parts[0] if weights[0] == 1 else weights[0] * parts[0]
        return combined_gradients(self._own, outputs, weights, self._batch, self._columns)


def _drawer(
    block: Block, key: Key, batch: int, page: int, plain: bool
) -> Callable[[int, Array], tuple[Array, Array | None]]:
    """(step, mu) -> one block's draws, and their log ratios if they have any."""
    law = block.samplers.law if isinstance(block, Chosen) else block
    if law is not None and (plain or law is block):
        draws = _paged(_maker(law), key, batch, page)
        return lambda step, mu: (draws(step), None)

    assert isinstance(block, Chosen)
    samplers, columns = block.samplers, block.columns
    noise = _paged(lambda rng, n: rng.standard_normal((n, samplers.noise)), key, batch, page)
    idle = np.random.default_rng(key)
    rng = (lambda step: idle) if samplers.noise else _generators(key)
    if plain:  # a user's family gives the law only through its samplers
        neutral = samplers.neutral()
        return lambda step, mu: samplers.draw(neutral, noise(step), rng(step))
    return lambda step, mu: samplers.draw(mu[columns], noise(step), rng(step))


def _maker(law: Law | Table) -> Maker:
    if isinstance(law, Law):
        return lambda rng, n: law.from_scores(rng.standard_normal((n, law.scores)))
    picker = rows.plain(law)
    return lambda rng, n: law.data[picker.pick(rng.random(n))]


def _paged(make: Maker, key: Key, batch: int, page: int) -> Callable[[int], Array]:
    """step -> its rows."""

    @functools.lru_cache(maxsize=1)
    def turn_to(number: int) -> Array:
        made = make(np.random.default_rng((*key, number, 1)), page * batch)
        return made.reshape(page, batch, *made.shape[1:])

    return lambda step: turn_to(step // page)[step % page]


def _generators(key: Key) -> Callable[[int], np.random.Generator]:
    """step -> its generator. Moving a counter is far quicker than seeding afresh."""
    bits = np.random.Philox(key)
    rng, state = np.random.Generator(bits), bits.state

    def at(step: int) -> np.random.Generator:
        state["state"]["counter"][-1] = step
        bits.state = state
        return rng

    return at

"""The search for draws that matter, but that the sampler does not reach."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from isopt._sampling.blocks import Block
from isopt._sampling.noise import Net
from isopt._sampling.sampler import Draws, Sampler, draw
from isopt._types import Array


@dataclass(frozen=True, eq=False)
class Finding:
    missed: float
    sampler: Sampler
    draws: Draws
    sizes: Array


def scout(
    blocks: tuple[Block, ...],
    sampler: Sampler,
    mu: Array,
    size_of: Callable[[tuple[Array, ...]], Array],
    rng: np.random.Generator,
    rows: int,
    reach: float,
    alternatives: Sequence[Array] = (),
) -> Finding:
    net = Net((int(rng.integers(2**32)),), 1 << (rows.bit_length() - 1))
    draws = draw(blocks, replace(sampler, mixture=None), mu, net, 0, net.rows)
    sizes = size_of(draws.values) * (reach == 0)
    return Finding(float(np.mean(sizes * np.exp(draws.log_ratio))), sampler, draws, sizes)

"""Rare on-off events as tables, whose rows a sampler can weigh one by one.

A second stage fails when any few of its parts fail together. Among normal scores each such
combination is a mode of its own, and no mixture finds them all. In a table it is a row.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from isopt._sampling.blocks import Block, Law, Table

MOST_STATES = 4  # of one part, such as up, derated and down
USUAL = 0.8  # the least chance of its commonest state, for the others to count as rare
MOST_ROWS = 2**8  # of one table: few enough for a batch to visit every row


def tabled(block: Block) -> list[Block]:
    """Tables for a law of rare events, whose columns side by side make its draw; else itself."""
    parts = block.atoms() if isinstance(block, Law) else None
    if not parts or not all(map(_is_rare_event, parts)):
        return [block]
    groups: list[list[Table]] = [[]]
    for part in parts:
        if math.prod(len(table.data) for table in (*groups[-1], part)) > MOST_ROWS:
            groups.append([])
        groups[-1].append(part)
    return [_product(group, block.shape if len(groups) == 1 else (-1,)) for group in groups]


def _is_rare_event(part: Table) -> bool:
    return len(part.data) <= MOST_STATES and part.probabilities.max() >= USUAL


def _product(parts: Sequence[Table], shape: tuple[int, ...]) -> Table:
    data = np.array(list(itertools.product(*(part.data for part in parts))), float)
    chances = np.prod(list(itertools.product(*(part.probabilities for part in parts))), axis=1)
    return Table(data.reshape(len(data), *shape), chances)

"""Rare on-off events as tables, whose rows a sampler weighs one by one.

A second stage fails when any few of its parts fail together. Among normal scores each such
combination is a mode of its own, and no mixture finds them all. With a table for each part, the
sampler makes every failure likelier, and so every combination.
"""

from __future__ import annotations

from isopt._sampling.blocks import Block, Law, Table

MOST_STATES = 4  # of one part, such as up, derated and down
USUAL = 0.8  # the least chance of its commonest state, for the others to count as rare


def tabled(block: Block) -> list[Block]:
    """A table for each entry of a law of rare events; or else the block itself."""
    parts = block.atoms() if isinstance(block, Law) else None
    return list(parts) if parts and all(map(_is_rare_event, parts)) else [block]


def _is_rare_event(part: Table) -> bool:
    return len(part.data) <= MOST_STATES and part.probabilities.max() >= USUAL

"""Which expectations see which draws."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from isopt._compiler.affine import end_to_end
from isopt._errors import ModelError
from isopt._evaluation.program import Stream, Term
from isopt._model import sources
from isopt._model.expectation import Expectation, Shared
from isopt._model.family import Family
from isopt._model.stated import Mean
from isopt._sampling.blocks import Block, Chosen
from isopt._sampling.outages import tabled

# A draw is known by the object that owns it, and by its place in that object's nested lists.
Key = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class _Group:
    keys: list[Key]
    expectations: list[Expectation]


class Draws:
    """The independent draws that some expectations read, grouped into streams."""

    def __init__(self, expectations: Sequence[Expectation]) -> None:
        self._sources: dict[Key, Any] = {}
        self._reads: dict[int, list[Key]] = {}
        for expectation in expectations:
            leaves = list(_leaves(expectation._source, (id(expectation._source),)))
            self._reads[expectation.id] = [key for key, _ in leaves]
            self._sources.update(leaves)
        distinct = {id(source): source for source in self._sources.values()}
        made: dict[int, Any] = {key: sources.block(source) for key, source in distinct.items()}
        self.families = [s for s in self._sources.values() if isinstance(s, Family)]
        _check_families(self.families)
        columns = end_to_end(family.mu for family in self.families)
        self._blocks: dict[Key, list[Block]] = {
            key: [
                Chosen(made[id(source)], columns[source.mu.id])
                if isinstance(source, Family)
                else made[id(source)]
            ]
            for key, source in self._sources.items()
        }
        self._groups = self._grouped(expectations)
        for group in self._groups:
            stated = [e for e in group.expectations if isinstance(e, Mean)]
            if len(stated) == len(group.expectations) and any(e._violation for e in stated):
                self._blocks |= {key: tabled(*self._blocks[key]) for key in group.keys}
        self.expectations = tuple(e for group in self._groups for e in group.expectations)

    def streams(self, columns: Mapping[int, slice]) -> tuple[Stream, ...]:
        """The streams at the parameters' present values, given each variable's columns."""

        def term(expectation: Expectation, keys: list[Key]) -> Term:
            owners = [key for key in keys for _ in self._blocks[key]]
            reads = self._reads[expectation.id]
            blocks = tuple(k for key in reads for k, owner in enumerate(owners) if owner == key)
            listed = _is_listed(expectation._source) or len(blocks) > 1
            return expectation._term(columns, blocks, listed)

        return tuple(
            Stream(
                tuple(block for key in group.keys for block in self._blocks[key]),
                tuple(term(expectation, group.keys) for expectation in group.expectations),
            )
            for group in self._groups
        )

    def labels(self) -> dict[int, tuple[str, ...]]:
        """Entry names by variable id: a data frame's columns name each vector of their length."""
        found: dict[int, tuple[str, ...]] = {}

        def offer(variables: Sequence[cp.Variable], source: Any) -> None:
            if names := sources.labels(source):
                for variable in variables:
                    if variable.shape == (len(names),):
                        found.setdefault(variable.id, names)

        for expectation in self.expectations:
            found = expectation._labels() | found
            if not expectation._generated:
                for key in self._reads[expectation.id]:
                    offer(expectation.variables(), self._sources[key])
        for family in self.families:
            offer([family.mu], family)
        return found

    def _grouped(self, expectations: Sequence[Expectation]) -> list[_Group]:
        """Join expectations that share a draw, directly or through others."""
        groups, left = [], list(expectations)
        while left:
            keys = dict.fromkeys(self._reads[left[0].id])
            members: list[Expectation] = []
            while joined := [e for e in left if any(key in keys for key in self._reads[e.id])]:
                members += joined
                keys.update({key: None for e in joined for key in self._reads[e.id]})
                taken = {e.id for e in joined}
                left = [e for e in left if e.id not in taken]
            groups.append(_Group(list(keys), members))
        return groups


def _leaves(source: Any, key: Key) -> Iterator[tuple[Key, Any]]:
    if isinstance(source, Shared):
        yield from _leaves(source.source, (id(source),))
    elif isinstance(source, list | tuple):
        if not source:
            raise ModelError("A list of sources is empty. Give it at least one law.")
        for place, item in enumerate(source):
            yield from _leaves(item, (*key, place))
    else:
        yield key, source


def _is_listed(source: Any) -> bool:
    while isinstance(source, Shared):
        source = source.source
    return isinstance(source, list | tuple)


def _check_families(families: Sequence[Family]) -> None:
    seen = set()
    for family in families:
        if family.mu.id in seen:
            raise ModelError(
                f"The model asks for independent draws of one {type(family).__name__}, but its "
                f"`{family.mu.name()}` can tune only one. Make a new family, with a mu of its own, "
                "for each place in a list and for each Random."
            )
        seen.add(family.mu.id)

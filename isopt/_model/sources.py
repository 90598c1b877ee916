"""From a source, as the user gives it, to a block that the solver can draw from."""

from __future__ import annotations

from typing import Any

from isopt._model.custom import Custom
from isopt._model.empirical import Empirical
from isopt._model.family import METHODS, BuiltIn, Family
from isopt._sampling.blocks import Law, Samplers, Table
from isopt._sampling.laws.reading import read


def block(source: Any) -> Law | Table | Samplers:
    """One source that is not a list, as the solver sees it. Bad input is a `ModelError`."""
    if isinstance(source, BuiltIn) and not _overrides(source):
        return source._samplers
    if isinstance(source, Family):
        return Custom(source)
    if isinstance(source, Empirical):
        return source._table
    return read(source).law()


def labels(source: Any) -> tuple[str, ...] | None:
    """The names of a source's columns, if it comes from a DataFrame."""
    if isinstance(source, BuiltIn):
        return labels(source._source)
    return source._labels if isinstance(source, Empirical) else None


def _overrides(family: BuiltIn) -> bool:
    """Whether a user's subclass replaces a method, which the solver must then call."""
    return any(getattr(type(family), name) is not getattr(BuiltIn, name) for name in METHODS)

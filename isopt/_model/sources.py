"""From a source, as the user gives it, to a block that the solver can draw from."""

from __future__ import annotations

from typing import Any

import numpy as np

from isopt._model.copula import Copula
from isopt._model.custom import Custom
from isopt._model.empirical import Empirical
from isopt._model.family import METHODS, BuiltIn, Family
from isopt._sampling.blocks import Law, Samplers, Table, exact_mean
from isopt._sampling.laws.reading import read
from isopt._types import Array


def block(source: Any) -> Law | Table | Samplers:
    """One source that is not a list, as the solver sees it. Bad input is a `ModelError`."""
    if isinstance(source, BuiltIn) and not _overrides(source):
        return source._samplers
    if isinstance(source, Family):
        return Custom(source)
    if isinstance(source, Empirical):
        return source._table
    return (source._joined if isinstance(source, Copula) else read(source)).law()


def mean(source: Any) -> Array | None:
    """The exact mean of a source or of a list of them; None unless all of it is known."""
    if not isinstance(source, list | tuple):
        return exact_mean(block(source))
    means = {key: mean(item) for key, item in {id(item): item for item in source}.items()}
    known = [part.ravel() for item in source if (part := means[id(item)]) is not None]
    return np.concatenate(known) if len(known) == len(source) else None


def labels(source: Any) -> tuple[str, ...] | None:
    """The names of a source's columns, if it comes from a frame or a dict."""
    if isinstance(source, BuiltIn):
        return labels(source._source)
    return source._labels if isinstance(source, Empirical | Copula) else None


def _overrides(family: BuiltIn) -> bool:
    """Whether a user's subclass replaces a method, which the solver must then call."""
    return any(getattr(type(family), name) is not getattr(BuiltIn, name) for name in METHODS)

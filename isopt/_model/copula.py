"""Dependent risks with any marginal laws."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from isopt._errors import ModelError
from isopt._model import frames
from isopt._model.empirical import Empirical
from isopt._model.family import Family
from isopt._sampling.laws.distribution import Distribution
from isopt._sampling.laws.independent.discrete import Atoms
from isopt._sampling.laws.independent.univariate import Listed, Univariate
from isopt._sampling.laws.joint.copula import Joined
from isopt._sampling.laws.joint.elliptical import ROUND_OFF, Normal, square_root
from isopt._sampling.laws.reading import read, student
from isopt._types import Array, Index

WHAT = "Copula's correlation"


class Copula:
    """Scalar laws joined by a Gaussian copula, or by Student's.

    Under Student's copula extremes strike together, the more so the lower `df`. Under the Gaussian
    one they grow independent, far enough into the tails.

    Args:
        marginals: A list of scalar laws, or a dict of them, whose keys then name the entries. Each
            is a `scipy.stats` law, continuous or discrete, or an `Empirical` of one column. One
            law with vector parameters may stand for the whole list.
        correlation: That of the copula's own normal scores, not of the draws: a matrix, or one
            number for every pair. A DataFrame is aligned with a dict's keys by its labels.
        df: The degrees of freedom of Student's copula. By default the copula is Gaussian.

    Raises:
        ModelError: If a marginal is no scalar law, or `correlation` is no correlation matrix.

    Examples:
        >>> perils = {"flood": stats.lognorm(1.2), "storm": stats.pareto(3)}
        >>> claims = isopt.Random(isopt.Copula(perils, [[1, 0.6], [0.6, 1]], df=4), name="claims")
        >>> claims.shape, claims["flood"].shape, claims.sign
        ((2,), (), 'NONNEGATIVE')
    """

    def __init__(self, marginals: Any, correlation: ArrayLike, df: float | None = None) -> None:
        if not (df is None or isinstance(df, Real) and float(df) > 0):
            raise ModelError(
                f"Copula's df must be a positive number, not {df!r}. Leave it out for the "
                "Gaussian copula."
            )
        if getattr(marginals, "dtype", None) == np.dtype(object):  # a Series or an array of laws
            marginals = marginals.to_dict() if frames.index(marginals) else list(marginals)
        keys = list(marginals) if isinstance(marginals, Mapping) else None
        placed = _placed(marginals)
        size = sum(places.size for places, _ in placed)
        root = square_root(_correlation(correlation, size, keys), WHAT)
        self._df = np.inf if df is None else float(df)
        self._joined = Joined(student(Normal("Copula", np.zeros(size), root), self._df), placed)
        self._labels = None if keys is None else tuple(map(str, keys))

    def __repr__(self) -> str:
        kind = "Gaussian" if np.isinf(self._df) else f"Student, df={self._df:g}"
        return f"Copula({self._joined.shape[0]} marginals, {kind})"


def _placed(marginals: Any) -> list[tuple[Index, Distribution]]:
    """Each distinct law, with the entries that it fills."""
    if isinstance(marginals, Set):
        raise ModelError("Copula's marginals are a set, which has no order. Give a list or a dict.")
    if not isinstance(marginals, Iterable) or hasattr(marginals, "__array__"):
        law = _marginal(marginals, "marginals")
        if len(law.shape) != 1:
            raise ModelError(
                f"Copula's marginals are one law of shape {law.shape}. Give a list of scalar "
                "laws, such as [law] * 3."
            )
        return [(np.arange(law.scores)[None], law)]
    items = list(marginals.items() if isinstance(marginals, Mapping) else enumerate(marginals))
    if not items:
        raise ModelError("Copula's marginals are empty. Give it at least one law.")
    groups: dict[int, list[int]] = {}
    for place, (_, source) in enumerate(items):
        groups.setdefault(id(source), []).append(place)
    placed = []
    for places in groups.values():
        key, source = items[places[0]]
        law = _marginal(source, f"marginals[{key!r}]")
        if law.scores > 1:
            raise ModelError(
                f"Copula's marginals[{key!r}] draws shape {law.shape}, not one number. Give each "
                "entry a law of its own."
            )
        placed.append((np.array(places)[:, None], law))
    return placed


def _marginal(source: Any, place: str) -> Distribution:
    """A law whose coordinates are each an increasing function of their own score."""
    remedy = "Give a scalar scipy.stats law, or an isopt.Empirical of one column."
    if isinstance(source, Empirical) and source._table.data[0].size == 1:
        values, rows = np.unique(source._table.data.ravel(), return_inverse=True)
        masses = np.bincount(rows, source._table.probabilities).astype(float)
        return Listed("Empirical", (), [Atoms(values, masses)])
    if isinstance(source, Empirical | Family | Copula | list | tuple):
        shown = repr(source) if isinstance(source, Empirical) else f"a {type(source).__name__}"
        raise ModelError(f"Copula's {place} is {shown}, which is no scalar law. {remedy}")
    try:
        law = read(source)
    except ModelError as error:
        raise ModelError(f"In Copula's {place}: {error}") from error
    apart = isinstance(law, Univariate) or isinstance(law, Normal) and law.root.ndim == 1
    if not (apart or law.scores == 1 == np.prod(law.shape)):
        raise ModelError(f"Copula cannot take {law.name} as {place}. {remedy}")
    return law


def _correlation(given: Any, size: int, keys: Sequence[Any] | None) -> Array:
    if isinstance(given, Real) or getattr(given, "shape", None) == ():
        given = np.where(np.eye(size, dtype=bool), 1.0, float(given))
    matrix = frames.numbers(given, WHAT)
    if matrix.shape != (size, size):
        raise ModelError(
            f"{WHAT} has shape {matrix.shape}, but there are {size} marginals. Give a matrix of "
            f"shape {size, size}, or one number for every pair."
        )
    matrix = _aligned(matrix, given, keys)
    names = list(range(size)) if keys is None else keys
    at = int(np.abs(np.diag(matrix) - 1).argmax())
    if abs(matrix[at, at] - 1) > ROUND_OFF:
        raise ModelError(
            f"{WHAT} must have ones on its diagonal, but has {matrix[at, at]:.9g} at "
            f"{names[at]!r}. If it is a covariance, divide it by the outer product of the "
            "standard deviations."
        )
    i, j = divmod(int(np.abs(matrix).argmax()), size)
    if abs(matrix[i, j]) > 1 + ROUND_OFF:
        raise ModelError(
            f"{WHAT} of {names[i]!r} and {names[j]!r} is {matrix[i, j]:g}. A correlation lies "
            "from -1 to 1."
        )
    return matrix


def _aligned(matrix: Array, given: Any, keys: Sequence[Any] | None) -> Array:
    """A labelled matrix, with its rows and its columns in the order of the marginals."""
    unnamed = list(range(len(matrix)))
    columns, rows = frames.columns(given) or unnamed, frames.index(given) or unnamed
    if columns == unnamed and (keys is None or set(keys) != set(unnamed)):
        return matrix
    wanted = columns if keys is None else keys
    against = "its columns" if keys is None else "the marginals"
    across = frames.order(columns, wanted, f"The columns of {WHAT}", against)
    if rows == unnamed and set(wanted) != set(unnamed):
        return matrix[np.ix_(across, across)]
    return matrix[np.ix_(frames.order(rows, wanted, f"The rows of {WHAT}", against), across)]

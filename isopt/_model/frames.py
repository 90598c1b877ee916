"""Numbers and labels from arrays, and from the frames of any library that Narwhals knows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
from narwhals import dependencies

from isopt._errors import ModelError
from isopt._types import Array, Index

NO_NUMBERS = str | bytes | complex | np.complexfloating | np.datetime64 | np.timedelta64


def loaded(given: Any) -> Any:
    """A lazy frame's rows, Arrow's lesser containers as its main ones, and all else as it is."""
    if (arrow := dependencies.get_pyarrow()) and isinstance(given, arrow.RecordBatch | arrow.Array):
        return (
            arrow.chunked_array([given]) if isinstance(given, arrow.Array) else arrow.table(given)
        )
    if type(given).__module__.startswith("narwhals."):
        return loaded(given.to_native())
    if not hasattr(given, "__array__"):
        frame = nw.from_native(given, pass_through=True)
        return frame.collect().to_native() if isinstance(frame, nw.LazyFrame) else given
    return given


def numbers(given: Any, what: str) -> Array:
    """A copy as finite floats, with one or two axes. `what` begins the message of any refusal."""
    given = loaded(given)
    if (series := _series(given)) is None:
        shape = (cells := _array(given, what)).shape
    else:
        shape = (len(given),) if columns(given) is None else (len(given), len(series))
    if len(shape) not in (1, 2):
        raise ModelError(
            f"{what} must be an array, Series or DataFrame with one or two axes, not a "
            f"{type(given).__name__} of shape {shape}."
        )
    if 0 in shape:
        raise ModelError(f"{what} is empty, with shape {shape}. Give it at least one number.")
    if series is None:
        values = _floats(cells, given, what)
    else:
        places = [()] if len(shape) == 1 else [(j,) for j in range(len(series))]
        parts = [_column(s, given, what, at) for s, at in zip(series, places, strict=True)]
        values = np.column_stack(parts).reshape(shape)
    if isinstance(given, np.ma.MaskedArray):
        values[np.ma.getmaskarray(given)] = np.nan
    if not np.isfinite(values).all():
        at = tuple(np.argwhere(~np.isfinite(values))[0])
        found = "NaN" if np.isnan(values[at]) else "infinity"
        raise ModelError(f"{what} holds {found} in {place(given, at)}. Fill it in, or drop it.")
    return values


def columns(given: Any) -> list[Any] | None:
    """The labels of a frame's columns."""
    if dependencies.is_pyarrow_table(given):
        return given.column_names
    return list(given.columns) if hasattr(type(given), "columns") else None


def index(given: Any) -> list[Any] | None:
    """The labels of the rows, in the libraries that have them."""
    if dependencies.is_pandas_like_dataframe(given) or dependencies.is_pandas_like_series(given):
        return list(given.index)
    return None


def order(labels: Sequence[Any], wanted: Sequence[Any], what: str, against: str) -> Index:
    """The place among `labels` of each of `wanted`, which must be the same but for their order."""
    if list(labels) == list(wanted):
        return np.arange(len(labels))
    remedy = "Give both the same labels, or pass `.to_numpy()` to match them by position."
    places = {label: at for at, label in enumerate(labels)}
    for these, those, fault in (
        (wanted, places, f"lack the label {{}} of {against}"),
        (labels, set(wanted), f"have the label {{}}, which is not among those of {against}"),
    ):
        for label in these:
            if label not in those:
                raise ModelError(f"{what} {fault.format(_shown(label))}. {remedy}")
    if not len(places) == len(labels) == len(wanted):
        ((label, _),) = (Counter(labels) | Counter(wanted)).most_common(1)
        raise ModelError(
            f"{what} cannot be aligned with {against}, since the label {_shown(label)} repeats. "
            "Put them in one order, or pass `.to_numpy()` to match them by position."
        )
    return np.array([places[label] for label in wanted])


def place(given: Any, at: tuple[int, ...]) -> str:
    """A cell's row and column, by their labels where it has some."""
    axes = zip(("row", "column"), (index(given), columns(given)), at, strict=False)
    return ", ".join(f"{word} {_shown(names[i]) if names else i}" for word, names, i in axes)


def _shown(label: Any) -> str:
    return repr(label) if isinstance(label, str) else str(label)


def _series(given: Any) -> list[Any] | None:
    """The columns of a frame or a Series. Narwhals takes no frame whose names repeat."""
    if dependencies.is_pandas_like_dataframe(given):
        native = [column for _, column in given.items()]
    elif dependencies.is_pyarrow_table(given):
        native = given.columns
    else:
        found = nw.from_native(given, pass_through=True, eager_only=True, allow_series=True)
        if isinstance(found, nw.DataFrame):
            return [found.get_column(name) for name in found.columns]
        return [found] if isinstance(found, nw.Series) else None
    return [nw.from_native(column, series_only=True) for column in native]


def _column(series: Any, given: Any, what: str, at: tuple[int, ...]) -> Array:
    kind = series.dtype
    if kind.is_integer():  # Arrow will not cast one that it would have to round
        return np.array(series.to_numpy(), dtype=float)
    if kind.is_numeric() or kind == nw.Boolean:
        return np.array(series.cast(nw.Float64).to_numpy(), dtype=float)
    if kind in (nw.Object, nw.Unknown):
        return _floats(np.fromiter(series.to_list(), object), given, what, at)
    raise ModelError(
        f"{what} is not numeric: {place(given, (0, *at))} has the type {type(kind).__name__}, like "
        "the rest of its column. Convert the column to real numbers, or drop it."
    )


def _array(given: Any, what: str) -> np.ndarray:
    try:
        cells = np.asarray(given)
    except ValueError as error:
        raise ModelError(f"{what} has rows that differ in length. Give each one length.") from error
    # One string in a list turns its numbers into strings too.
    return np.asarray(given, dtype=object) if cells.dtype.kind in "US" and cells.ndim else cells


def _floats(cells: np.ndarray, given: Any, what: str, column: tuple[int, ...] = ()) -> Array:
    if cells.dtype.kind not in "biuf":
        for at in np.ndindex(cells.shape):
            if not _is_number(cells[at]):
                raise ModelError(
                    f"{what} is not numeric: {place(given, (*at, *column))} holds "
                    f"{cells[at]!r}. Convert it to a real number, or drop it."
                )
    return cells.astype(float)


def _is_number(cell: Any) -> bool:
    if isinstance(cell, NO_NUMBERS | np.void) or np.ndim(cell):
        return False
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True

"""Plain values as JSON and a few flat arrays, and back, bit for bit.

A plain value is None, a bool, a number, a string, an array, a tuple of plain values, or one of
the solver's frozen dataclasses with plain fields. A field that the JSON lacks takes its default,
so a later release can add fields to a state and still read what an earlier one wrote.
"""

from __future__ import annotations

import dataclasses
import math
import sys
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

PACKAGES = tuple(
    f"isopt._{name}." for name in ("solver", "sampling", "projection", "evaluation", "inference")
)


def encode(value: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """A tree for JSON, and one buffer for each dtype with that dtype's arrays end to end."""
    pieces: dict[str, list[np.ndarray]] = defaultdict(list)
    filled: Counter[str] = Counter()
    placed: dict[int, list[Any]] = {}  # an array that appears twice is stored once
    names = {cls: name for name, cls in _classes().items()}
    dtypes: dict[np.dtype, str] = {}  # `dtype.name` is slow

    def place(array: Any) -> list[Any]:
        if id(array) not in placed:
            if array.dtype not in dtypes:
                if array.dtype.kind not in "biufc":
                    raise TypeError(f"An array of {array.dtype} is not a plain value.")
                dtypes[array.dtype] = array.dtype.name
            dtype, order = dtypes[array.dtype], _order(array)
            placed[id(array)] = [dtype, filled[dtype], array.shape, order]
            pieces[dtype].append(array.ravel(order))
            filled[dtype] += array.size
        return placed[id(array)]

    def visit(value: Any) -> Any:
        kind = type(value)
        if kind is np.ndarray:
            return {"array": place(value)}
        if kind in names:
            fields = (field.name for field in dataclasses.fields(value) if field.init)
            return {"class": names[kind], "fields": {f: visit(getattr(value, f)) for f in fields}}
        if kind is tuple:
            return [visit(item) for item in value]
        if kind is float and not math.isfinite(value):
            return {"float": str(value)}  # JSON has no word for these
        if value is None or kind in (bool, int, float, str):
            return value
        if isinstance(value, np.generic):
            return {"scalar": place(value)}
        raise TypeError(f"A {kind.__module__}.{kind.__qualname__} is not a plain value.")

    tree = visit(value)
    return tree, {dtype: np.concatenate(arrays) for dtype, arrays in pieces.items()}


def decode(tree: Any, buffers: Mapping[str, np.ndarray]) -> Any:
    """The value that `encode` was given. Nothing is imported, whatever the tree says."""
    classes = _classes()

    def take(dtype: str, start: int, shape: list[int], order: Any) -> np.ndarray:
        return (
            buffers[dtype][start : start + math.prod(shape)].reshape(shape, order=order).copy("K")
        )

    def visit(node: Any) -> Any:
        match node:
            case list():
                return tuple(visit(item) for item in node)
            case {"array": place}:
                return take(*place)
            case {"scalar": place}:
                return take(*place)[()]
            case {"float": text}:
                return float(text)
            case {"class": name, "fields": fields} if name in classes:
                return classes[name](**{key: visit(item) for key, item in fields.items()})
            case dict():
                raise ValueError(f"unknown entry {node.get('class', list(node))!r}")
        return node

    return visit(tree)


def _order(array: Any) -> Any:
    """The memory order, which decides the order of a sum's terms and so its last bit."""
    return "F" if array.ndim > 1 and abs(array.strides[0]) < abs(array.strides[-1]) else "C"


def _classes() -> dict[str, type]:
    """The dataclasses that a state may hold, by names such as `trace.Entry`."""
    return {
        f"{name.rpartition('.')[2]}.{cls.__name__}": cls
        for name, module in list(sys.modules.items())
        if name.startswith(PACKAGES)
        for cls in vars(module).values()
        if isinstance(cls, type) and cls.__module__ == name and _is_frozen(cls)
    }


def _is_frozen(cls: Any) -> bool:
    return hasattr(cls, "__dataclass_params__") and cls.__dataclass_params__.frozen

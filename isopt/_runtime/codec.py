"""A method's state as JSON and a few flat arrays, and back, bit for bit.

A plain value is None, a bool, a number, a string, bytes, a slice, a dense or compressed array, or a
tuple, a list, a dict, or one of the package's frozen dataclasses or named tuples, of plain values.
What appears twice is stored once, and comes back as one object.
"""

from __future__ import annotations

import dataclasses
import functools
import importlib
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

PACKAGE = "isopt._"
COMPRESSED = {kind.__name__: kind for kind in (sparse.csr_array, sparse.csc_array)}


def encode(value: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """A tree for JSON, and one buffer for each dtype with that dtype's arrays end to end."""
    pieces: dict[str, list[np.ndarray]] = defaultdict(list)
    filled: Counter[str] = Counter()
    dtypes: dict[np.dtype, str] = {}  # `dtype.name` is slow
    classes: dict[type, int] = {}
    nodes: list[Any] = []  # each after those that it holds
    seen: dict[int, tuple[int, Any]] = {}  # with the object, so that its id stays its own

    def place(array: Any) -> list[Any]:
        if array.dtype not in dtypes:
            if array.dtype.kind not in "biufc":
                raise TypeError(f"An array of {array.dtype} is not a plain value.")
            dtypes[array.dtype] = array.dtype.name
        dtype, order = dtypes[array.dtype], _order(array)
        pieces[dtype].append(array.ravel(order))
        filled[dtype] += array.size
        return [dtype, filled[dtype] - array.size, array.shape, order]

    def node(value: Any) -> list[Any]:
        kind: Any = type(value)
        if kind is np.ndarray:
            return ["array", *place(value)]
        if (fields := _fields(kind)) is not None:
            index = classes.setdefault(kind, len(classes))
            return ["object", index, *(visit(getattr(value, name)) for name in fields)]
        if kind in (tuple, list):
            return [kind.__name__, *map(visit, value)]
        if isinstance(value, np.generic):
            return ["scalar", *place(value)]
        if kind is float:
            return ["float", str(value)]  # JSON has no word for those that are not finite
        if kind is dict:
            return ["dict", *map(visit, value.items())]
        if kind is slice:
            return ["slice", *map(visit, (value.start, value.stop, value.step))]
        if kind is bytes:
            return ["bytes", value.hex()]
        if kind in COMPRESSED.values():
            parts = value.data, value.indices, value.indptr, value.shape
            return [kind.__name__, *map(visit, parts)]
        raise TypeError(f"A {kind.__module__}.{kind.__qualname__} is not a plain value.")

    def visit(value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, str) or kind is float and math.isfinite(value):
            return value
        if id(value) not in seen:
            nodes.append(node(value))
            seen[id(value)] = len(nodes) - 1, value
        return [seen[id(value)][0]]

    root = visit(value)
    names = [[kind.__module__, kind.__qualname__, _fields(kind)] for kind in classes]
    buffers = {dtype: np.concatenate(arrays) for dtype, arrays in pieces.items()}
    return {"classes": names, "nodes": nodes, "root": root}, buffers


def decode(tree: Any, buffers: Mapping[str, np.ndarray]) -> Any:
    """The value that `encode` was given. Nothing outside the package is imported or called.

    Raises:
        LookupError: If a class no longer has its name, or the very same fields.
    """
    classes = [_class(*entry) for entry in tree["classes"]]
    made: list[Any] = []

    def values(items: list[Any]) -> list[Any]:
        return [made[item[0]] if isinstance(item, list) else item for item in items]

    def make(kind: str, *items: Any) -> Any:
        match kind:
            case "array":
                return take(buffers, *items)
            case "scalar":
                return take(buffers, *items)[()]
            case "float":
                return float(*items)
            case "bytes":
                return bytes.fromhex(*items)
            case "object":
                return _instance(classes[items[0]], values(list(items[1:])))
        parts = values(list(items))
        if kind in COMPRESSED:
            return COMPRESSED[kind](tuple(parts[:3]), shape=parts[3])
        containers: dict[str, Any] = {"tuple": tuple, "list": list, "dict": dict}
        return slice(*parts) if kind == "slice" else containers[kind](parts)

    for node in tree["nodes"]:
        made.append(make(*node))
    return values([tree["root"]])[0]


def take(buffers: Mapping[str, np.ndarray], *place: Any) -> np.ndarray:
    """A new array, given its dtype, its start in that dtype's buffer, its shape and its order."""
    dtype, start, shape, order = place
    return buffers[dtype][start : start + math.prod(shape)].reshape(shape, order=order).copy("K")


def _order(array: Any) -> Any:
    """The memory order, which decides the order of a sum's terms and so its last bit."""
    return "F" if array.ndim > 1 and abs(array.strides[0]) < abs(array.strides[-1]) else "C"


@functools.cache
def _fields(kind: Any) -> tuple[str, ...] | None:
    """Those of a frozen dataclass or a named tuple of the package; None for any other class."""
    if not kind.__module__.startswith(PACKAGE):
        return None
    if issubclass(kind, tuple):
        return getattr(kind, "_fields", None)
    if not (hasattr(kind, "__dataclass_params__") and kind.__dataclass_params__.frozen):
        return None
    return tuple(field.name for field in dataclasses.fields(kind))


def _class(module: str, name: str, fields: list[str]) -> type:
    found: Any = None
    if module.startswith(PACKAGE):
        try:
            found = functools.reduce(getattr, name.split("."), importlib.import_module(module))
        except (ImportError, AttributeError):
            found = None
    if not isinstance(found, type) or _fields(found) != tuple(fields):
        raise LookupError(f"There is no {module}.{name} with the fields {fields}.")
    return found


def _instance(kind: Any, values: list[Any]) -> Any:
    """Made without running any of its class's code."""
    fields = dict(zip(_fields(kind) or (), values, strict=True))
    if issubclass(kind, tuple):
        return tuple.__new__(kind, values)
    instance = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance

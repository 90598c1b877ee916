"""Instances of SciPy's newer classes, in a form that pickling does not change."""

from __future__ import annotations

import io
import pickle
from dataclasses import dataclass
from typing import Any

import cloudpickle
from scipy import stats

from isopt._sampling.laws.marginal import Elementwise


@dataclass(frozen=True)
class Portable:
    """Holds a law. Bare, a `stats.Normal` anywhere inside it unpickles as the standard normal."""

    law: Any

    def method(self, name: str) -> Elementwise:
        """One of the law's methods, which pickles with this holder."""
        return lambda x: getattr(self.law, name)(x)

    def __reduce__(self) -> tuple[Any, ...]:
        file = io.BytesIO()
        _Pickler(file).dump(self.law)
        return _restore, (file.getvalue(),)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is stats.Normal:  # its __new__ picks the class from the arguments
            return _blank_normal, (), vars(value)
        return super().reducer_override(value)


def _blank_normal() -> Any:
    return object.__new__(stats.Normal)


def _restore(data: bytes) -> Portable:
    return Portable(pickle.loads(data))

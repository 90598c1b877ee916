"""All that isopt needs of `scipy.stats` and cannot ask through its public interface.

Each question has a safe answer for a SciPy that no longer has the private name. The law is then
read by its public methods alone, which is slower.
"""

from __future__ import annotations

import io
import pickle
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray
from scipy import stats
from scipy.stats import qmc

from isopt._sampling.laws.independent.marginal import Elementwise
from isopt._types import Array

GENERATORS = (stats.rv_continuous, stats.rv_discrete)
WALKED_DIGITS = 18  # a walk to the point 2^18 takes a millisecond for each column


def classes(law: Any) -> set[str]:
    """The SciPy classes of an object, by name, since SciPy exports few of them."""
    return {base.__name__ for base in type(law).__mro__ if base.__module__.startswith("scipy.")}


def has_formula(generator: Any, *methods: str) -> bool:
    """Whether a law replaces SciPy's slow, generic way to any of these, such as "cdf"."""
    base = stats.rv_discrete if isinstance(generator, stats.rv_discrete) else stats.rv_continuous
    return any(
        getattr(type(generator), f"_{name}", None) is not getattr(base, f"_{name}", None)
        for name in methods
    )


def bin_edges(generator: Any) -> Array | None:
    """Those of an `rv_histogram`."""
    edges = getattr(generator, "_hbins", None)
    return None if edges is None else np.asarray(edges, dtype=float)


def unshifted(law: Any) -> Any:
    """The X of an instance `loc + scale * X` of the newer classes, or None."""
    return getattr(law, "_dist", None) if "ShiftedScaledDistribution" in classes(law) else None


def generator_of(law: Any) -> Any:
    """The generator whose bound methods `make_distribution` borrowed for this law, or None."""
    for formula in ("_pdf_formula", "_logpdf_formula", "_pmf_formula", "_logpmf_formula"):
        generator = getattr(vars(type(law)).get(formula), "__self__", None)
        if isinstance(generator, GENERATORS):
            return generator
    return None


def sobol_generators(columns: int, bits: int) -> NDArray[np.uint32]:
    """For each column of a fixed scrambled Sobol sequence, the word that each binary digit adds.

    The public way to a distant point walks there. So without the engine's own table, only the
    first words are Sobol's. The others are random, which keeps every shifted point uniform.
    """
    engine = qmc.Sobol(columns, bits=bits, rng=0)
    if (table := np.asarray(getattr(engine, "_sv", ()))).shape == (columns, bits):
        return table.astype(np.uint32)
    words = np.random.default_rng(0).integers(2**bits, size=(columns, bits), dtype=np.uint32)
    first = (engine.random(1)[0] * 2.0**bits).astype(np.uint32)
    for digit in range(min(bits, WALKED_DIGITS)):  # Gray's code of 2^(k + 1) - 1 is 2^k
        point = engine.fast_forward(2**digit - 1).random(1)[0]
        words[:, digit] = (point * 2.0**bits).astype(np.uint32) ^ first
    return words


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

"""Closed forms for SciPy's commonest laws, at loc=0 and scale=1, by SciPy's names for them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from isopt._types import Array


def _exponential(z: Array) -> Array:
    return -special.log_ndtr(-z)


# (scores, *shape parameters) -> quantiles
QUANTILES: dict[str, Callable[..., Array]] = {
    "bernoulli": lambda z, p: (z > -special.ndtri(p)).astype(float),
    "expon": _exponential,
    "gumbel_l": lambda z: np.log(_exponential(z)),
    "gumbel_r": lambda z: -np.log(_exponential(-z)),
    "laplace": lambda z: np.copysign(np.log(2 * special.ndtr(-np.abs(z))), z),
    "logistic": lambda z: np.copysign(special.logit(special.ndtr(-np.abs(z))), z),
    "lognorm": lambda z, s: np.exp(s * z),
    "pareto": lambda z, b: np.exp(_exponential(z) / b),
    "rayleigh": lambda z: np.sqrt(2 * _exponential(z)),
    "uniform": lambda z: special.ndtr(z),
    "weibull_min": lambda z, c: _exponential(z) ** (1 / c),
}

# x -> log density, and its derivative
LOG_DENSITIES: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "laplace": (lambda x: -np.abs(x) - np.log(2), lambda x: -np.sign(x)),
    "logistic": (
        lambda x: -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x))),
        lambda x: -np.tanh(x / 2),
    ),
}

"""Fit a mixture to weighted scores."""

from __future__ import annotations

import numpy as np

from isopt._sampling.mixture import Mixture, Part
from isopt._types import Array


def fit(
    mixture: Mixture | None, z: Array, log_ratio: Array, sizes: Array, rng: np.random.Generator
) -> Mixture | None:
    w = sizes / sizes.max() * np.exp(log_ratio - log_ratio[sizes > 0].max())
    w /= w.sum()
    old = np.zeros(len(z)) if mixture is None else mixture.parts[1].mean
    step = z @ w - old
    mean = old + step * max(0.0, 1 - (len(z) - 1) * (w @ w) / (step @ step + 1e-300))
    if mean @ mean < 1:
        return None
    part = Part.at(mean)
    return Mixture((Part(part.axes, np.zeros(1), np.ones(1)), part), np.array([0.02, 0.98]))

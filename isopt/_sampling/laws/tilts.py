"""Exponential tilts in closed form."""

from __future__ import annotations

import numpy as np

from isopt._sampling.blocks import Law, Table
from isopt._sampling.laws.elliptical import Normal
from isopt._types import Array


class NormalTilt:
    """The mean moves by covariance @ mu, which shifts the scores by root' @ mu."""

    def __init__(self, normal: Normal) -> None:
        self.normal = normal
        self.shape, self.noise = normal.shape, normal.scores
        self.law: Law | Table | None = normal.law()

    def neutral(self) -> Array:
        return np.zeros(len(self.normal.mean))

    def draw(self, mu: Array, noise: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        shift = self.normal.pull_back(mu)
        x = self.normal.colour(noise)
        x += self.normal.mean + self.normal.colour(shift)
        return x.reshape(-1, *self.shape), np.dot(noise, -shift) - shift @ shift / 2

    def log_ratio(self, x: Array, mu: Array) -> Array:
        shift = self.normal.pull_back(mu)
        return shift @ shift / 2 - np.dot(self.normal.deviations(x), mu)

    def grad_log_ratio(self, x: Array, mu: Array) -> Array:
        return self.normal.colour(self.normal.pull_back(mu)) - self.normal.deviations(x)

    def information(self, mu: Array) -> Array:
        return self.normal.covariance

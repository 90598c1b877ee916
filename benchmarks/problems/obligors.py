"""The 21-factor credit portfolio of Glasserman and Li (2005).

An obligor defaults when 0.8 market + 0.4 industry + 0.4 region + 0.2 own noise passes its barrier.
isopt samples the factors, and the oracles draw the own noise from `rng`, so nothing is approximate.
"""

import cvxpy as cp
import numpy as np
from scipy import special, stats

import isopt
from benchmarks.problems import forms

PUBLISHED = {10_000: (0.0114, 33), 22_000: (0.0021, 125), 40_000: (0.0001, 977)}  # chance, gain

MARKET, SECTOR, OWN = 0.8, 0.4, 0.2
EXPOSURE = np.linspace(1, 100, 1000)
BARRIER = stats.norm.isf(0.01 * (1 + np.sin(16 * np.pi * np.arange(1, 1001) / 1000)))
CHUNK = 256  # rows at a time, which keeps the obligors' noise in the cache


def _triggers(sectors, rng):
    """For each row and obligor, the market factor above which it defaults."""
    shared = sectors[:, :10, None, None] + sectors[:, None, 10:, None]
    own = rng.standard_normal((len(sectors), 10, 10, 10), dtype=np.float32)
    return (BARRIER - (SECTOR * shared + OWN * own).reshape(len(sectors), -1)) / MARKET


def loss(factors, rng):
    chunks = np.split(factors, range(CHUNK, len(factors), CHUNK))
    return np.concatenate([(z[:, :1] > _triggers(z[:, 1:], rng)) @ EXPOSURE for z in chunks])


def exceedance(limit):
    """The fixed decision whose objective is P(loss > limit)."""
    y = cp.Variable(name="limit")
    chance = isopt.Expectation(
        lambda y, z: np.zeros(len(z)),
        y,
        forms.normals(21),
        lambda y, z, rng: 1.0 * (loss(z, rng) > y),
    )
    return isopt.Problem(cp.Minimize(chance), [y == limit])


def shortfall(tail):
    """The problem whose optimum is the VaR and whose value is the CVaR, and its variable."""
    t = cp.Variable(name="VaR")
    beyond = isopt.Expectation(
        lambda t, z, rng: (loss(z, rng) > t) / -tail,
        t,
        forms.normals(21),
        lambda t, z, rng: np.maximum(loss(z, rng) - t, 0) / tail,
    )
    return isopt.Problem(cp.Minimize(t + beyond)), t


class Reference:
    """The loss's law without importance sampling, with the market factor integrated exactly.

    Given all else, the loss is a staircase in the market factor, so each plain draw yields a whole
    survival function. Estimates come as (mean, standard error).
    """

    def __init__(self, rows, seed):
        rng = np.random.default_rng(seed)
        triggers = _triggers(rng.standard_normal((rows, 20)), rng)
        order = np.argsort(triggers, axis=1)
        self._chances = special.ndtr(-np.take_along_axis(triggers, order, axis=1))
        self._steps = EXPOSURE[order]
        self._losses = self._steps.cumsum(axis=1)

    def exceedance(self, limit):
        first = np.argmax(self._losses > limit, axis=1)
        chances = self._chances[np.arange(first.size), first]
        return chances.mean(), stats.sem(chances)

    def value_at_risk(self, tail):
        low, high = 0.0, 0.99 * EXPOSURE.sum()
        while high - low > 1:
            middle = (low + high) / 2
            low, high = (middle, high) if self.exceedance(middle)[0] > tail else (low, middle)
        slope = (self.exceedance(0.98 * low)[0] - self.exceedance(1.02 * low)[0]) / (0.04 * low)
        return low, self.exceedance(low)[1] / slope

    def cvar(self, tail):
        t = self.value_at_risk(tail)[0]
        costs = t + (np.clip(self._losses - t, 0, self._steps) * self._chances).sum(axis=1) / tail
        return costs.mean(), stats.sem(costs)

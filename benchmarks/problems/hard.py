"""Problems built to fool an adaptive sampler.

The default method should solve those in `SOLVABLE`. Those in `HOSTILE` tie its hands or hide the
event, so a warning is a fair outcome there. A wrong answer that is "optimal" never is.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import special, stats

import isopt
from benchmarks.problems import forms
from benchmarks.problems.case import Case
from benchmarks.problems.forms import above, any_of, density, excess, integral, normals
from benchmarks.problems.ordinary import two_tails, worst_part


def total(x):
    return x.sum(axis=1)


def radius(x):
    return np.linalg.norm(x, axis=1)


def far_costly_mode():
    """A mode 50,000 times rarer than the near one holds nine tenths of the shortfall."""
    steep, edge, tail = 1e6, 5.5, 1e-3
    cost, t = forms.threshold_cost(
        normals(2), lambda z: np.maximum(z[:, 0], steep * (z[:, 1] - edge)), tail
    )

    def objective(point):
        far = steep * excess(edge + point[0] / steep)
        near = integral(lambda s: above(s) * above(-edge - s / steep), point[0], np.inf)
        return point[0] + (far + near) / tail

    best = forms.root(lambda t: any_of(above(t), above(edge + t / steep)) - tail, 0, 10)
    return Case(cost, [], [t], np.array([best]), objective)


def catastrophe():
    """Nothing in the ordinary draws hints at the jump that makes the whole mean."""
    return forms.mean(normals(3), lambda z: z[:, 0] + 1e7 * (z[:, 1] < -5), 1e7 * above(5))


def rare_regime():
    """A switch that is on once in 100,000 draws multiplies the volatility by ten."""
    return forms.quantile(
        [stats.norm(), stats.bernoulli(1e-5)],
        lambda x: x[:, 0] * (1 + 9 * x[:, 1]),
        lambda t: (1 - 1e-5) * above(t) + 1e-5 * above(t / 10),
        1e-6,
    )


def shell():
    """The tail lies in every direction at once."""
    return forms.quantile(normals(10), radius, stats.chi(10).sf, 1e-6)


def ball():
    """The tail is a small ball round the mean, which no shift helps to hit."""
    return forms.quantile(
        normals(3), lambda z: -radius(z), lambda t: stats.chi.cdf(-t, 3), 1e-5, (-1, 0), top=0
    )


def slab():
    """The tail is an oblique sheet, 0.002 thick and two deviations out."""
    return forms.quantile(
        normals(4),
        lambda z: -np.abs(total(z) / 2 - 2),
        lambda t: max(above(2 + t) - above(2 - t), 0),
        1e-4,
        (-1, 0),
        top=0,
    )


def parabola():
    """The tail wraps round the mean, and its nearest points are off the axis."""

    def survival(t):
        return 2 * integral(lambda z: density(z) * above(t - z * z / 4), 0, 30)

    return forms.quantile(normals(2), lambda z: z[:, 0] + z[:, 1] ** 2 / 4, survival, 1e-5)


def product():
    """Two curved regions in opposite quadrants."""

    def survival(t):
        return integral(special.k0, t, np.inf) / np.pi

    return forms.quantile(normals(2), lambda z: z[:, 0] * z[:, 1], survival, 1e-5, (1, 100))


def lognormal_sum():
    """Either term alone can be the large one."""

    def survival(t):
        half = np.log(t / 2)
        one_small = integral(lambda z: density(z) * above(np.log(t - np.exp(z))), -12, half)
        return 2 * one_small + above(half) ** 2

    return forms.quantile([stats.lognorm(1)] * 2, total, survival, 1e-5, (1, 1e4))


def cauchy_sum():
    """Five heavy tails, each with a fifth of the probability."""
    return forms.probability([stats.cauchy()] * 5, total, 1e6, stats.cauchy.sf(1e6, scale=5))


def hidden_directions():
    """Four modes in 50 dimensions, none along an axis."""
    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((50, 3)))[0]

    def loss(z):
        a, b, c = (z @ directions).T
        return np.maximum.reduce([np.abs(a), b, 0.95 * c])

    def survival(t):
        return any_of(2 * above(t), above(t), above(t / 0.95))

    return replace(forms.quantile(normals(50), loss, survival, 1e-5), samples=400_000)


def late_mode():
    """A penalty that no draw incurs at the start, and that decides the optimum."""
    size, penalty, limit = cp.Variable(name="size"), 4e5, 12

    def grad(size, z):
        return size - 3 - z[:, 0] + penalty * z[:, 1] * (size * z[:, 1] > limit)

    def value(size, z):
        return (size - 3 - z[:, 0]) ** 2 / 2 + penalty * np.maximum(size * z[:, 1] - limit, 0)

    def objective(point):
        size = max(abs(point[0]), 0.1)
        return ((point[0] - 3) ** 2 + 1) / 2 + penalty * size * excess(limit / size)

    best = forms.root(lambda size: size - 3 + penalty * density(limit / size), 1, 3)
    loss = isopt.Expectation(grad, size, normals(2), value)
    return Case(loss, [size >= 0], [size], np.array([best]), objective)


def poisson_quantile():
    """The optimum is a kink."""
    law, tail, counts = stats.poisson(20), 1e-6, np.arange(200)
    cost, t = forms.threshold_cost(law, lambda x: x, tail)

    def objective(point):
        return point[0] + law.pmf(counts) @ np.maximum(counts - point[0], 0) / tail

    return Case(cost, [], [t], law.isf([tail]), objective)


def uneven_sides():
    """A probability near 1e-9, about a fifth of it on the side that is harder to reach."""
    return forms.probability(
        normals(4), lambda z: np.abs(total(z) / 2 + 0.1), 6.1, above(6) + above(6.2)
    )


def corner():
    """Three moderate events at once."""
    return forms.probability(normals(3), lambda z: z.min(axis=1), 3, above(3) ** 3)


def island():
    """A small square far from the mean holds most of the probability; a half-plane the rest."""

    def loss(z):
        return np.maximum(z[:, 0] - 5, 0.1 - np.abs(z - [-3, 2]).max(axis=1))

    square = (above(2.9) - above(3.1)) * (above(1.9) - above(2.1))
    return forms.probability(normals(2), loss, 0, square + above(5))


def capped_tilt():
    """The constraint on the tilt keeps it on the side with less of the tail."""
    tilt = isopt.ExponentialTilt(stats.norm())
    return forms.quantile(
        tilt,
        lambda z: np.abs(z - 0.2),
        lambda t: above(t + 0.2) + above(t - 0.2),
        1e-5,
        constraints=[tilt.mu >= 2],
    )


def rarities(*tails):
    return forms.newsvendor(np.ones(len(tails)), np.array(tails))


SOLVABLE = {
    "far-costly-mode": far_costly_mode,
    "catastrophe": catastrophe,
    "rare-regime": rare_regime,
    "late-mode": late_mode,
    "shell": shell,
    "ball": ball,
    "slab": slab,
    "parabola": parabola,
    "product": product,
    "lognormal-sum": lognormal_sum,
    "cauchy-sum": cauchy_sum,
    "worst-of-20": lambda: worst_part(np.linspace(1, 0.9, 20), 1e-5),
    "hidden-directions": hidden_directions,
    "pareto-cvar": lambda: forms.law_quantile(stats.pareto(1.5), 1e-4),
    "poisson-quantile": poisson_quantile,
    "binomial-sum": lambda: forms.probability(
        [stats.binom(100, 0.02)] * 4, total, 29, stats.binom.sf(29, 400, 0.02)
    ),
    "exponential-sum": lambda: forms.probability(
        [stats.expon()] * 10, total, stats.gamma.isf(1e-9, 10), 1e-9
    ),
    "uneven-sides": uneven_sides,
    "corner": corner,
    "mixed-rarities": lambda: rarities(0.3, 1e-2, 1e-5, 1e-8),
}

HOSTILE = {
    "island": island,
    "pareto-mean": lambda: forms.mean(stats.pareto(1.1), lambda x: x, 11.0),
    "tilt-two-tails": lambda: two_tails(isopt.ExponentialTilt(stats.norm())),
    "tilt-three-parts": lambda: worst_part(np.array([1, 0.95, 0.9]), 1e-6, isopt.ExponentialTilt),
    "tilt-wrong-side": capped_tilt,
    "mixture-one-side": lambda: two_tails(
        isopt.Mixture(stats.norm(), [stats.norm(2), stats.norm(4)])
    ),
    "mixture-too-light": lambda: forms.law_quantile(
        stats.t(3), 1e-4, lambda law: isopt.Mixture(law, [stats.norm(0, 3), stats.norm(25, 5)])
    ),
}

"""The default sampler and its explore, on regions whose masses are known exactly."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from isopt._sampling.adaptation.exploration import explore
from isopt._sampling.blocks import Chosen, Law, Table
from isopt._sampling.mixture import Component, Mixture
from isopt._sampling.noise import Net
from isopt._sampling.sampler import Sampler, draw, initial, join, refit, width

NO_MU = np.zeros(0)
isf, sf = stats.norm.isf, stats.norm.sf


def normal(dimension):
    return Law((dimension,), dimension, np.array)


def slanted(dimension):
    direction = np.random.default_rng(dimension).standard_normal(dimension)
    return direction / np.linalg.norm(direction)


class Shift:
    """N(mu, I) as a sampler for N(0, I); an opaque one hides that law, as a user's family does."""

    def __init__(self, dimension, opaque=False):
        self.shape = (dimension,)
        self.noise, self.law = (0, None) if opaque else (dimension, normal(dimension))

    def draw(self, mu, noise, rng):
        x = mu + (noise if self.noise else rng.standard_normal((len(noise), mu.size)))
        return x, self.log_ratio(x, mu)

    def log_ratio(self, x, mu):
        return mu @ mu / 2 - x @ mu


# Each of these takes draws and a mass, and gives sizes whose mean is that mass.


def half_space(z, mass):
    return z @ slanted(z.shape[1]) > isf(mass)


def two_sides(z, mass):
    return abs(z @ slanted(z.shape[1])) > isf(mass / 2)


def worst(z, mass):
    return z.max(axis=1) > isf(-np.expm1(np.log1p(-mass) / z.shape[1]))


def heavy_sum(z, mass):  # a sum of n Lévy variables is n² times one
    levy = 1 / (2 * special.erfinv(special.ndtr(-z).clip(1e-100, 1 - 1e-16)) ** 2)
    return levy.sum(axis=1) > z.shape[1] ** 2 * stats.levy.isf(mass)


def slab(z, mass):
    return abs(z @ slanted(z.shape[1])) < isf((1 - mass) / 2)


def ball(z, mass):
    return (z**2).sum(axis=1) < stats.chi2.ppf(mass, z.shape[1])


def shell(z, mass):
    return (z**2).sum(axis=1) > stats.chi2.isf(mass, z.shape[1])


def cylinder(z, mass):
    return shell(z[:, :4], mass)


def level(beyond, mass):
    grid = np.linspace(-12, 12, 2400)
    density = stats.norm.pdf(grid)
    return optimize.brentq(
        lambda t: integrate.trapezoid(density * beyond(t, grid), grid) - mass, 0, 40
    )


def parabola(z, mass):
    return z[:, 0] + 0.3 * z[:, 1] ** 2 > level(lambda t, y: sf(t - 0.3 * y**2), mass)


def product(z, mass):
    return z[:, 0] * z[:, 1] > level(lambda t, y: sf(t / abs(y)), mass)


def exponential(z, mass):
    slope = np.sqrt(-np.log(mass))
    return mass * np.exp(slope * z @ slanted(z.shape[1]) - slope**2 / 2)


class Trial:
    """A sampler that learns as it does in a solve."""

    def __init__(self, blocks, mu=NO_MU, seed=0):
        self.blocks, self.mu, self.sampler = blocks, mu, initial(blocks)
        self.rng, self.keys = np.random.default_rng(seed), ((seed, k) for k in itertools.count())

    def draw(self, rows):
        return draw(self.blocks, self.sampler, self.mu, Net(next(self.keys), rows), 0, rows)

    def learn(self, size, *batches):
        for rows in batches:
            draws = self.draw(rows)
            sizes = 1.0 * size(*draws.values)
            self.sampler = refit(self.blocks, self.sampler, draws, sizes, self.rng)
        return self

    def descend(self, region, mass, rows=512):
        for step in np.geomspace(0.1, mass, int(np.log(0.1 / mass) / np.log(3)) + 2):
            self.learn(lambda z, step=step: region(z, step), rows)
        return self.learn(lambda z: region(z, mass), 2048, 4096, 8192)

    def explore(self, size, reach, rows=4096, alternatives=()):
        asked = []

        def size_of(values):
            asked.append(len(values[0]))
            return 1.0 * size(*values)

        found = explore(
            self.blocks, self.sampler, self.mu, size_of, self.rng, rows, reach, alternatives
        )
        assert sum(asked) <= rows and len(asked) <= 10
        assert len(found.sizes) == len(found.draws.log_ratio)
        self.before, self.sampler, self.asked = self.sampler, found.sampler, sum(asked)
        return found

    def check(self, size, mass, variance):
        """The estimate is right, and one draw's relative variance is below that bound."""
        draws = join([self.draw(4096) for _ in range(4)])
        terms = size(*draws.values) * np.exp(draws.log_ratio) / mass
        assert terms.var() < variance
        assert terms.mean() == pytest.approx(1, abs=4 * np.sqrt(variance / len(terms)))


def test_the_first_sampler_is_plain_and_draws_are_pure():
    table = Table(np.arange(10.0).reshape(5, 2), np.arange(1, 6) / 15)
    blocks = (normal(3), table, Chosen(Shift(2, opaque=True), slice(0, 2)))
    first, again = (
        draw(blocks, initial(blocks), np.zeros(2), Net((1,), 4096), 0, 4096) for _ in "ab"
    )
    assert width(blocks) == 7
    assert not first.log_ratio.any()
    np.testing.assert_array_equal(np.hstack(first.values), np.hstack(again.values))
    np.testing.assert_allclose(
        np.bincount(first.picks[:, 0]) / 4096, table.probabilities, atol=1e-3
    )
    rejoined = join([first.take(slice(100)), first.take(np.arange(100, 4096))])
    np.testing.assert_array_equal(np.hstack(rejoined.values), np.hstack(first.values))


@pytest.mark.parametrize("seed", range(8))
def test_any_mixture_draws_from_the_density_that_it_reports(seed):
    rng = np.random.default_rng(seed)
    dimension = seed % 4 + 1
    modes, laws = [], [stats.multivariate_normal(np.zeros(dimension))]
    for rank in rng.integers(1, dimension + 1, size=3):
        axes = np.linalg.qr(rng.standard_normal((dimension, rank)))[0].T
        modes.append(
            Component(axes, rng.normal(size=rank), rng.uniform(0.5, 2, rank), rng.uniform(0.5, 2))
        )
    mixture = Mixture(
        tuple(modes), rng.dirichlet(np.ones(3)), Component.at(np.zeros(dimension), 2), 0.1
    )
    for part in mixture.components[1:]:
        extra = part.axes.T * (part.spreads**2 - part.rest**2) @ part.axes
        laws.append(stats.multivariate_normal(part.mean, part.rest**2 * np.eye(dimension) + extra))
    sampler = pickle.loads(pickle.dumps(Sampler(mixture, ())))
    draws = draw((normal(dimension),), sampler, NO_MU, Net((seed,), 2**15), 0, 2**15)

    z, densities = draws.values[0], np.array([law.pdf(draws.values[0]) for law in laws])
    np.testing.assert_allclose(
        np.exp(draws.log_ratio), densities[0] / (mixture.weights @ densities)
    )
    second = sum(
        w * (law.cov + np.outer(law.mean, law.mean))
        for w, law in zip(mixture.weights, laws, strict=True)
    )
    np.testing.assert_allclose(z.T @ z / len(z), second, atol=0.03)
    np.testing.assert_allclose(
        z.mean(axis=0), mixture.weights @ [law.mean for law in laws], atol=0.01
    )


@pytest.mark.parametrize(
    "region, dimension, mass, variance",
    [
        (half_space, 1, 1e-12, 10),
        (half_space, 20, 1e-12, 10),
        (half_space, 100, 1e-4, 6),
        (exponential, 10, 1e-6, 0.1),
        (two_sides, 1, 1e-9, 9),
        (two_sides, 10, 1e-6, 8),
        (worst, 4, 1e-6, 15),
        (heavy_sum, 3, 1e-6, 10),
        (parabola, 2, 1e-8, 12),
        (product, 3, 1e-8, 12),
        (slab, 1, 1e-6, 2),
        (slab, 5, 1e-5, 2),
        (ball, 2, 1e-8, 3),
        (ball, 30, 1e-8, 10),
        (shell, 2, 1e-8, 20),
        (shell, 40, 1e-8, 30),
    ],
)
def test_the_sampler_follows_a_shrinking_region(region, dimension, mass, variance):
    trial = Trial((normal(dimension),)).descend(region, mass, 1024 if dimension > 40 else 512)
    trial.check(lambda z: region(z, mass), mass, variance)


@pytest.mark.parametrize("region", [half_space, exponential])
def test_one_shift_serves_one_direction(region):
    (mode,) = Trial((normal(20),)).descend(region, 1e-4).sampler.mixture.modes
    assert mode.is_shift
    assert mode.axes[0] @ slanted(20) > np.cos(0.02)


@pytest.mark.parametrize(
    "size",
    [
        lambda z: np.zeros(len(z)),
        lambda z: np.sqrt((z > 1).sum(axis=1)),
        lambda z: abs(z[:, 0]) * np.linalg.norm(z, axis=1),
    ],
)
def test_sampling_stays_plain_where_little_is_to_gain(size):
    trial = Trial((normal(12),))
    plain = trial.sampler
    assert trial.learn(size, *[256] * 10, 4096).sampler is plain


@pytest.mark.parametrize("scale", [1e-250, 1e250])
def test_the_scale_of_the_sizes_does_not_matter(scale):
    trial = Trial((normal(3),)).learn(lambda z: scale * half_space(z, 0.01), 2048, 2048)
    trial.check(lambda z: half_space(z, 0.01), 0.01, 4)


@pytest.mark.parametrize("source", ["law", "family"])
def test_balanced_errors_are_small_and_near_normal(source):
    mu = 3.9 * slanted(10)
    trial = Trial((Chosen(Shift(10), slice(0, 10)),), mu)
    if source == "law":
        trial = Trial((normal(10),))
        trial.sampler = Sampler(Mixture((Component.at(mu),), np.ones(1)), ())
    batches = (trial.draw(512) for _ in range(500))
    errors = [
        np.mean(half_space(*d.values, 1e-4) * np.exp(d.log_ratio)) / 1e-4 - 1 for d in batches
    ]
    assert 512 * np.mean(np.square(errors)) < 0.1  # 4.2 for independent draws
    assert abs(stats.ttest_1samp(errors, 0).statistic) < 4
    assert abs(stats.skew(errors)) < 0.5 and stats.kurtosis(errors) < 1


def even_table(data):
    return Table(data, np.full(len(data), 1 / len(data)))


@pytest.mark.parametrize(
    "count, loss, variance",
    [
        (100_000, lambda x: x @ np.arange(5), 15),
        (20_000, lambda x: abs(x[:, 0] * x[:, 1]), 10),
    ],
)
def test_a_table_learns_its_worst_rows(count, loss, variance):
    data = np.random.default_rng(0).standard_t(4, (count, 5)) * [1, 10, 1e3, 1, 1e-3]
    losses, trial = np.sort(loss(data)), Trial((even_table(data),))
    for above in np.geomspace(count / 10, count / 1000, 6).round().astype(int):
        trial.learn(lambda x, above=above: loss(x) >= losses[-above], 4096)
    trial.learn(lambda x: loss(x) >= losses[-above], *[16384] * 6)
    for _ in range(2):
        trial.explore(lambda x: loss(x) >= losses[-above], 0.01, 2 * count)
    trial.check(lambda x: loss(x) >= losses[-above], 1e-3, variance)


def test_a_table_finds_rows_of_tiny_probability():
    probabilities = 0.5 ** np.arange(1, 41)
    trial = Trial((Table(np.arange(40.0), probabilities / probabilities.sum()),))
    mass = probabilities[30:].sum()
    assert trial.explore(lambda x: x >= 30, 0.0).missed == pytest.approx(mass, rel=0.3)
    trial.learn(lambda x: x >= 30, 1024, 1024).check(lambda x: x >= 30, mass, 2)


def test_laws_and_tables_learn_together():
    def size(a, row, b):
        return (a[:, 0] + b[:, 1] > np.sqrt(2) * isf(0.02)) & (row >= 190)

    blocks = (normal(1), even_table(np.arange(200.0)), normal(2))
    Trial(blocks).learn(size, 16384, 4096, 4096, 4096).check(size, 0.02 * 0.05, 6)


@pytest.mark.parametrize("dimension", [1, 20, 100])
def test_a_blind_search_finds_a_rare_event(dimension):
    trial = Trial((normal(dimension),))
    assert 1 / 6 < trial.explore(lambda z: half_space(z, 1e-9), 0.0).missed / 1e-9 < 6
    trial.learn(lambda z: half_space(z, 1e-9), 2048, 4096, 8192)
    trial.check(lambda z: half_space(z, 1e-9), 1e-9, 15)


@pytest.mark.parametrize("dimension, opaque", [(1, False), (20, False), (1, True)])
def test_the_scout_finds_the_side_that_a_tilt_ignores(dimension, opaque):
    mu = 4 * slanted(dimension)
    trial = Trial((Chosen(Shift(dimension, opaque), slice(0, dimension)),), mu)
    found = trial.explore(lambda z: two_sides(z, 1e-4), 0.01, alternatives=[0 * mu, -mu])
    assert 1 / 3 < found.missed / 5e-5 < 3
    assert found.sampler is trial.before
    assert found.sizes.any() and np.all(found.draws.values[0][found.sizes > 0] @ mu < 0)


@pytest.mark.parametrize(
    "region, dimension, variance", [(worst, 20, 25), (heavy_sum, 10, 25), (cylinder, 30, 100)]
)
def test_the_scout_completes_a_sampler_with_many_modes(region, dimension, variance):
    trial = Trial((normal(dimension),)).descend(region, 1e-6)
    for _ in range(4):
        trial.explore(lambda z: region(z, 1e-6), 1e-4, 8192)
        trial.learn(lambda z: region(z, 1e-6), 4096, 4096)
    trial.check(lambda z: region(z, 1e-6), 1e-6, variance)


@pytest.mark.parametrize("dimension", [1, 20])
def test_the_scout_is_quiet_on_a_half_space(dimension):
    trial = Trial((normal(dimension),)).descend(half_space, 1e-6)
    found = trial.explore(lambda z: half_space(z, 1e-6), 1e-4)
    assert found.missed == 0 and found.sampler is trial.before
    assert trial.asked < 0.7 * 4096, "it sweeps twice, and has nothing to climb or to measure"


@pytest.mark.parametrize("rows", [1, 2, 7, 50, 300])
@pytest.mark.parametrize("reach", [0.0, 0.5])
def test_the_scout_keeps_to_any_budget_and_to_moderate_scores(rows, reach):
    def size(z, row, x):
        assert max(abs(z).max(), abs(x).max()) <= 10
        return z[:, 0] + row + x[:, 0] > 2

    blocks = (normal(3), even_table(np.arange(3.0)), Chosen(Shift(2), slice(0, 2)))
    assert np.isfinite(Trial(blocks, np.ones(2)).explore(size, reach, rows).missed)

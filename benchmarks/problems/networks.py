"""Two-stage problems: build capacity at sources, and then ship it to meet lognormal demands."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy import optimize, sparse, stats

import isopt

TRUTH_DRAWS, TRUTH_PIECE = 2**12, 2**6  # balanced draws that score a decision; in one LP


@dataclass(frozen=True, eq=False)
class Network:
    build: np.ndarray  # the cost of a unit of capacity at each source
    fares: np.ndarray  # (sources, markets)
    lost: float  # the cost of a unit of demand that is not met
    medians: np.ndarray
    spread: float
    outage: float = 0.0  # the chance that a source has nothing to ship

    @cached_property
    def demand(self):
        return stats.lognorm(self.spread, scale=self.medians)

    def stated(self):
        """The capacities, and isopt's problem."""
        built = ready = cp.Variable(self.build.size, nonneg=True)
        if self.outage:
            up = isopt.Random(stats.bernoulli(np.full(built.size, 1 - self.outage)))
            ready = cp.multiply(up, built)
        flow = cp.Variable(self.fares.shape, nonneg=True)
        short = cp.Variable(self.medians.size, nonneg=True)
        cost = cp.sum(cp.multiply(self.fares, flow)) + self.lost * cp.sum(short)
        served = cp.sum(flow, axis=0) + short >= isopt.Random(self.demand)
        shipping = cp.Problem(cp.Minimize(cost), [cp.sum(flow, axis=1) <= ready, served])
        later = partial_optimize(shipping, [flow, short])
        return built, isopt.Problem(cp.Minimize(self.build @ built + isopt.mean(later)))

    def scenarios(self, count, seed, balanced):
        """Which sources are up, and the demands, with a row for each scenario."""
        markets, width = self.medians.size, sum(self.fares.shape)
        if balanced:
            uniforms = stats.qmc.Sobol(width, seed=seed).random(count)
        else:
            uniforms = np.random.default_rng(seed).random((count, width))
        return 1.0 * (uniforms[:, markets:] >= self.outage), self.demand.ppf(uniforms[:, :markets])

    def one_large_lp(self, up, demand, built=None):
        """The best capacities for these scenarios, unless they are given, and their mean cost."""
        (sources, markets), count = self.fares.shape, len(up)
        out = sparse.kron(sparse.eye_array(sources), np.ones((1, markets)))
        into = sparse.kron(np.ones((1, sources)), sparse.eye_array(markets))
        stage = sparse.block_array([[out, None], [-into, -sparse.eye_array(markets)]])
        rows = np.arange(count)[:, None] * (sources + markets) + np.arange(sources)
        where = rows.ravel(), np.tile(np.arange(sources), count)
        first = sparse.coo_array((-up.ravel(), where), (count * (sources + markets), sources))
        later = np.r_[self.fares.ravel(), np.full(markets, self.lost)]
        bounds = np.tile([0, np.inf], (sources + count * later.size, 1))
        if built is not None:
            bounds[:sources] = built[:, None]
        found = optimize.linprog(
            np.r_[count * self.build, np.tile(later, count)],
            sparse.hstack([first, sparse.kron(sparse.eye_array(count), stage)]),
            np.hstack([0 * up, -demand]).ravel(),
            bounds=bounds,
        )
        return found.x[:sources], found.fun / count

    def cost(self, built):
        """The expected cost: exact for one market, and otherwise on fixed, balanced draws."""
        if self.medians.size > 1:
            parts = self.scenarios(TRUTH_DRAWS, seed=2**20, balanced=True)
            pieces = zip(*(np.split(p, TRUTH_DRAWS // TRUTH_PIECE) for p in parts), strict=True)
            return np.mean([self.one_large_lp(*piece, built)[1] for piece in pieces])
        order = np.argsort(self.fares[:, 0])
        up = np.array(list(itertools.product([0, 1], repeat=built.size)))
        chances = np.where(up, 1 - self.outage, self.outage).prod(axis=1)
        # Each dearer source adds its surcharge to all the demand beyond the cheaper ones.
        levels = np.pad(np.cumsum(up * built[order], axis=1), ((0, 0), (1, 0))).clip(1e-12)
        z = np.log(levels / self.medians) / self.spread
        beyond = self.demand.mean() * stats.norm.sf(z - self.spread) - levels * stats.norm.sf(z)
        steps = np.diff(np.r_[0, self.fares[order, 0], self.lost])
        return self.build @ built + chances @ beyond @ steps

    def least(self):
        """The least expected cost, for one market."""
        start, options = np.full(self.build.size, self.medians[0]), {"ftol": 1e-15, "gtol": 1e-10}
        bounds = optimize.Bounds(0)
        return optimize.minimize(
            self.cost, start, jac="3-point", bounds=bounds, options=options
        ).fun


def power():
    """Five plants and one load. A blackout is so dear that the best plan sees one in 60,000."""
    fuel = np.array([[8.0], [12], [45], [50], [120]])
    return Network(np.array([30.0, 28, 12, 11, 5]), fuel, 1e6, np.array([100.0]), 0.2, 0.01)


def depots(sources=12, markets=30):
    """Depots and shops at random places in a square. Nothing here is rare."""
    rng = np.random.default_rng(0)
    places = rng.random((sources, 1, 2)), rng.random((markets, 2))
    fares = 10 * np.linalg.norm(places[0] - places[1], axis=2)
    return Network(rng.uniform(2, 3, sources), fares, 25.0, rng.uniform(5, 15, markets), 0.5)

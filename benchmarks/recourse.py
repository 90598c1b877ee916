"""Two-stage problems: isopt beside the one large LP, and beside mpi-sppy if it is installed.

Each method's decision is scored by its true expected cost. Where that has no closed form, all are
scored on the same 4,096 balanced draws, against the best decision that any of them found.
"""

import importlib.util
import time

import numpy as np

from benchmarks import harness, sppy
from benchmarks.problems import networks


def by_isopt(network, samples, seed):
    built, problem = network.stated()
    problem.solve(samples=samples, seed=seed)
    return built.value


def by_plain_lp(network, count, seed):
    return network.one_large_lp(*network.scenarios(count, seed, balanced=False))[0]


def by_balanced_lp(network, count, seed):
    return network.one_large_lp(*network.scenarios(count, seed, balanced=True))[0]


def by_sppy(network, count, seed):
    return sppy.l_shaped(network, *network.scenarios(count, seed, balanced=True))


NAMES = {
    by_isopt: "isopt",
    by_plain_lp: "One LP, plain scenarios",
    by_balanced_lp: "One LP, balanced scenarios",
    by_sppy: "mpi-sppy's L-shaped method, balanced scenarios",
}


def compare(network, runs, seeds):
    """A row for each method and its draws, with medians over the seeds."""
    if importlib.util.find_spec("mpisppy") is None:
        runs = [run for run in runs if run[0] is not by_sppy]
    seconds, costs = np.zeros((2, len(runs), seeds))
    for k, seed in np.ndindex(costs.shape):
        method, draws = runs[k]
        began = time.process_time()
        built = method(network, draws, seed)
        seconds[k, seed] = time.process_time() - began
        costs[k, seed] = network.cost(built)
    best = network.least() if network.medians.size == 1 else costs.min()
    for (method, draws), own, cost in zip(runs, seconds, costs, strict=True):
        yield {
            "Method": NAMES[method],
            "Draws": f"{draws:,}",
            "CPU seconds": f"{np.median(own):.2g}",
            "Excess cost": f"{np.median(cost) / best - 1:.1e}",
        }


def study(quick):
    seeds, less = (1, 16) if quick else (3, 1)
    runs = [(by_isopt, 500_000), (by_plain_lp, 4096), (by_balanced_lp, 4096), (by_sppy, 64)]
    runs = [(method, draws // less) for method, draws in runs]
    harness.table("Five plants, with rare outages", compare(networks.power(), runs, seeds))

    network = networks.depots(3, 5) if quick else networks.depots()
    runs = [(by_isopt, 32_000), (by_plain_lp, 256), (by_balanced_lp, 256), (by_sppy, 16)]
    runs = [(method, draws // min(less, 4)) for method, draws in runs]
    title = "{} depots and {} shops, with nothing rare".format(*network.fares.shape)
    harness.table(title, compare(network, runs, 1))


if __name__ == "__main__":
    harness.run(study, __doc__)

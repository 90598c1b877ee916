"""Failure probabilities from a black box: isopt against OpenTURNS's samplers, at equal calls.

Each of OpenTURNS's samplers is shown at the setting that did best on that very problem and those
seeds. Its batches are sized by pilot runs, whose calls are not counted. isopt has no settings.
"""

import itertools

import numpy as np
import openturns as ot
from scipy import stats

import isopt
from benchmarks import harness
from benchmarks.problems.structures import STRUCTURES

PILOT = 2000  # rows for each level of a run that only counts the levels
OVERRUN = 3  # times the budget: a run that takes more has stalled, and counts as an error of 1


def subset(event, share, stride):
    return ot.SubsetSampling(event, stride, share)


def cross_entropy(event, share):
    return ot.StandardSpaceCrossEntropyImportanceSampling(event, share)


PEERS = {  # each with its settings: the share of a level that is kept, and a chain's stride
    "Subset": (subset, list(itertools.product([0.1, 0.25], [1.0, 2.0]))),
    "Cross-entropy": (cross_entropy, [(0.1,), (0.25,), (0.5,)]),
}


def ours(structure, calls, seed):
    law = stats.expon() if structure.exponential else stats.norm()
    margin = isopt.Response(structure.margin, isopt.Random([law] * structure.inputs))
    return isopt.estimate(isopt.probability(margin <= 0), samples=calls, seed=seed)


def theirs(structure, sampler, setting, rows, most, seed):
    """The estimate, with so many rows for each level, and the calls that it took."""
    calls = 0

    def margin(x):
        nonlocal calls
        calls += len(x)
        if calls > most:
            raise TimeoutError
        return structure.margin(np.asarray(x))[:, None]

    law = ot.Exponential() if structure.exponential else ot.Normal()
    inputs = ot.RandomVector(ot.JointDistribution([law] * structure.inputs))
    function = ot.PythonFunction(structure.inputs, 1, func_sample=margin)
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, inputs), ot.LessOrEqual(), 0.0)
    ot.RandomGenerator.SetSeed(seed)
    algorithm, block = sampler(event, *setting), max(rows // 200, 1) * 10
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(max(round(rows / block), 1))
    try:
        algorithm.run()
    except (TimeoutError, RuntimeError, TypeError):  # it stalled, or its law collapsed
        return 0.0, calls
    return algorithm.getResult().getProbabilityEstimate(), calls


def error(estimates, structure):
    return float(np.sqrt(np.mean((np.array(estimates) / structure.probability - 1) ** 2)))


def best(structure, sampler, settings, calls, seeds):
    """The least error over the settings."""
    errors = []
    for setting in settings:
        pilots = (theirs(structure, sampler, setting, PILOT, 40 * PILOT, k) for k in range(3))
        levels = min(taken for _, taken in pilots) / PILOT
        arguments = structure, sampler, setting, int(calls / levels), OVERRUN * calls
        errors.append(error([theirs(*arguments, seed)[0] for seed in seeds], structure))
    return min(errors)


def percent(share):
    return f"{100 * share:.2g}%" if share < 0.995 else f"{100 * share:,.0f}%"


def rows(names, calls, seeds):
    for name in names:
        structure = STRUCTURES[name]
        results = [ours(structure, calls, seed) for seed in seeds]
        own = error([result.value for result in results], structure)
        peers = {peer: best(structure, *PEERS[peer], calls, seeds) for peer in PEERS}
        held = sum(abs(result.value - structure.probability) <= result.gap for result in results)
        yield {
            "Problem": name,
            "Inputs": str(structure.inputs),
            "Probability": f"{structure.probability:.3g}",
            "isopt": percent(own),
            **{peer: percent(figure) for peer, figure in peers.items()},
            "The better, over isopt": harness.times(min(peers.values()) / own),
            "isopt's intervals that hold": f"{held} of {len(results)}",
        }


def study(quick):
    ot.Log.Show(ot.Log.NONE)
    names, calls, seeds = list(STRUCTURES), 30_000, range(6)
    if quick:
        names, calls, seeds = names[:2], 10_000, range(2)
    title = f"Relative root-mean-square error at {calls:,} calls, over {len(seeds)} seeds"
    harness.table(title, rows(names, calls, seeds))


if __name__ == "__main__":
    harness.run(study, __doc__)

"""Tail probabilities, VaR and CVaR of the credit portfolio of Glasserman and Li (2005).

    OMP_NUM_THREADS=1 python -m benchmarks.credit [--samples N] [--seed K]

Each ± is half a 95% interval. "Reference" integrates the market factor exactly and draws the rest
plainly. "Final sampler" is `result.variance_reduction`. "Whole run" is the variance of plain
sampling with the whole budget over the variance that the interval states, so it pays for learning.
"""

import argparse

import numpy as np
from scipy import stats

from benchmarks.calibration import table
from benchmarks.problems import obligors

TAIL = 1e-3
REFERENCE_ROWS = 20_000
NORMAL = stats.norm.isf(0.025)


def half(interval):
    return np.ptp(interval) / 2


def probabilities(reference, samples, seed):
    for limit, (published, gain) in obligors.PUBLISHED.items():
        result = obligors.exceedance(limit).solve(samples=samples, seed=seed)
        chance, width = result.value, half(result.interval())
        check, error = reference.exceedance(limit)
        yield {
            "Loss above": f"{limit:,}",
            "Published": f"{published:.4f}",
            "isopt": f"{chance:.7f} ± {width:.7f}",
            "Reference": f"{check:.7f} ± {NORMAL * error:.7f}",
            "Published variance reduction": f"{gain}×",
            "Final sampler": f"{result.variance_reduction:,.0f}×",
            "Whole run": f"{chance * (1 - chance) / samples / (width / NORMAL) ** 2:,.0f}×",
            "Status": result.status,
        }


def risks(reference, samples, seed):
    problem, t = obligors.shortfall(TAIL)
    result = problem.solve(samples=samples, seed=seed)
    for name, ours, interval, (check, error) in (
        ("VaR", result[t], result.interval(t), reference.value_at_risk(TAIL)),
        ("CVaR", result.value, result.interval(), reference.cvar(TAIL)),
    ):
        yield {
            f"At {1 - TAIL}": name,
            "isopt": f"{ours:,.0f} ± {half(interval):,.0f}",
            "Reference": f"{check:,.0f} ± {NORMAL * error:,.0f}",
            "Status": result.status,
        }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--samples", type=int, default=200_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    reference = obligors.Reference(REFERENCE_ROWS, options.seed)
    table(probabilities(reference, options.samples, options.seed))
    print()
    table(risks(reference, options.samples, options.seed))


if __name__ == "__main__":
    main()

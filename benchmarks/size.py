"""What a solve costs as its variables and its samples grow, and beyond the cost of sampling."""

import numpy as np
from scipy import stats

from benchmarks import harness
from benchmarks.market import TAIL, Market, grad
from benchmarks.problems.case import ROUND_OFF

BATCHES = 256, 1024, 4096  # the bare loop runs at the fastest of these
TRIAL = 16_384  # rows on which each is tried
LIMIT = 60  # seconds, at which a solve ends with the samples that it has
LARGE, QUICK_LARGE = (10_000, 600_000), (300, 60_000)  # assets and samples of the factor model


def solve(market, samples, seed=0, limit=None):
    problem, w, _ = market.problem()
    seconds, result = harness.timed(problem.solve, samples=samples, time_limit=limit, seed=seed)
    return seconds, result[w], result.status, result.samples


def alone(assets, samples):
    """One solve in a process of its own: seconds, true gap, peak memory, status and samples."""
    market = Market(assets)
    (seconds, w, *ending), memory = harness.in_child(solve, market, samples, 0, LIMIT)
    return seconds, market.gap(w), memory, *ending


def cells(seconds, gap, memory, status, samples):
    return {
        "Samples": f"{samples:,}",
        "Seconds": f"{seconds:.2f}",
        "True relative gap": f"{gap:.1e}",
        "Peak MB": f"{memory:.0f}",
        "Status": status,
    }


def variables(counts, samples, quick):
    runs = [alone(assets, samples) for assets in counts]
    rows = ({"Assets": f"{n:,}"} | cells(*run) for n, run in zip(counts, runs, strict=True))
    harness.table(f"With up to {samples:,} samples and {LIMIT} seconds:", rows)
    figure, panels = harness.panels(3)
    titles = "Seconds on one core", "True relative gap", "Peak memory, MB"
    for column, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        axes.plot(counts, [run[column] for run in runs], "o-", color="#0b57d0", lw=2)
        axes.set(title=title, xlabel="Assets")
        axes.set_xticks(counts, [f"{count:,}" for count in counts])
        axes.set_xticks([], minor=True)
    for axes in panels[:2]:  # whole decades, so that there are ticks to read
        low, high = np.log10(axes.get_ylim())
        axes.set(ylim=10 ** np.array([np.floor(low), np.ceil(high)]))
        axes.set_yticks([], minor=True)
    panels[0].yaxis.set_major_formatter("{x:g}")
    panels[2].set(yscale="linear", ylim=(0, 1.15 * max(run[2] for run in runs)))
    figure.suptitle(f"The least 99.9% CVaR, with up to {samples:,} samples and {LIMIT} seconds")
    harness.save(figure, "benchmark-size.png", quick)


def solve_factors(market, samples):
    problem, w = market.stated(factors=True)
    seconds, result = harness.timed(problem.solve, samples=samples, seed=0)
    return seconds, result[w], result.status, result.samples, result.gap, result.interval(w)


def factor_model(assets, samples):
    market = Market(assets)
    (seconds, w, *ending, bound, (low, high)), memory = harness.in_child(
        solve_factors, market, samples
    )
    room = ROUND_OFF * market.cap
    covered = (low - room <= market.best) & (market.best <= high + room)
    yield cells(seconds, market.gap(w), memory, *ending) | {
        "Reported relative gap": f"{bound / market.cvar(market.best):.1e}",
        "Weights within their 95% intervals": f"{covered.mean():.2%}",
    }


def tenfold(samples):
    few, many = alone(20, samples), alone(20, 10 * samples)
    yield cells(*few)
    yield cells(*many)
    ratios = (harness.times(b / a) for a, b in zip(few[:3], many[:3], strict=True))
    yield dict(zip(cells(*few), ["Ratio", *ratios, ""], strict=True))


def bare(market, samples, batch):
    """Draw independent returns, and call the oracle on them at the optimum."""
    rng, root, w = np.random.default_rng(0), np.linalg.cholesky(market.cov).T, market.best
    t = stats.norm.isf(TAIL) * np.sqrt(w @ market.cov @ w)
    for done in range(0, samples, batch):
        noise = rng.standard_normal((min(batch, samples - done), market.assets))
        grad(w, t, noise @ root + market.means)


def overhead(assets, samples, repeats):
    market = Market(assets)
    bare(market, TRIAL, TRIAL)
    batch = min(BATCHES, key=lambda batch: harness.timed(bare, market, TRIAL, batch)[0])
    floor = np.median([harness.timed(bare, market, samples, batch)[0] for _ in range(repeats)])
    ours = np.median([solve(market, samples, seed)[0] for seed in range(repeats)])
    return {
        "Assets": str(assets),
        "Solve, seconds": f"{ours:.2f}",
        "Bare loop, seconds": f"{floor:.2f}",
        "Overhead": harness.times(ours / floor),
    }


def main(quick):
    samples, repeats = (30_000, 1) if quick else (10**6, 3)
    variables((10, 30, 100) if quick else (10, 100, 1000), samples, quick)
    assets, budget = QUICK_LARGE if quick else LARGE
    harness.table(f"{assets:,} assets, stated as a factor model:", factor_model(assets, budget))
    harness.table("Ten times the samples, with 20 assets:", tenfold(samples))
    harness.table(
        f"Against drawing {samples:,} returns and calling the oracle on them:",
        (overhead(assets, samples, repeats) for assets in (20, 200)),
    )


if __name__ == "__main__":
    harness.run(main, __doc__)

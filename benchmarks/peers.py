"""isopt beside a specialist and the scenario-based tools, on the least 99.9% CVaR of 20 assets."""

from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing import TimeoutError as CutOff

import cvxpy as cp
import numpy as np

import isopt
from benchmarks import harness, scenarios, specialist
from benchmarks.market import Market, grad

MARKET = Market(20)
SECONDS = 2  # the time after which gaps are compared
SCENARIOS = 10**5  # the size of the LP whose accuracy is to be reached
LIMIT = 25  # seconds, at which a scenario peer is cut off
WARM_UP = 2_000  # samples, solved once so that no first call is timed


def default(market, samples, seed, **limits):
    problem, w = market.stated()
    return problem.solve(samples=samples, seed=seed, **limits)[w]


def by_oracle(market, samples, seed):
    problem, w, _ = market.problem()
    return problem.solve(samples=samples, seed=seed)[w]


def plain(market, samples, seed):
    tilt = isopt.ExponentialTilt(market.law)
    problem, w, _ = market.problem(tilt, [tilt.mu == 0])
    return problem.solve(samples=samples, seed=seed)[w]


def paper(market, samples, seed):
    """Joint dual averaging with ν = μ. The steps and t's unit are the best of a grid of 18."""
    unit, batch = 0.01, 500
    w, t, tilt = cp.Variable(market.assets), cp.Variable(), isopt.ExponentialTilt(market.law)

    def rescaled(w, t, x):
        by_w, by_t = grad(w, unit * t, x)
        return by_w, unit * by_t

    cost = unit * t + isopt.Expectation(rescaled, [w, t], tilt)
    rules = [*market.rules(w), t >= 0, t <= 5, tilt.mu >= -70, tilt.mu <= 0]
    method = isopt.DualAveraging(
        20, 1e4, batch=batch, burn_in=samples // batch // 10, secondary=lambda w, t, mu: mu
    )
    start = {w: np.full(w.size, 1 / w.size), t: 3, tilt.mu: np.full(w.size, -15)}
    problem = isopt.Problem(cp.Minimize(cost), rules)
    return problem.solve(method=method, samples=samples, start=start, seed=seed)[w]


@dataclass(frozen=True)
class Tool:
    name: str
    solve: Callable
    sizes: tuple[float, ...]
    seeds: int
    colour: str

    @property
    def peer(self):
        return self.solve.__module__ == scenarios.__name__


@dataclass(frozen=True)
class Point:
    samples: int
    seconds: float  # the median over the seeds
    gap: float  # the mean


LP = 1e4, 3e4, 1e5
NETS = tuple(2**power for power in (12, 14, 16, 18, 20, 22))
ISOPT, SPECIALIST, *_, HIGHS, CLARABEL = TOOLS = [
    Tool("isopt", default, (3e3, *LP, 3e5, 1e6, 4e6), 5, "#0b57d0"),
    Tool("A specialist's solver", specialist.solve, NETS, 5, "#1a8754"),
    Tool("isopt, from a gradient oracle", by_oracle, (3e4, 1e5, 3e5, 1e6, 3e6), 3, "#082a63"),
    Tool("The paper's iteration, tuned", paper, (*LP, 3e5, 1e6, 2e6), 3, "#3fa7d6"),
    Tool("isopt, no importance sampling", plain, (1e5, 3e5, 1e6, 2e6), 3, "#9a8fd1"),
    Tool("Cutting planes", scenarios.cutting_planes, (*LP, 3e5, 1e6, 4e6), 5, "#d1495b"),
    Tool("cvqp", scenarios.admm, (*LP, 3e5), 3, "#ed9b40"),
    Tool("Scenario LP, HiGHS", scenarios.highs, LP, 3, "#3d3d3d"),
    Tool("Scenario LP, Clarabel", scenarios.clarabel, (3e3, 1e4, 3e4), 3, "#9c9c9c"),
]


def point(samples, runs):
    seconds, weights = zip(*runs, strict=True)
    return Point(samples, np.median(seconds), np.mean([MARKET.gap(w) for w in weights]))


def warm_run(solve, samples, seed):
    solve(MARKET, WARM_UP, seed)
    return harness.timed(solve, MARKET, samples, seed)


def curve(tool, quick):
    """A point for each size, up to the first at which the tool is cut off."""

    def run(samples, seed):
        if tool.peer:
            return harness.in_child(warm_run, tool.solve, samples, seed, limit=LIMIT)[0]
        return harness.timed(tool.solve, MARKET, samples, seed)

    points, seeds = [], range(1 if quick else tool.seeds)
    for samples in map(int, tool.sizes[: -2 if quick else None]):
        try:
            points.append(point(samples, [run(samples, seed) for seed in seeds]))
        except CutOff:
            break
    return points


def rows(curves, quick):
    for tool, points in curves.items():
        shown = [
            p for p in points if p.samples in (SCENARIOS, 10**6, 2**16, 2**20) or p is points[-1]
        ]
        cells = [(f"{p.samples:,}", f"{p.seconds:.2f}", f"{p.gap:.1e}") for p in shown]
        if len(points) < len(tool.sizes) and not quick:
            cells.append((f"{tool.sizes[len(points)]:,.0f}", f"cut off at {LIMIT}", "–"))
        for line in cells:
            header = "Tool", "Samples", "Seconds", "True relative gap"
            yield dict(zip(header, (tool.name, *line), strict=True))


def gap_after(points, seconds):
    """The least gap in that time, with straight lines between the points on log-log axes."""
    within = [p.gap for p in points if p.seconds <= seconds]
    if not within:
        return np.inf
    line = np.log(sorted((p.seconds, p.gap) for p in points))
    return min(*within, np.exp(np.interp(np.log(seconds), *line.T)))


def headlines(curves, seeds):
    def ours(**limits):
        return point(0, [harness.timed(default, MARKET, None, seed, **limits) for seed in seeds])

    def row(measure, ours, peer, theirs, form):
        return {
            "Measure": measure,
            "isopt": format(ours, form),
            "Peer": f"{theirs:{form}} ({peer.name})",
            "Ratio": harness.times(theirs / ours),
        }

    gaps = {tool: gap_after(points, SECONDS) for tool, points in curves.items() if tool.peer}
    best, gap = min(gaps, key=gaps.get), ours(time_limit=SECONDS).gap
    yield row(f"True gap after {SECONDS} s (`time_limit`)", gap, best, gaps[best], ".1e")
    for seconds in (SECONDS / 4, SECONDS):
        gap, theirs = (gap_after(curves[tool], seconds) for tool in (ISOPT, SPECIALIST))
        yield row(f"True gap after {seconds:g} s, on both curves", gap, SPECIALIST, theirs, ".1e")

    size = max(p.samples for tool in (HIGHS, CLARABEL) for p in curves[tool])
    solved = {tool: p for tool in (HIGHS, CLARABEL) for p in curves[tool] if p.samples == size}
    best = min(solved, key=lambda tool: solved[tool].seconds)
    lp = solved[best]
    measure = f"Seconds to {lp.gap:.1e}, the LP's gap on {size:,} scenarios"
    enough = next(p for p in curves[ISOPT] if p.gap <= lp.gap)
    how = f"smallest sufficient budget, {enough.samples:,}"
    yield row(f"{measure}: {how}", enough.seconds, best, lp.seconds, ".2f")
    stopped = ours(tol=lp.gap * MARKET.cvar(MARKET.best))
    how = f"stopped by `tol`, at a true gap of {stopped.gap:.1e}"
    yield row(f"The same, {how}", stopped.seconds, best, lp.seconds, ".2f")


def plot(curves):
    figure, (by_time, by_samples) = harness.panels(2)
    by_samples.sharey(by_time)
    for tool, points in curves.items():
        style = {"color": tool.colour, "marker": "s" if tool.peer else "o", "ms": 4, "lw": 1.4}
        if tool is ISOPT:
            style |= {"ms": 6, "lw": 2.8, "zorder": 3}
        gaps = [p.gap for p in points]
        by_time.plot([p.seconds for p in points], gaps, label=tool.name, **style)
        by_samples.plot([p.samples for p in points], gaps, **style)
    by_time.set(xlabel="Seconds on one core", ylabel="True relative optimality gap")
    by_time.xaxis.set_major_formatter("{x:g}")
    by_time.set_xticks([], minor=True)
    by_samples.set(xlabel="Samples or scenarios")
    figure.suptitle("The least 99.9% CVaR of 20 assets (lower is better)")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def main(quick):
    default(MARKET, WARM_UP, 0)
    specialist.solve(MARKET, WARM_UP, 0)
    curves = {tool: curve(tool, quick) for tool in TOOLS}
    harness.save(plot(curves), "benchmark-peers.png", quick)
    harness.table("Some points of each curve:", rows(curves, quick))
    seeds = range(1 if quick else ISOPT.seeds)
    harness.table(
        "isopt against the specialist, and the best scenario peer:", headlines(curves, seeds)
    )


if __name__ == "__main__":
    harness.run(main, __doc__)

"""Whether intervals, gaps and statuses mean what they say, on problems with exact answers.

    OMP_NUM_THREADS=1 python -m benchmarks.calibration [patterns] [--hard] [--seeds N]

Cover          the share of free coordinates inside their 95% intervals, ideally 0.95
Value cover    the same for the optimal value
Width          the root mean square error that the intervals claim over the real one, ideally 1;
               the geometric mean over the free coordinates, or the value's for a fixed decision
Rows           the share of runs that say rightly, of every inequality, whether it binds
Optimal        the share of runs whose status is "optimal"
Bounded        the share of runs whose true gap is within `result.gap`, ideally 0.95 or more
Misled         runs that are "optimal" with any coordinate, or the value, outside its 99.99%
               interval: chance alone gives one for every 10,000 intervals
Samples × gap  the budget times the mean true gap, in the objective's units
Seconds        the median CPU time of a solve
"""

import argparse
from dataclasses import dataclass
from fnmatch import fnmatch

import numpy as np
from scipy import stats

from benchmarks.problems.case import attempt
from benchmarks.problems.hard import HOSTILE, SOLVABLE
from benchmarks.problems.ordinary import ORDINARY

LEVEL = 0.95
EVERY = ORDINARY | SOLVABLE | HOSTILE


@dataclass(frozen=True)
class Score:
    """The columns of the table. NaN stands for one that does not apply."""

    cover: float
    value_cover: float
    width: float
    rows: float
    optimal: float
    bounded: float
    misled: int
    samples_gap: float
    seconds: float


def errors(trials):
    """The real errors and the claimed standard errors, with a row for each trial."""
    real = np.array([trial.estimate - trial.truth for trial in trials])
    widths = np.array([np.ptp(trial.interval(LEVEL), axis=0) for trial in trials])
    return real, widths / (2 * stats.norm.isf((1 - LEVEL) / 2))


def score(trials):
    case = trials[0].case
    decides = case.free.any()
    covers = np.array([trial.covers(LEVEL) for trial in trials])
    real, claimed = (np.linalg.norm(part, axis=0) for part in errors(trials))
    with np.errstate(divide="ignore", invalid="ignore"):  # a kink can be found exactly
        width = np.exp(np.log(claimed / real)[: -1 if decides else None].mean())
    return Score(
        cover=covers[:, :-1].mean() if decides else np.nan,
        value_cover=covers[:, -1].mean(),
        width=width,
        rows=np.mean([trial.rows_right for trial in trials]) if case.binding() else np.nan,
        optimal=np.mean([trial.optimal for trial in trials]),
        bounded=np.mean([trial.bounded for trial in trials]) if decides else np.nan,
        misled=sum(trial.optimal and trial.wrong for trial in trials),
        samples_gap=case.samples * np.mean([trial.gap for trial in trials]) if decides else np.nan,
        seconds=np.median([trial.seconds for trial in trials]),
    )


def cells(name, score):
    def shown(figure, form=".2f"):
        return "–" if np.isnan(figure) else format(figure, form)

    return {
        "Problem": f"`{name}`",
        "Cover": shown(score.cover),
        "Value cover": shown(score.value_cover),
        "Width": shown(score.width, ".3g"),
        "Rows": shown(score.rows),
        "Optimal": shown(score.optimal),
        "Bounded": shown(score.bounded),
        "Misled": str(score.misled),
        "Samples × gap": shown(score.samples_gap, ".2g"),
        "Seconds": shown(score.seconds),
    }


def table(rows):
    """Print dicts of text as a Markdown table, each as soon as it is ready."""
    for count, row in enumerate(rows):
        if count == 0:
            print("|", " | ".join(row), "|")
            print("|" + "---|" * len(row))
        print("|", " | ".join(row.values()), "|", flush=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("patterns", nargs="*", help="globs; with none, the ordinary problems")
    parser.add_argument("--hard", action="store_true", help="add those built to fool the sampler")
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args(arguments)
    for pattern in options.patterns:
        if not any(fnmatch(name, pattern) for name in EVERY):
            parser.error(f"{pattern!r} matches none of: {', '.join(EVERY)}")
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    patterns = [*(options.patterns or ORDINARY), *(SOLVABLE | HOSTILE if options.hard else ())]
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    cases = ((name, EVERY[name]()) for name in EVERY if any(fnmatch(name, p) for p in patterns))
    table(cells(name, score([attempt(case, seed) for seed in seeds])) for name, case in cases)


if __name__ == "__main__":
    main()

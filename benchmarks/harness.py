"""What the studies share: a command line, clocks, child processes, tables and plots."""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import isopt
from benchmarks import calibration

ROOT = Path(__file__).parents[1]
MAXRSS_PER_MB = 1e6 if sys.platform == "darwin" else 1e6 / 1024


def run(study, description):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a short run, to see that it works")
    quiet()
    study(parser.parse_args().quick)


def quiet():
    """Small budgets draw accuracy warnings, which the tables show as statuses."""
    warnings.simplefilter("ignore", isopt.AccuracyWarning)


def timed(function, *arguments, **keywords):
    """The seconds that a call takes, and what it returns."""
    began = time.perf_counter()
    answer = function(*arguments, **keywords)
    return time.perf_counter() - began, answer


def in_child(function, *arguments, limit=None):
    """What a call returns in a fresh process, and its peak memory in MB.

    Raises:
        multiprocessing.TimeoutError: After `limit` seconds, at which the process is ended.
    """
    context = multiprocessing.get_context("forkserver")  # a child inherits no peak of ours
    context.set_forkserver_preload(["benchmarks.harness"])
    with context.Pool(1, quiet) as pool:
        return pool.apply_async(_with_peak, (function, *arguments)).get(limit)


def _with_peak(function, *arguments):
    answer = function(*arguments)
    return answer, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / MAXRSS_PER_MB


def table(title, rows):
    print(f"\n{title}\n")
    calibration.table(rows)


def times(ratio):
    return f"{float(f'{ratio:.3g}'):,g}×"


def panels(count):
    """A figure, and its row of log-log axes."""
    from matplotlib.figure import Figure  # here, so that it adds nothing to a child's memory

    figure = Figure(figsize=(10, 4.4 if count < 3 else 3.2), layout="constrained")
    row = figure.subplots(1, count, subplot_kw={"xscale": "log", "yscale": "log"})
    for axes in row:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92")
        axes.tick_params(which="minor", length=0)
    return figure, row


def save(figure, name, quick):
    """A quick run's plot goes to the temporary directory, since it says little."""
    folder = Path(tempfile.gettempdir()) if quick else ROOT / "docs" / "img"
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / name, dpi=150)
    print(f"Wrote {folder / name}", file=sys.stderr)

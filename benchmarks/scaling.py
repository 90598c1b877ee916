"""How a solve speeds up with workers, and what the coordinator costs a step.

    python -m benchmarks scaling [--quick]

A step with W seconds of oracle work takes about W / n + c + d n on n workers, where c is the
solver's arithmetic and the executor's latency, and d the cost of one worker's tasks. Scaling thus
ends near n = sqrt(W / d), or when each worker has one row.
"""

import contextlib
import logging
import math
import multiprocessing.forkserver
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec

import cvxpy as cp
import numpy as np
from scipy import stats

import isopt
from benchmarks import harness

DRAW = 1e-3  # seconds that the slow oracles take for one draw
ASSETS = 5
FEW, MANY = 2, 8  # workers: the difference in a step's time gives the cost of each
WARM_UP = 300  # samples


def spin(rows):
    """Use CPU time, which two workers on one core cannot both do at once."""
    until = time.thread_time() + DRAW * rows
    while time.thread_time() < until:
        pass


def sleep(rows):
    time.sleep(DRAW * rows)


def free(rows):
    pass


def grad(work, w, t, x):
    work(len(x))
    slope = (x @ w > t) / 0.01
    return slope[:, None] * x, -slope


def solve(work, samples, executor=None, callback=None):
    """The seconds that a CVaR portfolio takes, and its weights."""
    w, t = cp.Variable(ASSETS, nonneg=True), cp.Variable()
    excess = isopt.Expectation(partial(grad, work), [w, t], stats.norm(0, np.arange(1, ASSETS + 1)))
    problem = isopt.Problem(cp.Minimize(t + excess), [cp.sum(w) == 1])
    problem.compile()
    began = time.perf_counter()
    problem.solve(samples=samples, seed=0, executor=executor, callback=callback)
    return time.perf_counter() - began, w.value


def dask(count):
    from dask import config
    from distributed import Client

    if "forkserver" in multiprocessing.get_all_start_methods():  # workers then start at once
        multiprocessing.set_forkserver_preload(["isopt", "distributed"])
        multiprocessing.forkserver.ensure_running()  # before Dask sets a list of its own
        config.set({"distributed.worker.multiprocessing-method": "forkserver"})
    return Client(
        n_workers=FEW,
        threads_per_worker=count // FEW,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.ERROR,
    )


EXECUTORS = {"threads": ThreadPoolExecutor, "processes": ProcessPoolExecutor, "Dask": dask}


@contextlib.contextmanager
def warm(kind, count):
    """An executor whose workers have started and imported everything."""
    with EXECUTORS[kind](count) as executor:
        solve(free, WARM_UP, executor)
        yield executor


def table(title, *header):
    print(f"\n{title}\n")
    row(*header)
    row(*["---"] * len(header))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def speed_ups(title, work, samples, pools):
    table(title, "Executor", "Workers", "Seconds", "Speed-up", "Same answer")
    alone, answer = solve(work, samples)
    row("none", 1, f"{alone:.2f}", "1.00", "")
    for kind, count in pools:
        with warm(kind, count) as executor:
            seconds, weights = solve(work, samples, executor)
        same = "yes" if np.array_equal(weights, answer) else "NO"
        row(kind, count, f"{seconds:.2f}", f"{alone / seconds:.2f}", same)


def coordinator(samples, kinds):
    seen = []
    solve(free, samples, callback=lambda result: seen.append(result.samples))
    steps, rows = len(seen), seen[-1] / len(seen)
    table(
        f"The coordinator, with an oracle that costs nothing: {steps} steps of {rows:.0f} rows "
        "on average. The last two columns give the workers at which scaling ends.",
        "Executor",
        f"ms a step on {FEW} workers",
        "ms more for each further worker",
        "1 ms a draw",
        "100 ms a draw",
    )

    def per_step(kind, count):
        with warm(kind, count) as executor:
            return solve(free, samples, executor)[0] / steps

    row("none", f"{solve(free, samples)[0] / steps * 1e3:.1f}", "", "", "")
    for kind in kinds:
        few, many = per_step(kind, FEW), per_step(kind, MANY)
        each = (many - few) / (MANY - FEW)
        ends = (math.sqrt(rows * draw / each) if each > 0 else rows for draw in (DRAW, 0.1))
        row(kind, f"{few * 1e3:.1f}", f"{each * 1e3:.2f}", *(round(min(n, rows)) for n in ends))


def main(quick):
    samples, counts = (1_000, (4,)) if quick else (8_000, (2, 4, 8, 16, 32))
    remote = ["processes", "Dask"] if find_spec("distributed") else ["processes"]
    print(f"Each solve takes {samples:,} samples.")
    title = "An oracle that computes for 1 ms a draw."
    speed_ups(title, spin, samples, [(kind, 2) for kind in remote])
    title = "An oracle that sleeps for 1 ms a draw."
    speed_ups(title, sleep, samples, [("threads", count) for count in counts])
    coordinator(samples, ["threads", *remote])


if __name__ == "__main__":
    harness.run(main, __doc__)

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
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from unittest import mock

import cvxpy as cp
import numpy as np
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy import stats

import isopt
from benchmarks import harness

DRAW = 1e-3  # seconds that the slow oracles take for one draw
ASSETS = 5
FEW, MANY = 2, 8  # workers: the difference in a step's time gives the cost of each
WARM_UP = 300  # samples
STATED_ASSETS = 20
DEPOTS, TOWNS = 20, 40  # enough that hardly two draws share an optimal basis
THREAD_LIMITS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"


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


def shipping(samples, executor=None):
    """The same for stocking depots, which then ship to towns with random demands."""
    rng = np.random.default_rng(0)
    distances = np.linalg.norm(rng.random((DEPOTS, 1, 2)) - rng.random((TOWNS, 2)), axis=2)
    demand = isopt.Random(stats.lognorm(0.5, scale=rng.uniform(1, 3, TOWNS)))
    stock, short = cp.Variable(DEPOTS, nonneg=True), cp.Variable(TOWNS, nonneg=True)
    sent = cp.Variable((DEPOTS, TOWNS), nonneg=True)
    cost = cp.Minimize(cp.sum(cp.multiply(distances, sent)) + 5 * cp.sum(short))
    rules = [cp.sum(sent, axis=1) <= stock, cp.sum(sent, axis=0) + short >= demand]
    later = partial_optimize(cp.Problem(cost, rules), [sent, short])
    problem = isopt.Problem(cp.Minimize(cp.sum(stock) + isopt.mean(later)))
    problem.compile()
    return harness.timed(problem.solve, samples=samples, seed=0, executor=executor)[0], stock.value


def stated(samples):
    """The same for a stated CVaR, after a short solve that pays for what is done only once."""
    harness.quiet()
    x = isopt.Random(stats.norm(0, np.linspace(1, 2, STATED_ASSETS)))
    w = cp.Variable(STATED_ASSETS, nonneg=True)
    problem = isopt.Problem(cp.Minimize(isopt.cvar(x @ w, 0.999)), [cp.sum(w) == 1])
    problem.solve(samples=10 * WARM_UP, seed=0)
    return harness.timed(problem.solve, samples=samples, seed=0)[0], w.value


def own_threads(samples):
    table(
        f"A stated loss, with {samples:,} samples.", "Threads", "Seconds", "Speed-up", "Same answer"
    )
    runs = []
    for count in 1, FEW:  # BLAS reads its limit once, so each takes a new process
        with (
            mock.patch.dict(os.environ, dict.fromkeys(THREAD_LIMITS, str(count))),
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child,
        ):
            runs.append(child.submit(stated, samples).result())
        row(count, *compared(runs[-1], runs[0]))


def compared(run, alone):
    same = "yes" if np.array_equal(run[1], alone[1]) else "NO"
    return f"{run[0]:.2f}", f"{alone[0] / run[0]:.2f}", "" if run is alone else same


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


def speed_ups(title, timed_solve, samples, pools):
    header = "Executor", "Workers", "Seconds", "Speed-up", "Same answer"
    table(f"{title}, with {samples:,} samples.", *header)
    alone = timed_solve(samples)
    row("none", 1, *compared(alone, alone))
    for kind, count in pools:
        with warm(kind, count) as executor:
            row(kind, count, *compared(timed_solve(samples, executor), alone))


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
    samples, counts = (1_000, (4,)) if quick else (8_000, (2, 8, 32, 64))
    remote = ["processes", "Dask"] if find_spec("distributed") else ["processes"]
    own_threads(samples * 1_000)
    title = "An oracle that computes for 1 ms a draw"
    speed_ups(title, partial(solve, spin), samples, [(kind, FEW) for kind in remote])
    title = "An oracle that sleeps for 1 ms a draw"
    speed_ups(title, partial(solve, sleep), samples, [("threads", count) for count in counts])
    title = f"A second stage with {DEPOTS * TOWNS + TOWNS} variables"
    speed_ups(title, shipping, samples, [("processes", FEW)])
    coordinator(samples, ["threads", *remote])


if __name__ == "__main__":
    harness.run(main, __doc__)

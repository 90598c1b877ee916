"""How work is shared out: over isopt's own threads, many workers, and none."""

import logging
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import threadpoolctl
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import isopt
from isopt._evaluation import evaluator, tasks, threads
from isopt._runtime import archive, workers
from tests.fixtures import checkpoints
from tests.runtime.test_long_runs import solve


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(st.lists(st.integers(0, 4), min_size=1, max_size=3), st.sets(st.integers(0, 48)))
def test_no_way_of_sharing_out_chunks_changes_a_sum(powers, cuts):
    class Text(str):
        def __add__(self, other):
            return Text(f"({self} {other})")

    leaves = [
        tasks.Sum(place, 8 * k, 8 * k + 8, Text(f"{place}.{k}"))
        for place, power in enumerate(powers)
        for k in range(2**power)
    ]
    ends = [0, *sorted(cuts), len(leaves)]
    shares = (tasks.merged(leaves[a:b]) for a, b in zip(ends, ends[1:], strict=False))
    whole = tasks.merged(leaves)
    assert tasks.merged(part for share in shares for part in share) == whole
    assert [total.stop - total.start for total in whole] == [8 * 2**power for power in powers]


def stated(loss=lambda x, w: x @ w, law=None, **keywords):
    x, w = isopt.Random(law or stats.norm(np.zeros(3), [1, 2, 3])), cp.Variable(3, nonneg=True)
    problem = isopt.Problem(cp.Minimize(isopt.cvar(loss(x, w), 0.99)), [cp.sum(w) == 1])
    result = problem.solve(samples=40_000, seed=0, **keywords)
    return result[w].tolist(), result.value, result.gap


@pytest.fixture
def drawers(monkeypatch):
    """The threads that draw, with three allowed and chunks short enough for a small run."""
    seen, drawn = set(), tasks.Task.drawn
    monkeypatch.setattr(evaluator, "CHUNK_ROWS", (128, 128))
    monkeypatch.setattr(threads, "_allowed", lambda: 3)
    spy = lambda *args: seen.add(threading.current_thread()) or drawn(*args)  # noqa: E731
    monkeypatch.setattr(tasks.Task, "drawn", spy)
    return seen


def test_a_stated_loss_runs_on_threads_to_the_same_answer(drawers, monkeypatch):
    before = threadpoolctl.threadpool_info()
    threaded, others = stated(), drawers - {threading.current_thread()}
    assert others and not any(thread.is_alive() for thread in others)
    assert threadpoolctl.threadpool_info() == before
    with ThreadPoolExecutor(5) as executor:
        assert stated(executor=executor) == threaded
    monkeypatch.setattr(threads, "_allowed", lambda: 1)
    assert stated() == threaded


@pytest.mark.parametrize("count", [1, 3])
def test_any_work_on_threads_spends_the_same_rows_and_raises_its_first_error(monkeypatch, count):
    monkeypatch.setattr(threads, "_allowed", lambda: count)
    own = evaluator.Evaluator(checkpoints.law().problem._model.compile().program)

    def work(item):
        own.spend(10)
        return own.each(lambda k: [1, 2, 3][item] * k, [1, 2], own.chunk)

    assert own.each(work, range(3), own.chunk) == [[1, 2], [2, 4], [3, 6]]
    with pytest.raises(IndexError):
        own.each(work, [0, 5, "a", 1], own.chunk)
    own.close()
    assert own.rows == 70


def test_the_users_code_stays_on_the_users_thread(drawers):
    class Logistic(stats.rv_continuous):
        _cdf = staticmethod(stats.logistic.cdf)

        def _ppf(self, q):
            drawers.add(threading.current_thread())
            return np.log(q / (1 - q))

        def _isf(self, q):
            return -self._ppf(q)

    def simulate(w, x):
        drawers.add(threading.current_thread())
        return x @ w

    solve()
    stated(lambda x, w: isopt.Response(simulate, x, w, lambda w, x: x, curvature="affine"))
    stated(law=Logistic()(scale=[1, 2, 3]))
    assert drawers == {threading.current_thread()}


@pytest.mark.parametrize("setting", ["1", "1,4", " 1 "])
def test_omp_num_threads_is_honoured(monkeypatch, setting):
    monkeypatch.setattr(threads._BLAS, "limits", lambda: [4])
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: range(6), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert threads._allowed() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "")
    assert threads._allowed() == 4


def test_one_batch_spreads_over_more_than_32_workers(monkeypatch):
    rounds, collect = [], workers.Pool._collect
    spy = lambda *args: rounds.append(len(args[2])) or collect(*args)  # noqa: E731
    monkeypatch.setattr(workers.Pool, "_collect", spy)
    with ThreadPoolExecutor(64) as executor:
        shared = solve(executor=executor, samples=20_000)
    assert shared == solve(samples=20_000)
    assert max(rounds) == 64


def test_a_pool_that_is_busy_with_other_work_keeps_the_time_limit():
    gate = threading.Event()
    with ThreadPoolExecutor(1) as executor:
        executor.submit(gate.wait, 60)
        with pytest.warns(RuntimeWarning, match="no worker free.*time_limit"):
            assert solve(executor=executor, time_limit=0.2)[0] == "user_limit"
        gate.set()


def test_a_cluster_that_loses_its_last_worker(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    path, seen = tmp_path / "run.npz", []

    def dismiss(result):
        seen.append(result.samples)
        if len(seen) == 3:
            cluster.sync(cluster.workers[0].close)

    def interrupt(message, *args):
        seen.append(str(message))
        signal.raise_signal(signal.SIGINT)

    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            processes=False,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            host="127.0.0.1",
            protocol="tcp://",
            local_directory=tmp_path,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        call = {"executor": client, "checkpoint": path}
        with monkeypatch.context() as patch:
            patch.setattr(workers, "PATIENCE", 0.3)
            patch.setattr(workers.Pool, "_announce", lambda self, what: interrupt(what))
            assert solve(callback=dismiss, **call)[0] == "user_limit"
        assert "waiting" in seen[-1] and archive.read(path).header["rows"] >= seen[2] - 8 > 0
        began = time.monotonic()
        with pytest.warns(RuntimeWarning, match="no worker free.*time_limit"):
            assert solve(time_limit=0.3, **call)[0] == "user_limit"
        assert time.monotonic() - began < 30
    assert solve(checkpoint=path) == solve()


def test_a_library_that_is_built_without_threads_is_no_limit(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.setattr(threads._BLAS, "limits", lambda: [1, 4, 4])
    assert threads._allowed() == 4

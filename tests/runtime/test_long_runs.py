"""Whole solves on executors, and through interruptions and crashes."""

import json
import logging
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import isopt
from isopt._runtime import archive, pace
from tests.fixtures import checkpoints

SAMPLES = 30_000
posix = pytest.mark.skipif(os.name != "posix", reason="sends signals")


def solve(hook=lambda x: None, cap=0.2, source=None, **keywords):
    """A CVaR portfolio, whose oracle is a closure that calls `hook` first. Gives its answer."""
    w, t = cp.Variable(3, name="w", nonneg=True), cp.Variable(name="t")

    def grad(w, t, x):
        hook(x)
        slope = (x @ w > t) / 0.01
        return slope[:, None] * x, -slope

    def value(w, t, x):
        return np.maximum(x @ w - t, 0) / 0.01

    excess = isopt.Expectation(grad, [w, t], source or stats.norm(np.zeros(3)), value)
    limit = w[0] <= cp.Parameter(name="cap", value=cap)
    problem = isopt.Problem(cp.Minimize(t + excess), [cp.sum(w) == 1, limit])
    result = problem.solve(**{"samples": SAMPLES, "seed": 0} | keywords)
    found = result[w], result[t], result.value, result.gap, result.interval(w), limit.dual_value
    numbers = np.concatenate([np.ravel(part) for part in (*found, result.history.raw(w))])
    return result.status, numbers.tobytes()


def at_call(count, action):
    calls = iter(range(1, 10**9))
    return lambda x: next(calls) == count and action()


def throw(error):
    raise error


@pytest.fixture(scope="module")
def unbroken():
    calls = []
    answer = solve(calls.append)
    assert answer[0] == "optimal"
    return answer, len(calls)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture(scope="module")
def start_method():
    """Workers that inherit nothing from this process, and pay for the imports once if they can."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return "spawn"
    multiprocessing.set_forkserver_preload(["isopt"])
    return "forkserver"


@pytest.fixture
def processes(start_method):
    with ProcessPoolExecutor(2, multiprocessing.get_context(start_method)) as executor:
        yield executor


@pytest.mark.parametrize("count", [1, 2, 7])
def test_threads_give_the_same_answer(unbroken, count):
    with ThreadPoolExecutor(count) as executor:
        assert solve(executor=executor) == unbroken[0]


def test_processes_give_the_same_answer_and_do_all_of_the_work(unbroken, processes, path):
    home = os.getpid()

    def away(x):
        assert os.getpid() != home

    assert solve(away, executor=processes, checkpoint=path) == unbroken[0]


def test_an_error_on_a_worker(processes):
    def simulate(x):
        if x.max() > 3.5:
            raise FloatingPointError("diverged")

    with pytest.raises(isopt.OracleError, match="(?s)Traceback.*in simulate.*diverged") as caught:
        solve(simulate, executor=processes)
    assert isinstance(caught.value.__cause__, FloatingPointError)
    assert [variable.name() for variable in caught.value.point] == ["w", "t"]
    assert np.max(caught.value.draw) > 3.5
    assert caught.value.result.samples > 0


def test_an_oracle_that_cannot_travel(processes):
    lock = threading.Lock()
    with pytest.raises(isopt.ModelError, match="cannot be sent"):
        solve(lambda x: lock.locked(), executor=processes)


@posix
def test_a_broken_pool_leaves_a_run_that_resumes(unbroken, processes, path):
    def kill(result):
        if result.samples > SAMPLES / 3 and not killed:
            killed.append(processes.submit(os.getpid).result())
            os.kill(killed[0], signal.SIGKILL)

    killed = []
    with pytest.raises(isopt.OracleError, match="BrokenProcessPool") as caught:
        solve(executor=processes, checkpoint=path, callback=kill)
    assert caught.value.result.samples > SAMPLES / 3
    assert solve(checkpoint=path) == unbroken[0]


@posix
@pytest.mark.filterwarnings("ignore:The executor has no worker")  # a restart may be slow
def test_dask_survives_the_death_of_its_only_worker(unbroken, tmp_path, start_method):
    dask = pytest.importorskip("dask")
    distributed = pytest.importorskip("distributed")
    trigger, home = tmp_path / "trigger", os.getpid()

    def die_once(x):
        if os.getpid() != home and trigger.exists():
            trigger.rename(tmp_path / "fired")
            os.kill(os.getpid(), signal.SIGKILL)

    def arm(result):
        if result.samples > SAMPLES / 3 and not (tmp_path / "fired").exists():
            trigger.touch()

    with (
        dask.config.set({"distributed.worker.multiprocessing-method": start_method}),
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert solve(die_once, executor=client, callback=arm) == unbroken[0]
        assert (tmp_path / "fired").exists()
        with pytest.raises(isopt.OracleError, match="(?s)Traceback.*ZeroDivisionError"):
            solve(lambda x: 1 / 0, executor=client)
    with pytest.raises(isopt.ModelError, match="closed"):
        solve(executor=client)


def test_watching_and_saving_change_nothing(unbroken, path, capsys):
    assert solve(checkpoint=path, verbose=True, callback=lambda result: False) == unbroken[0]
    last = capsys.readouterr().err.split("\r")[-1]
    assert "gap" in last and "w[0] <= cap" in last
    assert solve(checkpoint=path) == unbroken[0]


def test_a_run_that_is_resumed_after_every_step(unbroken, path):
    steps = []
    solve(callback=steps.append)
    for _ in steps:
        assert solve(checkpoint=path, callback=lambda result: True)[0] == "user_limit"
    assert solve(checkpoint=path, callback=lambda result: True) == unbroken[0]


@pytest.mark.parametrize("share", [0.05, 0.5, 0.95])
def test_ctrl_c(unbroken, path, share):
    answer, calls = unbroken
    hook = at_call(int(share * calls) + 1, lambda: signal.raise_signal(signal.SIGINT))
    assert solve(hook, checkpoint=path)[0] == "user_limit"
    assert solve(checkpoint=path) == answer


@posix
def test_ctrl_c_while_waiting_for_workers(unbroken, path):
    answer, calls = unbroken
    hook = at_call(calls // 2, lambda: signal.pthread_kill(main, signal.SIGINT))
    main = threading.get_ident()
    with ThreadPoolExecutor(2) as executor:
        assert solve(hook, checkpoint=path, executor=executor)[0] == "user_limit"
        assert solve(checkpoint=path, executor=executor) == answer


def test_an_oracle_that_fails_and_is_mended(unbroken, path):
    answer, calls = unbroken
    with pytest.raises(isopt.OracleError):
        solve(at_call(calls // 2, lambda: throw(OSError("licence lost"))), checkpoint=path)
    asked = []
    assert solve(asked.append, checkpoint=path) == answer
    assert len(asked) < 0.75 * calls


def crash(path, where, count):
    """Run, saving after every step, until SIGKILL arrives at the given call of `where`."""
    pace.SHARE = np.inf
    strike = at_call(count, lambda: os.kill(os.getpid(), signal.SIGKILL))
    if where != "oracle":
        owner = np.lib.format if where == "write_array" else os
        original = getattr(owner, where)
        setattr(owner, where, lambda *args, **kwargs: strike(None) or original(*args, **kwargs))
    solve(strike if where == "oracle" else lambda x: None, checkpoint=path)


CRASHES = """
import json, os, sys
from tests.runtime.test_long_runs import crash

for plan in json.loads(sys.argv[1]):  # forks of one process, to pay for the imports once
    if (child := os.fork()) == 0:
        crash(*plan)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
assert "distributed" not in sys.modules
"""


@posix
def test_a_killed_process_resumes(unbroken, tmp_path):
    answer, calls = unbroken
    points = [("oracle", count) for count in (1, 2, calls // 3, calls - 1)]
    points += [("fsync", 1), ("fsync", 4), ("replace", 6)]
    plans = [(str(tmp_path / f"{where}-{count}.npz"), where, count) for where, count in points]
    child = subprocess.run(
        [sys.executable, "-c", CRASHES, json.dumps(plans)],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        check=True,
    )
    assert child.stdout.split() == [str(-signal.SIGKILL.value)] * len(plans), child.stderr
    litter = list(tmp_path.glob(".*.partial"))
    assert len(litter) == 3
    litter[0].write_bytes(litter[0].read_bytes()[:100])  # as if it had died sooner
    assert archive.read(Path(plans[3][0])).header["rows"] > SAMPLES / 2
    for path, _, _ in plans:
        assert solve(checkpoint=path) == answer
    assert sorted(map(str, tmp_path.iterdir())) == sorted(path for path, _, _ in plans)


def test_a_changed_parameter_or_family_is_refused(path):
    law = stats.multivariate_normal(np.zeros(3), 4 * np.eye(3))
    call = {"checkpoint": path, "callback": lambda result: True}
    solve(source=isopt.ExponentialTilt(law), **call)
    with pytest.raises(isopt.ModelError, match="Parameter values"):
        solve(source=isopt.ExponentialTilt(law), cap=0.25, **call)
    with pytest.raises(isopt.ModelError, match="sources"):
        solve(source=isopt.MeanShift(law), **call)


@pytest.mark.parametrize(
    "method", [isopt.DualAveraging(0.02, 0.0, batch=20), isopt.ProjectedSGD(0.02, batch=20)]
)
@pytest.mark.filterwarnings("ignore::isopt.AccuracyWarning")
def test_a_textbook_method_resumes(path, method):
    call = {"method": method, "samples": 6000}
    hook = at_call(150, lambda: signal.raise_signal(signal.SIGINT))
    assert solve(hook, checkpoint=path, **call)[0] == "user_limit"
    assert solve(checkpoint=path, **call) == solve(**call)


def test_a_larger_budget_carries_on(path):
    problem, w, *_ = checkpoints.law()
    first = problem.solve(samples=SAMPLES, seed=0, checkpoint=path)
    seen = []
    second = problem.solve(samples=8 * SAMPLES, checkpoint=path, callback=seen.append)
    assert first.samples <= seen[0].samples < second.samples <= 8 * SAMPLES
    assert second.status == "optimal" and second.gap < first.gap
    assert w.value == pytest.approx([0.2, 0.4, 0.4], abs=0.01)

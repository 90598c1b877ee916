"""Tasks on executors, without the solver."""

import pickle
import threading
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest

from isopt import ModelError, OracleError
from isopt._evaluation.program import Stream, Term
from isopt._runtime import remote
from isopt._runtime.workers import connect


def streams_of(oracle):
    term = Term("E[cost]", 1.0, oracle, None, True, (), (), False)
    return (Stream((), (term,)),)


def call(streams, task):
    return streams[0].terms[0].grad(task)


class Inline(Executor):
    """One worker in this process, reached through pickles. It notes which jobs bear a payload."""

    _max_workers = 1

    def __init__(self):
        self.loaded = []

    def submit(self, function, job):
        self.loaded.append(job.payload is not None)
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(function(pickle.loads(pickle.dumps(job))))))
        return future


def test_the_data_is_sent_once_and_again_to_a_worker_that_lost_it():
    executor = Inline()
    workers = connect(executor, streams_of(lambda task: 2 * task))
    assert workers.map(call, range(3)) == [0, 2, 4]
    assert workers.map(call, []) == []
    assert executor.loaded == [True, False, False]
    remote._models.clear()
    assert workers.map(call, [5]) + workers.map(call, [6]) == [10, 12]
    assert executor.loaded[3:] == [False, True, False]


def test_a_worker_remembers_few_models_and_never_mixes_them_up():
    pools = [connect(Inline(), streams_of(lambda task, k=k: k)) for k in range(3 * remote.KEPT)]
    for _ in range(2):
        assert [pool.map(call, [0])[0] for pool in pools] == list(range(len(pools)))
    assert len(remote._models) == remote.KEPT


def test_an_oracle_that_does_not_pickle_runs_on_threads_only():
    lock = threading.Lock()
    streams = streams_of(lambda task: lock.locked())
    with pytest.raises(ModelError, match=r"E\[cost\] cannot be sent.*ThreadPoolExecutor"):
        connect(Inline(), streams)
    with ThreadPoolExecutor(3) as executor:
        workers = connect(executor, streams)
        assert (workers.count, workers.map(call, [0])) == (3, [False])


class Absent:
    """It pickles, but does not unpickle."""

    def __reduce__(self):
        return __import__, ("a_module_that_only_the_caller_has",)


def test_an_oracle_that_a_worker_cannot_load():
    with pytest.raises(OracleError, match="could not load.*a_module_that_only_the_caller_has"):
        connect(Inline(), streams_of(Absent())).map(call, [0])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: KeyError("it broke"), KeyError),
        (lambda: SystemExit("it broke"), SystemExit),
        (lambda: ValueError("it broke", Absent()), type(None)),
        (lambda: ValueError("it broke", threading.Lock()), type(None)),
    ],
)
def test_any_error_arrives_with_its_traceback(make, cause):
    def simulate(task):
        raise make()

    with pytest.raises(OracleError, match=r"(?s)Traceback.*in simulate.*it broke") as caught:
        connect(Inline(), streams_of(simulate)).map(call, [0])
    assert isinstance(caught.value.__cause__, cause)


def test_an_oracle_error_keeps_its_point_and_draw():
    def simulate(task):
        raise OracleError("not finite", np.ones(2), 4.5)

    with pytest.raises(OracleError, match="not finite") as caught:
        connect(Inline(), streams_of(simulate)).map(call, [0])
    assert (caught.value.point.tolist(), caught.value.draw) == ([1, 1], 4.5)


def test_the_first_failure_in_order_wins_though_it_comes_last():
    third_began = threading.Event()

    def simulate(task):
        if task == 2:
            return third_began.set()
        if task == 0:
            third_began.wait()
        raise OracleError("failed", draw=task)

    with ThreadPoolExecutor(2) as executor, pytest.raises(OracleError) as caught:
        connect(executor, streams_of(simulate)).map(call, range(3))
    assert caught.value.draw == 0


@pytest.mark.parametrize("error", [OracleError, KeyboardInterrupt])
def test_an_error_cancels_the_rest_and_leaves_the_executor_open(error):
    began, gate = [], threading.Event()

    def simulate(task):
        began.append(task)
        if task == 0:
            raise error("stop")
        gate.wait()

    with ThreadPoolExecutor(1) as executor:
        with pytest.raises(error):
            connect(executor, streams_of(simulate)).map(call, range(50))
        gate.set()
        assert executor.submit(abs, -1).result() == 1
    assert began in ([0], [0, 1])


def test_a_pool_that_is_shut_down():
    with ThreadPoolExecutor(1) as executor:
        workers = connect(executor, streams_of(abs))
    with pytest.raises(OracleError, match="after shutdown"):
        workers.map(call, [0])

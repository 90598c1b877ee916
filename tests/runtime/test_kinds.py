"""Every kind of model gives one answer: on any executor, and through any interruption."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy import stats

import isopt
from isopt._runtime import archive
from tests.fixtures.checkpoints import TABLE

pytestmark = pytest.mark.filterwarnings("ignore::isopt.AccuracyWarning")  # the budgets are tiny
SAMPLES = 10_000


def portfolio(limit):
    x, w = isopt.Random(stats.norm([0.1, 0.3, 0.5], [1, 2, 3])), cp.Variable(3, nonneg=True)
    return isopt.Problem(cp.Maximize(isopt.mean(x @ w)), [cp.sum(w) == 1, *limit(x, w)]).solve


def limits(cap=3.0, level=0.99, radius=0.7):
    return portfolio(lambda x, w: [isopt.cvar(-x @ w, level) <= cap, cp.norm(w) <= radius])


def chance(odds=1e-3):
    return portfolio(lambda x, w: [isopt.probability(-x @ w >= 3.5) <= odds])


def response():
    x, t = isopt.Random(stats.norm(1)), cp.Variable()
    loss = isopt.Response(lambda t, x: np.cosh(t - x), x, t)
    return isopt.Problem(cp.Minimize(isopt.mean(loss))).solve


def table():
    x, w = isopt.Random(isopt.Empirical(TABLE)), cp.Variable(3, nonneg=True)
    return isopt.Problem(cp.Minimize(isopt.cvar(-x @ w, 0.9)), [cp.sum(w) == 1]).solve


def recourse(shed_cost=50.0):
    """With no way to shed load, the second stage is infeasible at the start."""
    load = isopt.Random(stats.beta(2, 3, 50, 100))
    built, made, shed = (cp.Variable(size, nonneg=True) for size in (2, 2, 1))
    rules = [made <= built, cp.sum(made) + shed >= load] + [shed == 0] * (not shed_cost)
    dispatch = cp.Problem(cp.Minimize([1, 4] @ made + shed_cost * cp.sum(shed)), rules)
    later = partial_optimize(dispatch, [made, shed])
    return isopt.Problem(cp.Minimize([3, 1] @ built + isopt.mean(later))).solve


def estimate(odds=1e-3):
    x, failed = isopt.Random(stats.norm(np.zeros(2))), isopt.Random(stats.bernoulli(odds))
    return partial(isopt.estimate, isopt.probability(cp.sum(x) + failed >= 6))


KINDS = {kind.__name__: kind for kind in (limits, chance, response, table, recourse, estimate)}
KINDS["feasibility cuts"] = partial(recourse, 0.0)


def answer(kind, **keywords):
    result = KINDS[kind]()(samples=SAMPLES, seed=0, **keywords)
    return result.status, np.array([result.value, result.gap, *result.interval()]).tobytes()


@pytest.fixture(scope="module")
def processes():
    methods = multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if "forkserver" in methods else "spawn")
    multiprocessing.set_forkserver_preload(["isopt"])
    with ProcessPoolExecutor(2, context) as executor:
        yield executor


@pytest.mark.parametrize("kind", KINDS)
def test_one_answer_on_any_executor_and_through_interruptions(kind, processes, tmp_path):
    path, steps = tmp_path / "run.npz", []
    alone = answer(kind, callback=steps.append)
    assert np.isfinite(np.frombuffer(alone[1])[0])
    assert answer(kind, executor=processes) == alone
    with ThreadPoolExecutor(3) as threads:
        for executor in threads, None:
            seen = []
            stop = lambda result, seen=seen: seen.append(1) or len(seen) >= len(steps) / 3  # noqa: E731
            answer(kind, checkpoint=path, executor=executor, callback=stop)
    assert answer(kind, checkpoint=path) == alone


@pytest.mark.parametrize("kind", ["limits", "response", "feasibility cuts", "estimate"])
def test_a_restart_from_the_portable_part_agrees(kind, tmp_path, monkeypatch):
    path, call = tmp_path / "run.npz", {"samples": SAMPLES, "seed": 0}
    with monkeypatch.context() as patch:
        patch.setattr(archive, "_release", lambda: "0.0.1")
        first = KINDS[kind]()(checkpoint=path, **call)
    again = KINDS[kind]()(checkpoint=path, **call)
    assert (again.status, again.value, again.gap) == (first.status, first.value, first.gap)
    assert again.interval() == first.interval()
    longer = KINDS[kind]()(checkpoint=path, samples=3 * SAMPLES)
    low, high = first.interval(level=0.99999)
    assert first.samples <= longer.samples <= 3 * SAMPLES
    assert longer.value == pytest.approx(first.value, rel=1e-3, abs=high - low)


def test_samples_counts_each_row_of_a_response_that_takes_differences(tmp_path):
    x, t, rows = isopt.Random(stats.norm(1)), cp.Variable(bounds=[-9, 9]), []
    margin = isopt.Response(lambda t, x: rows.append(len(x)) or x - t, x, t)
    problem = isopt.Problem(cp.Minimize(t), [isopt.probability(margin >= 0) <= 1e-3])
    call = {"samples": SAMPLES, "seed": 0, "checkpoint": tmp_path / "run.npz"}
    result = problem.solve(**call)
    assert result.samples == sum(rows) <= SAMPLES
    assert 0.8 * result.samples < result.history.samples[-1] <= result.samples
    assert problem.solve(**call).samples == result.samples


@pytest.mark.parametrize(
    ("kind", "change", "keywords", "part"),
    [
        (limits, {"cap": 3.1}, {}, "the limits"),
        (limits, {"radius": 0.8}, {}, "the limits"),
        (limits, {"level": 0.995}, {}, "the level"),
        (limits, {}, {"confidence": 0.9}, "`confidence`"),
        (chance, {"odds": 2e-3}, {}, "the (level|limits)"),
        (estimate, {"odds": 2e-3}, {}, "the tails of the sources"),
    ],
)
def test_a_changed_limit_level_confidence_or_rare_event_is_refused(
    tmp_path, kind, change, keywords, part
):
    call = {"checkpoint": tmp_path / "run.npz", "callback": lambda result: True}
    kind()(**call)
    with pytest.raises(isopt.ModelError, match=f"mismatch in {part}"):
        kind(**change)(**call, **keywords)
